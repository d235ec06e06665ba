"""One subject's rows at all of its nodes: their density, and its derivative in each node's φ."""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.curve import (
    LANES,
    SubjectCurve,
    curve_jacobian,
    curve_on,
    fill_curves,
    has_bundle,
    new_differences,
)
from sksmsn._kernels.jit import FALSE, allocating_routine
from sksmsn._kernels.mixing import symmetric_mixer
from sksmsn._kernels.panel import Panel, count_censored
from sksmsn._kernels.records import Noise, Parameters
from sksmsn._kernels.rows import (
    Misfit,
    Slopes,
    count_sharing,
    fill_censored_densities,
    fill_densities,
    fill_far_residuals,
    fill_measured_slopes,
    fill_student_densities,
    has_one_scale,
    standardise,
)
from sksmsn._kernels.serial import decorrelate
from sksmsn._kernels.taylor import Taylor, read_taylor, write_tangents
from sksmsn._utils.typing import Floats

#: Forward differences want this share of the steps that were sized for central ones,
_FORWARD = 0.01
#: but no less than this share of the parameter.
_LEAST_STEP = 1e-11

_make_differences = allocating_routine(new_differences)


class NodeRows(NamedTuple):
    """What a subject's rows say of its nodes."""

    n_measured: float  # see `count_sharing`
    densities: Floats  # (nodes, 4): see `fill_densities`
    serial_log_det: float
    #: The log density's derivatives, if they were asked for.
    d_phi: Floats  # (nodes, k)
    d_log_sigma2: Floats  # (nodes,): but for the constants of the `n_measured` rows


@allocating_routine
def curve_values(address: int, panel: Panel, i: int, phi: Floats) -> Floats:
    """Return subject i's curve at each node, of shape (rows, nodes)."""
    curve = curve_on(address, panel.X, panel.events, panel.offsets[i], panel.offsets[i + 1])
    values = np.empty((curve.n_rows, len(phi)))
    fill_curves(curve, phi, np.empty(LANES * curve.n_rows), values)
    return values


@allocating_routine
def _fill_planes(
    curve: SubjectCurve, steps: Floats, phi: Floats, values: Floats, planes: Floats
) -> None:
    """Write the curve's values at each node, of shape (rows, nodes), and its slopes there.

    The slopes go to `planes`, by node and row. One that neither side defines counts as zero.
    """
    n_nodes, k = phi.shape
    n_rows = curve.n_rows
    # A bundle's values depend a little on its points, and must be those that a line search sees.
    has_values = has_bundle(curve)
    if has_values:
        fill_curves(curve, phi, np.empty(LANES * n_rows), values)

    differences = _make_differences(k, k, n_rows)
    at_node = np.empty(n_rows)
    for s in range(n_nodes):
        for j in range(k):
            differences.lengths[j] = max(_FORWARD * steps[j], _LEAST_STEP * abs(phi[s, j]))
        slopes = planes[s * n_rows : (s + 1) * n_rows]
        curve_jacobian(curve, phi[s], at_node, FALSE, differences, k, FALSE, slopes)
        for row in range(n_rows):
            if not has_values:
                values[row, s] = at_node[row]
            for j in range(k):
                if not math.isfinite(slopes[row, j]):
                    slopes[row, j] = 0.0


@allocating_routine
def _whitened(
    noise: Noise, panel: Panel, i: int, sigma2: float, values: Floats
) -> tuple[Misfit, float]:
    """Turn the curve's values into whitened residuals, in place. Also return the serial log |R|."""
    start = panel.offsets[i]
    stop = panel.offsets[i + 1]
    is_censored = panel.marked and count_censored(panel.y, panel.marks, start, stop) > 0
    far_residuals = np.empty((len(values) if is_censored else 0, values.shape[1]))
    if is_censored:
        fill_far_residuals(noise, panel, start, values, far_residuals)
    log_scales = np.empty(values.shape[1])
    standardise(noise, panel, start, values, log_scales)
    log_det = decorrelate(noise, panel, start, values)
    return Misfit(values, far_residuals, log_scales, sigma2), log_det


