"""Move each subject's expansion point, and expand its curve to first order there."""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.curve import Differences, call_curve, curve_jacobian, curve_on, new_differences
from sksmsn._kernels.jit import TRUE, kernel, leaf, on_demand_routine, routine
from sksmsn._kernels.panel import Panel, count_subgroups
from sksmsn._kernels.records import Expansion, Noise
from sksmsn._kernels.rows import Sigmas, fill_working_rows, is_plain
from sksmsn._kernels.scratch import Scratch
from sksmsn._kernels.subgroups import row_change
from sksmsn._utils.typing import Floats

#: A guarded move is halved this many times, and then given up.
_HALVINGS = 12
#: It is accepted if its sum of squares is no worse than was promised, by this share of the change.
_SHORTFALL = 0.75
#: No step is shorter than this share of its parameter, where rounding would swamp it.
_LEAST_STEP = 1e-9


class Move(NamedTuple):
    """How to linearise anew."""

    change: Floats  # (subjects, width): added to the expansion points
    #: Whether a subject's move is halved while its curve is undefined, or fits much worse than the
    #: old expansion promised.
    guarded: bool
    central: bool  # whether the differences are central, and not forward
    interaction: bool  # whether an error's scale is taken to follow the curve
    sigmas: Floats  # (subjects,): σ / √û, for censored rows, t rows and the interaction
    sigma: float
    steps: Floats  # of the differences, for as many entries of φ as are to be stepped


class _Work(NamedTuple):
    differences: Differences
    phi: Floats  # (width,)
    factors: Floats  # (the longest subject's rows,)


def _new_work(width: int, n_steps: int, longest: int) -> _Work:
    return _Work(new_differences(width, n_steps, longest), np.empty(width), np.empty(longest))


@routine
def fill_gram(rows: Floats, gram: Floats) -> float:
    """Write [J e]ᵀ[J e] to `gram`, leaving out any columns between them, and return its trace."""
    last = len(gram) - 1
    trace = 0.0
    for a in range(len(gram)):
        left = a if a < last else rows.shape[1] - 1
        for b in range(a + 1):
            right = b if b < last else left
            total = 0.0
            for row in range(len(rows)):
                total += rows[row, left] * rows[row, right]
            gram[a, b] = gram[b, a] = total
        trace += gram[a, a]
    return trace


@leaf
def _is_zero(change: Floats) -> bool:
    zero = True
    for j in range(len(change)):
        zero &= change[j] == 0
    return zero


class _Promise(NamedTuple):
    """What the old expansion says of a move."""

    squares: float  # eᵀe
    along: float  # eᵀ J move
    length: float  # |J move|²


@leaf
def _promise_of(gram: Floats, change: Floats) -> _Promise:
    k = len(change)
    along = 0.0
    length = 0.0
    for a in range(k):
        along += change[a] * gram[a, k]
        for b in range(k):
            length += change[a] * gram[a, b] * change[b]
    return _Promise(gram[k, k], along, length)


@on_demand_routine
def _promise_by_rows(panel: Panel, start: int, rows: Floats, k: int, change: Floats) -> _Promise:
    """As `_promise_of`, for a move of subgroups too, which the Gram matrix does not know."""
    squares = 0.0
    along = 0.0
    length = 0.0
    for row in range(len(rows)):
        moved = row_change(panel, start + row, rows[row], k, change)
        squares += rows[row, -1] * rows[row, -1]
        along += moved * rows[row, -1]
        length += moved * moved
    return _Promise(squares, along, length)


@leaf
def _acceptable_squares(promise: _Promise, fraction: float, n_rows: int) -> float:
    """Return the sum of squared residuals above which a move has left the linear region."""
    promised = fraction * (fraction * promise.length - 2 * promise.along)  # in |e − J move|²
    one_more_row = promise.squares * (1 + 1 / n_rows)
    return one_more_row + promised + _SHORTFALL * abs(promised)


