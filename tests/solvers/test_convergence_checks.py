"""A fit is converged when a check apart from its climb says so, and goes on until then."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from test_hard_fits import fish, fish_loglik, fish_model

from sksmsn import SMSNNLMERegressor, curves, datasets, dosing, inference
from sksmsn._solvers import driver
from sksmsn._solvers.controls.exact import AscentControl
from sksmsn._solvers.exact.criterion import ExactCriterion
from sksmsn._solvers.exact.rounds import Optimiser
from sksmsn.exceptions import IntegrationWarning

pytestmark = [pytest.mark.lengthy, pytest.mark.filterwarnings("error")]


@pytest.fixture(scope="module")
def data():
    return fish(0, 60, most=3)


@pytest.fixture(scope="module")
def top(data):
    return fish_model(likelihood="exact").fit(*data).loglik_


def true_loglik(model, X, y):
    return fish_loglik([*model.coef_, model.sigma2_**0.5, *np.sqrt(model.D_.diagonal())], X, y)


@pytest.fixture
def idle_climbs(monkeypatch):
    """Make every climb call its start a maximum."""
    for name in ("screening", "final"):
        usual = getattr(AscentControl, name)
        monkeypatch.setattr(
            AscentControl, name, lambda *args, usual=usual: replace(usual(*args), bfgs_tol=1e9)
        )


def test_a_climb_that_stops_short_is_taken_on(data, top, idle_climbs, tune):
    model = fish_model(likelihood="exact").fit(*data)
    assert model.converged_
    assert true_loglik(model, *data) == pytest.approx(top, abs=0.05)

    tune("confirmation", negligible_gain=1e9)
    assert true_loglik(model.fit(*data), *data) < top - 0.1


def test_it_is_not_converged_if_the_iterations_run_out_first(data, idle_climbs, monkeypatch):
    far = fish_model(likelihood="exact", warm_start=True).fit(*data)
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        far.set_params(max_iter=1).fit(data[0], 1.5 * data[1])
    assert far.status_ == "max_iter"


@pytest.mark.parametrize("likelihood", ["auto", "exact"])
def test_one_iteration_from_a_cold_start_gives_one_warning(data, likelihood):
    with pytest.warns(ConvergenceWarning, match="raise max_iter") as caught:
        model = fish_model(likelihood=likelihood, max_iter=1).fit(*data)
    assert len(caught) == 1
    assert np.isfinite(model.predict(data[0])).all()


def test_a_score_that_misleads_does_not_end_the_fit(data, top, monkeypatch):
    """One entry of the score is so wrong that no line search along it gains anything."""
    gradient = ExactCriterion.gradient

    def spoilt(self, at):
        values = gradient(self, at)
        values[0] = -1e6 * np.sign(values[0])
        return values

    monkeypatch.setattr(ExactCriterion, "gradient", spoilt)
    model = fish_model(likelihood="exact").fit(*data)
    assert true_loglik(model, *data) == pytest.approx(top, abs=0.15)


@pytest.fixture
def tilted_nodes(monkeypatch):
    """Give each set of nodes an error of its own, as a random slope. Return the sets' caps."""
    caps = []
    rng = np.random.default_rng(0)
    start = ExactCriterion.__init__

    def tilted(self, *args, **options):
        start(self, *args, **options)
        caps.append(options["max_nodes"])
        self.slope = rng.normal(0, 2, self.space.layout.size)

    monkeypatch.setattr(ExactCriterion, "__init__", tilted)
    monkeypatch.setattr(ExactCriterion, "global_part", lambda self, x: (self.slope @ x, self.slope))
    return caps


def test_the_checks_share_a_budget_of_nodes(data, tilted_nodes, tune):
    tune("confirmation", total_nodes=60 * 1024)
    with pytest.warns(IntegrationWarning, match="too few to place the maximum"):
        fish_model(likelihood="exact").fit(*data)
    assert max(filter(None, tilted_nodes)) == 1024


def test_gains_that_are_only_the_nodes_error_end_it_with_a_warning(data, top, tilted_nodes):
    with pytest.warns(IntegrationWarning, match="too few to place the maximum") as caught:
        model = fish_model(likelihood="exact").fit(*data)
    bound = float(str(caught[0].message).split("up to ")[1].split(":")[0])
    assert model.converged_
    assert top - model.loglik_ < bound + 0.02


def test_a_check_that_is_borne_out_does_not_undo_a_denial(data, idle_climbs, monkeypatch):
    """The first check's gain is false, and its step too long. The next ones are honest."""
    radii = []
    usual = Optimiser.round

    def first_is_false(self, criterion, limits, on_step):
        start = self.theta
        done = usual(self, criterion, limits, on_step)
        if limits.max_steps < np.inf:  # a climb's round
            return done
        radii.append(limits.radius)
        return done._replace(theta=start, stopped_inside=False) if len(radii) == 1 else done

    monkeypatch.setattr(Optimiser, "round", first_is_false)
    assert fish_model(likelihood="exact").fit(*data).converged_
    assert len(radii) > 2
    assert radii[2] < radii[0]


