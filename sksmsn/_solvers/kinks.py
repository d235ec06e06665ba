"""Curves with a break point, whose likelihood has a local maximum between many pairs of times."""

import numpy as np

from sksmsn._eta.checks import scattered_subjects
from sksmsn._solvers.problem import Problem
from sksmsn._utils.typing import Floats, Ints

#: The grid on which a parameter is moved, and its reach each way in the parameter's scale.
_GRID, _REACH = np.linspace(-1, 1, 41), 8.0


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


def find_kinks(problem: Problem, points: Floats, scale: Floats) -> dict[int, tuple[float, float]]:
    """Return the free parameters in which the curve has kinks, and moves that span those."""
    parameters = np.flatnonzero(np.isnan(problem.held[problem.panel.intercepts]))
    if problem.is_smooth or not len(parameters):
        return {}
    subjects = np.array([i for i, _ in scattered_subjects(problem.panel, 2)])
    axes, cell = np.diag(_REACH * scale)[parameters], _GRID[1] - _GRID[0]
    values = _along(
        problem, points, subjects, (_GRID[:, None, None] * axes).reshape(-1, len(scale))
    )
    spikes, found = _spikes(values.reshape(len(_GRID), len(axes), -1)), {}
    for a in np.flatnonzero(spikes.any(axis=(0, 2))):
        g, row = np.unravel_index(spikes[:, a].argmax(), spikes[:, a].shape)
        close = _GRID[g + 2] + cell * (0.5 + 1.5 * _GRID)
        closer = _spikes(_along(problem, points, subjects, close[:, None] * axes[a])[:, row]).max()
        # Seen closer, a sharp bend is smooth and a jump or a pole is as large as before.
        if 0 < closer < 0.25 * spikes[g, a, row]:
            places = (_GRID[2:-3] + cell / 2)[spikes[:, a].any(axis=1)] * axes[a].sum()
            found[int(parameters[a])] = float(places[0]), float(places[-1])
    return found
