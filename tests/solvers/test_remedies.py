"""Each remedy has a case that goes worse without it.

The seeded cases are those of `benchmarks/remedies.py`, among the ones whose outcome stays the same
when the responses are changed in their tenth digit. Where no such data are known, the test causes
the trouble that the remedy is for.
"""

import re
from pathlib import Path

import hard_cases
import numpy as np
import pytest
from remedies import advantage, attempt
from test_hard_fits import fish, fish_model
from wild_rows import oral, simulated

from sksmsn import SMSNNLMERegressor, curves, datasets
from sksmsn._solvers import starts
from sksmsn._solvers.bfgs import BFGS, Objective
from sksmsn._solvers.exact import ascent, confirmation
from sksmsn._solvers.exact.integral import integrate
from sksmsn._solvers.journal import Status
from sksmsn._solvers.remedies import Remedy
from sksmsn._utils.threads import Threads

pytestmark = pytest.mark.filterwarnings("ignore")


def assert_wins(remedy, model, X, y):
    ours, asked = attempt(model, X, y)
    assert remedy in asked
    respect, difference = advantage(ours, attempt(model, X, y, without=remedy)[0])
    assert difference > 0, respect


#: The family, the seed, and arguments that differ from the family's.
SEEDED = {
    Remedy.WEIGHTED_POOLED: ("oral", 21, {}),
    Remedy.RELATED_ERRORS: ("errors", 0, {}),
    Remedy.LOOSE_SUBJECTS: ("plain", 308, {}),
    Remedy.SUBJECTS_AT_INIT: ("plain", 171, {}),
    Remedy.OTHER_SELF_STARTS: ("oral", 2, {}),
    Remedy.HELD_PROBES: ("oral", 2, {}),
    Remedy.OTHER_MODES: ("plain", 159, {}),
    Remedy.DAMPED_RESTART: ("plain", 1361, {"distribution": "normal"}),
    Remedy.DAMPED_POLISH: ("plain", 336, {}),
    Remedy.REWIND: ("plain", 358, {}),
    Remedy.REVIVE_CORRELATION: ("errors", 110, {}),
    Remedy.FRESH_TAILS: ("errors", 217, {}),
    Remedy.SKEW_NORMAL_FIRST: ("errors", 217, {}),
    Remedy.BREAK_POINT_SCAN: ("plain", 371, {}),
    Remedy.RETRY_TAILS: ("limits", 27, {"likelihood": "auto"}),
}


def test_every_remedy_has_a_case():
    untested = [one for one in Remedy if one not in SEEDED and f"test_{one}" not in globals()]
    assert untested == []


def test_the_manual_lists_the_remedies():
    manual = (Path(__file__).parents[2] / "docs" / "solver.md").read_text("utf-8")
    assert re.findall(r"^\| `(\w+)`", manual.split("## Remedies")[1], re.MULTILINE) == list(Remedy)


@pytest.mark.parametrize("remedy", SEEDED)
def test_a_seeded_case_goes_worse_without(remedy):
    family, seed, changes = SEEDED[remedy]
    options, X, y = hard_cases.FAMILIES[family](seed)
    model = SMSNNLMERegressor(**options | {"likelihood": "linearized"} | changes)
    assert_wins(remedy, model, X, y)


def test_rescaled_init():
    """The curve is flat at this start."""
    model = SMSNNLMERegressor(
        curves.logistic,
        init=[200, 5000, 100],
        random=[0],
        distribution="normal",
        group_col="Subject",
        likelihood="linearized",
    )
    assert_wins(Remedy.RESCALED_INIT, model, *datasets.make_logistic_growth(50, random_state=0))


def test_resistant_pooled():
    """Least squares follows the wild rows, to where absorption and elimination have swapped."""
    X, y = simulated(2, n_subjects=20, wild_share=0)
    is_wild = np.random.default_rng(2).uniform(size=len(y)) < 0.05
    model = oral(error_distribution="t", error_nu=4, init=[-3.2, 0.5, -2.45])
    assert_wins(Remedy.RESISTANT_POOLED, model, X, np.where(is_wild, 100 * y, y))


def root_growth(phi, X):
    rate, onset = phi
    return rate * np.sqrt(X[:, 0] - onset)


def test_init_if_undefined():
    """One subject is seen before the typical onset, and the pooled fit's sample misses it."""
    n_subjects = 2000
    rng = np.random.default_rng(0)
    onsets = rng.normal(2.0, 0.2, n_subjects)
    times = np.tile([3.0, 4.0, 6.0, 9.0], (n_subjects, 1))
    onsets[0] = 1.5
    times[0, 0] = 1.8
    y = rng.normal(5.0 * np.sqrt(times - onsets[:, None]), 0.05).ravel()
    X = np.column_stack([np.arange(n_subjects).repeat(4), times.ravel()])
    model = SMSNNLMERegressor(
        root_growth, init=[4.0, 1.0], random=[1], distribution="normal", group_col=0
    )
    assert_wins(Remedy.INIT_IF_UNDEFINED, model, X, y)


