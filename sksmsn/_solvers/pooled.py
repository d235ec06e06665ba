"""The first stage of every fit: one curve for all subjects, by Levenberg-Marquardt."""

from typing import NamedTuple

import numpy as np

from sksmsn._eta import NativeCurve, check_curve
from sksmsn._kernels.noise import CONSTANT
from sksmsn._kernels.records import Expansion, Noise
from sksmsn._panel import Panel
from sksmsn._solvers.problem import Problem
from sksmsn._threads import Threads
from sksmsn._typing import Floats

_STEP = 6e-6  # the cube root of the machine's precision, which suits central differences
#: A rough start needs no more subjects than this.
_SAMPLE = 200
_EASY_STEPS = 10
_SCATTERED = 100


class Pooled(NamedTuple):
    """Two starts for β."""

    beta: Floats  # the pooled fit
    init: Floats  # the user's values, with no covariate effects
    easy: bool  # whether a few steps led from one to the other


def first_steps(init: Floats) -> Floats:
    return _STEP * np.where(init == 0, 1.0, abs(init))


def calibrate_steps(problem: Problem, expansion: Expansion, init: Floats) -> None:
    """Size each finite difference by its effect on the curve, so that units do not matter."""
    y, spread = problem.panel.y, problem.spread
    slope = np.sqrt(expansion.sensitivity / len(y))
    change = _STEP * spread * (problem.level / spread) ** (1 / 3)
    # Where the curve is nearly flat, its slope says nothing about a safe step.
    limit = 1e-4 * np.maximum(np.maximum(abs(expansion.phi[0]), abs(init)), init == 0)
    limit = np.maximum(limit, 1e-4 * (limit < 1e-3 * change / (slope + 1e-300)) * (limit < 1e-4))
    problem.steps = np.minimum(change / (slope + 1e-300), limit)


def _normal_equations(problem: Problem, expansion: Expansion) -> tuple[Floats, Floats]:
    design, owner, gram = problem.panel.design, problem.panel.owner, expansion.gram
    if len(owner) == len(problem.steps):
        total = gram.sum(axis=0)
        return total[:-1, :-1], total[:-1, -1]
    matrix = np.einsum("ia,ib,iab->ab", design, design, gram[:, owner][:, :, owner])
    vector = np.einsum("ia,ia->a", design, gram[:, owner, -1])
    return problem.basis.T @ matrix @ problem.basis, problem.basis.T @ vector


def least_squares(
    problem: Problem, beta: Floats, expansion: Expansion, weights: Floats | None = None
) -> tuple[Floats, Expansion, int]:
    """Improve β, whose expansion is given, until the gain is small beside the noise."""
    panel, expansion = problem.panel, _weigh(problem, expansion, weights)
    error, damping = _error(expansion), 1e-2
    size = np.zeros(len(beta))
    for n_steps in range(50):  # noqa: B007
        matrix, vector = _normal_equations(problem, expansion)
        # Remembering the largest curvature stops a parameter from running off where it is flat.
        size = np.maximum(size, matrix.diagonal())
        unit = 1 / np.sqrt(np.where(size > 0, size, 1.0))
        values, vectors = np.linalg.eigh(matrix * unit * unit[:, None])
        pull = vectors.T @ (vector * unit)
        values = np.maximum(values, 0)
        if pull @ (pull / (values + 1e-4)) <= 1e-3 * error:
            break
        while damping < 1e8:
            step = pull / (values + damping)
            trial_beta = beta + problem.basis @ (unit * (vectors @ step))
            trial = _weigh(problem, problem.linearise(panel.population(trial_beta)), weights)
            trial_error = _error(trial)
            ratio = (error - trial_error) / (step @ (2 * pull - values * step))
            # A step that costs a parameter most of its effect may have landed on a plateau.
            alive = (trial.sensitivity >= 0.01 * expansion.sensitivity).all()
            if ratio > 0.25 and alive and np.isfinite(trial.gram.sum()):
                damping *= 0.1 if ratio > 0.75 else 1
                beta, expansion, error = trial_beta, trial, trial_error
                break
            damping = max(10 * damping, 1e-4)
        else:
            break
    return beta, expansion, n_steps


