"""Modes and nodes of posteriors that are far from the linearised ones.

Few rows leave a posterior that is long, thin and bent. Its nodes come from a triangular
(Knothe-Rosenblatt) transport map, as in Marzouk et al. (2016). They are drawn one coordinate at a
time. After each, Gauss-Newton steps find the conditional mode and spread of the rest, so the nodes
follow the bend. The map's Jacobian is the product of those spreads, so it gives a valid importance
sampler whether or not the steps have converged.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.curve import (
    Differences,
    SubjectCurve,
    curve_jacobian,
    curve_on,
    new_differences,
)
from sksmsn._kernels.jit import FALSE, allocating_kernel, allocating_routine, leaf, routine
from sksmsn._kernels.mixing import Mixer, centring, mix, symmetric_mixer
from sksmsn._kernels.nodes import NARROWING, Batch, draw, envelope, fill_prior_centre
from sksmsn._kernels.panel import Panel, count_censored
from sksmsn._kernels.records import Noise
from sksmsn._kernels.rows import (
    count_sharing,
    fill_far_residuals,
    standardise,
    to_deviance_residuals,
)
from sksmsn._kernels.scratch import Scratch
from sksmsn._kernels.serial import decorrelate
from sksmsn._kernels.subject import Workspace, invert_cholesky, solve_subject, workspace_for
from sksmsn._utils.typing import Floats, Ints

#: A forward difference in x moves no parameter by more than this share of its central step.
_STEP_SHARE = 0.1
#: A step that does not rise shrinks by this.
_BACKTRACK = 0.25
#: A derivative beyond this has overflowed, and counts as zero.
_OVERFLOWED = 1e100
#: A node whose first coordinate is this far out seeks the mode once, however straight the rest are.
#: A bent arm may hold a few percent of the mass, and straight nodes would never learn of it.
_ARM = 2.0
#: So many degrees of freedom widen no tail.
_NO_MARGIN = 1e6


class _Effort(NamedTuple):
    """When a search for a mode stops."""

    tol: float  # the fall in squared distance that its next step promises
    max_steps: int


#: For a subject's own mode, and for the conditional mode of each node.
_CLOSE = _Effort(tol=1e-4, max_steps=60)
_BRIEF = _Effort(tol=3.0, max_steps=6)


class Axes(NamedTuple):
    """The coordinates in which each subject's nodes are drawn, from the last to the first."""

    rotation: Floats  # (subjects, dim, dim): x is this times those coordinates
    truncated: Ints  # (subjects,): the last one drawn that moves t, which it raises; or −1
    straight_from: Ints  # (subjects,): no mode is sought again once this many are left to draw


class _Posterior(NamedTuple):
    """One subject's exact posterior, as a function of x."""

    curve: SubjectCurve
    start: int  # its first row in the panel
    is_censored: bool
    centre: Floats  # (k,): φ at x = 0
    B: Floats
    sigma2: float
    mixer: Mixer


class _Search(NamedTuple):
    """Scratch space for Gauss-Newton steps."""

    differences: Differences  # along the columns of B
    phi: Floats  # (k,)
    values: Floats  # (rows,)
    cells: Floats  # (rows · (dim + 1),): for a matrix of residuals, whose width varies
    far_cells: Floats  # the same, for those of intervals' far ends
    log_scales: Floats  # (dim + 1,)
    base: Floats  # (dim,): the best point so far
    step: Floats  # (dim,)
    gradient: Floats  # (dim,)
    root: Floats  # (dim, dim): its leading block is the result's


class _Mode(NamedTuple):
    energy: float  # minus the log density, but for a constant; infinite if it is undefined
    d: float  # the squared distance
    u: float  # E[U | y, x]


make_differences = allocating_routine(new_differences)


