"""What the summary of a fit says."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sksmsn._components import dispersion
from sksmsn._components.error_models import ERROR_MODELS, level_variances
from sksmsn._components.mixing import LAWS, Law, Nu
from sksmsn._components.spread import robust_sd
from sksmsn._model.advice import (
    LARGE_SHIFT,
    cautions,
    describe_shift,
    describe_switch,
    go_exact,
    largest_shift,
    with_shift,
)
from sksmsn._model.failure import explain_failure
from sksmsn._model.model import Model
from sksmsn._model.report.errors import errors_of
from sksmsn._model.report.intervals import wald_table
from sksmsn._model.report.quantities import (
    HELD,
    absent_effects,
    has_normal_errors,
    has_normal_limit,
    infinite_estimates,
    nu_at_limit,
)
from sksmsn._model.report.render import Section, as_html, as_text
from sksmsn._utils.typing import Floats

#: Below so many subjects, the intervals of variances cover noticeably less than they should.
_FEW_SUBJECTS = 60
#: A correlation that D does not have, but the skewness gives, is mentioned above this size.
_NOTABLE_CORRELATION = 0.2
#: Below this, the errors' ν is one but for rounding.
_NO_MEAN = 1.001
_SOURCES = {
    "hessian": "from the likelihood's curvature",
    "score": (
        "the paper's, from the outer product of the subjects' scores with any ν held fixed, and "
        "too large unless subjects far outnumber parameters"
    ),
    "sandwich": "from the curvature and the subjects' scores, robust to a wrong distribution",
}


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A report on a fit, which prints as text, and as HTML in a notebook.

    Attributes
    ----------
    parameters : DataFrame of shape (parameters, 6)
        `estimate`, `std_error`, `lower`, `upper`, `df` and, for coefficients, `p_value`.
    random_effects : DataFrame of shape (q, 3)
        The random effects' `sd` and `skewness`, and `delta`, which changes with their units. Where
        the tails leave no variance there is also `robust_sd`, the interquartile range over 1.349.
    correlations : DataFrame of shape (q, q)
        Their correlations.
    """

    parameters: pd.DataFrame
    random_effects: pd.DataFrame
    correlations: pd.DataFrame
    _sections: list[Section]

    def __repr__(self) -> str:
        return as_text(self._sections)

    def to_html(self) -> str:
        """Return the report as a fragment of HTML."""
        return as_html(self._sections)

    _repr_html_ = to_html


def _number(value: float, form: str = ".5g") -> str:
    return "NaN" if np.isnan(value) else format(value, f"z{form}")


def _columns(model: Model) -> str:
    """Name the curve's columns, with what each stands for if the curve calls it otherwise."""
    names = model.schema.feature_names
    pairs = zip(names, model.curve.roles or names, strict=True)
    shown = [
        name if name.casefold() == role.casefold() else f"{name} as {role}" for name, role in pairs
    ]
    return ", ".join(shown) or "none"


def _variance_factor(law: Law, nu: Nu) -> float:
    """Return a symmetric variable's variance over its dispersion, or else a robust stand-in."""
    if law.has_moment(nu, 2):
        return law.inverse_moment(nu, 2)
    return robust_sd(law, nu) ** 2


def _residual_sds(model: Model) -> list[tuple[str, str]]:
    """Give each level's standard deviation of the errors, which heavy tails make larger than σ."""
    theta = model.theta
    schema = model.schema
    law, nu = dispersion.error_law(theta)
    factor = _variance_factor(law, nu)
    remark = "" if law.has_moment(nu, 2) else " (robust: IQR / 1.349)"
    if schema.weight_col is not None:
        remark = f" / √{schema.weight_col}{remark}"
    formula = ERROR_MODELS[theta.noise.model].formula
    names = [f", {schema.error_by} {level}" for level in schema.error_levels] or [""]
    sds = np.sqrt(factor * level_variances(theta, schema.error_units))
    parts = zip(names, sds, [theta.noise.theta, *theta.noise.levels[:, 1]], strict=True)
    return [
        (f"Residual SD{name}", f"{sd:.4g}{formula.format(theta=own)}{remark}")
        for name, sd, own in parts
    ]


def _censoring(model: Model) -> list[tuple[str, str]]:
    if not model.schema.has_limits:
        return []
    panel = model.training.panel
    sides = model.training.panel.sides
    limits = (1, "lower", model.schema.lower_limit), (-1, "upper", model.schema.upper_limit)
    counts = [
        f"{np.sum(sides == side):,} at the {name} limit"
        for side, name, limit in limits
        if limit is not None
    ]
    text = f"{np.count_nonzero(sides):,} rows ({np.mean(sides != 0):.1%}): {', '.join(counts)}"
    if n_intervals := np.sum(np.isfinite(panel.far_ends)):
        text += f"; {n_intervals:,} within an interval"
    if wholly := np.sum(np.bincount(panel.subject, sides == 0) == 0):
        text += f"; {wholly:,} subject{'s' * int(wholly > 1)} wholly"
    return [("Censored", text)]


