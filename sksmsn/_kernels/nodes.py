"""Weighted nodes for a subject's exact posterior, which exact likelihoods and intervals share.

Standard normal nodes are carried to a truncated t law that fits the linearised posterior, a little
wider in the tails. U is integrated out by the symmetric mixing function. Each node then has a
weight under the linearised model and one under the exact model. Only the ratio of their sums is
used, so the rule's error largely cancels, and wholly so for a linear curve.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.jit import ZERO, inner, kernel, leaf
from sksmsn._kernels.likelihood import Posterior
from sksmsn._kernels.linearise import call_curve
from sksmsn._kernels.mixing import centring, mix, symmetric_mixer
from sksmsn._kernels.noise import CONSTANT, decorrelate, error_scale
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._kernels.special import normal_cdf, normal_quantile
from sksmsn._kernels.subject import make_solution, solve, start_shift, whitened_grams
from sksmsn._utils.typing import Floats, Ints


class Rule(NamedTuple):
    """Integrates over a standard normal vector. A column beyond the latent ones is a new error."""

    points: Floats  # (nodes, dim or dim + 1)
    log_weights: Floats  # (nodes,), divided by the normal density
    log_upper: Floats  # (nodes,): log Φ(−points[:, 0]), which truncation needs
    df: float  # even normal tails are widened to these degrees of freedom, as the curve may bend


class Nodes(NamedTuple):
    """One subject's nodes."""

    phi: Floats  # (nodes, k)
    error: Floats  # (nodes,): a new standardised error, if the rule has a column for it
    weights: Floats  # (nodes,): exact posterior probabilities
    linear_weights: Floats  # (nodes,)
    u: Floats  # (nodes,): E[U | node] under the exact model
    linear_u: Floats  # (nodes,)
    log_ratio: float  # of the exact likelihood to the linearised one


@leaf
def _envelope(theta: Parameters, n: float, d: float, A: float, df: float) -> tuple[float, float]:
    """Return the scale and degrees of freedom of a t law, from two of U's posterior moments."""
    u = mix(symmetric_mixer(theta.law, theta.nu, n), d, 0.0)[1]
    lower = mix(symmetric_mixer(theta.law, theta.nu, n - 1), d, 0.0)[1]
    inverse_df = 1 - lower / u if 0 < lower <= u else 0.0 if lower > u else 1.0
    # Far beyond the truncation point the posterior is narrow, and widening would miss it.
    inverse_df += (1 - inverse_df) / (df + 4 * u * min(A, 0.0) ** 2)
    return 1 / math.sqrt(u), 1 / inverse_df


@leaf
def _stretch(x: float, df: float) -> tuple[float, float]:
    """Carry a normal variate to nearly a t variate (Wallace, 1959); give the derivative too."""
    a = x * x / (df - 0.5)
    growth = math.expm1(a)
    ratio = growth / a if a > 0 else 1.0
    factor = math.sqrt(ratio * df / (df - 0.5))
    return x * factor, factor * (1 + growth) / ratio


@leaf
def _transport(
    rule: Rule, skewed: bool, A: float, scale: float, df: float, out: Floats, log_weights: Floats
) -> None:
    """Write nodes of a spherical t law whose first coordinate, if skewed, lies above −A."""
    size, width = rule.points.shape
    bound = math.copysign(math.sqrt((df - 0.5) * math.log1p((A / scale) ** 2 / df)), A)
    log_mass = normal_cdf(bound)[0]
    for s in range(size):
        log_weight, volume, spread = rule.log_weights[s], 1.0, df
        for a in range(width):
            x = rule.points[s, a]
            if skewed and a == 0:
                truncated = -normal_quantile(rule.log_upper[s] + log_mass)
                log_weight += 0.5 * (truncated * truncated - x * x)
                x = truncated
            x, slope = _stretch(x, df + a)
            inflation = math.sqrt(spread / (df + a))
            spread += (x * inflation) ** 2
            volume *= slope * inflation
            out[s, a] = scale * x * inflation
        log_weights[s] = log_weight + math.log(volume)


@inner
def standardised_residuals(
    curve: int, theta: Parameters, panel: Panel, i: int, phi: Floats
) -> tuple[Floats, Floats]:
    """Return (y − f) / g, of shape (rows, nodes), and each node's 2 Σ log g."""
    start, stop = panel.offsets[i], panel.offsets[i + 1]
    out, log_dets = np.empty((stop - start, len(phi))), np.zeros(len(phi))
    f, model = np.empty(stop - start), theta.noise.model
    for s in range(len(phi) if stop > start else 0):
        call_curve(curve, phi[s], panel.X, start, stop, f)
        for row in range(stop - start):
            out[row, s] = panel.y[start + row] - f[row]
            if model != CONSTANT:
                g = error_scale(model, theta.noise.theta, f[row])
                out[row, s] /= g
                log_dets[s] += 2 * math.log(g)
    return out, log_dets


