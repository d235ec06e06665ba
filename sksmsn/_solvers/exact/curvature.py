"""The exact criterion's own curvature, for models whose linearised one says too little of it.

The stand-ins for t rows overstate what those say of σ, know nothing of their ν, and share U.
"""

from sksmsn._kernels.coordinates import Coordinates, unpack
from sksmsn._kernels.global_terms import GlobalTerms
from sksmsn._solvers.bfgs import negative_hessian
from sksmsn._solvers.exact.criterion import ExactCriterion
from sksmsn._solvers.exact.integral import integrate
from sksmsn._solvers.problem import Problem
from sksmsn._utils.typing import Floats

#: The exact score is itself a difference in the errors' coordinates, so this step is a long one.
_STEP = 1e-3


def exact_curvature(
    problem: Problem, space: Coordinates, terms: GlobalTerms, x: Floats, points: Floats
) -> Floats:
    """Return minus the Hessian at x, on few nodes. The subjects' modes are sought from `points`."""
    theta = unpack(space, x)
    accuracy = problem.controls.ascent.screening(problem.n_subjects)
    integral = integrate(problem, theta, points, accuracy.tol, max_nodes=accuracy.max_nodes)
    criterion = ExactCriterion(integral, space, terms, theta, expected_gradients=len(x))
    return negative_hessian(criterion, x, step=_STEP)