def _errors(model: Model) -> str:
    noise = model.theta.noise
    scale = ERROR_MODELS[noise.model].name
    if not noise.df:
        return f"{scale}, {model.schema.correlation or 'uncorrelated'}"
    if has_normal_errors(model):
        return f"{scale}, independent t, whose tails came out as the normal ones"
    how = "estimated" if noise.estimates_df else "fixed"
    return f"{scale}, independent t, ν = {noise.df:.4g} ({how})"


def _error_notes(model: Model) -> list[str]:
    df = model.theta.noise.df
    if not 0 < df <= 2:
        return []
    note = "Errors this heavy have no variance, so their spread is given by their quartiles."
    if df < _NO_MEAN:
        note += " They have no mean either, and a forecast is the centre of their distribution."
    return [note]


def _overview(estimator: Any, model: Model) -> Section:
    theta = model.theta
    panel = model.training.panel
    schema = model.schema
    distribution = dispersion.distribution_of(theta).name
    if has_normal_limit(model):
        distribution += ", whose tails came out as the normal ones"
    elif nu := ", ".join(_number(value, ".4g") for value in dispersion.nu_of(theta)):
        distribution += f", ν = {nu} ({'estimated' if model.nu_estimated else 'fixed'})"
    data = f"{len(panel.y):,} rows of {schema.response_name}"
    if model.training.ids is not None:
        data += f", {panel.n_subjects:,} subjects by {schema.group_name}"
    if schema.inner:
        n_subgroups = len(np.unique(panel.series))
        data += f", {n_subgroups:,} subgroups by {schema.name_of(schema.subgroup_col)}"
    likelihood = "exact" if model.exact else "linearized"
    if model.reml:
        likelihood += ", REML"
    rows = [
        ("Curve", model.curve.name),
        ("Columns", _columns(model)),
        ("Distribution", distribution),
        ("Errors", _errors(model)),
        *_residual_sds(model),
        ("Data", data),
        *_censoring(model),
        ("Log-likelihood", f"{estimator.loglik_:.3f} ({likelihood}, {model.n_params} parameters)"),
        ("AIC", f"{estimator.aic_:.3f}"),
        ("BIC", f"{estimator.bic_:.3f}"),
        ("Converged", f"{'yes' if estimator.converged_ else 'NO'}, {estimator.n_iter_} iterations"),
    ]
    notes = _error_notes(model)
    if model.penalty:
        rows.insert(3, ("Penalty", f"{model.penalty:g}"))
        notes.append(
            "The estimates are penalised, which pulls the skewness towards zero. The standard "
            "errors allow for that. The log-likelihood, AIC and BIC leave the penalty out."
        )
    if not estimator.converged_:
        notes.append(explain_failure(model))
    elif not model.exact:
        name, size = largest_shift(with_shift(model))
        rows.append(("Linearisation", f"moves a coefficient by up to {size:.2f} standard errors"))
        if size > LARGE_SHIFT:
            notes.append(f"{describe_shift(name, size)}, so this fit is biased. {go_exact(model)}")
    notes += cautions(model)
    if switch := model.diagnosis.switch:
        notes.append(describe_switch(switch))
    if model.curve.doubt:
        notes.append(f"The curve has changed since the fit: {model.curve.doubt}.")
    if model.known is not model.training:
        notes.append("This describes the fit to the training data, not rows given to condition.")
    return Section("Mixed-effects fit", (), rows, notes)


def _tested(model: Model) -> list[str]:
    """Return the coefficients for which zero means "no effect", and so is worth a test."""
    schema = model.schema
    own: Sequence[str] = [name for name in schema.param_names if name.startswith("log_")]
    if model.curve.is_linear:
        own = schema.param_names[:1]
    elif model.curve.built_in:
        own = schema.param_names
    held = np.array(schema.coef_names)[model.is_fixed]
    return [name for name in schema.coef_names if name not in own and name not in held]


