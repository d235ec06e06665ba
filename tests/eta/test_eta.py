"""The user's curve: every way to write one, and what a wrong one is told."""

import functools
import math
import sys
import types
import warnings

import dense
import numpy as np
import pytest
from numba import njit, vectorize
from numpy.testing import assert_allclose
from scipy import special
from sklearn.base import clone

from sksmsn import SMSNNLMERegressor
from sksmsn._eta import native
from sksmsn.exceptions import SlowEtaWarning

pytestmark = pytest.mark.filterwarnings("error")

TRUTH = dense.Population().under("normal")
X, y = dense.balanced(TRUTH, 8, np.arange(0.0, 21, 3), seed=0)
UNIT = 1.0
MILLI = -3
UNITS = np.ones(1)
settings = types.ModuleType("settings")
settings.unit = 1.0


def fit(eta, **options):
    return SMSNNLMERegressor(**TRUTH.options(eta=eta, **options)).fit(X, y)


@pytest.fixture(scope="module")
def reference():
    return fit(dense.growth)


def assert_same_fit(model, reference):
    assert model.loglik_ == pytest.approx(reference.loglik_, abs=1e-4)
    assert_allclose(model.coef_, reference.coef_, rtol=1e-5)
    assert_allclose(model.predict(X), reference.predict(X), rtol=1e-4)


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


def with_helper(phi, X):
    asym, xmid, scal = phi
    return asym * sigmoid((X[:, 0] - xmid) / scal)


@njit
def already_jitted(phi, X):
    out = np.empty(len(X))
    for row in range(len(X)):
        out[row] = phi[0] / (1 + math.exp((phi[1] - X[row, 0]) / phi[2]))
    return out


def scaled_by(unit):
    def eta(phi, X):
        return unit * already_jitted(phi, X)

    return eta


def with_default(phi, X, unit=1.0):
    return unit * already_jitted(phi, X)


COMPILED = {
    "lambda": lambda phi, X: phi[0] / (1 + np.exp((phi[1] - X[:, 0]) / phi[2])),
    "helper": with_helper,
    "njit": already_jitted,
    "closure": scaled_by(1.0),
    "default": with_default,
}


@pytest.mark.parametrize("form", COMPILED)
def test_plain_functions_are_compiled(reference, form):
    assert_same_fit(fit(COMPILED[form]), reference)


def with_scipy(phi, X):
    return phi[0] * special.expit((X[:, 0] - phi[1]) / phi[2])


def overwrites_its_arguments(phi, X):
    X[:, 0] -= phi[1]
    phi[1] = 0.0
    return phi[0] / (1 + np.exp(-X[:, 0] / phi[2]))


class Growth:
    def __init__(self, unit=1.0):
        self.unit = unit

    def __call__(self, phi, X):
        return self.unit * dense.growth(phi, X)


INTERPRETED = {
    "scipy": with_scipy,
    "overwrites": overwrites_its_arguments,
    "object": Growth(),
    "method": Growth().__call__,
    "partial": functools.partial(dense.growth),
}


@pytest.mark.parametrize("form", INTERPRETED)
def test_other_callables_give_the_same_fit_with_one_warning(reference, form):
    with pytest.warns(SlowEtaWarning, match="slower") as caught:
        model = fit(INTERPRETED[form])
    assert [warning.filename for warning in caught] == [__file__]
    assert_same_fit(model, reference)


def test_python_curves_reach_intervals_and_the_exact_likelihood(reference):
    with pytest.warns(SlowEtaWarning, match="expit"):
        model = fit(with_scipy)
    assert_allclose(model.predict_interval(X[:3]), reference.predict_interval(X[:3]), atol=1e-2)
    exact = [each.log_likelihood(X, y, method="exact") for each in (model, reference)]
    assert exact[0] == pytest.approx(exact[1], abs=1e-3)


def reads_globals(phi, X):
    return UNIT * UNITS[0] * settings.unit * already_jitted(phi, X)


@pytest.mark.lengthy
def test_changed_globals_do_not_go_stale(reference, monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "UNITS", np.ones(1))
    assert fit(reads_globals).coef_[0] == pytest.approx(reference.coef_[0], rel=1e-4)
    monkeypatch.setattr(sys.modules[__name__], "UNIT", 2.0)
    assert fit(reads_globals).coef_[0] == pytest.approx(reference.coef_[0] / 2, rel=1e-4)
    UNITS[0] = 0.25
    assert fit(reads_globals).coef_[0] == pytest.approx(reference.coef_[0] * 2, rel=1e-4)
    monkeypatch.setattr(settings, "unit", 3.0)
    assert fit(reads_globals).coef_[0] == pytest.approx(reference.coef_[0] / 1.5, rel=1e-4)