@allocating_routine
def _prepare(batch: Batch, i: int, B: Floats, steps: Floats) -> tuple[_Posterior, _Search]:
    """Return subject i's posterior, with loadings B, and room to search it."""
    theta = batch.theta
    panel = batch.panel
    k, dim = B.shape
    start = panel.offsets[i]
    stop = panel.offsets[i + 1]
    n_rows = stop - start
    centre = np.empty(k)
    c = centring(theta.law, theta.nu, theta.skewed).value
    fill_prior_centre(theta.beta, theta.loadings, c, panel.design[i], panel.owner, centre)
    n_censored = count_censored(panel.y, panel.marks, start, stop) if panel.marked else 0
    mixer = symmetric_mixer(
        theta.law, theta.nu, count_sharing(theta.noise, n_rows, n_censored) + dim
    )
    curve = curve_on(batch.curve, panel.X, panel.events, start, stop)
    posterior = _Posterior(curve, start, n_censored > 0, centre, B, theta.sigma2, mixer)

    differences = make_differences(k, dim, n_rows)
    for a in range(dim):
        in_steps = 1.0
        for j in range(k):
            differences.directions[a, j] = B[j, a]
            in_steps = max(in_steps, abs(B[j, a]) / steps[j])
        differences.lengths[a] = _STEP_SHARE / in_steps
    search = _Search(
        differences=differences,
        phi=np.empty(k),
        values=np.empty(n_rows),
        cells=np.empty(n_rows * (dim + 1)),
        far_cells=np.empty(n_rows * (dim + 1)),
        log_scales=np.empty(dim + 1),
        base=np.empty(dim),
        step=np.empty(dim),
        gradient=np.empty(dim),
        root=np.zeros((dim, dim)),
    )
    return posterior, search


@leaf
def _fill_residuals(
    noise: Noise,
    panel: Panel,
    posterior: _Posterior,
    search: _Search,
    x: Floats,
    residuals: Floats,
) -> None:
    """Write the whitened residuals at x to the last column, and to the others after each step.

    The steps follow the curve's tangent, so the rows need no derivative code of their own.
    """
    curve = posterior.curve
    start = posterior.start
    n_free = residuals.shape[1] - 1
    for j in range(len(search.phi)):
        total = posterior.centre[j]
        for a in range(len(x)):
            total += posterior.B[j, a] * x[a]
        search.phi[j] = total
    differences = search.differences
    curve_jacobian(curve, search.phi, search.values, FALSE, differences, n_free, FALSE, residuals)
    for row in range(curve.n_rows):
        f = residuals[row, n_free] = search.values[row]
        for a in range(n_free):
            # A curve that is infinite, as a log can be at a censored row, has no tangent.
            move = differences.lengths[a] * residuals[row, a] if math.isfinite(f) else 0.0
            residuals[row, a] = f + move
    far_residuals = search.far_cells[: residuals.size].reshape(residuals.shape)
    if posterior.is_censored:
        fill_far_residuals(noise, panel, start, residuals, far_residuals)
    standardise(noise, panel, start, residuals, search.log_scales)
    decorrelate(noise, panel, start, residuals)
    if posterior.is_censored or noise.df:
        sigma = math.sqrt(posterior.sigma2)
        to_deviance_residuals(panel, start, sigma, noise.df, residuals, far_residuals)


@leaf
def _fill_normal_equations(
    search: _Search, x: Floats, residuals: Floats, precision: float, u: float
) -> None:
    """Write the gradient of the log density over û, and the Gauss-Newton matrix to `root`.

    The leading columns of `residuals` become their derivatives.
    """
    n_free = residuals.shape[1] - 1
    for a in range(n_free):
        length = search.differences.lengths[a]
        d_log_scales = (search.log_scales[a] - search.log_scales[n_free]) / length
        search.gradient[a] = -x[a]
        if abs(d_log_scales) < _OVERFLOWED:
            search.gradient[a] -= 0.5 * d_log_scales / u
        for row in range(len(residuals)):
            slope = (residuals[row, a] - residuals[row, n_free]) / length
            residuals[row, a] = slope if abs(slope) < _OVERFLOWED else 0.0
            search.gradient[a] -= residuals[row, a] * residuals[row, n_free] * precision
        for b in range(a + 1):
            total = 0.0
            for row in range(len(residuals)):
                total += residuals[row, a] * residuals[row, b]
            search.root[a, b] = total * precision + (a == b)


@leaf
def _fill_step(search: _Search, x: Floats, n_free: int, keep_positive: bool) -> float:
    """Write the step rootᵀ root · gradient, and return the fall in distance that it promises."""
    root = search.root
    promised = 0.0
    for a in range(n_free):
        search.step[a] = 0.0
        along = 0.0
        for b in range(a + 1):
            along += root[a, b] * search.gradient[b]
        if keep_positive and a == n_free - 1:
            along = max(along, -x[a] / root[a, a])
        promised += along * along
        for b in range(a + 1):
            search.step[b] += root[a, b] * along
    return promised


