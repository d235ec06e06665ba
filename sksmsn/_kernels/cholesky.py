"""The inverse of a small precision matrix, by way of its Cholesky factor."""

import math

from sksmsn._kernels.jit import leaf
from sksmsn._utils.typing import Floats

#: A product of pivots goes into its log above this, before many dimensions can make it overflow.
_LARGE = 1e150


@leaf
def invert_cholesky(root: Floats) -> float:
    """Replace the lower triangle of K ≥ I by the inverse of its Cholesky factor. Return log |K|."""
    determinant = 1.0
    log_det = 0.0
    for a in range(len(root)):
        # Row a of the factor, from the inverse of the leading block.
        pivot = root[a, a]
        for b in range(a - 1, -1, -1):
            total = 0.0
            for c in range(b + 1):
                total += root[b, c] * root[a, c]
            root[a, b] = total
            pivot -= total * total
        if pivot < 1:  # which only rounding can make it
            pivot = 1.0
        determinant *= pivot
        if determinant > _LARGE:
            log_det += math.log(determinant)
            determinant = 1.0
        # Row a of the inverse.
        root[a, a] = 1 / math.sqrt(pivot)
        for b in range(a):
            total = 0.0
            for c in range(b, a):
                total += root[a, c] * root[c, b]
            root[a, b] = -total * root[a, a]
    return log_det + math.log(determinant)


@leaf
def weighted_covariance(root: Floats, a_tau: float, a: int, b: int) -> float:
    """Return an entry of E[U (x − x̂)(x − x̂)ᵀ | y] = K⁻¹ − A τ₁ r rᵀ, where r is root's last row."""
    last = len(root) - 1
    total = -a_tau * root[last, a] * root[last, b]
    for c in range(max(a, b), last + 1):
        total += root[c, a] * root[c, b]
    return total
