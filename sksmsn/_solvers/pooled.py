"""The first stage of every fit: find rough values for β."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sksmsn._eta.checks import nudged
from sksmsn._kernels.noise import CONSTANT
from sksmsn._kernels.records import Expansion, Noise
from sksmsn._solvers.least_squares import least_squares, squared_error
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.steps import calibrate_steps
from sksmsn._utils.typing import Floats

#: A rough start needs no more subjects than this.
_SAMPLE = 200
#: A pooled fit that takes more steps than this had a poor start or a hard surface.
_EASY_STEPS = 10
_SCATTERED = 100


class Pooled(NamedTuple):
    """Two starts for β."""

    beta: Floats  # the pooled fit
    init: Floats  # the user's values, with no covariate effects
    easy: bool  # whether a few steps led from one to the other
    rivals: tuple[Floats, ...] = ()  # the pooled fits from any further starts


def _relative_weights(y: Floats) -> Floats:
    """Weigh rows so that small responses count, as they will where errors grow with the curve."""
    return 1 / np.hypot(y, np.quantile(abs(y[y != 0]), 0.1))


def _scatter(problem: Problem, beta: Floats) -> list[tuple[Floats, Expansion, int]]:
    """Fit from the most promising of many rescalings of β, to escape a plateau."""
    panel = problem.panel
    trials = beta * 10 ** np.random.default_rng(0).uniform(-1, 1, (_SCATTERED, len(beta)))
    trials = problem.hold(trials)
    gaps = (panel.scaled(panel.y - problem.evaluate(panel.population(b))) for b in trials)
    errors = [gap @ gap for gap in gaps]
    starts = [(b, problem.linearise(panel.population(b))) for b in trials[np.argsort(errors)[:4]]]
    return [least_squares(problem, b, at) for b, at in starts if np.isfinite(at.gram.sum())]


def _require_effects(problem: Problem, init: Floats, names: tuple[str, ...]) -> None:
    """Raise if a parameter has no effect, here or nearby, where another may not mask it."""
    idle = np.isnan(problem.held[problem.panel.intercepts])
    for nudge in (0.0, 0.1, -0.1):
        point = nudged(init, nudge)
        idle &= ~(problem.linearise(np.tile(point, (problem.panel.n_subjects, 1))).sensitivity > 0)
    if idle.any():
        raise ValueError(
            f"The parameter {names[idle.argmax()]!r} has no effect on eta near init. Remove it "
            "from init if eta does not use it, or start it where it changes the curve."
        )


def pooled_start(problem: Problem, noise: Noise, inits: Floats, names: tuple[str, ...]) -> Pooled:
    """Return the starts from these rows of curve parameters, of which the first is the best."""
    rivals = tuple(_pooled_from(replace(problem), noise, init, names).beta for init in inits[1:])
    return _pooled_from(problem, noise, inits[0], names)._replace(rivals=rivals)


def _pooled_from(problem: Problem, noise: Noise, init: Floats, names: tuple[str, ...]) -> Pooled:
    """Return the starts, and size the problem's finite differences on the way."""
    panel, searching = problem.panel, not problem.is_linear  # which may also have idle columns
    beta = np.zeros(len(panel.owner))
    beta[panel.intercepts] = init
    beta = problem.hold(beta)
    part = problem.take(problem.sample(_SAMPLE)) if panel.n_subjects > _SAMPLE else problem
    expansion = at_init = part.require_defined_at_init(beta, noise.model)
    if searching and not expansion.sensitivity.all():
        _require_effects(problem, init, names)
    calibrate_steps(part, expansion, init)
    pooled, expansion, n_steps = least_squares(part, beta, expansion)
    easy, error = n_steps <= _EASY_STEPS, squared_error(expansion)
    poor = error > 0.8 * len(part.panel.y) * part.spread**2
    if len(panel.events):  # doses that were set by size leave a pooled curve little to explain
        poor &= error > 0.6 * len(part.panel.y) * part.size**2
    if searching and (n_steps > 2 * _EASY_STEPS or poor):
        for rival, at, _ in _scatter(part, beta):
            if squared_error(at) < min(0.95 * error, squared_error(expansion)):
                pooled, expansion, easy = rival, at, False
    calibrate_steps(part, expansion, init)
    # A linear model's differences are exact at any step, and rounding spoils short ones.
    problem.steps = part.steps = part.steps * (1 if searching else 1000)
    if problem.curve.is_costly:  # rounding in an integrator's many steps would spoil short ones
        problem.steps = part.steps = 10 * part.steps
    if noise.model != CONSTANT:
        weights = _relative_weights(part.panel.scaled(part.panel.y))
        fits = [least_squares(part, *at, weights) for at in ((pooled, expansion), (beta, at_init))]
        pooled = min(fits, key=lambda fit: squared_error(fit[1]))[0]
    return Pooled(pooled, beta, easy)
