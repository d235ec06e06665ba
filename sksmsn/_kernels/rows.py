"""A row's likelihood. This is the only kernel that knows what kind of measurement a row is.

Given φ and U, a measured row is normal around the curve f with scale σg / √U. A censored row
contributes Φ(√U z), where z = ±(limit − f) / σg, less the same for any far end of its interval.
Errors that have their own Student t are described in `student_rows.py`. The rest of the kernels use
all this in three forms.

- In the linearised model, a row is a working residual with a factor on its derivatives, as in
  iteratively reweighted least squares: `fill_working_rows`, and then `scale_working_rows`.
- At a node of the exact likelihood it is itself: `standardise`, and then `fill_densities`.
- In the search for a mode it is a deviance residual: `to_deviance_residuals`.

*Plain* rows are normal, with a constant scale and no marks. Each form handles those directly, and
anything else in a function that is compiled on demand.
"""

import math
from typing import NamedTuple

import numpy as np

from sksmsn._kernels.censoring import CensoredRows, Deviance, between, censored_mix, deviance
from sksmsn._kernels.jit import leaf, on_demand, on_demand_routine, routine
from sksmsn._kernels.mixing import Mixer, mix
from sksmsn._kernels.noise import CONSTANT, VANISHING, row_scale
from sksmsn._kernels.panel import FAR, Panel, has_far_end, side_of, unit_of
from sksmsn._kernels.records import COUNT, LOG_TERM, Expansion, Noise
from sksmsn._kernels.special import LOG_2PI, square
from sksmsn._kernels.student_rows import (
    deviance_residual,
    is_dropped_tie,
    log_peak,
    measured_deviance,
    row_weight,
)
from sksmsn._utils.typing import Floats

#: The columns of `fill_densities`' result.
LOG_DENSITY, MEAN_U, D_NU1, D_NU2 = range(4)
#: The relative step in f for the derivative of g.
_SCALE_STEP = 1e-7
#: A product of scales is kept within this and its inverse, and a standardised residual below it.
_HUGE = 1e100
#: A node whose squared distance, or whose censored z squared, is beyond these has no density.
_OVERFLOWED = 1e300
_IMPOSSIBLE_Z = -1e50


@leaf
def has_one_scale(noise: Noise, marked: bool) -> bool:
    return noise.model == CONSTANT and not marked


@leaf
def is_plain(noise: Noise, marked: bool) -> bool:
    return has_one_scale(noise, marked) and not noise.df


@leaf
def _multiply(log: float, product: float, factor: float) -> tuple[float, float]:
    """Multiply exp(log) · product by a factor, with a logarithm only where it would overflow."""
    if 1 / _HUGE < product * factor < _HUGE:
        return log, product * factor
    return log + math.log(product) + math.log(factor), 1.0


@leaf
def _far_residual(panel: Panel, row: int, side: float, f: float, scale: float) -> float:
    """Return (far end − f) / scale of a censored row, which is infinite if it has no such end."""
    if has_far_end(panel, row, side):
        residual = (panel.marks[row, FAR] - f) / scale
        if not math.isnan(residual):  # a curve with no error that lies on the end is inside it
            return residual if abs(residual) < _HUGE else math.copysign(math.inf, residual)
    return -side * math.inf


# ---- The linearised model


class WorkingRow(NamedTuple):
    """What stands for a row in a least-squares problem."""

    residual: float
    factor: float  # on the curve's derivatives
    n_rows: float  # the rows that it counts for, which gives σ its true score
    log_term: float  # added to log |R|, so that the row's likelihood is the true one


class Sigmas(NamedTuple):
    """The scale of a subject's errors, where g is one."""

    own: float  # σ / √û if they share U, and else σ
    shared: float  # σ / √û, as the linearised model has it for every row


@leaf
def _deviance_row(found: Deviance, sign: float, g: float, sigmas: Sigmas) -> WorkingRow:
    scale = sigmas.shared * g
    log_term = -found.n_rows * (LOG_2PI + 2 * math.log(scale)) - 2 * found.log_peak
    factor = found.slope * (sigmas.shared / sigmas.own)
    return WorkingRow(sign * scale * found.residual, factor, found.n_rows, log_term)


