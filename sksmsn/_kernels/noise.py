"""Within-subject errors: their scale, and their whitening."""

import math

import numpy as np

from sksmsn._kernels.jit import kernel, leaf
from sksmsn._kernels.panel import LEVEL, UNIT, Panel
from sksmsn._kernels.pointers import call_address, floats_at, stack_floats
from sksmsn._kernels.records import Noise
from sksmsn._utils.typing import Floats, Ints

CONSTANT, PROPORTIONAL, COMBINED, POWER = range(4)
#: The models that have a θ, and those whose scale is zero where the curve is.
WITH_THETA, VANISHING = (COMBINED, POWER), (PROPORTIONAL, POWER)


@kernel
def error_scale(model: int, theta: float, f: float) -> float:
    """Return g, where an error's scale is σg at the fitted value f."""
    if model == PROPORTIONAL:
        return abs(f)
    if model == COMBINED:
        return math.sqrt(1 + (theta * f) ** 2)
    if model == POWER:
        return abs(f) ** theta if f else 0.0
    return 1.0


@kernel
def error_theta(model: int, x: float, level: float) -> float:
    """Return θ at the solver's coordinate x, for responses of about `level`."""
    if model == COMBINED:  # an angle puts both constant and proportional errors at finite points
        return abs(math.tan(x)) / level
    return x


@leaf
def row_scale(noise: Noise, panel: Panel, row: int, f: float) -> float:
    """Return a row's g, with its level and its weight."""
    theta, factor = noise.theta, 1.0
    if panel.marks.shape[1]:
        factor, level = panel.marks[row, UNIT], int(panel.marks[row, LEVEL])
        if level:
            theta, factor = noise.levels[level - 1, 1], factor * noise.levels[level - 1, 0]
    return factor * error_scale(noise.model, theta, f)


@leaf
def multiply_logged(log: float, product: float, factor: float) -> tuple[float, float]:
    """Multiply exp(log) · product by a factor, with a logarithm only where it would overflow."""
    if 1e-100 < product * factor < 1e100:
        return log, product * factor
    return log + math.log(product) + math.log(factor), 1.0


@kernel
def row_scales(noise: Noise, panel: Panel, fitted: Floats) -> Floats:
    out = np.empty(len(fitted))
    for row in range(len(fitted)):
        out[row] = row_scale(noise, panel, row, fitted[row])
    return out


@leaf
def decorrelate(noise: Noise, time: Floats, values: Floats) -> float:
    """Whiten each column of one subject's `values` in place, and return log |R|."""
    if len(noise.serial) == 0:
        return 0.0
    log_det = stack_floats(1)
    series = (noise.serial.ctypes.data, len(noise.serial), int(noise.continuous))
    rows = time.ctypes.data, values.ctypes.data, len(time), values.shape[1], log_det
    call_address(noise.whitener, series + rows)
    return floats_at(log_det)[0]


@kernel
def whiten(noise: Noise, time: Floats, offsets: Ints, values: Floats) -> None:
    """Remove the serial correlation from each column of `values`, (rows, columns), in place."""
    for i in range(len(offsets) - 1):
        start, stop = offsets[i], offsets[i + 1]
        decorrelate(noise, time[start:stop], values[start:stop])
