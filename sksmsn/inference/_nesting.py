"""How two fitted models relate: in their data, and in where the smaller lies within the larger."""

import math
from collections.abc import Iterator

import numpy as np

from sksmsn._kernels.mixing import CONTAMINATED, NORMAL
from sksmsn._kernels.noise import COMBINED, CONSTANT, POWER, PROPORTIONAL
from sksmsn._kernels.panel import LEVEL
from sksmsn._model.model import Model
from sksmsn._model.report.quantities import held_values
from sksmsn._utils.typing import Floats


def _sorted_rows(model: Model, features: list[str], grouped: bool) -> Floats:
    panel, names = model.training.panel, model.schema.feature_names
    columns = [panel.y, panel.sides, *(panel.X[:, names.index(name)] for name in features)]
    if grouped:
        # Subjects are told apart by their responses, so that their ids may be written otherwise.
        extremes = (pick.reduceat(panel.y, panel.offsets[:-1]) for pick in (np.minimum, np.maximum))
        columns += [mark[panel.subject] for mark in (panel.sizes, *extremes)]
    return np.column_stack(columns)[np.lexsort(columns)]


def data_difference(first: Model, second: Model) -> str | None:
    """Say how the training data differ, in anything but order, among what both models use."""
    one, other = first.schema, second.schema
    if len(first.order) != len(second.order):
        return f"one has {len(first.order)} rows and the other {len(second.order)}"
    # An array's columns are named by position, which identifies them only at the same width.
    comparable = (one.columns and other.columns) or one.n_columns == other.n_columns
    shared = [name for name in one.feature_names if comparable and name in other.feature_names]
    grouped = first.training.ids is not None and second.training.ids is not None
    checks: list[tuple[str, list[str], bool]] = [
        ("their responses differ, or are censored differently", [], False)
    ]
    checks += [(f"their column {name!r} differs", [name], False) for name in shared]
    checks.append(("their rows belong to different subjects", shared, grouped))
    for difference, features, by_subject in checks:
        left, right = (_sorted_rows(model, features, by_subject) for model in (first, second))
        if not np.array_equal(left, right):
            return difference
    return None


def _random_names(model: Model) -> set[str]:
    return {model.schema.param_names[j] for j in model.random}


def _pairs(model: Model) -> set[frozenset[str]]:
    """Return the pairs of random effects that may be correlated."""
    names = [model.schema.param_names[j] for j in model.random]
    pairs = np.argwhere(np.triu(model.effects.free_entries, 1))
    return {frozenset((names[a], names[b])) for a, b in pairs}


def _correlates_more(reduced: Model, full: Model, alike: bool) -> bool:
    small, large = _pairs(reduced), _pairs(full)
    if not alike:
        return not full.effects.is_blocked or len(small) <= len(large)
    return {pair for pair in small if pair <= _random_names(full)} <= large


def _refines(reduced: Model, full: Model) -> bool:
    """Whether rows that share a level of `error_by` in `full` do so in `reduced` too."""
    if not len(reduced.theta.noise.levels) or not len(full.theta.noise.levels):
        return not len(reduced.theta.noise.levels)
    small, large = (model.training.panel for model in (reduced, full))
    outer = [set(small.y[small.marks[:, LEVEL] == j]) for j in np.unique(small.marks[:, LEVEL])]
    inner = [set(large.y[large.marks[:, LEVEL] == j]) for j in np.unique(large.marks[:, LEVEL])]
    return all(any(rows <= others for others in outer) for rows in inner)


def _inner_pairs(model: Model) -> set[frozenset[str]]:
    """Return the subgroups' effects, alone and in the pairs that may be correlated."""
    names = [model.schema.param_names[j] for j in model.inner]
    return {
        frozenset((names[a], names[b])) for a, b in np.argwhere(model.effects.inner.free_entries)
    }


def _has_more_subgroup_effects(reduced: Model, full: Model) -> bool:
    if not len(reduced.inner):
        return True
    is_same_column = reduced.schema.subgroup_col == full.schema.subgroup_col
    return is_same_column and _inner_pairs(reduced) <= _inner_pairs(full)


def _holds_as_much(reduced: Model, full: Model) -> bool:
    """Whether `reduced` holds each variance that `full` does, and at the same value."""
    few, many = held_values(full), held_values(reduced)
    names = set(few) - set(full.schema.coef_names)
    return all(math.isclose(few[name], many.get(name, math.nan)) for name in names)


def unnested_parts(reduced: Model, full: Model) -> list[str]:
    """Name the parts of `reduced` that are certainly no special case of `full`'s."""
    small, large, q = reduced.theta, full.theta, len(reduced.random)
    alike = set(reduced.schema.param_names) <= set(full.schema.param_names)
    if full.nu_estimated:
        tails = small.law in (NORMAL, large.law)
    else:
        tails = (small.law, small.nu, reduced.nu_estimated) == (large.law, large.nu, False)
    scales = small.noise.model, large.noise.model
    widened = scales[0] in (CONSTANT, PROPORTIONAL) and scales[1] in (COMBINED, POWER)
    held = dict(
        zip(reduced.schema.coef_names, np.where(reduced.is_fixed, small.beta, np.nan), strict=True)
    )
    pairs = zip(full.schema.coef_names, large.beta, full.is_fixed, strict=True)
    agree = all(held.get(name, value) == value for name, value, fixed in pairs if fixed)
    nested = {
        "fixed effects": np.sum(~reduced.is_fixed) <= np.sum(~full.is_fixed) and agree,
        "random effects": (
            _random_names(reduced) <= _random_names(full) if alike else q <= len(full.random)
        ),
        "subgroups": _has_more_subgroup_effects(reduced, full),
        "held variances": _holds_as_much(reduced, full),
        "covariance": _correlates_more(reduced, full, alike),
        "skewness": q == 0 or large.skewed or not small.skewed,
        "tails": tails,
        "error model": widened or scales[0] == scales[1],
        "error_by": _refines(reduced, full),
        "weights": reduced.schema.weight_col == full.schema.weight_col,
        "correlation": len(small.noise.serial) <= len(large.noise.serial),
    }
    return [part for part, holds in nested.items() if not holds]


def irregularities(reduced: Model, full: Model) -> Iterator[str]:
    """Yield each way in which the null hypothesis is not an ordinary point of `full`."""
    small, large = reduced.theta, full.theta
    edge = "on the boundary of the full model, so the p-value tends to be too large."
    if reduced.penalty or full.penalty:
        yield "The test does not allow for the penalty: neither fit need be at its maximum."
    if len(reduced.random) < len(full.random) or len(reduced.inner) < len(full.inner):
        yield f"A variance of zero is {edge}"
    if large.skewed and not small.skewed and len(full.random):
        yield "At λ = 0 the information is singular or nearly so: the p-value may err either way."
    if small.law != large.law:
        if large.law == CONTAMINATED:
            yield "Normal tails are on the boundary of the full model, where ν is not identified."
        else:
            yield f"Normal tails (ν = ∞) are {edge}"
    if large.noise.model == COMBINED != small.noise.model:
        yield f"A combined error with one part only is {edge}"
    if large.noise.continuous and not len(small.noise.serial):
        yield f"A continuous-time correlation of zero is {edge}"
    covariates = zip(reduced.schema.covariates, full.schema.covariates, strict=False)
    if reduced.schema.param_names == full.schema.param_names and not all(
        set(few) <= set(many) for few, many in covariates
    ):
        yield "The reduced model has a covariate that the full one lacks, so it may not be nested."
