"""Find every mode of each subject's posterior, and share the posterior out among them.

A rule that is centred on one mode cannot see another, and neither can its estimate of its own
error. So the modes are sought first, by a topographical multistart (Törn and Viitanen, 1994): of
many points scattered over the prior, those that are higher than all their neighbours are climbed.

Each mode that holds some of the mass gets a *basin*, which is then integrated as if it were a
subject. The basins of a subject split its density by shares ψ(x) that add up to one at every x, so
their integrals add up to its likelihood, wherever the boundaries fall.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from sksmsn._kernels.curved_nodes import Peaks, find_modes
from sksmsn._kernels.mixing import NORMAL
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._solvers.controls.exact import Multistart
from sksmsn._solvers.exact.rules import hermite, sobol
from sksmsn._solvers.exact.sampler import Sampler, normalise
from sksmsn._solvers.joint import as_joint, require_few_effects
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.problem import Problem
from sksmsn._utils.typing import Floats, Ints

#: For scheduling: a climb calls the curve about this often for each coordinate.
_CALLS_PER_CLIMB = 8
#: Under heavy tails, the scattered points have those of a t with these degrees of freedom.
_SCATTER_DF = 5.0
#: A basin's share follows a t density around its mode, with these degrees of freedom,
_SHARE_DF = 4.0
#: raised to this power, which sharpens the boundaries (Veach and Guibas's power heuristic, 1995).
_SHARE_POWER = 2.0


class _Modes(NamedTuple):
    """The ends of some subjects' climbs. Each array begins with the axes (subjects, climbs)."""

    x: Floats
    heights: Floats  # minus infinity where there was no climb, or its end is not kept
    roots: Floats  # as in `Peaks`

    def take(self, chosen: np.ndarray | tuple) -> "_Modes":
        return _Modes(*(part[chosen] for part in self))

    def joined(self, other: "_Modes") -> "_Modes":
        return _Modes(*map(np.hstack, zip(self, other, strict=True)))

    @property
    def points(self) -> Floats:
        """x, with NaN for the climbs that are not kept."""
        return np.where(np.isfinite(self.heights)[..., None], self.x, np.nan)

    @property
    def log_masses(self) -> Floats:
        """Laplace's approximation, but for a constant of the subject."""
        return self.heights + np.log(self.roots.diagonal(0, 2, 3)).sum(axis=2)


@dataclass(frozen=True)
class Basins:
    """The modes that count. Basin i is subject i's highest, and any others come after those."""

    n_subjects: int
    ranks: Ints  # (basins,): their places among their subjects' modes
    owners: Ints  # (basins,): their subjects
    phi: Floats  # (basins, k)
    x: Floats  # (basins, dim)
    roots: Floats  # (basins, dim, dim): as in `Peaks`
    heights: Floats  # (basins,)

    @property
    def has_extras(self) -> bool:
        return len(self.owners) > self.n_subjects

    @property
    def labels(self) -> Ints:
        """Rising numbers, by which a basin is known again at other parameters."""
        return self.owners + self.n_subjects * self.ranks

    @cached_property
    def is_shared(self) -> np.ndarray:
        """Marks the basins whose subject has others."""
        return np.bincount(self.owners)[self.owners] > 1

    def problem(self, whole: Problem) -> Problem:
        """Return the problem that has a copy of its subject for each basin."""
        return whole.take(self.owners) if self.has_extras else whole

    def totals(self, logs: Floats) -> tuple[Floats, Floats]:
        """Return each subject's log of the sum of its basins' integrals, and their shares in it."""
        if not self.has_extras:
            return logs, np.ones(len(logs))
        logs = np.fmax(logs, -np.inf)
        totals = logs[: self.n_subjects].copy()
        np.logaddexp.at(totals, self.owners[self.n_subjects :], logs[self.n_subjects :])
        shares = np.nan_to_num(np.exp(logs - totals[self.owners]))
        return totals, np.where(self.is_shared, shares, 1.0)

    def average(self, values: Floats, shares: Floats) -> Floats:
        """Return each subject's mean of its basins' values."""
        if not self.has_extras:
            return values
        counted = shares > 0  # a basin with no mass may have no value
        means = np.zeros((self.n_subjects, *values.shape[1:]))
        np.add.at(means, self.owners[counted], (values[counted].T * shares[counted]).T)
        return means

    def choose(self, shares: Floats, levels: Floats) -> Ints:
        """Return the basins at these quantiles, of shape (subjects, any), of each one's shares."""
        chosen = np.broadcast_to(np.arange(self.n_subjects)[:, None], levels.shape).copy()
        passed = shares[: self.n_subjects].copy()
        for basin in range(self.n_subjects, len(self.owners)):
            owner = self.owners[basin]
            chosen[owner, levels[owner] > passed[owner]] = basin
            passed[owner] += shares[basin]
        return chosen

    def log_shares(self, basins: Ints, x: Floats) -> Floats:
        """Return log ψ for each of these basins at its nodes x, of shape (basins, nodes, dim)."""
        logs = np.zeros(x.shape[:2])
        for j in np.flatnonzero(self.is_shared[basins]):
            siblings = np.flatnonzero(self.owners == self.owners[basins[j]])
            distances = _distances(self.x[siblings], self.roots[siblings], x[j])
            decay = 0.5 * (_SHARE_DF + x.shape[2]) * np.log1p(distances / _SHARE_DF)
            claims = _SHARE_POWER * (self.heights[siblings, None] - decay)
            logs[j] = claims[siblings == basins[j]][0] - np.logaddexp.reduce(claims)
        return logs


