"""Serial correlation: whitening, simulation and forecasts, in time linear in the rows.

The errors are a stationary autoregression of unit variance, whose state is its last p values. The
Kalman filter's innovations are the whitened errors, and their variances multiply to |R|. Gaps are
steps without an observation (Jones, 1980). Forecasts use de Jong's (1989) smoother.

A *series* is a subject's rows, or a subgroup's if the model has those.
"""

import math

import numpy as np

from sksmsn._kernels.jit import allocating_kernel, allocating_routine, kernel, leaf, on_demand
from sksmsn._kernels.panel import Panel, end_of_series, slot_of
from sksmsn._kernels.records import Noise
from sksmsn._utils.typing import Floats, Ints

#: The least variance of an innovation, for rows that all but coincide in time.
_LEAST_VARIANCE = 1e-14


@allocating_routine
def _durbin_levinson(partial: Floats) -> tuple[Floats, Floats]:
    """Return the AR coefficients and the autocorrelations at lags 0 to p (Durbin-Levinson)."""
    order = len(partial)
    coef = np.zeros(order)
    previous = np.zeros(order)
    acf = np.zeros(order + 1)
    acf[0] = 1.0
    for m in range(order):
        for j in range(m):
            coef[j] = previous[j] - partial[m] * previous[m - 1 - j]
        coef[m] = partial[m]
        for j in range(m + 1):
            previous[j] = coef[j]
            acf[m + 1] += coef[j] * acf[m - j]
    return coef, acf


@allocating_kernel
def autoregression(partial: Floats) -> Floats:
    """Return the AR coefficients that have these partial autocorrelations."""
    return _durbin_levinson(partial)[0]


@leaf
def _multiply(left: Floats, right: Floats, out: Floats) -> None:
    for a in range(out.shape[0]):
        for c in range(out.shape[1]):
            out[a, c] = 0.0
        for b in range(right.shape[0]):
            for c in range(out.shape[1]):
                out[a, c] += left[a, b] * right[b, c]


@leaf
def _assign(source: Floats, out: Floats) -> None:
    for a in range(out.shape[0]):
        for c in range(out.shape[1]):
            out[a, c] = source[a, c]


@leaf
def _sandwich(outer: Floats, middle: Floats, work: Floats) -> None:
    """Replace `middle` by outer · middle · outerᵀ."""
    _multiply(outer, middle, work)
    for a in range(len(outer)):
        for c in range(len(outer)):
            middle[a, c] = 0.0
            for b in range(len(outer)):
                middle[a, c] += work[a, b] * outer[c, b]


@leaf
def _transition(coef: Floats, gap: int, out: Floats, square: Floats, work: Floats) -> None:
    """Raise the companion matrix to the power `gap` by squaring, so long gaps are cheap."""
    for a in range(len(coef)):
        for b in range(len(coef)):
            out[a, b] = a == b
            square[a, b] = coef[b] if a == 0 else 1.0 * (a == b + 1)
    while gap > 0:
        if gap % 2:
            _multiply(square, out, work)
            _assign(work, out)
        _multiply(square, square, work)
        _assign(work, square)
        gap //= 2