@allocating_routine
def _slopes_in_phi(
    noise: Noise,
    panel: Panel,
    i: int,
    steps: Floats,
    values: Floats,
    planes: Floats,
    misfit: Misfit,
    slopes: Slopes,
) -> Floats:
    """Return the derivative of each node's log density in φ, given its `slopes` in residuals."""
    d_residuals = slopes.residuals
    n_rows, n_nodes = values.shape
    k = len(steps)
    d_phi = np.zeros((n_nodes, k))
    if has_one_scale(noise, panel.marked) and len(noise.serial) == 0:  # the residual is y − f
        for s in range(n_nodes):
            for row in range(n_rows):
                for j in range(k):
                    d_phi[s, j] -= d_residuals[row, s] * planes[s * n_rows + row, j]
        return d_phi

    # Otherwise step along the tangent, so that the rows need no derivative code of their own.
    moved_values = np.empty((n_rows, n_nodes))
    for j in range(k):
        step = _FORWARD * steps[j]
        for row in range(n_rows):
            for s in range(n_nodes):
                moved_values[row, s] = values[row, s] + step * planes[s * n_rows + row, j]
        moved = _whitened(noise, panel, i, misfit.sigma2, moved_values)[0]
        for s in range(n_nodes):
            change = -0.5 * (moved.log_scales[s] - misfit.log_scales[s])
            for row in range(n_rows):
                change += d_residuals[row, s] * (moved.residuals[row, s] - misfit.residuals[row, s])
            for row in range(len(misfit.far_residuals)):
                if slopes.far_residuals[row, s]:  # or else the residual may be infinite
                    move = moved.far_residuals[row, s] - misfit.far_residuals[row, s]
                    change += slopes.far_residuals[row, s] * move
            if math.isfinite(change):
                d_phi[s, j] = change / step
    return d_phi


@allocating_routine
def rows_at_nodes(
    address: int,
    theta: Parameters,
    panel: Panel,
    i: int,
    steps: Floats,
    taylor: Taylor,
    x: Floats,
    phi: Floats,
    with_slopes: bool,
) -> NodeRows:
    """Return subject i's densities at latent vectors x, in any rotation, whose φ are given.

    Any `taylor` expansions that are stored stand in for the curve.
    """
    start = panel.offsets[i]
    stop = panel.offsets[i + 1]
    n_rows = stop - start
    n_nodes, k = phi.shape
    curve = curve_on(address, panel.X, panel.events, start, stop)
    values = np.empty((n_rows, n_nodes))
    planes = np.empty((n_nodes * n_rows if with_slopes or taylor.stored else 0, k))
    if taylor.stored:
        read_taylor(taylor, i, phi, values, planes)
    elif with_slopes:
        _fill_planes(curve, steps, phi, values, planes)
        if taylor.recording:
            write_tangents(taylor, i, phi, values, planes)
    else:
        fill_curves(curve, phi, np.empty(LANES * n_rows), values)

    residuals = np.empty((n_rows, n_nodes))
    for row in range(n_rows):
        for s in range(n_nodes):
            residuals[row, s] = values[row, s]
    misfit, serial_log_det = _whitened(theta.noise, panel, i, theta.sigma2, residuals)
    n_censored = count_censored(panel.y, panel.marks, start, stop) if panel.marked else 0
    n_measured = count_sharing(theta.noise, n_rows, n_censored)
    mixer = symmetric_mixer(theta.law, theta.nu, n_measured + x.shape[1])
    densities = np.empty((n_nodes, 4))
    d_residuals = np.zeros((n_rows, n_nodes))
    d_far_residuals = np.zeros((len(misfit.far_residuals), n_nodes))
    d_log_sigma2 = np.zeros(n_nodes)
    slopes = Slopes(d_residuals, d_far_residuals, d_log_sigma2)
    noise = theta.noise
    if noise.df:
        fill_student_densities(
            mixer, x, misfit, noise, panel, start, densities, with_slopes, slopes
        )
    elif n_censored:
        fill_censored_densities(mixer, x, misfit, panel, start, densities, with_slopes, slopes)
    else:
        fill_densities(mixer, x, misfit, densities)

    if not with_slopes:
        return NodeRows(n_measured, densities, serial_log_det, np.zeros((0, k)), d_log_sigma2)
    if not noise.df:
        fill_measured_slopes(misfit, panel, start, densities, d_residuals)
    for row in range(n_rows):  # the density depends on σ through residual / σ
        for s in range(n_nodes):
            d_log_sigma2[s] -= 0.5 * d_residuals[row, s] * residuals[row, s]
            if n_censored and d_far_residuals[row, s]:
                d_log_sigma2[s] -= 0.5 * d_far_residuals[row, s] * misfit.far_residuals[row, s]
    d_phi = _slopes_in_phi(theta.noise, panel, i, steps, values, planes, misfit, slopes)
    return NodeRows(n_measured, densities, serial_log_det, d_phi, d_log_sigma2)
