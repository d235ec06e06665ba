"""The linearised criterion, on one fixed expansion."""

import numpy as np

from sksmsn._kernels import criterion as kernels
from sksmsn._kernels.bfgs import Climb
from sksmsn._kernels.coordinates import Coordinates, unpack
from sksmsn._kernels.global_terms import GlobalTerms
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers.bfgs import inverse_curvature
from sksmsn._solvers.criterion import Criterion
from sksmsn._solvers.linearisation import linearise, posterior_of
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


class LinearisedCriterion(Criterion):
    """The criterion whose subjects' terms are Theorem 1's log-likelihoods."""

    def __init__(
        self,
        problem: Problem,
        space: Coordinates,
        global_terms: GlobalTerms,
        expansion: Expansion,
        *,
        may_sample: bool = False,
    ) -> None:
        """With `may_sample`, the Hessian of very many subjects is estimated from some of them."""
        super().__init__(space, global_terms)
        self._problem = problem
        self._expansion = expansion
        size = problem.n_subjects
        layout = space.layout
        cost = 1 + _COST_OF_NOISE_PARAMETER * (layout.size - layout.noise_start)
        #: A small problem is evaluated, and even maximised, in one call of a kernel.
        self._is_small = size <= _BLOCK and cost * len(problem.panel.y) <= _MOST_COMPILED_ROWS
        self._whole = kernels.Part(0, size, with_global=True)
        self._own = self._compiled()  # for the thread that makes this object
        # A rare level of a covariate could be missing from a sample.
        self._samples = (
            may_sample and size > 4 * _HESSIAN_SUBJECTS and not problem.panel.has_covariates
        )

    def logliks(self, x: Floats) -> Floats:
        return posterior_of(self._problem, unpack(self.space, x), self._expansion).loglik

    def subjects_part(self, x: Floats) -> tuple[float, Floats]:
        problem = self._problem
        parts = problem.threads.over(problem.n_subjects, self._on_range, x[None], chunk=_BLOCK)
        values, gradients = zip(*parts, strict=True)
        return float(np.sum(values)), np.sum(gradients, axis=0)[0]

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        if not self._is_small:
            return super().value_and_gradient(x)
        values, gradients = self.at_points(x[None])
        return float(values[0]), gradients[0]

    def at_points(self, points: Floats) -> tuple[Floats, Floats]:
        if not self._is_small:
            return super().at_points(points)
        return kernels.at_points(self._own, self._whole, points)

    def ascend(self, state: Climb) -> None:
        if self._is_small:
            kernels.ascend(self._own, self._whole, state)
        else:
            super().ascend(state)

    def gradients_for_hessian(self, points: Floats) -> Floats:
        if not self._samples:
            return super().gradients_for_hessian(points)
        # Beside so many subjects, the global terms add nothing to the curvature.
        size = self._problem.n_subjects
        spacing = size // _HESSIAN_STRETCHES
        length = _HESSIAN_SUBJECTS // _HESSIAN_STRETCHES
        starts = range(0, spacing * _HESSIAN_STRETCHES, spacing)
        parts = [self._on_range(points, lo, lo + length)[1] for lo in starts]
        return np.sum(parts, axis=0) * size / _HESSIAN_SUBJECTS

    def _compiled(self) -> kernels.Compiled:
        problem = self._problem
        return kernels.compiled_criterion(
            self.space, self.global_terms, problem.panel, problem.scratch, self._expansion
        )

    def _on_range(self, points: Floats, lo: int, hi: int) -> tuple[Floats, Floats]:
        return kernels.at_points(self._compiled(), kernels.Part(lo, hi, with_global=False), points)


def curvature_at(
    problem: Problem, structure: Structure, theta: Parameters, points: Floats
) -> Curvature:
    """Return the curvature at `theta` of the criterion that is linearised at `points`."""
    expansion = linearise(problem, points, theta)
    space, x = coordinates_at(problem, structure, theta, expansion)
    terms = structure.global_terms
    inverse = inverse_curvature(LinearisedCriterion(problem, space, terms, expansion), x)[0]
    return Curvature(space, terms, x, inverse, expansion)
