"""Time fits with two levels: beside R's nlme, and as a subject's subgroups grow in number.

python benchmarks/subgroups.py

Wafer comes with nlme. The school study (Bryk, Raudenbush and Congdon, 1996) is `egsingle` in R's
mlmRev, which is Debian's r-cran-mlmrev.
"""

import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from peers import run_r, timed

from sksmsn import SMSNNLMERegressor, curves, dosing
from sksmsn.exceptions import ApproximationWarning

_R_SCRIPT = """
library(nlme)
data({name}, package = "{package}")
d <- as.data.frame({name})
write.csv(d, "{path}", row.names = FALSE)
seconds <- system.time(fit <- suppressWarnings({call}))[["elapsed"]]
cat(seconds, sprintf("%.6f", logLik(fit)))
"""
# From its own starting variances, nlme stops 104 short of this maximum.
_WAFER = """nlme(
  current ~ A0 + A1 * voltage + A2 * voltage^2 + B * cos(w * voltage + pi / 4), d,
  fixed = A0 + A1 + A2 + B + w ~ 1,
  random = list(
    Wafer = pdDiag(diag(c(25000, 160000, 3300, 32, 300)), form = A0 + A1 + A2 + B + w ~ 1),
    Site = pdDiag(diag(c(10000, 130000, 6400, 64)), form = A0 + A1 + A2 + B ~ 1)),
  start = c(-4.2653, 5.6329, 1.256, -0.14069, 4.5937), method = "ML",
  control = nlmeControl(
    maxIter = 200, pnlsMaxIter = 50, msMaxIter = 500, eval.max = 2000, pnlsTol = 1e-6,
    tolerance = 1e-7))"""
_SCHOOLS = """lme(
  math ~ year, d, random = ~ year | schoolid / childid, method = "ML",
  control = lmeControl(maxIter = 500, msMaxIter = 2000, msMaxEval = 5000, niterEM = 0))"""


def wafer(voltage, A0, A1, A2, B, w):
    return A0 + A1 * voltage + A2 * voltage**2 + B * np.cos(w * voltage + np.pi / 4)


def line(year, b0, b1):
    return b0 + b1 * year


def normal(curve, group, subgroup, **options):
    options |= {"distribution": "normal", "verbose": -1}
    return SMSNNLMERegressor(curve, group_col=group, subgroup_col=subgroup, **options)


def schools():
    init = {"b0": -1, "b1": 1}
    return normal(line, "schoolid", "childid", init=init, subgroup_covariance="full")


def seconds_to_fit(model, X, y):
    model.fit(X, y)
    return timed(partial(model.fit, X, y), budget=1.5)[0]


def beside_nlme(package, name, call, model, response):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        script = _R_SCRIPT.format(package=package, name=name, call=call, path=path.as_posix())
        theirs, loglik = run_r(script)
        data = pd.read_csv(path)
    ours = seconds_to_fit(model, data.drop(columns=response), data[response])
    print(
        f"{name}: {ours:.2f} s, nlme {theirs:.1f} s, {theirs / ours:.0f} times as long; "
        f"log-likelihoods {model.loglik_:.3f} and {loglik:.3f}"
    )


def many_children(n_children):
    index = pd.MultiIndex.from_product(
        [range(20), range(n_children), np.arange(4.0)], names=["schoolid", "childid", "year"]
    )
    X = index.to_frame(index=False)
    values = {"D": np.diag([0.2, 0.02]), "subgroup_D": np.diag([0.6, 0.02]), "sigma2": 0.3}
    truth = schools().with_estimates(X, coef={"b0": -0.8, "b1": 0.8}, **values)
    return schools(), X, truth.sample(X, random_state=0)


def many_occasions(n_occasions):
    index = pd.MultiIndex.from_product(
        [range(20), range(n_occasions), [0, 1, 4, 11]], names=["ID", "OCC", "hour"]
    )
    records = index.to_frame(index=False)
    records = records.assign(
        TIME=12 * records["OCC"] + records["hour"],
        AMT=100 * (records["hour"] == 0),
        DV=np.where(records["hour"] == 0, np.nan, 1.0),
    )
    X, _ = dosing.read_records(records.drop(columns="hour"))
    options = {"random": ["log_cl", "log_v"], "subgroup_random": ["log_cl"]}
    warnings.simplefilter("ignore", ApproximationWarning)  # only the time matters here
    model = normal(curves.compartments(1, oral=True), "ID", "OCC", **options)
    coef = {"log_cl": 1.0, "log_v": 3.5, "log_ka": 0.0}
    truth = model.with_estimates(X, coef=coef, D=0.05 * np.eye(2), subgroup_D=[[0.04]], sigma2=0.04)
    return model, X, truth.sample(X, random_state=0)


def growth(title, study, sizes):
    print(f"20 subjects with so many {title}: seconds, and peak megabytes of arrays")
    for size in sizes:
        model, X, y = study(size)
        seconds = seconds_to_fit(model, X, y)
        tracemalloc.start()
        model.fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"  {size}: {seconds:.3f}, {peak / 1e6:.1f}, {model.status_}", flush=True)


def main():
    init = {"A0": -4.255, "A1": 5.622, "A2": 1.258, "B": -0.09555, "w": 4.5679}
    options = {"init": init, "covariance": "diag", "subgroup_random": ["A0", "A1", "A2", "B"]}
    beside_nlme("nlme", "Wafer", _WAFER, normal(wafer, "Wafer", "Site", **options), "current")
    beside_nlme("mlmRev", "egsingle", _SCHOOLS, schools(), "math")
    growth("subgroups", many_children, [10, 100, 1000])
    growth("occasions, with doses", many_occasions, [5, 20, 100])


if __name__ == "__main__":
    main()
