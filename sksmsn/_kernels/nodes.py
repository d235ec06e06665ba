"""Nodes for a subject's posterior, and the model's density at them.

A rule's standard normal points are carried to a t distribution that fits the linearised posterior,
a little wider in the tails, and truncated if the model is skewed. U is integrated out by the
symmetric mixing function. Arrays hold a batch of subjects, each with the same number of nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.censoring import censored_mix
from sksmsn._kernels.jit import ZERO, inner, kernel, leaf
from sksmsn._kernels.linearise import call_curve
from sksmsn._kernels.mixing import centring, mix, symmetric_mixer
from sksmsn._kernels.noise import CONSTANT, decorrelate, multiply_logged, row_scale
from sksmsn._kernels.panel import Panel, count_measured, side_of
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._kernels.special import LOG_2, LOG_2PI, normal_cdf, normal_quantile
from sksmsn._kernels.subject import (
    Solution,
    count_rows,
    make_solution,
    solve,
    start_shift,
    whitened_grams,
)
from sksmsn._utils.typing import Floats, Ints


class Batch(NamedTuple):
    """Some subjects of a panel, each linearised at a point in its posterior."""

    curve: int
    theta: Parameters
    panel: Panel
    expansion: Expansion
    subjects: Ints


class Density(NamedTuple):
    """A model's joint density of y and x, at each node of each subject."""

    log: Floats  # (subjects, nodes)
    u: Floats  # (subjects, nodes): E[U | y, x]


@leaf
def envelope(theta: Parameters, n: float, d: float, A: float, df: float) -> tuple[float, float]:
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
def draw(score: float, edge: float, df: float, spread: float) -> tuple[float, float, float]:
    """Carry a normal score to the next coordinate of a spherical t, which lies above −`edge`.

    `spread` is the first coordinate's df plus the squares of those drawn so far. Returns the
    coordinate, its derivative in the score without the truncation, and the log of the rest.
    """
    inflation, log_slope = math.sqrt(spread / df), 0.0
    if edge < math.inf:
        bound = math.copysign(math.sqrt((df - 0.5) * math.log1p(edge * edge / spread)), edge)
        log_mass = normal_cdf(bound)[0]
        truncated = -normal_quantile(normal_cdf(-score)[0] + log_mass)
        score, log_slope = truncated, log_mass + 0.5 * (truncated * truncated - score * score)
    value, slope = _stretch(score, df)
    return value * inflation, slope * inflation, log_slope


@inner
def prior_centre(theta: Parameters, panel: Panel, i: int) -> Floats:
    """Return A_i β + cΔ."""
    out, c = np.empty(len(theta.loadings)), 0.0
    if theta.skewed:
        c = centring(theta.law, theta.nu)[0]
    origin = np.zeros((1, len(out)))
    start_shift(theta.beta, theta.loadings, c, panel.design[i:], panel.owner, origin, ZERO, out)
    return out


@inner
def linear_posterior(
    batch: Batch, i: int, B: Floats
) -> tuple[Solution, float, float, float, float]:
    """Solve subject i's linearised model with loadings B. Also return d, A, log |K| and log |R|."""
    _, theta, panel, expansion, _ = batch
    grams, log_dets = whitened_grams(theta.noise, panel, expansion, i, i + 1)
    fit, centre = make_solution(B), prior_centre(theta, panel, i)
    for j in range(len(centre)):
        fit.shift[j] = centre[j] - expansion.phi[i, j]
    d, A, log_det = solve(B, theta.sigma2, grams, ZERO, fit)
    return fit, d, A, log_det, log_dets[0]


@leaf
def log_constant(theta: Parameters, n: float, width: int) -> float:
    """Return the part of the joint log density that is the same at every node."""
    return LOG_2 * theta.skewed - 0.5 * (n * math.log(theta.sigma2) + (n + width) * LOG_2PI)


@kernel
def place_nodes(
    batch: Batch, scores: Floats, least_df: float, x: Floats, log_volume: Floats, linear: Density
) -> None:
    """Put nodes x on each subject's linearised posterior, and give that model's density there.

    `scores` has shape (nodes, width). A column beyond the latent ones is a new standardised error.
    `log_volume` receives the log Jacobian from the scores to x.
    """
    theta, panel, (size, width) = batch.theta, batch.panel, scores.shape
    dim = theta.loadings.shape[1]
    for j, i in enumerate(batch.subjects):
        n = count_rows(panel, batch.expansion, i)
        fit, d, A, log_det, noise_log_det = linear_posterior(batch, i, theta.loadings)
        scale, df = envelope(theta, n, d, A if theta.skewed else 0.0, least_df)
        mixer = symmetric_mixer(theta.law, theta.nu, n + width)
        constant = log_constant(theta, n, width) - 0.5 * noise_log_det
        for s in range(size):
            for a in range(dim):
                x[j, s, a] = fit.mode[a]
            volume, log_rest, spread = 1.0, -0.5 * log_det, df
            for step in range(width):
                edge = A / scale if theta.skewed and step == 0 else math.inf
                v, slope, log_slope = draw(scores[s, step], edge, df + step, spread)
                volume = volume * slope * scale
                log_rest = log_rest + log_slope
                spread = spread + v * v
                if step == dim:
                    x[j, s, dim] = scale * v
                for a in range(dim - step):  # t is last in x, and first in the scores
                    x[j, s, a] += fit.root[dim - 1 - step, a] * scale * v
            log_volume[j, s] = log_rest + math.log(volume)
            value, linear.u[j, s], _, _, _, _ = mix(mixer, d + (spread - df) * scale**2, 0.0)
            linear.log[j, s] = value + constant


