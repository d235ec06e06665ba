"""The population's curves: typical, median and mean, and the confidence band of the first."""

from typing import Any

import numpy as np
from scipy import stats

from sksmsn._components.mixing import LAWS
from sksmsn._kernels import forecast as kernels
from sksmsn._kernels.panel import Panel
from sksmsn._model.model import Model
from sksmsn._solvers.domain import require_finite
from sksmsn._solvers.exact.rules import mirrored, sobol
from sksmsn._solvers.exact.sampler import Sampler
from sksmsn._solvers.joint import as_joint
from sksmsn._solvers.linearisation import (
    linearise,
)
from sksmsn._utils.messages import warn
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats
from sksmsn.dosing._schedule import in_runs

KINDS = ("typical", "median", "mean")
_NODES = 8192
_BAND_NODES = 4096
_LONGEST_RUN = 256


def population_curve(model: Model, panel: Panel, threads: Threads) -> Floats:
    """Return η(A β, X)."""
    panel, order = in_runs(panel) if panel.has_doses else (panel, slice(None))
    problem = model.problem(panel, threads)
    phi = panel.population(model.theta.beta)
    out = np.empty(len(panel.X))
    out[order] = require_finite(problem, phi, problem.evaluate(phi), "the population's parameters")
    return out


def effect_nodes(model: Model, n_slots: int = 0) -> tuple[Floats, Floats]:
    """Return values of a new subject's effects, of shape (nodes, width), and their probabilities.

    It has so many subgroups.
    """
    seen = model.training.panel.with_keys(np.zeros((1, n_slots)))
    first = np.zeros(1, dtype=np.int64)
    design = seen.design[:1] if seen.n_subjects else np.ones((1, len(model.theta.beta)))
    empty = seen.regrouped(first[:0], np.zeros(2, dtype=np.int64), design, sources=first)
    problem, theta = as_joint(model.problem(empty, Threads()), model.standard_theta)
    centre = empty.population(theta.beta)
    sampler = Sampler(problem, theta, linearise(problem, centre))
    nodes = sampler.draw(first, sobol(sampler.dim, _NODES))
    return sampler.parameters(first, nodes.x)[0] - centre, nodes.weights()[1][0]


def quantiles_of(values: Floats, weights: Floats, levels: Any) -> Floats:
    """Return weighted quantiles, of shape (rows, levels), of each row of `values`."""
    out = np.empty((len(values), len(levels)))
    owners = np.zeros(len(values), dtype=np.int64)
    levels = np.asarray(levels, dtype=float)
    kernels.fill_quantiles(np.ascontiguousarray(values), weights[None], owners, levels, out)
    return out


def _over_curves(
    model: Model, panel: Panel, threads: Threads, parameters: Any, size: int, summarise: Any
) -> Floats:
    """Summarise each row's values on the `size` curves that `parameters` gives for its subject."""
    key = np.column_stack([panel.X, panel.design[panel.subject]])
    _, rows, inverse = np.unique(key, axis=0, return_index=True, return_inverse=True)
    single = panel.regrouped(rows, np.arange(len(rows) + 1), panel.design[panel.subject[rows]])
    if panel.has_doses:
        single, order = in_runs(single, _LONGEST_RUN)
        inverse = order.argsort()[inverse]
    problem = model.problem(single, threads)
    request = kernels.Request(problem.curve.address, model.theta, single, single)

    def run(lo: int, hi: int) -> Floats:
        subjects = np.arange(lo, hi)
        values = np.empty((single.offsets[hi] - single.offsets[lo], size))
        phi = np.ascontiguousarray(parameters(single.take(subjects)))
        kernels.fill_values(request, subjects, phi, np.zeros(phi.shape[:2]), False, values)
        return summarise(values)

    parts = problem.scheduler.over_curve(run, calls=size, longest=1 + 32 // int(single.sizes.max()))
    return np.concatenate(parts)[inverse.ravel()]


@np.errstate(all="ignore")  # far nodes overflow
def central_curve(model: Model, panel: Panel, threads: Threads, kind: str) -> Floats:
    """Return the typical curve, or the median or mean of new subjects' curves at each row."""
    typical = population_curve(model, panel, threads)
    if kind == "typical" or not len(model.random) + len(model.inner):
        return typical
    effects, weights = effect_nodes(model, panel.n_slots)
    if kind == "mean" and LAWS[model.theta.law].has_moment(model.theta.nu, 2):
        effects = effects - weights @ effects  # so that a linear curve's mean is exact

    def summarise(values: Floats) -> Floats:
        if kind == "median":
            return quantiles_of(values, weights, [0.5])
        low, *quartiles, high = quantiles_of(values, weights, [0.001, 0.25, 0.75, 0.999]).T
        defined = np.where(np.isnan(values), 0.0, weights)
        clipped = values.clip(low[:, None], high[:, None])
        means = [np.nansum(v * defined, axis=1) / defined.sum(axis=1) for v in (values, clipped)]
        sound = abs(means[0] - means[1]) <= 0.1 * np.ptp(quartiles, axis=0) + 0.01 * abs(means[1])
        return np.column_stack([means[0], sound & (defined.sum(axis=1) > 0.999)])

    def parameters(part: Panel) -> Floats:
        return part.population(model.theta.beta)[:, None] + effects

    out = _over_curves(model, panel, threads, parameters, len(weights), summarise)
    if kind == "mean" and not out[:, 1].all():
        warn(
            f"For {np.sum(out[:, 1] == 0)} of {len(out)} rows the mean curve is set by the most "
            "extreme subject in a thousand, and may not exist, as where heavy tails pass through "
            'an exponential. Use kind="median".'
        )
    return out[:, 0]


@np.errstate(all="ignore")
def confidence_band(
    model: Model, panel: Panel, threads: Threads, root: Floats, df: Floats, levels: Floats
) -> Floats:
    """Return quantiles of the typical curve, where β's error is `root` times a t vector."""
    population_curve(model, panel, threads)
    # Each coefficient then has the limits of its own interval.
    widened = root * (stats.t.ppf(levels[1], df) / stats.norm.ppf(levels[1]))[:, None]
    size = max(_BAND_NODES, 2 ** int(np.clip(np.ceil(np.log2(20 / levels[0])), 0, 17)))
    betas = model.theta.beta + mirrored(root.shape[1], size).points @ widened.T
    owned = panel.owner[:, None] == np.arange(panel.n_parameters)

    def parameters(part: Panel) -> Floats:
        return (part.design[:, None] * betas) @ owned

    def summarise(values: Floats) -> Floats:
        return quantiles_of(values, np.ones(len(betas)), levels)

    return _over_curves(model, panel, threads, parameters, len(betas), summarise)
