"""Read the argument `fixed`, whose names are those of `standard_errors`."""

import re
from typing import Any, NamedTuple

import numpy as np

from sksmsn._components.effects import Effects
from sksmsn._components.held import Held
from sksmsn._input import Schema
from sksmsn._input.parameters import check_fixed
from sksmsn._kernels.noise import COMBINED, WITH_THETA
from sksmsn._kernels.records import Noise
from sksmsn._utils.messages import unknown_choice
from sksmsn._utils.typing import Floats

#: The reported parameters that `fixed` does not hold, and what to do instead.
_OTHERS = {
    r"nu[12]?": "Use the argument nu.",
    r"lambda\[.*\]": "For no skewness, use a symmetric distribution.",
    r"(?:subgroup_)?D\[(.*),(?!\1\]).*\]": 'For a zero, use covariance="diag" or blocks.',
    r"c?ar\d+": "For no correlation, set correlation=None.",
}


class Names(NamedTuple):
    """The names of a model's variances."""

    variances: list[str]  # of D's diagonal
    sigma2: list[str]  # of each level's σ²,
    theta: list[str]  # and its θ, if the error model has one
    inner_variances: list[str]


def apart_from(name: str, coefficients: tuple[str, ...]) -> str:
    """Return a parameter's name, which gives way to a curve's own "nu" or "theta"."""
    while name in coefficients:
        name += "_"
    return name


def level_suffixes(schema: Schema) -> list[str]:
    return [f"[{level}]" for level in schema.error_levels] or [""]


def variance_names(schema: Schema, effects: Effects, noise: Noise) -> Names:
    random = [schema.param_names[j] for j in effects.parameters]
    inner = [schema.param_names[j] for j in schema.inner]
    suffixes = level_suffixes(schema)
    groups = (
        [f"D[{name},{name}]" for name in random],
        [f"sigma2{suffix}" for suffix in suffixes],
        [f"theta{suffix}" for suffix in suffixes if noise.model in WITH_THETA],
        [f"subgroup_D[{name},{name}]" for name in inner],
    )
    return Names(*([apart_from(name, schema.coef_names) for name in group] for group in groups))


def held_coefficients(fixed: Any, schema: Schema) -> Floats | None:
    """Return each coefficient's held value or NaN, or None if none is held."""
    given = check_fixed(fixed)
    values = np.array([given.get(name, np.nan) for name in schema.coef_names])
    return values if np.isfinite(values).any() else None


def held_variances(fixed: Any, schema: Schema, effects: Effects, noise: Noise) -> Held:
    """Return the held variances, or raise for a name or a value that the model cannot hold."""
    given = check_fixed(fixed)
    if not given:
        return Held()
    names = variance_names(schema, effects, noise)
    known = [*schema.coef_names, *names.sigma2, *names.variances, *names.theta]
    known += names.inner_variances
    for name in given:
        if name not in known:
            raise _unknown(name, known)
    _check_signs(given, names, noise)

    variances, sigma2, theta, inner = (
        np.array([given.get(name, np.nan) for name in group]) for group in names
    )
    sigma2 /= np.square(schema.error_units or 1.0)
    errors = np.column_stack([sigma2, theta if len(theta) else np.full(len(sigma2), np.nan)])
    parts = (part if np.isfinite(part).any() else part[:0] for part in (variances, errors, inner))
    return Held(*parts)


def _unknown(name: Any, known: list[str]) -> Exception:
    for pattern, instead in _OTHERS.items():
        if re.fullmatch(pattern, str(name)):
            return ValueError(
                f"fixed holds coefficients, variances and theta, and not {name!r}. {instead}"
            )
    by_level = [one for one in known if one.startswith(f"{name}[")]
    if name in ("sigma2", "theta") and by_level:
        return ValueError(
            f"With error_by, each level has its own {name}. Name one in fixed: {by_level}."
        )
    return unknown_choice("fixed coefficient or variance", name, known)


def _check_signs(given: dict[str, float], names: Names, noise: Noise) -> None:
    for name in names.variances + names.sigma2 + names.inner_variances:
        if given.get(name, 1.0) <= 0:
            hint = " For none, leave the parameter out of random." * (name in names.variances)
            raise ValueError(
                f"fixed for {name!r} is a variance, so it must be positive, not {given[name]:g}."
                f"{hint}"
            )
    for name in names.theta if noise.model == COMBINED else ():
        if given.get(name, 0.0) < 0:
            raise ValueError(
                f"fixed for {name!r} is the ratio of a combined error's two parts, so it must be "
                f"at least 0, not {given[name]:g}."
            )