def test_a_redefined_helper_does_not_go_stale(reference, monkeypatch):
    fit(with_helper)
    monkeypatch.setattr(sys.modules[__name__], "sigmoid", lambda x: 2 / (1 + np.exp(-x)))
    assert fit(with_helper).coef_[0] == pytest.approx(reference.coef_[0] / 2, rel=1e-4)


def through_ufunc(unit):
    scale = vectorize(lambda value: unit * value)
    return lambda phi, X: scale(already_jitted(phi, X))


@pytest.mark.parametrize("make", [scaled_by, through_ufunc, Growth])
def test_curves_that_share_code_keep_their_own_values(make):
    with warnings.catch_warnings(action="ignore", category=SlowEtaWarning):
        single, double = fit(make(1.0)), fit(make(2.0))
    assert single.coef_[0] == pytest.approx(2 * double.coef_[0], rel=1e-4)
    assert_allclose(single.predict(X), double.predict(X), rtol=1e-3)


def test_copies_of_a_curve_are_compiled_once(monkeypatch):
    model = fit(scaled_by(1.0))
    monkeypatch.setattr(native, "compile_curve", lambda *_: pytest.fail("compiled again"))
    clone(model).fit(X, y)
    fit(scaled_by(1.0)).predict(X)


def refuses_small_scales(phi, X):
    if phi[2] < 2.5:
        raise ValueError("scal is too small")
    return already_jitted(phi, X)


def test_a_curve_may_raise_outside_its_domain(reference):
    assert_same_fit(fit(refuses_small_scales, init=[300, 20, 12]), reference)


def test_an_interrupt_inside_a_python_curve_stops_the_fit():
    class Interrupted(Growth):
        calls = 0

        def __call__(self, phi, X):
            self.calls += 1
            if self.calls == 20:
                raise KeyboardInterrupt
            return super().__call__(phi, X)

    with pytest.raises(KeyboardInterrupt):
        fit(Interrupted())


WRONG = {
    "one argument": (lambda phi: phi, TypeError, r"eta\(phi, X\)"),
    "curve_fit's signature": (lambda t, a, b, c: a * t, TypeError, r"eta\(phi, X\)"),
    "not callable": ("logistic", TypeError, "eta must be a function"),
    "too short": (lambda phi, X: phi, ValueError, "eta must return one.*each row"),
    "scalar": (lambda phi, X: phi[0], ValueError, "eta must return one.*each row"),
    "column": (lambda phi, X: phi[0] * X, ValueError, r"eta must return.*X\[:, 0\]"),
    "nothing": (lambda phi, X: None, ValueError, "eta must return"),
    "past init": (lambda phi, X: phi[3] * X[:, 0], ValueError, "IndexError.*3 values.*init"),
    "past X": (lambda phi, X: phi[0] * X[:, 1], ValueError, "IndexError.*feature_cols"),
    "by label": (lambda phi, X: phi[0] * X["t"], ValueError, "eta indexes X by position"),
    "not finite": (lambda phi, X: phi[0] / X[:, 0], ValueError, r"not finite at init.*\[0.0\]"),
    "idle parameter": (dense.line, ValueError, "'scal' has no effect"),
    "running sum": (lambda phi, X: np.cumsum(X[:, 0]), ValueError, "eta.*other rows"),
    "integer power": (lambda phi, X: 10**MILLI * X[:, 0], ValueError, "eta.*compiled.*floats"),
    "baseline": (lambda phi, X: X[:, 0] - X[0, 0], ValueError, "eta.*other rows"),
}


@pytest.mark.parametrize("mistake", WRONG)
def test_a_wrong_curve_is_explained(mistake):
    eta, kind, message = WRONG[mistake]
    with pytest.raises(kind, match=message) as caught:
        fit(eta, init={"asym": 100, "xmid": 8, "scal": 3})
    assert "numba" not in str(caught.value).lower()


def test_a_function_needs_init():
    with pytest.raises(ValueError, match="init"):
        fit(dense.growth, init=None)


def test_forecasting_outside_the_domain_names_the_row():
    model = fit(lambda phi, X: phi[0] + phi[1] * np.sqrt(X[:, 0]), init=[1, 20], random=[0])
    for call in (model.predict, model.predict_population, model.predict_interval, model.sample):
        with pytest.raises(ValueError, match=r"eta is not finite.*\[-4.0\]"):
            call(X[:2].assign(t=[1.0, -4.0]))
