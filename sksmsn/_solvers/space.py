"""Choose coordinates around given parameters, so that the solver is blind to units."""

import math
from functools import lru_cache

import numpy as np

from sksmsn._components.dispersion import free_entries, symmetric_root
from sksmsn._components.error_models import ERROR_MODELS
from sksmsn._components.mixing import LAWS
from sksmsn._kernels.coordinates import LEAST_RATIO, MAX_PARTIAL, Coordinates
from sksmsn._kernels.noise import CONSTANT, error_scale
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Expansion, Noise, Parameters
from sksmsn._solvers.problem import Problem, Structure
from sksmsn._utils.typing import Floats, Ints


def prior_centres(panel: Panel, theta: Parameters) -> Floats:
    """Return A β + cΔ for each subject."""
    centres = panel.population(theta.beta)
    if theta.skewed:
        centres += LAWS[theta.law].centring(theta.nu) * theta.loadings[:, -1]
    return centres


def variance_floor(problem: Problem, q: int) -> float:
    """Return the least error variance, where noise-free data end.

    A subject with no more rows than random effects loses precision sooner as σ² falls.
    """
    share = 1e-8 if problem.fewest_rows <= q else 1e-14
    return share * problem.spread**2 + 1e-20 * problem.size**2


def typical_variance(theta: Parameters, level: float) -> float:
    """Return the error variance at a typical response."""
    if theta.noise.model == CONSTANT:
        return theta.sigma2
    return theta.sigma2 * error_scale(theta.noise.model, theta.noise.theta, level) ** 2


def resolution(problem: Problem, theta: Parameters, expansion: Expansion) -> Floats:
    """Return the change in each curve parameter that one subject's data can just detect."""
    information = expansion.sensitivity / len(expansion.gram)
    variance = typical_variance(theta, problem.level)
    return np.sqrt(variance / (information + variance / (1e6 * problem.steps) ** 2))


def parameter_scale(problem: Problem, theta: Parameters, expansion: Expansion) -> Floats:
    """Return the scale of each curve parameter: its spread over subjects, or its resolution."""
    return np.sqrt(resolution(problem, theta, expansion) ** 2 + (theta.loadings**2).sum(axis=1))


def beta_information(problem: Problem, theta: Parameters, expansion: Expansion) -> Floats:
    """Return the information on β in the linearised model under normality, for all subjects."""
    design, owner = problem.panel.design, problem.panel.owner
    unit = resolution(problem, theta, expansion)
    gram = problem.precisions(theta, expansion, np.arange(len(design)))[:, :-1, :-1]
    gram, root = gram * np.outer(unit, unit), theta.loadings / unit[:, None]
    if not np.isfinite(gram.sum() + root.sum()):
        return np.full((len(owner), len(owner)), np.nan)
    inner = np.eye(len(unit)) + gram @ (root @ root.T)
    try:
        precision = np.linalg.solve(inner, gram)
    except np.linalg.LinAlgError:  # rounding has swallowed the identity
        precision = np.linalg.pinv(inner) @ gram
    matrix = np.array(
        [design[:, j] @ (design * precision[:, a, owner]) for j, a in enumerate(owner)]
    )
    return matrix / np.outer(unit[owner], unit[owner])


def whitening_axes(problem: Problem, space: Coordinates, expansion: Expansion) -> Floats:
    """Return axes for β's coordinates along which each subject has unit information."""
    matrix = beta_information(problem, space.origin, expansion) / problem.panel.n_subjects
    values, vectors = np.linalg.eigh(np.nan_to_num(space.basis.T @ matrix @ space.basis))
    return vectors / np.sqrt(np.where(values > 1e-13 * max(values[-1], 1), values, 1.0))


