"""The normal fit, from which every other distribution starts."""

from collections.abc import Sequence
from typing import NamedTuple

from sksmsn._components.dispersion import with_spread
from sksmsn._kernels.records import Noise
from sksmsn._solvers import starts
from sksmsn._solvers.domain import is_defined, start_at_init, start_near
from sksmsn._solvers.linearisation import has_working_rows, linearise
from sksmsn._solvers.linearised.alternation import Alternation
from sksmsn._solvers.linearised.expansion_points import AitkenRelaxation
from sksmsn._solvers.linearised.multistart import Multistart, best_of
from sksmsn._solvers.onset import silent_rows
from sksmsn._solvers.pooled import Pooled
from sksmsn._solvers.remedies import Remedy
from sksmsn._utils.typing import Floats


class NormalFit(NamedTuple):
    """The best normal run, and what the search learnt of the others."""

    run: Alternation
    multimodal: bool  # whether the problem has several fixed points


def fit_normal(multistart: Multistart, pooled: Pooled) -> NormalFit:
    """Start from the pooled fit and, if that was hard going, from elsewhere too."""
    task = multistart.task
    control = task.problem.controls.search
    runs = _first_runs(multistart, pooled)
    first = runs[0]

    few_subjects = task.problem.n_subjects <= control.few_subjects
    multimodal = few_subjects and multistart.has_other_modes(first)
    laborious = first.n_iter > control.easy_iterations or not pooled.easy
    if multimodal or (few_subjects and laborious) or not first.converged:
        further_starts = (
            (Remedy.LOOSE_SUBJECTS, pooled.beta, control.loose_width),
            (Remedy.SUBJECTS_AT_INIT, pooled.init, control.loose_width),
            (Remedy.SUBJECTS_AT_INIT, pooled.init, 1.0),
        )
        for remedy, beta, width in further_starts:
            if task.use(remedy):
                runs += _run_from(multistart, beta, remedy, width=width, known=runs)
        apart = any(abs(run.value - first.value) > control.distinct_fixed_points for run in runs)
        multimodal |= few_subjects and apart
    for other in pooled.others:
        runs += _run_from(multistart, other.beta, Remedy.OTHER_SELF_STARTS)

    runs = multistart.rescue(runs, first.space.origin)
    best = best_of(runs)
    if multimodal:
        best = multistart.search_modes(best)
    task.journal.say_stage(f"normal: log-likelihood {best.value:.4f}")
    return NormalFit(best, multimodal)


def _first_runs(multistart: Multistart, pooled: Pooled) -> list[Alternation]:
    """Return the run from the pooled fit, then those by way of related error models."""
    task = multistart.task
    problem = task.problem
    noise = task.structure.noise
    runs = _run_from(multistart, pooled.beta, "pooled")
    at_pooled = problem.evaluate(problem.panel.population(pooled.beta))
    undefined = not runs or silent_rows(problem, at_pooled, noise.model).any()
    if undefined and task.use(Remedy.INIT_IF_UNDEFINED):
        runs += _run_from(multistart, pooled.init, Remedy.INIT_IF_UNDEFINED)
    if not runs:  # this raises, with the cause
        start_at_init(problem, pooled.init, task.structure.random, noise.model)

    related = starts.related_noises(noise)
    if related and task.use(Remedy.RELATED_ERRORS):
        for other in related:
            for run in _run_from(multistart, pooled.beta, "pooled", noise=other):
                run.record.stage += ", other errors"
                theta = starts.noise_start(task.problem, run.closest.theta, noise)
                runs += multistart.run_from(theta, run.closest.points, Remedy.RELATED_ERRORS)
    return runs


def _run_from(
    multistart: Multistart,
    beta: Floats,
    start: str,
    *,
    noise: Noise | None = None,
    width: float | None = None,
    known: Sequence[Alternation] = (),
) -> list[Alternation]:
    """Return the run from β, or none if the model is undefined there.

    With a `width`, each subject is first fitted with its standard deviations multiplied by that.
    """
    problem = multistart.task.problem
    structure = multistart.task.structure
    noise = structure.noise if noise is None else noise
    # The start is moved for the errors that were asked for. Related ones are not worth a search.
    beta, expansion = start_near(problem, beta, structure.random, structure.noise.model)
    if not is_defined(problem, expansion, noise.model):
        return []
    theta = starts.normal_start(problem, structure.random, noise, beta, expansion)
    if has_working_rows(problem, theta):
        expansion = linearise(problem, expansion.phi, theta)
    if width is not None:
        control = problem.controls.search
        wide = with_spread(theta, width)
        relaxation = AitkenRelaxation(problem, wide, expansion)
        relaxation.iterate(wide, control.loose_steps, control.loose_tol)
    return [multistart.run(theta, expansion, start, known=known)]
