"""Let covariates change within the subjects of new rows, though they did not in the fit."""

from dataclasses import replace

import numpy as np

from sksmsn._input import Rows, match_subjects
from sksmsn._input.shifts import changing_terms, moved_parameters, n_own, with_changing
from sksmsn._model.model import Model, Subjects
from sksmsn._solvers.problem import Scales
from sksmsn._utils.typing import Floats

#: A covariate has changed if it differs by this share from the subject's history.
_CHANGED = 1e-6


def has_changed(before: Floats, now: Floats) -> np.ndarray:
    return abs(now - before) > _CHANGED * abs(before)


def aligned(model: Model, rows: Rows, *, continuing: bool) -> tuple[Model, Rows]:
    """Return the model and the rows, with the same terms taken as changing.

    If the rows are `continuing` the subjects' histories, so is any term that differs from those.
    """
    if not model.schema.levels:
        return model, rows
    changing = changing_terms(model.known.panel) | changing_terms(rows.panel)
    if continuing:
        changing |= _differs_from_history(model, rows)
    rows = rows._replace(panel=with_changing(rows.panel, changing))
    if np.array_equal(changing, changing_terms(model.known.panel)):
        return model, rows
    return _with_changing(model, changing, rows), rows


def _differs_from_history(model: Model, rows: Rows) -> np.ndarray:
    known = model.known
    if rows.ids is None or known.ids is None or not len(known.ids):
        return np.zeros(len(model.theta.beta), dtype=bool)
    source = match_subjects(known.ids, rows.ids, quietly=True)
    before = known.panel.design[source[source >= 0]]
    now = rows.panel.design[source >= 0]
    return np.count_nonzero(has_changed(before, now), axis=0) > 0


def _with_changing(model: Model, changing: np.ndarray, rows: Rows) -> Model:
    """Return the same model, in whose φ these coefficients have entries of their own."""
    panel = model.known.panel
    theta = model.theta
    k = n_own(panel)
    targets = moved_parameters(panel)[changing]
    first = rows.panel.shift_columns.start
    sizes = abs(rows.panel.X[:, first : first + len(targets)]).max(axis=0)

    def scaled(values: Floats) -> Floats:
        """A coefficient's scale is that of its parameter, over the size of its term."""
        return np.append(values[:k], values[targets] / np.where(sizes > 0, sizes, 1.0))

    def padded(root: Floats) -> Floats:
        return np.vstack([root[:k], np.zeros((len(targets), root.shape[1]))]) if len(root) else root

    training = _subjects_with(model.training, theta.beta, changing)
    is_conditioned = model.known is not model.training
    return replace(
        model,
        theta=theta._replace(loadings=padded(theta.loadings), inner=padded(theta.inner)),
        scales=Scales(*map(scaled, model.scales)),
        scale=scaled(model.scale),
        training=training,
        known=_subjects_with(model.known, theta.beta, changing) if is_conditioned else training,
        cache=model.cache.setdefault(f"changing {changing.tolist()}", {}),
    )


def _subjects_with(subjects: Subjects, beta: Floats, changing: np.ndarray) -> Subjects:
    before = subjects.panel
    after = with_changing(before, changing)
    k = n_own(before)

    def moved(phi: Floats) -> Floats:
        effects = phi - before.population(beta)
        out = after.population(beta)
        out[:, :k] += effects[:, :k]
        out[:, after.n_parameters :] = effects[:, before.n_parameters :]
        return out

    posterior = subjects.posterior._replace(phi=moved(subjects.posterior.phi))
    return subjects._replace(panel=after, points=moved(subjects.points), posterior=posterior)
