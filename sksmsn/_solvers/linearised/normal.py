"""The normal fit, from which every other distribution starts."""

from collections.abc import Sequence

from sksmsn._kernels.records import Noise
from sksmsn._solvers import starts
from sksmsn._solvers.linearised.alternation import Alternation
from sksmsn._solvers.linearised.expansion_points import AitkenRelaxation
from sksmsn._solvers.linearised.multistart import Multistart
from sksmsn._solvers.pooled import Pooled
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
    if (
        multistart.problem.curve.is_costly
    ):  # a search costs dozens of probes, so two must call for it
        multimodal = multimodal and multistart.has_other_modes(best)
    best = multistart.search_modes(best) if multimodal else best
    multistart.settings.report(1, f"normal: log-likelihood {best.loglik:.4f}")
    return best, multimodal
