"""Nodes on a subject's linearised posterior, and the model's density at any nodes.

With U integrated out, the linearised posterior of x is close to a multivariate t around x̂, and is
truncated to t > 0 if the model is skewed. A rule's standard normal points are carried to such a
distribution, a little wider in its tails, one coordinate at a time. Arrays hold a batch of
subjects, each with the same number of nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.curve import LANES, curve_on, fill_curves
from sksmsn._kernels.jit import FALSE, kernel, leaf, routine
from sksmsn._kernels.likelihood import (
    DISTANCE,
    LOG_DET,
    N_ROWS,
    NOISE_LOG_DET,
    SKEWNESS,
    Normals,
    normals_of,
)
from sksmsn._kernels.mixing import Pair, centring, mix, symmetric_mixer
from sksmsn._kernels.panel import Panel, count_censored
from sksmsn._kernels.records import Expansion, Parameters
from sksmsn._kernels.rows import (
    LOG_DENSITY,
    MEAN_U,
    Misfit,
    Slopes,
    count_sharing,
    fill_censored_densities,
    fill_densities,
    fill_far_residuals,
    fill_student_densities,
    standardise,
)
from sksmsn._kernels.scratch import Scratch
from sksmsn._kernels.serial import decorrelate
from sksmsn._kernels.special import LOG_2, LOG_2PI, normal_cdf, normal_quantile, square
from sksmsn._kernels.subject import add_prior_centre
from sksmsn._utils.typing import Floats, Ints

#: Where the mode lies a deviations beyond the truncation, the posterior is narrow and wide tails
#: would miss it. So their degrees of freedom are raised by this times a².
NARROWING = 4
#: A product of many slopes goes into its log beyond this.
_HUGE = 1e150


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


class Envelope(NamedTuple):
    """A spherical t distribution, which stands for a standardised posterior."""

    scale: float
    df: float


class Drawn(NamedTuple):
    """A coordinate of a node. Its derivative in the rule's point is slope · exp(log_slope)."""

    value: float
    slope: float
    log_slope: float  # which only truncation makes other than zero


@routine
def envelope(law: int, nu: Pair, n: float, d: float, A: float, margin_df: float) -> Envelope:
    """Match two of U's posterior moments, and widen the tails by 1 / `margin_df`.

    For the t law that is the posterior itself, since û falls by a share 1 / df with one row less.
    """
    u = mix(symmetric_mixer(law, nu, n), d, 0.0).mean_u
    u_with_one_less = mix(symmetric_mixer(law, nu, n - 1), d, 0.0).mean_u
    if u_with_one_less > u:
        inverse_df = 0.0
    elif u_with_one_less > 0 and u > 0:
        inverse_df = 1 - u_with_one_less / u
    else:
        inverse_df = 1.0
    inverse_df += (1 - inverse_df) / (margin_df + NARROWING * u * square(min(A, 0.0)))
    return Envelope(1 / math.sqrt(u), 1 / inverse_df)


@leaf
def _normal_to_t(z: float, df: float) -> tuple[float, float]:
    """Carry a normal variate to nearly a t variate (Wallace, 1959). Also return the derivative."""
    a = z * z / (df - 0.5)
    growth = math.expm1(a)
    ratio = growth / a if a > 0 else 1.0
    factor = math.sqrt(ratio * df / (df - 0.5))
    return z * factor, factor * (1 + growth) / ratio


@leaf
def draw(z: float, bound: float, df: float, spread: float) -> Drawn:
    """Carry a normal variate to the next coordinate of a spherical t, which lies above −`bound`.

    `spread` is the first coordinate's df plus the squares of those drawn so far.
    """
    log_slope = 0.0
    if bound < math.inf:  # carry the bound back by Wallace's map, and truncate the normal there
        normal_bound = math.sqrt((df - 0.5) * math.log1p(bound * bound / spread))
        log_mass = normal_cdf(math.copysign(normal_bound, bound))[0]
        truncated = -normal_quantile(normal_cdf(-z)[0] + log_mass)
        log_slope = log_mass + 0.5 * (truncated * truncated - z * z)
        z = truncated
    value, slope = _normal_to_t(z, df)
    inflation = math.sqrt(spread / df)
    return Drawn(value * inflation, slope * inflation, log_slope)


@leaf
def log_constant(sigma2: float, skewed: bool, n: float, width: int) -> float:
    """Return the part of the joint log density that is the same at every node."""
    return LOG_2 * skewed - 0.5 * (n * math.log(sigma2) + (n + width) * LOG_2PI)


@leaf
def fill_parameters_at(B: Floats, centre: Floats, x: Floats, phi: Floats) -> None:
    """Write φ = centre + B x, of shape (nodes, k), for latent vectors x."""
    for s in range(len(x)):
        for j in range(len(centre)):
            total = centre[j]
            for a in range(B.shape[1]):
                total += B[j, a] * x[s, a]
            phi[s, j] = total


@leaf
def fill_prior_centre(
    beta: Floats, B: Floats, c: float, design: Floats, owner: Ints, out: Floats
) -> None:
    """Write A β + cΔ, given a subject's row of the design."""
    for j in range(len(out)):
        out[j] = 0.0
    add_prior_centre(beta, B, c, design, owner, out)


