"""The map from the solver's unconstrained vector x to the population parameters, and its adjoint.

Each coordinate is scaled to be of order one. Every boundary (a variance of zero, ‖δ‖ = 1, ν at a
limit) lies at a finite, smooth point, so the solver converges there as fast as anywhere else.

=========== ==============================================================================
β           origin + basis · x
variance    at a typical response: floor + its value at the origin · exp(x)
roots       entries of a symmetric root S of each term's dispersion, times the scales. The
            subgroups' come last.
skewness    Δ itself with Γ = S Sᵀ or, where D = S Sᵀ is in blocks, z with δ = 2z / (1 + zᵀz)
ν           a power of it is low + (high − low) sin² x
noise       θ, then each further level's variance and θ, then the serial correlation or the
            errors' own ν
=========== ==============================================================================

Whatever `fixed` holds keeps its coordinate, which then moves nothing. A held variance fixes its
diagonal entry of S, and that row is then scaled to its length, so the skewness has to be z.

`_solvers/space.py` builds the map, and finds x for given parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.jit import ZERO, kernel, leaf, on_demand, on_demand_routine, routine
from sksmsn._kernels.noise import CONSTANT, WITH_THETA, scale_at, theta_at
from sksmsn._kernels.records import (
    LOG_SIGMA2,
    NU1,
    RATIO,
    THETA,
    TYPICAL,
    Noise,
    Parameters,
    Score,
)
from sksmsn._kernels.special import square
from sksmsn._kernels.student_rows import df_at
from sksmsn._utils.typing import Floats, Ints

#: The largest size of a partial autocorrelation.
MAX_PARTIAL = 1 - 1e-6
#: The least variance of a level, as a share of the first one's.
LEAST_RATIO = 1e-10
#: The columns of `Coordinates.entries`.
ROW, COLUMN, SOURCE = range(3)
#: The columns of `Coordinates.nu_ranges`. A power of zero stands for the log.
LOW, HIGH, POWER = range(3)
#: The columns of `Coordinates.held_rows`, after ROW and COLUMN.
DIAGONAL, LENGTH = range(2, 4)
#: The columns of `Coordinates.held_errors`.
HELD_SIGMA2, HELD_THETA = range(2)


class Layout(NamedTuple):
    """Where each part of x begins. β comes first, and any part may be empty but the variance."""

    variance: int
    roots_start: int
    skewness_start: int
    nu_start: int
    noise_start: int
    size: int

    @staticmethod
    def of(n_beta: int, n_roots: int, n_skewness: int, n_nu: int, n_noise: int) -> "Layout":
        roots_start = n_beta + 1
        skewness_start = roots_start + n_roots
        nu_start = skewness_start + n_skewness
        noise_start = nu_start + n_nu
        size = noise_start + n_noise
        return Layout(n_beta, roots_start, skewness_start, nu_start, noise_start, size)

    @property
    def beta(self) -> slice:
        return slice(0, self.variance)

    @property
    def roots(self) -> slice:
        return slice(self.roots_start, self.skewness_start)

    @property
    def skewness(self) -> slice:
        return slice(self.skewness_start, self.nu_start)

    @property
    def nu(self) -> slice:
        return slice(self.nu_start, self.noise_start)

    @property
    def noise(self) -> slice:
        return slice(self.noise_start, self.size)


class Coordinates(NamedTuple):
    """The map from x to `Parameters`."""

    layout: Layout
    origin: Parameters  # gives β at x = 0, the structure, and whatever is held fixed
    basis: Floats  # (p, p): β − origin.beta per unit of x
    variance: float  # the error variance at a `typical` response and x = 0, less its floor
    floor: float
    typical: float
    stretch: float  # see `theta_at`
    #: (entries, 3): B[ROW, COLUMN] = scale[ROW] · x[SOURCE], for every term's free entries. Entries
    #: that have one source are tied, as the two halves of a symmetric root are.
    entries: Ints
    scale: Floats  # (k,)
    folded: bool  # whether the skewness is z, and not among the entries
    nu_ranges: Floats  # (free ν, 3): the least and greatest ν^power, and the power
    #: (held variances, 4): S[ROW, COLUMN] is DIAGONAL, before that row is scaled to its LENGTH.
    held_rows: Floats
    held_errors: Floats  # (levels or 0, 2): as `Held.errors`
    #: As `entries` and `held_rows`, for the subgroups' root.
    inner_entries: Ints
    held_inner_rows: Floats


class Arrays(NamedTuple):
    """The arrays of a `Parameters`, for `fill_parameters` to write."""

    beta: Floats
    loadings: Floats
    inner: Floats
    serial: Floats
    levels: Floats


class Scalars(NamedTuple):
    """And the rest of what depends on x."""

    sigma2: float
    nu1: float
    nu2: float
    error_theta: float
    error_df: float


def new_arrays(like: Parameters) -> Arrays:
    """Return room for parameters of this structure. Entries of B that are never free are zero."""
    noise = like.noise
    return Arrays(
        np.empty(len(like.beta)),
        np.zeros(like.loadings.shape),
        np.zeros(like.inner.shape),
        noise.serial.copy(),
        noise.levels.copy(),
    )


@leaf
def _bounded(x: float, ranges: Floats, j: int) -> tuple[float, float]:
    """Return ν and dν/dx."""
    width = ranges[j, HIGH] - ranges[j, LOW]
    power = ranges[j, POWER]
    linked = ranges[j, LOW] + width * square(math.sin(x))
    slope = width * math.sin(2 * x)
    if power == 0:
        return math.exp(linked), math.exp(linked) * slope
    nu = linked ** (1 / power)
    return nu, nu / (power * linked) * slope


@leaf
def _fill_entries(entries: Ints, scale: Floats, x: Floats, B: Floats) -> None:
    for j in range(len(entries)):
        row = entries[j, ROW]
        B[row, entries[j, COLUMN]] = scale[row] * x[entries[j, SOURCE]]


@leaf
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@leaf
def _hold_rows(held: Floats, S: Floats) -> None:
    """Give the root's rows the lengths that their held variances ask for."""
    for j in range(len(held)):
        row = S[int(held[j, ROW])]
        row[int(held[j, COLUMN])] = held[j, DIAGONAL]
        factor = held[j, LENGTH] / math.sqrt(_dot(row, row))
        for b in range(len(row)):
            row[b] *= factor


