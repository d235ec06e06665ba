"""Fits that many tests read, made once. A test that changes one must copy it first."""

from dataclasses import replace
from functools import cache

import dense
import pytest

from sksmsn import SMSNNLMERegressor, curves
from sksmsn._solvers import controls
from sksmsn.datasets import load_theoph


@pytest.fixture(scope="session")
def fit_theoph():
    """Fit the paper's Theophylline model, given a distribution and any further arguments."""

    @cache
    def fit(distribution, **options):
        return SMSNNLMERegressor(
            curves.one_compartment_oral,
            random=["log_cl", "log_ka"],
            distribution=distribution,
            group_col="Subject",
            **options,
        ).fit(*load_theoph(return_X_y=True))

    return fit


@pytest.fixture(scope="session")
def study():
    """Simulate and fit one of `dense.CASES`, given its name and any further arguments."""

    @cache
    def simulate(name):
        return dense.unbalanced(dense.CASES[name][0], 36, seed=1)

    @cache
    def run(name, **changes):
        (truth, options), (X, y) = dense.CASES[name], simulate(name)
        model = SMSNNLMERegressor(**truth.options(**options | changes)).fit(X, y)
        return dense.Study(X, y, model, truth.as_fitted(model))

    return run


def _change_controls(monkeypatch, change):
    for effort in ("STANDARD", "ECONOMY", "SUBGROUPS"):
        monkeypatch.setattr(controls, effort, change(getattr(controls, effort)))


@pytest.fixture
def tune(monkeypatch):
    """Change fields of one part of the solver's controls, for the rest of the test."""

    def tune(part, **fields):
        def change(old):
            return replace(old, **{part: replace(getattr(old, part), **fields)})

        _change_controls(monkeypatch, change)

    return tune


@pytest.fixture
def switch_off(monkeypatch):
    """Forbid a remedy for the rest of the test."""
    return lambda remedy: _change_controls(monkeypatch, lambda old: old.without(remedy))
