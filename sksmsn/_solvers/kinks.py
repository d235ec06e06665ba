"""Find the parameters in which the curve has a kink, as a broken stick has in its break point.

Each parameter is moved along a grid. A kink shows as a second difference that stands far above its
neighbours, and that shrinks in proportion to the spacing when the grid is refined.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sksmsn._eta.checks import scattered_subjects
from sksmsn._solvers.problem import Problem
from sksmsn._utils.typing import Floats, Ints

_GRID = np.linspace(-1, 1, 41)
_CELL = _GRID[1] - _GRID[0]
#: The grid is stretched to each of these many times the parameter's scale.
_REACHES = np.array([1.6, 8.0, 40.0, 200.0])
#: A wider grid is coarser, so it counts only beyond this share of its reach. The one before it,
#: a fifth as wide, has seen up to there.
_SEEN_BEFORE = 0.85 / 5
#: A spike is this many times its neighbours, and this share of the curve, which is above rounding.
_SPIKE_RATIO = 20
_LEAST_SPIKE = 1e-9
#: On the first, coarse grid this many times will do, as the curve may bend much within a cell.
_COARSE_SPIKE_RATIO = 4
#: A spike is looked at more closely this many times, each on a grid over three of the last cells.
_REFINEMENTS = 2
#: On that grid a kink's spike is under this share of what it was. A jump or a pole stays as large.
_SHRINKAGE = 0.25
_N_SUBJECTS = 2


class Span(NamedTuple):
    """The least and the greatest move of a parameter at which some row meets a kink."""

    low: float
    high: float


def _spikes(values: Floats, ratio: float) -> Floats:
    """Return second differences along the first axis, where they stand far above their neighbours.

    Entry g covers the cell from grid point g + 2 to g + 3.
    """
    bend = abs(np.diff(values, 2, axis=0))
    inner = bend[1:-2] + bend[2:-1]
    outer = bend[:-3] + bend[3:]
    return np.where(inner > ratio * outer + _LEAST_SPIKE * abs(values[2:-3]), inner, 0.0)


def _curves(problem: Problem, points: Floats, subjects: Ints, moves: Floats) -> Floats:
    """Return these subjects' curves, of shape (moves, rows), with each move added to φ."""
    phi = (points[subjects] + moves[:, None]).reshape(-1, points.shape[1])
    return problem.take(np.tile(subjects, len(moves))).evaluate(phi).reshape(len(moves), -1)


def _stays_sharp(curve: Callable[[Floats], Floats], cell: int, spike: float) -> bool:
    """Look ever closer. A sharp bend turns smooth, so that its spike vanishes."""
    grid = _GRID
    for _ in range(_REFINEMENTS):
        grid = grid[cell + 2] + (grid[1] - grid[0]) * (0.5 + 1.5 * _GRID)
        closer = _spikes(curve(grid), _SPIKE_RATIO)
        if not 0 < closer.max() < _SHRINKAGE * spike:
            return False
        cell = int(closer.argmax())
        spike = closer.max()
    return True


def find_kinks(problem: Problem, points: Floats, scale: Floats) -> dict[int, Span]:
    """Return the free parameters in which the curve has kinks, and the moves that span those."""
    if problem.is_smooth:
        return {}
    parameters = np.flatnonzero(np.isnan(problem.held[problem.panel.intercepts]))
    if not len(parameters):
        return {}
    k = len(scale)
    points = points[:, :k]
    subjects = np.array([i for i, _ in scattered_subjects(problem.panel, _N_SUBJECTS)])
    # An axis is the move to the end of one grid: each parameter in turn, at each reach.
    axes = (np.diag(scale)[parameters, None] * _REACHES[:, None]).reshape(-1, k)
    values = _curves(problem, points, subjects, (_GRID[:, None, None] * axes).reshape(-1, k))
    values = values.reshape(len(_GRID), len(axes), -1)
    spikes = _spikes(values, _COARSE_SPIKE_RATIO)  # (cells, axes, rows)

    def one_row(axis: Floats, row: int, grid: Floats) -> Floats:
        return _curves(problem, points, subjects, grid[:, None] * axis)[:, row]

    found: dict[int, Span] = {}
    for a in np.flatnonzero(spikes.any(axis=(0, 2))):
        cell, row = np.unravel_index(spikes[:, a].argmax(), spikes[:, a].shape)
        if not _stays_sharp(partial(one_row, axes[a], int(row)), int(cell), spikes[cell, a, row]):
            continue
        parameter = int(parameters[a // len(_REACHES)])
        reach = axes[a].sum()
        moves = (_GRID[2:-3] + _CELL / 2)[spikes[:, a].any(axis=1)] * reach
        known = found.get(parameter, Span(moves[0], moves[-1]))
        seen = _SEEN_BEFORE * reach
        found[parameter] = Span(
            low=moves[0] if moves[0] < -seen else known.low,
            high=moves[-1] if moves[-1] > seen else known.high,
        )
    return found
