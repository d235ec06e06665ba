"""The normal fit, from which every other distribution starts."""

from sksmsn._kernels.records import Noise
from sksmsn._solvers import starts
from sksmsn._solvers.linearised.alternation import Run
from sksmsn._solvers.linearised.expansion_points import Follower
from sksmsn._solvers.linearised.multistart import Runner
from sksmsn._solvers.pooled import Pooled
from sksmsn._utils.threads import CHUNK
from sksmsn._utils.typing import Floats

#: A normal fit that takes more iterations than this is nonlinear enough to deserve more starts.
_EASY = 10


def _start_from(
    runner: Runner, beta: Floats, noise: Noise, width: float | None = None
) -> list[Run]:
    """Run from β; if `width` is given, first fit each subject under a D widened by it."""
    problem = runner.problem
    expansion = problem.linearise(problem.panel.population(beta))
    if not problem.is_defined(expansion, noise.model):
        return []
    plain = starts.normal_start(problem, runner.structure.random, beta, expansion)
    theta = starts.noise_start(problem, plain, noise)
    if width is not None:
        wide = theta._replace(loadings=width * theta.loadings)
        Follower(problem, wide, expansion).follow(wide, 20, 1e-2)
    return [runner.run(theta, expansion)]


def fit_normal(runner: Runner, pooled: Pooled) -> tuple[Run, bool]:
    """Start from the pooled fit and, if that was hard going, from elsewhere too.

    Also returns whether the problem has several fixed points.
    """
    noise = runner.structure.noise
    runs = _start_from(runner, pooled.beta, noise) or _start_from(runner, pooled.init, noise)
    if not runs:
        runner.problem.require_defined_at_init(pooled.init, noise.model)
    for stone in starts.stepping_stones(noise):
        for run in _start_from(runner, pooled.beta, stone):
            theta, points = run.closest.theta, run.closest.points
            runs += runner.run_from(starts.noise_start(runner.problem, theta, noise), points)
    # Among many subjects, the choice of mode for a few of them hardly moves the estimates.
    first, small = runs[0], runner.problem.panel.n_subjects <= CHUNK
    multimodal = small and runner.has_other_modes(first)
    hard = small and (multimodal or first.n_iter > _EASY or not pooled.easy)
    if hard or not first.converged:
        for beta, width in ((pooled.beta, 4.0), (pooled.init, 4.0), (pooled.init, 1.0)):
            runs += _start_from(runner, beta, noise, width)
        multimodal |= small and any(abs(r.loglik - first.loglik) > 0.05 for r in runs)
    best = runner.rescue(runs, runs[0].space.origin)
    best = runner.hop(best) if multimodal else best
    runner.settings.report(1, f"normal: log-likelihood {best.loglik:.4f}")
    return best, multimodal