def find_basins(
    problem: Problem, theta: Parameters, points: Floats, effort: Multistart, least_share: float
) -> Basins:
    """Return the modes that hold more than `least_share` of their subject's posterior.

    The search starts from each subject's row of `points` too.
    """
    require_few_effects(problem.panel)
    problem, theta = as_joint(problem, theta)
    control = problem.controls.multimodal
    sampler = Sampler(problem, theta, linearise(problem, points, theta))

    def search(part: slice) -> list[np.ndarray]:
        subjects = np.arange(part.start, part.stop)
        near = np.nan_to_num(sampler.place(subjects, hermite((1,) * sampler.dim))[0])
        modes = _multistart(sampler, subjects, _climb(sampler, subjects, near), effort, least_share)
        # One other mode hints at more, and these may be narrower.
        several = effort.looks_again & (np.isfinite(modes.heights).sum(axis=1) > 1)
        found = _listed(sampler, subjects[~several], modes.take(~several))
        if not several.any():
            return found
        subjects = subjects[several]
        known = modes.take(several)
        modes = _multistart(sampler, subjects, known, control.second_look, least_share)
        more = _listed(sampler, subjects, modes)
        return list(map(np.concatenate, zip(found, more, strict=True)))

    n_climbs = effort.n_climbs + 2 * len(effort.valley_steps)
    calls = effort.n_scattered + _CALLS_PER_CLIMB * sampler.dim * n_climbs
    parts = sampler.in_batches(search, len(points), calls)
    ranks, owners, *rest = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort([owners, ranks])
    return Basins(len(points), *(values[order] for values in (ranks, owners, *rest)))


def at_modes(problem: Problem, theta: Parameters, points: Floats) -> Expansion:
    """Linearise each subject at the highest posterior mode that a quick search finds."""
    basins = find_basins(problem, theta, points, problem.controls.multimodal.quick, np.inf)
    return linearise(problem, basins.phi, theta)


