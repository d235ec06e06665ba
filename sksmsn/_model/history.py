"""New rows, and what the model knows of their subjects."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sksmsn._eta.native_system import NativeSystem, warn_if_moved
from sksmsn._input import Rows, match_subjects
from sksmsn._input.column import plain, shown
from sksmsn._kernels.forecast import Request
from sksmsn._kernels.noise import row_scales
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.systems.layout import FIELDS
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
    phi: Floats  # (subjects, k): its expansion point, or the population's parameters
    values: Floats  # (rows,): its curve there


def positions_of(model: Model, rows: Rows) -> Ints:
    """Return each subject's position among the known ones, or -1."""
    if rows.ids is None or model.known.ids is None or not len(model.known.ids):
        return np.full(rows.panel.n_subjects, -1)
    source = match_subjects(model.known.ids, rows.ids)
    before = model.known.panel.design[source]
    now = rows.panel.design
    changed = (abs(before - now) > 1e-6 * abs(before)) & (source >= 0)[:, None]
    if changed.any():
        i, j = np.argwhere(changed)[0]
        raise ValueError(
            f"Subject {plain(rows.ids[i])!r} has another value for the covariate term "
            f"{model.schema.coef_names[j]!r} than in its history. Correct it, give the subject a "
            "new id, or use predict_population to see the covariate's effect."
        )
    return source


def _continue_times(past: Panel, future: Panel) -> Panel:
    """Number new rows after the history, unless they begin by repeating all of it."""
    repeats = future.sizes >= past.sizes
    candidates = np.flatnonzero(repeats)
    old = past.take(candidates)
    twins = future.offsets[candidates][old.subject] + old.time.astype(np.int64)
    repeats[candidates[old.subject[(future.features[twins] != old.features).any(axis=1)]]] = False
    return future._replace(time=future.time + np.where(repeats, 0, past.sizes)[future.subject])


def paired(model: Model, problem: Problem, source: Ints) -> Request:
    """Pair each subject's new rows with its history, which is empty for an unseen subject."""
    future = problem.panel
    known = model.known.panel
    padded = known._replace(
        offsets=np.append(known.offsets, known.offsets[-1]),
        design=np.vstack([known.design, future.design[:1]]),
    )
    past = padded.take(np.where(source < 0, known.n_subjects, source))
    past = past._replace(design=future.design)
    if model.schema.correlation and model.schema.time_col is None:
        future = _continue_times(past, future)
    return Request(problem.curve.address, model.theta, past, future)


def own_or_typical(model: Model, panel: Panel, source: Ints, known: Floats) -> Floats:
    """Return each subject's row of the `known` subjects' parameters, or else the population's."""
    phi = panel.population(model.theta.beta)
    phi[source >= 0] = known[source[source >= 0]]
    return phi


def _check_unrecorded_changes(model: Model, rows: Rows, source: Ints) -> None:
    """Warn of a known subject's new value in a column that its regimen has no history of."""
    panel = rows.panel
    known = model.known.panel
    for j in (j for j, names in enumerate(model.schema.histories or ()) if names):
        last = known.X[known.offsets[source + 1] - 1, 1 + j][panel.subject]
        unrecorded = np.isnan(panel.events[panel.X[:, -2].astype(np.int64), FIELDS + j])
        changed = abs(panel.X[:, 1 + j] - last) > 1e-6 * abs(last)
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


def locate(model: Model, rows: Rows, threads: Threads) -> Located:
    """Find the rows' subjects, and check that their curves can be trusted there."""
    problem = model.problem(rows.panel, threads)
    source = positions_of(model, rows)
    phi = own_or_typical(model, rows.panel, source, model.known.points)
    values = require_finite(problem, phi, problem.evaluate(phi), "the fitted parameters")
    if (source >= 0).any():
        _check_unrecorded_changes(model, rows, source)
    if isinstance(problem.curve, NativeSystem) and problem.curve.is_integrated:
        tight = replace(problem, curve=problem.curve.tightened()).evaluate(phi)
        noise = row_scales(model.theta.noise, rows.panel, values) * model.theta.sigma2**0.5
        size = abs(values if model.is_given else model.training.panel.y).mean()
        warn_if_moved(values, tight, 0.01 * noise + 1e-6 * size)
    return Located(problem, source, phi, values)