@inner
def curve_values(curve: int, panel: Panel, i: int, phi: Floats) -> Floats:
    """Return subject i's curve at each node, of shape (rows, nodes)."""
    start, stop = panel.offsets[i], panel.offsets[i + 1]
    out, f = np.empty((stop - start, len(phi))), np.empty(stop - start)
    for s in range(len(phi) if stop > start else 0):
        call_curve(curve, phi[s], panel, start, stop, f)
        for row in range(stop - start):
            out[row, s] = f[row]
    return out


@inner
def standardise(theta: Parameters, panel: Panel, i: int, values: Floats) -> Floats:
    """Turn `curve_values` into (y − f) / g. Return each node's 2 Σ log g over the measured rows."""
    start, (rows, size) = panel.offsets[i], values.shape
    plain = theta.noise.model == CONSTANT and panel.marks.shape[1] == 0
    logs, products = np.zeros(size), np.zeros(size)
    for row in range(rows):
        y, side = panel.y[start + row], side_of(panel, start + row)
        for s in range(size if plain else 0):
            values[row, s] = y - values[row, s]
        for s in range(0 if plain else size):
            g = row_scale(theta.noise, panel, start + row, values[row, s])
            residual = (y - values[row, s]) / g
            if side and abs(residual) > 1e100:  # a curve of zero is certainly below the limit
                residual = math.copysign(1e100, residual)
            product = products[s] if row else 1.0
            logs[s], products[s] = multiply_logged(logs[s], product, 1.0 if side else g)
            values[row, s] = residual
    for s in range(0 if plain or rows == 0 else size):
        logs[s] = 2 * (logs[s] + math.log(products[s]))
    return logs


@inner
def standardised_residuals(
    curve: int, theta: Parameters, panel: Panel, i: int, phi: Floats
) -> tuple[Floats, Floats]:
    values = curve_values(curve, panel, i, phi)
    return values, standardise(theta, panel, i, values)


@inner
def parameters_at(B: Floats, centre: Floats, x: Floats) -> Floats:
    """Return φ, of shape (nodes, k), for latent vectors x."""
    phi = np.empty((len(x), len(centre)))
    for s in range(len(x)):
        for j in range(len(centre)):
            total = centre[j]
            for a in range(B.shape[1]):
                total += B[j, a] * x[s, a]
            phi[s, j] = total
    return phi


@inner
def joint_density(
    theta: Parameters, panel: Panel, i: int, x: Floats, residuals: Floats, log_dets: Floats,
    pulls: Floats,
) -> Floats:  # fmt: skip
    """Return each node's log density but for constants, û, and the log's derivatives in ν.

    The density is zero where the curve is undefined. If `pulls` has rows, it receives minus the
    log's derivatives in the whitened `residuals`.
    """
    start, (rows, size), measured = panel.offsets[i], residuals.shape, count_measured(panel, i)
    mixer = symmetric_mixer(theta.law, theta.nu, float(measured + x.shape[1]))
    out, work = np.zeros((4, size)), np.empty((3, rows - measured))
    z, by_z, precision = work[0], work[1], 1 / theta.sigma2
    for s in range(size):
        length, count, check = 0.0, 0, abs(log_dets[s])
        for a in range(x.shape[1]):
            length += x[s, a] ** 2
        for row in range(rows):
            side = side_of(panel, start + row) if measured < rows else 0.0
            if side:
                z[count] = side * residuals[row, s] * math.sqrt(precision)
                count, check = count + 1, check + (not z[count] > -1e50) * 1e300
            else:
                length += residuals[row, s] ** 2 * precision
        out[0, s] = -math.inf
        if not length + check < 1e300:
            continue
        if count:
            value, u, by_nu1, by_nu2 = censored_mix(mixer, length, z, by_z, work[2])
        else:
            value, u, _, _, by_nu1, by_nu2 = mix(mixer, length, 0.0)
        out[0, s], out[1, s], out[2, s], out[3, s] = value - 0.5 * log_dets[s], u, by_nu1, by_nu2
        count = 0
        for row in range(len(pulls)):
            pulls[row, s] = u * precision * residuals[row, s]
            side = side_of(panel, start + row) if measured < rows else 0.0
            if side:
                pulls[row, s], count = -side * by_z[count] * math.sqrt(precision), count + 1
    return out


@kernel
def weigh_nodes(batch: Batch, x: Floats, exact: Density) -> None:
    """Give the model's density at each node, which is zero where the curve is undefined."""
    curve, theta, panel, _, subjects = batch
    size, width = x.shape[1:]
    for j, i in enumerate(subjects):
        start, stop = panel.offsets[i], panel.offsets[i + 1]
        phi = parameters_at(theta.loadings, prior_centre(theta, panel, i), x[j])
        residuals, log_dets = standardised_residuals(curve, theta, panel, i, phi)
        log_det = decorrelate(theta.noise, panel.time[start:stop], residuals)
        density = joint_density(theta, panel, i, x[j], residuals, log_dets, np.empty((0, 0)))
        constant = log_constant(theta, float(count_measured(panel, i)), width) - 0.5 * log_det
        for s in range(size):
            exact.log[j, s], exact.u[j, s] = density[0, s] + constant, density[1, s]