@lru_cache(maxsize=32)
def _scatter(dim: int, size: int, skewed: bool, heavy: bool) -> tuple[Floats, Ints]:
    """Return points that cover the latent vector's prior, and each one's nearest neighbours."""
    points = np.vstack([np.zeros(dim), sobol(dim, size).points])
    if skewed:
        points[:, -1] = abs(points[:, -1])
        points = np.unique(points.round(9), axis=0)
    n_neighbours = min(2 * dim, size // 4)
    neighbours = KDTree(points).query(points, np.arange(2, 2 + n_neighbours))[1]
    return special.stdtrit(_SCATTER_DF, special.ndtr(points)) if heavy else points, neighbours


def _multistart(
    sampler: Sampler, subjects: Ints, known: _Modes, effort: Multistart, least_share: float
) -> _Modes:
    """Add the ends of climbs from the scatter's peaks, and then from along the modes' valleys."""
    if sampler.dim == 0:
        return known
    more = _climb(sampler, subjects, _scattered_peaks(sampler, subjects, known, effort))
    modes = _distinct(sampler, known.joined(more), least_share)
    if not effort.valley_steps:
        return modes
    more = _climb(sampler, subjects, _along_valleys(sampler, modes, effort.valley_steps))
    return _distinct(sampler, modes.joined(more), least_share)


def _scattered_peaks(sampler: Sampler, subjects: Ints, known: _Modes, effort: Multistart) -> Floats:
    """Return the highest points that top their neighbours, away from the known modes, or NaN."""
    control = sampler.problem.controls.multimodal
    theta = sampler.theta
    x, neighbours = _scatter(sampler.dim, effort.n_scattered, theta.skewed, theta.law != NORMAL)
    x = control.scatter_width * x
    logs = np.fmax(sampler.weigh(subjects, np.tile(x, (len(subjects), 1, 1))).log, -np.inf)
    highest_neighbour = reduce(np.maximum, (logs[:, column] for column in neighbours.T))
    explained = (_distances(known.points, known.roots, x) < control.same_mode**2).any(axis=1)
    peaks = np.where((logs >= highest_neighbour) & ~explained, logs, -np.inf)
    best = np.argsort(-peaks, axis=1, kind="stable")[:, : effort.n_climbs]
    is_peak = np.isfinite(np.take_along_axis(peaks, best, axis=1))
    return np.where(is_peak[..., None], x[best], np.nan)


def _along_valleys(sampler: Sampler, modes: _Modes, steps: tuple[float, ...]) -> Floats:
    """Return points so many deviations from each mode, both ways along its longest axis in φ.

    A narrow valley can hold two modes, and yet too few of the scattered points to tell them apart.
    """
    in_phi = modes.roots @ _in_own_spreads(sampler.theta.loadings).T
    longest = np.linalg.eigh(in_phi @ in_phi.swapaxes(2, 3))[1][..., -1]
    axes = (longest[..., None, :] @ modes.roots)[..., 0, :]
    x = np.hstack([modes.points + sign * step * axes for step in steps for sign in (-1, 1)])
    if sampler.theta.skewed:
        x[..., -1] = abs(x[..., -1])
    return x


def _in_own_spreads(loadings: Floats) -> Floats:
    return loadings / (np.linalg.norm(loadings, axis=1, keepdims=True) + 1e-300)


def _climb(sampler: Sampler, subjects: Ints, starts: Floats) -> _Modes:
    """Climb from each of the starts (subjects, climbs, dim) that is not NaN."""
    dim = sampler.dim
    wanted = ~np.isnan(starts).any(axis=2)
    size = wanted.sum()
    climbs = Peaks(starts[wanted], np.empty(size), np.empty((size, dim, dim)))
    find_modes(sampler.batch(subjects[np.nonzero(wanted)[0]]), sampler.problem.scales.step, climbs)

    modes = _Modes(
        x=np.zeros(starts.shape),
        heights=np.full(wanted.shape, -np.inf),
        roots=np.tile(np.eye(dim), (*wanted.shape, 1, 1)),
    )
    modes.x[wanted] = climbs.x
    modes.heights[wanted] = np.where(np.isfinite(climbs.heights), climbs.heights, -np.inf)
    has_shape = np.isfinite(np.log(climbs.roots.diagonal(0, 1, 2)) + climbs.roots.sum(axis=2))
    modes.roots[wanted] = np.where(has_shape.all(axis=1)[:, None, None], climbs.roots, np.eye(dim))
    return modes


def _distances(centres: Floats, roots: Floats, x: Floats) -> Floats:
    """Return the squared Mahalanobis distances (..., centres, points) of x (..., points, dim)."""
    offsets = x[..., None, :, :] - centres[..., None, :]
    # Their transposes need no pivoting, which can make a very narrow mode's root singular.
    inverses = np.linalg.inv(roots.swapaxes(-1, -2)).swapaxes(-1, -2)
    return ((offsets @ inverses) ** 2).sum(axis=-1)


def _distinct(sampler: Sampler, modes: _Modes, least_share: float) -> _Modes:
    """Sort each subject's climbs by height, without repeats and modes of no weight."""
    control = sampler.problem.controls.multimodal
    favoured = modes.heights.copy()
    favoured[:, 0] += control.higher_mode
    order = np.argsort(-favoured, axis=1, kind="stable")
    rows = np.arange(len(order))[:, None]
    modes = modes.take((rows, order))

    distances = _distances(modes.x, modes.roots, modes.x)
    same = np.maximum(distances, distances.transpose(0, 2, 1)) < control.same_mode**2
    modes.heights[np.tril(same, -1).any(axis=2)] = -np.inf
    slight = normalise(modes.log_masses)[1] < least_share
    modes.heights[:, 1:][slight[:, 1:]] = -np.inf

    struck = np.isinf(modes.heights)
    most = max((~struck).sum(axis=1).max(), 1)
    return modes.take((rows, np.argsort(struck, axis=1, kind="stable")[:, :most]))


def _listed(sampler: Sampler, subjects: Ints, modes: _Modes) -> list[np.ndarray]:
    """Return the arrays of `Basins` for the modes that are kept."""
    kept = np.isfinite(modes.heights)
    kept[:, 0] = True  # even where the density is undefined
    rows, ranks = kept.nonzero()
    phi = sampler.parameters(subjects, modes.x)
    return [ranks, subjects[rows], phi[kept], modes.x[kept], modes.roots[kept], modes.heights[kept]]
