"""Forecasts and intervals for new rows."""

from functools import partial

import numpy as np
from scipy import special

from sksmsn._input import Rows
from sksmsn._input.column import plain
from sksmsn._input.shifts import offsets_of
from sksmsn._kernels import forecast as kernels
from sksmsn._kernels.panel import Panel, resized
from sksmsn._kernels.records import Parameters
from sksmsn._model import quick_intervals
from sksmsn._model.history import known_keys, locate, paired
from sksmsn._model.model import Model
from sksmsn._model.uncertainty import DRAWS, parameter_draws
from sksmsn._solvers.domain import require_finite
from sksmsn._solvers.exact.integral import Integral, integrate, weighed_basins
from sksmsn._solvers.exact.proposals import propose, relative_ess
from sksmsn._solvers.exact.rules import Rule, sobol
from sksmsn._solvers.exact.sampler import BATCH_NODES, Nodes, Proposal, Sampler
from sksmsn._solvers.joint import as_joint, joint_parameters
from sksmsn._solvers.linearisation import (
    linearise,
    move_points,
    posterior_of,
    with_interaction,
)
from sksmsn._solvers.linearised.nested_nodes import nested_nodes, nested_rule
from sksmsn._solvers.problem import Problem
from sksmsn._utils.interrupts import check_interrupt
from sksmsn._utils.messages import listing, warn
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints

#: A subject's new rows are taken this many at a time, which bounds the memory for its nodes.
_BLOCK = 4096
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_MOST_NODES = 4096
_MOST_VALUES = 2_000_000
#: Below this effective share, a draw's nodes have missed its posterior.
_UNEVEN = 0.25
#: With subgroups the exact posterior has many dimensions, and its nodes' weights are less even. The
#: usual 4,096 then miss a limit's level by up to 0.02, so an interval gets at least so many.
_JOINT_NODES = 2**15


def _request(
    model: Model, problem: Problem, source: Ints, points: Floats
) -> tuple[kernels.Request, Floats]:
    """Pair the new rows with their histories, in blocks. Also return each block's points."""
    request = paired(model, problem, source)
    past = request.past
    future = request.future
    if future.sizes.max() > _BLOCK:
        within = np.arange(len(future.X)) - future.offsets[future.subject]
        starts = np.flatnonzero(within % _BLOCK == 0)
        owners = future.subject[starts]
        past = past.take(owners)
        points = points[owners]
        offsets = np.append(starts, len(within))
        future = future._replace(offsets=offsets, design=past.design).with_keys(past.shifts.keys)
    return request._replace(past=past, future=future), points


def _medians_for(unsound: np.ndarray, model: Model, rows: Rows, threads: Threads) -> Floats:
    """Return the medians of the rows that have no mean."""
    panel = rows.panel
    correlated = bool(model.schema.correlation)
    subjects = np.unique(panel.subject[unsound])
    assert rows.ids is not None
    part = Rows(panel.take(subjects), rows.ids[subjects], panel.rows_of(subjects), None)
    medians = quantiles(model, part, threads, np.array([0.5]), correlated, True)
    medians = medians[unsound[part.order], 0]
    if len(owners := panel.subject[unsound][np.isfinite(medians)]):
        names = listing(map(plain, rows.ids[np.unique(owners)]))
        warn(
            f"For {len(owners)} rows, of the subjects {names}, the forecast is the median. Their "
            "data leave a long tail open, as censoring can, so the mean is set by the most extreme "
            "values or does not exist."
        )
    return medians


def _posterior_means(integral: Integral, request: kernels.Request) -> Floats:
    """Return each new row's mean: that in each of its subject's basins, weighed by their shares."""
    owners = integral.basins.owners
    seen = integral.problem.panel
    is_used = np.ones((seen.n_subjects, seen.width))  # a new subgroup has its subject's curve
    if seen.n_slots:
        offsets_of(seen, is_used)[np.isnan(seen.shifts.keys)] = 0.0
    by_basin = request._replace(past=request.past.take(owners), future=request.future.take(owners))
    values = np.empty(len(by_basin.future.X))

    def average(nodes: Nodes) -> None:
        at = integral.sampler.parameters(nodes.subjects, nodes.x)
        at *= is_used[owners[nodes.subjects], None]
        kernels.fill_exact_means(by_basin, nodes.subjects, at, nodes.weights()[1], values)

    integral.over_nodes(average, largest=True)
    shares = integral.shares[by_basin.future.subject]
    out = np.zeros(len(request.future.X))
    np.add.at(out, request.future.rows_of(owners), np.where(shares > 0, shares * values, 0.0))
    return out