@leaf
def _censored_row(
    error: float, far_residual: float, side: float, g: float, sigmas: Sigmas, df: float
) -> WorkingRow:
    """A censored row takes its deviance residual, or with no scale, its shortfall if it has one."""
    scale = sigmas.own * g
    if scale > 0:
        found = deviance(side * error / scale, side * far_residual, df)
        return _deviance_row(found, -side, g, sigmas)
    if side * error >= 0 >= side * far_residual:
        return WorkingRow(0.0, 0.0, 0.0, 0.0)
    return WorkingRow(error, 1.0, 1.0, 0.0)


@leaf
def _student_row(noise: Noise, y: float, error: float, g: float, sigmas: Sigmas) -> WorkingRow:
    """A measured t row takes its deviance residual."""
    scale = sigmas.own * g
    if not scale > 0:
        return WorkingRow(error, 1.0, 1.0, 0.0)
    found = measured_deviance(error / scale, noise.df, scale, is_dropped_tie(noise, y, error))
    return _deviance_row(found, 1.0, g, sigmas)


@leaf
def _interacting_student_row(
    noise: Noise, y: float, error: float, g: float, d_log_scale: float, sigmas: Sigmas
) -> WorkingRow:
    """As `_interacting_row`, with the t's own information.

    A deviance residual overstates that, which suits a climb. Nodes that are placed by it would be
    too close together, and take twice as long to reach the same accuracy.
    """
    df = noise.df
    scale = sigmas.own * g
    if not scale > 0:
        return WorkingRow(error, 1.0, 1.0, 0.0)
    z = error / scale
    is_tie = is_dropped_tie(noise, y, error)
    residual, slope, n_rows, peak = measured_deviance(z, df, scale, is_tie)
    growth = scale * d_log_scale
    score = residual * slope + growth * (residual * slope * z - (not is_tie))
    factor = math.sqrt(((df + 1) * slope * slope + 2 * df * growth * growth) / (df + 3))
    return _deviance_row(Deviance(score / factor, factor, n_rows, peak), 1.0, g, sigmas)


@leaf
def _interacting_row(error: float, scale: float, d_log_scale: float) -> WorkingRow:
    """A measured row takes the score and the information that come from its scale following f."""
    factor = math.sqrt(1 + 2 * (scale * d_log_scale) ** 2)
    residual = (error + d_log_scale * (error * error - scale**2)) / factor
    return WorkingRow(residual, factor, 1.0, 0.0)


@on_demand_routine
def _fill_general_rows(
    noise: Noise,
    sigmas: Sigmas,
    interaction: bool,
    panel: Panel,
    i: int,
    expansion: Expansion,
    factors: Floats,
) -> float:
    start = panel.offsets[i]
    squares = 0.0
    n_rows = 0.0
    for row in range(start, panel.offsets[i + 1]):
        f = expansion.fitted[row]
        error = panel.y[row] - f
        side = side_of(panel, row)
        working = WorkingRow(error, 1.0, 1.0, 0.0)
        interacts = interaction and f != 0 and not side
        if side or interacts or noise.df:
            g = row_scale(noise, panel, row, f)
            d_log_scale = 0.0
            if interacts:
                growth = row_scale(noise, panel, row, f * (1 + _SCALE_STEP)) / g - 1
                d_log_scale = growth / (_SCALE_STEP * f)
            if side:
                far_residual = _far_residual(panel, row, side, f, sigmas.own * g)
                working = _censored_row(error, far_residual, side, g, sigmas, noise.df)
            elif noise.df and interaction:
                y = panel.y[row]
                working = _interacting_student_row(noise, y, error, g, d_log_scale, sigmas)
            elif noise.df:
                working = _student_row(noise, panel.y[row], error, g, sigmas)
            else:
                working = _interacting_row(error, sigmas.own * g, d_log_scale)

        unit = unit_of(panel, row)
        residual = working.residual / unit
        expansion.rows[row, -1] = residual
        factors[row - start] = working.factor / unit
        if expansion.counted:
            expansion.counts[row, COUNT] = working.n_rows
            expansion.counts[row, LOG_TERM] = working.log_term
        n_rows += working.n_rows
        has_no_scale = f == 0 and working.n_rows != 0 and noise.model in VANISHING
        squares += math.inf if has_no_scale else residual * residual
    expansion.n_rows[i] = n_rows
    return squares


