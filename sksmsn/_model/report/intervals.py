"""Wald intervals and tests, corrected for small samples and kept within each parameter's range."""

import numpy as np
import pandas as pd
from scipy import special, stats

from sksmsn._components.dispersion import scaled_root, symmetric_root
from sksmsn._model.report.errors import Errors
from sksmsn._model.report.quantities import Quantity, estimates, index_of, values
from sksmsn._solvers.linearisation import (
    linearise,
)
from sksmsn._solvers.scales import beta_information
from sksmsn._utils.arguments import check_confidence
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats


def _strata(errors: Errors) -> tuple[Floats, Floats]:
    """Return each coefficient's degrees of freedom, and how many its stratum has spent.

    Subjects are the replicates for the terms of a random parameter, and rows for the others.
    """
    panel = errors.model.training.panel
    random = errors.model.random
    between = np.isin(panel.owner, random) | (errors.kind == "sandwich")
    free = ~errors.model.is_fixed
    spent = np.where(between, np.bincount(panel.owner, free)[panel.owner], np.sum(free & ~between))
    rows_left = np.maximum(np.bincount(panel.subject, panel.sides == 0) - len(random), 0).sum()
    replicates = np.where(between, panel.n_subjects, max(rows_left, panel.n_subjects))
    return np.maximum(replicates - spent, 0).astype(float), spent


def small_sample_law(errors: Errors) -> tuple[Floats, Floats]:
    """Return the degrees of freedom of each estimate's t law, and its scale in standard errors."""
    df = np.full(len(errors.root), np.inf)
    scale = np.ones(len(errors.root))
    # The score kind errs on the large side by itself, and the paper pairs it with the normal law.
    if errors.kind != "score":
        left, spent = _strata(errors)
        df[: len(left)] = left
        # Maximum likelihood divides a sum of squares by df + spent, not by df.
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


def _limits(quantity: Quantity, value: float, margin: float) -> Floats:
    """Step by `margin` each way, on a scale that stretches the range over the whole line."""
    low = quantity.low
    high = quantity.high
    steps = np.array([-margin, margin])
    if low == -np.inf or np.isnan(margin):
        return value + steps
    if high == np.inf:
        with np.errstate(over="ignore"):
            return low + (value - low) * np.exp(steps / (value - low))
    share = (value - low) / (high - low)
    steps /= (value - low) * (1 - share)
    return low + (high - low) * special.expit(special.logit(share) + steps)


def wald_table(errors: Errors, confidence: float) -> pd.DataFrame:
    """Return each parameter's estimate, error and limits, and each coefficient's test of zero."""
    check_confidence(confidence)
    model = errors.model
    (df, scale) = small_sample_law(errors)
    scale *= np.linalg.norm(errors.root, axis=1)
    centres = values(model, model.theta)
    margins = stats.t.isf((1 - float(confidence)) / 2, df) * scale
    limits = np.array(list(map(_limits, errors.described, centres, margins)))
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
