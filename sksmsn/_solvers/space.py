"""Choose coordinates around given parameters, so that the solver is blind to units.

This builds the map of `_kernels.coordinates`, whose docstring lists the parts of x, and inverts it.
"""

import math

import numpy as np

from sksmsn._components.dispersion import symmetric_root
from sksmsn._components.effects import Term
from sksmsn._components.error_models import ERROR_MODELS
from sksmsn._components.held import Held
from sksmsn._components.mixing import LAWS
from sksmsn._components.student_errors import df_coordinate
from sksmsn._kernels.coordinates import LEAST_RATIO, MAX_PARTIAL, Coordinates
from sksmsn._kernels.noise import COMBINED, error_scale
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Expansion, Noise, Parameters
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.scales import parameter_scale, typical_variance, variance_floor
from sksmsn._solvers.task import Structure
from sksmsn._utils.typing import Floats, Ints

#: A direction in which a blocked root is below this share of its largest carries no skewness.
_SINGULAR_ROOT = 1e-7
#: A partial autocorrelation at its limit starts at this share of it, where x is finite.
_NEARLY_ONE = 0.999999


def prior_centres(panel: Panel, theta: Parameters) -> Floats:
    """Return A β + cΔ for each subject."""
    centres = panel.population(theta.beta)
    if theta.skewed:
        centres[:, : len(theta.loadings)] += LAWS[theta.law].centring(theta.nu) * theta.Delta
    return centres


def coordinates_at(
    problem: Problem,
    structure: Structure,
    theta: Parameters,
    expansion: Expansion,
    like: Coordinates | None = None,
) -> tuple[Coordinates, Floats]:
    """Return coordinates, and `theta`'s place in them. The effects may be scaled `like` others."""
    effects = structure.effects
    inner = effects.inner
    held = structure.held
    theta = held.on_effects(theta, effects)
    layout = structure.layout(theta)
    folded = theta.skewed and (effects.is_blocked or len(held.variances) > 0)
    scale = parameter_scale(problem, theta, expansion)
    if like is not None:
        varying = np.append(effects.parameters, inner.parameters)
        scale[varying] = like.scale[varying]
    typical = problem.responses.typical
    stretch = problem.responses.stretch if theta.noise.model == COMBINED else 0.0
    floor = variance_floor(problem, len(effects.parameters))

    x = np.zeros(layout.size)  # β and the variance are measured from their values here
    roots = []
    diagonals = []
    for term, columns in zip(effects.terms, effects.slices, strict=True):
        B = theta.loadings[term.parameters] / scale[term.parameters, None]
        if theta.skewed and term is effects.terms[0]:
            root, x[layout.skewness] = _skewed_term(term, B[:, columns], B[:, -1], folded)
        else:
            root = _root_of(term, B[:, columns])
        roots.append(root[term.lower_entries])
        diagonals.append(root.diagonal())
    inner_root = np.zeros((0, 0))
    if inner.size:
        inner_root = _root_of(inner, theta.inner[inner.parameters] / scale[inner.parameters, None])
        roots.append(inner_root[inner.lower_entries])
    x[layout.roots] = np.concatenate(roots)
    nu_ranges = np.zeros((0, 3))
    if layout.nu.start < layout.nu.stop:
        nu_ranges, x[layout.nu] = _nu_coordinates(theta)
    x[layout.noise] = _noise_coordinates(theta.noise, typical, stretch)

    # A run by way of another error model has a σ² and a θ that mean something else.
    is_own_model = theta.noise.model == structure.noise.model
    space = Coordinates(
        layout=layout,
        origin=theta._replace(beta=problem.hold(theta.beta)),
        basis=scale[problem.panel.owner, None] * problem.basis,
        variance=max(typical_variance(theta, typical) - floor, floor),
        floor=floor,
        typical=typical,
        stretch=stretch,
        entries=effects.entries(layout.roots_start, with_Delta=theta.skewed and not folded),
        scale=scale,
        folded=folded,
        nu_ranges=nu_ranges,
        held_rows=_held_rows(held.variances, effects.parameters, diagonals, scale),
        held_errors=held.errors if is_own_model else Held().errors,
        inner_entries=effects.inner_entries(layout.roots_start),
        held_inner_rows=_held_rows(
            held.inner_variances, inner.parameters, [inner_root.diagonal()], scale
        ),
    )
    return space, x


def _held_rows(
    variances: Floats, parameters: Ints, diagonals: list[Floats], scale: Floats
) -> Floats:
    """Return `Coordinates.held_rows`, given the diagonal of each term's root."""
    if not len(variances):
        return np.zeros((0, 4))
    columns = np.flatnonzero(np.isfinite(variances))
    rows = parameters[columns]
    entries = np.concatenate(diagonals)[columns] * scale[rows]
    return np.column_stack([rows, columns, entries, np.sqrt(variances[columns])])


def _root_of(term: Term, B: Floats) -> Floats:
    """Return the symmetric root of B Bᵀ, within the term's blocks."""
    if term.blocks is None:
        return symmetric_root(B @ B.T)
    if term.is_diagonal:
        return np.diag(np.sqrt((B**2).sum(axis=1)))
    return symmetric_root(np.where(term.free_entries, B @ B.T, 0.0))


def _skewed_term(term: Term, L: Floats, Delta: Floats, folded: bool) -> tuple[Floats, Floats]:
    """Return the root and the skewness's coordinates: of Γ and Δ, or if `folded`, of D and z."""
    if not folded:
        return _root_of(term, L), Delta
    root = _root_of(term, np.column_stack([L, Delta]))
    if term.is_diagonal:
        delta = Delta / np.maximum(root.diagonal(), 1e-300)
    else:
        delta = np.linalg.pinv(root, rcond=_SINGULAR_ROOT, hermitian=True) @ Delta
    return root, delta / (1 + math.sqrt(max(1 - float(delta @ delta), 0)))


def _nu_coordinates(theta: Parameters) -> tuple[Floats, list[float]]:
    """Return `Coordinates.nu_ranges`, and ν's coordinates."""
    ranges = []
    x = []
    for nu, limits in zip(theta.nu, LAWS[theta.law].ranges, strict=False):
        ranges.append([limits.link(limits.low), limits.link(limits.high), limits.power])
        x.append(math.asin(math.sqrt(min(max(limits.share(nu), 0), 1))))
    return np.array(ranges, dtype=float), x


def _noise_coordinates(noise: Noise, typical: float, stretch: float) -> list[float]:
    to_coordinate = ERROR_MODELS[noise.model].coordinate
    x = []
    if to_coordinate:
        x.append(to_coordinate(noise.theta, typical, stretch))
    for ratio, own_theta, own_typical in noise.levels:
        own_scale = error_scale(noise.model, own_theta, own_typical)
        ratio *= own_scale / error_scale(noise.model, noise.theta, typical)
        x.append(math.log(max(ratio**2 - LEAST_RATIO, LEAST_RATIO)))
        if to_coordinate:
            x.append(to_coordinate(own_theta, own_typical, stretch))
    if noise.estimates_df:
        return [*x, df_coordinate(noise.df)]
    if noise.continuous:  # its rate is measured from the value here
        return [*x, 0.0]
    for partial in noise.serial:
        x.append(math.atanh(np.clip(partial / MAX_PARTIAL, -_NEARLY_ONE, _NEARLY_ONE)))
    return x
