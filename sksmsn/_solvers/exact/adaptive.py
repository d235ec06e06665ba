"""Fit a rule to each subject's exact posterior: its mode, then its bend, centre and spread."""

import numpy as np

from sksmsn._kernels.curved_nodes import find_modes
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers.exact.nodes import Nodes, Proposal, Sampler
from sksmsn._solvers.exact.rules import hermite, sobol
from sksmsn._solvers.problem import Problem
from sksmsn._utils.typing import Floats, Ints

#: The points of a trial rule, and the share of them that must count for it to need no rival.
PILOT, _GOOD = 128, 0.65
#: The same share for a costly curve, whose bent nodes take dozens of solves each.
_PASSABLE = 0.2
_SCATTERED = 16


def at_modes(problem: Problem, theta: Parameters, points: Floats) -> Expansion:
    """Linearise each subject at the highest posterior mode found.

    The search starts from `points`, and from the best of some points scattered over the prior.
    """
    sampler = Sampler(problem, theta, problem.linearise(points, theta))
    dim, modes = sampler.dim, np.empty(points.shape)
    scattered = np.vstack([np.zeros(dim), 1.5 * sobol(dim, _SCATTERED, 6.0).points])
    if theta.skewed:
        scattered[:, -1] = abs(scattered[:, -1])

    def search(part: slice) -> None:
        subjects = np.arange(part.start, part.stop)
        near = sampler.place(subjects, hermite((1,) * dim))[0][:, 0]
        density = sampler.weigh(subjects, np.tile(scattered, (len(subjects), 1, 1)))
        x = np.concatenate([np.nan_to_num(near), scattered[density.log.argmax(axis=1)]])
        height = np.empty(len(x))
        find_modes(sampler.batch(np.tile(subjects, 2)), problem.steps, x, height)
        (near, far), (near_height, far_height) = np.split(x, 2), np.split(height, 2)
        best = np.where((far_height > near_height + 0.01)[:, None], far, near)
        modes[part] = sampler.parameters(subjects, best[:, None])[:, 0]

    sampler.in_batches(search, len(points), _SCATTERED + 12 * dim)
    return problem.linearise(modes, theta)


def efficiency(weights: Floats) -> Floats:
    """Return the effective share of each subject's nodes."""
    return 1 / (weights.shape[1] * (weights**2).sum(axis=1) + (weights.sum(axis=1) == 0) * 1e9)


def adapted(proposal: Proposal, nodes: Nodes) -> Proposal:
    """Move the rule towards the mean and covariance of the weighted nodes."""
    weights, dim = nodes.weights()[1], proposal.mean.shape[1]
    count = efficiency(weights) * weights.shape[1]
    mean = (weights[:, None, :] @ nodes.scores)[:, 0]
    centred = nodes.scores - mean[:, None]
    covariance = (centred * weights[..., None]).transpose(0, 2, 1) @ centred
    # Few effective nodes say little, and err on the narrow side.
    trust = (count / (count + dim + 2))[:, None, None]
    covariance[:, 0, 0] *= 1.2  # too wide costs little along the first axis, and too narrow much
    before = proposal.root @ proposal.root.transpose(0, 2, 1)
    root = np.linalg.cholesky(trust * 1.1 * covariance + (1 - trust) * before + 1e-4 * np.eye(dim))
    return proposal._replace(mean=np.where(count[:, None] > 0.5, mean, proposal.mean), root=root)


def _by_nonlinearity(sampler: Sampler, subjects: Ints, precision: Floats) -> Ints:
    """Order each subject's parameters by how much the curve bends over their posterior range."""
    problem, B = sampler.problem, sampler.theta.loadings
    covariance = np.linalg.pinv(np.eye(sampler.dim) + B.T @ precision @ B, hermitian=True)
    spread = 2 * np.sqrt(np.einsum("ja,iab,jb->ij", B, covariance, B).clip(0))
    part, phi = problem.take(subjects).alone(), sampler.expansion.phi[subjects]
    middle, starts, bend = part.evaluate(phi), part.panel.offsets[:-1], np.full(phi.shape, -1.0)
    for j in np.flatnonzero(B.any(axis=1)) if len(middle) else ():
        step = spread * (np.arange(len(B)) == j)
        up, down = (part.panel.scaled(part.evaluate(phi + s) - middle) for s in (step, -step))
        sums = [np.add.reduceat(np.append(v**2, 0), starts) for v in (up + down, up - down)]
        bend[:, j] = np.nan_to_num(sums[0] / (sums[0] + sums[1] + 1e-300), nan=1.0)
    return np.argsort(-bend.round(6), axis=1, kind="stable")


