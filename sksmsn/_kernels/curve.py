"""Call the user's curve, and differentiate it. Every derivative of a curve is taken here.

The curve arrives as the address of a few integers, the first of which is that of a C function. So
one cached kernel serves every curve, compiled or not. A curve that fails writes NaN.

A differential equation may also offer a *bundle*: a second curve that takes several φ at once, and
solves them in shared steps. Its values agree with the single curve's to the solver's tolerance.
Differences within a bundle are also free of the noise that a change of steps would add (Bock's
internal numerical differentiation, 1981), so derivatives are taken there.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sksmsn._kernels.jit import kernel, leaf, routine
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.pointers import call_address, ints_at
from sksmsn._utils.typing import Floats

#: The first two of a curve's integers: the addresses of its C function, and of its bundle or zero.
ENTRY, BUNDLE = range(2)
#: A bundle takes up to this many points, and costs about as much as two single ones.
LANES = 8

_FLOAT_BYTES = 8


class SubjectCurve(NamedTuple):
    """The curve on one subject's rows, as a function of φ alone."""

    address: int
    X_address: Any  # an unsigned integer
    n_rows: int
    n_columns: int
    events_address: int


class BundleSpace(NamedTuple):
    """Scratch space for one bundle."""

    points: Floats  # (LANES, k)
    values: Floats  # (at least LANES · the rows,)


class Differences(NamedTuple):
    """The finite differences that make a Jacobian, and scratch space for them."""

    directions: Floats  # (columns, k): each column's direction in φ
    lengths: Floats  # (columns,): the multiple of it that is stepped
    points: Floats  # (2 · columns + 1, k)
    values: Floats  # (at least those points · the rows,)
    bundle: BundleSpace


def new_differences(k: int, n_columns: int, n_rows: int) -> Differences:
    """Return room for so many columns, whose directions are the axes of φ until they are set."""
    directions = np.zeros((n_columns, k))
    for j in range(min(n_columns, k)):
        directions[j, j] = 1.0
    n_points = 2 * n_columns + 1
    return Differences(
        directions=directions,
        lengths=np.empty(n_columns),
        points=np.empty((n_points, k)),
        values=np.empty(n_points * n_rows),
        bundle=BundleSpace(np.empty((LANES, k)), np.empty(LANES * n_rows)),
    )


@leaf
def curve_on(address: int, X: Floats, events: Floats, start: int, stop: int) -> SubjectCurve:
    """Bind the curve to the rows start:stop of a panel's X."""
    n_columns = X.shape[1]
    first_row = X.ctypes.data + np.uintp(_FLOAT_BYTES * start * n_columns)
    return SubjectCurve(address, first_row, stop - start, n_columns, events.ctypes.data)


@leaf
def _call(address: int, curve: SubjectCurve, phi: Floats, size: int, out: Floats) -> None:
    if curve.n_rows > 0:
        arguments = (
            address,
            phi.ctypes.data,
            size,
            curve.X_address,
            curve.n_rows,
            curve.n_columns,
            out.ctypes.data,
            curve.events_address,
        )
        call_address(ints_at(address)[ENTRY], arguments)


@leaf
def call_curve(curve: SubjectCurve, phi: Floats, out: Floats) -> None:
    """Write η(φ) to the front of `out`."""
    _call(curve.address, curve, phi, len(phi), out)


@leaf
def _bundle_size(points: Floats) -> int:
    """Pack the shape of a bundle's points into the one number that a curve takes."""
    return LANES * points.shape[1] + len(points) - 1


@leaf
def bundle_shape(size: int) -> tuple[int, int]:
    """Invert `_bundle_size`."""
    return size % LANES + 1, size // LANES


@leaf
def has_bundle(curve: SubjectCurve) -> bool:
    return ints_at(curve.address)[BUNDLE] != 0


@leaf
def _call_bundle(curve: SubjectCurve, points: Floats, out: Floats) -> bool:
    """Write η at these few points in shared steps, and return whether that could be done.

    One point that fails spoils its whole bundle.
    """
    if len(points) == 1 or not has_bundle(curve):
        return False
    _call(ints_at(curve.address)[BUNDLE], curve, points, _bundle_size(points), out)
    is_defined = True
    for cell in range(len(points) * curve.n_rows):
        is_defined &= not math.isnan(out[cell])
    return is_defined


@routine
def _call_curves(curve: SubjectCurve, points: Floats, out: Floats) -> None:
    """Write η at each row of `points` to `out`, which is flat: one point's rows after another."""
    for first in range(0, len(points), LANES):
        stop = min(first + LANES, len(points))
        if not _call_bundle(curve, points[first:stop], out[first * curve.n_rows :]):
            for point in range(first, stop):
                call_curve(curve, points[point], out[point * curve.n_rows :])