@leaf
def _normalise(log_weights: Floats) -> float:
    """Turn logs into probabilities in place, with none where undefined; return the log total."""
    top, total = -math.inf, 0.0
    for value in log_weights:
        top = value if top < value < math.inf else top
    for s in range(len(log_weights)):
        log_weights[s] = math.exp(log_weights[s] - top) if math.isfinite(log_weights[s]) else 0.0
        total += log_weights[s]
    for s in range(len(log_weights)):
        log_weights[s] /= total
    return top + math.log(total)


@inner
def place_nodes(
    curve: int, theta: Parameters, panel: Panel, expansion: Expansion, i: int, rule: Rule
) -> Nodes:
    """Return subject i's nodes. A subject with no rows gets the prior."""
    B, (size, width) = theta.loadings, rule.points.shape
    k, dim = B.shape
    start, stop = panel.offsets[i], panel.offsets[i + 1]
    grams, linear_log_det = whitened_grams(theta.noise, panel, expansion, i, i + 1)
    c = centring(theta.law, theta.nu)[0] if theta.skewed else 0.0
    fit = make_solution(B)
    start_shift(theta.beta, B, c, panel.design, panel.owner, expansion.phi, i, fit.shift)
    d, A, _ = solve(B, theta.sigma2, grams, ZERO, fit)
    scale, df = _envelope(theta, float(stop - start), d, A if theta.skewed else 0.0, rule.df)

    spherical, linear, exact = np.empty((size, width)), np.empty(size), np.empty(size)
    _transport(rule, theta.skewed, A, scale, df, spherical, linear)
    phi, error, lengths = np.empty((size, k)), np.zeros(size), np.empty(size)
    for s in range(size):
        error[s] = spherical[s, dim] if width > dim else 0.0
        lengths[s] = error[s] ** 2
        for j in range(k):
            phi[s, j] = expansion.phi[i, j] + fit.shift[j]
        for a in range(dim):
            offset = 0.0
            for b in range(a, dim):  # t is last in x, and first in the rule
                offset += fit.root[b, a] * spherical[s, dim - 1 - b]
            lengths[s] += (fit.mode[a] + offset) ** 2
            for j in range(k):
                phi[s, j] += B[j, a] * offset

    residuals, log_dets = standardised_residuals(curve, theta, panel, i, phi)
    log_det = decorrelate(theta.noise, panel.time[start:stop], residuals) - linear_log_det[0]
    precision = 1 / theta.sigma2
    for row in range(stop - start):
        for s in range(size):
            lengths[s] += residuals[row, s] ** 2 * precision
    mixer = symmetric_mixer(theta.law, theta.nu, float(stop - start + width))
    u, linear_u = np.zeros(size), np.empty(size)
    for s in range(size):
        exact[s] = -math.inf
        if lengths[s] < math.inf:
            value, u[s], _, _, _, _ = mix(mixer, lengths[s], 0.0)
            exact[s] = linear[s] + value - 0.5 * (log_dets[s] + log_det)
        length = d
        for a in range(width):
            length += spherical[s, a] ** 2
        value, linear_u[s], _, _, _, _ = mix(mixer, length, 0.0)
        linear[s] += value
    return Nodes(phi, error, exact, linear, u, linear_u, _normalise(exact) - _normalise(linear))


@kernel
def correct_posterior(
    curve: int, theta: Parameters, panel: Panel, expansion: Expansion, rule: Rule, subjects: Ints,
    out: Posterior, lo: int, hi: int,
) -> None:  # fmt: skip
    """Turn the linearised posterior of subjects[lo:hi] into the exact one, in place."""
    for i in subjects[lo:hi]:
        nodes = place_nodes(curve, theta, panel, expansion, i, rule)
        out.loglik[i] += nodes.log_ratio
        exact_u = linear_u = 0.0
        for s in range(len(nodes.phi)):
            exact, linear = nodes.weights[s], nodes.linear_weights[s]
            exact_u += exact * nodes.u[s]
            linear_u += linear * nodes.linear_u[s]
            for j in range(nodes.phi.shape[1]):
                out.phi[i, j] += (exact - linear) * nodes.phi[s, j]
        out.weight[i] *= exact_u / linear_u
