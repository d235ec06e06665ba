"""Weigh a curve's other starts against the fit, under the distribution that was asked for.

The earlier stages cannot settle which is best. Pooled fits from both sides of a swap, such as that
of absorption and distribution, often end together where the two rates are equal. And one outlying
subject can make the normal fit prefer a side that heavy tails do not.
"""

import numpy as np

from sksmsn._solvers.competitors import APART, close_competitors, linearised_errors
from sksmsn._solvers.domain import start_near
from sksmsn._solvers.linearised.alternation import Alternation
from sksmsn._solvers.linearised.multistart import Multistart, best_of, merit
from sksmsn._solvers.pooled import Pooled
from sksmsn._solvers.remedies import Remedy
from sksmsn._solvers.results import LocalOptimum
from sksmsn._solvers.task import Task
from sksmsn._utils.typing import Floats

#: A coefficient is held a little further from the fit than a competitor has to lie.
_HELD_DISTANCE = 1.1 * APART


def weigh_other_starts(
    multistart: Multistart, pooled: Pooled, grown: Alternation
) -> tuple[Alternation, tuple[LocalOptimum, ...]]:
    """Return the best run, which may be the one that the stages have grown, and its competitors."""
    task = multistart.task
    starts = _distinct_starts(pooled, _errors_at(task, grown))
    runs = [grown]
    for beta in starts:
        runs += _run_like(multistart, grown, beta, Remedy.OTHER_SELF_STARTS)
    best = best_of(runs)
    if merit(best) < merit(grown) + task.problem.controls.search.real_gain:
        best = grown

    errors = _errors_at(task, best)
    held = [run for beta in starts for run in _held_towards(multistart, best, errors, beta)]
    ends = [
        LocalOptimum(
            theta=run.closest.theta,
            points=run.closest.points,
            gain=run.closest.value - best.value,
            converged=run.converged,
            held=run in held,
        )
        for run in runs + held
    ]
    return best, close_competitors(best.theta.beta, errors, ends)


def _errors_at(task: Task, run: Alternation) -> Floats:
    return linearised_errors(task.problem, task.structure, run.theta, run.expansion.phi)


def _distinct_starts(pooled: Pooled, errors: Floats) -> list[Floats]:
    """Return each start and its pooled fit, less those within a standard error of another."""
    starts: list[Floats] = []
    for one in (pooled, *pooled.others):
        for beta in (one.beta, one.init):
            if all((abs(beta - other) > errors).any() for other in starts):
                starts.append(beta)
    return starts


def _run_like(
    multistart: Multistart, like: Alternation, beta: Floats, start: str
) -> list[Alternation]:
    """Return the run from β and `like`'s other parameters, or none if the model is undefined."""
    task = multistart.task
    theta = like.closest.theta
    beta, expansion = start_near(task.problem, beta, task.structure.random, theta.noise.model)
    return multistart.run_from(theta._replace(beta=beta), expansion.phi, start)


def _held_towards(
    multistart: Multistart, best: Alternation, errors: Floats, start: Floats
) -> list[Alternation]:
    """Hold the coefficient in which a start differs most, since a level valley may lead there."""
    task = multistart.task
    beta = best.theta.beta
    distances = abs(start - beta) / errors
    furthest = distances.max()
    if not (furthest > _HELD_DISTANCE and task.use(Remedy.HELD_PROBES)):
        return []
    runs: list[Alternation] = []
    for share in (1.0, _HELD_DISTANCE / furthest):
        between = beta + share * (start - beta)
        fixed = np.where(distances == furthest, between, task.problem.held)
        probe = Multistart(task.aside(task.problem.holding(fixed), "held"))
        runs += _run_like(probe, best, between, Remedy.HELD_PROBES)
    return [run for run in runs if run.converged]
