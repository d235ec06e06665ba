"""Unconstrained coordinates for the population parameters.

The vector holds β, log σ², a root of the dispersion, the skewness, ν, the error model's θ, each
further level's variance and θ, and the serial correlation, each scaled to be of order one. Every
boundary (a variance of zero, ‖δ‖ = 1, ν at a limit) lies at a finite, smooth point, so the solver
converges there as fast as anywhere else.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.jit import kernel, leaf
from sksmsn._kernels.likelihood import Score
from sksmsn._kernels.noise import WITH_THETA, error_scale, error_theta
from sksmsn._kernels.records import Noise, Parameters
from sksmsn._utils.typing import Floats, Ints

MAX_PARTIAL = 1 - 1e-6
#: The least variance of a level, as a share of the first one's.
LEAST_RATIO = 1e-10


class Coordinates(NamedTuple):
    """The map from a vector x to `Parameters`."""

    origin: Parameters  # gives β at x = 0, the structure, and whatever is held fixed
    basis: Floats  # (p, p): β − origin.beta per unit of x
    variance: float  # the error variance at x = 0, at the response `level`
    floor: float  # that variance's least value
    level: float
    random: Ints  # (q,)
    scale: Floats  # (q,): the size of each random effect
    slots: Ints  # (q, q): each entry's place among the root's coordinates, or −1 if it is zero
    blocked: bool  # whether D is diagonal or in blocks
    nu_ranges: Floats  # (free ν, 3): the least and greatest ν^power, and the power (0 is log)
    penalty: float  # the weight of the penalty's terms in D and δ,
    tail_penalty: float  # and of that in ν


@leaf
def count_noise(noise: Noise) -> int:
    has_theta = int(noise.model in WITH_THETA)
    return has_theta + len(noise.levels) * (1 + has_theta) + len(noise.serial)


@leaf
def _bounded(x: float, ranges: Floats, j: int) -> tuple[float, float]:
    """Return ν and dν/dx."""
    low, high, power = ranges[j, 0], ranges[j, 1], ranges[j, 2]
    linked, slope = low + (high - low) * math.sin(x) ** 2, (high - low) * math.sin(2 * x)
    if power == 0:
        return math.exp(linked), math.exp(linked) * slope
    nu = linked ** (1 / power)
    return nu, nu / (power * linked) * slope


@leaf
def _squared_norm(x: Floats, start: int, size: int) -> float:
    total = 0.0
    for j in range(start, start + size):
        total += x[j] * x[j]
    return total


@leaf
def _root(space: Coordinates, x: Floats, at: int, a: int, b: int) -> float:
    return space.scale[a] * x[at + space.slots[a, b]] if space.slots[a, b] >= 0 else 0.0


@leaf
def _fill_loadings(space: Coordinates, x: Floats, at: int, B: Floats) -> int:
    """Write B, and return the position of the next coordinate.

    A full D has a symmetric L and a free Δ. A blocked D = SSᵀ has Δ = Sδ and L = S(I − δzᵀ),
    with δ = 2z / (1 + zᵀz), which folds all of z's space onto the unit ball.
    """
    q, skewed = len(space.random), space.origin.skewed
    skew = at + (space.slots[q - 1, q - 1] + 1 if q else 0)
    for a in range(q):
        row = space.random[a]
        for b in range(q):
            B[row, b] = _root(space, x, at, a, b)
        if skewed and space.blocked:
            for b in range(q):
                B[row, q] += B[row, b] * 2 * x[skew + b] / (1 + _squared_norm(x, skew, q))
            for b in range(q):
                B[row, b] -= B[row, q] * x[skew + b]
        elif skewed:
            B[row, q] = space.scale[a] * x[skew + a]
    return skew + q * skewed


@leaf
def _pull_back_loadings(space: Coordinates, x: Floats, at: int, by_B: Floats, out: Floats) -> int:
    """Apply the chain rule to `_fill_loadings`."""
    q, skewed = len(space.random), space.origin.skewed
    skew = at + (space.slots[q - 1, q - 1] + 1 if q else 0)
    folded = skewed and space.blocked
    fold = 2 / (1 + _squared_norm(x, skew, q)) if folded else 0.0
    for a in range(q):
        row, shift, by_shift = space.random[a], 0.0, 0.0
        for b in range(q if folded else 0):
            shift += _root(space, x, at, a, b) * fold * x[skew + b]
            by_shift += (by_B[row, q] if b == 0 else 0.0) - by_B[row, b] * x[skew + b]
        for b in range(q):
            by_root = by_B[row, b]
            if folded:
                by_root += by_shift * fold * x[skew + b]
                out[skew + b] += by_shift * fold * _root(space, x, at, a, b) - shift * by_root
            if space.slots[a, b] >= 0:
                out[at + space.slots[a, b]] += space.scale[a] * by_root
        if skewed and not folded:
            out[skew + a] = space.scale[a] * by_B[row, q]
    return skew + q * skewed


@kernel
def unpack(space: Coordinates, x: Floats) -> Parameters:
    """Return the parameters at x."""
    origin, p = space.origin, len(space.basis)
    beta = np.empty(p)
    for a in range(p):
        beta[a] = origin.beta[a]
        for b in range(p):
            beta[a] += space.basis[a, b] * x[b]
    B = np.zeros(origin.loadings.shape)
    at = _fill_loadings(space, x, p + 1, B)

    nu1, nu2 = origin.nu
    for j in range(len(space.nu_ranges)):
        nu = _bounded(x[at + j], space.nu_ranges, j)[0]
        nu1, nu2 = (nu, nu2) if j == 0 else (nu1, nu)
    at += len(space.nu_ranges)

    model, theta, reference, continuous, known, whitener = origin.noise
    if model in WITH_THETA:
        theta, at = error_theta(model, x[at], space.level), at + 1
    typical, levels = error_scale(model, theta, space.level), np.zeros(known.shape)
    for j in range(len(known)):
        ratio, level, at = math.sqrt(LEAST_RATIO + math.exp(x[at])), known[j, 2], at + 1
        if model in WITH_THETA:
            levels[j, 1], at = error_theta(model, x[at], level), at + 1
        levels[j, 0] = ratio * typical / error_scale(model, levels[j, 1], level)
        levels[j, 2] = level
    serial = np.empty(len(reference))
    for j in range(len(serial)):
        free = x[len(x) - len(serial) + j]
        serial[j] = reference[j] * math.exp(free) if continuous else MAX_PARTIAL * math.tanh(free)

    variance = space.floor + space.variance * math.exp(x[p])
    sigma2 = variance / typical**2
    noise = Noise(model, theta, serial, continuous, levels, whitener)
    return Parameters(beta, sigma2, B, origin.skewed, origin.law, (nu1, nu2), noise)


@kernel
def pull_back(space: Coordinates, x: Floats, score: Score) -> Floats:
    """Return the gradient in x, with zeros for the noise coordinates."""
    p = len(space.basis)
    out = np.zeros(len(x))
    for a in range(p):
        for b in range(p):
            out[b] += space.basis[a, b] * score.beta[a]
    out[p] = score.scalars[0] / (1 + space.floor / (space.variance * math.exp(x[p])))
    at = _pull_back_loadings(space, x, p + 1, score.loadings, out)
    for j in range(len(space.nu_ranges)):
        out[at + j] = score.scalars[1 + j] * _bounded(x[at + j], space.nu_ranges, j)[1]
    return out
