"""The default solver: grow the model in stages, trying several starts at each.

The stages are the normal, the symmetric heavy-tailed and the skewed distribution. Each starts from
the fit of the one before, and may end no lower than any distribution that it contains.
"""

from typing import NamedTuple

import numpy as np

from sksmsn._components.dispersion import has_light_tails
from sksmsn._components.mixing import LAWS, Distribution
from sksmsn._kernels.mixing import NORMAL
from sksmsn._kernels.panel import LEVEL
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers import starts
from sksmsn._solvers.domain import is_defined
from sksmsn._solvers.journal import Run, Status
from sksmsn._solvers.linearisation import linearise, thinned
from sksmsn._solvers.linearised.alternation import Alternation, fit_at
from sksmsn._solvers.linearised.expansion_points import AitkenRelaxation
from sksmsn._solvers.linearised.multistart import Multistart, best_of, merit
from sksmsn._solvers.linearised.normal import fit_normal
from sksmsn._solvers.linearised.other_starts import weigh_other_starts
from sksmsn._solvers.pooled import Pooled
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.remedies import Remedy
from sksmsn._solvers.results import Fit, LocalOptimum
from sksmsn._solvers.task import Task

_SKEW_NORMAL = Distribution(LAWS[NORMAL], skewed=True)


class Start(NamedTuple):
    """Parameters to start from, and what the report calls them."""

    theta: Parameters
    label: str


class Grown(NamedTuple):
    """The result of one stage, or of all of them."""

    run: Alternation
    lead: float  # the least by which a stage's winner has beaten a different fit


def fit_in_stages(task: Task, pooled: Pooled) -> Fit:
    """Return the best fixed point that the stages lead to."""
    multistart = Multistart(task)
    grown = _grow_on_sample(multistart, pooled) or _grow(multistart, pooled)
    best = grown.run
    competitors: tuple[LocalOptimum, ...] = ()
    if pooled.others:
        best, competitors = weigh_other_starts(multistart, pooled, best)
    fit = multistart.polish(best)._replace(competitors=competitors)
    theta = starts.embed(fit.theta, task.structure.distribution, task.structure.random)
    if theta is fit.theta:
        return fit
    # A simpler distribution has won, and is reported as a point of the one that was asked for.
    embedded = fit_at(task.problem, theta, fit.points, fit.run)
    return fit._replace(
        theta=theta, posterior=embedded.posterior, points=embedded.points, scale=embedded.scale
    )


def _grow(multistart: Multistart, pooled: Pooled) -> Grown:
    task = multistart.task
    structure = task.structure
    heavy_tailed = structure.distribution.law.code != NORMAL
    normal, multimodal = fit_normal(multistart, pooled)
    stages = [Grown(normal, np.inf)]

    if heavy_tailed:
        stages.append(_add_tails(multistart, normal))
    if structure.distribution.skewed and len(structure.random):
        symmetric = stages[-1].run
        skew_normal = None
        close = symmetric.value < normal.value + task.problem.controls.search.clear_lead
        if heavy_tailed and structure.nu is None and close and task.use(Remedy.SKEW_NORMAL_FIRST):
            stages.append(_add_skewness(multistart, _SKEW_NORMAL, normal, None))
            skew_normal = stages[-1].run
        stages.append(_add_skewness(multistart, structure.distribution, symmetric, skew_normal))

    best = stages[-1].run
    if multimodal and best is not normal:
        best = multistart.search_modes(best)
    return Grown(best, min(stage.lead for stage in stages))


def _add_tails(multistart: Multistart, normal: Alternation) -> Grown:
    structure = multistart.task.structure
    law = structure.distribution.law
    values = law.starts if structure.nu is None else [structure.nu]
    candidates = [Start(starts.tail_start(normal.theta, law, nu), "normal fit") for nu in values]
    # With ν held, the normal is no special case of this distribution.
    contained = [normal] if structure.nu is None else []
    return _stage(multistart, Distribution(law, skewed=False), normal, candidates, contained)


def _add_skewness(
    multistart: Multistart,
    distribution: Distribution,
    symmetric: Alternation,
    skew_normal: Alternation | None,
) -> Grown:
    task = multistart.task
    law = distribution.law
    theta = symmetric.theta
    if theta.law != law.code:  # the normal fit beat its heavy-tailed one
        theta = starts.tail_start(theta, law, law.starts[0])
    thetas = starts.skew_starts(task, theta, symmetric.expansion)
    candidates = [Start(one, f"direction {j}") for j, one in enumerate(thetas, 1)]
    contained = [symmetric]
    if skew_normal is not None:
        contained.append(skew_normal)
        flat_in_nu = law.is_multimodal and has_light_tails(symmetric.theta)
        if flat_in_nu and task.use(Remedy.FRESH_TAILS):
            candidates += [
                Start(starts.tail_start(skew_normal.theta, law, nu), Remedy.FRESH_TAILS)
                for nu in (law.paper_start, *law.starts)
            ]
    return _stage(multistart, distribution, symmetric, candidates, contained)


