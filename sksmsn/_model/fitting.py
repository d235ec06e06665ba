"""From an estimator's arguments and data to a `Model`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sksmsn._input import Rows
from sksmsn._input.estimability import check_estimable, check_subjects
from sksmsn._input.shifts import subject_parameters, unshifted
from sksmsn._kernels.jit import explaining_numba
from sksmsn._kernels.panel import Panel, resized
from sksmsn._model.diagnosis import diagnose
from sksmsn._model.fixed import held_coefficients
from sksmsn._model.model import Model, Subjects, problem_of
from sksmsn._model.options import (
    LIKELIHOODS,
    check_options,
    read_noise,
    read_settings,
    read_structure,
)
from sksmsn._model.precedent import Precedent
from sksmsn._model.ties import has_many_ties
from sksmsn._model.training import Training, prepare, with_rivals
from sksmsn._solvers import ecme
from sksmsn._solvers.domain import naming_subjects
from sksmsn._solvers.driver import SOLVERS, solve
from sksmsn._solvers.journal import Journal
from sksmsn._solvers.pooled import pooled_start
from sksmsn._solvers.results import WarmStart
from sksmsn._solvers.starts import with_levels
from sksmsn._solvers.steps import first_scales
from sksmsn._solvers.task import Settings, Structure, Task
from sksmsn._utils.progress import StatusLine
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats


def fit_model(
    options: Any, X: Any, y: Any, groups: Any, previous: Model | Precedent | None
) -> Model:
    """Fit the model that `options`, an estimator, describes; from `previous` if it is alike."""
    check_options(options)
    noise = read_noise(options)
    training = prepare(options, X, y, groups)
    if noise.df:
        noise = noise._replace(drops_ties=has_many_ties(training))
    schema = training.schema
    structure = read_structure(options, schema, training.rows, noise)
    fixed = held_coefficients(options.fixed, schema)
    start = None
    if isinstance(previous, Precedent):
        start = previous.start_for(training.rows.panel)
    elif previous and _can_resume(previous, training, structure):
        start = WarmStart(previous.theta, previous.exact)
    with StatusLine(options.verbose) as line, explaining_numba():

        def fit_from(training: Training) -> Model:
            return _fit(
                training,
                structure,
                read_settings(vars(options)),
                fixed=fixed,
                start=start,
                threads=Threads(options.n_jobs, line.update),
                journal=Journal(_listener(options.verbose, line)),
            )

        model = fit_from(training)
        if start is None and (wider := with_rivals(training, model.theta.beta)):
            model = fit_from(wider)
    panel = training.rows.panel
    points = subject_parameters(panel, model.training.points)
    return replace(model, curve=model.curve.recorded(points, unshifted(panel)))


def refit_model(
    model: Model,
    panel: Panel,
    *,
    seed: Any = None,
    exact: bool | None = None,
    start: WarmStart | None = None,
) -> Model:
    """Fit `model` again to a panel of the same columns, silently, with its own settings.

    The likelihood is the one that it was fitted by, unless `exact` says otherwise.
    """
    ids = None if model.training.ids is None else np.arange(panel.n_subjects)
    rows = Rows(panel, ids, np.arange(len(panel.y)), None, model.training.labels)
    check_subjects(model.schema, rows, mixed=len(model.random) > 0)
    check_estimable(model.schema, panel, model.is_fixed, linear=False)
    likelihood = LIKELIHOODS[model.exact if exact is None else exact]
    settings = model.settings._replace(random_state=seed, likelihood=likelihood)
    if model.fixed is not None and settings.solver == "ecme":  # a profile, which ECME cannot take
        newton = SOLVERS["newton"]
        settings = settings._replace(solver="newton", tol=newton.tol, max_iter=newton.max_iter)
    seen = model.training.panel
    inits = subject_parameters(seen, seen.population(model.theta.beta)).mean(axis=0, keepdims=True)
    return _fit(
        Training(model.curve, model.schema, rows, inits),
        model.structure,
        settings,
        fixed=model.fixed,
        start=start,
        threads=Threads(),
        journal=Journal(),
    )


def _fit(
    training: Training,
    structure: Structure,
    settings: Settings,
    *,
    fixed: Floats | None,
    start: WarmStart | None,
    threads: Threads,
    journal: Journal,
) -> Model:
    curve, schema, rows, inits = training
    # The coefficients of covariates that change are entries of φ too, and start at zero.
    inits = resized(inits, rows.panel.n_parameters)
    names = tuple(schema.coef_names[j] for j in rows.panel.intercepts)
    if settings.solver == "ecme":
        ecme.require_supported(structure, fixed is not None, schema.is_marked)
    if schema.has_limits or structure.noise.df:
        settings = settings._replace(likelihood="exact")
    # A start may overflow on its way; the solver judges it by its likelihood.
    with threads, np.errstate(all="ignore"), naming_subjects(rows.ids):
        problem = problem_of(curve, rows.panel, first_scales(inits[0]), threads, fixed)
        noise = with_levels(problem, structure.noise, len(schema.error_levels))
        task = Task(problem, structure._replace(noise=noise), settings, journal)
        pooled = pooled_start(task, inits, names)
        # Only now, since a wrong eta fails to compile too, and has had a better message.
        curve.native.warn_if_slow()
        task = replace(task, problem=problem.with_scales(pooled.scales))
        outcome = solve(task, pooled, start)
    fit = outcome.fit
    subjects = Subjects(rows.ids, rows.panel, fit.points, fit.posterior, rows.labels)
    return Model(
        curve=curve,
        schema=schema,
        theta=fit.theta,
        effects=structure.effects,
        nu_estimated=structure.nu is None,
        penalty=structure.penalty,
        fixed=fixed,
        held=structure.held,
        settings=settings,
        exact=outcome.exact,
        diagnosis=diagnose(outcome, journal),
        scales=pooled.scales,
        scale=fit.scale,
        training=subjects,
        order=rows.order,
        known=subjects,
        restriction=outcome.restriction,
    )


def _listener(verbose: int, line: StatusLine) -> Callable[[int, str], None]:
    def listen(least_verbose: int, text: str) -> None:
        line.update(text)
        if verbose >= least_verbose:
            print(f"[sksmsn] {text}", flush=True)

    return listen


def _can_resume(previous: Model, training: Training, structure: Structure) -> bool:
    schema = training.schema
    return (
        previous.schema.coef_names == schema.coef_names
        and previous.schema.correlation == schema.correlation
        and previous.schema.error_levels == schema.error_levels
        and previous.structure.distribution == structure.distribution
        and previous.theta.noise.model == structure.noise.model
        and bool(previous.theta.noise.df) == bool(structure.noise.df)
        and np.array_equal(previous.random, structure.random)
        and previous.schema.inner == schema.inner
        and np.array_equal(previous.training.panel.owner, training.rows.panel.owner)
    )