def _along(sampler: Sampler, directions: Floats, t_at: int) -> Proposal:
    """Return the rule that draws these functions of x in turn, with t put in at `t_at`.

    `directions` has shape (subjects, any, dim). The weak coordinates are left for last.
    """
    size, dim, weak = len(directions), sampler.dim, sampler.weak
    if sampler.theta.skewed:
        directions = np.insert(directions, t_at, np.eye(dim)[-1], axis=1)
    basis, triangle = np.linalg.qr(directions[:, : dim - weak, weak:].transpose(0, 2, 1))
    turn, unit = (np.tile(np.eye(dim), (size, 1, 1)) for _ in range(2))
    turn[:, weak:, weak:] = (basis * np.where(triangle.diagonal(0, 1, 2) < 0, -1, 1)[:, None])[
        ..., ::-1
    ]
    unit[:, 0, 0] = 1.4  # the first trial looks further along the ridge than the mode suggests
    edge = dim - 1 - t_at if sampler.theta.skewed else -1
    return Proposal(turn, np.full(size, edge), np.full(size, weak), np.zeros((size, dim)), unit)


def _candidates(sampler: Sampler, subjects: Ints) -> list[Proposal]:
    """Return rules that differ in what they draw first.

    A curve is mostly monotone in each parameter, so fixing those in which it bends leaves the rest
    with one mode. A parameter that enters linearly is then integrated without error.
    """
    theta, strong = sampler.theta, sampler.dim - sampler.weak
    precision = sampler.problem.precisions(theta, sampler.expansion, subjects)[:, :-1, :-1]
    precision = np.nan_to_num(precision, posinf=0, neginf=0)
    rows = theta.loadings[_by_nonlinearity(sampler, subjects, precision)]
    t_at = int(theta.skewed and strong > 1)
    found = [_along(sampler, rows, t_at)]
    if strong - theta.skewed > 1:
        found.append(_along(sampler, rows[:, [1, 0, *range(2, rows.shape[1])]], t_at))
    if t_at:
        found.append(_along(sampler, rows, 0))
    return found


def _tried(
    sampler: Sampler, subjects: Ints, proposal: Proposal, sizes: list[int]
) -> tuple[Proposal, Floats, Floats]:
    """Adapt a rule on trials of these sizes. Also return its efficiency and its rank."""
    for size in sizes:
        nodes = sampler.draw_adapted(subjects, size, proposal)
        proposal = adapted(proposal, nodes)
    loglik, weights = nodes.weights()
    # A rule that misses part of the posterior can look efficient, but its total is low.
    return proposal, efficiency(weights), np.log(efficiency(weights)) + 5 * loglik


def propose(
    sampler: Sampler, subjects: Ints, pilot: int = PILOT, mild: np.ndarray | None = None
) -> Proposal:
    """Return the best candidate for each subject, adapted to its nodes.

    Straight nodes cost a fifth as much as bent ones. They are tried first where `mild`, and kept
    wherever they do as well. A `pilot` above the usual one tries every bent candidate instead.
    """
    candidates, thorough, sizes = _candidates(sampler, subjects), pilot > PILOT, [pilot // 2, pilot]
    best, open_ = candidates[0].take(np.arange(len(subjects))), np.ones(len(subjects), dtype=bool)
    rank, good = np.full(len(subjects), -np.inf), _GOOD
    if sampler.problem.curve.is_costly:
        good = _PASSABLE if sampler.dim - sampler.weak > 2 else _GOOD

    def straighten(chosen: Ints) -> Proposal:
        return best.take(chosen)._replace(idle=np.full(len(chosen), sampler.dim))

    if mild is not None and len(chosen := np.flatnonzero(mild)):
        proposal, share, _ = _tried(sampler, subjects[chosen], straighten(chosen), sizes)
        best.put(chosen[share > good], proposal.take(share > good))
        open_[chosen[share > good]] = False
    bent = np.flatnonzero(open_)
    for candidate in candidates:
        if len(chosen := np.flatnonzero(open_)):
            proposal, share, found = _tried(
                sampler, subjects[chosen], candidate.take(chosen), sizes
            )
            better = found > rank[chosen]
            best.put(chosen[better], proposal.take(better))
            rank[chosen[better]] = found[better]
            open_[chosen[better & (share > good)]] = thorough
    if len(bent) and sampler.dim - sampler.weak > 1 and not thorough:
        _, share, found = _tried(sampler, subjects[bent], straighten(bent), [pilot])
        best.idle[bent[(share > 0.5) & (found > rank[bent] - 0.12)]] = sampler.dim
    return best
