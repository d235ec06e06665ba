"""Integration rules for a standard normal vector."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from sksmsn._kernels.special import LOG_2PI
from sksmsn._utils.typing import Floats, Ints

#: Gauss-Hermite points per axis at each level, and the most nodes that such a rule may have.
_ORDERS, _MOST_NODES = (3, 4, 5, 7, 10, 15, 24, 40), 2500
_LEAST_LOG_WEIGHT = np.log(1e-12)


class Rule(NamedTuple):
    """Points, with weights that integrate a function whose bulk is that of a standard normal."""

    points: Floats  # (nodes, dim)
    log_weights: Floats  # (nodes,), divided by the normal density
    df: float  # even normal tails are widened to these degrees of freedom, as the curve may bend


def _rule(points: Floats, log_weights: Floats | float, df: float) -> Rule:
    relative = log_weights + 0.5 * (points**2 + LOG_2PI).sum(axis=1)
    return Rule(np.ascontiguousarray(points), relative, df)


@lru_cache(maxsize=32)
def _cells(dim: int, size: int) -> Ints:
    """Return the cell, of `size` along each axis, in which each Sobol' point lies."""
    return (qmc.Sobol(dim, seed=0).random(size) * size).astype(np.int64)


def shifted_sobol(dim: int, size: int, keys: np.ndarray) -> Floats:
    """Return normal points of shape (keys, size, dim), which each 64-bit key shifts its own way.

    One fixed rule would err alike for all subjects, and their errors would add up.
    """
    bits = keys[:, None] + np.arange(size, size + dim, dtype=np.uint64) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    whole, within = np.divmod(((bits >> np.uint64(24)) + 0.5) * (size / 2**40), 1)
    return special.ndtri(
        ((_cells(dim, size) ^ whole.astype(np.int64)[:, None]) + within[:, None]) / size
    )


@lru_cache(maxsize=32)
def sobol(dim: int, size: int, df: float) -> Rule:
    """Return `size` equally weighted points, a power of two, the same on every call."""
    if dim == 0:
        return hermite(())
    return _rule(special.ndtri((_cells(dim, size) + 0.5) / size), -np.log(size), df)


@lru_cache(maxsize=128)
def hermite(orders: tuple[int, ...]) -> Rule:
    """Return the product rule with so many points on each axis, without its negligible corners."""
    points, log_weights = np.zeros((1, 0)), np.zeros(1)
    for order in orders:
        axis, weights = special.roots_hermitenorm(order)
        axis_logs = np.log(np.maximum(weights / weights.sum(), 1e-300))
        old, new = np.nonzero(log_weights[:, None] + axis_logs > _LEAST_LOG_WEIGHT)
        points = np.column_stack([points[old], axis[new]])
        log_weights = log_weights[old] + axis_logs[new]
    return _rule(points, log_weights, 16.0)


@lru_cache(maxsize=64)
def mirrored(dim: int, size: int) -> Rule:
    """Return points in opposite pairs, whose first three moments are exactly the normal ones."""
    if dim == 0:
        return hermite(())
    if size <= 64:  # columns of a Hadamard matrix
        half = np.array(
            [[(-1.0) ** (a & b).bit_count() for b in range(dim)] for a in range(size // 2)]
        )
    else:
        half = sobol(dim, size // 2, 16.0).points
        half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return _rule(np.vstack([half, -half]), -np.log(size), 16.0)


@lru_cache(maxsize=64)
def nearly_linear_rules(dim: int, weak: int) -> list[Rule]:
    """Return growing rules for a posterior that is close to the linearised one.

    The last `weak` axes hardly move the curve, so they need few points.
    """
    products = [(order,) * (dim - weak) + (2 if order < 5 else 3,) * weak for order in _ORDERS]
    rules = [hermite(orders) for orders in products if np.prod(orders) <= _MOST_NODES]
    return rules if len(rules) > 2 else [mirrored(dim, size) for size in (128, 256, 512)]
