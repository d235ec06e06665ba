"""Repeated measurements as plain arrays: all that the solvers and kernels see of the data."""

import math
from typing import Any, NamedTuple

import numpy as np

from sksmsn._kernels.jit import leaf
from sksmsn._utils.typing import Floats, Ints

#: The columns of `Panel.marks`: a row's limits, its level of `error_by`, and the unit of its error,
#: which is that level's unit over the root of the row's weight. Last is the far end of the interval
#: in which a censored value lies, or NaN if it has none.
LOWER, UPPER, LEVEL, UNIT, FAR = range(5)
#: The last columns of X in a panel with doses: where the row's records begin in `events`, and its
#: turn among the records at its own time.
DOSING_COLUMNS = 2


class Shifts(NamedTuple):
    """What moves a subject's curve parameters from row to row. `shifts.py` explains how."""

    targets: Ints = np.zeros(0, dtype=np.int64)  # (v,): the parameter that each term moves
    inner: Ints = np.zeros(0, dtype=np.int64)  # (r,): those that vary by subgroup
    #: (subjects, slots): a number for the label of each subgroup, and NaN in unused slots.
    keys: Floats = np.zeros((0, 0))
    #: Whether a row can depend on other subgroups than its own, as it does through earlier doses.
    #: If not, each subgroup's rows are together.
    carries: bool = False


class Panel(NamedTuple):
    """Rows sorted by subject, then by time. Every array is C-contiguous and writable."""

    X: Floats  # (rows, columns): those that eta receives, then any for `shifts`, then any for doses
    y: Floats  # (rows,), NaN where there is no response
    time: Floats  # (rows,), the time column, or 0, 1, 2, ... within each subject
    offsets: Ints  # (subjects + 1,), subject i has rows offsets[i]:offsets[i + 1]
    design: Floats  # (subjects, coefficients), the non-zero entry in each column of A_i
    owner: Ints  # (coefficients,), the row of A_i that holds it; the intercept comes first
    marks: Floats  # (rows, 5) if `marked`, and else (rows, 0). A censored y is its limit.
    events: Floats  # (records, any): dosing histories, as `systems.layout` describes them
    marked: bool = False  # whether the model has limits, levels or weights
    shifts: Shifts = Shifts()

    @property
    def has_doses(self) -> bool:
        return len(self.events) > 0

    @property
    def has_covariates(self) -> bool:
        return len(self.owner) > self.n_parameters

    def without_marks(self) -> "Panel":
        return self._replace(marks=np.empty((len(self.y), 0)), marked=False)

    @property
    def has_shifts(self) -> bool:
        return bool(len(self.shifts.targets) or len(self.shifts.inner))

    @property
    def shift_columns(self) -> slice:
        """Where X has the covariate terms that change, and after them any subgroup's slot."""
        stop = self.X.shape[1] - DOSING_COLUMNS * self.has_doses
        return slice(stop - len(self.shifts.targets) - (len(self.shifts.inner) > 0), stop)

    @property
    def features(self) -> Floats:
        """The columns that eta receives."""
        return self.X[:, : self.shift_columns.start]

    @property
    def n_slots(self) -> int:
        """The most subgroups that a subject may have, which is zero for a model without any."""
        return self.shifts.keys.shape[1]

    @property
    def slots(self) -> Ints:
        """Each row's subgroup, counted within its subject."""
        if not len(self.shifts.inner):
            return np.zeros(len(self.X), dtype=np.int64)
        return self.X[:, self.shift_columns.stop - 1].astype(np.int64)

    @property
    def series(self) -> Ints:
        """A number for each row's subject and subgroup together."""
        return self.subject * max(self.n_slots, 1) + self.slots

    def with_keys(self, keys: Floats) -> "Panel":
        return self._replace(shifts=self.shifts._replace(keys=keys))

    @property
    def sides(self) -> Ints:
        """1 for a row at its lower limit, −1 at its upper one, and 0 if it was measured."""
        if not self.marked:
            return np.zeros(len(self.y), dtype=np.int64)
        return (self.y <= self.marks[:, LOWER]).astype(np.int64) - (self.y >= self.marks[:, UPPER])

    @property
    def is_censored(self) -> bool:
        return self.marked and bool(self.sides.any())

    def scaled(self, values: Floats) -> Floats:
        """Per-row values in the units of their errors, which put all rows on one scale."""
        return values / self.marks[:, UNIT] if self.marked else values

    def clipped(self, y: Floats) -> Floats:
        """Responses as an assay with these rows' limits would record them."""
        return y.clip(self.marks[:, LOWER], self.marks[:, UPPER]) if self.marked else y

    @property
    def far_ends(self) -> Floats:
        """The other end of each censored row's interval, which may be infinite."""
        open_ends = np.where(self.sides > 0, -np.inf, np.inf)
        is_beyond = self.sides * (self.y - self.marks[:, FAR]) > 0
        return np.where(is_beyond, self.marks[:, FAR], open_ends)

    def recording(self, y: Floats) -> "Panel":
        """The panel with these responses, as its assay would record them.

        One that lies past the far end of its row's interval is censored at that end.
        """
        if not self.marked:
            return self._replace(y=y)
        marks = self.marks.copy()
        far = self.marks[:, FAR]
        for column, side in (LOWER, 1), (UPPER, -1):
            is_past = (side * y < side * far) & (side * far < side * marks[:, column])
            marks[is_past, column] = far[is_past]
        return self._replace(y=y.clip(marks[:, LOWER], marks[:, UPPER]), marks=marks)

    def without_limits(self) -> "Panel":
        marks = self.marks.copy()
        if self.marked:
            marks[:, LOWER] = -np.inf
            marks[:, UPPER] = np.inf
        return self._replace(marks=marks)

    @property
    def n_subjects(self) -> int:
        return len(self.offsets) - 1

    @property
    def n_parameters(self) -> int:
        """The entries of φ that have a coefficient, which are all but the subgroups' offsets."""
        return int(self.owner.max() if len(self.shifts.targets) else self.owner[-1]) + 1

    @property
    def width(self) -> int:
        """The length of a subject's φ."""
        return self.n_parameters + self.n_slots * len(self.shifts.inner)

    def widened(self, values: np.ndarray) -> np.ndarray:
        """A value for each entry of φ, given one for each parameter, which its offsets share."""
        if not self.n_slots or len(values) == self.width:
            return values
        return np.append(values, np.tile(values[self.shifts.inner], self.n_slots))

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
        if len(self.shifts.targets):
            return np.unique(self.owner, return_index=True)[1]
        return np.searchsorted(self.owner, np.arange(self.n_parameters))

    def population(self, beta: Floats) -> Floats:
        """A_i β for each subject, of shape (subjects, width)."""
        spread = np.zeros((len(beta), self.n_parameters))
        spread[np.arange(len(beta)), self.owner] = beta
        phi = self.design @ spread
        return resized(phi, self.width) if self.n_slots else phi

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
        return self.regrouped(rows, offsets, self.design[subjects], subjects)

    def regrouped(
        self, rows: Ints, offsets: Ints, design: Floats, sources: Ints | None = None
    ) -> "Panel":
        """The panel of these rows, as the subjects that `offsets` and `design` describe.

        Each has the subgroups of one of the old `sources`, by default that of its first row.
        """
        shifts = self.shifts
        if self.n_slots:
            sources = self.subject[rows[offsets[:-1]]] if sources is None else sources
            shifts = shifts._replace(keys=shifts.keys[sources])
        return self._replace(
            shifts=shifts,
            X=self.X[rows],
            y=self.y[rows],
            time=self.time[rows],
            offsets=offsets,
            design=design,
            marks=self.marks[rows],
        )

    def equals(self, other: "Panel") -> bool:
        pairs = zip((*self[:-1], *self.shifts), (*other[:-1], *other.shifts), strict=True)
        return all(np.array_equal(np.asarray(a), np.asarray(b), equal_nan=True) for a, b in pairs)

    def join(self, other: "Panel") -> "Panel":
        """This panel's subjects, then the other's."""
        stacked = ("X", "y", "time", "design", "marks", "events")
        parts: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in stacked
        }
        offsets = np.append(self.offsets, self.offsets[-1] + other.offsets[1:])
        n_slots = max(self.n_slots, other.n_slots)
        shifts = self.shifts._replace(
            keys=np.vstack([resized(one.shifts.keys, n_slots, np.nan) for one in (self, other)]),
            carries=self.shifts.carries or other.shifts.carries,
        )
        joined = self._replace(**parts, offsets=offsets, shifts=shifts)
        if self.has_doses:
            joined.X[len(self.X) :, -DOSING_COLUMNS] += len(self.events)
        return joined


