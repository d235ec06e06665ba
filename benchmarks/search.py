"""Time the covariate search, beside the same fits made one by one, and beside R's nlme.

python benchmarks/search.py
"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from peers import run_r
from sklearn.base import clone

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn.model_selection import CovariateSearch

TRUE_EFFECTS = {"asym": ["z0"], "xmid": ["z1"], "scal": ["z2"]}

_QUINIDINE = """
library(nlme)
seconds <- system.time(nlme(
  conc ~ quinModel(Subject, time, conc, dose, interval, lV, lKa, lCl), Quinidine,
  fixed = lV + lKa + lCl ~ 1, random = pdDiag(lV + lCl ~ 1), groups = ~ Subject,
  start = c(5, -0.3, 2), na.action = NULL, naPattern = ~ !is.na(conc)))[["elapsed"]]
cat(seconds)
"""
_GROWTH = """
library(nlme)
d <- read.csv("{path}")
seconds <- system.time(nlme(
  y ~ SSlogis(day, Asym, xmid, scal), d, fixed = Asym + xmid + scal ~ 1,
  random = pdDiag(Asym + xmid + scal ~ 1), groups = ~ id, start = c(50, 27, 7)))[["elapsed"]]
cat(seconds)
"""


def growth_study(n_subjects=500, n_columns=10, seed=0):
    """Logistic growth. Each parameter depends on one column, by half of its own spread."""
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(n_subjects, n_columns))
    effects = 0.5 * columns[:, :3] + rng.normal(size=(n_subjects, 3))
    asym, xmid, scal = ([50, 27, 7] + effects * [5, 3, 0.8]).T[:, :, None]
    days = np.arange(7.0, 64, 8)
    y = asym / (1 + np.exp((xmid - days) / scal)) + rng.normal(size=(n_subjects, len(days)))
    X = pd.DataFrame(columns).add_prefix("z").rename_axis("id").reset_index()
    return X.merge(pd.DataFrame({"day": days}), how="cross"), y.ravel()


def one_by_one(search, X, y):
    """Return the seconds that the search's fits take from the usual starts."""
    terms = set()
    start = time.perf_counter()
    for _, rows in search.steps_.groupby("step"):
        changes = [{(row.parameter, row.term)} if row.step else set() for row in rows.itertuples()]
        for change in changes:
            covariates = {}
            for parameter, term in sorted(terms ^ change):
                covariates.setdefault(parameter, []).append(term)
            clone(search.estimator).set_params(covariates=covariates).fit(X, y)
        if rows["chosen"].iloc[0]:
            terms ^= changes[0]
    return time.perf_counter() - start


def report(name, model, candidates, X, y, nlme_seconds):
    for distribution in "normal", "skew-t":
        model.set_params(distribution=distribution).fit(X, y)
        start = time.perf_counter()
        search = CovariateSearch(model, candidates, verbose=0).fit(X, y)
        seconds = time.perf_counter() - start
        n_fits = len(search.steps_)
        cold = one_by_one(search, X, y) / seconds
        print(f"{name}, {distribution}: {n_fits} models in {seconds:.1f} s, {search.covariates_}")
        print(f"  From the usual starts they take {cold:.1f}× as long.")
        print(f"  So many of nlme's first fit take {n_fits * nlme_seconds / seconds:.0f}× as long.")


def quinidine():
    X, y = datasets.load_quinidine(return_X_y=True)
    columns = list(X.columns.drop(["ID", "TIME", "REGIMEN"]))
    model = SMSNNLMERegressor(
        curves.compartments(1, oral=True),
        random=["log_cl", "log_v"],
        covariance="diag",
        group_col="ID",
    )
    report("Quinidine", model, {"log_cl": columns, "log_v": columns}, X, y, *run_r(_QUINIDINE))


def simulated():
    X, y = growth_study()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "growth.csv"
        X.assign(y=y).to_csv(path, index=False)
        (nlme_seconds,) = run_r(_GROWTH.format(path=path))
    model = SMSNNLMERegressor(
        curves.logistic, covariance="diag", feature_cols=["day"], group_col="id"
    )
    candidates = {name: list(X.filter(like="z")) for name in TRUE_EFFECTS}
    report("500 subjects", model, candidates, X, y, nlme_seconds)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    quinidine()
    simulated()