def theoph_model(distribution, **options):
    return SMSNNLMERegressor(
        curves.one_compartment_oral,
        random=["log_cl", "log_ka"],
        distribution=distribution,
        group_col="Subject",
        **options,
    )


def test_screening(switch_off):
    """It wins time: the same fit in fewer iterations."""
    X, y = datasets.load_theoph(return_X_y=True)
    screened = theoph_model("skew-t", n_init=8).fit(X, y)
    switch_off(Remedy.SCREENING)
    followed = theoph_model("skew-t", n_init=8).fit(X, y)
    assert screened.loglik_ == pytest.approx(followed.loglik_, abs=1e-3)
    iterations = [model.solver_report()["n_iter"].sum() for model in (screened, followed)]
    assert iterations[0] < 0.8 * iterations[1]


def test_contained_fit(monkeypatch):
    """The t stage's own start is ruined here, so only the normal fit can lead to its maximum."""
    tail_start = starts.tail_start

    def ruined(theta, law, nu):
        return tail_start(theta, law, nu)._replace(beta=np.full(3, np.nan))

    monkeypatch.setattr(starts, "tail_start", ruined)
    model = theoph_model("t", likelihood="linearized")
    assert_wins(Remedy.CONTAINED_FIT, model, *datasets.load_theoph(return_X_y=True))


# ---- BFGS


class Ridge(Objective):
    """Has a saddle at the origin, and maxima of 1/4 at (0, ±1/√2)."""

    def value_and_gradient(self, x):
        a, b = x
        return b**2 - b**4 - a**2, np.array([-2 * a, 2 * b - 4 * b**3])


def test_hessian_restart():
    """A curvature that has been carried over can be so wrong that no step along it is uphill."""

    def climbed(use):
        bfgs = BFGS(np.array([1.0, 1.0]), use)
        bfgs.inverse = 1e60 * np.eye(2)
        bfgs.maximise(Ridge(), tol=1e-10)
        return bfgs.value

    assert climbed(lambda _: True) == pytest.approx(0.25)
    assert climbed(lambda remedy: remedy != Remedy.HESSIAN_RESTART) < 0


def test_saddle_escape():
    def confirmed(use):
        bfgs = BFGS(np.array([1.0, 0.0]), use)
        bfgs.maximise(Ridge(), tol=1e-10)
        bfgs.confirm_maximum(Ridge(), tol=1e-10)
        return bfgs.value

    assert confirmed(lambda _: True) == pytest.approx(0.25)
    assert confirmed(lambda remedy: remedy != Remedy.SADDLE_ESCAPE) == pytest.approx(0, abs=1e-6)


# ---- The exact fit


def test_switch_to_exact():
    """Most of these fish have one or two rows, and the linearised fit does not converge."""
    assert_wins(Remedy.SWITCH_TO_EXACT, fish_model(), *fish(0, 50, most=2))


def converges_past_undefined(monkeypatch, position):
    """Fit the fish as if the likelihood were undefined where one of the rounds begins."""
    visited = []

    def spoilt(problem, theta, *args, **options):
        integral = integrate(problem, theta, *args, **options)
        visited.append(theta.beta)
        if len(visited) > position and np.allclose(theta.beta, visited[position], rtol=1e-9):
            integral.posterior.loglik[0] = -np.inf
        return integral

    monkeypatch.setattr(ascent, "integrate", spoilt)
    monkeypatch.setattr(confirmation, "integrate", spoilt)
    return attempt(fish_model(likelihood="exact"), *fish(0, 50))[0].converged


def test_exact_from_pooled(monkeypatch, switch_off):
    assert converges_past_undefined(monkeypatch, position=0)
    switch_off(Remedy.EXACT_FROM_POOLED)
    assert not converges_past_undefined(monkeypatch, position=0)


def test_step_back(monkeypatch, switch_off):
    """Without it the climb is lost, and the last checks have to do all of its work again."""
    endings = []
    end = ascent.Ascent.end
    monkeypatch.setattr(ascent.Ascent, "end", lambda *args: endings.append(args[1]) or end(*args))
    assert converges_past_undefined(monkeypatch, position=1)
    assert Status.DIVERGED not in endings
    switch_off(Remedy.STEP_BACK)
    converges_past_undefined(monkeypatch, position=1)
    assert Status.DIVERGED in endings


def test_new_proposal(switch_off):
    """It wins accuracy and time: a smaller error from fewer nodes."""
    options, X, y = hard_cases.plain(128)
    model = SMSNNLMERegressor(**options, likelihood="linearized").fit(X, y)._model

    def integral():
        problem = model.problem(model.training.panel, Threads())
        return integrate(problem, model.theta, model.training.points, 0.001)

    ours = integral()
    switch_off(Remedy.NEW_PROPOSAL)
    other = integral()
    assert ours.error < other.error
    assert ours.n_sobol.sum() < other.n_sobol.sum()
