"""The structure of the random effects: a list of terms, each with its own dispersion matrix.

Terms are independent of each other given the subject's U. The first is the subject's own, and
only it can be skewed. Together they fill the loadings B of `Parameters`, one after another.
"""

from dataclasses import dataclass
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


@dataclass(frozen=True)
class Effects:
    """All the random effects of a model."""

    terms: tuple[Term, ...]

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

    @property
    def is_blocked(self) -> bool:
        """Whether the subject's own term is diagonal or in blocks."""
        return self.terms[0].blocks is not None
