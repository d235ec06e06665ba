"""Wald intervals and tests, corrected for small samples and kept within each parameter's range."""

from enum import IntEnum

import numpy as np
import pandas as pd
from scipy import special, stats

from sksmsn._components.dispersion import scaled_root, symmetric_root
from sksmsn._input.shifts import moved_parameters, terms_by_row
from sksmsn._kernels.panel import Panel
from sksmsn._model.model import Model
from sksmsn._model.report.errors import Errors
from sksmsn._model.report.quantities import Quantity, estimates, index_of, values
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.scales import beta_information
from sksmsn._utils.arguments import check_confidence
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints


class _Stratum(IntEnum):
    """The units that are a coefficient's replicates."""

    SUBJECTS = 0
    SUBGROUPS = 1
    ROWS = 2


def _finest_changes(panel: Panel) -> Ints:
    """Return the smallest units between which each coefficient's term changes."""
    strata = np.full(len(panel.owner), _Stratum.SUBJECTS.value)
    if len(panel.shifts.targets):
        order = np.argsort(panel.series, kind="stable")
        changes = np.diff(terms_by_row(panel)[order], axis=0) != 0
        for stratum, units in (_Stratum.SUBGROUPS, panel.subject), (_Stratum.ROWS, panel.series):
            strata[changes[np.diff(units[order]) == 0].any(axis=0)] = stratum
    return strata


def strata_of(model: Model, *, only_subjects: bool = False) -> tuple[Floats, Floats]:
    """Return each coefficient's degrees of freedom, and how many its stratum has spent.

    A term's replicates are the largest units within which it is constant, and between which its
    parameter varies at random. Failing those, they are the rows.
    """
    panel = model.training.panel
    moved = moved_parameters(panel)
    changes = _finest_changes(panel)
    is_random = np.isin(moved, model.random)
    strata = np.full(len(moved), _Stratum.ROWS.value)
    strata[np.isin(moved, model.inner) & (changes <= _Stratum.SUBGROUPS)] = _Stratum.SUBGROUPS
    strata[is_random & (changes == _Stratum.SUBJECTS)] = _Stratum.SUBJECTS
    if only_subjects:
        strata[:] = _Stratum.SUBJECTS

    # The rows are shared by all parameters, whereas each has its own random effects.
    pools = np.where(strata == _Stratum.ROWS, -1, moved * len(_Stratum) + strata)
    spent = (pools[:, None] == pools) @ (1.0 * ~model.is_fixed)
    n_subgroups = np.bincount(np.unique(panel.series) // max(panel.n_slots, 1))
    n_effects = len(np.setdiff1d(model.random, model.inner)) + len(model.inner) * n_subgroups
    rows_left = np.maximum(np.bincount(panel.subject, panel.sides == 0) - n_effects, 0).sum()
    replicates = np.choose(
        strata,
        [
            panel.n_subjects,
            n_subgroups.sum() - is_random * panel.n_subjects,
            max(rows_left, panel.n_subjects),
        ],
    )
    return np.maximum(replicates - spent, 0).astype(float), spent


def small_sample_law(errors: Errors) -> tuple[Floats, Floats]:
    """Return the degrees of freedom of each estimate's t law, and its scale in standard errors."""
    df = np.full(len(errors.root), np.inf)
    scale = np.ones(len(errors.root))
    # The score kind errs on the large side by itself, and the paper pairs it with the normal law.
    if errors.kind != "score":
        left, spent = strata_of(errors.model, only_subjects=errors.kind == "sandwich")
        df[: len(left)] = left
        # Maximum likelihood divides a sum of squares by df + spent, and REML by df.
        if errors.model.reml and errors.kind == "hessian":
            spent = np.zeros(len(left))
        scale[: len(left)] *= np.sqrt(1 + spent / np.where(left > 0, left, np.nan))
    return df, scale


def coefficient_spread(errors: Errors) -> tuple[Floats, Floats]:
    """Return a square root of the scale matrix of β's t law, and the degrees of freedom.

    Where a standard error is missing, the linearised model's information on β alone stands in.
    """
    model = errors.model
    p = len(errors.model.theta.beta)
    df, scale = (part[:p] for part in small_sample_law(errors))
    root = np.where(model.is_fixed[:, None], 0.0, errors.root[:p])
    if not np.isfinite(root).all():
        problem = model.problem(model.training.panel, Threads())
        expansion = linearise(problem, model.training.points, model.theta)
        matrix = beta_information(problem, model.theta, expansion)
        matrix = np.nan_to_num(problem.basis.T @ matrix @ problem.basis)
        unit = np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf) ** -0.5
        inverse = np.linalg.pinv(matrix * unit * unit[:, None], rcond=1e-14, hermitian=True)
        root = np.dot(problem.basis * unit, symmetric_root(inverse.astype(float)))
    return scaled_root(root @ root.T) * np.nan_to_num(scale, nan=2.0)[:, None], np.maximum(df, 1)


def moved(quantity: Quantity, value: float, steps: Floats) -> Floats:
    """Take these steps from `value`, on a scale that stretches its range over the whole line."""
    low = quantity.low
    high = quantity.high
    if low == -np.inf or np.isnan(steps).any():
        return value + steps
    if not low < value < high:
        return (value + steps).clip(low, high)
    if high == np.inf:
        with np.errstate(over="ignore"):
            return low + (value - low) * np.exp(steps / (value - low))
    share = (value - low) / (high - low)
    steps = steps / ((value - low) * (1 - share))
    return low + (high - low) * special.expit(special.logit(share) + steps)


def wald_table(errors: Errors, confidence: float) -> pd.DataFrame:
    """Return each parameter's estimate, error and limits, and each coefficient's test of zero."""
    check_confidence(confidence)
    model = errors.model
    (df, scale) = small_sample_law(errors)
    scale *= np.linalg.norm(errors.root, axis=1)
    centres = values(model, model.theta)
    margins = stats.t.isf((1 - float(confidence)) / 2, df) * scale
    limits = np.array(list(map(moved, errors.described, centres, np.outer(margins, [-1, 1]))))
    if model.theta.noise.continuous:
        limits[-1] = np.exp(-limits[-1, ::-1])
    p_values = 2 * stats.t.sf(abs(centres) / scale, df)
    p_values[len(model.theta.beta) :] = np.nan
    columns = {
        "estimate": estimates(model),
        "std_error": errors.standard_errors().to_numpy(),
        "lower": limits[:, 0],
        "upper": limits[:, 1],
        "df": df,
        "p_value": p_values,
    }
    table = errors.label(pd.DataFrame(columns, index_of(errors.described)))
    for name in table.index[df == 0]:
        table.attrs["reasons"].setdefault(name, "no degrees of freedom are left for an interval")
    return table
