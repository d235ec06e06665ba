"""The penalty that keeps a fit off the boundary: ½ log|D| + 1.376 log(1 − δᵀδ) − log E[1/U].

The first term keeps D regular (after Chung et al., 2013), the second keeps λ finite (after
Azzalini and Arellano-Valle, 2013), and the third keeps the variance finite.
"""

import math

import numpy as np

from sksmsn._kernels.jit import inner, kernel
from sksmsn._kernels.likelihood import Score
from sksmsn._kernels.mixing import log_moment
from sksmsn._kernels.records import Parameters
from sksmsn._utils.typing import Floats, Ints

_SKEWNESS = 1.376


@inner
def _log_det(B: Floats, random: Ints, columns: int, weight: float, by_B: Floats) -> float:
    """Return weight · log |C Cᵀ|, where C is B's leading columns, and add its derivative."""
    q, total = len(random), 0.0
    # Gram-Schmidt gives C = T Q, which unlike C Cᵀ keeps its digits near the boundary.
    Q, T = np.empty((q, columns)), np.zeros((q, q))
    for a in range(q):
        for c in range(columns):
            Q[a, c] = B[random[a], c]
        for b in range(a + 1):
            for c in range(columns):
                T[a, b] += Q[a, c] * Q[b, c]
            for c in range(columns if b < a else 0):
                Q[a, c] -= T[a, b] * Q[b, c]
        total, T[a, a] = total + math.log(T[a, a]), math.sqrt(T[a, a])
        for c in range(columns):
            Q[a, c] /= T[a, a]
    for a in range(q - 1, -1, -1):  # T⁻ᵀ Q
        for c in range(columns):
            for b in range(a + 1, q):
                Q[a, c] -= T[b, a] * Q[b, c]
            Q[a, c] /= T[a, a]
            by_B[random[a], c] += 2 * weight * Q[a, c]
    return weight * total


@kernel
def add_penalty(
    theta: Parameters, random: Ints, weight: float, tail_weight: float, score: Score
) -> float:
    """Return the weighted penalty, and add its derivatives. The last term has its own weight."""
    B, total = theta.loadings, 0.0
    if weight:  # log(1 − δᵀδ) is log |Γ| − log |D|
        total += _log_det(B, random, B.shape[1], weight * (0.5 - _SKEWNESS), score.loadings)
        total += _log_det(B, random, len(random), weight * _SKEWNESS, score.loadings)
    if tail_weight:
        value, by_nu1, by_nu2 = log_moment(theta.law, theta.nu, 2.0)
        total -= tail_weight * value
        score.scalars[1] -= tail_weight * by_nu1
        score.scalars[2] -= tail_weight * by_nu2
    return total if math.isfinite(total) else -math.inf
