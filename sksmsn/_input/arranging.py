"""Put the rows in their final order, and lay out a panel's X and its dosing records."""

from typing import Any, NamedTuple

import numpy as np

from sksmsn._input.column import Column
from sksmsn._input.covariates import Covariate
from sksmsn._input.layout import Layout
from sksmsn._input.regimens import read_regimens, recorded_labels, recorded_of
from sksmsn._input.schema import Schema
from sksmsn._input.subgroups import MOST_CARRIED, assign_slots, read_labels, series_layout
from sksmsn._input.table import short_label
from sksmsn._kernels.panel import DOSING_COLUMNS, Shifts
from sksmsn._kernels.systems.layout import FIELDS
from sksmsn._utils.typing import Floats, Ints
from sksmsn.dosing._courses import MOST_LABELS

#: The title of a column that stands in for the subgroups', where they do not matter.
UNLABELLED = "no subgroups"


class Arranged(NamedTuple):
    """The parts of a panel that depend on the order of its rows."""

    layout: Layout
    times: Floats
    X: Floats
    events: Floats
    shifts: Shifts  # but for its targets


def _rows_of_records(pointers: Floats, n_records: int) -> Ints:
    """Return, for each record, a row whose regimen it belongs to."""
    firsts, rows = np.unique(pointers[:, 0], return_index=True)
    return rows[np.searchsorted(firsts, np.arange(n_records), side="right") - 1]