def _nu_coordinates(theta: Parameters) -> tuple[list[list[float]], list[float]]:
    ranges, x = [], []
    for nu, (low, high, power) in zip(theta.nu, LAWS[theta.law].ranges, strict=False):
        low, high, nu = (v**power if power else math.log(v) for v in (low, high, nu))
        ranges.append([low, high, power])
        x.append(math.asin(math.sqrt(min(max((nu - low) / (high - low), 0), 1))))
    return ranges, x


@lru_cache(maxsize=64)
def _slots(q: int, blocks: tuple[int, ...] | None) -> Ints:
    """Number the free entries of a symmetric matrix, row by row of its lower triangle."""
    free = np.tril(free_entries(None if blocks is None else np.array(blocks), q))
    slots = np.where(free, free.cumsum().reshape(q, q) - 1, -1).astype(np.int64)
    return np.maximum(slots, slots.T).copy()


def _effect_coordinates(scaled: Floats, skewed: bool, slots: Ints, blocked: bool) -> list[float]:
    q = len(scaled)
    if not blocked:
        root = symmetric_root(scaled[:, :q] @ scaled[:, :q].T).tolist()
        return [v for a in range(q) for v in root[a][: a + 1]] + scaled[:, q:].ravel().tolist()
    if slots.max(initial=0) < q:
        sd = np.sqrt((scaled**2).sum(axis=1))
        x, delta = sd.tolist(), scaled[:, -1] / np.maximum(sd, 1e-300) if skewed else sd
    else:
        matrix = symmetric_root(np.where(slots >= 0, scaled @ scaled.T, 0.0))
        x = matrix[np.tril(slots >= 0)].tolist()
        delta = np.linalg.pinv(matrix, rcond=1e-7, hermitian=True) @ scaled[:, -1]
    return [*x, *(delta / (1 + math.sqrt(max(1 - delta @ delta, 0))))] if skewed else x


def _noise_coordinates(noise: Noise, level: float) -> list[float]:
    coordinate = ERROR_MODELS[noise.model].coordinate
    x = [coordinate(noise.theta, level)] if coordinate else []
    for ratio, theta, own in noise.levels:
        ratio *= error_scale(noise.model, theta, own) / error_scale(noise.model, noise.theta, level)
        x.append(math.log(max(ratio**2 - LEAST_RATIO, LEAST_RATIO)))
        x += [coordinate(theta, own)] if coordinate else []
    if noise.continuous:
        return [*x, 0.0]
    return x + [math.atanh(np.clip(v / MAX_PARTIAL, -0.999999, 0.999999)) for v in noise.serial]


def coordinates_at(
    problem: Problem, structure: Structure, theta: Parameters, expansion: Expansion,
    like: Coordinates | None = None,
) -> tuple[Coordinates, Floats]:  # fmt: skip
    """Return coordinates, and `theta`'s place in them. They may be scaled `like` others."""
    scale = parameter_scale(problem, theta, expansion)
    if like is not None:
        scale[structure.random] = like.scale
    random, blocked = structure.random, structure.blocks is not None
    blocks = None if structure.blocks is None else tuple(structure.blocks.tolist())
    slots = _slots(len(random), blocks)
    x = [0.0] * (len(theta.beta) + 1)
    x += _effect_coordinates(
        theta.loadings[random] / scale[random, None], theta.skewed, slots, blocked
    )
    nu_ranges, nu_x = _nu_coordinates(theta) if structure.nu is None else ([], [])
    x += nu_x + _noise_coordinates(theta.noise, problem.level)
    floor = variance_floor(problem, len(random))
    space = Coordinates(
        origin=theta._replace(beta=problem.hold(theta.beta)),
        basis=scale[problem.panel.owner, None] * problem.basis,
        variance=max(typical_variance(theta, problem.level) - floor, floor),
        floor=floor,
        level=problem.level,
        random=random,
        scale=scale[random],
        slots=slots,
        blocked=blocked,
        nu_ranges=np.array(nu_ranges, dtype=float).reshape(-1, 3),
        penalty=structure.penalty,
        tail_penalty=structure.tail_penalty,
    )
    return space, np.array(x)
