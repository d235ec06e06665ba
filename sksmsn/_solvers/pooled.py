"""The first stage of every fit: rough values for β, from one curve through all the data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sksmsn._eta.checks import nudged
from sksmsn._kernels.noise import CONSTANT
from sksmsn._solvers.domain import is_defined, start_at_init
from sksmsn._solvers.least_squares import LeastSquares, least_squares, resistant_fit
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.onset import population_begun
from sksmsn._solvers.problem import Problem, Scales
from sksmsn._solvers.remedies import Remedy
from sksmsn._solvers.steps import calibrated_steps, final_scales, scales_of
from sksmsn._solvers.task import Task
from sksmsn._utils.typing import Floats

#: A parameter is idle if it has no effect at `init`, nor with all of `init` moved by these shares.
_NUDGES = (0.0, 0.1, -0.1)


class Pooled(NamedTuple):
    """The starts for β, and the scales that were found on the way."""

    beta: Floats  # the pooled fit
    init: Floats  # the user's values, with no covariate effects
    easy: bool  # whether a few steps led from one to the other
    scales: Scales
    others: tuple["Pooled", ...] = ()  # the same from any further starts


def pooled_start(task: Task, inits: Floats, names: tuple[str, ...]) -> Pooled:
    """Return the starts from these rows of curve parameters, of which the first is the best."""
    others: tuple[Pooled, ...] = ()
    if len(inits) > 1 and task.use(Remedy.OTHER_SELF_STARTS):
        others = tuple(_pooled_from(task, init, names) for init in inits[1:])
    return _pooled_from(task, inits[0], names)._replace(others=others)


def _pooled_from(task: Task, init: Floats, names: tuple[str, ...]) -> Pooled:
    whole = task.problem.without_subgroups()
    control = whole.controls.pooled
    error_model = task.structure.noise.model
    beta = np.zeros(len(whole.panel.owner))
    beta[whole.panel.intercepts] = init
    beta = whole.hold(beta)

    problem = whole
    if whole.n_subjects > control.max_subjects:
        problem = whole.take(whole.sample(control.max_subjects))
    at_init = linearise(problem, problem.panel.population(beta))
    if not is_defined(problem, at_init, error_model):
        # One curve serves all subjects here, so it is β that moves, even if the lag is random.
        beta = population_begun(whole, beta, error_model)
        init = beta[whole.panel.intercepts]
        at_init = linearise(problem, problem.panel.population(beta))
        # The subjects' own effects can mend zeros later on, but least squares needs finite values.
        movable = task.structure.random if np.isfinite(at_init.gram.sum()) else np.arange(0)
        start_at_init(whole, beta, movable, error_model)  # which raises if nothing will do
    # A linear model's idle columns have had their own message.
    if not (problem.is_linear or at_init.sensitivity.all()):
        _require_effects(whole, init, names)
    problem = problem.with_scales(scales_of(calibrated_steps(problem, at_init, init)))

    is_resistant = task.structure.noise.df and task.use(Remedy.RESISTANT_POOLED)
    fit_from = resistant_fit if is_resistant else least_squares
    first = best = fit_from(problem, beta, at_init)
    if _is_doubtful(problem, first) and task.use(Remedy.RESCALED_INIT):
        for other in _fits_from_rescalings(problem, beta, fit_from):
            if other.error < min(control.replace_below_share * first.error, best.error):
                best = other
    easy = best is first and first.n_steps <= control.easy_steps
    scales = final_scales(problem, best.expansion, init)

    if error_model != CONSTANT and task.use(Remedy.WEIGHTED_POOLED):
        problem = problem.with_scales(scales)
        weights = _relative_weights(problem)
        best = min(
            fit_from(problem, best.beta, best.expansion, weights),
            fit_from(problem, beta, at_init, weights),
            key=lambda fit: fit.error,
        )
    return Pooled(best.beta, beta, easy, scales)


def _is_doubtful(problem: Problem, fit: LeastSquares) -> bool:
    """Whether a fit was so slow, or explains so little, that it may rest on a plateau."""
    if problem.is_linear:
        return False
    control = problem.controls.pooled
    n_rows = len(problem.panel.y)
    poor = fit.error > control.poor_share * n_rows * problem.responses.spread**2
    if problem.panel.has_doses:
        poor &= fit.error > control.poor_share_with_doses * n_rows * problem.responses.size**2
    return poor or fit.n_steps > control.slow_steps


def _fits_from_rescalings(
    problem: Problem, beta: Floats, fit_from: Callable[..., LeastSquares]
) -> list[LeastSquares]:
    """Fit from the most promising of many random rescalings of β."""
    control = problem.controls.pooled
    panel = problem.panel
    decades = np.random.default_rng(0).uniform(-1, 1, (control.n_rescalings, len(beta)))
    trials = problem.hold(beta * 10**decades)
    errors = []
    for trial in trials:
        residuals = panel.scaled(panel.y - problem.evaluate(panel.population(trial)))
        errors.append(residuals @ residuals)
    fits = []
    for trial in trials[np.argsort(errors)[: control.n_rescalings_fitted]]:
        expansion = linearise(problem, panel.population(trial))
        if np.isfinite(expansion.gram.sum()):
            fits.append(fit_from(problem, trial, expansion))
    return fits


def _relative_weights(problem: Problem) -> Floats:
    """Weigh rows so that small responses count, as they will where errors grow with the curve."""
    y = problem.panel.scaled(problem.panel.y)
    floor = np.quantile(abs(y[y != 0]), problem.controls.pooled.weight_floor_quantile)
    return 1 / np.hypot(y, floor)


def _require_effects(problem: Problem, init: Floats, names: tuple[str, ...]) -> None:
    """Raise if a parameter has no effect, here or nearby, where another may not mask it."""
    idle = np.isnan(problem.held[problem.panel.intercepts])
    for nudge in _NUDGES:
        points = np.tile(nudged(init, nudge), (problem.n_subjects, 1))
        idle &= ~(linearise(problem, points).sensitivity > 0)
    if idle.any():
        raise ValueError(
            f"The parameter {names[idle.argmax()]!r} has no effect on eta near init. Remove it "
            "from init if eta does not use it, or start it where it changes the curve."
        )
