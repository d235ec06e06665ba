"""Serial correlation: whitening, simulation and forecasts by a Kalman filter, in linear time."""

import math

import numpy as np
from numba import carray, types

from sksmsn._kernels.jit import inner, kernel, leaf
from sksmsn._kernels.pointers import floats_at
from sksmsn._kernels.records import Noise
from sksmsn._utils.typing import Floats, Ints

WHITENER = types.void(*[types.intp] * 8)


@kernel
def autoregression(partial: Floats) -> tuple[Floats, Floats]:
    """Return the AR coefficients and the autocorrelations at lags 0 to p (Durbin-Levinson)."""
    order = len(partial)
    coef, previous, acf = np.zeros(order), np.zeros(order), np.zeros(order + 1)
    acf[0] = 1.0
    for m in range(order):
        for j in range(m):
            coef[j] = previous[j] - partial[m] * previous[m - 1 - j]
        coef[m] = partial[m]
        for j in range(m + 1):
            previous[j] = coef[j]
            acf[m + 1] += coef[j] * acf[m - j]
    return coef, acf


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


@inner
def _filter(noise: Noise, time: Floats, seen: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Replace each column of `values` by its one-step prediction errors.

    The state is the last p errors. Rows where `seen` is zero are predicted but not learnt from.
    Returns each row's transition matrix, and the predicted covariance of its error with the state.
    """
    coef, acf = autoregression(noise.serial)
    n, order, width = len(time), len(coef), values.shape[1]
    moves, covariance = np.zeros((n, order, order)), np.empty((n, order))
    known = np.zeros((order, order))  # the stationary covariance less the filter's
    square, work = np.empty((order, order)), np.empty((order, order))
    state, ahead = np.zeros((order, width)), np.empty((order, width))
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
        covariance[t, 0] = max(covariance[t, 0], 1e-14)
        for c in range(width):
            values[t, c] -= ahead[0, c]
        for a in range(order):
            gain = seen[t] * covariance[t, a] / covariance[t, 0]
            for c in range(width):
                state[a, c] = ahead[a, c] + gain * values[t, c]
            for b in range(order):
                known[a, b] += gain * covariance[t, b]
    return moves, covariance


def whitener(
    serial: int, order: int, continuous: int, time_at: int, values_at: int, n: int, width: int,
    log_det_at: int,
) -> None:  # fmt: skip
    """The C function behind `decorrelate`, which only a model with correlation has to compile."""
    noise = Noise(
        0 * n, 0.0, carray(floats_at(serial), order), continuous > 0, np.empty((0, 3)), 0 * n
    )
    values, seen = carray(floats_at(values_at), (n, width)), np.empty(n)
    for t in range(n):
        seen[t] = 1.0
    covariance = _filter(noise, carray(floats_at(time_at), n), seen, values)[1]
    log_det = 0.0
    for t in range(n):
        log_det += math.log(covariance[t, 0])
        scale = 1 / math.sqrt(covariance[t, 0])
        for c in range(width):
            values[t, c] *= scale
    floats_at(log_det_at)[0] = log_det


@kernel
def correlate(noise: Noise, time: Floats, offsets: Ints, values: Floats) -> None:
    """Give independent standard normal `values`, of shape (rows, 1), the serial correlation."""
    for i in range(len(offsets) - 1):
        start, stop = offsets[i], offsets[i + 1]
        n = stop - start
        moves, covariance = _filter(noise, time[start:stop], np.ones(n), np.zeros((n, 1)))
        state, ahead = np.zeros((len(noise.serial), 1)), np.empty((len(noise.serial), 1))
        for t in range(n):
            _multiply(moves[t], state, ahead)
            shock = values[start + t, 0] / math.sqrt(covariance[t, 0])
            for a in range(len(state)):
                state[a, 0] = ahead[a, 0] + covariance[t, a] * shock
            values[start + t, 0] = state[0, 0]


@inner
def _smooth(noise: Noise, time: Floats, seen: Floats, values: Floats) -> Floats:
    """Replace the unseen rows, zero on entry, by their conditional means; return the variances."""
    moves, covariance = _filter(noise, time, seen, values)
    n, order, width = len(time), covariance.shape[1], values.shape[1]
    variance = np.empty(n)
    pull, behind = np.zeros((order, width)), np.empty((order, width))
    precision = np.zeros((order, order))
    back, work = np.empty((order, order)), np.empty((order, order))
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


@inner
def carry_over(
    noise: Noise, past: Floats, residuals: Floats, future: Floats
) -> tuple[Floats, Floats]:
    """Return the errors' means (future, columns) and variances at new times, given `residuals`.

    A time that was observed counts as a fresh replicate, with mean 0 and variance 1.
    """
    n, m, width = len(past), len(future), residuals.shape[1]
    time, seen, values = np.empty(n + m), np.zeros(n + m), np.zeros((n + m, width))
    place = np.empty(m, np.int64)
    i = j = 0
    for t in range(n + m):
        if j == m or (i < n and past[i] <= future[j]):
            time[t], seen[t] = past[i], 1.0
            for c in range(width):
                values[t, c] = residuals[i, c]
            i += 1
        else:
            time[t] = future[j]
            place[j] = -1 if i > 0 and past[i - 1] == future[j] else t
            j += 1
    merged = _smooth(noise, time, seen, values)
    mean, variance = np.zeros((m, width)), np.empty(m)
    for j in range(m):
        variance[j] = 1.0
        if place[j] >= 0:
            variance[j] = max(merged[place[j]], 0.0)
            for c in range(width):
                mean[j, c] = values[place[j], c]
    return mean, variance
