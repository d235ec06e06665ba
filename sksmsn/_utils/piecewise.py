"""The areas and extremes of many functions at once, by piecewise Chebyshev interpolation.

Each piece is halved until a polynomial follows the function there (Pachón, Platte and Trefethen,
2010). The area is then Clenshaw and Curtis's rule, and the extremes are the polynomials' own.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from sksmsn._utils.typing import Floats, Ints

_DEGREE = 16
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_AREAS = np.array([0.0 if j % 2 else 2 / (1 - j * j) for j in range(_DEGREE + 1)])
#: A brief peak just after a dose could hide before the second node, so these points look there.
_PROBES = -1 + np.array([2e-6, 2e-3])
_AT_PROBES = chebyshev.chebvander(_PROBES, _DEGREE)
_POINTS = np.concatenate([_NODES[:1], _PROBES, _NODES[1:]])
_IS_NODE = ~np.isin(_POINTS, _PROBES)
#: The error is judged by the last so many coefficients. One alone is zero for an even function.
_TAIL = 2
#: Times that differ by this share are the same. A piece stops so far short of its end, where the
#: function may jump.
SAME_TIME = 1e-12
#: No polynomial follows a jump, so a piece is halved at most so often, down to about rounding.
_MOST_HALVINGS = 45
#: Nor does one follow noise, which would double the pieces every time. A function may have so many
#: rough ones, and so many more for each piece that it began with.
_MOST_ROUGH = 512
_MOST_ROUGH_EACH = 8
_NEWTON_STEPS = 3


class Pieces(NamedTuple):
    """Spans of some functions' time. Each array has an entry for each span."""

    owner: Ints  # which function
    low: Floats
    high: Floats

    def take(self, chosen: np.ndarray) -> "Pieces":
        return Pieces(*(part[chosen] for part in self))

    def in_order(self) -> "Pieces":
        return self.take(np.lexsort((self.low, self.owner)))

    def cut(self, at: Floats) -> tuple["Pieces", "Pieces"]:
        return self._replace(high=at), self._replace(low=at)

    def times(self, x: Floats) -> Floats:
        """Return the times at x in [−1, 1], whose first axis is the pieces' or of length one."""
        return self.low[:, None] + (x + 1) / 2 * (self.high - self.low)[:, None]

    @property
    def rounding(self) -> Floats:
        return SAME_TIME * np.maximum(abs(self.low), abs(self.high))


def joined(parts: Sequence[Pieces]) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*parts, strict=True)))


class Measures(NamedTuple):
    """Each array has an entry for each function, and is NaN for one that is not finite."""

    area: Floats
    highest: Floats
    time_of_highest: Floats
    lowest: Floats
    error: Floats  # the mean over the span, as a share of the largest value


#: Takes pieces in order, with their times of shape (pieces, any), and returns the values there.
Function = Callable[[Pieces, Floats], Floats]


def measure(function: Function, pieces: Pieces, n_functions: int, tol: float) -> Measures:
    """Measure functions that are smooth on these pieces, to `tol` times their largest values."""
    pieces, values, errors = _refine(function, pieces, n_functions, tol)
    owner = pieces.owner
    firsts = np.searchsorted(owner, np.arange(n_functions))
    widths = pieces.high - pieces.low
    coefficients = _TO_COEFFICIENTS @ values.T
    area = np.add.reduceat(_AREAS @ coefficients * widths / 2, firsts)
    error = np.add.reduceat(errors * widths, firsts) / np.add.reduceat(widths, firsts)

    # Beside a jump a polynomial overshoots, so there only the nodes count.
    coefficients[1:, errors > tol] = 0.0
    lowest = -np.maximum.reduceat(_peaks(-values, -coefficients)[1], firsts)
    places, peaks = _peaks(values, coefficients)
    highest = np.maximum.reduceat(peaks, firsts)
    # Of equal peaks, as at a steady state, the first is reported.
    is_highest = peaks >= (highest - tol * abs(highest))[owner]
    times = np.where(is_highest, pieces.times(places[:, None])[:, 0], np.inf)
    found = area, highest, np.minimum.reduceat(times, firsts), lowest, error
    return Measures(*np.where(np.isfinite(area), found, np.nan))


class _Sampled(NamedTuple):
    pieces: Pieces
    values: Floats  # (pieces, nodes)
    errors: Floats  # (pieces,): of their polynomials, as shares of their functions' largest values


def _refine(function: Function, pieces: Pieces, n_functions: int, tol: float) -> _Sampled:
    """Return pieces that are short enough, in order."""
    most_rough = _MOST_ROUGH + _MOST_ROUGH_EACH * np.bincount(pieces.owner, minlength=n_functions)
    sizes = np.full(n_functions, np.finfo(float).tiny)
    kept: list[_Sampled] = []
    while len(pieces.owner):
        pieces = pieces.in_order()
        owner = pieces.owner
        last = np.maximum(pieces.high - pieces.rounding, pieces.low)
        values = function(pieces, np.minimum(pieces.times(_POINTS[None]), last[:, None]))
        np.maximum.at(sizes, owner, abs(values).max(axis=1))
        errors = _errors(values) / sizes[owner]

        is_rough = (errors > tol) & (len(kept) < _MOST_HALVINGS)  # and not if it is NaN
        is_rough &= pieces.high - pieces.low > pieces.rounding
        is_rough &= (np.bincount(owner, is_rough, n_functions) <= most_rough)[owner]
        done = ~is_rough
        kept.append(_Sampled(pieces.take(done), values[done][:, _IS_NODE], errors[done]))
        rough = pieces.take(is_rough)
        pieces = joined(rough.cut((rough.low + rough.high) / 2))

    parts, all_values, all_errors = zip(*kept, strict=True)
    pieces = joined(parts)
    order = np.lexsort((pieces.low, pieces.owner))
    values = np.concatenate(all_values)
    return _Sampled(pieces.take(order), values[order], np.concatenate(all_errors)[order])


def _errors(values: Floats) -> Floats:
    coefficients = values[:, _IS_NODE] @ _TO_COEFFICIENTS.T
    misses = values[:, ~_IS_NODE] - coefficients @ _AT_PROBES.T
    return abs(np.hstack([coefficients[:, -_TAIL:], misses])).max(axis=1)


def _peaks(values: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
    """Return where in [−1, 1] each polynomial is highest, and its value, by Newton's method."""
    start = _NODES[values.argmax(axis=1)]
    at_start = values.max(axis=1)
    first = chebyshev.chebder(coefficients)
    second = chebyshev.chebder(first)
    x = start
    for _ in range(_NEWTON_STEPS):
        slope = chebyshev.chebval(x, first, tensor=False)
        curvature = chebyshev.chebval(x, second, tensor=False)
        x = np.clip(x - slope / np.where(curvature < 0, curvature, -np.inf), -1, 1)
    polished = chebyshev.chebval(x, coefficients, tensor=False)
    is_better = (polished > at_start) & (x != start)
    return np.where(is_better, x, start), np.where(is_better, polished, at_start)
