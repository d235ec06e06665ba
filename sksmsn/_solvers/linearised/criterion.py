"""The linearised criterion, on one fixed expansion."""

import numpy as np

from sksmsn._components.error_models import count_noise
from sksmsn._kernels import objective as kernels
from sksmsn._kernels.bfgs import Climb
from sksmsn._kernels.coordinates import Coordinates
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers.bfgs import Objective, inverse_curvature
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.results import Curvature
from sksmsn._solvers.space import coordinates_at
from sksmsn._solvers.task import Structure
from sksmsn._utils.typing import Floats

#: Subjects are summed in blocks of at least this many, whatever the number of threads, so that
#: the rounding is always the same.
_BLOCK = 1024
#: The compiled ascent cannot be interrupted, so it takes at most one block and this many rows.
_MOST_COMPILED_ROWS = 200_000
#: Each parameter of the errors makes a row cost about this many plain ones more.
_COST_OF_NOISE_PARAMETER = 10
#: From four times this many subjects, a curvature may be taken on this many,
_HESSIAN_SUBJECTS = 8192
#: in this many stretches spread evenly over them.
_HESSIAN_STRETCHES = 64


class LinearisedCriterion(Objective):
    """Theorem 1's log-likelihood plus the global terms, as a function of the coordinates x."""

    def __init__(
        self,
        problem: Problem,
        space: Coordinates,
        expansion: Expansion,
        *,
        may_sample: bool = False,
    ) -> None:
        """With `may_sample`, the Hessian of very many subjects is estimated from some of them."""
        self._problem = problem
        self._size = size = problem.n_subjects
        self._compiled = kernels.Objective(space, problem.panel, expansion)
        cost = 1 + _COST_OF_NOISE_PARAMETER * count_noise(space.origin.noise)
        self._is_small = size <= _BLOCK and cost * len(problem.panel.y) <= _MOST_COMPILED_ROWS
        # A rare level of a covariate could be missing from a sample.
        self._samples = (
            may_sample and size > 4 * _HESSIAN_SUBJECTS and not problem.panel.has_covariates
        )

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        parts = self._problem.threads.over(
            self._size, kernels.value_and_gradient, self._compiled, x, chunk=_BLOCK
        )
        values, gradients = zip(*parts, strict=True)
        return sum(values), np.sum(gradients, axis=0)

    def at_points(self, points: Floats) -> tuple[Floats, Floats]:
        if not self._is_small:
            return super().at_points(points)
        both = kernels.values_and_gradients(self._compiled, points, 0, self._size)
        return both[:, 0], both[:, 1:]

    def ascend(self, state: Climb) -> None:
        if self._is_small:
            kernels.ascend(state, self._compiled, 0, self._size)
        else:
            super().ascend(state)

    def gradients_for_hessian(self, points: Floats) -> Floats:
        if not self._samples:
            return super().gradients_for_hessian(points)
        spacing = self._size // _HESSIAN_STRETCHES
        length = _HESSIAN_SUBJECTS // _HESSIAN_STRETCHES
        parts = [
            kernels.values_and_gradients(self._compiled, points, lo, lo + length)[:, 1:]
            for lo in range(0, spacing * _HESSIAN_STRETCHES, spacing)
        ]
        return np.sum(parts, axis=0) * self._size / _HESSIAN_SUBJECTS


def curvature_at(
    problem: Problem, structure: Structure, theta: Parameters, points: Floats
) -> Curvature:
    """Return the curvature at `theta` of the criterion that is linearised at `points`."""
    expansion = linearise(problem, points, theta)
    space, x = coordinates_at(problem, structure, theta, expansion)
    inverse = inverse_curvature(LinearisedCriterion(problem, space, expansion), x)[0]
    return Curvature(space, x, inverse, expansion)
