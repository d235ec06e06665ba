"""Draw new subjects from a fitted model."""

import numpy as np

from sksmsn._components.mixing import LAWS
from sksmsn._kernels.noise import row_scales
from sksmsn._kernels.panel import LOWER, UPPER, Panel
from sksmsn._kernels.serial import correlate
from sksmsn._model.model import Model
from sksmsn._solvers.domain import require_finite
from sksmsn._utils.messages import warn
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats


def draw_effects(model: Model, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw new subjects' b, of shape (size, k) with zeros where not random, and their U^(−1/2)."""
    theta = model.theta
    law = LAWS[model.theta.law]
    spread = 1 / np.sqrt(law.draw(theta.nu, size, rng))
    latent = rng.standard_normal((size, theta.loadings.shape[1])) * spread[:, None]
    if theta.skewed:
        latent[:, -1] = abs(latent[:, -1]) + law.centring(theta.nu)
    return latent @ theta.loadings.T, spread


def draw_errors(
    model: Model, panel: Panel, fitted: Floats, spread: Floats, rng: np.random.Generator
) -> Floats:
    """Draw the errors around the curves `fitted`, given each subject's U^(−1/2)."""
    theta = model.theta
    errors = rng.standard_normal((len(fitted), 1))
    if len(theta.noise.serial):
        correlate(theta.noise, panel.time, panel.offsets, errors)
    scale = np.sqrt(theta.sigma2) * row_scales(theta.noise, panel, fitted) * spread[panel.subject]
    return scale * errors[:, 0]


def check_limits_known(panel: Panel) -> None:
    """Warn if only the censored rows have limits, so that a simulation would censor too few."""
    sides = panel.sides
    for side, column, name in ((1, LOWER, "lower_limit"), (-1, UPPER, "upper_limit")):
        if (sides == side).any() and np.isinf(panel.marks[sides != side, column]).all():
            warn(
                f"Only the censored rows have a value of {name}, so simulated data are censored "
                "less often than the real ones. Give the measured rows their assay's limit too."
            )


def simulate(model: Model, panel: Panel, threads: Threads, rng: np.random.Generator) -> Floats:
    """Draw the responses of new subjects."""
    problem = model.problem(panel, threads)
    effects, spread = draw_effects(model, panel.n_subjects, rng)
    phi = panel.population(model.theta.beta) + effects
    fitted = require_finite(problem, phi, problem.evaluate(phi), "a drawn subject's parameters")
    return fitted + draw_errors(model, panel, fitted, spread, rng)
