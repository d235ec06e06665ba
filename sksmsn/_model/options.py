"""Read an estimator's arguments into the solver's `Settings` and the model's `Structure`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sksmsn._components.effects import Effects, Term
from sksmsn._components.error_models import resolve_noise
from sksmsn._components.mixing import Distribution, resolve_distribution
from sksmsn._components.penalty import check_penalty
from sksmsn._components.student_errors import with_error_distribution
from sksmsn._eta.system import System
from sksmsn._input import Rows, Schema, resolve_random
from sksmsn._input.limits import with_file_limits
from sksmsn._input.parameters import check_fixed, resolve_blocks
from sksmsn._input.shifts import moved_parameters
from sksmsn._input.subgroups import check_subgroups
from sksmsn._input.table import Table
from sksmsn._kernels.noise import VANISHING
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Noise
from sksmsn._model.fixed import held_variances
from sksmsn._solvers.driver import SOLVERS
from sksmsn._solvers.task import Settings, Structure
from sksmsn._utils.arguments import check_choice, check_count, check_positive
from sksmsn._utils.messages import warn
from sksmsn.curves._reading import check_eta

LIKELIHOODS = ("linearized", "exact")
NEEDS_EXACT = "A model with lower_limit or upper_limit has only the exact likelihood"
T_NEEDS_EXACT = 'A model with error_distribution="t" has only the exact likelihood'
_MARKS = ("lower_limit", "upper_limit", "error_by", "weight_col")


def check_options(options: Any) -> None:
    """Check the arguments that do not depend on the data. `options` is the estimator."""
    check_eta(options.eta)
    check_choice("solver", options.solver, SOLVERS)
    check_choice("likelihood", options.likelihood, ("auto", *LIKELIHOODS))
    check_positive("integration_tol", options.integration_tol)
    if not isinstance(options.reml, bool | np.bool_):
        raise ValueError(f"reml must be True or False, not {options.reml!r}.")
    if options.n_init is not None:
        check_count("n_init", options.n_init)
    if options.max_iter is not None:
        check_count("max_iter", options.max_iter)
    if options.tol is not None:
        check_positive("tol", options.tol)
    if options.error_distribution is not None:
        _check_student_errors(options)
    if options.subgroup_col is None and options.subgroup_random is not None:
        warn("subgroup_random has no effect without subgroup_col, the column of subgroups.")


def _check_student_errors(options: Any) -> None:
    read_noise(options)
    if options.correlation is not None:
        raise ValueError(
            f'correlation={options.correlation!r} cannot be combined with error_distribution="t", '
            "whose errors are independent. Set one of them to None."
        )
    if options.reml:
        raise ValueError(
            f"{T_NEEDS_EXACT}, and reml=True needs the linearised one. Set reml=False."
        )
    if options.likelihood == "linearized":
        raise ValueError(f'{T_NEEDS_EXACT}. Use likelihood="auto" or "exact".')


def read_noise(options: Any) -> Noise:
    noise = resolve_noise(options.error_model, options.correlation)
    return with_error_distribution(noise, options.error_distribution, options.error_nu)


def marks_of(options: Any, table: Table) -> dict[str, Any]:
    """Return the arguments that mark rows, with any limits that came with dosing records."""
    return with_file_limits(table, {name: getattr(options, name) for name in _MARKS})


def needs_exact(options: Any, X: Any) -> bool:
    """Whether the model has only the exact likelihood."""
    marks = marks_of(options, Table(X))
    causes = marks["lower_limit"], marks["upper_limit"], options.error_distribution
    return any(cause is not None for cause in causes)


def read_settings(arguments: Mapping[str, Any]) -> Settings:
    """Return the settings that an estimator's arguments, by name, ask for."""
    defaults = SOLVERS[arguments["solver"]]
    return Settings(
        solver=arguments["solver"],
        likelihood=arguments["likelihood"],
        tol=defaults.tol if arguments["tol"] is None else float(arguments["tol"]),
        max_iter=int(arguments["max_iter"] or defaults.max_iter),
        integration_tol=float(arguments["integration_tol"]),
        n_init=arguments["n_init"],
        random_state=arguments["random_state"],
        may_switch=not _is_watched(arguments["solver"], arguments["max_iter"]),
    )


def _is_watched(solver: str, max_iter: int | None) -> bool:
    """ECME that is told how many iterations to take is being used to watch it."""
    return solver == "ecme" and max_iter is not None


