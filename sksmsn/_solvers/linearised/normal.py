"""The normal fit, from which every other distribution starts."""

from collections.abc import Sequence

import numpy as np

from sksmsn._kernels.records import Noise
from sksmsn._solvers import starts
from sksmsn._solvers.linearised.alternation import Alternation
from sksmsn._solvers.linearised.expansion_points import AitkenRelaxation
from sksmsn._solvers.linearised.multistart import Multistart
from sksmsn._solvers.pooled import Pooled
from sksmsn._solvers.problem import Rival
from sksmsn._solvers.rivals import APART, close_rivals, rough_errors
from sksmsn._utils.threads import CHUNK
from sksmsn._utils.typing import Floats

#: A normal fit that takes more iterations than this is nonlinear enough to deserve more starts.
_EASY = 10


def _start_from(
    multistart: Multistart, beta: Floats, noise: Noise, width: float | None = None,
    known: Sequence[Alternation] = (),
) -> list[Alternation]:  # fmt: skip
    """Run from β; if `width` is given, first fit each subject under a D widened by it."""
    problem = multistart.problem
    expansion = problem.linearise(problem.panel.population(beta))
    if not problem.is_defined(expansion, noise.model):
        return []
    plain = starts.normal_start(problem, multistart.structure.random, beta, expansion)
    theta = starts.noise_start(problem, plain, noise)
    if problem.is_censored:
        expansion = problem.linearise(expansion.phi, theta)
    if width is not None:
        wide = theta._replace(loadings=width * theta.loadings)
        AitkenRelaxation(problem, wide, expansion).iterate(wide, 20, 1e-2)
    return [multistart.run(theta, expansion, known=known)]


def _rivals(
    multistart: Multistart, pooled: Pooled, best: Alternation, runs: list[Alternation]
) -> tuple[Rival, ...]:
    """Judge the runs' ends, and points towards their starts, since a valley may lead there."""
    problem, structure, beta = multistart.problem, multistart.structure, best.theta.beta
    errors, held = rough_errors(problem, structure, best.theta, best.expansion.phi), []
    for start in (pooled.beta, *pooled.rivals):
        gaps = abs(start - beta) / errors
        shares = (1.0, 1.1 * APART / gaps.max()) if gaps.max() > 1.1 * APART else ()
        for near in (beta + share * (start - beta) for share in shares):
            part = problem.holding(np.where(gaps == gaps.max(), near, problem.held))
            found = _start_from(
                Multistart(part, structure, multistart.settings), near, structure.noise
            )
            held += [run for run in found if run.converged]
    ends = [
        Rival(
            run.closest.theta,
            run.closest.points,
            run.closest.loglik - best.loglik,
            run.converged,
            run in held,
        )
        for run in runs + held
    ]
    return close_rivals(beta, errors, ends)


def fit_normal(multistart: Multistart, pooled: Pooled) -> tuple[Alternation, bool]:
    """Start from the pooled fit and, if that was hard going, from elsewhere too.

    Also returns whether the problem has several fixed points.
    """
    noise = multistart.structure.noise
    runs = _start_from(multistart, pooled.beta, noise) or _start_from(
        multistart, pooled.init, noise
    )
    if not runs:
        multistart.problem.require_defined_at_init(pooled.init, noise.model)
    for related in starts.related_noises(noise):
        for run in _start_from(multistart, pooled.beta, related):
            theta, points = run.closest.theta, run.closest.points
            runs += multistart.run_from(
                starts.noise_start(multistart.problem, theta, noise), points
            )
    # Among many subjects, the choice of mode for a few of them hardly moves the estimates.
    first, small = runs[0], multistart.problem.panel.n_subjects <= CHUNK
    multimodal = small and multistart.has_other_modes(first)
    hard = small and (multimodal or first.n_iter > _EASY or not pooled.easy)
    if hard or not first.converged:
        for beta, width in ((pooled.beta, 4.0), (pooled.init, 4.0), (pooled.init, 1.0)):
            runs += _start_from(multistart, beta, noise, width, runs)
        multimodal |= small and any(abs(r.loglik - first.loglik) > 0.05 for r in runs)
    for beta in pooled.rivals:
        runs += _start_from(multistart, beta, noise)
    best = multistart.restart(runs, runs[0].space.origin)
    if multistart.problem.curve.is_costly:  # a search costs dozens of probes, so two must ask
        multimodal = multimodal and multistart.has_other_modes(best)
    best = multistart.search_modes(best) if multimodal else best
    if pooled.rivals:
        multistart.rivals = _rivals(multistart, pooled, best, runs)
    multistart.settings.report(1, f"normal: log-likelihood {best.loglik:.4f}")
    return best, multimodal
