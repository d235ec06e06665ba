"""Restricted maximum likelihood (Patterson and Thompson, 1971), for the linearised normal model.

The restricted likelihood is the likelihood integrated over the p free coefficients (Harville,
1974). On a fixed expansion ℓ is quadratic in β, with curvature I = XᵀV⁻¹X, so at the best β it is

    ℓ_R = ℓ + ½ p log 2π − ½ log |I|

The last two terms are called the *restriction* here. By Fisher's identity, the score of ℓ_R is the
mean of ℓ's over β ~ N(β̂, I⁻¹). That score is quadratic in β, so 2p points give its mean exactly.
Hence REML needs nothing of the kernels but ℓ's own gradient.
"""

import numpy as np

from sksmsn._kernels.coordinates import Coordinates
from sksmsn._kernels.records import Expansion
from sksmsn._kernels.special import LOG_2PI
from sksmsn._solvers.criterion import Criterion
from sksmsn._solvers.linearised.criterion import LinearisedCriterion
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.task import Structure
from sksmsn._utils.typing import Floats


class RestrictedCriterion(Criterion):
    """A linearised criterion with the restriction added."""

    def __init__(self, problem: Problem, unrestricted: LinearisedCriterion) -> None:
        space = unrestricted.space
        super().__init__(space, unrestricted.global_terms)
        self._unrestricted = unrestricted
        is_free = np.isnan(problem.held)
        self._free = np.arange(space.layout.size)[space.layout.beta][is_free]
        #: The log of the volume in β that a unit of these coordinates has.
        self._log_volume = np.linalg.slogdet(space.basis[np.ix_(is_free, is_free)])[1]

    def logliks(self, x: Floats) -> Floats:
        """Return each subject's log-likelihood, with an equal share of the restriction."""
        logliks = self._unrestricted.logliks(x)
        return logliks + self.restriction(x) / len(logliks)

    def subjects_part(self, x: Floats) -> tuple[float, Floats]:
        value, gradient = self.value_and_gradient(x)
        global_value, global_gradient = self.global_part(x)
        return value - global_value, gradient - global_gradient

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        p = len(self._free)
        if p == 0:
            return self._unrestricted.value_and_gradient(x)
        value, root = self._value_and_root(x)
        if not np.isfinite(root).all():
            return -np.inf, np.zeros(len(x))
        moves = np.zeros((p, len(x)))
        moves[:, self._free] = np.sqrt(p) * np.linalg.inv(root)
        gradients = self._unrestricted.at_points(np.vstack([x + moves, x - moves]))[1]
        return value + self._restriction(root), gradients.mean(axis=0)

    def restriction(self, x: Floats) -> float:
        """Return ℓ_R − ℓ, or NaN if the data do not determine the coefficients."""
        return self._restriction(self._value_and_root(x)[1])

    def _restriction(self, root: Floats) -> float:
        half_log_det = np.log(root.diagonal()).sum() - self._log_volume
        return float(0.5 * len(root) * LOG_2PI - half_log_det)

    def _value_and_root(self, x: Floats) -> tuple[float, Floats]:
        """Return the unrestricted value, and the lower Cholesky factor of I in x, or else NaN.

        The gradient is linear in β, so differences over a whole unit are exact.
        """
        points = np.tile(x, (1 + len(self._free), 1))
        points[1:, self._free] += np.eye(len(self._free))
        values, gradients = self._unrestricted.at_points(points)
        information = (gradients[0] - gradients[1:])[:, self._free]
        try:
            return float(values[0]), np.linalg.cholesky((information + information.T) / 2)
        except np.linalg.LinAlgError:
            return float(values[0]), np.full(information.shape, np.nan)


def criterion_for(
    problem: Problem,
    structure: Structure,
    space: Coordinates,
    expansion: Expansion,
    *,
    may_sample: bool = False,
) -> LinearisedCriterion | RestrictedCriterion:
    """Return what a fit of this structure maximises on one expansion."""
    terms = structure.global_terms
    criterion = LinearisedCriterion(problem, space, terms, expansion, may_sample=may_sample)
    return RestrictedCriterion(problem, criterion) if structure.reml else criterion
