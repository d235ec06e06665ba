"""The structure of the random effects: a list of terms, each with its own dispersion matrix.

Terms are independent of each other given the subject's U. The first is the subject's own, and
only it can be skewed. Together they fill the loadings B of `Parameters`, one after another.
The subgroups' term is apart from those, since each of a subject's subgroups has a copy of it.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sksmsn._utils.typing import Ints


@dataclass(frozen=True)
class Term:
    """Some curve parameters that vary together."""

    parameters: Ints  # (size,): their positions in φ
    blocks: Ints | None = None  # (size,): each one's block of the dispersion, or None if it is full

    @property
    def size(self) -> int:
        return len(self.parameters)

    @cached_property
    def free_entries(self) -> np.ndarray:
        """Mark the entries of the term's dispersion matrix that may differ from zero."""
        if self.blocks is None:
            return np.ones((self.size, self.size), dtype=bool)
        return self.blocks[:, None] == self.blocks

    @cached_property
    def lower_entries(self) -> np.ndarray:
        """Mark the free entries on and below the diagonal, which each have a coordinate."""
        return self.free_entries & np.tri(self.size, dtype=bool)

    @cached_property
    def n_coordinates(self) -> int:
        return int(self.lower_entries.sum())

    @property
    def is_diagonal(self) -> bool:
        return self.n_coordinates == self.size

    def entries(self, first_column: int, first_source: int) -> Ints:
        """Return the row, the column and the coordinate of each free entry of the term's root."""
        rows = self.parameters.tolist()
        entries = []
        for source, (a, b) in enumerate(np.argwhere(self.lower_entries).tolist(), first_source):
            entries.append([rows[a], first_column + b, source])
            if a != b:
                entries.append([rows[b], first_column + a, source])
        return np.array(entries, dtype=np.int64).reshape(-1, 3)


@dataclass(frozen=True)
class Effects:
    """All the random effects of a model."""

    terms: tuple[Term, ...]
    inner: Term = field(default_factory=lambda: Term(np.zeros(0, dtype=np.int64)))

    @cached_property
    def parameters(self) -> Ints:
        """(q,): the position in φ of each random effect, term by term."""
        return np.concatenate([term.parameters for term in self.terms])

    @cached_property
    def free_entries(self) -> np.ndarray:
        """Mark the entries of the whole D, of shape (q, q), that may differ from zero."""
        q = len(self.parameters)
        free = np.zeros((q, q), dtype=bool)
        for term, own in zip(self.terms, self.slices, strict=True):
            free[own, own] = term.free_entries
        return free

    @cached_property
    def slices(self) -> list[slice]:
        """Each term's place among the q effects."""
        slices = []
        start = 0
        for term in self.terms:
            slices.append(slice(start, start + term.size))
            start += term.size
        return slices

    def entries(self, first: int, with_Delta: bool) -> Ints:
        """Return `Coordinates.entries`, for coordinates that begin at `first`.

        Each term's lower triangle is numbered row by row. The subgroups' follows, and then any Δ.
        """
        entries = self._entries_with_Delta if with_Delta else self._root_entries
        return entries + np.array([0, 0, first])

    def inner_entries(self, first: int) -> Ints:
        """Return `Coordinates.inner_entries`, likewise."""
        return self._inner_entries + np.array([0, 0, first])

    @cached_property
    def n_coordinates(self) -> int:
        """The number of free entries in all the dispersion matrices."""
        return sum(term.n_coordinates for term in (*self.terms, self.inner))

    @cached_property
    def _root_entries(self) -> Ints:
        parts = []
        source = 0
        for term, columns in zip(self.terms, self.slices, strict=True):
            parts.append(term.entries(columns.start, source))
            source += term.n_coordinates
        return np.concatenate(parts)

    @cached_property
    def _inner_entries(self) -> Ints:
        return self.inner.entries(0, self.n_coordinates - self.inner.n_coordinates)

    @cached_property
    def _entries_with_Delta(self) -> Ints:
        column = len(self.parameters)
        rows = self.terms[0].parameters.tolist()
        Delta = [[row, column, self.n_coordinates + a] for a, row in enumerate(rows)]
        return np.array(self._root_entries.tolist() + Delta, dtype=np.int64).reshape(-1, 3)

    @property
    def is_blocked(self) -> bool:
        """Whether the subject's own term is diagonal or in blocks."""
        return self.terms[0].blocks is not None
