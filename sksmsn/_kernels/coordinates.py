"""Unconstrained coordinates for the population parameters.

The vector holds β, log σ², a root of the dispersion, the skewness, ν, the error model's θ and the
serial correlation, in that order, each scaled to be of order one. Every boundary (a variance
of zero, ‖δ‖ = 1, ν at a limit) lies at a finite, smooth point, so the solver converges there as
fast as anywhere else.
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


class Coordinates(NamedTuple):
    """The map from a vector x to `Parameters`."""

    origin: Parameters  # gives β at x = 0, the structure, and whatever is held fixed
    basis: Floats  # (p, p): β − origin.beta per unit of x
    variance: float  # the error variance at x = 0, at the response `level`
    floor: float  # that variance's least value
    level: float
    random: Ints  # (q,)
    scale: Floats  # (q,): the size of each random effect
    diagonal: bool
    nu_ranges: Floats  # (free ν, 3): the least and greatest ν^power, and the power (0 is log)
    penalty: float  # the weight of the penalty's terms in D and δ,
    tail_penalty: float  # and of that in ν


@leaf
def count_noise(noise: Noise) -> int:
    return int(noise.model in WITH_THETA) + len(noise.serial)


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
def _fill_loadings(space: Coordinates, x: Floats, at: int, B: Floats) -> int:
    """Write B, and return the position of the next coordinate.

    A full D has a symmetric L and a free Δ. A diagonal D = S² has Δ = Sδ and L = S(I − δzᵀ),
    with δ = 2z / (1 + zᵀz), which folds all of z's space onto the unit ball.
    """
    q, skewed = len(space.random), space.origin.skewed
    skew = at + (q if space.diagonal else q * (q + 1) // 2)
    for a in range(q):
        row, size = space.random[a], space.scale[a]
        if space.diagonal:
            B[row, a] = size * x[at + a]
            if skewed:
                B[row, q] = B[row, a] * 2 * x[skew + a] / (1 + _squared_norm(x, skew, q))
                for b in range(q):
                    B[row, b] -= B[row, q] * x[skew + b]
        else:
            for b in range(q):
                B[row, b] = size * x[at + max(a, b) * (max(a, b) + 1) // 2 + min(a, b)]
            if skewed:
                B[row, q] = size * x[skew + a]
    return skew + q * skewed


@leaf
def _pull_back_loadings(space: Coordinates, x: Floats, at: int, by_B: Floats, out: Floats) -> int:
    """Apply the chain rule to `_fill_loadings`."""
    q, skewed = len(space.random), space.origin.skewed
    skew = at + (q if space.diagonal else q * (q + 1) // 2)
    for a in range(q):
        row, size = space.random[a], space.scale[a]
        if space.diagonal:
            out[at + a] = size * by_B[row, a]
            if skewed:
                fold = 2 / (1 + _squared_norm(x, skew, q))
                delta, by_shift = fold * x[skew + a], by_B[row, q]
                for b in range(q):
                    by_shift -= by_B[row, b] * x[skew + b]
                out[at + a] += size * delta * by_shift
                sd = size * x[at + a]
                out[skew + a] += sd * fold * by_shift
                for b in range(q):
                    out[skew + b] -= sd * delta * (by_B[row, b] + fold * x[skew + b] * by_shift)
        else:
            for b in range(q):
                out[at + max(a, b) * (max(a, b) + 1) // 2 + min(a, b)] += size * by_B[row, b]
            if skewed:
                out[skew + a] = size * by_B[row, q]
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

    model, theta, reference, continuous = origin.noise
    if model in WITH_THETA:
        theta = error_theta(model, x[at], space.level)
    serial = np.empty(len(reference))
    for j in range(len(serial)):
        free = x[len(x) - len(serial) + j]
        serial[j] = reference[j] * math.exp(free) if continuous else MAX_PARTIAL * math.tanh(free)

    variance = space.floor + space.variance * math.exp(x[p])
    sigma2 = variance / error_scale(model, theta, space.level) ** 2
    noise = Noise(model, theta, serial, continuous)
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
