"""Starting values, each made from the fit of a simpler model."""

import numpy as np
from sklearn.utils import check_random_state

from sksmsn._components.dispersion import (
    dispersion,
    scaled_root,
    with_effects,
    with_inner,
    with_spread,
)
from sksmsn._components.error_models import ERROR_MODELS, INDEPENDENT
from sksmsn._components.mixing import LAWS, Distribution, Law, Nu, pad
from sksmsn._kernels.mixing import HALF_NORMAL_MEAN, NORMAL
from sksmsn._kernels.noise import PROPORTIONAL, WITH_THETA, error_scale, error_theta
from sksmsn._kernels.records import RATIO, THETA, TYPICAL, Expansion, Noise, Parameters
from sksmsn._solvers.least_squares import resistant_error, squared_error
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.remedies import Remedy
from sksmsn._solvers.scales import resolution, typical_variance, variance_floor
from sksmsn._solvers.task import Settings, Task
from sksmsn._utils.typing import Floats, Ints

#: A serial correlation starts at exp(−1.2), about 0.3, across the typical gap between rows.
_FIRST_DECAY = 1.2
#: One that has fallen to exp(−8) has no gradient left, and is brought back to exp(−3).
_VANISHED_DECAY = 8
_REVIVED_DECAY = 3
#: ‖δ‖ at a skewed start. It is large, since the likelihood is flat to third order at zero.
_DELTA = 0.9
#: A skewed start adds this share of its resolution to each effect's spread. Skewness can then
#: revive an effect that the symmetric fit set to zero.
_REVIVING_SPREAD = 0.2


def normal_start(
    problem: Problem, random: Ints, noise: Noise, beta: Floats, expansion: Expansion
) -> Parameters:
    """Give the errors a third of a pooled fit's residual variance, and the effects the rest."""
    panel = problem.panel
    inner = panel.shifts.inner
    q = len(random)
    error = resistant_error(expansion.rows[:, -1]) if noise.df else squared_error(expansion)
    variance = error / len(panel.y) + variance_floor(problem, q)
    theta = Parameters(
        beta=beta,
        sigma2=float(variance / 3),
        loadings=np.zeros((panel.n_parameters, q)),
        skewed=False,
        law=NORMAL,
        nu=pad(()),
        noise=INDEPENDENT,
    )
    rows_per_effect = len(panel.y) / panel.n_subjects / max(q + len(inner), 1)
    spreads = resolution(problem, theta, expansion) * np.sqrt(2 * rows_per_effect)
    theta.loadings[random, np.arange(q)] = spreads[random]
    if len(inner):
        theta = with_inner(theta, inner, np.diag(spreads[inner] ** 2))
    return noise_start(problem, theta, noise)


def _typical_gap(problem: Problem) -> float:
    gaps = np.diff(problem.panel.time)[np.diff(problem.panel.subject) == 0]
    return float(np.median(gaps)) if len(gaps) else _FIRST_DECAY


def revive_correlation(task: Task, theta: Parameters) -> Parameters:
    """Bring back a continuous-time correlation that has vanished, and with it its gradient."""
    if not theta.noise.continuous:
        return theta
    gap = _typical_gap(task.problem)
    if theta.noise.serial[0] * gap < _VANISHED_DECAY or not task.use(Remedy.REVIVE_CORRELATION):
        return theta
    return theta._replace(noise=theta.noise._replace(serial=np.array([_REVIVED_DECAY / gap])))


def _serial_start(problem: Problem, noise: Noise, known: Floats) -> Floats:
    """Keep what a simpler fit found, or start with a mild correlation at the typical gap."""
    serial = np.zeros(len(noise.serial))
    serial[: len(known)] = known
    if len(serial) and not len(known):
        rate = _FIRST_DECAY / _typical_gap(problem)
        serial[0] = rate if noise.continuous else np.exp(-rate)
    return serial