def may_go_exact(options: Any) -> bool:
    """Whether a linearised fit that does not converge gives way to the exact one."""
    is_free = not (options.reml or _is_watched(options.solver, options.max_iter))
    return options.likelihood == "auto" and is_free


def read_structure(options: Any, schema: Schema, rows: Rows, noise: Noise) -> Structure:
    """Return the model's structure, or raise if the arguments do not suit these data."""
    distribution = resolve_distribution(options.distribution)
    nu = None
    # A fixed ν is ignored by the normal laws, so that one estimator can search over them all.
    if options.nu is not None and distribution.law.ranges:
        nu = distribution.law.check_nu(options.nu, distribution.skewed)
    effects = read_effects(options, schema, grouped=rows.ids is not None)

    check_limits_allowed(options, schema)
    if schema.inner:
        shared = [schema.param_names[j] for j in schema.inner if j in effects.parameters]
        check_subgroups(rows.panel, schema.subgroup_col, shared)
    if isinstance(options.eta, System) and noise.model in VANISHING:
        _check_zeros(options, schema, rows.panel, effects)
    if len(noise.serial) and rows.panel.sizes.max() < 2:
        raise ValueError(
            f"correlation={options.correlation!r} needs subjects with several rows, and none has "
            "more than one. Check the subject ids, or set correlation=None."
        )
    penalty = check_penalty(options.penalty, rows.panel.n_subjects)
    held = held_variances(options.fixed, schema, effects, noise)
    if options.reml:
        _check_reml(options, distribution, schema)
    return Structure(distribution, nu, effects, noise, penalty, held, bool(options.reml))


def _check_reml(options: Any, distribution: Distribution, schema: Schema) -> None:
    if distribution.name != "normal":
        raise ValueError(
            f"reml=True is defined for the normal distribution, and not for {distribution.name!r}. "
            'Set distribution="normal", or reml=False, whose intervals allow for few subjects too.'
        )
    if schema.has_limits:
        raise ValueError(f"{NEEDS_EXACT}, and reml=True needs the linearised one. Set reml=False.")
    if options.likelihood == "exact":
        raise ValueError(
            'reml=True needs the linearised likelihood, and not likelihood="exact". Set reml=False.'
        )
    if options.solver == "ecme":
        raise ValueError('solver="ecme" has no step for reml=True. Use solver="newton".')


def check_limits_allowed(options: Any, schema: Schema) -> None:
    if schema.has_limits and options.likelihood == "linearized":
        raise ValueError(f'{NEEDS_EXACT}. Use likelihood="auto" or "exact".')
    if schema.has_limits and options.correlation is not None:
        raise ValueError(
            f"correlation={options.correlation!r} cannot be combined with lower_limit or "
            "upper_limit, since censored rows would depend on each other. Set correlation=None; a "
            "further random effect can take up much of the correlation."
        )


def random_of(options: Any) -> Any:
    """Return `random`, with the linear model's default filled in."""
    return ["intercept"] if options.eta is None and options.random is None else options.random


def read_effects(options: Any, schema: Schema, grouped: bool) -> Effects:
    random = resolve_random(random_of(options), schema.param_names)
    blocks = resolve_blocks(options.covariance, schema.param_names, random)
    if not grouped:  # each row is then a subject, whose effects are not told from its error
        return Effects((Term(random[:0]),))
    inner = np.array(schema.inner, dtype=np.int64)
    inner_blocks = None
    if len(inner):
        covariance = options.subgroup_covariance
        inner_blocks = resolve_blocks(covariance, schema.param_names, inner, "subgroup_")
    return Effects((Term(random, blocks),), Term(inner, inner_blocks))


def _estimated_names(options: Any, schema: Schema, panel: Panel, effects: Effects) -> set[str]:
    """Return the curve's parameters that have a random effect, or a coefficient that is free."""
    held = check_fixed(options.fixed)
    free = moved_parameters(panel)[[name not in held for name in schema.coef_names]]
    return {schema.param_names[j] for j in (*free, *effects.parameters, *schema.inner)}


def _check_zeros(options: Any, schema: Schema, panel: Panel, effects: Effects) -> None:
    zeros = np.sum((panel.y == 0) & (panel.sides == 0))
    if zeros and options.eta.lag_names() & _estimated_names(options, schema, panel, effects):
        raise ValueError(
            f"{zeros} responses are zero. A lag can bring the curve as near to them as it likes, "
            f"so under error_model={options.error_model!r} the likelihood has no maximum. Censor "
            'them with lower_limit, or use error_model="combined".'
        )
