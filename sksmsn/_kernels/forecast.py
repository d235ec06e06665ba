"""New observations given a subject's history: their means (Theorem 4) and their quantiles."""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.jit import inner, kernel, leaf
from sksmsn._kernels.linearise import call_curve
from sksmsn._kernels.nodes import Rule, place_nodes, standardised_residuals
from sksmsn._kernels.noise import carry_over, error_scale
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._utils.typing import Floats, Ints


class Request(NamedTuple):
    """Rows to forecast. Subject i of `future` continues subject i of `past`."""

    curve: int
    theta: Parameters
    past: Panel
    future: Panel


@inner
def _responses(request: Request, i: int, phi: Floats, error: Floats, noisy: bool) -> Floats:
    """Return the new rows' values, of shape (rows, nodes), at each node's parameters and error."""
    curve, theta, past, future = request
    start, stop, noise = future.offsets[i], future.offsets[i + 1], theta.noise
    out, f = np.empty((stop - start, len(phi))), np.empty(stop - start)
    for s in range(len(phi)):
        call_curve(curve, phi[s], future.X, start, stop, f)
        for row in range(stop - start):
            out[row, s] = f[row]
    if not noisy:
        return out
    correlated, mean, variance = len(noise.serial) > 0, out, f
    if correlated:
        residuals = standardised_residuals(curve, theta, past, i, phi)[0]
        times = past.time[past.offsets[i] : past.offsets[i + 1]]
        mean, variance = carry_over(noise, times, residuals, future.time[start:stop])
    for row in range(stop - start):
        sd = math.sqrt(theta.sigma2 * (variance[row] if correlated else 1.0))
        for s in range(len(phi)):
            standardised = sd * error[s] + (mean[row, s] if correlated else 0.0)
            if standardised:
                out[row, s] += error_scale(noise.model, noise.theta, out[row, s]) * standardised
    return out


@kernel
def fill_linearised_means(request: Request, phi: Floats, out: Floats, lo: int, hi: int) -> None:
    """Theorem 4 at a converged expansion point: the curve there, plus the carried-over residual."""
    for i in range(lo, hi):
        values = _responses(request, i, phi[i : i + 1], np.zeros(1), True)
        for row in range(len(values)):
            out[request.future.offsets[i] + row] = values[row, 0]


@kernel
def fill_exact_means(
    request: Request,
    expansion: Expansion,
    rule: Rule,
    subjects: Ints,
    out: Floats,
    lo: int,
    hi: int,
) -> None:
    """Average over the exact posterior of subjects[lo:hi]."""
    for i in subjects[lo:hi]:
        nodes = place_nodes(request.curve, request.theta, request.past, expansion, i, rule)
        values = _responses(request, i, nodes.phi, nodes.error, True)
        for row in range(len(values)):
            total = mass = 0.0
            for s in range(len(nodes.phi)):
                # A far node of no weight can still overflow a mean, under heavy tails.
                if nodes.weights[s] > 1e-9 and math.isfinite(values[row, s]):
                    total += nodes.weights[s] * values[row, s]
                    mass += nodes.weights[s]
            out[request.future.offsets[i] + row] = total / mass


@leaf
def _weighted_quantile(values: Floats, weights: Floats, size: int, target: float) -> float:
    """Return the least value with `target` weight at or below it, by selection in place."""
    while size > 1:
        a, b, c = values[0], values[size // 2], values[size - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        below = equal = 0.0
        for s in range(size):
            below += weights[s] * (values[s] < pivot)
            equal += weights[s] * (values[s] == pivot)
        if below < target <= below + equal:
            return pivot
        lower, kept = target <= below, 0
        for s in range(size):  # without branches, which random data would mispredict
            value = values[s]
            values[kept], weights[kept] = value, weights[s]
            kept += (value < pivot) if lower else (value > pivot)
        if kept == 0:
            return pivot
        size, target = kept, target if lower else target - below - equal
    return values[0] if size else math.nan


@kernel
def fill_quantiles(
    request: Request,
    expansion: Expansion,
    rule: Rule,
    levels: Floats,
    out: Floats,
    lo: int,
    hi: int,
) -> None:
    """Write quantiles of a new observation, or of the curve if the rule has no error column."""
    size, noisy = len(rule.points), rule.points.shape[1] > request.theta.loadings.shape[1]
    kept, weights = np.empty(size), np.empty(size)
    for i in range(lo, hi):
        nodes = place_nodes(request.curve, request.theta, request.past, expansion, i, rule)
        values = _responses(request, i, nodes.phi, nodes.error, noisy)
        for row in range(len(values)):
            for j in range(len(levels)):
                count, mass = 0, 0.0
                for s in range(size):
                    if nodes.weights[s] > 0 and not math.isnan(values[row, s]):
                        kept[count], weights[count] = values[row, s], nodes.weights[s]
                        mass += nodes.weights[s]
                        count += 1
                quantile = _weighted_quantile(kept, weights, count, levels[j] * mass)
                out[request.future.offsets[i] + row, j] = quantile
