"""Compare two fits' fixed effects by the space that they span, whatever their terms are called."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, qr

from sksmsn._input.shifts import moved_parameters, terms_by_row
from sksmsn._model.model import Model
from sksmsn._model.pairing import row_classes
from sksmsn._utils.typing import Floats

#: A column lies in a span if what is left of it is below this share of its length.
_LEFT_OVER = 1e-8
#: Designs whose log-volumes differ by less than this give the same restricted likelihood.
_SAME_VOLUME = 1e-6


class Design(NamedTuple):
    """What each coefficient multiplies, with a column for each."""

    free: Floats
    offset: Floats  # what the held ones add


def _designs(first: Model, second: Model) -> tuple[Design, Design] | None:
    """Return both designs on the same rows, or None if the curves' parameters differ.

    Rows that cannot be told apart are added up, which keeps any linear relation among columns.
    """
    is_linear = first.curve.is_linear and second.curve.is_linear
    if not is_linear and first.schema.param_names != second.schema.param_names:
        return None
    designs = []
    for model, classes in zip((first, second), row_classes(first, second), strict=True):
        panel = model.training.panel
        moved = moved_parameters(panel)
        terms = terms_by_row(panel)
        if is_linear:  # whose terms may be features in one model, and covariates in the other
            terms = terms * np.column_stack([np.ones(len(terms)), panel.features])[:, moved]
        columns = np.zeros((classes.max() + 1, len(moved)))
        np.add.at(columns, classes, terms)
        if not is_linear:
            columns = block_diag(*(columns[:, moved == j] for j in np.unique(moved)))
        held = model.is_fixed
        designs.append(Design(columns[:, ~held], columns[:, held] @ model.theta.beta[held]))
    return designs[0], designs[1]


def _within(columns: Floats, span: Floats) -> np.ndarray:
    """Mark the columns that are combinations of those of `span`."""
    lengths = np.linalg.norm(span, axis=0)
    span = span[:, lengths > 0] / lengths[lengths > 0]
    left = columns - span @ np.linalg.lstsq(span, columns, rcond=None)[0]
    return np.linalg.norm(left, axis=0) <= _LEFT_OVER * np.linalg.norm(columns, axis=0)


def _held_by_name(model: Model) -> dict[str, float]:
    values = np.where(model.is_fixed, model.theta.beta, np.nan)
    return dict(zip(model.schema.coef_names, values.tolist(), strict=True))


def contains(full: Model, reduced: Model) -> bool:
    """Whether `full` can take any fixed effects that `reduced` can, as far as can be checked."""
    if (designs := _designs(reduced, full)) is None:
        held = _held_by_name(reduced)
        pairs = [pair for pair in _held_by_name(full).items() if not np.isnan(pair[1])]
        agree = all(held.get(name, value) == value for name, value in pairs)
        return agree and bool(np.sum(~reduced.is_fixed) <= np.sum(~full.is_fixed))
    small, large = designs
    gap = np.where(np.isclose(small.offset, large.offset, atol=0), 0, small.offset - large.offset)
    return bool(_within(np.column_stack([small.free, gap]), large.free).all())


def added_coefficients(reduced: Model, full: Model) -> np.ndarray:
    """Mark the coefficients of `full` that those of `reduced` cannot stand in for."""
    added = ~full.is_fixed
    if (designs := _designs(reduced, full)) is None:
        held = _held_by_name(reduced)
        return added & [not np.isnan(held.get(name, 0.0)) for name in full.schema.coef_names]
    small, large = designs
    added[added] = ~_within(large.free, small.free)
    return added


def have_same_fixed_effects(first: Model, second: Model) -> bool:
    """Whether restricted likelihoods can be compared, which takes the same units too."""
    designs = _designs(first, second)
    if designs is None or first.curve.name != second.curve.name:
        return False
    if not (contains(first, second) and contains(second, first)):
        return False
    # The restriction has log |XᵀV⁻¹X|, so it changes with the volume that X's columns span.
    one, other = (_log_volume(design.free) for design in designs)
    return abs(one - other) < _SAME_VOLUME


def _log_volume(columns: Floats) -> float:
    (triangle,) = qr(columns, mode="r")
    return float(np.log(abs(triangle.diagonal())).sum())
