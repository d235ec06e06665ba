"""The solver's analytic gradient against finite differences of its value."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.linearised import criterion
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
    whole = criterion.LinearisedCriterion(problem, space, structure.global_terms, expansion)
    return whole.value_and_gradient, x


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


def test_blocks_of_subjects_add_up_to_the_compiled_whole(study, monkeypatch):
    function, x = objective_at_fit(study("power-ar2", penalty=1).model)
    values, gradients = function.__self__.at_points(x[None] + 0.1)
    monkeypatch.setattr(criterion, "_BLOCK", 10)
    value, gradient = function(x + 0.1)
    assert value == pytest.approx(values[0])
    assert_allclose(gradient, gradients[0], atol=1e-6)
