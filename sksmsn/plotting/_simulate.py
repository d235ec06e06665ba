"""Replicates of the examined rows under the fitted model, for reference bands."""

import numpy as np

from sksmsn._model.simulation import draw_effects, draw_errors
from sksmsn._solvers.exact.modes import at_modes
from sksmsn._solvers.linearisation import (
    jacobian,
    linearise,
    posterior_of,
    row_changes,
)
from sksmsn._solvers.linearised.expansion_points import points_near
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats
from sksmsn.diagnostics._conditional import ConditionalFit


def replicate_responses(conditional: ConditionalFit, rng: np.random.Generator) -> Floats:
    """Draw y, censored, with NaN where a heavy tail throws a subject out of the curve's domain."""
    model, panel = conditional.model, conditional.rows.panel
    effects, spread = draw_effects(model, panel.n_subjects, rng, panel.n_slots)
    with np.errstate(all="ignore"):
        phi = panel.population(model.theta.beta) + effects
        fitted = model.problem(panel, Threads()).evaluate(phi)
        y = panel.clipped(fitted + draw_errors(model, panel, fitted, spread, rng))
    return np.where(np.isfinite(y), y, np.nan)


def replicate_estimates(
    conditional: ConditionalFit, count: int, rng: np.random.Generator
) -> Floats:
    """Draw the estimated random effects, of shape (count, subjects, width), shrinkage included.

    The subjects come from the linearised model, which needs no iteration and is defined however
    far out a draw lies.
    """
    model, panel, points = conditional.model, conditional.rows.panel, conditional.subjects.points
    slopes, fitted = jacobian(model.problem(panel, Threads()), points)
    population = panel.population(model.theta.beta)
    out = np.empty((count, *population.shape))
    for replicate in out:
        # Censored rows and t rows have no linearised model, so the modes stand in.
        if panel.is_censored or model.theta.noise.df:
            y = replicate_responses(conditional, rng)
            y = panel.clipped(np.where(np.isnan(y), fitted, y))
            problem = model.problem(panel._replace(y=y), Threads())
            with np.errstate(all="ignore"):
                phi = at_modes(problem, model.theta, population).phi
                phi = points_near(problem, model.theta, phi)
            replicate[:] = phi - population
            continue
        effects, spread = draw_effects(model, panel.n_subjects, rng, panel.n_slots)
        change = row_changes(panel, slopes, population + effects - points)
        y = fitted + change + draw_errors(model, panel, fitted, spread, rng)
        problem = model.problem(panel._replace(y=y), Threads())
        phi = posterior_of(problem, model.theta, linearise(problem, points)).phi
        replicate[:] = phi - population
    return out