def _known_subgroups_alone(model: Model, past: Panel, source: Ints, sizes: Ints) -> Panel:
    """Return the histories without the slots that only the new rows, of these `sizes`, have."""
    if not past.n_slots:
        return past
    keys = known_keys(model, source)
    keys = keys[:, : np.count_nonzero(~np.isnan(keys), axis=1).max()]
    return past.with_keys(keys.repeat(-(-sizes // _BLOCK), axis=0))


@np.errstate(all="ignore")  # far nodes overflow, and get no weight
def means(model: Model, rows: Rows, threads: Threads) -> Floats:
    """Return the conditional mean for known subjects, and the population curve for others."""
    problem, source, phi, out = locate(model, rows, threads)
    known = np.flatnonzero(source >= 0)
    if len(known) == 0 or not (model.exact or model.schema.correlation):
        return out
    request, points = _request(model, problem.take(known), source[known], phi[known])
    past = problem.on(request.past)
    if model.exact:
        sizes = problem.panel.sizes[known]
        past = past.on(_known_subgroups_alone(model, request.past, source[known], sizes))
        integral = integrate(
            past,
            model.standard_theta,
            resized(points, past.panel.width),
            model.settings.integration_tol,
            max_nodes=_MOST_NODES,
            jointly=False,
        )

        values = _posterior_means(integral, request)
    else:
        values = np.empty(len(request.future.X))
        past.scheduler.over_curve(kernels.fill_linearised_means, request, points, values, calls=2)
    out[rows.panel.rows_of(known)] = values
    if model.exact and (unsound := np.isnan(out)).any():
        out[unsound] = _medians_for(unsound, model, rows, threads)
    return require_finite(problem, phi, out, "the subject's likely parameters")


@np.errstate(all="ignore")
def quantiles(
    model: Model, rows: Rows, threads: Threads, levels: Floats, noisy: bool, plug_in: bool = False
) -> Floats:
    """Return quantiles, of shape (rows, levels), of a new observation or of the subject's curve.

    Unless `plug_in`, the nodes are shared out among draws of the population parameters.
    """
    plug_in = plug_in or model.is_given
    problem, source, phi, _ = locate(model, rows, threads)
    request, points = _request(model, problem, source, phi)
    past = problem.on(request.past)
    out = np.empty((len(problem.panel.X), len(levels)))
    left = np.ones(len(points), dtype=bool)
    if noisy and not plug_in and quick_intervals.applies(model, levels):
        left = quick_intervals.fill_quick(model, past, request, points, levels, out)
    if left.all():
        out = _by_nodes(model, past, request, points, levels, noisy, plug_in)
    elif len(rest := np.flatnonzero(left)):
        others = request._replace(past=request.past.take(rest), future=request.future.take(rest))
        limits = _by_nodes(
            model, past.on(others.past), others, points[rest], levels, noisy, plug_in
        )
        out[request.future.rows_of(rest)] = limits
    return require_finite(problem, phi, out, "the subject's likely parameters")


def _draw_nodes(
    sampler: Sampler, subjects: Ints, proposal: Proposal | None, rule: Rule, noisy: bool, salt: int
) -> tuple[Floats, Floats, Floats]:
    """Return each node's parameters, standardised new error and probability."""
    if sampler.problem.n_inner_columns:
        return nested_nodes(sampler, subjects, rule, noisy)
    if noisy and sampler.theta.noise.df:
        return _with_student_errors(sampler, subjects, proposal, rule, salt)
    if proposal is None:
        nodes = sampler.draw(subjects, rule)
    else:
        nodes = sampler.draw_adapted(subjects, len(rule.points), proposal, noisy, salt)
    errors = nodes.x[..., -1].copy() if noisy else np.zeros(nodes.x.shape[:2])
    return sampler.parameters(subjects, nodes.x), errors, nodes.weights()[1]


def _with_student_errors(
    sampler: Sampler, subjects: Ints, proposal: Proposal | None, rule: Rule, salt: int
) -> tuple[Floats, Floats, Floats]:
    """A new t error is independent of its subject, and takes the rule's last column by itself."""
    shape = len(subjects), len(rule.points)
    errors = special.stdtrit(sampler.theta.noise.df, special.ndtr(rule.points[:, -1]))
    if proposal is None:  # there is no random effect
        x = np.zeros((*shape, 0))
        weights = np.full(shape, 1 / len(errors))
    else:
        nodes = sampler.draw_adapted(subjects, len(errors), proposal, salt=salt)
        x = nodes.x
        weights = nodes.weights()[1]
    return sampler.parameters(subjects, x), np.tile(errors, (len(subjects), 1)), weights


def _linearised_anew(sampler: Sampler, subjects: Ints) -> Sampler:
    """Return a sampler of these subjects alone, for a draw that lies far from the fit."""
    problem = sampler.problem.take(subjects).alone()
    theta = sampler.theta
    random = theta.loadings.any(axis=1)
    typical = problem.panel.population(theta.beta)
    expansion = linearise(
        problem, np.where(random, sampler.expansion.phi[subjects], typical), theta
    )
    for _ in range(3):
        posterior = posterior_of(problem, theta, expansion)
        move_points(
            problem,
            expansion,
            posterior.phi - expansion.phi,
            theta,
            posterior.weight,
            central=False,
        )
    return Sampler(problem, theta, expansion)


def _sampler_and_turns(
    model: Model, past: Problem, centre: Parameters, points: Floats, n_draws: int
) -> tuple[Sampler, Ints, Ints]:
    """Return a sampler of the posteriors' basins, their subjects, and each one's basin by draw.

    A subject's basins take turns in proportion to their shares, so a lone draw may be repeated.
    """
    subjects = np.arange(len(points))
    turns = np.broadcast_to(subjects[:, None], (len(points), n_draws))
    if not model.exact:
        return Sampler(past, centre, linearise(past, points)), subjects, turns
    past, centre = as_joint(past, centre)
    basins, shares = weighed_basins(past, centre, points)
    if basins.has_extras:
        # Steps of the golden ratio fill the interval evenly, in no order that the draws share.
        levels = np.arange(1, 1 + max(n_draws, DRAWS)) * _GOLDEN_RATIO % 1
        turns = basins.choose(shares, np.tile(levels, (len(points), 1)))
    problem = basins.problem(past)
    expansion = linearise(problem, basins.phi, centre)
    weights = posterior_of(problem, centre, expansion).weight
    expansion = with_interaction(problem, centre, expansion, weights)
    return Sampler(problem, centre, expansion), basins.owners, turns


def _rule_for(sampler: Sampler, future: Panel, noisy: bool, size: int) -> Rule:
    """A row's limits need no independence between subgroups that it does not depend on."""
    if not sampler.problem.n_inner_columns:
        return sobol(sampler.dim + noisy, size)
    carries = future.shifts.carries or sampler.problem.panel.shifts.carries
    n_offsets = len(future.shifts.inner) * (future.n_slots if carries else 1)
    return nested_rule(sampler.dim + n_offsets + noisy, size)


def _by_nodes(
    model: Model,
    past: Problem,
    request: kernels.Request,
    points: Floats,
    levels: Floats,
    noisy: bool,
    plug_in: bool,
) -> Floats:
    future = request.future
    out = np.empty((len(request.future.X), len(levels)))
    theta = model.standard_theta
    centre, thetas = (theta, [theta]) if plug_in else parameter_draws(model)
    # One rule serves every usual level, so that their intervals nest; a far tail needs more nodes.
    tail = min(levels.min(), 1 - levels.max())
    size = max(2 ** int(np.clip(np.ceil(np.log2(20 / tail)), 12, 17)), 32 * len(thetas))
    sampler, owners, turns = _sampler_and_turns(model, past, centre, points, len(thetas))
    thetas = thetas * (turns.shape[1] // len(thetas))
    if sampler.problem.is_joint:
        size = max(size, _JOINT_NODES)
    rule = _rule_for(sampler, future, noisy, size)
    adapt = model.exact and sampler.dim
    share = max(len(rule.points) // len(thetas), 1)
    is_nested = sampler.problem.n_inner_columns > 0
    if not is_nested:
        thetas = [joint_parameters(theta, past.panel) for theta in thetas]
    samplers = [Sampler(sampler.problem, theta, sampler.expansion) for theta in thetas]

    def fill(part: slice) -> None:
        subjects = np.arange(part.start, part.stop)
        where = slice(*future.offsets[[part.start, part.stop]])
        basins = np.flatnonzero((part.start <= owners) & (owners < part.stop))
        proposals = propose(sampler, basins) if adapt else None
        values = np.empty((len(thetas), where.stop - where.start, share))
        weights = np.empty((len(subjects), len(thetas), share))
        for m, one in enumerate(samplers):
            check_interrupt()
            first = m * share % len(rule.points)
            own = Rule(rule.points[first:][:share], rule.log_weights[first:][:share], rule.df)
            draw = partial(_draw_nodes, rule=own, noisy=noisy, salt=m)
            chosen = turns[part, m]
            proposal = proposals and proposals.take(np.searchsorted(basins, chosen))
            at, errors, weights[:, m] = found = draw(one, chosen, proposal)
            poor = np.flatnonzero(relative_ess(found[2]) < _UNEVEN)
            if len(thetas) > 1 and len(poor) and not is_nested:
                near = _linearised_anew(one, chosen[poor])
                again = draw(near, np.arange(len(poor)), proposal and proposal.take(poor))
                better = relative_ess(again[2]) > relative_ess(found[2][poor])
                for old, new in zip((at, errors, weights[:, m]), again, strict=True):
                    old[poor[better]] = new[better]
            kernels.fill_values(
                request._replace(theta=one.theta), subjects, at, errors, noisy, values[m]
            )
        of_rows = np.arange(len(subjects)).repeat(future.sizes[part])
        joined = np.hstack(list(values))
        kernels.fill_quantiles(
            joined, weights.reshape(len(subjects), -1), of_rows, levels, out[where]
        )

    longest = int(future.sizes.max())
    calls = share * (1 + len(out) / (len(past.panel.X) + len(points)))
    most_values = _MOST_VALUES // max(size * longest, share * past.panel.width)
    chunk = 1 + min(most_values, BATCH_NODES // share)
    past.scheduler.over_curve(lambda lo, hi: fill(slice(lo, hi)), calls=calls, longest=chunk)
    return out
