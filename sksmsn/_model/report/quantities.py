"""The reported parameters: their names, values and ranges, and which of them lie on a limit."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from sksmsn._components import dispersion
from sksmsn._components.error_models import correlation_values, error_values, level_variances
from sksmsn._components.mixing import LAWS, Range
from sksmsn._components.student_errors import DF_RANGE
from sksmsn._kernels.coordinates import HELD_SIGMA2, HELD_THETA
from sksmsn._kernels.mixing import CONTAMINATED, STUDENT
from sksmsn._kernels.noise import COMBINED
from sksmsn._kernels.panel import LEVEL
from sksmsn._kernels.records import Parameters
from sksmsn._kernels.student_rows import LEAST_DF
from sksmsn._model.fixed import apart_from, level_suffixes, variance_names
from sksmsn._model.model import SINGULAR, Model
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints

HELD = "it is held fixed"
#: A ν is at an end of its range within this share of it.
_AT_LIMIT = 1e-4


class Quantity(NamedTuple):
    """One reported parameter."""

    name: str
    low: float = -np.inf
    high: float = np.inf
    reason: str = ""  # why no kind of standard error exists for it


def _entries(free: np.ndarray) -> tuple[Ints, Ints]:
    """Return the rows and columns of a dispersion matrix's `free` entries."""
    rows, columns = np.nonzero(np.triu(free))
    return rows, columns


def values(model: Model, theta: Parameters) -> Floats:
    """Return the quantities at `theta`, with car1's decay rate in place of its correlation."""
    noise = theta.noise
    random = model.random
    inner = dispersion.inner_dispersion(theta, model.inner)
    return np.concatenate(
        [
            theta.beta,
            level_variances(theta, model.schema.error_units),
            dispersion.dispersion(theta, random)[_entries(model.effects.free_entries)],
            dispersion.skewness(theta, random)[1] if model.theta.skewed and len(random) else [],
            inner[_entries(model.effects.inner.free_entries)],
            dispersion.nu_of(theta) if model.nu_estimated else [],
            error_values(noise),
            [noise.df] if noise.estimates_df else [],
            noise.serial if noise.continuous else correlation_values(noise),
        ]
    )


def as_reported(model: Model, point: Floats) -> Floats:
    """Carry quantities from the scale of `values` to that of the fitted attributes."""
    out = point.copy()
    if model.theta.noise.continuous:
        out[-1] = np.exp(-out[-1])
    return out


def estimates(model: Model) -> Floats:
    """Return the quantities as the fitted attributes give them."""
    return as_reported(model, values(model, model.theta))


def absent_effects(model: Model, inner: bool = False) -> np.ndarray:
    """Mark the subjects' effects, or the `inner` ones, whose variance is zero."""
    root, rows = (model.theta.inner, model.inner) if inner else (model.theta.loadings, model.random)
    return np.linalg.norm(root[rows], axis=1) < SINGULAR * model.scale[rows]


def nu_at_limit(model: Model) -> bool:
    """Whether an estimated ν ended at an end of its range."""
    # The share of outlying subjects may rightly be as small as one in all of them.
    margin = min(_AT_LIMIT, 0.1 / model.training.panel.n_subjects)
    shares = map(Range.share, LAWS[model.theta.law].ranges, model.theta.nu)
    return model.nu_estimated and not all(margin < share < 1 - margin for share in shares)


def error_nu_at_limit(model: Model) -> bool:
    """Whether the errors' own ν was estimated, and ended at an end of its range."""
    noise = model.theta.noise
    return noise.estimates_df and not _AT_LIMIT < DF_RANGE.share(noise.df) < 1 - _AT_LIMIT


def has_normal_errors(model: Model) -> bool:
    """Whether t errors came out as normal ones, so that their ν is only a cap."""
    return error_nu_at_limit(model) and model.theta.noise.df > 2 * LEAST_DF


def has_normal_limit(model: Model) -> bool:
    """Whether ν ended where the tails are the normal ones, so that its value is only a cap."""
    return nu_at_limit(model) and dispersion.has_light_tails(model.theta)


def infinite_estimates(model: Model) -> dict[str, float]:
    """Return what to show for the estimates whose stored value is only a cap: NaN, or infinity."""
    names = [one.name for one in quantities(model)[len(model.theta.beta) :]]
    out = {name: np.nan for name in names if model.on_boundary and name.startswith("lambda[")}
    if has_normal_limit(model):
        limit = np.nan if model.theta.law == CONTAMINATED else np.inf
        out |= {name: limit for name in names if name.startswith("nu")}
    if has_normal_errors(model):
        out[names[-1]] = np.inf
    return out


def _dispersion(
    name: str, effects: list[str], free: np.ndarray, absent: np.ndarray
) -> list[Quantity]:
    out = []
    for a, b in zip(*_entries(free), strict=True):
        reason = "a variance is zero, the end of its range" if absent[a] or absent[b] else ""
        low = 0 if a == b else -np.inf
        out.append(Quantity(f"{name}[{effects[a]},{effects[b]}]", low, reason=reason))
    return out


def _inner_effects(model: Model) -> list[Quantity]:
    names = [model.schema.param_names[j] for j in model.inner]
    absent = absent_effects(model, inner=True)
    return _dispersion("subgroup_D", names, model.effects.inner.free_entries, absent)