@on_demand_routine
def _complete_slopes(panel: Panel, n_stepped: int, is_all: bool, rows: Floats) -> None:
    """Write the columns of Z that need no differences.

    If `is_all` of φ could be stepped, the rest are for slots that the subject does not use. If not,
    each row depends on its own subgroup's offsets alone, just as on the parameters that they move.
    """
    for row in range(len(rows)):
        for a in range(rows.shape[1] - 1 - n_stepped):
            rows[row, n_stepped + a] = 0.0 if is_all else rows[row, panel.shifts.inner[a]]


@on_demand_routine
def _multiply_slopes(rows: Floats, factors: Floats) -> None:
    """A row whose factor is zero has no slope, even if the curve's is undefined."""
    for row in range(len(rows)):
        for j in range(rows.shape[1] - 1):
            rows[row, j] = factors[row] * rows[row, j] if factors[row] else 0.0


@kernel
def _linearise(
    address: int,
    panel: Panel,
    noise: Noise,
    move: Move,
    expansion: Expansion,
    work: _Work,
    lo: int,
    hi: int,
) -> None:
    differences, phi, factors = work
    width = len(phi)
    k = expansion.gram.shape[1] - 1
    is_all = len(move.steps) == width
    for i in range(lo, hi):
        change = move.change[i]
        stays = _is_zero(change)
        if move.guarded and stays and not expansion.counted:  # counted rows follow σ even so
            continue
        start = panel.offsets[i]
        stop = panel.offsets[i + 1]
        curve = curve_on(address, panel.X, panel.events, start, stop)
        fitted = expansion.fitted[start:stop]
        rows = expansion.rows[start:stop]
        gram = expansion.gram[i]
        n_unused = len(panel.shifts.inner) * (
            panel.shifts.keys.shape[1] - count_subgroups(panel, i)
        )
        n_stepped = width - n_unused if is_all else k
        promise = _Promise(0.0, 0.0, 0.0)
        if move.guarded and k == width:
            promise = _promise_of(gram, change)
        elif move.guarded:
            promise = _promise_by_rows(panel, start, rows, k, change)

        for attempt in range(_HALVINGS + 1):
            is_last = attempt == _HALVINGS or stays or not move.guarded
            fraction = 0.0 if attempt == _HALVINGS else 1 / (1 << attempt)
            for j in range(width):
                phi[j] = expansion.phi[i, j] + (fraction * change[j] if fraction else 0.0)
            for j in range(n_stepped):
                differences.lengths[j] = max(move.steps[j], _LEAST_STEP * abs(phi[j]))
            if stop == start:
                break
            call_curve(curve, phi, fitted)
            sigmas = Sigmas(move.sigma if noise.df else move.sigmas[i], move.sigmas[i])
            squares = fill_working_rows(
                noise, sigmas, move.interaction, panel, i, expansion, factors
            )
            if is_last or squares <= _acceptable_squares(promise, fraction, stop - start):
                curve_jacobian(curve, phi, fitted, TRUE, differences, n_stepped, move.central, rows)
                if n_stepped < rows.shape[1] - 1:
                    _complete_slopes(panel, n_stepped, is_all, rows)
                if not is_plain(noise, panel.marked):
                    _multiply_slopes(rows, factors)
                if math.isfinite(fill_gram(rows, gram)) or is_last:
                    break
        for j in range(width):
            expansion.phi[i, j] = phi[j]


def linearise(
    address: int,
    panel: Panel,
    scratch: Scratch,
    noise: Noise,
    move: Move,
    expansion: Expansion,
    lo: int,
    hi: int,
) -> None:
    """Make the move for subjects lo:hi.

    A subject whose curve is undefined gets a Gram matrix that is not finite.
    """
    work = scratch.get(_new_work, expansion.phi.shape[1], len(move.steps))
    _linearise(address, panel, noise, move, expansion, work, lo, hi)