@leaf
def fill_working_rows(
    noise: Noise,
    sigmas: Sigmas,
    interaction: bool,
    panel: Panel,
    i: int,
    expansion: Expansion,
    factors: Floats,
) -> float:
    """Write subject i's working residuals at `expansion.fitted`, and return their sum of squares.

    Only censored rows, t rows and the `interaction` need the `sigmas`. Unless the rows are plain,
    `factors` receives what their derivatives are to be multiplied by.
    """
    if not is_plain(noise, panel.marked):
        return _fill_general_rows(noise, sigmas, interaction, panel, i, expansion, factors)
    start = panel.offsets[i]
    stop = panel.offsets[i + 1]
    squares = 0.0
    for row in range(start, stop):
        residual = panel.y[row] - expansion.fitted[row]
        expansion.rows[row, -1] = residual
        squares += residual * residual
    expansion.n_rows[i] = stop - start
    return squares


@on_demand_routine
def scale_working_rows(
    noise: Noise, panel: Panel, i: int, expansion: Expansion, out: Floats
) -> float:
    """Write subject i's [J e] / g to `out`, and return what the scales add to log |R|."""
    start = panel.offsets[i]
    log = 0.0
    product = 1.0
    for row in range(start, panel.offsets[i + 1]):
        g = row_scale(noise, panel, row, expansion.fitted[row])
        factor = unit_of(panel, row) / g
        if not expansion.counted:
            log, product = _multiply(log, product, g)
        elif expansion.counts[row, COUNT] > 0:
            count = expansion.counts[row, COUNT]
            log += count * math.log(g) + 0.5 * expansion.counts[row, LOG_TERM]
        else:
            factor = 0.0
        for j in range(out.shape[1]):
            out[row - start, j] = expansion.rows[row, j] * factor
    return 2 * (log + math.log(product))


# ---- The exact likelihood


@on_demand
def _standardise_general(
    noise: Noise, panel: Panel, start: int, values: Floats, log_scales: Floats
) -> None:
    n_rows, n_nodes = values.shape
    products = np.empty(n_nodes)
    for s in range(n_nodes):
        products[s] = 1.0
    for row in range(n_rows):
        y = panel.y[start + row]
        censored = side_of(panel, start + row) != 0
        for s in range(n_nodes):
            g = row_scale(noise, panel, start + row, values[row, s])
            residual = (y - values[row, s]) / g
            if censored:
                if abs(residual) > _HUGE:  # a curve of zero is certainly below the limit
                    residual = math.copysign(_HUGE, residual)
            elif not is_dropped_tie(noise, y, residual):
                log_scales[s], products[s] = _multiply(log_scales[s], products[s], g)
            values[row, s] = residual
    for s in range(n_nodes):
        log_scales[s] = 2 * (log_scales[s] + math.log(products[s]))


@on_demand_routine
def fill_far_residuals(noise: Noise, panel: Panel, start: int, values: Floats, out: Floats) -> None:
    """Write (far end − f) / g for the censored rows of `values`, before they are standardised."""
    for row in range(len(values)):
        side = side_of(panel, start + row)
        is_interval = side != 0 and has_far_end(panel, start + row, side)
        for s in range(values.shape[1]):
            f = values[row, s]
            g = row_scale(noise, panel, start + row, f) if is_interval else 1.0
            out[row, s] = _far_residual(panel, start + row, side, f, g) if side else 0.0