@leaf
def _mode_at(
    noise: Noise, posterior: _Posterior, x: Floats, residuals: Floats, log_scales: float
) -> _Mode:
    """Judge the point x, whose residuals are in the last column."""
    precision = 1 / posterior.sigma2
    d = 0.0  # of what shares U
    for a in range(len(x)):
        d += x[a] * x[a]
    apart = 0.0  # the deviance of t rows, which do not
    for row in range(len(residuals)):
        if noise.df:
            apart += residuals[row, -1] ** 2 * precision
        else:
            d += residuals[row, -1] ** 2 * precision
    if not d + apart + abs(log_scales) < math.inf:
        return _Mode(math.inf, d, 1.0)
    mixed = mix(posterior.mixer, d, 0.0)
    energy = 0.5 * (log_scales + apart) - mixed.log_value
    return _Mode(energy, d + apart / mixed.mean_u if apart else d, mixed.mean_u)


@routine
def _seek_mode(
    noise: Noise,
    panel: Panel,
    posterior: _Posterior,
    search: _Search,
    x: Floats,
    n_free: int,
    keep_positive: bool,
    effort: _Effort,
) -> _Mode:
    """Move x[:n_free] to its conditional mode, keeping the last of those positive if asked.

    Unless the density is undefined at the start, `search.root` then leads with a root of the
    conditional covariance.
    """
    n_rows = posterior.curve.n_rows
    residuals = search.cells[: n_rows * (n_free + 1)].reshape((n_rows, n_free + 1))
    precision = 1 / posterior.sigma2
    best = _Mode(math.inf, math.inf, 1.0)
    for _ in range(effort.max_steps):
        _fill_residuals(noise, panel, posterior, search, x, residuals)
        energy, d, u = _mode_at(noise, posterior, x, residuals, search.log_scales[n_free])
        if not energy < best.energy:
            if best.energy == math.inf:
                return best
            for a in range(n_free):
                search.step[a] *= _BACKTRACK
                x[a] = search.base[a] + search.step[a]
            continue

        best = _Mode(energy, d, u)
        for a in range(n_free):
            search.base[a] = x[a]
        _fill_normal_equations(search, x, residuals, precision / u if noise.df else precision, u)
        invert_cholesky(search.root[:n_free])
        promised = _fill_step(search, x, n_free, keep_positive)
        if not promised < math.inf:
            break
        for a in range(n_free):
            x[a] += search.step[a]
        if u * promised < effort.tol:
            return _Mode(energy, d - promised, u)
    for a in range(n_free):
        x[a] = search.base[a]
    return best


class Peaks(NamedTuple):
    """Climbs towards the modes of some subjects' posteriors, one for each row."""

    x: Floats  # (climbs, dim): the start on entry, and the mode on return
    heights: Floats  # (climbs,): the log density there, but for a constant of the subject
    roots: Floats  # (climbs, dim, dim): R, where RᵀR is the Gauss-Newton covariance


@allocating_kernel
def find_modes(batch: Batch, steps: Floats, peaks: Peaks) -> None:
    """Climb to a mode of each subject's posterior. A subject may come more than once."""
    theta = batch.theta
    dim = peaks.x.shape[1]
    for j, i in enumerate(batch.subjects):
        posterior, search = _prepare(batch, i, theta.loadings, steps)
        mode = _seek_mode(
            theta.noise, batch.panel, posterior, search, peaks.x[j], dim, theta.skewed, _CLOSE
        )
        peaks.heights[j] = -mode.energy
        for a in range(dim):
            for b in range(dim):
                peaks.roots[j, a, b] = search.root[a, b] / math.sqrt(mode.u) if b <= a else 0.0


class Placed(NamedTuple):
    """What `place_curved_nodes` writes. Each array begins with the axes (subjects, nodes)."""

    x: Floats  # (..., width)
    log_jacobian: Floats
    path: Floats  # (..., depth, k): the most likely φ after each of the first coordinates


class _Start(NamedTuple):
    """Where each of a subject's nodes begins: its linearised posterior, and how it is drawn."""

    mode: Floats
    root: Floats
    d: float
    scale: float
    df: float
    rotation: Floats
    truncated: int
    straight_from: int


