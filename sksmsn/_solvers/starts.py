"""Starting values, each made from the fit of a simpler model."""

import numpy as np
from sklearn.utils import check_random_state

from sksmsn._components.dispersion import dispersion, scaled_root, with_effects
from sksmsn._components.error_models import ERROR_MODELS, INDEPENDENT
from sksmsn._components.mixing import LAWS, Distribution, Law, Nu, pad
from sksmsn._kernels.mixing import NORMAL
from sksmsn._kernels.noise import PROPORTIONAL, error_scale, error_theta
from sksmsn._kernels.records import Expansion, Noise, Parameters
from sksmsn._solvers.least_squares import squared_error
from sksmsn._solvers.problem import Problem, Settings
from sksmsn._solvers.space import resolution, typical_variance, variance_floor
from sksmsn._utils.typing import Floats, Ints

_DELTA = 0.9


def normal_start(problem: Problem, random: Ints, beta: Floats, expansion: Expansion) -> Parameters:
    """Share a pooled fit's residual variance between the errors and the random effects."""
    panel = problem.panel
    variance = squared_error(expansion) / len(panel.y) + variance_floor(problem, len(random))
    loadings = np.zeros((panel.n_parameters, len(random)))
    theta = Parameters(beta, float(variance / 3), loadings, False, NORMAL, (0.0, 0.0), INDEPENDENT)
    rows_each = len(panel.y) / panel.n_subjects / max(len(random), 1)
    sd = resolution(problem, theta, expansion)[random] * np.sqrt(2 * rows_each)
    loadings[random, np.arange(len(random))] = sd
    return theta


def _typical_gap(problem: Problem) -> float:
    gaps = np.diff(problem.panel.time)[np.diff(problem.panel.subject) == 0]
    return float(np.median(gaps)) if len(gaps) else 1.2


def off_plateau(problem: Problem, theta: Parameters) -> Parameters:
    """Bring back a continuous-time correlation that has vanished, and with it its gradient."""
    if not theta.noise.continuous or theta.noise.serial[0] * (gap := _typical_gap(problem)) < 8:
        return theta
    return theta._replace(noise=theta.noise._replace(serial=np.array([3 / gap])))


def _serial_start(problem: Problem, noise: Noise, known: Floats) -> Floats:
    """Keep what a simpler fit found, or start with a mild correlation at the typical gap."""
    serial = np.zeros(len(noise.serial))
    serial[: len(known)] = known
    if len(serial) and not len(known):
        rate = 1.2 / _typical_gap(problem)
        serial[0] = rate if noise.continuous else np.exp(-rate)
    return serial


def noise_start(problem: Problem, theta: Parameters, noise: Noise) -> Parameters:
    """Change to another error model and correlation, keeping the typical error variance."""
    x = ERROR_MODELS[noise.model].starts[theta.noise.model == PROPORTIONAL]
    serial = _serial_start(problem, noise, theta.noise.serial)
    first = error_theta(noise.model, x, problem.level)
    old = theta.noise
    levels = noise.levels.copy()
    for j, level in enumerate(levels[:, 2]):
        levels[j, 1] = error_theta(noise.model, x, level)
        levels[j, 0] = error_scale(noise.model, first, problem.level)
        levels[j, 0] /= error_scale(noise.model, levels[j, 1], level)
        if len(old.levels):
            levels[j, 0] *= old.levels[j, 0] * error_scale(old.model, old.levels[j, 1], level)
            levels[j, 0] /= error_scale(old.model, old.theta, problem.level)
    noise = noise._replace(theta=first, serial=serial, levels=levels)
    unit = theta._replace(sigma2=1.0, noise=noise)
    ratio = typical_variance(theta, problem.level) / typical_variance(unit, problem.level)
    return unit._replace(sigma2=ratio)


def with_levels(problem: Problem, noise: Noise, count: int) -> Noise:
    """Return the structure with room for so many levels of `error_by`."""
    levels = np.array([[1.0, 0.0, level] for level in problem.levels[1:count]]).reshape(-1, 3)
    return noise._replace(levels=levels)


def related_noises(noise: Noise) -> list[Noise]:
    """Return related noise structures, whose fits are further starts for this one."""
    related = [noise._replace(model=model) for model in ERROR_MODELS[noise.model].related]
    return related + [noise._replace(serial=noise.serial[:1])] * (len(noise.serial) > 1)


def tail_start(theta: Parameters, law: Law, nu: Nu | Floats) -> Parameters:
    """Give a normal fit heavy tails, shrinking its scales to keep about the same spread."""
    shrink = law.inverse_moment(nu, -2) ** 0.5
    shrink = min(shrink, 1 / law.inverse_moment(nu, 1)) if law.has_moment(nu, 2) else shrink
    loadings = theta.loadings * shrink
    return theta._replace(
        law=law.code, nu=pad(nu), sigma2=theta.sigma2 * shrink**2, loadings=loadings
    )


def skew_directions(q: int, settings: Settings) -> Floats:
    """Return unit vectors: both ways along each axis, then random ones, `n_init` in all."""
    axes = np.repeat(np.eye(q), 2, axis=0) * np.tile([[1.0], [-1.0]], (q, 1))
    count = 2 * q if settings.n_init is None else settings.n_init
    if count <= 2 * q:
        return axes[:count]
    seed = 0 if settings.random_state is None else settings.random_state
    extra = check_random_state(seed).standard_normal((count - 2 * q, q))
    return np.vstack([axes, extra / np.linalg.norm(extra, axis=1, keepdims=True)])


def skew_starts(
    problem: Problem, random: Ints, theta: Parameters, expansion: Expansion, directions: Floats
) -> list[Parameters]:
    """Skew a symmetric fit in each direction, keeping the bulk of its random effects in place."""
    # A little extra variance lets skewness revive an effect that the symmetric fit set to zero.
    ridge = np.diag((0.2 * resolution(problem, theta, expansion)[random]) ** 2)
    root = scaled_root(dispersion(theta, random) + ridge)
    length = _DELTA / np.sqrt(1 - 2 / np.pi * _DELTA**2)
    narrowing = 1 - np.sqrt(1 - (1 - 2 / np.pi) * length**2)
    offset = LAWS[theta.law].centring(theta.nu) + np.sqrt(2 / np.pi)
    intercepts = problem.panel.intercepts[random]
    starts = []
    for direction in directions:
        along = root @ direction
        beta = theta.beta.copy()
        beta[intercepts] -= offset * length * along
        narrowed = root - narrowing * np.outer(along, direction)
        starts.append(with_effects(theta._replace(beta=beta), random, narrowed, length * along))
    return starts


def embed(theta: Parameters, distribution: Distribution, random: Ints) -> Parameters:
    """Write the fit of a contained distribution as a point of the larger one."""
    if theta.law != distribution.law.code:
        theta = theta._replace(law=distribution.law.code, nu=pad(distribution.law.normal_limit))
    if distribution.skewed and not theta.skewed:
        theta = with_effects(theta, random, theta.loadings[random], np.zeros(len(random)))
    return theta