@on_demand
def _pull_back_held(entries: Ints, scale: Floats, held: Floats, x: Floats, d_root: Floats) -> None:
    """Apply the chain rule to `_hold_rows`."""
    S = np.zeros(d_root.shape)
    _fill_entries(entries, scale, x, S)
    for j in range(len(held)):
        row = S[int(held[j, ROW])]
        d_row = d_root[int(held[j, ROW])]
        diagonal = int(held[j, COLUMN])
        row[diagonal] = held[j, DIAGONAL]
        squared_length = _dot(row, row)
        along = _dot(d_row, row) / squared_length
        for b in range(len(row)):
            d_row[b] = (d_row[b] - along * row[b]) * held[j, LENGTH] / math.sqrt(squared_length)
        d_row[diagonal] = 0.0


@leaf
def _fill_root(entries: Ints, scale: Floats, held: Floats, x: Floats, S: Floats) -> None:
    _fill_entries(entries, scale, x, S)
    _hold_rows(held, S)


@leaf
def _pull_back_root(
    entries: Ints, scale: Floats, held: Floats, x: Floats, d_root: Floats, out: Floats
) -> None:
    """Apply the chain rule to `_fill_root`, and add the result to `out`."""
    if len(held):
        _pull_back_held(entries, scale, held, x, d_root)
    for j in range(len(entries)):
        row = entries[j, ROW]
        out[entries[j, SOURCE]] += scale[row] * d_root[row, entries[j, COLUMN]]


@leaf
def _one_plus_square(z: Floats) -> float:
    return 1 + _dot(z, z)


@on_demand_routine
def _fold(z: Floats, B: Floats) -> None:
    """Turn S into B, with Δ = Sδ and L = S(I − δzᵀ), so that D = S Sᵀ keeps its blocks.

    δ = 2z / (1 + zᵀz) folds all of z's space onto the unit ball.
    """
    denominator = _one_plus_square(z)
    for row in range(len(B)):
        for b in range(len(z)):
            B[row, -1] += B[row, b] * 2 * z[b] / denominator
        for b in range(len(z)):
            B[row, b] -= B[row, -1] * z[b]


