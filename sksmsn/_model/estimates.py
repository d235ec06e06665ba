"""A model's parameters as plain values, and back: `estimates` and the keywords that it gives."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sksmsn._components import dispersion
from sksmsn._components.effects import Term
from sksmsn._components.error_models import (
    ERROR_MODELS,
    correlation_values,
    error_values,
    level_variances,
    partial_correlations,
)
from sksmsn._components.mixing import Distribution
from sksmsn._components.student_errors import check_error_nu
from sksmsn._input import Schema
from sksmsn._input.expressions import BARE
from sksmsn._kernels.noise import COMBINED, WITH_THETA
from sksmsn._kernels.records import RATIO, THETA, Noise
from sksmsn._model.model import Model
from sksmsn._utils.messages import listing, suggestion
from sksmsn._utils.typing import Floats

#: D may miss symmetry or definiteness by this much, as a correlation, through rounding alone.
_ROUNDING = 1e-8


class Estimates(NamedTuple):
    """The keywords of `with_estimates`, as the user gave them."""

    coef: Any
    D: Any
    sigma2: Any
    lambda_: Any
    nu: Any
    error_params: Any
    correlation_params: Any
    levels: Any
    subgroup_D: Any
    error_nu: Any


def dispersion_of(model: Model) -> Floats:
    """Return D, with exact zeros between its blocks."""
    D = dispersion.dispersion(model.theta, model.random)
    return np.where(model.effects.free_entries, D, 0.0)


def inner_dispersion_of(model: Model) -> Floats:
    """Return the subgroups' dispersion matrix, likewise."""
    D = dispersion.inner_dispersion(model.theta, model.inner)
    return np.where(model.effects.inner.free_entries, D, 0.0)


def estimates_of(model: Model) -> dict[str, Any]:
    """Return those keywords that the model has, in types that JSON keeps."""
    theta = model.theta
    schema = model.schema
    variances = level_variances(theta, schema.error_units).tolist()
    by_level = dict(zip(map(str, schema.error_levels), variances, strict=False))
    nu = dispersion.nu_of(theta).tolist()
    optional = {
        "lambda_": dispersion.skewness(theta, model.random)[1].tolist() if theta.skewed else [],
        "nu": nu[0] if len(nu) == 1 else nu,
        "error_params": _by_level(error_values(theta.noise).tolist(), schema),
        "error_nu": theta.noise.df,
        "correlation_params": correlation_values(theta.noise).tolist(),
        "levels": _labels(schema),
        "subgroup_D": inner_dispersion_of(model).tolist(),
    }
    return {
        "coef": dict(zip(schema.coef_names, theta.beta.tolist(), strict=True)),
        "D": dispersion_of(model).tolist(),
        "sigma2": by_level or variances[0],
        **{name: value for name, value in optional.items() if value},
    }


def _by_level(values: list[float], schema: Schema) -> Any:
    return dict(zip(map(str, schema.error_levels), values, strict=False)) or values


def _labels(schema: Schema) -> dict[str, list[Any]]:
    texts = enumerate(schema.feature_names)
    found = {name: list(schema.labels_of(j)) for j, name in texts if schema.labels_of(j)}
    for key, levels in schema.levels.items():
        if levels is not None:
            found[schema.name_of(key)] = list(levels)
    for factor in schema.factors:
        if factor.levels is not None and factor.expression != BARE:
            found[factor.name] = list(factor.levels)
    return found


def read_numbers(name: str, given: Any) -> Floats:
    """Return an argument as an array of finite floats."""
    try:
        is_numeric = np.asarray(given).dtype.kind not in "USb"
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        is_numeric = False
    if not (is_numeric and np.isfinite(values).all()):
        raise ValueError(f"{name} must hold finite numbers, not {given!r}.")
    return values


def _in_order(name: str, given: Any, labels: list[str], what: str) -> Floats:
    """Return a value for each label, from a dict or Series by label or else from a sequence."""
    if isinstance(given, Mapping | pd.Series):
        by_label = {str(key): value for key, value in given.items()}
        if set(by_label) != set(labels):
            raise ValueError(
                f"{name} has {listing(by_label)}, but needs one value for each {what}: "
                f"{listing(labels)}."
            )
        given = [by_label[label] for label in labels]
    values = np.atleast_1d(read_numbers(name, given))
    if values.shape != (len(labels),):
        raise ValueError(f"{name} needs one value for each {what}, {listing(labels)}: {given!r}.")
    return values