def _effects(model: Model) -> list[Quantity]:
    names = [model.schema.param_names[j] for j in model.random]
    out = _dispersion("D", names, model.effects.free_entries, absent_effects(model))
    if not model.theta.skewed:
        return out
    reason = ""
    if not (model.penalty or dispersion.shift(model.theta, model.random).any()):
        reason = "the fit is symmetric, and there the likelihood is flat in λ"
    elif model.singular_dispersion:
        reason = "D is singular, which leaves λ undetermined"
    elif model.on_boundary:
        reason = "λ is infinite on the boundary ‖δ‖ = 1"
    return out + [Quantity(f"lambda[{name}]", reason=reason) for name in names]


def _tails(model: Model) -> list[Quantity]:
    theta = model.theta
    if not (model.nu_estimated and LAWS[theta.law].ranges):
        return []
    reason = "ν is at an end of its range" if nu_at_limit(model) else ""
    if theta.law == CONTAMINATED:
        return [Quantity(name, 0, 1, reason) for name in ("nu1", "nu2")]
    # A skewed law needs a mean.
    return [Quantity("nu", theta.skewed * (1 if theta.law == STUDENT else 0.5), reason=reason)]


def _scale_reasons(model: Model) -> list[tuple[str, str]]:
    """Return each level's reasons for σ² and θ, where one part of a combined error has vanished."""
    noise = model.theta.noise
    panel = model.training.panel
    if noise.model != COMBINED:
        return [("", "")] * (1 + len(noise.levels))
    fitted = model.problem(panel, Threads()).evaluate(model.training.points)
    is_bounded = panel.sides == 0
    if panel.is_censored:
        is_bounded |= np.isfinite(panel.far_ends)
    reasons = []
    for level, theta in enumerate(error_values(noise)):
        rows = panel.marks[:, LEVEL] == level if len(noise.levels) else True
        ratio = abs(fitted[rows & is_bounded]) * theta
        is_pinned = len(model.held.errors) and np.isfinite(model.held.errors[level]).any()
        if ratio.min() > 100 and not is_pinned:
            reasons.append(("the error is purely proportional, so only σθ is determined",) * 2)
        else:
            reasons.append(("", "θ is zero, the end of its range" if ratio.max() < 0.01 else ""))
    return reasons


def quantities(model: Model) -> list[Quantity]:
    """Describe each entry of `values`."""
    noise = model.theta.noise
    coefficients = model.schema.coef_names
    combined = noise.model == COMBINED
    order = len(noise.serial)
    levels = list(zip(level_suffixes(model.schema), _scale_reasons(model), strict=True))
    rest = [Quantity(f"sigma2{suffix}", 0, reason=why) for suffix, (why, _) in levels]
    rest += _effects(model) + _inner_effects(model) + _tails(model)
    if len(error_values(noise)):
        low = 0 if combined else -np.inf
        rest += [Quantity(f"theta{suffix}", low, reason=why) for suffix, (_, why) in levels]
    if noise.estimates_df:
        reason = "it is at an end of its range" if error_nu_at_limit(model) else ""
        rest.append(Quantity("error_nu", LEAST_DF, reason=reason))
    if noise.continuous:
        rest.append(Quantity("car1", 0))
    else:
        # These are the extremes of a stationary process's coefficients.
        bounds = [math.comb(order, lag) for lag in range(1, order + 1)]
        rest += [Quantity(f"ar{lag}", -bound, bound) for lag, bound in enumerate(bounds, 1)]
    out = [Quantity(name) for name in coefficients]
    out += [one._replace(name=apart_from(one.name, coefficients)) for one in rest]
    held = held_values(model)
    return [one._replace(reason=HELD) if one.name in held else one for one in out]


def held_values(model: Model) -> dict[str, float]:
    """Return what `fixed` holds, by name."""
    schema = model.schema
    names = variance_names(schema, model.effects, model.theta.noise)
    errors = model.held.errors
    sigma2 = errors[:, HELD_SIGMA2] * np.square(schema.error_units or 1.0) if len(errors) else ()
    pairs = [
        *zip(schema.coef_names, () if model.fixed is None else model.fixed, strict=False),
        *zip(names.variances, model.held.variances, strict=False),
        *zip(names.inner_variances, model.held.inner_variances, strict=False),
        *zip(names.sigma2, sigma2, strict=False),
        *zip(names.theta, errors[:, HELD_THETA], strict=False),
    ]
    return {name: float(value) for name, value in pairs if not np.isnan(value)}


def given_values(model: Model) -> dict[str, float]:
    """Return the value of everything that `fixed` could hold, by name."""
    theta = model.theta
    names = variance_names(model.schema, model.effects, theta.noise)
    inner = dispersion.inner_dispersion(theta, model.inner)
    pairs = [
        *zip(model.schema.coef_names, theta.beta, strict=True),
        *zip(names.variances, dispersion.dispersion(theta, model.random).diagonal(), strict=True),
        *zip(names.sigma2, level_variances(theta, model.schema.error_units), strict=True),
        *zip(names.theta, error_values(theta.noise), strict=True),
        *zip(names.inner_variances, inner.diagonal(), strict=True),
    ]
    return {name: float(value) for name, value in pairs}


def index_of(described: list[Quantity]) -> pd.Index:
    return pd.Index([quantity.name for quantity in described], name="parameter")
