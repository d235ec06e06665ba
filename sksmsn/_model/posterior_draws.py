"""Random draws of subjects' parameters and weights, given their histories.

The parameters are drawn by sampling-importance-resampling (Rubin, 1988), from nodes that follow the
exact posterior, or the linearised one in a linearised fit with subgroups. U and the errors are then
drawn given those.
"""

from typing import NamedTuple

import numpy as np

from sksmsn._components.error_models import error_scales
from sksmsn._components.mixing import LAWS
from sksmsn._input.shifts import offsets_of
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Parameters
from sksmsn._kernels.serial import whiten
from sksmsn._solvers.exact.modes import find_basins
from sksmsn._solvers.exact.proposals import propose, relative_ess
from sksmsn._solvers.exact.sampler import Sampler
from sksmsn._solvers.joint import as_joint
from sksmsn._solvers.linearisation import linearise, posterior_of, with_interaction
from sksmsn._solvers.linearised.nested_nodes import nested_draws
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.space import prior_centres
from sksmsn._utils.intervals import log_probability
from sksmsn._utils.messages import warn
from sksmsn._utils.typing import Floats
from sksmsn.exceptions import IntegrationWarning

#: A basin gets as many nodes as there are draws, within these limits.
_FEWEST_NODES = 1024
_MOST_NODES = 2**17
#: A subject's draws are in doubt if they come from effectively fewer nodes than this.
_LEAST_EFFECTIVE = 30
#: With censored rows, U is chosen among so many draws that ignore them.
_CANDIDATES = 64
#: A smaller spread than this share of the largest is lost in its rounding.
_LEAST_SPREAD = 1e-8


class Drawn(NamedTuple):
    """Draws of some subjects. Each array begins with the axes (draws, subjects)."""

    phi: Floats
    squares: Floats  # of the latent vector's length
    n_latent: int  # its dimension


def draw_parameters(
    past: Problem,
    theta: Parameters,
    points: Floats,
    n_draws: int,
    rng: np.random.Generator,
    exact: bool,
) -> Drawn:
    """Draw each subject of `past` from its posterior, whose modes are sought from `points`."""
    if past.n_inner_columns and not exact:
        return _draw_nested(past, theta, points, n_draws, rng)
    past, theta = as_joint(past, theta)
    x = np.zeros((n_draws, past.n_subjects, 0))
    if theta.loadings.shape[1]:
        x = _draw_latent(past, theta, points, n_draws, rng)
    phi = prior_centres(past.panel, theta) + x @ theta.loadings.T
    return Drawn(phi, (x**2).sum(axis=2), x.shape[2])


def _draw_nested(
    past: Problem, theta: Parameters, points: Floats, n_draws: int, rng: np.random.Generator
) -> Drawn:
    panel = past.panel
    sampler = Sampler(past, theta, linearise(past, points, theta))
    draws = [nested_draws(sampler, i, n_draws, rng) for i in range(past.n_subjects)]
    phi, x = (np.stack(part, axis=1) for part in zip(*draws, strict=True))
    # Offsets show only as many of a subgroup's latent values as its root has dimensions.
    axes, spreads, _ = np.linalg.svd(theta.inner[panel.shifts.inner])
    is_seen = spreads > _LEAST_SPREAD * spreads.max()
    z = offsets_of(panel, phi) @ axes[:, is_seen] / spreads[is_seen]
    return Drawn(phi, (x**2).sum(axis=2) + (z**2).sum(axis=(2, 3)), x.shape[2] + z[0, 0].size)


