"""From an estimator's arguments and data to a `Model`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sksmsn._components.dispersion import distribution_of
from sksmsn._components.error_models import resolve_noise
from sksmsn._components.mixing import resolve_distribution
from sksmsn._components.penalty import check_penalty
from sksmsn._eta import FrozenCurve, checks, linear_start
from sksmsn._eta.arguments import signature_of
from sksmsn._eta.frozen_system import FrozenSystem
from sksmsn._eta.system import System
from sksmsn._input import Rows, Schema, read_training, resolve_parameters, resolve_random
from sksmsn._input.estimability import check_estimable
from sksmsn._input.limits import with_file_limits
from sksmsn._input.parameters import check_fixed, resolve_blocks, resolve_fixed
from sksmsn._input.pitfalls import explaining_layout
from sksmsn._input.table import Table
from sksmsn._kernels.jit import explaining_numba
from sksmsn._kernels.noise import VANISHING
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Parameters
from sksmsn._model.advice import describe_rival, explain_failure
from sksmsn._model.model import Model, Subjects, problem_of
from sksmsn._solvers import ecme
from sksmsn._solvers.driver import SOLVERS, solve
from sksmsn._solvers.pooled import pooled_start
from sksmsn._solvers.problem import Fit, Settings, Structure
from sksmsn._solvers.starts import with_levels
from sksmsn._solvers.steps import first_steps
from sksmsn._utils.arguments import check_choice, check_count, check_positive
from sksmsn._utils.progress import Status
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats
from sksmsn.curves._reading import check_eta, read_curve, warn_of_unread
from sksmsn.curves._systems import start_system

LIKELIHOODS = ("linearized", "exact")
NEEDS_EXACT = "A model with lower_limit or upper_limit has only the exact likelihood"
_MARKS = ("lower_limit", "upper_limit", "error_by", "weight_col")


def _check_options(options: Any) -> None:
    check_eta(options.eta)
    check_choice("solver", options.solver, SOLVERS)
    check_choice("likelihood", options.likelihood, ("auto", *LIKELIHOODS))
    check_positive("integration_tol", options.integration_tol)
    for name, check in (
        ("n_init", check_count),
        ("max_iter", check_count),
        ("tol", check_positive),
    ):
        if getattr(options, name) is not None:
            check(name, getattr(options, name))


def _reporter(verbose: int, status: Status | None = None) -> Callable[[int, str], None]:
    def report(level: int, text: str) -> None:
        if status is not None:
            status.update(text)
        if verbose >= level:
            print(f"[sksmsn] {text}", flush=True)

    return report


def _marks(options: Any, table: Table) -> dict[str, Any]:
    return with_file_limits(table, {name: getattr(options, name) for name in _MARKS})


def has_limits(options: Any, X: Any) -> bool:
    marks = _marks(options, Table(X))
    return marks["lower_limit"] is not None or marks["upper_limit"] is not None


def may_go_exact(options: Any) -> bool:
    """Whether a linearised fit that does not converge gives way to the exact one.

    ECME that is told how many iterations to take is being used to watch it, so it is left alone.
    """
    watched = options.solver == "ecme" and options.max_iter is not None
    return bool(options.likelihood == "auto" and not watched)


def _settings(options: Any, status: Status | None = None) -> Settings:
    _, _, tol, max_iter = SOLVERS[options.solver]
    stays = options.likelihood == "auto" and not may_go_exact(options)
    return Settings(
        tol if options.tol is None else float(options.tol), options.max_iter or max_iter,
        options.n_init, options.random_state, _reporter(options.verbose, status), options.solver,
        "linearized" if stays else options.likelihood, float(options.integration_tol),
    )  # fmt: skip


def _init(options: Any) -> Any:
    """Return `init`, in which a parameter that is held need not be given."""
    if not check_fixed(options.fixed):
        return options.init
    if isinstance(options.eta, System) and isinstance(options.init, Mapping | None):
        held = check_fixed(options.fixed)
        return dict(options.init or {}) | {k: held[k] for k in options.eta.names() if k in held}
    if not isinstance(options.init, Mapping):
        return options.init
    known = getattr(options.eta, "param_names", None) or signature_of(options.eta)
    held = {name: value for name, value in check_fixed(options.fixed).items() if name in known}
    return dict(options.init) | held if held else options.init


def _read(options: Any, X: Any, y: Any, groups: Any) -> tuple[FrozenCurve, Schema, Rows, Floats]:
    """Return the curve, frozen and checked, the data, and a row for each of its starts."""
    eta, table = options.eta, Table(X)
    curve, wanted, names, init = FrozenCurve.linear(), None, None, None
    if eta is not None:
        curve, wanted, names, init = read_curve(eta, _init(options), table, options.feature_cols)
    with explaining_layout(table, options.group_col):
        schema, rows = read_training(
            table, y, groups, param_names=names, covariates=options.covariates,
            group_col=options.group_col, time_col=options.time_col,
            feature_cols=options.feature_cols, correlation=options.correlation, wanted=wanted,
            marks=_marks(options, table),
        )  # fmt: skip
    panel = rows.panel
    if eta is None:
        init = resolve_parameters(options.init, schema.param_names)[1]
    if init is None:
        init = (linear_start if eta is None else eta.start)(panel.X, panel.y)
    held = check_fixed(options.fixed)
    init = np.array([held.get(*pair) for pair in zip(schema.param_names, init, strict=True)])
    curve = curve.prepared(np.nan_to_num(init), schema.param_names, panel)
    if isinstance(curve, FrozenSystem):
        curve.warn_of_idle_arguments(panel)
        return curve, schema, rows, start_system(curve, init, panel)
    if eta is not None and wanted is None and options.feature_cols is None and panel.X.shape[1] > 1:
        samples = [X for _, X in checks.scattered_subjects(panel, 2)]
        samples.append(checks.scattered_rows(panel.X))
        warn_of_unread(curve.native.function, init, samples, schema.feature_names)
    return curve, schema, rows, init[None]


def _check_zeros(options: Any, panel: Panel) -> None:
    lag, zeros = options.eta.options["lag"], np.sum((panel.y == 0) & (panel.sides == 0))
    if zeros and (lag is True or callable(lag)):
        raise ValueError(
            f"{zeros} responses are zero. A lag can bring the curve as near to them as it likes, "
            f"so under error_model={options.error_model!r} the likelihood has no maximum. Censor "
            'them with lower_limit, or use error_model="combined".'
        )


def _structure(options: Any, schema: Schema, rows: Rows, noise: Any) -> Structure:
    distribution = resolve_distribution(options.distribution)
    # A fixed ν is ignored by the normal laws, so that one estimator can search over them all.
    fixed = options.nu is not None and distribution.law.ranges
    nu = distribution.law.check_nu(options.nu, distribution.skewed) if fixed else None
    chosen = ["intercept"] if options.eta is None and options.random is None else options.random
    random = resolve_random(chosen, schema.param_names)
    blocks = resolve_blocks(options.covariance, schema.param_names, random)
    if rows.ids is None:
        random, blocks = random[:0], None
    if schema.has_limits and options.likelihood == "linearized":
        raise ValueError(f'{NEEDS_EXACT}. Use likelihood="auto" or "exact".')
    if schema.has_limits and len(noise.serial):
        raise ValueError(
            f"correlation={options.correlation!r} cannot be combined with lower_limit or "
            "upper_limit, since censored rows would depend on each other. Set correlation=None; a "
            "further random effect can take up much of the correlation."
        )
    if isinstance(options.eta, System) and noise.model in VANISHING:
        _check_zeros(options, rows.panel)
    if len(noise.serial) and rows.panel.sizes.max() < 2:
        raise ValueError(
            f"correlation={options.correlation!r} needs subjects with several rows, and none has "
            "more than one. Check the subject ids, or set correlation=None."
        )
    penalty = check_penalty(options.penalty, rows.panel.n_subjects)
    return Structure(distribution, nu, random, blocks, noise, penalty)


def _can_resume(previous: Model, schema: Schema, structure: Structure) -> bool:
    return (
        (previous.schema.coef_names, previous.schema.correlation)
        == (schema.coef_names, schema.correlation)
        and distribution_of(previous.theta) == structure.distribution
        and np.array_equal(previous.random, structure.random)
        and previous.schema.error_levels == schema.error_levels
        and previous.theta.noise.model == structure.noise.model
    )


def _solve(
    settings: Settings, structure: Structure, curve: FrozenCurve, schema: Schema, rows: Rows,
    init: Floats, fixed: Floats | None, start: Parameters | None, threads: Threads,
) -> tuple[Model, Fit]:  # fmt: skip
    if settings.solver == "ecme":
        ecme.require_supported(structure, fixed is not None, schema.is_marked)
    if schema.has_limits:
        settings = settings._replace(likelihood="exact")
    # A start may overflow on its way; the solver judges it by its likelihood.
    with threads, np.errstate(all="ignore"):
        problem = problem_of(curve, rows.panel, first_steps(init[0]), threads, fixed)
        noise = with_levels(problem, structure.noise, len(schema.error_levels))
        structure = structure._replace(noise=noise)
        pooled = pooled_start(problem, structure.noise, init, schema.param_names)
        # Only now, since a wrong eta fails to compile too, and has had a better message.
        curve.native.warn_if_slow()
        fit, exact, switched, shift, open_scale = solve(problem, structure, settings, pooled, start)
    training = Subjects(rows.ids, rows.panel, fit.points, fit.posterior)
    model = Model(
        curve=curve, schema=schema, theta=fit.theta, random=structure.random,
        blocks=structure.blocks, nu_estimated=structure.nu is None, exact=exact,
        integration_tol=settings.integration_tol, steps=problem.steps, scale=fit.scale,
        training=training, order=rows.order, known=training, switched=switched, shift=shift,
        open_scale=open_scale, penalty=structure.penalty, fixed=fixed,
    )  # fmt: skip
    if not fit.converged:
        model = replace(model, failure=explain_failure(model, fit, settings.max_iter))
    elif fit.rivals:
        model = replace(model, rival=describe_rival(model, fit.rivals[0]))
    return model, fit


def fit_model(
    options: Any, X: Any, y: Any, groups: Any, previous: Model | None
) -> tuple[Model, Fit]:
    """Fit the model that `options`, an estimator, describes; from `previous` if it is alike."""
    _check_options(options)
    noise = resolve_noise(options.error_model, options.correlation)
    curve, schema, rows, init = _read(options, X, y, groups)
    structure = _structure(options, schema, rows, noise)
    fixed = resolve_fixed(check_fixed(options.fixed), schema.coef_names)
    start = previous.theta if previous and _can_resume(previous, schema, structure) else None
    with Status(options.verbose) as status, explaining_numba():
        settings, threads = _settings(options, status), Threads(options.n_jobs, status.update)
        model, fit = _solve(settings, structure, curve, schema, rows, init, fixed, start, threads)
    return replace(model, curve=curve.recorded(fit.points, rows.panel)), fit


def refit_model(
    estimator: Any, model: Model, panel: Panel, seed: Any = None, exact: bool | None = None,
    start: Parameters | None = None,
) -> tuple[Model, Fit]:  # fmt: skip
    """Fit `model` afresh to a panel of the same columns, silently, by its likelihood or another."""
    ids = None if model.training.ids is None else np.arange(panel.n_subjects)
    rows = Rows(panel, ids, np.arange(len(panel.y)), None)
    check_estimable(model.schema, rows, linear=False)
    settings = _settings(estimator)._replace(
        random_state=seed, report=_reporter(0), integration_tol=model.integration_tol,
        likelihood=LIKELIHOODS[model.exact if exact is None else exact],
    )  # fmt: skip
    init = model.training.panel.population(model.theta.beta).mean(axis=0, keepdims=True)
    if model.fixed is not None and settings.solver == "ecme":  # a profile, which ECME cannot take
        _, _, tol, max_iter = SOLVERS["newton"]
        settings = settings._replace(solver="newton", tol=tol, max_iter=max_iter)
    return _solve(
        settings,
        model.structure,
        model.curve,
        model.schema,
        rows,
        init,
        model.fixed,
        start,
        Threads(),
    )
