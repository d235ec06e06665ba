"""Within-subject errors: their scale, and whitening by a Kalman filter in linear time."""

import math

import numpy as np

from sksmsn._kernels.jit import inner, kernel, leaf
from sksmsn._kernels.panel import LEVEL, UNIT, Panel
from sksmsn._kernels.records import Noise
from sksmsn._utils.typing import Floats, Ints

CONSTANT, PROPORTIONAL, COMBINED, POWER = range(4)
#: The models that have a θ, and those whose scale is zero where the curve is.
WITH_THETA, VANISHING = (COMBINED, POWER), (PROPORTIONAL, POWER)


@kernel
def error_scale(model: int, theta: float, f: float) -> float:
    """Return g, where an error's scale is σg at the fitted value f."""
    if model == PROPORTIONAL:
        return abs(f)
    if model == COMBINED:
        return math.sqrt(1 + (theta * f) ** 2)
    if model == POWER:
        return abs(f) ** theta
    return 1.0


@kernel
def error_theta(model: int, x: float, level: float) -> float:
    """Return θ at the solver's coordinate x, for responses of about `level`."""
    if model == COMBINED:  # an angle puts both constant and proportional errors at finite points
        return abs(math.tan(x)) / level
    return x


@leaf
def row_scale(noise: Noise, panel: Panel, row: int, f: float) -> float:
    """Return a row's g, with its level and its weight."""
    theta, factor = noise.theta, 1.0
    if panel.marks.shape[1]:
        factor, level = panel.marks[row, UNIT], int(panel.marks[row, LEVEL])
        if level:
            theta, factor = noise.levels[level - 1, 1], factor * noise.levels[level - 1, 0]
    return factor * error_scale(noise.model, theta, f)


@leaf
def multiply_logged(log: float, product: float, factor: float) -> tuple[float, float]:
    """Multiply exp(log) · product by a factor, with a logarithm only where it would overflow."""
    if 1e-100 < product * factor < 1e100:
        return log, product * factor
    return log + math.log(product) + math.log(factor), 1.0


@kernel
def row_scales(noise: Noise, panel: Panel, fitted: Floats) -> Floats:
    out = np.empty(len(fitted))
    for row in range(len(fitted)):
        out[row] = row_scale(noise, panel, row, fitted[row])
    return out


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


@inner
def decorrelate(noise: Noise, time: Floats, values: Floats) -> float:
    """Whiten each column of one subject's `values` in place, and return log |R|."""
    if len(noise.serial) == 0:
        return 0.0
    seen = np.empty(len(time))
    for t in range(len(time)):
        seen[t] = 1.0
    covariance = _filter(noise, time, seen, values)[1]
    log_det = 0.0
    for t in range(len(time)):
        log_det += math.log(covariance[t, 0])
        scale = 1 / math.sqrt(covariance[t, 0])
        for c in range(values.shape[1]):
            values[t, c] *= scale
    return log_det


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


@kernel
def whiten(noise: Noise, time: Floats, offsets: Ints, values: Floats) -> None:
    """Remove the serial correlation from each column of `values`, (rows, columns), in place."""
    for i in range(len(offsets) - 1):
        start, stop = offsets[i], offsets[i + 1]
        decorrelate(noise, time[start:stop], values[start:stop])