def _draw_latent(
    past: Problem, theta: Parameters, points: Floats, n_draws: int, rng: np.random.Generator
) -> Floats:
    control = past.controls.multimodal
    least_share = control.least_share * control.quick_above_tol
    basins = find_basins(past, theta, points, control.careful, least_share)
    problem = basins.problem(past)
    expansion = linearise(problem, basins.phi, theta)
    weights = posterior_of(problem, theta, expansion).weight
    expansion = with_interaction(problem, theta, expansion, weights)
    sampler = Sampler(problem, theta, expansion, log_shares=basins.log_shares)

    n_basins = problem.n_subjects
    n_nodes = int(np.clip(1 << (n_draws - 1).bit_length(), _FEWEST_NODES, _MOST_NODES))
    salt = int(rng.integers(2**62))
    levels = rng.uniform(size=(n_basins, n_draws))
    x = np.empty((n_basins, n_draws, sampler.dim))
    log_masses = np.empty(n_basins)
    n_effective = np.empty(n_basins)

    def resample(part: slice) -> None:
        own = np.arange(part.start, part.stop)
        nodes = sampler.draw_adapted(own, n_nodes, propose(sampler, own), salt=salt)
        log_masses[own], shares = nodes.weights()
        n_effective[own] = n_nodes * relative_ess(shares)
        for basin, at, totals in zip(own, nodes.x, shares.cumsum(axis=1), strict=True):
            x[basin] = at[np.searchsorted(totals, levels[basin] * totals[-1])]

    sampler.in_batches(resample, n_basins, n_nodes)
    shares = basins.totals(log_masses)[1]
    _warn_if_few(basins.average(n_effective, shares))
    chosen = basins.choose(shares, rng.uniform(size=(past.n_subjects, n_draws)))
    return x[chosen.T, np.arange(n_draws)[:, None]]


def _warn_if_few(n_effective: Floats) -> None:
    if n_poor := np.sum(~(n_effective >= _LEAST_EFFECTIVE)):
        warn(
            f"The draws of {n_poor} subjects rest on fewer than {_LEAST_EFFECTIVE} distinct "
            "values, so they may miss part of the posterior. Raise n_samples for more.",
            IntegrationWarning,
        )


class Residuals(NamedTuple):
    """A history's rows, less a drawn curve and over σg."""

    near: Floats
    far: Floats  # at the other end of each censored row's interval


def residuals_of(past: Problem, theta: Parameters, phi: Floats) -> Residuals:
    panel = past.panel
    fitted = past.evaluate(phi)
    scales = error_scales(theta, panel, fitted)
    near = np.where(panel.y == fitted, 0.0, (panel.y - fitted) / scales)
    far = (panel.far_ends - fitted) / scales if panel.marked else near
    return Residuals(near, far)


def draw_weights(
    panel: Panel, theta: Parameters, residuals: Residuals, drawn: Drawn, rng: np.random.Generator
) -> Floats:
    """Draw each subject's U, given its residuals and one draw of its parameters."""
    sides = panel.sides
    subject = panel.subject
    size = panel.n_subjects
    white = np.where(sides == 0, residuals.near, 0.0)[:, None]
    if len(theta.noise.serial):
        whiten(theta.noise, panel, white)
    n = drawn.n_latent + np.bincount(subject[sides == 0], minlength=size).astype(float)
    d = drawn.squares + np.bincount(subject, white[:, 0] ** 2, size)
    law = LAWS[theta.law]
    weights = law.draw_given(theta.nu, n, d, rng)
    if not (sides.any() and law.ranges):
        return weights

    # The candidate with the highest log probability plus Gumbel noise is a draw in proportion.
    rows = np.flatnonzero(sides)
    high = sides[rows] * residuals.near[rows]
    low = sides[rows] * residuals.far[rows]
    best = np.full(size, -np.inf)
    for _ in range(_CANDIDATES):
        candidates = law.draw_given(theta.nu, n, d, rng)
        roots = np.sqrt(candidates)[subject[rows]]
        logs = np.nan_to_num(log_probability(roots * high, roots * low))
        scores = np.bincount(subject[rows], logs, size) + rng.gumbel(size=size)
        weights = np.where(scores > best, candidates, weights)
        best = np.maximum(scores, best)
    return weights