@routine
def call_nearby(
    curve: SubjectCurve, points: Floats, has_first: bool, bundle: BundleSpace, out: Floats
) -> None:
    """As `_call_curves`, for points whose small differences from the first are wanted.

    So the first is in every bundle. Its own value is left as it is, if `out` `has_first` already.
    """
    n_rows = curve.n_rows
    for first in range(1, len(points), LANES - 1):
        count = min(LANES - 1, len(points) - first)
        is_bundled = has_bundle(curve)
        if is_bundled:
            for m in range(points.shape[1]):
                bundle.points[0, m] = points[0, m]
                for j in range(count):
                    bundle.points[1 + j, m] = points[first + j, m]
            is_bundled = _call_bundle(curve, bundle.points[: 1 + count], bundle.values)
        if not is_bundled:
            for point in range(first, first + count):
                call_curve(curve, points[point], out[point * n_rows :])
            continue

        for row in range(n_rows):
            if not has_first:
                out[row] = bundle.values[row]
            for j in range(count):
                change = bundle.values[(1 + j) * n_rows + row] - bundle.values[row]
                out[(first + j) * n_rows + row] = out[row] + change
        has_first = True
    if not has_first:
        call_curve(curve, points[0], out)


@routine
def curve_jacobian(
    curve: SubjectCurve,
    phi: Floats,
    values: Floats,
    has_values: bool,
    differences: Differences,
    n_columns: int,
    central: bool,
    out: Floats,
) -> None:
    """Write the curve's derivatives along the first directions to the leading columns of `out`.

    The differences are `central` or forward. At the edge of the curve's domain they are taken on
    whichever side is defined. `values` is η(φ). Forward differences write it, unless they are told
    that it `has_values`.
    """
    directions, lengths, points, ends, bundle = differences
    n_rows = curve.n_rows
    # φ is the first point. A central difference's two are neighbours, so that they share a bundle.
    spacing = 2 if central else 1
    to_below = 1 if central else n_columns
    for m in range(len(phi)):
        points[0, m] = phi[m]
        for j in range(n_columns):
            points[1 + spacing * j, m] = phi[m] + lengths[j] * directions[j, m]
            points[1 + spacing * j + to_below, m] = phi[m] - lengths[j] * directions[j, m]
    if central:
        _call_curves(curve, points[1 : 1 + 2 * n_columns], ends[n_rows:])
    else:
        for row in range(n_rows):
            ends[row] = values[row]
        call_nearby(curve, points[: 1 + n_columns], has_values, bundle, ends)
        for row in range(n_rows):
            values[row] = ends[row]

    for j in range(n_columns):
        above = 1 + spacing * j
        below = above + to_below
        up = ends[above * n_rows :]
        down = ends[below * n_rows :]
        if not central:
            is_defined = True
            for row in range(n_rows):
                is_defined &= math.isfinite(up[row])
                down[row] = math.nan
            if not is_defined:
                call_curve(curve, points[below], down)

        # Dividing by the step as it was rounded keeps that rounding out of the result.
        width = 0.0
        norm = 0.0
        for m in range(len(phi)):
            width += directions[j, m] * (points[above, m] - points[below, m])
            norm += directions[j, m] * directions[j, m]
        scale = 0.0 if width == 0 else norm / width
        for row in range(n_rows):
            change = up[row] - down[row]
            if not math.isfinite(change):
                forward = math.isfinite(up[row])
                change = 2 * (up[row] - values[row] if forward else values[row] - down[row])
            out[row, j] = change * scale


@routine
def fill_curves(curve: SubjectCurve, phi: Floats, scratch: Floats, out: Floats) -> None:
    """Write the curve at each row of `phi` to a column of `out`, of shape (rows, nodes).

    `scratch` has room for `LANES` times the rows.
    """
    for first in range(0, len(phi), LANES):
        points = phi[first : first + LANES]
        _call_curves(curve, points, scratch)
        for s in range(len(points)):
            for row in range(curve.n_rows):
                out[row, first + s] = scratch[s * curve.n_rows + row]


@kernel
def evaluate(address: int, panel: Panel, phi: Floats, out: Floats, lo: int, hi: int) -> None:
    """Write each subject's curve at its row of `phi` to `out`, of shape (rows,)."""
    for i in range(lo, hi):
        start = panel.offsets[i]
        curve = curve_on(address, panel.X, panel.events, start, panel.offsets[i + 1])
        call_curve(curve, phi[i], out[start:])