@routine
def standardise(noise: Noise, panel: Panel, start: int, values: Floats, log_scales: Floats) -> None:
    """Turn the curve's `values`, of shape (rows, nodes), into (y − f) / g.

    The rows begin at `start` in the panel. `log_scales` receives each node's 2 Σ log g over the
    measured rows.
    """
    n_rows, n_nodes = values.shape
    for s in range(n_nodes):
        log_scales[s] = 0.0
    if has_one_scale(noise, panel.marked):
        for row in range(n_rows):
            y = panel.y[start + row]
            for s in range(n_nodes):
                values[row, s] = y - values[row, s]
    else:
        _standardise_general(noise, panel, start, values, log_scales)


class Misfit(NamedTuple):
    """How one subject's rows differ from its curve at each node."""

    residuals: Floats  # (rows, nodes): standardised, and free of serial correlation
    far_residuals: Floats  # (rows, nodes), if any row is censored
    log_scales: Floats  # (nodes,): 2 Σ log g
    sigma2: float


class Slopes(NamedTuple):
    """The log density's derivatives in the parts of a `Misfit`."""

    residuals: Floats
    far_residuals: Floats
    log_sigma2: Floats  # (nodes,): other than through residual / σ, which only t rows write


@leaf
def _squared_length(x: Floats, s: int) -> float:
    total = 0.0
    for a in range(x.shape[1]):
        total += square(x[s, a])
    return total


@routine
def fill_densities(mixer: Mixer, x: Floats, misfit: Misfit, out: Floats) -> None:
    """Write each node's joint log density of y and x but for constants, for measured rows alone.

    It is log E[U^(n/2) exp(−U d / 2)] − Σ log g, where d = xᵀx + rᵀr / σ² and the mixer's n counts
    both. `out` has shape (nodes, 4). The density is zero where the curve is undefined.
    """
    residuals, _, log_scales, sigma2 = misfit
    precision = 1 / sigma2
    for s in range(len(x)):
        d = _squared_length(x, s)
        for row in range(len(residuals)):
            d += square(residuals[row, s]) * precision
        if d + abs(log_scales[s]) < _OVERFLOWED:
            mixed = mix(mixer, d, 0.0)
            out[s, LOG_DENSITY] = mixed.log_value - 0.5 * log_scales[s]
            out[s, MEAN_U] = mixed.mean_u
            out[s, D_NU1] = mixed.d_nu1
            out[s, D_NU2] = mixed.d_nu2
        else:
            _no_density(out, s)


@leaf
def _no_density(out: Floats, s: int) -> None:
    out[s, LOG_DENSITY] = -math.inf
    out[s, MEAN_U] = out[s, D_NU1] = out[s, D_NU2] = 0.0


@on_demand
def fill_censored_densities(
    mixer: Mixer,
    x: Floats,
    misfit: Misfit,
    panel: Panel,
    start: int,
    out: Floats,
    with_slopes: bool,
    slopes: Slopes,
) -> None:
    """As `fill_densities`, for a subject with censored rows, which the mixer's n leaves out.

    If `with_slopes`, `slopes` receives the derivatives in the censored rows' two residuals.
    """
    residuals, far_residuals, log_scales, sigma2 = misfit
    n_rows = len(residuals)
    precision = 1 / sigma2
    space = np.empty((3, n_rows, 2))
    ends = space[0]
    d_ends = space[1]
    for s in range(len(x)):
        d = _squared_length(x, s)
        n_censored = 0
        possible = True
        for row in range(n_rows):
            side = side_of(panel, start + row)
            if side:
                z = ends[n_censored, 0] = side * residuals[row, s] * math.sqrt(precision)
                far = ends[n_censored, 1] = side * far_residuals[row, s] * math.sqrt(precision)
                possible &= z > _IMPOSSIBLE_Z and -far > _IMPOSSIBLE_Z
                n_censored += 1
            else:
                d += square(residuals[row, s]) * precision
        if not (possible and d + abs(log_scales[s]) < _OVERFLOWED):
            _no_density(out, s)
            continue

        mixed = censored_mix(mixer, d, CensoredRows(ends[:n_censored], d_ends, space[2]))
        out[s, LOG_DENSITY] = mixed.log_value - 0.5 * log_scales[s]
        out[s, MEAN_U] = mixed.mean_u
        out[s, D_NU1] = mixed.d_nu1
        out[s, D_NU2] = mixed.d_nu2
        if with_slopes:
            j = 0
            for row in range(n_rows):
                side = side_of(panel, start + row)
                if side:
                    slopes.residuals[row, s] = side * d_ends[j, 0] * math.sqrt(precision)
                    slopes.far_residuals[row, s] = side * d_ends[j, 1] * math.sqrt(precision)
                    j += 1