def _stage(
    multistart: Multistart,
    distribution: Distribution,
    parent: Alternation,
    candidates: list[Start],
    contained: list[Alternation],
) -> Grown:
    """Return the best fixed point from these starts, no worse than any contained fit.

    Every start begins at the expansion points of `parent`, the stage before.
    """
    task = multistart.task
    control = task.problem.controls.search
    candidates = [Start(starts.revive_correlation(task, one), label) for one, label in candidates]
    runs = [
        multistart.run(theta, parent.expansion.copy(), label)
        for theta, label in _screen(task, distribution, candidates, parent.expansion)
    ]
    for simpler in contained:
        below = merit(best_of(runs)) < simpler.value - control.same_maximum
        if below and task.use(Remedy.CONTAINED_FIT):
            theta = starts.embed(simpler.theta, distribution, task.structure.random)
            runs.append(multistart.run(theta, simpler.expansion.copy(), Remedy.CONTAINED_FIT))
    runs = multistart.rescue(runs, candidates[0].theta)

    best = best_of(runs)
    # Fixed points are not maxima of one function, so a simpler fit may itself be the best.
    for simpler in contained:
        if merit(simpler) > merit(best) + control.real_gain:
            best = simpler
    beaten = [run for run in runs if run.value < best.value - control.same_winner] + contained
    lead = min((best.value - run.value for run in beaten), default=np.inf)
    task.journal.say_stage(f"{distribution.name}: log-likelihood {best.value:.4f}")
    return Grown(best, lead)


def _screen(
    task: Task, distribution: Distribution, candidates: list[Start], expansion: Expansion
) -> list[Start]:
    """Maximise from every start on one linearisation, and keep the distinct, promising maxima."""
    if len(candidates) == 1 or not task.use(Remedy.SCREENING):
        return candidates
    control = task.problem.controls.search
    problem = task.problem
    if distribution.skewed:  # a sample could miss the rare subjects that decide the tails
        problem, expansion = thinned(problem, expansion, control.screening_subjects)
    small = problem.n_subjects <= control.screening_subjects
    # Threads share out the starts of a small problem, and the subjects of a large one.
    screening = task.aside(problem.alone() if small else problem, "screening")

    def maximise(start: Start) -> Alternation:
        run = Alternation(screening, start.theta, expansion, Run(distribution.name, start.label))
        run.screen(control.comparison_tol)
        return run

    runs = problem.threads.map(maximise, candidates) if small else list(map(maximise, candidates))
    ranked = sorted(runs, key=lambda run: -run.value)
    lowest = ranked[0].value - control.screening_margin
    kept = ranked[:1]
    for run in ranked[1:]:
        distinct = run.value < kept[-1].value - control.same_maximum
        if not (run.value > lowest and len(kept) < control.max_followed):
            status = Status.ABANDONED
        elif not distinct:
            status = Status.DUPLICATE
        else:
            kept.append(run)
            continue
        run.record = screening.journal.open(distribution.name, run.record.start)
        run.end(status)
    return [Start(run.theta, run.record.start) for run in kept]


def _grow_on_sample(multistart: Multistart, pooled: Pooled) -> Grown | None:
    """Grow the model on a sample, and go on from there if every stage had a clear winner."""
    task = multistart.task
    problem = task.problem
    control = problem.controls.search
    law, skewed = task.structure.distribution
    one_stage = law.code == NORMAL and not skewed
    # A few outlying subjects can give a mixture another maximum, which a sample would miss.
    if problem.n_subjects < 4 * control.sample_subjects or one_stage or law.is_multimodal:
        return None
    sample = problem.take(problem.sample(control.sample_subjects))
    if _rarest_level(sample, len(task.structure.noise.levels)) < control.sample_per_level:
        return None

    grown = _grow(Multistart(task.aside(sample, "on a sample")), pooled)
    if not (grown.run.converged and grown.lead > control.clear_lead):
        return None
    theta = grown.run.theta
    expansion = linearise(problem, problem.panel.population(theta.beta), theta, central=False)
    if not is_defined(problem, expansion, theta.noise.model):
        return None
    AitkenRelaxation(problem, theta, expansion).iterate(theta, 1, control.loose_tol)
    run = multistart.run(theta, expansion, "sample's fit")
    # After one iteration the run would still rest on the forward differences that it was given.
    return Grown(run, grown.lead) if run.converged and run.n_iter > 1 else None


def _rarest_level(problem: Problem, n_further_levels: int) -> int:
    """Return the fewest subjects that have any covariate term, or rows at a level of `error_by`."""
    counts = np.count_nonzero(problem.panel.design, axis=0).tolist()
    if n_further_levels:
        codes = problem.panel.marks[:, LEVEL].astype(int)
        counts += np.bincount(codes, minlength=1 + n_further_levels).tolist()
    return min(counts)