@on_demand
def _pull_back_fold(
    entries: Ints,
    scale: Floats,
    held: Floats,
    x: Floats,
    z: Floats,
    d_loadings: Floats,
    d_z: Floats,
) -> None:
    """Apply the chain rule to `_fold`: turn `d_loadings` into the derivative in S, and add z's."""
    S = np.zeros(d_loadings.shape)
    _fill_root(entries, scale, held, x, S)
    factor = 2 / _one_plus_square(z)
    for row in range(len(S)):
        Delta = 0.0
        d_Delta = d_loadings[row, -1]  # and then what it has through L
        for b in range(len(z)):
            Delta += S[row, b] * factor * z[b]
            d_Delta -= d_loadings[row, b] * z[b]
        for b in range(len(z)):
            d_loadings[row, b] += d_Delta * factor * z[b]
            d_z[b] += d_Delta * factor * S[row, b] - Delta * d_loadings[row, b]


class _Errors(NamedTuple):
    theta: float
    typical_scale: float  # g at a typical response


@leaf
def _unless_held(theta: float, held: Floats, level: int) -> float:
    if len(held) and not math.isnan(held[level, HELD_THETA]):
        return held[level, HELD_THETA]
    return theta


@leaf
def _first_held_level(held: Floats) -> int:
    """Return the first level whose σ² is held, or −1."""
    for level in range(len(held)):
        if not math.isnan(held[level, HELD_SIGMA2]):
            return level
    return -1


@on_demand_routine
def _hold_variances(held: Floats, sigma2: float, levels: Floats) -> float:
    """Return the first level's σ², and give the other held levels their ratios to it.

    If a later level is the first to be held, its ratio moves the first one's σ² and not its own.
    So the variance's coordinate is always idle, and the noise's differences see every change.
    """
    anchor = _first_held_level(held)
    if anchor < 0:
        return sigma2
    sigma2 = held[anchor, HELD_SIGMA2]
    if anchor > 0:
        sigma2 /= square(levels[anchor - 1, RATIO])
    for level in range(anchor + 1, len(held)):
        if not math.isnan(held[level, HELD_SIGMA2]):
            levels[level - 1, RATIO] = math.sqrt(held[level, HELD_SIGMA2] / sigma2)
    return sigma2


@on_demand_routine
def _fill_noise(
    origin: Noise,
    typical: float,
    stretch: float,
    held: Floats,
    x: Floats,
    serial: Floats,
    levels: Floats,
) -> _Errors:
    """Read the noise's part of x."""
    model = origin.model
    has_theta = model in WITH_THETA
    at = 0
    theta = origin.theta
    if has_theta:
        theta = _unless_held(theta_at(model, x[at], typical, stretch), held, ZERO)
        at += 1
    typical_scale = scale_at(model, theta, typical)

    for j in range(len(levels)):
        own_typical = levels[j, TYPICAL]
        ratio = math.sqrt(LEAST_RATIO + math.exp(x[at]))  # of the scales at the typical responses
        at += 1
        if has_theta:
            own_theta = theta_at(model, x[at], own_typical, stretch)
            levels[j, THETA] = _unless_held(own_theta, held, j + 1)
            at += 1
        levels[j, RATIO] = ratio * typical_scale / scale_at(model, levels[j, THETA], own_typical)

    for j in range(len(serial)):
        if origin.continuous:
            serial[j] = origin.serial[j] * math.exp(x[at + j])
        else:
            serial[j] = MAX_PARTIAL * math.tanh(x[at + j])
    return _Errors(theta, typical_scale)