@kernel
def _place(
    law: int,
    nu: Pair,
    skewed: bool,
    sigma2: float,
    normals: Normals,
    z: Floats,
    margin_df: float,
    x: Floats,
    log_jacobian: Floats,
    linear: Density,
) -> None:
    n_subjects, dim = normals.mode.shape
    n_nodes, width = z.shape
    for j in range(n_subjects):
        mode = normals.mode[j]
        root = normals.root[j]
        numbers = normals.numbers[j]
        n = numbers[N_ROWS]
        d = numbers[DISTANCE]
        A = numbers[SKEWNESS] if skewed else 0.0
        scale, df = envelope(law, nu, n, d, A, margin_df)
        mixer = symmetric_mixer(law, nu, n + width)
        constant = log_constant(sigma2, skewed, n, width) - 0.5 * numbers[NOISE_LOG_DET]
        for s in range(n_nodes):
            node = x[j, s]
            for a in range(dim):
                node[a] = mode[a]
            slopes = 1.0
            log_slopes = -0.5 * numbers[LOG_DET]
            spread = df
            # x = x̂ + rootᵀ v. The truncated t is last in x, so it is the first to be drawn.
            for step in range(width):
                bound = A / scale if skewed and step == 0 else math.inf
                v = draw(z[s, step], bound, df + step, spread)
                slopes = slopes * v.slope * scale
                log_slopes += v.log_slope
                spread += v.value * v.value
                if step >= dim:
                    node[step] = scale * v.value
                if not 1 / _HUGE < slopes < _HUGE:
                    log_slopes += math.log(slopes)
                    slopes = 1.0
                for a in range(dim - step):
                    node[a] += root[dim - 1 - step, a] * scale * v.value
            log_jacobian[j, s] = log_slopes + math.log(slopes)
            mixed = mix(mixer, d + (spread - df) * square(scale), 0.0)
            linear.log[j, s] = mixed.log_value + constant
            linear.u[j, s] = mixed.mean_u


def place_nodes(
    batch: Batch,
    scratch: Scratch,
    z: Floats,
    margin_df: float,
    x: Floats,
    log_jacobian: Floats,
    linear: Density,
) -> None:
    """Put nodes x on each subject's linearised posterior, and give that model's density there.

    The rule's points `z` have shape (nodes, width). A column beyond the latent ones is a further
    standard normal value over √U, such as a new error.
    `log_jacobian` receives that of the map from z to x.
    """
    theta = batch.theta
    normals = normals_of(theta, batch.panel, scratch, batch.expansion, batch.subjects)
    _place(
        theta.law,
        theta.nu,
        theta.skewed,
        theta.sigma2,
        normals,
        z,
        margin_df,
        x,
        log_jacobian,
        linear,
    )


class _WeighingSpace(NamedTuple):
    centre: Floats  # (k,)
    phi: Floats  # (nodes, k)
    curve: Floats  # (LANES · longest,)
    residuals: Floats  # (longest, nodes)
    far_residuals: Floats  # the same
    log_scales: Floats  # (nodes,)
    densities: Floats  # (nodes, 4)


@kernel
def _weigh(
    address: int,
    theta: Parameters,
    panel: Panel,
    subjects: Ints,
    work: _WeighingSpace,
    x: Floats,
    exact: Density,
) -> None:
    B = theta.loadings
    width = x.shape[2]
    densities = work.densities
    c = centring(theta.law, theta.nu, theta.skewed).value
    for j in range(len(subjects)):
        i = subjects[j]
        start = panel.offsets[i]
        stop = panel.offsets[i + 1]
        residuals = work.residuals[: stop - start]
        fill_prior_centre(theta.beta, B, c, panel.design[i], panel.owner, work.centre)
        fill_parameters_at(B, work.centre, x[j], work.phi)
        curve = curve_on(address, panel.X, panel.events, start, stop)
        fill_curves(curve, work.phi, work.curve, residuals)
        n_censored = count_censored(panel.y, panel.marks, start, stop) if panel.marked else 0
        if n_censored:
            fill_far_residuals(theta.noise, panel, start, residuals, work.far_residuals)
        standardise(theta.noise, panel, start, residuals, work.log_scales)
        log_det = decorrelate(theta.noise, panel, start, residuals)

        n = count_sharing(theta.noise, stop - start, n_censored)
        mixer = symmetric_mixer(theta.law, theta.nu, n + width)
        misfit = Misfit(residuals, work.far_residuals, work.log_scales, theta.sigma2)
        unused = Slopes(residuals, residuals, work.log_scales)
        if theta.noise.df:
            fill_student_densities(
                mixer, x[j], misfit, theta.noise, panel, start, densities, FALSE, unused
            )
        elif n_censored:
            fill_censored_densities(mixer, x[j], misfit, panel, start, densities, FALSE, unused)
        else:
            fill_densities(mixer, x[j], misfit, densities)
        constant = log_constant(theta.sigma2, theta.skewed, n, width) - 0.5 * log_det
        for s in range(len(densities)):
            exact.log[j, s] = densities[s, LOG_DENSITY] + constant
            exact.u[j, s] = densities[s, MEAN_U]


def weigh_nodes(batch: Batch, longest: int, x: Floats, exact: Density) -> None:
    """Give the model's density at each node, which is zero where the curve is undefined.

    No subject of the batch has more than `longest` rows.
    """
    k = len(batch.theta.loadings)
    n_nodes = x.shape[1]
    work = _WeighingSpace(
        centre=np.empty(k),
        phi=np.empty((n_nodes, k)),
        curve=np.empty(LANES * longest),
        residuals=np.empty((longest, n_nodes)),
        far_residuals=np.empty((longest if batch.panel.marked else 0, n_nodes)),
        log_scales=np.empty(n_nodes),
        densities=np.empty((n_nodes, 4)),
    )
    _weigh(batch.curve, batch.theta, batch.panel, batch.subjects, work, x, exact)