@routine
def _place_node(
    noise: Noise,
    panel: Panel,
    posterior: _Posterior,
    search: _Search,
    start: _Start,
    z: Floats,
    margins: Floats,
    point: Floats,
    path: Floats,
) -> float:
    """Carry a rule's point z to `point`, in the rotated coordinates. Return the log Jacobian."""
    B = posterior.B
    k, dim = B.shape
    for a in range(dim):
        point[a] = start.mode[a]
    root = start.root
    d = start.d
    slopes = 1.0
    log_slopes = 0.0
    for step in range(len(z)):
        a = dim - 1 - step  # the coordinate to draw. Past the first one comes a new error.
        in_arm = step == 1 and a >= 0 and abs(z[0]) > _ARM
        if in_arm or (step > 0 and a >= start.straight_from):
            mode = _seek_mode(noise, panel, posterior, search, point[:dim], a + 1, FALSE, _BRIEF)
            if mode.energy < math.inf:
                root = search.root
                d = mode.d
        if 0 < step <= len(path):
            for j in range(k):
                path[step - 1, j] = posterior.centre[j]
                for b in range(dim):
                    path[step - 1, j] += B[j, b] * point[b]

        # A t distribution's conditional has more degrees of freedom, and widens with the distance.
        df = start.df + step
        scale = math.sqrt(max(start.df * start.scale**2 + d - start.d, start.scale**2) / df)
        margin = margins[step]
        bound = math.inf
        if a >= 0 and a == start.truncated:  # t is the last row of the rotation times the point
            to_t = start.rotation[dim - 1]
            bound = 0.0
            for b in range(a, dim):
                bound += to_t[b] * point[b] / (to_t[a] * root[a, a] * scale)
            margin = 1 / (1 / margin + NARROWING * min(bound, 0.0) ** 2)
        widened_df = 1 / (margin + (1 - margin) / df)

        v = draw(z[step], bound, widened_df, widened_df)
        slopes *= v.slope * scale * (root[a, a] if a >= 0 else 1.0)
        log_slopes += v.log_slope
        d += (scale * v.value) ** 2
        for b in range(a + 1):
            point[b] += root[a, b] * scale * v.value
        if a < 0:
            point[dim] = scale * v.value
    return log_slopes + math.log(slopes)


@allocating_kernel
def _place_curved(
    batch: Batch,
    work: Workspace,
    steps: Floats,
    axes: Axes,
    z: Floats,
    margins: Floats,
    out: Placed,
) -> None:
    _, theta, panel, expansion, subjects = batch
    k, dim = theta.loadings.shape
    width = z.shape[2]
    point = np.empty(width)
    c = centring(theta.law, theta.nu, theta.skewed).value
    for j, i in enumerate(subjects):
        rotation = axes.rotation[j]
        B = np.zeros((k, dim))
        for row in range(k):
            for a in range(dim):
                for b in range(dim):
                    B[row, a] += theta.loadings[row, b] * rotation[b, a]
        posterior, search = _prepare(batch, i, B, steps)
        d = solve_subject(theta, B, c, panel, i, expansion, work)[0].d
        scale, df = envelope(theta.law, theta.nu, expansion.n_rows[i], d, 0.0, _NO_MARGIN)
        start = _Start(
            mode=work.solution.mode,
            root=work.solution.root,
            d=d,
            scale=scale,
            df=df,
            rotation=rotation,
            truncated=axes.truncated[j],
            straight_from=axes.straight_from[j],
        )
        for s in range(z.shape[1]):
            out.log_jacobian[j, s] = _place_node(
                theta.noise,
                panel,
                posterior,
                search,
                start,
                z[j, s],
                margins,
                point,
                out.path[j, s],
            )
            for a in range(dim):
                out.x[j, s, a] = 0.0
                for b in range(dim):
                    out.x[j, s, a] += rotation[a, b] * point[b]
            for a in range(dim, width):
                out.x[j, s, a] = point[a]


def place_curved_nodes(
    batch: Batch,
    scratch: Scratch,
    steps: Floats,
    axes: Axes,
    z: Floats,
    margins: Floats,
    out: Placed,
) -> None:
    """Carry each subject's own points z, of shape (subjects, nodes, width), to its posterior.

    `margins` widens the tails of each coordinate in turn, by so much in 1 / df.
    """
    _place_curved(batch, workspace_for(batch.theta, scratch), steps, axes, z, margins, out)