def _error(expansion: Expansion) -> float:
    return float(expansion.gram[:, -1, -1].sum())


def _relative_weights(y: Floats) -> Floats:
    """Weigh rows so that small responses count, as they will where errors grow with the curve."""
    return 1 / np.hypot(y, np.quantile(abs(y[y != 0]), 0.1))


def _weigh(problem: Problem, expansion: Expansion, weights: Floats | None) -> Expansion:
    if weights is None:
        return expansion
    rows = expansion.rows[:, :-1] * weights[:, None]
    gram = np.add.reduceat(rows[:, :, None] * rows[:, None, :], problem.panel.offsets[:-1])
    return expansion._replace(gram=gram)


def _scatter(problem: Problem, beta: Floats) -> list[tuple[Floats, Expansion, int]]:
    """Fit from the most promising of many rescalings of β, to escape a plateau."""
    panel = problem.panel
    trials = beta * 10 ** np.random.default_rng(0).uniform(-1, 1, (_SCATTERED, len(beta)))
    errors = [np.sum((panel.y - problem.evaluate(panel.population(b))) ** 2) for b in trials]
    starts = [(b, problem.linearise(panel.population(b))) for b in trials[np.argsort(errors)[:4]]]
    return [least_squares(problem, b, at) for b, at in starts if np.isfinite(at.gram.sum())]


def _require_effects(problem: Problem, init: Floats, names: tuple[str, ...]) -> None:
    """Raise if a parameter has no effect, here or nearby, where another may not mask it."""
    idle = np.ones(len(init), dtype=bool)
    for nudge in (0.0, 0.1, -0.1):
        point = init + nudge * np.where(init == 0, 1.0, init) * np.linspace(1, 2, len(init))
        idle &= ~(problem.linearise(np.tile(point, (problem.panel.n_subjects, 1))).sensitivity > 0)
    if idle.any():
        raise ValueError(
            f"The parameter {names[idle.argmax()]!r} has no effect on eta near init. Remove it "
            "from init if eta does not use it, or start it where it changes the curve."
        )


def pooled_start(
    curve: NativeCurve, panel: Panel, threads: Threads, noise: Noise, init: Floats,
    names: tuple[str, ...] | None,
) -> tuple[Problem, Pooled]:  # fmt: skip
    """Check the curve at `init`, and return the problem with its starts.

    `names` is None for the linear model, which needs no search and may have idle columns.
    """
    check_curve(curve, init, panel)
    problem = Problem(curve, panel, first_steps(init), threads)
    beta = np.zeros(len(panel.owner))
    beta[panel.intercepts] = init
    part = problem.take(problem.sample(_SAMPLE)) if panel.n_subjects > _SAMPLE else problem
    expansion = at_init = part.require_defined_at_init(beta, noise.model)
    if names and not expansion.sensitivity.all():
        _require_effects(problem, init, names)
    calibrate_steps(part, expansion, init)
    pooled, expansion, n_steps = least_squares(part, beta, expansion)
    easy, error = n_steps <= _EASY_STEPS, _error(expansion)
    if names and (n_steps > 2 * _EASY_STEPS or error > 0.8 * len(part.panel.y) * part.spread**2):
        for rival, at, _ in _scatter(part, beta):
            if _error(at) < min(0.95 * error, _error(expansion)):
                pooled, expansion, easy = rival, at, False
    calibrate_steps(part, expansion, init)
    problem.steps = part.steps
    if noise.model != CONSTANT:
        weights = _relative_weights(part.panel.y)
        fits = [least_squares(part, *at, weights) for at in ((pooled, expansion), (beta, at_init))]
        pooled = min(fits, key=lambda fit: _error(fit[1]))[0]
    return problem, Pooled(pooled, beta, easy)