def noise_start(problem: Problem, theta: Parameters, noise: Noise) -> Parameters:
    """Change to another error model and correlation, keeping each level's typical variance."""
    old = theta.noise
    model = noise.model
    typical = problem.responses.typical
    moderate, nearly_proportional = ERROR_MODELS[model].starts
    coordinate = nearly_proportional if old.model == PROPORTIONAL else moderate
    stretch = problem.responses.stretch if old.model == PROPORTIONAL else 0.0
    first_theta = error_theta(model, coordinate, typical, stretch) if model in WITH_THETA else 0.0

    levels = noise.levels.copy()
    for j, level in enumerate(levels):
        level[THETA] = error_theta(model, coordinate, level[TYPICAL], stretch)
        level[RATIO] = error_scale(model, first_theta, typical)
        level[RATIO] /= error_scale(model, level[THETA], level[TYPICAL])
        if len(old.levels):
            before = old.levels[j]
            level[RATIO] *= before[RATIO] * error_scale(old.model, before[THETA], level[TYPICAL])
            level[RATIO] /= error_scale(old.model, old.theta, typical)

    serial = _serial_start(problem, noise, old.serial)
    noise = noise._replace(theta=first_theta, serial=serial, levels=levels)
    unit = theta._replace(sigma2=1.0, noise=noise)
    return unit._replace(sigma2=typical_variance(theta, typical) / typical_variance(unit, typical))


def with_levels(problem: Problem, noise: Noise, count: int) -> Noise:
    """Return the structure with room for so many levels of `error_by`."""
    if count < 2:
        return noise
    typical = problem.responses.typical_by_level[1:count]
    levels = np.zeros((len(typical), 3))
    levels[:, RATIO] = 1.0
    levels[:, TYPICAL] = typical
    return noise._replace(levels=levels)


def related_noises(noise: Noise) -> list[Noise]:
    """Return related noise structures, whose fits are further starts for this one."""
    related = [noise._replace(model=model) for model in ERROR_MODELS[noise.model].related]
    if len(noise.serial) > 1:
        related.append(noise._replace(serial=noise.serial[:1]))
    return related


def tail_start(theta: Parameters, law: Law, nu: Nu | Floats) -> Parameters:
    """Give a normal fit heavy tails, shrinking its scales to keep about the same spread."""
    shrink = law.inverse_moment(nu, -2) ** 0.5
    if law.has_moment(nu, 2):
        shrink = min(shrink, 1 / law.inverse_moment(nu, 1))
    theta = with_spread(theta, shrink)
    sigma2 = theta.sigma2 if theta.noise.df else theta.sigma2 * shrink**2
    return theta._replace(law=law.code, nu=pad(nu), sigma2=sigma2)


def _skew_directions(q: int, settings: Settings) -> Floats:
    """Return unit vectors: both ways along each axis, then random ones, `n_init` in all."""
    axes = np.repeat(np.eye(q), 2, axis=0) * np.tile([[1.0], [-1.0]], (q, 1))
    count = len(axes) if settings.n_init is None else settings.n_init
    if count <= len(axes):
        return axes[:count]
    seed = 0 if settings.random_state is None else settings.random_state
    extra = check_random_state(seed).standard_normal((count - len(axes), q))
    return np.vstack([axes, extra / np.linalg.norm(extra, axis=1, keepdims=True)])


def skew_starts(task: Task, theta: Parameters, expansion: Expansion) -> list[Parameters]:
    """Skew a symmetric fit in each direction, keeping its effects' bulk and covariance."""
    problem = task.problem
    random = task.structure.random
    added = _REVIVING_SPREAD * resolution(problem, theta, expansion)[random]
    root = scaled_root(dispersion(theta, random) + np.diag(added**2))
    # Along a direction of unit variance, Δ has this length and the normal part loses this share.
    length = _DELTA / np.sqrt(1 - 2 / np.pi * _DELTA**2)
    narrowing = 1 - np.sqrt(1 - (1 - 2 / np.pi) * length**2)
    # Heavy tails put the mean further from the bulk, by this many Δ.
    offset = LAWS[theta.law].centring(theta.nu) + HALF_NORMAL_MEAN
    intercepts = problem.panel.intercepts[random]

    starts = []
    for direction in _skew_directions(len(random), task.settings):
        along = root @ direction
        beta = theta.beta.copy()
        beta[intercepts] -= offset * length * along
        narrowed = root - narrowing * np.outer(along, direction)
        starts.append(with_effects(theta._replace(beta=beta), random, narrowed, length * along))
    return starts


def embed(theta: Parameters, distribution: Distribution, random: Ints) -> Parameters:
    """Write the fit of a contained distribution as a point of the larger one."""
    law = distribution.law
    if theta.law != law.code:
        theta = theta._replace(law=law.code, nu=pad(law.normal_limit))
    if distribution.skewed and not theta.skewed:
        theta = with_effects(theta, random, theta.loadings[random], np.zeros(len(random)))
    return theta
