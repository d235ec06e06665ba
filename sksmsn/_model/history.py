"""New rows, and what the model knows of their subjects."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sksmsn._components.error_models import error_scales
from sksmsn._eta.native_system import NativeSystem, warn_if_moved
from sksmsn._input import Rows, match_subjects
from sksmsn._input.column import plain, shown
from sksmsn._input.shifts import shift_names
from sksmsn._input.subgroups import after_known
from sksmsn._kernels.forecast import Request
from sksmsn._kernels.panel import Panel, resized
from sksmsn._kernels.systems.layout import FIELDS
from sksmsn._model.changing import has_changed
from sksmsn._model.model import Model
from sksmsn._solvers.domain import require_finite
from sksmsn._solvers.problem import Problem
from sksmsn._utils.messages import warn
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints


class Located(NamedTuple):
    """The subjects of some new rows."""

    problem: Problem  # of those rows
    source: Ints  # (subjects,): each one's position among the known subjects, or −1
    phi: Floats  # (subjects, width): its expansion point, or the population's parameters
    values: Floats  # (rows,): its curve there


def positions_of(model: Model, rows: Rows) -> Ints:
    """Return each subject's position among the known ones, or -1."""
    if rows.ids is None or model.known.ids is None or not len(model.known.ids):
        return np.full(rows.panel.n_subjects, -1)
    return match_subjects(model.known.ids, rows.ids)


def _continue_times(past: Panel, future: Panel) -> Panel:
    """Number each series' new rows after its history, unless they begin by repeating all of it."""
    n_series = future.n_subjects * max(future.n_slots, 1)
    old_series = past.series
    new_series = future.series
    n_old = np.bincount(old_series, minlength=n_series)
    repeats = np.bincount(new_series, minlength=n_series) >= n_old
    starts = np.zeros(n_series, dtype=np.int64)
    distinct, firsts = np.unique(new_series, return_index=True)
    starts[distinct] = firsts

    old = np.flatnonzero(repeats[old_series])
    twins = starts[old_series[old]] + past.time[old].astype(np.int64)
    repeats[old_series[old][(future.features[twins] != past.features[old]).any(axis=1)]] = False
    return future._replace(time=future.time + np.where(repeats, 0, n_old)[new_series])


def paired(model: Model, problem: Problem, source: Ints) -> Request:
    """Pair each subject's new rows with its history, which is empty for an unseen subject.

    The `problem` is one that `locate` has given, or a part of one.
    """
    future = problem.panel
    known = model.known.panel
    rows = known.rows_of(source[source >= 0])
    sizes = np.append(known.sizes, 0)[source]
    past = known.with_keys(future.shifts.keys).regrouped(
        rows, np.append(0, sizes.cumsum()), future.design, sources=np.arange(len(source))
    )
    if model.schema.correlation and model.schema.time_col is None:
        future = _continue_times(past, future)
    return Request(problem.curve.address, model.theta, past, future)


def own_or_typical(model: Model, panel: Panel, source: Ints, known: Floats) -> Floats:
    """Return each subject's row of the `known` subjects' parameters, or else the population's."""
    phi = panel.population(model.theta.beta)
    phi[source >= 0] = resized(known[source[source >= 0]], panel.width)
    return phi


def known_keys(model: Model, source: Ints) -> Floats:
    """Return the subgroups that are known of each of these subjects."""
    keys = model.known.panel.shifts.keys
    return np.vstack([keys, np.full(keys.shape[1], np.nan)])[source]


def _check_unrecorded_changes(model: Model, rows: Rows, source: Ints) -> None:
    """Warn of a known subject's new value in a column that its regimen has no history of."""
    panel = rows.panel
    known = model.known.panel
    for j in (j for j, names in enumerate(model.schema.histories or ()) if names):
        last = known.X[known.offsets[source + 1] - 1, 1 + j][panel.subject]
        unrecorded = np.isnan(panel.events[panel.X[:, -2].astype(np.int64), FIELDS + j])
        changed = has_changed(last, panel.X[:, 1 + j])
        if (changed := changed & unrecorded & (source >= 0)[panel.subject]).any():
            assert rows.ids is not None
            row = changed.argmax()
            labels = model.schema.labels_of(1 + j)
            now = shown(panel.X[row, 1 + j], labels)
            before = shown(last[row], labels)
            warn(
                f"Subject {plain(rows.ids[panel.subject[row]])!r} has {now} for "
                f"{model.schema.feature_names[1 + j]!r}, but had {before}. Its regimen has no "
                "record of a change, so the new value is taken to have always held. To change it "
                "from some time on, give read_records a record with EVID 2 that has the new value."
            )


def _check_unrecorded_shifts(model: Model, rows: Rows, source: Ints) -> None:
    """Likewise for a new occasion or covariate, in rows that follow the subject's last one."""
    panel = rows.panel
    known = model.known.panel
    if model.schema.regimen_col is None or not panel.has_shifts:
        return
    columns = panel.shift_columns
    last = known.X[known.offsets[source + 1] - 1][panel.subject]
    unrecorded = np.isnan(
        panel.events[panel.X[:, -2].astype(np.int64), FIELDS - 1 + columns.start :]
    )
    changed = has_changed(last[:, columns], panel.X[:, columns])
    is_later = (source >= 0)[panel.subject] & (panel.X[:, 0] > last[:, 0])
    if panel.n_slots:  # a known subgroup is no change
        n_known = np.count_nonzero(~np.isnan(known_keys(model, source)), axis=1)
        changed[:, -1] = panel.slots >= n_known[panel.subject]
    if (changed := changed & unrecorded & is_later[:, None]).any():
        assert rows.ids is not None
        row, column = np.argwhere(changed)[0]
        warn(
            f"Subject {plain(rows.ids[panel.subject[row]])!r} has a new value for "
            f"{shift_names(model.schema, panel)[column]!r}. Its regimen has no record of a change, "
            "so that is taken to have held for all its doses. To change it from some time on, give "
            "read_records the earlier records, and one with EVID 2 that has the new value."
        )


def locate(model: Model, rows: Rows, threads: Threads) -> Located:
    """Find the rows' subjects, and check that their curves can be trusted there."""
    source = positions_of(model, rows)
    if rows.panel.n_slots and (source >= 0).any():
        rows = rows._replace(panel=after_known(rows.panel, known_keys(model, source)))
    problem = model.problem(rows.panel, threads)
    phi = own_or_typical(model, rows.panel, source, model.known.points)
    values = require_finite(problem, phi, problem.evaluate(phi), "the fitted parameters")
    if (source >= 0).any():
        _check_unrecorded_changes(model, rows, source)
        _check_unrecorded_shifts(model, rows, source)
    if isinstance(problem.curve, NativeSystem) and problem.curve.is_integrated:
        tight = replace(problem, curve=problem.curve.tightened()).evaluate(phi)
        noise = error_scales(model.theta, rows.panel, values)
        size = abs(values if model.is_given else model.training.panel.y).mean()
        warn_if_moved(values, tight, 0.01 * noise + 1e-6 * size)
    return Located(problem, source, phi, values)
