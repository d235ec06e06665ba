"""New observations given a subject's history: their means (Theorem 4) and their quantiles."""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.jit import allocating_kernel, allocating_routine, leaf
from sksmsn._kernels.node_rows import curve_values
from sksmsn._kernels.noise import row_scale
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Parameters
from sksmsn._kernels.rows import standardise
from sksmsn._kernels.serial import carry_over_series
from sksmsn._utils.typing import Floats, Ints

#: A far node can overflow a mean under heavy tails, so one that weighs less than this is left out.
_LEAST_WEIGHT = 1e-9
#: A mean may not exist if the nodes at which the curve is finite weigh less than this,
_LEAST_MASS = 0.99
#: or if one node that weighs less than this
_UNLIKELY = 0.01
#: gives over this share of the mean absolute deviation, and over the next of the mean itself.
_SHARE_OF_SPREAD = 0.2
_SHARE_OF_MEAN = 1e-3
#: The quick intervals need an effective sample size of at least one over this share of the nodes.
_MOST_UNEVEN = 2


class Request(NamedTuple):
    """Rows to forecast. Subject i of `future` continues subject i of `past`."""

    curve: int
    theta: Parameters
    past: Panel
    future: Panel


@allocating_routine
def _responses(request: Request, i: int, phi: Floats, error: Floats, noisy: bool) -> Floats:
    """Return the new rows' values, of shape (rows, nodes), at each node's parameters and error."""
    curve, theta, past, future = request
    start = future.offsets[i]
    stop = future.offsets[i + 1]
    noise = theta.noise
    out = curve_values(curve, future, i, phi)
    if not noisy:
        return out
    correlated = len(noise.serial) > 0
    mean = out  # these two only give the types, unless the errors are correlated
    variance = error
    if correlated:
        residuals = curve_values(curve, past, i, phi)
        standardise(noise, past, past.offsets[i], residuals, np.empty(len(phi)))
        mean, variance = carry_over_series(noise, past, future, i, residuals)
    for row in range(stop - start):
        sd = math.sqrt(theta.sigma2 * (variance[row] if correlated else 1.0))
        for s in range(len(phi)):
            standardised = sd * error[s] + (mean[row, s] if correlated else 0.0)
            if standardised:
                out[row, s] += row_scale(noise, future, start + row, out[row, s]) * standardised
    return out


@allocating_kernel
def fill_linearised_means(request: Request, phi: Floats, out: Floats, lo: int, hi: int) -> None:
    """Theorem 4 at a converged expansion point: the curve there, plus the carried-over residual."""
    for i in range(lo, hi):
        values = _responses(request, i, phi[i : i + 1], np.zeros(1), True)
        for row in range(len(values)):
            out[request.future.offsets[i] + row] = values[row, 0]


@allocating_kernel
def fill_carried_over(request: Request, residuals: Floats, out: Floats, lo: int, hi: int) -> None:
    """Write the new rows' mean errors, given standardised `residuals` of shape (past rows, 1)."""
    _, theta, past, future = request
    for i in range(lo, hi):
        own = residuals[past.offsets[i] : past.offsets[i + 1]]
        mean = carry_over_series(theta.noise, past, future, i, own)[0]
        start = future.offsets[i]
        for row in range(len(mean)):
            out[start + row] = mean[row, 0]


@allocating_kernel
def fill_exact_means(
    request: Request, subjects: Ints, phi: Floats, weights: Floats, out: Floats
) -> None:
    """Average over weighted nodes `phi`, of shape (subjects, nodes, k).

    A mean is NaN where it may not exist: one unlikely node sets it, or likely ones are not finite.
    """
    for j, i in enumerate(subjects):
        values = _responses(request, i, phi[j], np.zeros(phi.shape[1]), True)
        for row in range(len(values)):
            total = mass = spread = largest = 0.0
            for s in range(phi.shape[1]):
                if weights[j, s] > _LEAST_WEIGHT and math.isfinite(values[row, s]):
                    total += weights[j, s] * values[row, s]
                    mass += weights[j, s]
            mean = total / mass
            for s in range(phi.shape[1]):
                if weights[j, s] > _LEAST_WEIGHT and math.isfinite(values[row, s]):
                    term = weights[j, s] * abs(values[row, s] - mean)
                    spread += term
                    if weights[j, s] < _UNLIKELY:
                        largest = max(largest, term)
            dominant = largest > _SHARE_OF_SPREAD * spread and largest > _SHARE_OF_MEAN * abs(mean)
            unsound = mass < _LEAST_MASS or dominant
            out[request.future.offsets[i] + row] = math.nan if unsound else mean


