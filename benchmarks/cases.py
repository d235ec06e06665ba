"""The models that are timed, each written as a user would for sksmsn and for nlme."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from sksmsn import SMSNNLMERegressor, datasets


class Case(NamedTuple):
    name: str
    X: pd.DataFrame  # the subject ids come first
    y: pd.Series
    eta: Callable
    formula: str  # the same curve in R
    init: dict
    random: list
    features: list
    covariance: str = "full"

    def estimator(self, distribution="normal", **options):
        return SMSNNLMERegressor(
            self.eta, init=self.init, random=self.random, feature_cols=self.features,
            covariance=self.covariance, group_col=self.X.columns[0], distribution=distribution,
            **options,
        )  # fmt: skip

    def fit(self, distribution="normal", **options):
        return self.estimator(distribution, **options).fit(self.X, self.y)


def logistic(phi, X):
    return phi[0] / (1 + np.exp((phi[1] - X[:, 0]) / phi[2]))


def one_compartment(phi, X):
    cl, ka, ke = np.exp(phi)
    dose, t = X[:, 0], X[:, 1]
    return dose * ka * ke / (cl * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))


def biexponential(phi, X):
    return phi[0] * np.exp(-np.exp(phi[1]) * X[:, 0]) + phi[2] * np.exp(-np.exp(phi[3]) * X[:, 0])


def uptake(phi, X):
    return phi[0] * (1 - np.exp(-np.exp(phi[1]) * (X[:, 0] - phi[2])))


def cycle(phi, X):
    angle = 2 * np.pi * phi[3] * X[:, 0]
    return phi[0] + phi[1] * np.sin(angle) + phi[2] * np.cos(angle)


def growth(name, data, column, start, random):
    formula = f"asym / (1 + exp((xmid - {column}) / scal))"
    init = dict(zip(["asym", "xmid", "scal"], start, strict=True))
    return Case(name, *data, logistic, formula, init, random, [column])


def simulated(n_subjects, n_rows=10):
    """The paper's skew-t growth design."""
    times = None if n_rows == 10 else np.linspace(100, 1600, n_rows)
    data = datasets.make_logistic_growth(n_subjects, times=times, random_state=0)
    return growth(f"logistic, {n_subjects:,} subjects", data, "Time", [180, 650, 300], ["asym"])


def theophylline():
    return Case(
        "theophylline", *datasets.load_theoph(return_X_y=True), one_compartment,
        "Dose * exp(lke + lka - lcl) * (exp(-exp(lke) * Time) - exp(-exp(lka) * Time))"
        " / (exp(lka) - exp(lke))",
        {"lcl": -3, "lka": 0.5, "lke": -2.5}, ["lcl", "lka"], ["Dose", "Time"],
    )  # fmt: skip


def simulated_oral(n_subjects):
    """New subjects from the skew-t fit of theophylline, sampled at the first one's ten times."""
    case = theophylline()
    rows = case.X[1:11]
    X = pd.concat([rows] * n_subjects).assign(Subject=np.arange(n_subjects).repeat(len(rows)))
    y = pd.Series(case.fit("skew-t").sample(X, random_state=0), X.index)
    return case._replace(name=f"oral dose, {n_subjects:,} subjects", X=X, y=y)


def bundled():
    """Every bundled data set, under a model from Pinheiro and Bates (2000)."""
    orange, soybean, indometh, co2, ovary = (
        getattr(datasets, f"load_{name}")(return_X_y=True)
        for name in ("orange", "soybean", "indometh", "co2", "ovary")
    )
    return [
        theophylline(),
        growth("orange", orange, "age", [190, 730, 350], ["asym"]),
        growth("soybean", soybean, "Time", [19, 55, 8.4], ["asym", "xmid", "scal"]),
        Case(
            "indometh", *indometh, biexponential,
            "a1 * exp(-exp(lrc1) * time) + a2 * exp(-exp(lrc2) * time)",
            {"a1": 2.8, "lrc1": 0.89, "a2": 0.61, "lrc2": -1.1}, ["a1", "lrc1", "a2"], ["time"],
            "diag",
        ),
        Case(
            "co2", *co2, uptake, "asym * (1 - exp(-exp(lrc) * (conc - c0)))",
            {"asym": 32, "lrc": -4.6, "c0": 49}, ["asym", "lrc"], ["conc"],
        ),
        Case(
            "ovary", *ovary, cycle, "a + b * sin(2 * pi * w * Time) + c * cos(2 * pi * w * Time)",
            {"a": 12, "b": -3.3, "c": -0.86, "w": 1}, ["a", "b", "w"], ["Time"], "diag",
        ),
    ]  # fmt: skip
