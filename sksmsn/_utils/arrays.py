"""Small tools for rows that belong to owners, such as subjects."""

import numpy as np

from sksmsn._utils.typing import Ints


def paired(owners: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return complex numbers, which sort by their owners and then by their values."""
    pairs = owners.astype(complex)
    pairs.imag = values
    return pairs


def numbered(counts: Ints) -> tuple[Ints, Ints]:
    """Repeat each position so many times, and number its repeats."""
    owner = np.arange(len(counts)).repeat(counts)
    return owner, np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