def read_coefficients(coef: Mapping[str, float], schema: Schema) -> Floats:
    names = schema.coef_names
    hint = ""
    if schema.levels and any("[" in name for name in set(coef) ^ set(names)):
        hint = (
            " If X does not show all of a covariate's levels, list them with the reference first, "
            "as in levels={'SEX': ['F', 'M']}."
        )
    for name in coef:
        if name not in names:
            raise ValueError(
                f"coef has {name!r}, an unknown coefficient.{suggestion(name, names)} The model "
                f"has {listing(names)}.{hint}"
            )
    if missing := [name for name in names if name not in coef]:
        raise ValueError(
            f"coef has no value for {listing(missing)}. Give all of {listing(names)}.{hint}"
        )
    return np.array([coef[name] for name in names])


def read_dispersion(given: Any, names: list[str], free: np.ndarray, prefix: str = "") -> Floats:
    """Return D, for the effects of these names. `prefix` begins the arguments' names."""
    name = f"{prefix}D"
    q = len(names)
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        if not sorted(map(str, given.index)) == sorted(map(str, given.columns)) == sorted(names):
            raise ValueError(
                f"{name}'s rows are {listing(given.index)} and its columns "
                f"{listing(given.columns)}, but both must be the random effects, {listing(names)}."
            )
        given = given.loc[names, names]
    D = read_numbers(name, given)
    if D.size == q <= 1:
        D = D.reshape(q, q)
    if D.shape != (q, q):
        hint = " For variances alone, use np.diag." * (D.shape == (q,))
        raise ValueError(
            f"{name} must have shape ({q}, {q}), not {D.shape}, since the argument {prefix}random "
            f"gives it the effects [{listing(names)}].{hint}"
        )
    _check_definite(D, names, name)
    if (outside := (D != 0) & ~free).any():
        a, b = np.argwhere(outside)[0]
        raise ValueError(
            f"{name} has {D[a, b]:g} between {names[a]!r} and {names[b]!r}, where {prefix}"
            f'covariance says that it is zero. Set {prefix}covariance="full", or join their blocks.'
        )
    return (D + D.T) / 2


def _check_definite(D: Floats, names: list[str], name: str) -> None:
    variances = D.diagonal()
    if (variances < 0).any():
        raise ValueError(
            f"{name} is not positive semi-definite: the variance of "
            f"{names[variances.argmin()]!r} is {variances.min():g}."
        )
    bounds = np.sqrt(np.outer(variances, variances))
    if (uneven := abs(D - D.T) > _ROUNDING * bounds).any():
        a, b = np.argwhere(uneven)[0]
        raise ValueError(
            f"{name} is not symmetric: between {names[a]!r} and {names[b]!r} it has both "
            f"{D[a, b]:g} and {D[b, a]:g}. Fill in both triangles."
        )
    fix = "It takes covariances, and not correlations or standard deviations."
    if (beyond := abs(D) > (1 + _ROUNDING) * bounds).any():
        a, b = np.argwhere(beyond)[0]
        raise ValueError(
            f"{name} is not positive semi-definite: the covariance of {names[a]!r} and "
            f"{names[b]!r} is {D[a, b]:g}, and their variances allow {bounds[a, b]:g}. {fix}"
        )
    correlations = D / np.where(bounds > 0, bounds, 1.0)
    if (least := np.linalg.eigvalsh(correlations).min(initial=0)) < -_ROUNDING:
        raise ValueError(
            f"{name} is not positive semi-definite: its correlations have the eigenvalue "
            f"{least:.3g}. {fix} If rounding is the cause, shrink the covariances a little."
        )


def read_inner_dispersion(given: Any, names: list[str], term: Term) -> Floats:
    if given is None and names:
        raise ValueError("subgroup_col needs subgroup_D, the dispersion matrix between subgroups.")
    if given is not None and not names:
        raise ValueError("subgroup_D is given, but subgroup_col is None. Set it to their column.")
    return read_dispersion([] if given is None else given, names, term.free_entries, "subgroup_")


def read_skewness(given: Any, names: list[str], distribution: Distribution) -> Floats:
    if given is None and distribution.skewed and names:
        raise ValueError(
            f"distribution={distribution.name!r} needs lambda_, the skewness. For values from "
            'NONMEM, Monolix or nlme, set distribution="normal".'
        )
    if given is None:
        return np.zeros(len(names))
    lambda_ = _in_order("lambda_", given, names, "random effect")
    if lambda_.any() and not distribution.skewed:
        raise ValueError(
            f"lambda_ is given, but distribution={distribution.name!r} is symmetric. Leave it out, "
            f'or set distribution="skew-{distribution.name}".'
        )
    return lambda_


