"""The solver's analytic gradient against finite differences of its value."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksmsn._kernels.objective import Objective, value_and_gradient
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.space import coordinates_at
from sksmsn._utils.threads import Threads


def objective_at_fit(estimator):
    """Return the function that the solver climbs, and the fit's place in its coordinates."""
    model = estimator._model
    theta, panel = model.theta, model.training.panel
    problem = model.problem(panel, Threads())
    expansion = linearise(problem, model.training.points, theta)
    structure = model.structure._replace(nu=None)
    space, x = coordinates_at(problem, structure, theta, expansion)
    objective = Objective(space, panel, expansion)
    return lambda at, lo=0, hi=panel.n_subjects: value_and_gradient(objective, at, lo, hi), x


@pytest.mark.parametrize("options", [{}, {"covariance": "diag"}], ids=["full", "diag"])
@pytest.mark.parametrize("case", dense.CASES)
def test_gradient_matches_central_differences(study, case, options):
    function, x = objective_at_fit(study(case, **options).model)
    x += np.random.default_rng(0).normal(scale=0.15, size=len(x))
    steps = 1e-5 * np.eye(len(x))
    expected = [(function(x + step)[0] - function(x - step)[0]) / 2e-5 for step in steps]
    assert_allclose(function(x)[1], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("case", dense.CASES)
def test_the_fit_is_stationary_at_its_own_expansion_points(study, case):
    model = study(case).model
    function, x = objective_at_fit(model)
    value, gradient = function(x)
    assert len(x) == model.n_params_
    assert value == pytest.approx(model.loglik_, abs=2e-3)
    assert_allclose(gradient, 0, atol=0.02)


def test_ranges_of_subjects_add_up(study):
    function, x = objective_at_fit(study("power-ar2").model)
    whole, head, tail = function(x + 0.1), function(x + 0.1, 0, 10), function(x + 0.1, 10)
    assert head[0] + tail[0] == pytest.approx(whole[0])
    assert_allclose(head[1] + tail[1], whole[1], atol=1e-6)
