"""Repeated measurements as plain arrays: all that the solvers and kernels see of the data."""

from typing import NamedTuple

import numpy as np

from sksmsn._utils.typing import Floats, Ints


class Panel(NamedTuple):
    """Rows sorted by subject, then by time. Every array is C-contiguous and writable."""

    X: Floats  # (rows, features), as eta receives them
    y: Floats  # (rows,), NaN where there is no response
    time: Floats  # (rows,), the time column, or 0, 1, 2, ... within each subject
    offsets: Ints  # (subjects + 1,), subject i has rows offsets[i]:offsets[i + 1]
    design: Floats  # (subjects, coefficients), the non-zero entry in each column of A_i
    owner: Ints  # (coefficients,), the row of A_i that holds it; ascending, intercept first

    @property
    def n_subjects(self) -> int:
        return len(self.offsets) - 1

    @property
    def n_parameters(self) -> int:
        return int(self.owner[-1]) + 1

    @property
    def sizes(self) -> Ints:
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def subject(self) -> Ints:
        """The subject of each row."""
        return np.repeat(np.arange(self.n_subjects), self.sizes)

    @property
    def intercepts(self) -> Ints:
        """The position in β of each curve parameter's intercept."""
        return np.searchsorted(self.owner, np.arange(self.n_parameters))

    def population(self, beta: Floats) -> Floats:
        """A_i β for each subject, of shape (subjects, parameters)."""
        spread = np.zeros((len(beta), self.n_parameters))
        spread[np.arange(len(beta)), self.owner] = beta
        return self.design @ spread

    def features_of(self, subject: int) -> Floats:
        return self.X[self.offsets[subject] : self.offsets[subject + 1]]

    def rows_of(self, subjects: Ints) -> Ints:
        """The rows of these subjects, one subject after another."""
        sizes = self.sizes[subjects]
        shift = self.offsets[subjects] - (np.cumsum(sizes) - sizes)
        return np.arange(sizes.sum()) + np.repeat(shift, sizes)

    def take(self, subjects: Ints) -> "Panel":
        """The panel of these subjects, which may repeat."""
        rows = self.rows_of(subjects)
        offsets = np.concatenate([[0], np.cumsum(self.sizes[subjects])])
        return Panel(
            self.X[rows], self.y[rows], self.time[rows], offsets, self.design[subjects], self.owner
        )

    def join(self, other: "Panel") -> "Panel":
        """This panel's subjects, then the other's."""
        X, y, time = (np.concatenate(pair) for pair in zip(self[:3], other[:3], strict=True))
        offsets = np.concatenate([self.offsets, self.offsets[-1] + other.offsets[1:]])
        return Panel(X, y, time, offsets, np.concatenate([self.design, other.design]), self.owner)
