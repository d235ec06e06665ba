"""Integration rules for a standard normal vector, in a ladder of increasing size."""

import itertools
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from sksmsn._kernels.nodes import Rule
from sksmsn._typing import Floats

#: Gauss-Hermite points per axis, by dimension. Sobol' points continue where these end.
_ORDERS = {1: (5, 9, 17, 33, 65), 2: (4, 6, 9, 14, 22, 34), 3: (4, 5, 7, 10, 14), 4: (4, 5, 7)}
_LARGEST = 2**17


def _rule(points: Floats, log_weights: Floats | float) -> Rule:
    log_weights = log_weights + 0.5 * (points**2).sum(axis=1)
    return Rule(
        np.ascontiguousarray(points), log_weights, special.log_ndtr(-points[:, :1].sum(axis=1))
    )


@lru_cache(maxsize=64)
def sobol(dim: int, size: int) -> Rule:
    """Return `size` equally weighted points, a power of two, the same on every call."""
    if dim == 0:
        return _rule(np.zeros((1, 0)), 0.0)
    cells = np.floor(qmc.Sobol(dim, seed=0).random(size) * size)
    return _rule(special.ndtri((cells + 0.5) / size), 0.0)


@lru_cache(maxsize=64)
def _hermite(dim: int, order: int) -> Rule:
    points, weights = special.roots_hermitenorm(order)
    index = np.array(list(itertools.product(range(order), repeat=dim)))
    log_weights = np.log(weights / weights.sum())[index].sum(axis=1)
    kept = log_weights > np.log(1e-16)
    return _rule(points[index][kept], log_weights[kept])


def rung(dim: int, level: int) -> Rule | None:
    """Return the rule at this level of the ladder, or None above its top."""
    orders = _ORDERS.get(dim, ())
    if level < len(orders):
        return _hermite(dim, orders[level])
    first = 2 ** int(np.log2(2 * orders[-1] ** dim) + 1) if orders else 512
    size = first * 2 ** (level - len(orders))
    return sobol(dim, size) if size <= _LARGEST else None
