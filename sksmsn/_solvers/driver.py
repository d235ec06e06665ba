"""From starting values to a fit, by the chosen solver and likelihood."""

import numpy as np

from sksmsn._eta import NativeCurve, check_curve
from sksmsn._panel import Panel
from sksmsn._solvers.ecme import fit_ecme
from sksmsn._solvers.exact import fit_exact
from sksmsn._solvers.pooled import calibrate_steps, first_steps, least_squares
from sksmsn._solvers.problem import Fit, Problem, Settings, Structure
from sksmsn._solvers.search import Search
from sksmsn._threads import CHUNK, Threads
from sksmsn._typing import Floats


def _require_effects(problem: Problem, init: Floats, names: tuple[str, ...]) -> None:
    """Raise if a parameter has no effect, here or nearby, where another may not mask it."""
    idle = np.ones(len(init), dtype=bool)
    for nudge in (0.0, 0.1, -0.1):
        point = init + nudge * np.where(init == 0, 1.0, init) * np.linspace(1, 2, len(init))
        gram = problem.linearise(np.tile(point, (problem.panel.n_subjects, 1))).gram
        idle &= ~(np.einsum("ijj->j", gram)[:-1] > 0)
    if idle.any():
        raise ValueError(
            f"The parameter {names[idle.argmax()]!r} has no effect on eta near init. Remove it "
            "from init if eta does not use it, or start it where it changes the curve."
        )


def prepare(
    curve: NativeCurve, panel: Panel, threads: Threads, structure: Structure, init: Floats,
    names: tuple[str, ...] | None,
) -> tuple[Problem, Floats]:  # fmt: skip
    """Check the curve at `init`, and return the problem with a pooled estimate of β.

    Where `names` is given, parameters with no effect are refused by name.
    """
    check_curve(curve.function, init, panel)
    problem = Problem(curve, panel, first_steps(init), threads)
    beta = np.zeros(len(panel.owner))
    beta[panel.intercepts] = init
    expansion = problem.linearise(panel.population(beta))
    fix = "Choose init so that the curve is defined for every row."
    problem.require_defined(expansion, structure.noise.model, "init", fix)
    if names and not np.einsum("ijj->j", expansion.gram)[:-1].all():
        _require_effects(problem, init, names)
    part = problem
    if panel.n_subjects > CHUNK:
        part = problem.take(problem.sample())
        expansion = part.linearise(part.panel.population(beta))
    calibrate_steps(part, expansion, init)
    beta, expansion = least_squares(part, beta, expansion)
    calibrate_steps(part, expansion, init)
    problem.steps = part.steps
    return problem, beta


def solve(
    problem: Problem, structure: Structure, settings: Settings, beta: Floats, solver: str, exact: bool
) -> Fit:
    search = Search(problem, structure, settings, beta)
    fit = fit_ecme(search) if solver == "ecme" else search.fit()
    return fit_exact(problem, structure, settings, fit) if exact else fit
