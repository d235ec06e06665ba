"""Bins along the horizontal axis."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sksmsn._utils.typing import Floats, Ints

#: A bin is cut at a gap that is wider than this share of the whole range,
_WIDE_GAP = 0.25
#: if it has so many rows on either side.
_LEAST_ROWS = 3
#: No line crosses a stretch without rows that is wider than this share of the range.
_EMPTY_STRETCH = 0.5


class Bins(NamedTuple):
    """Sets of rows, in the order of their values."""

    rows: list[Ints]
    edges: Floats  # empty if each bin has a single value

    @classmethod
    def even(cls, values: Floats, rows: Ints, count: int, *, at_gaps: bool = False) -> "Bins":
        """Return at most `count` bins of like size, and with `at_gaps` perhaps a few more."""
        bins = [rows[one] for one in bin_rows(values[rows], count)]
        if at_gaps:
            bins = _split_at_gaps(values, bins)
        if not any(np.ptp(values[one]) for one in bins):
            return cls(bins, np.zeros(0))
        inner = [(values[one].max() + values[other].min()) / 2 for one, other in pairwise(bins)]
        return cls(bins, np.array([values[rows].min(), *inner, values[rows].max()]))

    @classmethod
    def between(cls, values: Floats, rows: Ints, edges: Floats) -> "Bins":
        """Return the bins that have rows. Each has its lower edge, and the last its upper too."""
        inside = rows[(edges[0] <= values[rows]) & (values[rows] <= edges[-1])]
        codes = np.searchsorted(edges[1:-1], values[inside], side="right")
        return cls([inside[codes == code] for code in np.unique(codes)], edges)

    def medians(self, values: Floats) -> Floats:
        return np.array([np.median(values[rows], axis=0) for rows in self.rows])

    def broken(self, x: Floats, by_bin: Floats) -> Floats:
        """Put NaN along the last axis where no line should cross, as between two visits.

        A lone bin stays joined to the others, since it would have no line of its own.
        """
        gaps = np.array([x[other].min() - x[one].max() for one, other in pairwise(self.rows)])
        is_wide = gaps[1:-1] > _EMPTY_STRETCH * np.ptp(x[np.concatenate(self.rows)])
        return np.insert(by_bin, 2 + np.flatnonzero(is_wide), np.nan, axis=-1)


def read_edges(bins: Any) -> Floats:
    edges = np.asarray(bins)
    is_numeric = edges.ndim == 1 and len(edges) > 1 and edges.dtype.kind in "iuf"
    if not (is_numeric and (np.diff(edges) > 0).all()):
        raise ValueError(
            f"bins must be increasing edges, such as [0, 2, 6, 24], not {bins!r}. For a number of "
            "bins, use n_bins."
        )
    return edges.astype(float)


def bin_rows(values: Floats, count: int) -> list[Ints]:
    """Split the rows into at most `count` bins of like size, keeping equal values together."""
    distinct, codes, sizes = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) > count:
        middles = (np.cumsum(sizes) - sizes / 2) / len(values)
        codes = (middles * count).astype(np.int64)[codes]
    return [np.flatnonzero(codes == code) for code in np.unique(codes)]


def _split_at_gaps(values: Floats, bins: list[Ints]) -> list[Ints]:
    wide = _WIDE_GAP * np.ptp(values[np.concatenate(bins)])
    parts = []
    for one in bins:
        rows = one[np.argsort(values[one], kind="stable")]
        gaps = np.diff(values[rows])[_LEAST_ROWS - 1 : 1 - _LEAST_ROWS]
        if gaps.max(initial=0) > wide:
            parts += np.split(rows, [_LEAST_ROWS + gaps.argmax()])
        else:
            parts.append(rows)
    return parts
