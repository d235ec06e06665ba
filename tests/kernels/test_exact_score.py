"""The exact likelihood's analytic score, and the penalty's, against finite differences."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksmsn._kernels.coordinates import unpack
from sksmsn._solvers.exact.criterion import ExactCriterion
from sksmsn._solvers.exact.integral import integrate
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.space import coordinates_at
from sksmsn._utils.threads import Threads


@pytest.mark.parametrize("case", dense.CASES)
def test_the_score_is_the_derivative_of_the_value(study, case):
    model = study(case).model._model
    problem, points = model.problem(model.training.panel, Threads()), model.training.points
    structure = model.structure._replace(penalty=1.0)
    with np.errstate(all="ignore"):
        space, x = coordinates_at(problem, structure, model.theta, linearise(problem, points))
        x += np.random.default_rng(0).normal(scale=0.05, size=len(x))
        # So tight a tolerance gives the subjects with few rows adapted nodes.
        integral = integrate(problem, unpack(space, x), points, 3e-5, max_nodes=128)
        objective = ExactCriterion(integral, space, structure.global_terms, unpack(space, x))
        anchored = objective.logliks(x)
    assert len(integral.sampled)
    assert_allclose(anchored, integral.posterior.loglik, atol=1e-3)

    x += 0.02
    values = [
        [objective.value_and_gradient(x + sign * step)[0] for sign in (-1, 1)]
        for step in 1e-5 * np.eye(len(x))
    ]
    gradient = objective.value_and_gradient(x)[1]
    assert_allclose(gradient, np.diff(values).ravel() / 2e-5, rtol=1e-3, atol=2e-3)
