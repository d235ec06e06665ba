"""The search that every built-in curve starts from.

The pooled rows are reduced to a few robust points. The curve's nonlinear parameters then range
over a grid, and at each node the linear ones are solved by least squares.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sksmsn._utils.typing import Floats

_MIN_BINS, _MAX_BINS, _ROWS_PER_BIN = 12, 32, 5
_ZOOM = np.linspace(-1.0, 1.0, 7)
# A node at the end of an axis must fit this much better than one at its centre. Where the data
# cannot tell them apart, the centre is where every parameter still has an effect.
_EDGE_PENALTY = 0.05
# Keeps nearly equal terms from fitting noise with huge coefficients of opposite sign.
_RIDGE = 1e-6

Terms = Callable[..., Sequence[Floats]]


class Points(NamedTuple):
    """A summary of the pooled rows. Each array has shape (points,)."""

    x: Floats  # strictly ascending
    y: Floats
    weight: Floats

    @property
    def span(self) -> float:
        return float(self.x[-1] - self.x[0])


def summarise(x: Floats, y: Floats, n_params: int, what: str = "values of x") -> Points:
    """Bin the rows by x and take interquartile means, which ignore outliers and row order."""
    sorted_x = np.sort(x)
    distinct = sorted_x[np.diff(sorted_x, prepend=-np.inf) > 0]
    if len(distinct) < n_params:
        raise ValueError(f"it needs {n_params} distinct {what}, and the data have {len(distinct)}")
    if y.min() == y.max():
        raise ValueError("the response is constant")

    n_bins = min(len(distinct), _MAX_BINS, max(len(x) // _ROWS_PER_BIN, _MIN_BINS))
    edges = distinct[np.arange(1, n_bins) * len(distinct) // n_bins]
    # NumPy sorts one-byte keys in linear time.
    bins = np.searchsorted(edges, x, side="right").astype(np.uint8)
    counts = np.bincount(bins)
    y = y[np.argsort(bins, kind="stable")]

    centres = np.empty((2, n_bins))
    for i, (stop, count) in enumerate(zip(np.cumsum(counts), counts, strict=True)):
        rows, trim = slice(stop - count, stop), (count + 1) // 4
        middle = slice(trim, count - trim)
        centres[:, i] = sorted_x[rows][middle].sum(), np.sort(y[rows])[middle].sum()
        centres[:, i] /= count - 2 * trim
    if not centres[1].any():
        raise ValueError("the response is zero in nearly every row")
    return Points(centres[0], centres[1], counts / len(x))


def search(points: Points, terms: Terms, *axes: Floats) -> tuple[Floats, Floats]:
    """Find the nonlinear and linear parameters that fit the points best.

    Parameters
    ----------
    points : Points
        The data.
    terms : callable
        ``terms(*nonlinear)`` returns the one or two terms of which the curve is a linear
        combination, at ``points.x``. Each argument has shape (nodes, 1), and each term
        broadcasts to (nodes, points).
    *axes : ndarray
        The values to try for each nonlinear parameter. An axis of two values is a choice, such
        as a sign. A longer one is a range, which a second pass refines about its best value.

    Returns
    -------
    nonlinear : ndarray of shape (axes,)
    linear : ndarray of shape (terms,)
    """
    positions = [np.arange(len(axis), dtype=np.float64) for axis in axes]
    best, _, _ = _best_node(points, terms, axes, positions)
    positions = [
        np.clip(at + _ZOOM, 0, len(axis) - 1) if len(axis) > 2 else np.array([at])
        for at, axis in zip(best, axes, strict=True)
    ]
    _, nonlinear, linear = _best_node(points, terms, axes, positions)
    return nonlinear, linear


def _best_node(
    points: Points, terms: Terms, axes: Sequence[Floats], positions: Sequence[Floats]
) -> tuple[Floats, Floats, Floats]:
    """The position and parameters of the best node. Positions are fractional indices of axes."""
    nodes = np.array(np.meshgrid(*positions, indexing="ij")).reshape(len(axes), -1)
    values = np.array(
        [np.interp(at, np.arange(len(axis)), axis) for at, axis in zip(nodes, axes, strict=True)]
    )
    last = np.array([[len(axis) - 1] for axis in axes])
    penalty = 1 + _EDGE_PENALTY * ((2 * nodes / last - 1) ** 2).sum(axis=0)

    # Nodes whose terms overflow or vanish come out as NaN and are passed over.
    with np.errstate(all="ignore"):
        linear, misfit = _least_squares(points, terms(*values[:, :, None]))
        best = np.argmin(np.where(np.isfinite(misfit), misfit * penalty, np.inf))
    return nodes[:, best], values[:, best], linear[:, best]


def _least_squares(points: Points, terms: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Each node's coefficients, (terms, nodes), and its share of y² left unexplained, (nodes,)."""
    weight, y = points.weight, points.y
    norms = [np.sqrt(term**2 @ weight) for term in terms]
    fits = [term @ (weight * y) / norm for term, norm in zip(terms, norms, strict=True)]
    solution = fits
    if len(terms) == 2:
        # The closed form is several times faster than a batched solve.
        cosine = (terms[0] * terms[1]) @ weight / (norms[0] * norms[1])
        diagonal = 1 + _RIDGE
        solution = [
            (diagonal * own - cosine * other) / (diagonal**2 - cosine**2)
            for own, other in (fits, fits[::-1])
        ]
    explained = sum(value * fit for value, fit in zip(solution, fits, strict=True))
    linear = np.array([value / norm for value, norm in zip(solution, norms, strict=True)])
    return linear, 1 - explained / (y**2 @ weight)
