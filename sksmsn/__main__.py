"""``python -m sksmsn compile`` fills Numba's cache, so that no later fit waits for the kernels."""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

from sksmsn import SMSNNLMERegressor, curves, datasets, diagnostics, dosing
from sksmsn._kernels.taylor import NO_TAYLOR, fill_taylor
from sksmsn.curves._reading import describe


def compile_kernels() -> None:
    """Run small fits that between them reach every kernel and built-in curve."""
    X, y = datasets.load_theoph(return_X_y=True)
    X = X.assign(Phase=X["Time"] > 4)
    base: dict[str, Any] = {
        "random": ["log_cl", "log_ka"],
        "group_col": "Subject",
        "time_col": "Time",
        "feature_cols": ["Dose", "Time"],
    }
    variants: list[dict[str, Any]] = [
        {"distribution": "skew-slash", "error_model": "combined", "correlation": "car1"},
        {"distribution": "skew-contaminated-normal", "covariance": "diag", "penalty": 1},
        {"distribution": "skew-normal", "fixed": {"sigma2": 0.5, "D[log_cl,log_cl]": 0.03}},
        {"distribution": "t", "solver": "ecme", "max_iter": 3},
        {"distribution": "skew-t", "lower_limit": 1.5, "error_model": "combined"},
        {"distribution": "t", "error_distribution": "t", "error_nu": 4},
        {"distribution": "skew-t", "subgroup_col": "Phase", "correlation": "car1", "penalty": 1},
    ]
    for options in variants:
        model = SMSNNLMERegressor(curves.one_compartment_oral, verbose=-1, **base | options)
        model.fit(X, y).summary()
        for method in (model.predict, model.predict_interval, model.sample):
            method(X[:2])
        model.predict_interval(X[:2], plug_in=True)
        model.sample(X[:2], conditional=True)
        diagnostics.residuals(model)
        diagnostics.mahalanobis(model)
    # Slight noise makes subjects' equations ill-conditioned, and many subjects get quick intervals.
    X_many, y_many = datasets.make_logistic_growth(300, random_state=0)
    model = SMSNNLMERegressor(curves.logistic, random=["asym"], group_col="Subject", verbose=-1)
    model.fit(X_many, y_many).predict_interval(X_many[:2])
    model.fit(X_many, model.predict(X_many) + 1e-3 * np.sin(np.arange(len(y_many))))
    for curve in (getattr(curves, name) for name in curves.__all__):
        if isinstance(curve, curves.Curve):
            describe(curve).native.warn_if_slow()
    SMSNNLMERegressor(group_col="Subject", correlation="ar1", verbose=-1).fit(X, y)
    rows = pd.DataFrame({"TIME": np.ones(1), "REGIMEN": dosing.Regimen(1)})
    curves.evaluate(curves.ode(lambda t, A, k: (-k * A[0],), lambda A: A[0], 1), rows, {"k": 1})
    # Only the standard errors of a large exact fit of an ODE would reach this.
    fill_taylor(0, model._model.training.panel, NO_TAYLOR, 0, 0)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m sksmsn", description=__doc__)
    parser.add_argument("command", choices=["compile"])
    parser.parse_args()
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):  # these fits are not meant to be good ones
        compile_kernels()
    print(f"sksmsn is compiled, after {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