def resized(values: Floats, width: int, filler: float = 0.0) -> Floats:
    """Cut or pad the last axis to this width."""
    if values.shape[-1] == width:
        return values
    out = np.full((*values.shape[:-1], width), filler)
    out[..., : values.shape[-1]] = values[..., :width]
    return out


@leaf
def slot_of(panel: Panel, row: int) -> int:
    """One entry of `Panel.slots`."""
    if not len(panel.shifts.inner):
        return 0
    return int(panel.X[row, -1 - DOSING_COLUMNS * (len(panel.events) > 0)])


@leaf
def end_of_series(panel: Panel, start: int, last: int) -> int:
    """Return where the subgroup of row `start` ends, or else `last`, where its subject does."""
    if not len(panel.shifts.inner):
        return last
    stop = start
    while stop < last and slot_of(panel, stop) == slot_of(panel, start):
        stop += 1
    return stop


@leaf
def count_subgroups(panel: Panel, i: int) -> int:
    count = 0
    for slot in range(panel.shifts.keys.shape[1]):
        count += not math.isnan(panel.shifts.keys[i, slot])
    return count


@leaf
def side_of(panel: Panel, row: int) -> float:
    """One entry of `Panel.sides`."""
    if not panel.marked:
        return 0.0
    if panel.y[row] <= panel.marks[row, LOWER]:
        return 1.0
    return -1.0 if panel.y[row] >= panel.marks[row, UPPER] else 0.0


@leaf
def has_far_end(panel: Panel, row: int, side: float) -> bool:
    """Whether a row on this `side` of its limit is censored to an interval."""
    return side * (panel.y[row] - panel.marks[row, FAR]) > 0


@leaf
def unit_of(panel: Panel, row: int) -> float:
    return panel.marks[row, UNIT] if panel.marked else 1.0


@leaf
def count_censored(y: Floats, marks: Floats, start: int, stop: int) -> int:
    """Return the number of censored rows among start:stop of a marked panel."""
    count = 0
    for row in range(start, stop):
        count += y[row] <= marks[row, LOWER] or y[row] >= marks[row, UPPER]
    return count
