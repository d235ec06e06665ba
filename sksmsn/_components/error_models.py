"""The error models and serial correlations. Their arithmetic is in `_kernels.noise`."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from sksmsn._kernels import noise as kernels
from sksmsn._kernels import serial
from sksmsn._kernels.noise import COMBINED, CONSTANT, POWER, PROPORTIONAL
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import RATIO, THETA, Noise, Parameters
from sksmsn._utils.arguments import check_choice
from sksmsn._utils.messages import unknown_choice
from sksmsn._utils.typing import Floats


class ErrorModel(NamedTuple):
    """How an error's scale follows the curve."""

    name: str
    #: The models whose fits are further starts for this one.
    related: tuple[int, ...] = ()
    #: If it has a θ: the inverse of `kernels.error_theta`, and two starts in that coordinate,
    #: a moderate one and one that is close to proportional errors.
    coordinate: Callable[[float, float, float], float] | None = None
    starts: tuple[float, float] = (0.0, 0.0)
    #: What a summary writes after σ.
    formula: str = ""


def _angle(theta: float, typical: float, stretch: float) -> float:
    """Invert `kernels.error_theta` for combined errors."""
    largest = math.atan(theta * typical)
    if not (stretch and largest > 0):
        return largest

    def excess(x: float) -> float:
        return kernels.error_theta(COMBINED, x, typical, stretch) / theta - 1

    # The root is at an end if rounding hides the change of sign.
    return optimize.brentq(excess, 0.0, largest, xtol=1e-15) if excess(largest) > 0 else largest


ERROR_MODELS = {
    CONSTANT: ErrorModel("constant"),
    PROPORTIONAL: ErrorModel("proportional", (COMBINED,), formula=" × |f|"),
    COMBINED: ErrorModel(
        "combined",
        (PROPORTIONAL,),
        _angle,
        (0.8, 1.54),
        " × √(1 + ({theta:.4g} f)²)",
    ),
    POWER: ErrorModel(
        "power",
        (COMBINED, PROPORTIONAL),
        lambda theta, typical, stretch: theta,
        (0.5, 1.0),
        " × |f|^{theta:.3g}",
    ),
}
INDEPENDENT = Noise(CONSTANT, 0.0, np.zeros(0), False, np.zeros((0, 3)))


def resolve_noise(error_model: Any, correlation: Any) -> Noise:
    """Return the noise structure that the estimator's arguments name, with zeros for values."""
    codes = {model.name: code for code, model in ERROR_MODELS.items()}
    check_choice("error_model", error_model, codes)
    order = 0
    if correlation is not None:
        if not (match := re.fullmatch(r"car(1)|ar([1-9]\d*)", str(correlation))):
            raise unknown_choice("correlation", correlation, [None, "ar1", "ar2", "ar3", "car1"])
        order = int(match[1] or match[2])
    continuous = correlation == "car1"
    return Noise(codes[error_model], 0.0, np.zeros(order), continuous, INDEPENDENT.levels)


def error_values(noise: Noise) -> Floats:
    """Return each level's θ, or nothing where the error model has none."""
    return np.array(
        [noise.theta, *noise.levels[:, THETA]] if noise.model in kernels.WITH_THETA else []
    )


def level_variances(theta: Parameters, units: tuple[float, ...]) -> Floats:
    """Return each level's σ², in the units of y."""
    return theta.sigma2 * np.append(1.0, theta.noise.levels[:, RATIO] * units[1:]) ** 2


def error_scales(theta: Parameters, panel: Panel, fitted: Floats) -> Floats:
    """Return each row's σg, where the curve has these values."""
    return np.sqrt(theta.sigma2) * kernels.row_scales(theta.noise, panel, fitted)


def count_noise(noise: Noise) -> int:
    """Return the number of parameters of the errors, besides the first σ²."""
    has_theta = noise.model in kernels.WITH_THETA
    return has_theta + len(noise.levels) * (1 + has_theta) + len(noise.serial) + noise.estimates_df


def correlation_values(noise: Noise) -> Floats:
    """Return the AR coefficients, or the continuous process's correlation at unit lag."""
    if noise.continuous or len(noise.serial) == 0:
        return np.exp(-noise.serial)
    return serial.autoregression(noise.serial)


def partial_correlations(coefficients: Floats) -> Floats | None:
    """Run the Durbin-Levinson recursion backwards. It gives None if they are not stationary."""
    partials = np.empty(len(coefficients))
    while len(coefficients):
        last = partials[len(coefficients) - 1] = coefficients[-1]
        if abs(last) >= 1:
            return None
        rest = coefficients[:-1]
        coefficients = (rest + last * rest[::-1]) / (1 - last**2)
    return partials
