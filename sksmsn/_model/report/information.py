"""Information matrices by finite differences, and their inverses where those exist."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sksmsn._model.report.surface import Surface
from sksmsn._utils.typing import Floats

_FIRST_STEP = 1e-5
_SECOND_STEP = 1e-3
_EXACT_STEP = 0.1
_LONGEST_STEP = 0.02
#: Above this curvature per subject, `_SECOND_STEP` is too long.
_STIFF = 100.0
#: An upward curvature per subject that neither a maximum nor a ridge can have.
_RISE = 0.01
#: A direction with below this share of the largest error is rounding.
_RANK_TOL = 1e-8


class Spread(NamedTuple):
    """The sampling covariance of a surface's coordinates."""

    surface: Surface
    root: Floats  # (size, any): the covariance is root rootᵀ
    flat: Floats  # (size, any): orthonormal directions that it leaves out, as undetermined


def jacobian(function: Callable[[Floats], Floats], size: int) -> Floats:
    """Differentiate a vector function of u at zero. The result has shape (outputs, size)."""
    changes = [function(step) - function(-step) for step in _FIRST_STEP * np.eye(size)]
    return np.column_stack(changes) / (2 * _FIRST_STEP)


def _second_differences(surface: Surface, lengths: Floats) -> Floats:
    base = surface.loglik(np.zeros(surface.size))
    steps = np.diag(lengths)

    def drop(step: Floats) -> float:
        return float((2 * base - surface.loglik(step) - surface.loglik(-step)).sum())

    matrix = np.diag([drop(step) for step in steps])
    for a, b in zip(*np.tril_indices(surface.size, -1), strict=True):
        matrix[a, b] = matrix[b, a] = (drop(steps[a] + steps[b]) - matrix[a, a] - matrix[b, b]) / 2
    return matrix / np.outer(lengths, lengths)


def _gradient_differences(surface: Surface, lengths: Floats) -> Floats:
    changes = [surface.gradient(-step) - surface.gradient(step) for step in np.diag(lengths)]
    matrix = np.array(changes) / (2 * lengths[:, None])
    return (matrix + matrix.T) / 2


def _exact_curvature(surface: Surface) -> Floats:
    """Difference the score over a tenth of a standard error, across which kinks average out."""
    rough = abs(_curvature(replace(surface, exact=None)).diagonal())
    steps = np.minimum(_EXACT_STEP / np.sqrt(np.nan_to_num(rough) + 1e-300), _LONGEST_STEP)
    matrix = _gradient_differences(surface, steps)
    n = surface.problem.panel.n_subjects
    if not np.isfinite(matrix).all():
        return matrix
    if np.linalg.eigvalsh(matrix)[0] < -_RISE * n:
        # The score jumps wherever a node crosses a kink. The values cost more, and do not.
        return _second_differences(surface, 2 * steps)
    return matrix


def _curvature(surface: Surface) -> Floats:
    """Return minus the Hessian of the total log-likelihood."""
    if surface.exact is not None:
        return _exact_curvature(surface)
    # A restricted likelihood's value costs nearly as much as its gradient.
    differences = _gradient_differences if surface.is_restricted else _second_differences
    return differences(surface, np.full(surface.size, _SECOND_STEP))


def _undetermined(surface: Surface) -> Spread:
    return Spread(surface, np.empty((surface.size, 0)), np.eye(surface.size))


def by_hessian(surface: Surface) -> Spread:
    """Invert the observed information.

    The coordinates fold at every boundary, so a fit that lies on one is an ordinary maximum, and
    the result is that of the model confined to the boundary.
    """
    n = surface.problem.panel.n_subjects
    for passes_left in (3, 2, 1, 0):
        if not np.isfinite(matrix := _curvature(surface)).all():
            return _undetermined(surface)
        values, vectors = np.linalg.eigh(matrix)
        if abs(values).max() <= _STIFF * n or not passes_left:
            break
        surface = surface.along(vectors / np.sqrt(np.maximum(abs(values) / n, 1)))
    # The solver's tolerance leaves about this much curvature along a ridge.
    curved = values > max(1e-3, 1e-5 * n)
    return Spread(surface, vectors[:, curved] / np.sqrt(values[curved]), vectors[:, ~curved])


def given_the_variances(spread: Spread) -> Spread:
    """Give β its covariance at known variances, (XᵀV⁻¹X)⁻¹, which is REML's.

    That is the part of β's error which the other parameters' errors do not explain.
    """
    surface = spread.surface
    beta = surface.space.layout.beta
    root = surface.axes @ spread.root
    others = np.delete(root, beta, axis=0)
    root[beta] -= root[beta] @ np.linalg.pinv(others, rcond=_RANK_TOL) @ others
    root[:] = np.linalg.solve(surface.axes, root)
    return spread._replace(root=root)


def by_score(surface: Surface) -> Spread:
    """Invert the outer product of the subjects' scores, which must outnumber the coordinates."""
    scores = jacobian(surface.loglik, surface.size)
    if len(scores) <= surface.size or not np.isfinite(scores).all():
        return _undetermined(surface)
    _, values, vectors = np.linalg.svd(scores, full_matrices=False)
    seen = values > 1e-6 * np.sqrt(len(scores))
    return Spread(surface, vectors[seen].T / values[seen], vectors[~seen].T)


def by_sandwich(surface: Surface) -> Spread:
    """Put the outer product of the scores between two inverses of the observed information."""
    surface, root, flat = by_hessian(surface)
    meat = np.linalg.qr(jacobian(surface.loglik, surface.size), mode="r")
    return Spread(surface, root @ (meat @ root).T, flat)