class Columns:
    """The columns that a curve reads, and those that shift its parameters from row to row."""

    def __init__(
        self,
        schema: Schema,
        features: list[Column],
        covariates: dict[Any, Column],
        subgroups: Column | None,
        regimens: Column | None,
        layout: Layout,
    ) -> None:
        self._schema = schema
        self._features = features
        self._regimens = regimens
        self.covariates = {
            key: Covariate.of(column, schema.levels[key]) for key, column in covariates.items()
        }
        self.changing = [
            key
            for key, one in self.covariates.items()
            if one.changes(layout) or recorded_of(regimens, self._names(key)).changes
        ]
        self._changing_terms = [
            term for own in schema.terms for term in own if not term.keys.isdisjoint(self.changing)
        ]
        #: The columns that never change, but share a term with one that does.
        self._partners = [
            key
            for key in self.covariates
            if key not in self.changing and any(key in term.keys for term in self._changing_terms)
        ]
        self._subgroups = None
        self._subgroup_names: tuple[Any, ...] = ()
        if subgroups is not None:
            self._subgroup_names = self._names_in_records(subgroups)
            recorded = recorded_labels(regimens, [self._subgroup_names])[0]
            self._subgroups = read_labels(subgroups, recorded)

    @property
    def labels(self) -> dict[float, Any]:
        return {} if self._subgroups is None else self._subgroups.labels

    def _names(self, key: Any) -> tuple[Any, ...]:
        """Return what a regimen may call a column."""
        return key, short_label(self._schema.name_of(key))

    def _names_in_records(self, subgroups: Column) -> tuple[Any, ...]:
        """Return the subgroups' names, or none if no regimen has a reason to record them."""
        names = self._names(self._schema.subgroup_col)
        recorded = recorded_of(self._regimens, names)
        if recorded.is_dose_only:
            raise ValueError(
                f"{subgroups.title} (subgroup_col) had values only on the doses' records, so each "
                "sample has been given the next dose's. Fill it in on every record before "
                "read_records, as with records.groupby('ID')[column].ffill()."
            )
        is_text = isinstance(subgroups.values[0], str)
        is_lost = is_text and recorded.has_several_doses and not recorded.changes
        if is_lost and len(set(subgroups.values)) > MOST_LABELS:
            raise ValueError(
                f"{subgroups.title} (subgroup_col) has over {MOST_LABELS} labels of text, too many "
                "for read_records to keep with the doses. Number each subject's occasions instead."
            )
        matters = recorded.changes or recorded.has_several_doses
        return names if matters and subgroups.title != UNLABELLED else ()

    def arranged(self, layout: Layout, times: Floats) -> Arranged:
        """Arrange rows that `layout` has sorted by subject and by these `times`."""
        schema = self._schema
        shifting = [self.covariates[key].column for key in self.changing]
        names = [self._names(key) for key in self.changing]
        if self._subgroups is not None:
            shifting.append(self._subgroups.column)
            names.append(self._subgroup_names)
        pointers = np.empty((len(times), 0))
        events = np.empty((0, 0))
        if schema.histories is not None:
            one_clock = bool(schema.correlation) and self._subgroups is None
            columns = self._features + shifting
            layout, pointers, events = read_regimens(
                self._regimens,
                columns,
                [*schema.histories, *names],
                layout,
                correlated=one_clock,
                unshared=bool(self._partners),
            )
            times = layout.arranged_copy(self._features[0].numbers())

        n_features = len(self._features)
        shifts = np.empty((len(times), 0))
        partners = [layout.arrange(self.covariates[key].values) for key in self._partners]
        if shifting:
            shifts = self._expanded([layout.arrange(one.values) for one in shifting], partners)
        if shifting and len(events):
            own, recorded = np.split(events, [FIELDS + n_features - 1], axis=1)
            rows = _rows_of_records(pointers, len(events))
            partners = [values[rows] for values in partners]
            events = np.hstack([own, self._expanded(list(recorded.T), partners)])
        X = np.empty((len(times), n_features + shifts.shape[1] + pointers.shape[1]))
        for j, column in enumerate(self._features):
            X[:, j] = layout.arrange(column.numbers())
        X[:, n_features:] = np.hstack([shifts, pointers])
        arranged = Arranged(layout, times, X, np.ascontiguousarray(events), Shifts())
        return arranged if self._subgroups is None else self._with_slots(arranged)

    def _expanded(self, values: list[Floats], partners: list[Floats]) -> Floats:
        """Turn the values of the shifting columns into each term's, and the subgroups' keys."""
        pairs = zip(self._partners + self.changing, partners + values, strict=False)
        covariates = {key: self.covariates[key].at(own) for key, own in pairs}
        parts = [term.columns(covariates) for term in self._changing_terms]
        if self._subgroups is not None:
            parts.append(self._subgroups.keys(values[-1])[:, None])
        return np.hstack(parts)

    @property
    def _slot_column(self) -> int:
        return -1 - DOSING_COLUMNS * (self._schema.histories is not None)

    def _with_slots(self, arranged: Arranged) -> Arranged:
        layout, times, X, events, _ = arranged
        firsts = X[:, -2].astype(np.int64) if len(events) else np.zeros(0, dtype=np.int64)
        slotted = assign_slots(layout, X[:, self._slot_column], firsts, events)
        X[:, self._slot_column] = slotted.slots
        carries = slotted.events is not events
        inner = np.array(self._schema.inner, dtype=np.int64)
        shifts = Shifts(inner=inner, keys=slotted.keys, carries=carries)
        if not carries:
            within = np.lexsort((slotted.slots, layout.spread(layout.offsets[:-1])))
            layout = layout._replace(order=layout.arrange(np.arange(len(X)))[within])
            return Arranged(layout, times[within], X[within], events, shifts)
        if slotted.keys.shape[1] > MOST_CARRIED:
            raise ValueError(
                f"A subject has {slotted.keys.shape[1]} occasions, and the limit with dosing "
                f"records is {MOST_CARRIED}, since drug carries over. Merge neighbouring ones."
            )
        X[:, -2] = slotted.firsts
        return Arranged(layout, times, X, slotted.events, shifts)

    def series(self, layout: Layout, X: Floats) -> Layout:
        """Return the layout of the series in which errors are correlated."""
        if self._subgroups is None:
            return layout
        slots = X[:, self._slot_column].astype(np.int64)
        series = series_layout(layout, slots)
        subjects = layout.spread(layout.offsets[:-1])
        n_subgroups = len(np.unique(np.column_stack([subjects, slots]), axis=0))
        is_set_back = self._schema.histories is not None and (series.steps(X[:, 0]) < 0).any()
        if n_subgroups < len(series.offsets) - 1 or is_set_back:
            raise ValueError(
                "correlation needs each occasion to be one stretch of time, but a subject returns "
                "to an earlier one, or its clock is set back within one. Give each stretch a label "
                "of its own, or set correlation=None."
            )
        return series
