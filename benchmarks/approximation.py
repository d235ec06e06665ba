"""Bias, coverage and time of the linearised and the exact skew-t fit, on two designs.

python benchmarks/approximation.py [--samples 200] [--jobs 2]
"""

import argparse
import time
import warnings

import cases
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from sksmsn import SMSNNLMERegressor
from sksmsn.datasets import make_logistic_growth
from sksmsn.distributions import SkewT

N_SUBJECTS, NU = 100, 4


def rich(seed):
    """The paper's growth design: ten rows each, and a random asymptote."""
    X, y = make_logistic_growth(N_SUBJECTS, random_state=seed)
    return cases.logistic, {"asym": 200, "xmid": 700, "scal": 350}, ["asym"], X, y


def sparse(seed):
    """An oral dose, with one sample from each of three windows and two random effects."""
    rng = np.random.default_rng(seed)
    truth = {"log_cl": -3.2, "log_ka": 0.5, "log_ke": -2.5}
    # One skew-t vector holds a subject's two effects and three errors, so that they share U.
    dispersion, skewness = np.diag([0.3, 0.5, 0.4, 0.4, 0.4]) ** 2, [2, 2, 0, 0, 0]
    law = SkewT(np.zeros(5), dispersion, skewness, nu=NU)
    draws = law.rvs(N_SUBJECTS, random_state=rng) - law.mean()
    times = rng.uniform([0.25, 2, 8], [2, 8, 24], (N_SUBJECTS, 3))
    X = pd.DataFrame(
        {"Subject": np.arange(N_SUBJECTS).repeat(3), "Dose": 4.0, "Time": times.ravel()}
    )
    y = [
        cases.one_compartment(np.add([*truth.values()], [*draw[:2], 0]), rows) + draw[2:]
        for draw, rows in zip(draws, X[["Dose", "Time"]].to_numpy().reshape(-1, 3, 2), strict=True)
    ]
    return cases.one_compartment, truth, ["log_cl", "log_ka"], X, np.concatenate(y)


def one_sample(design, seed):
    eta, truth, random, X, y = design(seed)
    rows = []
    for likelihood in ("linearized", "exact"):
        model = SMSNNLMERegressor(
            eta, init=truth, random=random, nu=NU, likelihood=likelihood, group_col="Subject"
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            start = time.process_time()
            model.fit(X, y)
            seconds = time.process_time() - start
            limits = model.conf_int().to_numpy()
        for j, (name, value) in enumerate(truth.items()):
            key = design.__name__, name, likelihood
            covers = limits[j, 0] <= value <= limits[j, 1]
            rows.append((*key, model.coef_[j] - value, covers, model.converged_, seconds))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    tasks = [delayed(one_sample)(d, seed) for d in (rich, sparse) for seed in range(args.samples)]
    keys = ["design", "parameter", "likelihood"]
    table = pd.DataFrame(
        [row for rows in Parallel(args.jobs)(tasks) for row in rows],
        columns=[*keys, "error", "covers", "converged", "seconds"],
    )
    summary = table.groupby(keys, sort=False).agg(
        bias=("error", "mean"), sd=("error", "std"), coverage=("covers", "mean"),
        converged=("converged", "mean"), median_seconds=("seconds", "median"),
    )  # fmt: skip
    print(summary.sort_index(level=[0, 1], sort_remaining=False).round(3).to_string())


if __name__ == "__main__":
    main()