@leaf
def _weighted_quantile(values: Floats, weights: Floats, size: int, target: float) -> float:
    """Return the least value with `target` weight at or below it, by selection in place."""
    while size > 1:
        a = values[0]
        b = values[size // 2]
        c = values[size - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        below = equal = 0.0
        for s in range(size):
            below += weights[s] * (values[s] < pivot)
            equal += weights[s] * (values[s] == pivot)
        if below < target <= below + equal:
            return pivot
        lower = target <= below
        kept = 0
        for s in range(size):  # without branches, which random data would mispredict
            value = values[s]
            values[kept] = value
            weights[kept] = weights[s]
            kept += (value < pivot) if lower else (value > pivot)
        if kept == 0:
            return pivot
        size = kept
        target = target if lower else target - below - equal
    return values[0] if size else math.nan


@allocating_kernel
def fill_values(
    request: Request, subjects: Ints, phi: Floats, errors: Floats, noisy: bool, out: Floats
) -> None:
    """Write these subjects' new rows, one after another, at each node: a response, or the curve."""
    at = 0
    for j, i in enumerate(subjects):
        values = _responses(request, i, phi[j], errors[j], noisy)
        for row in range(len(values)):
            for s in range(phi.shape[1]):
                out[at + row, s] = values[row, s]
        at += len(values)


@allocating_kernel
def fill_quantiles(
    values: Floats, weights: Floats, owners: Ints, levels: Floats, out: Floats
) -> None:
    """Write quantiles of each row of `values`, under the row of `weights` that `owners` gives."""
    size = values.shape[1]
    kept = np.empty(size)
    masses = np.empty(size)
    for row, j in enumerate(owners):
        for level in range(len(levels)):
            count = 0
            mass = 0.0
            for s in range(size):
                if weights[j, s] > 0 and not math.isnan(values[row, s]):
                    kept[count] = values[row, s]
                    masses[count] = weights[j, s]
                    mass += weights[j, s]
                    count += 1
            out[row, level] = _weighted_quantile(kept, masses, count, levels[level] * mass)


@leaf
def _lower_quantile(
    centres: Floats, scales: Floats, weights: Floats, errors: Floats, level: float, work: Floats
) -> float:
    """Return a low quantile of centre + scale × error, over each node and each of its errors."""
    strata, size = errors.shape
    kept = work[0]
    masses = work[1]
    bound = math.inf
    count = 0
    if level * strata < 1:  # the lowest stratum alone reaches the level, so it gives a bound
        for s in range(size):
            kept[s] = centres[s] + scales[s] * errors[0, s]
            masses[s] = weights[s]
        bound = _weighted_quantile(kept, masses, size, level * strata)
    for s in range(size):
        for stratum in range(strata):
            value = centres[s] + scales[s] * errors[stratum, s]
            if value > bound:
                break
            kept[count] = value
            masses[count] = weights[s]
            count = count + 1
    return _weighted_quantile(kept, masses, count, level * strata)


@allocating_kernel
def fill_noisy_quantiles(
    request: Request,
    subjects: Ints,
    phi: Floats,
    weights: Floats,
    precisions: Floats,
    errors: Floats,
    levels: Floats,
    out: Floats,
    left: np.ndarray,
) -> None:
    """Write two limits of each new measurement. `errors`, (strata, nodes), are standardised ones.

    A subject stays marked in `left` if its weights are uneven, or its curve is less certain than
    the noise at some row.
    """
    curve, theta, _, future = request
    strata, size = errors.shape
    work = np.empty((2, strata * size))
    mirrored = np.empty((strata, size))
    parts = np.empty((4, size))
    centres = parts[0]
    scales = parts[1]
    spreads = parts[2]
    w = parts[3]
    for stratum in range(strata):
        for s in range(size):
            mirrored[stratum, s] = -errors[strata - 1 - stratum, s]
    for i in subjects:
        values = curve_values(curve, future, i, phi[i])
        evenness = 0.0
        for s in range(size):
            w[s] = weights[i, s]
            evenness = evenness + size * weights[i, s] ** 2
            spreads[s] = 1 / math.sqrt(precisions[i, s]) if w[s] > 0 else 0.0
        left[i] = not 0 < evenness < _MOST_UNEVEN
        if left[i]:
            continue
        for row in range(len(values)):
            place = future.offsets[i] + row
            mean = 0.0
            square = 0.0
            noise = 0.0
            for s in range(size):
                centres[s] = values[row, s] if w[s] > 0 else 0.0
                scales[s] = spreads[s] * row_scale(theta.noise, future, place, centres[s])
                mean = mean + w[s] * centres[s]
                noise = noise + w[s] * scales[s] ** 2
            for s in range(size):
                square += w[s] * (centres[s] - mean) ** 2
            if not square <= noise:
                left[i] = True
                break
            for side in range(2):
                table, level = (mirrored, 1 - levels[1]) if side else (errors, levels[0])
                out[place, side] = (1 - 2 * side) * _lower_quantile(
                    centres, scales, w, table, level, work
                )
                for s in range(size):
                    centres[s] = -centres[s]
