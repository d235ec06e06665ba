"""Panels whose curve parameters change within a subject, and the φ that goes with them.

`_kernels/shifts.py` describes both.
"""

import numpy as np

from sksmsn._input.schema import Schema
from sksmsn._kernels.panel import Panel, Shifts
from sksmsn._kernels.systems.layout import FIELDS
from sksmsn._utils.typing import Floats, Ints


def n_own(panel: Panel) -> int:
    """Return the number of the curve's own parameters."""
    return panel.n_parameters - len(panel.shifts.targets)


def changing_terms(panel: Panel) -> np.ndarray:
    """Mark the coefficients whose terms are columns of X, and not of the design."""
    return panel.owner >= n_own(panel)


def moved_parameters(panel: Panel) -> Ints:
    """Return the curve's parameter that each coefficient moves."""
    return np.append(np.arange(n_own(panel)), panel.shifts.targets)[panel.owner]


def terms_by_row(panel: Panel) -> Floats:
    """Return what each coefficient multiplies at each row, of shape (rows, coefficients)."""
    terms = panel.design[panel.subject]
    first = panel.shift_columns.start
    terms[:, changing_terms(panel)] = panel.X[:, first : first + len(panel.shifts.targets)]
    return terms


def offsets_of(panel: Panel, phi: Floats) -> Floats:
    """Return the subgroups' offsets in φ, of shape (..., slots, r)."""
    offsets = phi[..., panel.n_parameters :]
    r = len(panel.shifts.inner)
    return offsets.reshape(*phi.shape[:-1], offsets.shape[-1] // max(r, 1), r)


def row_parameters(panel: Panel, phi: Floats) -> Floats:
    """Return the curve's own parameters at each row. A short φ has no subgroups' offsets."""
    subject = panel.subject
    k = n_own(panel)
    parameters = phi[subject, :k]
    first = panel.shift_columns.start
    for j, target in enumerate(panel.shifts.targets):
        parameters[:, target] += phi[subject, k + j] * panel.X[:, first + j]
    if phi.shape[1] > panel.n_parameters:
        parameters[:, panel.shifts.inner] += offsets_of(panel, phi)[subject, panel.slots]
    return parameters


def subject_parameters(panel: Panel, phi: Floats) -> Floats:
    """Return the curve's own parameters by subject: at its mean covariates, and in no subgroup."""
    phi = phi[:, : panel.n_parameters]
    if not len(panel.shifts.targets) or not panel.n_subjects:
        return phi[:, : n_own(panel)]
    totals = np.add.reduceat(row_parameters(panel, phi), panel.offsets[:-1])
    return totals / panel.sizes[:, None]


def _in_events(columns: slice) -> slice:
    """Return where the records have these columns of X, of which they lack the time."""
    return slice(FIELDS + columns.start - 1, FIELDS + columns.stop - 1)


def unshifted(panel: Panel) -> Panel:
    """Return the rows as the user's curve takes them. It has no use for the design."""
    if not panel.has_shifts:
        return panel
    columns = panel.shift_columns
    events = panel.events
    if panel.has_doses:
        events = np.ascontiguousarray(np.delete(events, _in_events(columns), axis=1))
    X = np.ascontiguousarray(np.delete(panel.X, columns, axis=1))
    return panel._replace(X=X, events=events, owner=moved_parameters(panel), shifts=Shifts())


def owners_with(moved: Ints, changing: np.ndarray) -> Ints:
    """Return `Panel.owner`, given the parameter that each coefficient moves, and which change."""
    return np.where(changing, moved[-1] + changing.cumsum(), moved)


def with_changing(panel: Panel, changing: np.ndarray) -> Panel:
    """Return the same rows with these terms as columns of X. They include any that already are."""
    before = changing_terms(panel)
    if np.array_equal(before, changing):
        return panel
    moved = moved_parameters(panel)
    added = changing & ~before
    places = panel.shift_columns.start + before.cumsum()[added]
    X = np.insert(panel.X, places, panel.design[:, added][panel.subject], axis=1)
    events = panel.events
    if panel.has_doses:  # the records have no history of the new ones
        events = np.insert(events, FIELDS - 1 + places, np.nan, axis=1)
    return panel._replace(
        X=np.ascontiguousarray(X),
        events=np.ascontiguousarray(events),
        design=np.where(changing, 1.0, panel.design),
        owner=owners_with(moved, changing),
        shifts=panel.shifts._replace(targets=moved[changing]),
    )


def shift_names(schema: Schema, panel: Panel) -> list[str]:
    """Return what each of the panel's `shift_columns` is called."""
    terms = np.array(schema.coef_names)[changing_terms(panel)].tolist()
    return terms + [schema.name_of(schema.subgroup_col)] * bool(schema.inner)


def typical_parameters(panel: Panel, beta: Floats) -> Floats:
    """Return each curve parameter's mean over the subjects, without their random effects."""
    return subject_parameters(panel, panel.population(beta)).mean(axis=0)
