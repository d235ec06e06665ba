"""Curves with a break point, whose likelihood has a local maximum between many pairs of times."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sksmsn._eta.checks import scattered_subjects
from sksmsn._solvers.problem import Problem
from sksmsn._utils.typing import Floats, Ints

#: The grid on which a parameter is moved, and its reaches each way in the parameter's scale.
_GRID, _REACHES = np.linspace(-1, 1, 41), np.array([8.0, 40.0, 200.0])


def _spikes(values: Floats) -> Floats:
    """Return second differences along the first axis, where they stand far above their neighbours.

    Entry g covers the cell from grid point g + 2 to g + 3.
    """
    bend = abs(np.diff(values, 2, axis=0))
    inner, outer = bend[1:-2] + bend[2:-1], bend[:-3] + bend[3:]
    return np.where(inner > 20 * outer + 1e-9 * abs(values[2:-3]), inner, 0.0)


def _along(problem: Problem, points: Floats, subjects: Ints, moves: Floats) -> Floats:
    """Return these subjects' curves, of shape (moves, rows), with each move added to φ."""
    phi = (points[subjects] + moves[:, None]).reshape(-1, points.shape[1])
    return problem.take(np.tile(subjects, len(moves))).evaluate(phi).reshape(len(moves), -1)


def _stays_sharp(curve: Callable[[Floats], Floats], cell: int, spike: float) -> bool:
    """Look ever closer: a sharp bend turns smooth, and a jump or a pole stays as large."""
    grid = _GRID
    for _ in range(2):
        grid = grid[cell + 2] + (grid[1] - grid[0]) * (0.5 + 1.5 * _GRID)
        closer = _spikes(curve(grid))
        if not 0 < closer.max() < 0.25 * spike:
            return False
        cell, spike = int(closer.argmax()), closer.max()
    return True


def find_kinks(problem: Problem, points: Floats, scale: Floats) -> dict[int, tuple[float, float]]:
    """Return the free parameters in which the curve has kinks, and moves that span those."""
    parameters = np.flatnonzero(np.isnan(problem.held[problem.panel.intercepts]))
    if problem.is_smooth or not len(parameters):
        return {}
    subjects = np.array([i for i, _ in scattered_subjects(problem.panel, 2)])
    axes = (np.diag(scale)[parameters, None] * _REACHES[:, None]).reshape(-1, len(scale))
    moves, cell = (_GRID[:, None, None] * axes).reshape(-1, len(scale)), _GRID[1] - _GRID[0]
    spikes = _spikes(_along(problem, points, subjects, moves).reshape(len(_GRID), len(axes), -1))
    found: dict[int, tuple[float, float]] = {}

    def one_row(axis: Floats, row: int, grid: Floats) -> Floats:
        return _along(problem, points, subjects, grid[:, None] * axis)[:, row]

    for a in np.flatnonzero(spikes.any(axis=(0, 2))):
        g, row = np.unravel_index(spikes[:, a].argmax(), spikes[:, a].shape)
        if _stays_sharp(partial(one_row, axes[a], int(row)), int(g), spikes[g, a, row]):
            j, reach = int(parameters[a // len(_REACHES)]), axes[a].sum()
            low, high = ((_GRID[2:-3] + cell / 2)[spikes[:, a].any(axis=1)] * reach)[[0, -1]]
            # A wider grid is coarser, so it counts only beyond the reach of the one before.
            known, seen = found.get(j, (low, high)), 0.85 * reach / 5
            found[j] = low if low < -seen else known[0], high if high > seen else known[1]
    return found
