"""Evaluate the user's curve, and expand it to first order.

The curve arrives as the address of a C function, so one cached kernel serves every curve,
compiled or not. A curve that fails writes NaN.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sksmsn._kernels.jit import kernel, leaf
from sksmsn._kernels.noise import VANISHING
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Expansion
from sksmsn._utils.typing import Floats

_HALVINGS = 12


@intrinsic
def call_address(context: Any, address: Any, arguments: Any) -> Any:
    """Call a C function that takes pointers and integers and returns nothing."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        items = [builder.extract_value(values[1], j) for j in range(len(arguments))]
        kind = ir.FunctionType(ir.VoidType(), [item.type for item in items])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), items)
        return context.get_dummy_value()

    return types.void(types.intp, arguments), generate


@intrinsic
def floats_at(context: Any, address: Any) -> Any:
    """Return the address as a pointer to floats."""
    pointer = types.CPointer(types.float64)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(pointer))

    return pointer(types.intp), generate


@leaf
def call_curve(curve: int, phi: Floats, X: Floats, start: int, stop: int, out: Floats) -> None:
    """Write η(φ, X[start:stop]) to the front of `out`."""
    rows = X.ctypes.data + np.uintp(8 * start * X.shape[1])
    call_address(
        curve, (phi.ctypes.data, len(phi), rows, stop - start, X.shape[1], out.ctypes.data)
    )


@kernel
def evaluate(curve: int, panel: Panel, phi: Floats, out: Floats, lo: int, hi: int) -> None:
    """Write each subject's curve at its row of `phi` to `out`, of shape (rows,)."""
    for i in range(lo, hi):
        start, stop = panel.offsets[i], panel.offsets[i + 1]
        if stop > start:
            call_curve(curve, phi[i], panel.X, start, stop, out[start:])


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
    curve: int, X: Floats, start: int, stop: int, phi: Floats, steps: Floats, rows: Floats,
    up: Floats, down: Floats,
) -> None:  # fmt: skip
    """Take central differences, or one-sided ones at the edge of the curve's domain."""
    k = len(phi)
    for j in range(k):
        centre = phi[j]
        step = max(steps[j], 1e-9 * abs(centre))
        phi[j] = centre + step
        call_curve(curve, phi, X, start, stop, up)
        phi[j] = centre - step
        call_curve(curve, phi, X, start, stop, down)
        phi[j] = centre
        scale = 1 / ((centre + step) - (centre - step))
        for row in range(start, stop):
            high, low, f = up[row - start], down[row - start], rows[row, k + 1]
            change = high - low
            if not math.isfinite(change):
                change = 2 * (high - f if math.isfinite(high) else f - low)
            rows[row, j] = change * scale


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
    curve: int, panel: Panel, steps: Floats, error_model: int, expansion: Expansion, move: Floats,
    guarded: bool, lo: int, hi: int,
) -> None:  # fmt: skip
    """Move each expansion point by its row of `move`, and linearise there.

    If `guarded`, the move is halved while the curve is undefined or fits much worse than the old
    expansion promised. A subject whose curve is undefined gets a Gram matrix that is not finite.
    """
    rows, gram, offsets = expansion.rows, expansion.gram, panel.offsets
    k, longest = len(steps), 0
    for i in range(lo, hi):
        longest = max(longest, offsets[i + 1] - offsets[i])
    phi, up, down = np.empty(k), np.empty(longest), np.empty(longest)
    needs_nonzero = error_model in VANISHING
    for i in range(lo, hi):
        start, stop = offsets[i], offsets[i + 1]
        if guarded and _is_still(move, i):
            continue
        for attempt in range(_HALVINGS + 1):
            last = not guarded or attempt == _HALVINGS
            fraction = 0.0 if attempt == _HALVINGS else 1 / (1 << attempt)
            for j in range(k):
                phi[j] = expansion.phi[i, j] + (fraction * move[i, j] if fraction else 0.0)
            if stop == start:
                break
            call_curve(curve, phi, panel.X, start, stop, up)
            error = 0.0
            for row in range(start, stop):
                f = up[row - start]
                rows[row, k], rows[row, k + 1] = panel.y[row] - f, f
                error += math.inf if needs_nonzero and f == 0 else rows[row, k] ** 2
            if last or error <= _acceptable_error(gram, i, move, fraction, stop - start):
                _fill_jacobian(curve, panel.X, start, stop, phi, steps, rows, up, down)
                if math.isfinite(fill_gram(rows, start, stop, gram, i)) or last:
                    break
        for j in range(k):
            expansion.phi[i, j] = phi[j]
