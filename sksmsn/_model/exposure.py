"""The area under subjects' curves between two times, and their peaks and troughs there."""

from dataclasses import replace
from functools import partial

import numpy as np

from sksmsn._eta.native import Native
from sksmsn._eta.native_system import NativeSystem
from sksmsn._input import Rows, Schema
from sksmsn._input.column import plain
from sksmsn._input.shifts import shift_names
from sksmsn._input.subgroups import regimen_of_each
from sksmsn._kernels.systems import layout as at
from sksmsn._model.model import Model
from sksmsn._solvers.problem import Problem
from sksmsn._utils.arrays import numbered, paired
from sksmsn._utils.interrupts import check_interrupt
from sksmsn._utils.messages import listing
from sksmsn._utils.piecewise import Measures, Pieces, joined, measure
from sksmsn._utils.typing import Floats, Ints

#: The error that is allowed, as a share of a curve's peak. An ODE's is above its solver's own.
_TOL = 1e-8
_ODE_TOL = 1e-6
#: Curves are measured about so many pieces at a time, which bounds the memory.
_BATCH_PIECES = 1024
#: A piece that is shorter than this many roundings lies between two times that are meant as one.
_SLIVER = 10


class Courses:
    """Subjects' curves as functions of time, with their other columns as their rows have them."""

    def __init__(self, model: Model, rows: Rows, problem: Problem) -> None:
        schema = model.schema
        panel = problem.panel
        time = _time_feature(model)
        self._problem = problem
        self._times = [j for j, key in enumerate(schema.feature_cols) if key == time]
        self._last_rows = panel.offsets[1:] - 1
        _require_one_course(schema, rows, self._times)
        self._tol = _TOL
        if isinstance(problem.curve, NativeSystem) and problem.curve.is_integrated:
            self._problem = replace(problem, curve=problem.curve.tightened())
            self._tol = _ODE_TOL
        if panel.has_doses:
            self._regimens = regimen_of_each(panel.events)
            self._own_regimens = self._regimens[panel.X[self._last_rows, -2].astype(np.int64)]
            self._moments = paired(self._regimens, panel.events[:, at.TIME])

    def measure(self, phi: Floats, start: float, end: float) -> Measures:
        """Measure the curves at φ, of shape (draws, subjects, k). The results follow its order."""
        _, n_subjects, k = phi.shape
        phi = phi.reshape(-1, k)
        planned = self._between_records(start, end)
        counts = np.bincount(planned.owner, minlength=n_subjects)
        firsts = counts.cumsum() - counts
        length = max(_BATCH_PIECES * n_subjects // len(planned.owner), 1)
        parts = []
        for first in range(0, len(phi), length):
            check_interrupt()
            subjects = np.arange(first, min(first + length, len(phi))) % n_subjects
            owner, within = numbered(counts[subjects])
            pieces = planned.take(firsts[subjects][owner] + within)._replace(owner=owner)
            parts.append(self._measure(pieces, subjects, phi[first : first + length]))
        return Measures(*map(np.concatenate, zip(*parts, strict=True)))

    def _measure(self, pieces: Pieces, subjects: Ints, phi: Floats) -> Measures:
        curve = self._problem.curve
        if isinstance(curve, NativeSystem):
            next_events = partial(self._values, curve.reporting(at.NEXT_EVENT), subjects, phi)
            pieces = _cut_at_events(pieces, next_events)
        pieces = pieces.take(pieces.high - pieces.low > _SLIVER * pieces.rounding)
        return measure(partial(self._values, curve, subjects, phi), pieces, len(phi), self._tol)

    def _between_records(self, start: float, end: float) -> Pieces:
        """Return each subject's span, cut at its records and at their further doses."""
        panel = self._problem.panel
        subjects = np.arange(panel.n_subjects)
        cuts = paired(subjects, np.full(len(subjects), start))
        if panel.has_doses:
            records, times = _planned_times(panel.events, start, end)
            counts = np.bincount(self._regimens[records], minlength=self._regimens[-1] + 1)
            owner, within = numbered(counts[self._own_regimens])
            firsts = (counts.cumsum() - counts)[self._own_regimens]
            cuts = np.union1d(cuts, paired(owner, times[firsts[owner] + within]))
        owner = cuts.real.astype(np.int64)
        is_last = np.append(np.diff(owner) > 0, True)
        return Pieces(owner, cuts.imag, np.where(is_last, end, np.roll(cuts.imag, -1)))

    def _values(
        self, curve: Native, subjects: Ints, phi: Floats, pieces: Pieces, times: Floats
    ) -> Floats:
        """Evaluate a `curve` at these times. Function i is that of `subjects[i]` at `phi[i]`."""
        panel = self._problem.panel
        n_times = times.shape[1]
        own = subjects[pieces.owner]
        functions, firsts = np.unique(pieces.owner, return_index=True)
        fine = panel.regrouped(
            rows=self._last_rows[own].repeat(n_times),
            offsets=n_times * np.append(firsts, len(own)),
            design=panel.design[subjects[functions]],
            sources=subjects[functions],
        )
        if panel.has_doses:
            fine.X[:, 1:-2] = self._columns(own, pieces.high).repeat(n_times, axis=0)
            fine.X[:, -1] = np.inf  # after any records at the same time
        fine.X[:, self._times] = times.reshape(-1, 1)
        values = replace(self._problem, curve=curve, panel=fine).evaluate(phi[functions])
        return values.reshape(times.shape)

    def _columns(self, subjects: Ints, until: Floats) -> Floats:
        """Return a system's columns up to these times: the next record's, or the last row's."""
        panel = self._problem.panel
        own = panel.X[self._last_rows[subjects], 1:-2]
        if not own.size:
            return own
        following = np.searchsorted(self._moments, paired(self._own_regimens[subjects], until))
        recorded = panel.events[following, at.FIELDS :]
        return np.where(np.isnan(recorded), own, recorded)


def _time_feature(model: Model) -> object:
    """Return the key of the column along which the curve runs."""
    schema = model.schema
    keys = schema.feature_cols
    if schema.time_col in keys:
        return schema.time_col
    roles = model.curve.roles or schema.feature_names
    named = [key for key, role in zip(keys, roles, strict=True) if role.casefold() in ("time", "t")]
    if len(keys) == 1 or len(named) == 1:
        return (named or keys)[0]
    raise ValueError(
        f"exposure cannot tell which of the curve's columns, {listing(schema.feature_names)}, is "
        "the time. Name it in time_col."
    )


def _require_one_course(schema: Schema, rows: Rows, times: list[int]) -> None:
    """Refuse a subject whose rows lie on different curves."""
    panel = rows.panel
    X = panel.X[:, :-1] if panel.has_doses else panel.X
    changes = np.diff(X, axis=0) != 0
    changes[panel.offsets[1:-1] - 1] = False
    changes[:, times] = False
    if panel.has_doses:  # a change that the regimen has recorded is followed
        regimens = regimen_of_each(panel.events)
        is_recorded = np.zeros((regimens[-1] + 1, X.shape[1] - 2), dtype=bool)
        np.logical_or.at(is_recorded, regimens, ~np.isnan(panel.events[:, at.FIELDS :]))
        changes[:, 1:-1] &= ~is_recorded[regimens[X[1:, -1].astype(np.int64)]]
    if changes.any():
        assert rows.ids is not None
        row, column = np.argwhere(changes)[0]
        name = (*schema.feature_names, *shift_names(schema, panel), schema.regimen_col)[column]
        raise ValueError(
            f"{name!r} changes within subject {plain(rows.ids[panel.subject[row]])!r}, so its rows "
            "lie on more than one curve. Give exposure the rows of one at a time."
        )


def _planned_times(events: Floats, start: float, end: float) -> tuple[Ints, Floats]:
    """Return the records, and times, of every record and further dose strictly within the span."""
    times = events[:, at.TIME]
    is_series = (events[:, at.ADDITIONAL] > 0) & (events[:, at.INTERVAL] > 0)
    intervals = np.where(is_series, events[:, at.INTERVAL], end - start)
    first = np.maximum(np.floor((start - times) / intervals), 0)
    last = np.minimum(np.floor((end - times) / intervals), is_series * events[:, at.ADDITIONAL])
    counts = np.maximum(last - first + 1, 0)
    records, number = numbered(counts.astype(np.int64))
    planned = times[records] + (first[records] + number) * intervals[records]
    is_within = (start < planned) & (planned < end)
    return records[is_within], planned[is_within]


def _cut_at_events(pieces: Pieces, next_events: partial[Floats]) -> Pieces:
    """Cut the pieces where a lagged dose enters or an infusion ends, which depends on φ."""
    done = []
    while len(pieces.owner):
        due = next_events(pieces, pieces.low[:, None])[:, 0]
        is_cut = (pieces.low < due) & (due < pieces.high)
        done.append(pieces.take(~is_cut))
        before, pieces = pieces.take(is_cut).cut(due[is_cut])
        done.append(before)
    return joined(done)