@allocating_routine
def _filter(noise: Noise, time: Floats, seen: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Replace each column of `values` by its one-step prediction errors.

    The state is the last p errors. Rows where `seen` is zero are predicted but not learnt from.
    Returns each row's transition matrix, and the predicted covariance of its error with the state.
    """
    coef, acf = _durbin_levinson(noise.serial)
    n = len(time)
    order = len(coef)
    width = values.shape[1]
    moves = np.zeros((n, order, order))
    covariance = np.empty((n, order))
    known = np.zeros((order, order))  # the stationary covariance less the filter's
    square = np.empty((order, order))
    work = np.empty((order, order))
    state = np.zeros((order, width))
    ahead = np.empty((order, width))
    last_gap = -1.0
    for t in range(n):
        move = moves[t]
        gap = time[t] - time[max(t - 1, 0)]
        if gap == last_gap:
            _assign(moves[t - 1], move)
        elif noise.continuous:
            move[0, 0] = math.exp(-noise.serial[0] * gap)
        else:
            _transition(coef, int(gap + 0.5), move, square, work)
        last_gap = gap
        _multiply(move, state, ahead)
        _sandwich(move, known, work)
        for a in range(order):
            covariance[t, a] = acf[a] - known[a, 0]
        covariance[t, 0] = max(covariance[t, 0], _LEAST_VARIANCE)
        for c in range(width):
            values[t, c] -= ahead[0, c]
        for a in range(order):
            gain = seen[t] * covariance[t, a] / covariance[t, 0]
            for c in range(width):
                state[a, c] = ahead[a, c] + gain * values[t, c]
            for b in range(order):
                known[a, b] += gain * covariance[t, b]
    return moves, covariance


@on_demand
def _whiten_series(noise: Noise, time: Floats, values: Floats) -> float:
    n, width = values.shape
    seen = np.empty(n)
    for t in range(n):
        seen[t] = 1.0
    covariance = _filter(noise, time, seen, values)[1]
    log_det = 0.0
    for t in range(n):
        log_det += math.log(covariance[t, 0])
        scale = 1 / math.sqrt(covariance[t, 0])
        for c in range(width):
            values[t, c] *= scale
    return log_det


@leaf
def decorrelate(noise: Noise, panel: Panel, first: int, values: Floats) -> float:
    """Whiten each column of one subject's `values` in place, and return log |R|.

    Its rows begin at `first` in the panel.
    """
    log_det = 0.0
    start = first
    last = first + len(values)
    while len(noise.serial) and start < last:
        stop = end_of_series(panel, start, last)
        own = values[start - first : stop - first]
        log_det += _whiten_series(noise, panel.time[start:stop], own)
        start = stop
    return log_det


@kernel
def whiten(noise: Noise, panel: Panel, values: Floats) -> None:
    """Remove the serial correlation from each column of `values`, (rows, columns), in place."""
    for i in range(len(panel.offsets) - 1):
        start = panel.offsets[i]
        decorrelate(noise, panel, start, values[start : panel.offsets[i + 1]])


@allocating_kernel
def correlate(noise: Noise, time: Floats, offsets: Ints, values: Floats) -> None:
    """Give independent standard normal `values`, of shape (rows, 1), the serial correlation."""
    for i in range(len(offsets) - 1):
        start = offsets[i]
        stop = offsets[i + 1]
        n = stop - start
        moves, covariance = _filter(noise, time[start:stop], np.ones(n), np.zeros((n, 1)))
        state = np.zeros((len(noise.serial), 1))
        ahead = np.empty((len(noise.serial), 1))
        for t in range(n):
            _multiply(moves[t], state, ahead)
            shock = values[start + t, 0] / math.sqrt(covariance[t, 0])
            for a in range(len(state)):
                state[a, 0] = ahead[a, 0] + covariance[t, a] * shock
            values[start + t, 0] = state[0, 0]


@allocating_routine
def _smooth(noise: Noise, time: Floats, seen: Floats, values: Floats) -> Floats:
    """Replace the unseen rows, zero on entry, by their conditional means; return the variances."""
    moves, covariance = _filter(noise, time, seen, values)
    n = len(time)
    order = covariance.shape[1]
    width = values.shape[1]
    variance = np.empty(n)
    pull = np.zeros((order, width))
    behind = np.empty((order, width))
    precision = np.zeros((order, order))
    back = np.empty((order, order))
    work = np.empty((order, order))
    for t in range(n - 1, -1, -1):
        # `back` carries the later rows' information to this one: (T (I − gain e₁ᵀ))ᵀ.
        later = min(t + 1, n - 1)
        for b in range(order):
            for a in range(order):
                back[a, b] = moves[later, b, a]
            for a in range(order):
                back[0, b] -= seen[t] * moves[later, b, a] * covariance[t, a] / covariance[t, 0]
        _multiply(back, pull, behind)
        _assign(behind, pull)
        _sandwich(back, precision, work)
        precision[0, 0] += seen[t] / covariance[t, 0]
        variance[t] = covariance[t, 0]
        for c in range(width):
            pull[0, c] += seen[t] * values[t, c] / covariance[t, 0]
            values[t, c] = -values[t, c]
        for a in range(order):
            for c in range(width):
                values[t, c] += covariance[t, a] * pull[a, c]
            for b in range(order):
                variance[t] -= covariance[t, a] * precision[a, b] * covariance[t, b]
    return variance


@allocating_routine
def carry_over(
    noise: Noise, past: Floats, residuals: Floats, future: Floats
) -> tuple[Floats, Floats]:
    """Return the errors' means (future, columns) and variances at new times, given `residuals`.

    A time that was observed counts as a fresh replicate, with mean 0 and variance 1.
    """
    n = len(past)
    m = len(future)
    width = residuals.shape[1]
    time = np.empty(n + m)
    seen = np.zeros(n + m)
    values = np.zeros((n + m, width))
    place = np.empty(m, np.int64)
    i = j = 0
    for t in range(n + m):
        if j == m or (i < n and past[i] <= future[j]):
            time[t] = past[i]
            seen[t] = 1.0
            for c in range(width):
                values[t, c] = residuals[i, c]
            i += 1
        else:
            time[t] = future[j]
            place[j] = -1 if i > 0 and past[i - 1] == future[j] else t
            j += 1
    merged = _smooth(noise, time, seen, values)
    mean = np.zeros((m, width))
    variance = np.empty(m)
    for j in range(m):
        variance[j] = 1.0
        if place[j] >= 0:
            variance[j] = max(merged[place[j]], 0.0)
            for c in range(width):
                mean[j, c] = values[place[j], c]
    return mean, variance


@allocating_routine
def carry_over_series(
    noise: Noise, past: Panel, future: Panel, i: int, residuals: Floats
) -> tuple[Floats, Floats]:
    """Run `carry_over` on each series of subject i's new rows, given its past `residuals`."""
    first = future.offsets[i]
    last = future.offsets[i + 1]
    first_past = past.offsets[i]
    last_past = past.offsets[i + 1]
    mean = np.empty((last - first, residuals.shape[1]))
    variance = np.empty(last - first)
    start = first
    while start < last:
        stop = end_of_series(future, start, last)
        begin = first_past
        while begin < last_past and slot_of(past, begin) != slot_of(future, start):
            begin += 1
        end = end_of_series(past, begin, last_past)
        own = residuals[begin - first_past : end - first_past]
        means, variances = carry_over(noise, past.time[begin:end], own, future.time[start:stop])
        for row in range(stop - start):
            variance[start - first + row] = variances[row]
            for c in range(mean.shape[1]):
                mean[start - first + row, c] = means[row, c]
        start = stop
    return mean, variance
