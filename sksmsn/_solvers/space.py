"""Choose coordinates around given parameters, so that the solver is blind to units."""

import math
from functools import lru_cache

import numpy as np

from sksmsn._components.dispersion import free_entries, symmetric_root
from sksmsn._components.error_models import ERROR_MODELS
from sksmsn._components.mixing import LAWS
from sksmsn._kernels.coordinates import LEAST_RATIO, MAX_PARTIAL, Coordinates
from sksmsn._kernels.noise import error_scale
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Expansion, Noise, Parameters
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.scales import parameter_scale, typical_variance, variance_floor
from sksmsn._solvers.task import Structure
from sksmsn._utils.typing import Floats, Ints


def prior_centres(panel: Panel, theta: Parameters) -> Floats:
    """Return A β + cΔ for each subject."""
    centres = panel.population(theta.beta)
    if theta.skewed:
        centres += LAWS[theta.law].centring(theta.nu) * theta.loadings[:, -1]
    return centres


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
    random, blocked = structure.random, structure.effects.terms[0].blocks is not None
    blocks = (
        None
        if structure.effects.terms[0].blocks is None
        else tuple(structure.effects.terms[0].blocks.tolist())
    )
    slots = _slots(len(random), blocks)
    x = [0.0] * (len(theta.beta) + 1)
    x += _effect_coordinates(
        theta.loadings[random] / scale[random, None], theta.skewed, slots, blocked
    )
    nu_ranges, nu_x = _nu_coordinates(theta) if structure.nu is None else ([], [])
    x += nu_x + _noise_coordinates(theta.noise, problem.responses.typical)
    floor = variance_floor(problem, len(random))
    space = Coordinates(
        origin=theta._replace(beta=problem.hold(theta.beta)),
        basis=scale[problem.panel.owner, None] * problem.basis,
        variance=max(typical_variance(theta, problem.responses.typical) - floor, floor),
        floor=floor,
        level=problem.responses.typical,
        random=random,
        scale=scale[random],
        slots=slots,
        blocked=blocked,
        nu_ranges=np.array(nu_ranges, dtype=float).reshape(-1, 3),
        penalty=structure.penalty,
        tail_penalty=structure.tail_penalty,
    )
    return space, np.array(x)
