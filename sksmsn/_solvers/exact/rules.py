"""Integration rules for a standard normal vector, in levels of increasing size."""

from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from sksmsn._kernels.nodes import Rule
from sksmsn._utils.typing import Floats

#: Gauss-Hermite points per axis, by dimension. Higher dimensions take Sobol' points.
_ORDERS = {
    0: (1, 1, 1),
    1: (5, 8, 14, 28, 70, 200, 600),
    2: (4, 5, 7, 10, 15, 24, 44, 100, 300),
    3: (3, 4, 5, 7, 10, 14, 22, 36, 80),
    4: (3, 4, 5, 7, 10, 14, 20, 30),
    5: (3, 4, 5, 7, 9, 12),
}
_SOBOL_SIZES = tuple(2**power for power in range(9, 18))
# Gauss-Hermite nodes reach far into the tails by themselves; equally weighted ones need help.
_HERMITE_DF, _SOBOL_DF = 16.0, 4.0
_LEAST_LOG_WEIGHT = np.log(1e-16)


def _rule(points: Floats, log_weights: Floats | float, df: float) -> Rule:
    log_upper = special.log_ndtr(-points[:, :1].sum(axis=1))
    relative = log_weights + 0.5 * (points**2).sum(axis=1)
    return Rule(np.ascontiguousarray(points), relative, log_upper, df)


@lru_cache(maxsize=32)
def sobol(dim: int, size: int, df: float) -> Rule:
    """Return `size` equally weighted points, a power of two, the same on every call."""
    if dim == 0:
        return _hermite(0, 1)
    cells = np.floor(qmc.Sobol(dim, seed=0).random(size) * size)
    return _rule(special.ndtri((cells + 0.5) / size), 0.0, df)


@lru_cache(maxsize=64)
def _hermite(dim: int, order: int) -> Rule:
    """Return the product rule, without its negligible corners."""
    axis, weights = special.roots_hermitenorm(order)
    axis_logs = np.log(np.maximum(weights / weights.sum(), 1e-300))
    points, log_weights = np.zeros((1, 0)), np.zeros(1)
    for _ in range(dim):
        old, new = np.nonzero(log_weights[:, None] + axis_logs > _LEAST_LOG_WEIGHT)
        points = np.column_stack([points[old], axis[new]])
        log_weights = log_weights[old] + axis_logs[new]
    return _rule(points, log_weights, _HERMITE_DF)


def count_levels(dim: int) -> int:
    return len(_ORDERS.get(dim, _SOBOL_SIZES))


def quadrature_rule(dim: int, level: int) -> Rule:
    """Return the rule of this level."""
    return (
        _hermite(dim, _ORDERS[dim][level])
        if dim in _ORDERS
        else sobol(dim, _SOBOL_SIZES[level], _SOBOL_DF)
    )