@on_demand
def fill_student_densities(
    mixer: Mixer,
    x: Floats,
    misfit: Misfit,
    noise: Noise,
    panel: Panel,
    start: int,
    out: Floats,
    with_slopes: bool,
    slopes: Slopes,
) -> None:
    """As `fill_densities`, for t rows. These keep their constants, and the mixer counts only x.

    If `with_slopes`, all of `slopes` is written.
    """
    residuals, far_residuals, log_scales, sigma2 = misfit
    df = noise.df
    precision = 1 / math.sqrt(sigma2)
    peak = log_peak(df) + math.log(precision)
    for s in range(len(x)):
        log = -0.5 * log_scales[s]
        log_growth = 0.0
        growth = 1.0  # Π (1 + z² / ν)
        n_scaled = 0
        for row in range(len(residuals)):
            z = residuals[row, s] * precision
            side = side_of(panel, start + row)
            if side:
                inside = between(side * z, side * far_residuals[row, s] * precision, df)
                log += inside.log
                if with_slopes:
                    slopes.residuals[row, s] = side * inside.d_z * precision
                    slopes.far_residuals[row, s] = side * inside.d_far * precision
                continue
            log_growth, growth = _multiply(log_growth, growth, 1 + z * z / df)
            n_scaled += not is_dropped_tie(noise, panel.y[start + row], z)
            if with_slopes:
                slopes.residuals[row, s] = -row_weight(z, df) * z * precision
        log += n_scaled * peak - 0.5 * (df + 1) * (log_growth + math.log(growth))
        if not abs(log) < _OVERFLOWED:
            _no_density(out, s)
            continue

        mixed = mix(mixer, _squared_length(x, s), 0.0)
        out[s, LOG_DENSITY] = mixed.log_value + log
        out[s, MEAN_U] = mixed.mean_u
        out[s, D_NU1] = mixed.d_nu1
        out[s, D_NU2] = mixed.d_nu2
        if with_slopes:
            slopes.log_sigma2[s] = -0.5 * n_scaled


@routine
def fill_measured_slopes(
    misfit: Misfit, panel: Panel, start: int, densities: Floats, d_residuals: Floats
) -> None:
    """Write the log density's derivatives in the measured rows' residuals, which are −û r / σ²."""
    precision = 1 / misfit.sigma2
    for row in range(len(d_residuals)):
        if not side_of(panel, start + row):
            for s in range(len(densities)):
                if densities[s, LOG_DENSITY] > -math.inf:
                    slope = densities[s, MEAN_U] * precision * misfit.residuals[row, s]
                    d_residuals[row, s] = -slope


@leaf
def count_sharing(noise: Noise, n_rows: int, n_censored: int) -> float:
    """Return how many of a subject's rows have a normal density whose precision is U."""
    return 0.0 if noise.df else 1.0 * (n_rows - n_censored)


# ---- The search for a mode


@on_demand_routine
def to_deviance_residuals(
    panel: Panel, start: int, sigma: float, df: float, residuals: Floats, far_residuals: Floats
) -> None:
    """Give censored rows and t rows standardised residuals whose squares are their deviances."""
    for row in range(len(residuals)):
        side = side_of(panel, start + row)
        for s in range(residuals.shape[1]):
            z = residuals[row, s] / sigma
            if side:
                far = side * far_residuals[row, s] / sigma
                residuals[row, s] = sigma * deviance(side * z, far, df).residual
            elif df:
                residuals[row, s] = sigma * deviance_residual(z, df)
