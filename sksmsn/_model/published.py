"""From an estimator's arguments and given estimates to a `Model` that has no training data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sksmsn._components.dispersion import (
    split_dispersion,
    total_variances,
    with_effects,
    with_inner,
)
from sksmsn._components.effects import Effects
from sksmsn._components.mixing import pad, resolve_distribution
from sksmsn._eta import FrozenCurve
from sksmsn._eta.arguments import signature_of
from sksmsn._eta.system import System
from sksmsn._input import Schema, read_example, resolve_parameters
from sksmsn._input.column import plain
from sksmsn._input.covariates import is_number, label_levels
from sksmsn._input.expressions import BARE
from sksmsn._input.features import Wanted
from sksmsn._input.formulas import read_covariates
from sksmsn._input.parameters import check_fixed
from sksmsn._input.pitfalls import explaining_layout
from sksmsn._input.shifts import changing_terms, subject_parameters, unshifted
from sksmsn._input.table import Table
from sksmsn._kernels.jit import explaining_numba
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Parameters, Posterior
from sksmsn._kernels.systems.layout import TIME
from sksmsn._model import estimates
from sksmsn._model.diagnosis import Diagnosis
from sksmsn._model.estimates import Estimates
from sksmsn._model.fixed import held_coefficients, held_variances
from sksmsn._model.model import Model, Subjects, problem_of
from sksmsn._model.options import (
    check_limits_allowed,
    check_options,
    read_effects,
    read_noise,
    read_settings,
)
from sksmsn._model.report.quantities import given_values, held_values
from sksmsn._model.training import Training, check_columns_read, init_with_held, roles_of
from sksmsn._solvers.journal import Status
from sksmsn._solvers.steps import first_scales, scales_without_data
from sksmsn._utils.messages import listing, suggestion, warn
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats
from sksmsn.curves._reading import read_curve

#: A parameter that hardly varies, or not at all, is taken to change by this share of its size.
_LEAST_SPREAD = 0.01


def published_model(options: Any, X: Any, given: Estimates) -> Model:
    """Return the model that `options`, an estimator, describes, at the `given` values."""
    check_options(options)
    table = Table(X)
    coef = _by_name(given.coef)
    curve, wanted, names = _read_curve(options, table, coef)
    held = check_fixed(options.fixed)
    roles = roles_of(options, table, names, wanted)._replace(
        valued=[*coef, *held],
        levels=_read_levels(given.levels, table, options.covariates),
        error_levels=_error_levels(options.error_by, table, given.sigma2),
    )
    with explaining_layout(table, options.group_col):
        schema, rows = read_example(table, roles)
    check_limits_allowed(options, schema)
    _check_levels_used(roles.levels, schema, table)

    # A linear model that was fitted without ids has no random effects.
    grouped = not (
        curve.is_linear and rows.ids is None and np.size(given.D) + len(schema.inner) == 0
    )
    effects = read_effects(options, schema, grouped)
    coef |= {name: held[name] for name in schema.coef_names if name in held and name not in coef}
    theta = _read_parameters(options, given._replace(coef=coef), schema, effects, rows.panel)

    points = subject_parameters(rows.panel, rows.panel.population(theta.beta))
    centre = points.mean(axis=0)
    spreads, sizes = _spreads_and_sizes(
        theta, np.append(centre, theta.beta[changing_terms(rows.panel)])
    )
    own_rows = unshifted(rows.panel)
    with explaining_numba(), np.errstate(all="ignore"):
        curve = curve.with_levels(schema.text_levels)
        curve = curve.prepared(centre, schema.param_names, own_rows)
        check_columns_read(options, Training(curve, schema, rows, centre[None]))
        problem = problem_of(curve, rows.panel, first_scales(sizes), Threads(), None)
        curve = curve.recorded(points, own_rows)
    nobody = _nobody(rows.panel, grouped)
    model = Model(
        curve=curve,
        schema=schema,
        theta=theta,
        effects=effects,
        nu_estimated=options.nu is None or not any(theta.nu),
        penalty=0.0,
        fixed=held_coefficients(options.fixed, schema),
        held=held_variances(options.fixed, schema, effects, theta.noise),
        settings=read_settings(vars(options)),
        exact=options.likelihood != "linearized",
        diagnosis=Diagnosis(Status.GIVEN, n_iter=0),
        scales=scales_without_data(problem, spreads, sizes),
        scale=spreads,
        training=nobody,
        order=np.zeros(0, dtype=np.int64),
        known=nobody,
    )
    _check_held(model)
    return model


def _by_name(coef: Any) -> dict[str, float]:
    if not isinstance(coef, Mapping | pd.Series):
        raise ValueError(
            f"coef must be a dict from names to values, such as {{'log_cl': 1.4}}, not {coef!r}."
        )
    names, values = resolve_parameters(dict(coef.items()), None, "coef")
    assert values is not None
    return dict(zip(names, values.tolist(), strict=True))


def _read_curve(
    options: Any, table: Table, coef: dict[str, float]
) -> tuple[FrozenCurve, Wanted | None, tuple[str, ...] | None]:
    """Return the curve, the columns that it names, and its parameters in a fit's order."""
    eta = options.eta
    if eta is None:
        return FrozenCurve.linear(), None, None
    init = init_with_held(options)
    if options.init is None:
        init = _own_parameters(options, coef) or None
    return read_curve(eta, init, table, options.feature_cols, "coef")[:3]


def _own_parameters(options: Any, coef: dict[str, float]) -> dict[str, float]:
    """Return the given and the held values that stand in for a fit's `init`."""
    eta = options.eta
    held = check_fixed(options.fixed)
    if isinstance(eta, System):
        return {name: value for name, value in (coef | held).items() if name in eta.names()}
    if hasattr(eta, "param_names"):
        return dict.fromkeys(eta.param_names, 0.0)
    terms = tuple(f"{name}." for name in coef | held)
    own = {name: value for name, value in coef.items() if not name.startswith(terms)}
    return own | {name: value for name, value in held.items() if name in signature_of(eta)}


