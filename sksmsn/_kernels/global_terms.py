"""The terms of the criterion that belong to no subject. Every criterion adds them from here.

Today there is one, the penalty that keeps a fit off the boundary:

    ½ log |D| + 1.376 log(1 − δᵀδ) − log E[1/U]

The first part keeps D regular (after Chung et al., 2013), the second keeps λ finite (after Azzalini
and Arellano-Valle, 2013), and the third keeps the variance finite. The subgroups' dispersion has a
part like the first.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.jit import allocating_routine, kernel, on_demand, routine
from sksmsn._kernels.mixing import log_moment
from sksmsn._kernels.records import NU1, NU2, Parameters, Score
from sksmsn._utils.typing import Floats, Ints

_SKEWNESS_WEIGHT = 1.376


class GlobalTerms(NamedTuple):
    """Which terms a criterion has, and their weights."""

    random: Ints  # (q,): the rows of B that are random
    inner: Ints  # (r,): the parameters that vary by subgroup
    penalty: float  # the weight of the penalty's parts in D and δ,
    tail_penalty: float  # and of that in ν

    @property
    def any(self) -> bool:
        return bool(self.penalty or self.tail_penalty)


@allocating_routine
def _log_det(B: Floats, random: Ints, n_columns: int, weight: float, d_loadings: Floats) -> float:
    """Return weight · log |C Cᵀ|, where C is B's leading columns, and add its derivative."""
    q = len(random)
    # Gram-Schmidt gives C = T Q, which unlike C Cᵀ keeps its digits near the boundary.
    Q = np.empty((q, n_columns))
    T = np.zeros((q, q))
    total = 0.0
    for a in range(q):
        for c in range(n_columns):
            Q[a, c] = B[random[a], c]
        for b in range(a + 1):
            for c in range(n_columns):
                T[a, b] += Q[a, c] * Q[b, c]
            if b < a:
                for c in range(n_columns):
                    Q[a, c] -= T[a, b] * Q[b, c]
        total += math.log(T[a, a])
        T[a, a] = math.sqrt(T[a, a])
        for c in range(n_columns):
            Q[a, c] /= T[a, a]
    # The derivative is 2 (C Cᵀ)⁻¹ C = 2 T⁻ᵀ Q, by back substitution.
    for a in range(q - 1, -1, -1):
        for c in range(n_columns):
            for b in range(a + 1, q):
                Q[a, c] -= T[b, a] * Q[b, c]
            Q[a, c] /= T[a, a]
            d_loadings[random[a], c] += 2 * weight * Q[a, c]
    return weight * total


@on_demand
def _add_dispersion_penalty(B: Floats, random: Ints, weight: float, d_loadings: Floats) -> float:
    """D is B Bᵀ and Γ is L Lᵀ, and log(1 − δᵀδ) is log |Γ| − log |D|."""
    total = _log_det(B, random, B.shape[1], weight * (0.5 - _SKEWNESS_WEIGHT), d_loadings)
    return total + _log_det(B, random, len(random), weight * _SKEWNESS_WEIGHT, d_loadings)


@on_demand
def _add_inner_penalty(root: Floats, inner: Ints, weight: float, d_root: Floats) -> float:
    return _log_det(root, inner, len(inner), 0.5 * weight, d_root)


@routine
def add_global_terms(terms: GlobalTerms, theta: Parameters, score: Score) -> float:
    """Return their sum, which is minus infinity on the boundary, and add their derivatives."""
    total = 0.0
    if terms.penalty:
        B = theta.loadings
        total += _add_dispersion_penalty(B, terms.random, terms.penalty, score.loadings)
    if terms.penalty and len(terms.inner):
        total += _add_inner_penalty(theta.inner, terms.inner, terms.penalty, score.inner)
    if terms.tail_penalty:
        moment = log_moment(theta.law, theta.nu, 2.0)
        total -= terms.tail_penalty * moment.value
        score.scalars[NU1] -= terms.tail_penalty * moment.d_nu1
        score.scalars[NU2] -= terms.tail_penalty * moment.d_nu2
    return total if math.isfinite(total) else -math.inf


@kernel
def _evaluate(terms: GlobalTerms, theta: Parameters, score: Score) -> float:
    return add_global_terms(terms, theta, score)


def global_terms_at(terms: GlobalTerms, theta: Parameters) -> tuple[float, Score]:
    """Return their sum and its derivatives."""
    score = Score.zeros(theta)
    return _evaluate(terms, theta, score), score


def global_value(terms: GlobalTerms, theta: Parameters) -> float:
    return global_terms_at(terms, theta)[0] if terms.any else 0.0