def _estimates(
    title: str, table: pd.DataFrame, confidence: float, notes: list[str], tested: Sequence[str] = ()
) -> Section:
    """Tabulate these parameters, with the tests of some, and explain each NaN."""
    tails = [f"{50 * (1 + sign * float(confidence)):.6g}%" for sign in (-1, 1)]
    header = ["", "Estimate", "Std. error", *tails]
    if "df" in table:
        header.append("df")
    if tested:
        header.append("p-value")
    rows = []
    missing = dict[str, list[str]]()
    for name, row in zip(table.index, table.to_dict("records"), strict=True):
        cells = [name, *(_number(row[key]) for key in ("estimate", "std_error", "lower", "upper"))]
        if "df" in table:
            cells.append(_number(row["df"], ".0f"))
        if name in tested:
            cells.append("<0.0001" if row["p_value"] < 1e-4 else _number(row["p_value"], ".4f"))
        reason = table.attrs["reasons"].get(name)
        if reason == HELD:
            cells[2:] = ["fixed"]
        elif reason:
            missing.setdefault(reason, []).append(name)
        rows.append(cells + [""] * (len(header) - len(cells)))
    explained = [f"NaN for {', '.join(names)}: {reason}." for reason, names in missing.items()]
    return Section(title, header, rows, notes + explained)


def _method(kind: str, reml: bool, has_tests: bool) -> str:
    law = "Student's t, widened for the degrees of freedom that maximum likelihood ignores"
    if reml and kind == "hessian":
        law = "Student's t"
    if kind == "score":
        law = "the normal distribution"
    what = "Intervals, and tests of zero," if has_tests else "Intervals"
    return f"Standard errors are of the {kind} kind: {_SOURCES[kind]}. {what} use {law}."


