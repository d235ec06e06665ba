"""Whether one fitted model contains another, and whether the χ² law then holds between them."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import stats

from sksmsn._kernels.mixing import CONTAMINATED, NORMAL
from sksmsn._kernels.noise import COMBINED, CONSTANT, POWER, PROPORTIONAL
from sksmsn._kernels.panel import LEVEL
from sksmsn._model.model import Model
from sksmsn._model.report.intervals import strata_of
from sksmsn._model.report.quantities import held_values
from sksmsn._model.spans import added_coefficients, contains

#: A test at this level
_LEVEL = 0.05
#: is called too liberal if it would reject a true null hypothesis more often than this.
_TOO_OFTEN = 0.07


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


def _has_wider_errors(reduced: Model, full: Model) -> bool:
    """Errors that share U are a limit of t errors only if U is constant."""
    small = reduced.theta.noise
    large = full.theta.noise
    if small.drops_ties != large.drops_ties:
        return False
    if not large.df:
        return not small.df
    if large.estimates_df:
        return bool(small.df) or reduced.theta.law == NORMAL
    return small.df == large.df and not small.estimates_df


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
    nested = {
        "fixed effects": contains(full, reduced),
        "random effects": (
            _random_names(reduced) <= _random_names(full) if alike else q <= len(full.random)
        ),
        "subgroups": _has_more_subgroup_effects(reduced, full),
        "held variances": _holds_as_much(reduced, full),
        "covariance": _correlates_more(reduced, full, alike),
        "skewness": q == 0 or large.skewed or not small.skewed,
        "tails": tails,
        "error model": widened or scales[0] == scales[1],
        "error distribution": _has_wider_errors(reduced, full),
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
    if large.noise.df and not small.noise.df:
        yield f"Normal errors (error_nu = ∞) are {edge}"
    if large.noise.model == COMBINED != small.noise.model:
        yield f"A combined error with one part only is {edge}"
    if large.noise.continuous and not len(small.noise.serial):
        yield f"A continuous-time correlation of zero is {edge}"
    if (size := _true_size(reduced, full)) > _TOO_OFTEN:
        yield (
            f"With so few replicates it rejects a true null hypothesis about {size:.0%} of the "
            f"time at {_LEVEL:.0%}. inference.anova allows for that, in testing a term."
        )


def _size_in_regression(n_tested: int, df: float, n_spent: float) -> float:
    """Return the test's size for some of a regression's terms, whose statistic is a known one of F.

    With n replicates, it is n log(1 + n_tested F / df).
    """
    if df < 1:
        return 1.0
    critical = stats.chi2.isf(_LEVEL, n_tested)
    F = np.expm1(critical / (df + n_spent)) * df / n_tested
    return float(stats.f.sf(F, n_tested, df))


def _true_size(reduced: Model, full: Model) -> float:
    """Return about how often the test rejects a true null hypothesis, for lack of replicates."""
    left, spent = strata_of(full)
    n_added = int(np.sum(~full.is_fixed) - np.sum(~reduced.is_fixed))
    tested = np.flatnonzero(added_coefficients(reduced, full) & (n_added > 0))
    sizes = [_size_in_regression(n_added, left[j], spent[j]) for j in tested]
    n_correlations = len(_pairs(full)) - len(_pairs(reduced))
    if n_correlations > 0 and len(reduced.random) == len(full.random):
        # A correlation is the regression of one random effect on another.
        for j in full.training.panel.intercepts[full.random]:
            n_replicates = left[j] + spent[j] * (not full.reml)
            sizes.append(
                _size_in_regression(n_correlations, left[j] - 1, n_replicates - left[j] + 1)
            )
    return max(sizes, default=_LEVEL)