def test_noise_in_the_curve_does_not_keep_a_linearised_fit_going(tune):
    def rough(age, asym, xmid, scal):
        ripple = 1e-9 * np.sin(1e9 * (asym + xmid + scal) + age)
        return asym / (1 + np.exp((xmid - age) / scal)) * (1 + ripple)

    X, y = datasets.load_orange(return_X_y=True)
    options = {"random": ["asym"], "distribution": "normal", "group_col": "Tree"}
    smooth = SMSNNLMERegressor(curves.logistic, **options).fit(X, y)
    init = {"asym": 190, "xmid": 720, "scal": 350}
    model = SMSNNLMERegressor(rough, init=init, likelihood="linearized", tol=1e-14, **options)
    assert model.fit(X, y).converged_
    assert_allclose(model.coef_, smooth.coef_, rtol=1e-3)

    tune("fixed_point", noise_gap=0.0)
    with pytest.warns(ConvergenceWarning):
        model.fit(X, y)


# ---- Starts from an exact fit


def test_a_warm_start_stays_at_the_maximum(data, top):
    model = fish_model(likelihood="exact", warm_start=True).fit(*data)
    model.set_params(max_iter=1).fit(*data)
    assert model.converged_
    assert top - 0.01 < model.loglik_ < top + 0.05
    assert set(model.solver_report()["stage"]) == {"exact normal"}


def test_a_warm_start_on_the_boundary_stays_there_too(fit_theoph):
    cold = fit_theoph("skew-t", likelihood="exact")
    model = SMSNNLMERegressor(**cold.get_params() | {"warm_start": True})
    X, y = datasets.load_theoph(return_X_y=True)
    model.fit(X, y).set_params(max_iter=2).fit(X, y)
    assert model.converged_
    assert model.boundary_
    assert model.loglik_ == pytest.approx(cold.loglik_, abs=0.01)


def test_profiles_and_the_bootstrap_make_no_linearised_fit(fit_theoph, monkeypatch):
    model = fit_theoph("normal", likelihood="exact")
    monkeypatch.setattr(driver, "_fit_linearised", lambda *_: pytest.fail("a linearised fit"))
    profile = model.conf_int(kind="profile").iloc[:3]
    assert (profile["lower"] < model.coef_).all()
    assert (model.coef_ < profile["upper"]).all()
    replicates = inference.bootstrap(model, n_resamples=4, random_state=0).replicates
    assert len(replicates.drop_duplicates()) == 4


# ---- One maximum, however the model is written


def regrowth(TIME, log_size, log_rate):
    return np.exp(log_size + (np.exp(log_rate) - 0.4) * TIME)


def test_an_ode_reaches_its_closed_forms_maximum_on_censored_sparse_data():
    rng = np.random.default_rng(0)
    visits = rng.integers(1, 5, 40)
    subject = np.arange(40).repeat(visits)
    X = pd.DataFrame({"ID": subject, "TIME": np.concatenate([np.arange(n) for n in visits]) * 1.0})
    phi = rng.normal([3.5, -1.8], [0.7, 0.8], (40, 2))[subject]
    y = np.maximum(rng.normal(regrowth(X["TIME"], *phi.T), 8), 10)
    ode = curves.ode(
        lambda t, A, log_rate: (A[0] * (np.exp(log_rate) - 0.4),),
        lambda A: A[0],
        1,
        initial=lambda log_size: (np.exp(log_size),),
    )
    options = {"covariance": "diag", "distribution": "normal", "group_col": "ID", "lower_limit": 10}
    closed, integrated = (
        SMSNNLMERegressor(eta, init={"log_size": 3, "log_rate": -1}, **options).fit(X, y)
        for eta in (regrowth, ode)
    )
    assert integrated.loglik_ == pytest.approx(closed.loglik_, abs=0.03)
    assert_allclose(
        (integrated.coef_ - closed.coef_) / closed.standard_errors().iloc[:2], 0, atol=0.2
    )


@pytest.mark.parametrize("likelihood", ["linearized", "exact"])
def test_combined_errors_reach_the_proportional_fit_when_one_response_is_tiny(likelihood):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"TIME": [0.2, 1, 3, 6, 12], "REGIMEN": dosing.Regimen(50)})
    curve = curves.compartments(1)
    subjects = rng.normal([1.5, 3.0], 0.5, (30, 2))
    subjects[0] = [3.0, 2.3]
    y = np.concatenate([curves.evaluate(curve, rows, one) for one in subjects])
    y *= 1 + 0.15 * rng.normal(size=len(y))
    assert 0 < y.min() < 1e-9
    X = pd.concat([rows.assign(ID=i) for i in range(30)], ignore_index=True)
    options = {"distribution": "normal", "likelihood": likelihood, "group_col": "ID"}
    nested, combined = (
        SMSNNLMERegressor(curve, error_model=name, **options).fit(X, y)
        for name in ("proportional", "combined")
    )
    assert nested.loglik_ - 0.05 < combined.loglik_ < nested.loglik_ + 1
    assert_allclose(*(one.standard_errors().iloc[:2] for one in (combined, nested)), rtol=0.05)
