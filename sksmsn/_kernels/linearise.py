"""Evaluate the user's curve, and expand it to first order.

The curve arrives as the address of a few integers, the first of which is that of a C function. So
one cached kernel serves every curve, compiled or not. A curve that fails writes NaN.
"""

import math

import numpy as np

from sksmsn._kernels.censoring import deviance
from sksmsn._kernels.jit import kernel, leaf
from sksmsn._kernels.noise import VANISHING, row_scale
from sksmsn._kernels.panel import Panel, side_of, unit_of
from sksmsn._kernels.pointers import call_address, ints_at
from sksmsn._kernels.records import Expansion, Noise
from sksmsn._kernels.special import LOG_2PI
from sksmsn._utils.typing import Floats

_HALVINGS = 12


@leaf
def call_curve(curve: int, phi: Floats, panel: Panel, start: int, stop: int, out: Floats) -> None:
    """Write η(φ, X[start:stop]) to the front of `out`."""
    width, events = panel.X.shape[1], panel.events.ctypes.data
    rows = panel.X.ctypes.data + np.uintp(8 * start * width)
    call_address(
        ints_at(curve)[0],
        (curve, phi.ctypes.data, len(phi), rows, stop - start, width, out.ctypes.data, events),
    )


@kernel
def evaluate(curve: int, panel: Panel, phi: Floats, out: Floats, lo: int, hi: int) -> None:
    """Write each subject's curve at its row of `phi` to `out`, of shape (rows,)."""
    for i in range(lo, hi):
        start, stop = panel.offsets[i], panel.offsets[i + 1]
        if stop > start:
            call_curve(curve, phi[i], panel, start, stop, out[start:])


@leaf
def fill_gram(rows: Floats, start: int, stop: int, gram: Floats, i: int) -> float:
    """Write the cross-products of the leading columns of `rows` to gram[i]; return its trace."""
    trace = 0.0
    for a in range(gram.shape[1]):
        for b in range(a + 1):
            total = 0.0
            for row in range(start, stop):
                total += rows[row, a] * rows[row, b]
            gram[i, a, b] = gram[i, b, a] = total
        trace += gram[i, a, a]
    return trace


@leaf
def _fill_jacobian(
    curve: int, panel: Panel, start: int, stop: int, phi: Floats, steps: Floats, rows: Floats,
    up: Floats, down: Floats, rough: bool,
) -> None:  # fmt: skip
    """Take central differences, or one-sided ones if `rough` or at the edge of the domain.

    On entry, each of a row's derivatives holds the factor by which it is to be scaled.
    """
    for j in range(len(phi)):
        centre = phi[j]
        step = max(steps[j], 1e-9 * abs(centre))
        phi[j] = centre + step
        call_curve(curve, phi, panel, start, stop, up)
        both = not rough
        for row in range(stop - start):
            both |= not math.isfinite(up[row])
            down[row] = math.nan
        if both:
            phi[j] = centre - step
            call_curve(curve, phi, panel, start, stop, down)
        phi[j] = centre
        scale = 1 / ((centre + step) - (centre - step))
        for row in range(start, stop):
            high, low, f = up[row - start], down[row - start], rows[row, -1]
            change = high - low
            if not math.isfinite(change):
                change = 2 * (high - f if math.isfinite(high) else f - low)
            rows[row, j] = rows[row, j] * change * scale if rows[row, j] else 0.0


@leaf
def _fill_row(
    noise: Noise, sigma: float, tilted: bool, panel: Panel, row: int, f: float, k: int, rows: Floats
) -> float:
    """Write a row's residual and its derivatives' factor, and return its squared residual.

    A censored row takes its deviance residual. Where σ is zero, that is zero beyond the limit.
    If `tilted`, a measured row takes the score and the information of its scale's dependence on f.
    """
    error, side = panel.y[row] - f, side_of(panel, row)
    factor, count, term = 1.0, 1.0, 0.0
    if side:
        scale = sigma * row_scale(noise, panel, row, f)
        if scale > 0:
            root, factor, count = deviance(side * error / scale)
            error, term = -side * scale * root, -count * (LOG_2PI + 2 * math.log(scale))
        elif side * error >= 0:
            error = factor = count = 0.0
    elif tilted and f:
        g = row_scale(noise, panel, row, f)
        slope = (row_scale(noise, panel, row, f * (1 + 1e-7)) / g - 1) / (1e-7 * f)
        factor = math.sqrt(1 + 2 * (sigma * g * slope) ** 2)
        error = (error + slope * (error * error - (sigma * g) ** 2)) / factor
    if rows.shape[1] > k + 2:
        rows[row, k + 1], rows[row, k + 2] = count, term
    if panel.marks.shape[1]:
        error, factor = error / unit_of(panel, row), factor / unit_of(panel, row)
    for j in range(k):
        rows[row, j] = factor
    rows[row, k], rows[row, -1] = error, f
    return math.inf if f == 0 and count and noise.model in VANISHING else error * error


@leaf
def _is_still(move: Floats, i: int) -> bool:
    still = True
    for j in range(move.shape[1]):
        still &= move[i, j] == 0
    return still


@leaf
def _acceptable_error(gram: Floats, i: int, move: Floats, fraction: float, n: int) -> float:
    """Return the residual sum of squares above which a move has left the linear region."""
    k = move.shape[1]
    change = 0.0
    for a in range(k):
        change -= 2 * fraction * move[i, a] * gram[i, a, k]
        for b in range(k):
            change += fraction * fraction * move[i, a] * gram[i, a, b] * move[i, b]
    return gram[i, k, k] * (1 + 1 / n) + change + 0.75 * abs(change)


@kernel
def linearise(
    curve: int, panel: Panel, steps: Floats, noise: Noise, sigmas: Floats, expansion: Expansion,
    move: Floats, guarded: bool, tilted: bool, rough: bool, lo: int, hi: int,
) -> None:  # fmt: skip
    """Move each expansion point by its row of `move`, and linearise there.

    If `guarded`, the move is halved while the curve is undefined or fits much worse than the old
    expansion promised. A subject whose curve is undefined gets a Gram matrix that is not finite.
    `sigmas` holds each subject's σ / √û for `_fill_row`, or nothing.
    """
    rows, gram, offsets = expansion.rows, expansion.gram, panel.offsets
    k, longest = len(steps), 0
    for i in range(lo, hi):
        longest = max(longest, offsets[i + 1] - offsets[i])
    phi, up, down = np.empty(k), np.empty(longest), np.empty(longest)
    for i in range(lo, hi):
        start, stop, sigma = offsets[i], offsets[i + 1], sigmas[i] if len(sigmas) else 0.0
        if guarded and _is_still(move, i) and rows.shape[1] == k + 2:
            continue
        for attempt in range(_HALVINGS + 1):
            last = not guarded or attempt == _HALVINGS or _is_still(move, i)
            fraction = 0.0 if attempt == _HALVINGS else 1 / (1 << attempt)
            for j in range(k):
                phi[j] = expansion.phi[i, j] + (fraction * move[i, j] if fraction else 0.0)
            if stop == start:
                break
            call_curve(curve, phi, panel, start, stop, up)
            error = 0.0
            for row in range(start, stop):
                error += _fill_row(noise, sigma, tilted, panel, row, up[row - start], k, rows)
            if last or error <= _acceptable_error(gram, i, move, fraction, stop - start):
                _fill_jacobian(curve, panel, start, stop, phi, steps, rows, up, down, rough)
                if math.isfinite(fill_gram(rows, start, stop, gram, i)) or last:
                    break
        for j in range(k):
            expansion.phi[i, j] = phi[j]