@routine
def fill_parameters(space: Coordinates, x: Floats, out: Arrays) -> Scalars:
    """Write the arrays of the parameters at x, and return the rest."""
    layout = space.layout
    origin = space.origin
    p = len(out.beta)
    for a in range(p):
        out.beta[a] = origin.beta[a]
        for b in range(p):
            out.beta[a] += space.basis[a, b] * x[b]

    B = out.loadings
    for row in range(len(B) if space.folded else 0):  # folding has filled entries that are not free
        for column in range(B.shape[1]):
            B[row, column] = 0.0
    _fill_root(space.entries, space.scale, space.held_rows, x, B)
    if space.folded:
        _fold(x[layout.skewness_start : layout.nu_start], B)
    _fill_root(space.inner_entries, space.scale, space.held_inner_rows, x, out.inner)

    nu1, nu2 = origin.nu
    if len(space.nu_ranges) > 0:
        nu1 = _bounded(x[layout.nu_start], space.nu_ranges, ZERO)[0]
    if len(space.nu_ranges) > 1:
        nu2 = _bounded(x[layout.nu_start + 1], space.nu_ranges, ZERO + 1)[0]

    held = space.held_errors
    errors = _Errors(origin.noise.theta, 1.0)
    if origin.noise.model != CONSTANT or layout.noise_start < layout.size:
        own = x[layout.noise_start :]
        errors = _fill_noise(
            origin.noise, space.typical, space.stretch, held, own, out.serial, out.levels
        )
    variance = space.floor + space.variance * math.exp(x[layout.variance])
    sigma2 = variance / square(errors.typical_scale)
    if len(held):
        sigma2 = _hold_variances(held, sigma2, out.levels)
    df = df_at(x[layout.size - 1]) if origin.noise.estimates_df else origin.noise.df
    return Scalars(sigma2, nu1, nu2, errors.theta, df)


def _assemble(origin: Parameters, arrays: Arrays, scalars: Scalars) -> Parameters:
    sigma2, nu1, nu2, error_theta, error_df = scalars
    old = origin.noise
    noise = Noise(
        old.model,
        error_theta,
        arrays.serial,
        old.continuous,
        arrays.levels,
        error_df,
        old.estimates_df,
        old.drops_ties,
    )
    return Parameters(
        arrays.beta,
        sigma2,
        arrays.loadings,
        origin.skewed,
        origin.law,
        (nu1, nu2),
        noise,
        arrays.inner,
    )


assemble = leaf(_assemble)


@kernel
def _unpack(space: Coordinates, x: Floats, out: Arrays) -> Scalars:
    return fill_parameters(space, x, out)


def unpack(space: Coordinates, x: Floats) -> Parameters:
    """Return the parameters at x."""
    arrays = new_arrays(space.origin)
    return _assemble(space.origin, arrays, _unpack(space, x, arrays))


@routine
def fill_gradient(space: Coordinates, x: Floats, score: Score, out: Floats) -> None:
    """Write the gradient in x by the chain rule, with zeros for the noise. This spoils `score`."""
    layout = space.layout
    for j in range(len(out)):
        out[j] = 0.0
    p = len(score.beta)
    for a in range(p):
        for b in range(p):
            out[b] += space.basis[a, b] * score.beta[a]
    above_floor = space.variance * math.exp(x[layout.variance])
    if _first_held_level(space.held_errors) < 0:
        out[layout.variance] = score.scalars[LOG_SIGMA2] / (1 + space.floor / above_floor)

    entries = space.entries
    if space.folded:
        z = x[layout.skewness_start : layout.nu_start]
        d_z = out[layout.skewness_start : layout.nu_start]
        _pull_back_fold(entries, space.scale, space.held_rows, x, z, score.loadings, d_z)
    _pull_back_root(entries, space.scale, space.held_rows, x, score.loadings, out)
    _pull_back_root(space.inner_entries, space.scale, space.held_inner_rows, x, score.inner, out)

    for j in range(len(space.nu_ranges)):
        at = layout.nu_start + j
        out[at] = score.scalars[NU1 + j] * _bounded(x[at], space.nu_ranges, j)[1]


@kernel
def _pull_back(space: Coordinates, x: Floats, score: Score, out: Floats) -> None:
    fill_gradient(space, x, score, out)


def pull_back(space: Coordinates, x: Floats, score: Score) -> Floats:
    """Return the gradient in x, with zeros for the noise. This spoils `score`."""
    gradient = np.empty(len(x))
    _pull_back(space, x, score, gradient)
    return gradient