def _read_levels(levels: Any, table: Table, covariates: Any) -> dict[str, tuple[Any, ...]]:
    if levels is None:
        return {}
    lists = list | tuple | np.ndarray | pd.Index
    if not isinstance(levels, Mapping) or not all(isinstance(v, lists) for v in levels.values()):
        raise ValueError(
            f"levels must be a dict such as {{'SEX': ['F', 'M']}}, reference first, not {levels!r}."
        )
    names = [table.name(j) for j in range(table.n_columns)]
    for terms in read_covariates(table, covariates).values():
        names += [factor.name for term in terms for factor in term if factor.expression != BARE]
    found = {}
    for key, labels in levels.items():
        name = str(key) if str(key) in names else table.name(table.position(key, "levels"))
        found[name] = tuple(plain(tuple(one) if isinstance(one, list) else one) for one in labels)
        if not len(labels) or len(set(found[name])) < len(labels):
            raise ValueError(f"levels must list each level of {key!r} once, not {labels!r}.")
    return found


def _check_levels_used(levels: Mapping[str, Any], schema: Schema, table: Table) -> None:
    covariates = [table.name(table.position(key, "covariates")) for key in schema.levels]
    read = [*covariates, *schema.feature_names, *(factor.name for factor in schema.factors)]
    for name in levels:
        if name not in read:
            raise ValueError(
                f"levels has {name!r}, which neither covariates nor the curve reads."
                f"{suggestion(name, read)}"
            )


def _error_levels(error_by: Any, table: Table, sigma2: Any) -> tuple[Any, ...]:
    """Return the keys of `sigma2`, which JSON has made text, as the column would hold them."""
    if error_by is None:
        return ()
    column = table.column(table.position(error_by, "error_by"))
    seen = label_levels(column)
    if not isinstance(sigma2, Mapping | pd.Series) or not len(sigma2):
        raise ValueError(
            f"With error_by, sigma2 must be a dict with a value for each level, such as "
            f"{dict.fromkeys(seen, 0.1)}, not {sigma2!r}."
        )

    def as_label(key: Any) -> Any:
        if isinstance(key, str) and isinstance(seen[0], bool):
            return {"true": True, "false": False}.get(key.lower(), key)
        if isinstance(key, str) and isinstance(seen[0], int | float) and is_number(key):
            return int(key) if key.lstrip("-").isdigit() else float(key)
        return plain(key)

    levels = tuple(as_label(key) for key, _ in sigma2.items())
    if missing := [one for one in seen if one not in levels and one not in map(str, levels)]:
        raise ValueError(f"sigma2 has no value for {listing(missing)}, in {column.title}.")
    return levels


def _read_parameters(
    options: Any, given: Estimates, schema: Schema, effects: Effects, panel: Panel
) -> Parameters:
    distribution = resolve_distribution(options.distribution)
    random = effects.parameters
    names = [schema.param_names[j] for j in random]
    beta = estimates.read_coefficients(given.coef, schema)
    D = estimates.read_dispersion(given.D, names, effects.free_entries)
    inner_names = [schema.param_names[j] for j in schema.inner]
    inner_D = estimates.read_inner_dispersion(given.subgroup_D, inner_names, effects.inner)
    lambda_ = estimates.read_skewness(given.lambda_, names, distribution)
    nu = estimates.read_tails(given.nu, options.nu, distribution)
    noise = read_noise(options)
    sigma2, noise = estimates.read_errors(given, noise, schema)

    as_listed = [name for name in given.coef if name in names]
    if options.random is None and as_listed != names and not isinstance(given.D, pd.DataFrame):
        warn(
            f"D is taken in the model's order, {listing(names)}, and coef has another. To say "
            "which order is meant, list the parameters in random."
        )
    theta = Parameters(
        beta=beta,
        sigma2=sigma2,
        loadings=np.zeros((panel.n_parameters, 0)),
        skewed=False,
        law=distribution.law.code,
        nu=pad(nu),
        noise=noise,
    )
    theta = with_inner(theta, effects.inner.parameters, inner_D)
    root, Delta = split_dispersion(D, lambda_)
    return with_effects(theta, random, root, Delta if distribution.skewed else None)


def _spreads_and_sizes(theta: Parameters, centre: Floats) -> tuple[Floats, Floats]:
    """Return two positive scales of each curve parameter."""
    spreads = np.sqrt(total_variances(theta))
    sizes = np.hypot(centre, spreads)
    sizes[sizes == 0] = 1.0
    return np.maximum(spreads, _LEAST_SPREAD * sizes), sizes


def _nobody(panel: Panel, grouped: bool) -> Subjects:
    """Return no subjects, on a panel of these columns that keeps none of its rows or records."""
    none = np.zeros(0, dtype=np.int64)
    events = np.zeros((min(len(panel.events), 1), panel.events.shape[1]))
    events[:, TIME : TIME + 1] = np.inf  # a regimen with no records
    points = np.zeros((0, panel.width))
    posterior = Posterior(np.zeros(0), points, np.zeros(0), np.zeros(0))
    ids = none if grouped else None
    return Subjects(ids, panel.take(none)._replace(events=events), points, posterior)


def _check_held(model: Model) -> None:
    values = given_values(model)
    for name, held in held_values(model).items():
        if not math.isclose(values[name], held, rel_tol=1e-6):
            raise ValueError(
                f"{name!r} is given as {values[name]:g}, but fixed holds it at {held:g}. Make them "
                "agree, or take it out of fixed."
            )