def _moments(model: Model, names: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    covariance, skewness = dispersion.effect_moments(model.theta, model.random)
    absent = absent_effects(model)
    sd = np.sqrt(covariance.diagonal())
    spread = np.where(absent, np.nan, sd)
    columns = {
        "sd": np.where(absent, 0.0, sd),
        "skewness": np.where(absent, np.nan, skewness),
        "delta": dispersion.skewness(model.theta, model.random)[0],
    }
    law = LAWS[model.theta.law]
    if not law.has_moment(model.theta.nu, 2) and names:
        scales = np.linalg.norm(model.theta.loadings[model.random], axis=1)
        deltas = dispersion.shift(model.theta, model.random) / np.where(absent, np.inf, scales)
        columns["robust_sd"] = scales * [robust_sd(law, model.theta.nu, one) for one in deltas]
    correlations = np.clip(covariance / np.outer(spread, spread), -1, 1)
    return pd.DataFrame(columns, names), pd.DataFrame(correlations, names, names)


def _effects(model: Model, moments: pd.DataFrame, correlations: pd.DataFrame) -> Section:
    theta = model.theta
    names = list(moments.index)
    if "robust_sd" in moments:
        note = (
            "Tails this heavy have no variance, so the spread is the interquartile range over "
            "1.349, which is the standard deviation of a normal distribution. For moments and "
            "correlations, refit with penalty=1, or hold the tails with nu=4."
        )
        rows = [[name, _number(sd)] for name, sd in moments["robust_sd"].items()]
        return Section("Random effects", ["", "Robust SD"], rows, [note])
    header = ["", "Std. dev.", "Skewness"][: 3 if theta.skewed else 2]
    free = model.effects.free_entries
    titles, cells = _correlation_cells(names, correlations.to_numpy(), free)
    rows = [
        [name, _number(sd), _number(skewness, ".3f")][: len(header)] + own
        for name, (sd, skewness, _), own in zip(names, moments.to_numpy(), cells, strict=True)
    ]
    notes = []
    if dispersion.distribution_of(theta).name != "normal":
        notes.append(
            "These are the effects' actual moments. Unlike D, they compare across distributions."
        )
    induced = np.nan_to_num(abs(correlations.to_numpy()[~free])).max(initial=0)
    if induced > _NOTABLE_CORRELATION:
        notes.append(
            f"Where D has zeros, the skewness still links the effects, by up to {induced:.2f}."
        )
    if theta.skewed and not LAWS[theta.law].has_moment(theta.nu, 3):
        notes.append("NaN: tails this heavy have no third moment, and so no skewness.")
    if absent_effects(model).any() and (theta.skewed or titles):
        notes.append("NaN: an effect that does not vary has no correlation or skewness.")
    return Section("Random effects", header + titles, rows, notes)


def _correlation_cells(
    names: list[str], correlations: Floats, free: np.ndarray
) -> tuple[list[str], list[list[str]]]:
    """Return the headings and the rows of the lower triangle, as far as it was estimated."""
    shown = np.tril(free, -1)
    columns = np.flatnonzero(shown.any(axis=0))
    rows = [
        [_number(correlations[a, b], ".3f") if shown[a, b] else "" for b in columns]
        for a in range(len(names))
    ]
    return [f"Corr. {names[b]}" for b in columns], rows


def _inner_effects(model: Model) -> Section:
    law = LAWS[model.theta.law]
    nu = model.theta.nu
    D = dispersion.inner_dispersion(model.theta, model.inner)
    absent = absent_effects(model, inner=True)
    scales = np.sqrt(D.diagonal())
    correlations = D / np.outer(*[np.where(absent, np.nan, scales)] * 2)
    has_variance = law.has_moment(nu, 2)
    sds = np.where(absent, 0.0, scales) * np.sqrt(_variance_factor(law, nu))
    names = [model.schema.param_names[j] for j in model.inner]
    titles, cells = _correlation_cells(names, correlations, model.effects.inner.free_entries)
    rows = [[name, _number(sd), *own] for name, sd, own in zip(names, sds, cells, strict=True)]
    header = ["", "Std. dev." if has_variance else "Robust SD", *titles]
    column = model.schema.name_of(model.schema.subgroup_col)
    return Section(
        f"Random effects of {column}, within {model.schema.group_name}", header, rows, []
    )


def _has_few_subjects(model: Model) -> bool:
    return model.training.panel.n_subjects < _FEW_SUBJECTS


def _other_parameters(model: Model, table: pd.DataFrame, confidence: float) -> Section:
    rest = table.iloc[len(model.theta.beta) :].drop(columns="df")
    for name in infinite_estimates(model):
        rest.loc[name, "estimate"] = np.nan
    if has_normal_limit(model):  # which the notes on the boundary explain
        rest = rest[~rest.index.str.startswith("nu")]
    if has_normal_errors(model):  # which the overview says
        rest = rest.iloc[:-1]
    notes = []
    if _has_few_subjects(model) and len(model.random):
        notes.append("These intervals are rough with few subjects.")
    if model.theta.skewed and len(model.random) and not model.on_boundary:
        notes.append("The intervals of λ are unreliable, even with many subjects.")
    return _estimates("Other parameters", rest, confidence, notes)


def _boundary_notes(model: Model, names: list[str]) -> list[str]:
    notes = []
    absent = absent_effects(model)
    if absent.any():
        notes.append(
            f"The variance of {', '.join(np.array(names)[absent])} is zero: subjects differ in it "
            "no more than noise explains. Leaving it out of random gives about the same fit."
        )
    elif model.singular_dispersion:
        notes.append(
            "D is singular: one random effect is an exact combination of the others. The data may "
            'support only fewer of them, or covariance="diag".'
        )
    elif model.on_boundary:
        notes.append(
            "The skewness is as great as the distribution allows (‖δ‖ = 1): in one direction the "
            "random effects have a sharp edge on one side and a tail on the other. λ is then "
            "infinite, so it is not shown."
        )
        if _has_few_subjects(model):
            notes[-1] += " This is common with few subjects."
    if (absent := model.inner[absent_effects(model, inner=True)]).size:
        notes.append(
            f"The variance of {', '.join(model.schema.param_names[j] for j in absent)} between "
            "subgroups is zero. Leaving it out of subgroup_random gives about the same fit."
        )
    elif model.singular_inner:
        notes.append(
            'subgroup_D is singular. The data may support only subgroup_covariance="diag".'
        )
    if has_normal_limit(model):
        lighter = "skew-normal" if model.theta.skewed else "normal"
        notes.append(
            "ν is at an end of its range, where the tails are no heavier than normal ones. "
            f'distribution="{lighter}" fits as well.'
        )
    elif nu_at_limit(model):
        notes.append(
            "ν is at an end of its range, where the tails are as heavy as this distribution can "
            "make them."
        )
    if model.on_boundary:
        notes.append(
            "This is a valid maximum, but a new subject may lie beyond the limit that it sets. For "
            "forecasts, refit with penalty=1, which stays off the boundary."
        )
    if notes:
        notes.append(
            "Standard errors take the boundary as given; sksmsn.inference.bootstrap does not."
        )
    return notes


def summarise(estimator: Any, kind: str, confidence: float) -> Summary:
    """Report on a fitted estimator."""
    model = estimator._model
    names = estimator.random_names_
    table = wald_table(errors_of(model, kind, estimator), confidence)
    p = len(model.theta.beta)
    (moments, correlations) = _moments(model, names)
    tested = _tested(model)
    method = _method(table.attrs["kind"], model.reml, bool(tested))
    sections = [
        _overview(estimator, model),
        _estimates("Fixed effects", table.iloc[:p], confidence, [method], tested),
    ]
    if names:
        sections.append(_effects(model, moments, correlations))
    if len(model.inner):
        sections.append(_inner_effects(model))
    sections.append(_other_parameters(model, table, confidence))
    if notes := _boundary_notes(model, names):
        sections.append(Section("On the boundary", notes=notes))
    return Summary(table, moments, correlations, sections)
