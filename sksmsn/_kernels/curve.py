"""Call the user's curve, and differentiate it. Every derivative of a curve is taken here.

The curve arrives as the address of a few integers, the first of which is that of a C function. So
one cached kernel serves every curve, compiled or not. A curve that fails writes NaN.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sksmsn._kernels.jit import kernel, leaf, routine
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.pointers import call_address, ints_at
from sksmsn._utils.typing import Floats

_FLOAT_BYTES = 8


class SubjectCurve(NamedTuple):
    """The curve on one subject's rows, as a function of φ alone."""

    address: int
    X_address: Any  # an unsigned integer
    n_rows: int
    n_columns: int
    events_address: int


class Differences(NamedTuple):
    """The finite differences that make a Jacobian, and scratch space for them."""

    directions: Floats  # (columns, k): each column's direction in φ
    lengths: Floats  # (columns,): the multiple of it that is stepped
    trial: Floats  # (k,)
    up: Floats  # (at least the rows,)
    down: Floats


def new_differences(k: int, n_columns: int, n_rows: int) -> Differences:
    """Return room for so many columns, whose directions are the axes of φ until they are set."""
    directions = np.zeros((n_columns, k))
    for j in range(min(n_columns, k)):
        directions[j, j] = 1.0
    return Differences(
        directions, np.empty(n_columns), np.empty(k), np.empty(n_rows), np.empty(n_rows)
    )


@leaf
def curve_on(address: int, X: Floats, events: Floats, start: int, stop: int) -> SubjectCurve:
    """Bind the curve to the rows start:stop of a panel's X."""
    n_columns = X.shape[1]
    first_row = X.ctypes.data + np.uintp(_FLOAT_BYTES * start * n_columns)
    return SubjectCurve(address, first_row, stop - start, n_columns, events.ctypes.data)


@leaf
def call_curve(curve: SubjectCurve, phi: Floats, out: Floats) -> None:
    """Write η(φ) to the front of `out`."""
    if curve.n_rows > 0:
        arguments = (
            curve.address,
            phi.ctypes.data,
            len(phi),
            curve.X_address,
            curve.n_rows,
            curve.n_columns,
            out.ctypes.data,
            curve.events_address,
        )
        call_address(ints_at(curve.address)[0], arguments)


@routine
def curve_jacobian(
    curve: SubjectCurve,
    phi: Floats,
    values: Floats,
    differences: Differences,
    n_columns: int,
    central: bool,
    out: Floats,
) -> None:
    """Write the curve's derivatives along the first directions to the leading columns of `out`.

    `values` is η(φ). The differences are `central` or forward. At the edge of the curve's domain
    they are taken on whichever side is defined.
    """
    directions, lengths, trial, up, down = differences
    for j in range(n_columns):
        # Dividing by the step as it was rounded keeps that rounding out of the result.
        width = 0.0
        norm = 0.0
        for m in range(len(phi)):
            move = lengths[j] * directions[j, m]
            trial[m] = phi[m] + move
            width += directions[j, m] * (trial[m] - (phi[m] - move))
            norm += directions[j, m] * directions[j, m]
        scale = 0.0 if width == 0 else norm / width
        call_curve(curve, trial, up)

        both_sides = central
        for row in range(curve.n_rows):
            both_sides |= not math.isfinite(up[row])
            down[row] = math.nan
        if both_sides:
            for m in range(len(phi)):
                trial[m] = phi[m] - lengths[j] * directions[j, m]
            call_curve(curve, trial, down)

        for row in range(curve.n_rows):
            change = up[row] - down[row]
            if not math.isfinite(change):
                forward = math.isfinite(up[row])
                change = 2 * (up[row] - values[row] if forward else values[row] - down[row])
            out[row, j] = change * scale


@routine
def fill_curves(curve: SubjectCurve, phi: Floats, scratch: Floats, out: Floats) -> None:
    """Write the curve at each row of `phi` to a column of `out`, of shape (rows, nodes)."""
    for s in range(len(phi)):
        call_curve(curve, phi[s], scratch)
        for row in range(curve.n_rows):
            out[row, s] = scratch[row]


@kernel
def evaluate(address: int, panel: Panel, phi: Floats, out: Floats, lo: int, hi: int) -> None:
    """Write each subject's curve at its row of `phi` to `out`, of shape (rows,)."""
    for i in range(lo, hi):
        start = panel.offsets[i]
        curve = curve_on(address, panel.X, panel.events, start, panel.offsets[i + 1])
        call_curve(curve, phi[i], out[start:])