def read_tails(given: Any, held: Any, distribution: Distribution) -> Floats:
    """Return ν, which the estimator's own argument may have `held`."""
    law, skewed = distribution
    if not law.ranges:
        if given is not None:
            raise ValueError(
                f"nu is given, but distribution={distribution.name!r} has none. Leave it out, or "
                "choose a distribution with heavy tails."
            )
        return np.zeros(0)
    if given is None and held is None:
        raise ValueError(f"distribution={distribution.name!r} needs nu: pass {law.domain}.")
    nu = law.check_nu(held if given is None else given, skewed)
    if held is not None and not np.allclose(nu, law.check_nu(held, skewed)):
        raise ValueError(f"nu={given!r} is given, but the estimator holds nu={held!r}. Drop one.")
    return nu


def read_errors(given: Estimates, noise: Noise, schema: Schema) -> tuple[float, Noise]:
    """Return the first level's σ², and the errors' other parameters."""
    levels = list(map(str, dict(given.sigma2))) if schema.error_levels else []
    variances = _for_levels("sigma2", given.sigma2, levels)
    if (variances <= 0).any():
        raise ValueError(f"sigma2 is a variance, so it must be positive, not {given.sigma2!r}.")
    thetas = _read_thetas(given.error_params, noise, levels)

    further = np.ones((len(variances) - 1, 3))
    further[:, RATIO] = np.sqrt(variances[1:] / variances[0])
    further[:, THETA] = thetas[1:]
    serial = _read_serial(given.correlation_params, noise, schema.correlation)
    return float(variances[0]), noise._replace(
        theta=float(thetas[0]), serial=serial, levels=further, df=_read_df(given.error_nu, noise)
    )


def _read_df(given: Any, noise: Noise) -> float:
    """Return the errors' own ν, which the estimator's argument may have held."""
    if given is None and noise.estimates_df:
        raise ValueError('error_distribution="t" needs error_nu, its degrees of freedom.')
    if given is None:
        return noise.df
    if not noise.df:
        raise ValueError('error_nu is given, but error_distribution is None. Set that to "t".')
    df = check_error_nu(given)
    if not (noise.estimates_df or np.isclose(df, noise.df)):
        raise ValueError(
            f"error_nu={given!r} is given, but the estimator holds {noise.df:g}. Drop one."
        )
    return df


def _for_levels(name: str, given: Any, levels: list[str]) -> Floats:
    if levels:
        return _in_order(name, given, levels, "level of error_by")
    if isinstance(given, Mapping) or np.size(given) != 1:
        raise ValueError(f"{name} must be one number, since error_by is None, not {given!r}.")
    return read_numbers(name, given).reshape(1)


def _is_absent(given: Any) -> bool:
    """A fitted attribute is an empty array where the model has no such parameter."""
    return given is None or np.size(given) == 0


def _read_thetas(given: Any, noise: Noise, levels: list[str]) -> Floats:
    model = f"error_model={ERROR_MODELS[noise.model].name!r}"
    if noise.model not in WITH_THETA:
        if not _is_absent(given):
            raise ValueError(f"error_params is given, but {model} has no θ. Change one of them.")
        return np.zeros(max(len(levels), 1))
    if _is_absent(given):
        raise ValueError(f"{model} needs error_params, its θ.")
    thetas = _for_levels("error_params", given, levels)
    if noise.model == COMBINED and (thetas < 0).any():
        raise ValueError(f"error_params must be at least 0 under {model}, not {given!r}.")
    return thetas


def _read_serial(given: Any, noise: Noise, correlation: str | None) -> Floats:
    order = len(noise.serial)
    values = np.zeros(0) if _is_absent(given) else read_numbers("correlation_params", given).ravel()
    if len(values) != order:
        raise ValueError(
            f"correlation={correlation!r} takes {order} values in correlation_params, and got "
            f"{len(values)}."
        )
    if noise.continuous:
        if not 0 <= values[0] < 1:
            raise ValueError(
                "correlation_params is the correlation at unit lag, so it must be at least 0 and "
                f"below 1, not {values[0]:g}."
            )
        return -np.log(np.maximum(values, np.finfo(float).tiny))
    if (partials := partial_correlations(values)) is None:
        raise ValueError(
            f"correlation_params={given!r} are not the coefficients of a stationary process. For "
            "ar1, give a number between -1 and 1."
        )
    return partials
