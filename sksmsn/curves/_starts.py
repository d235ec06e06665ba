"""Starting values for the built-in curves: each one's linear terms and the grid to search.

Every grid is laid out relative to the data, so that the units of x and y do not matter.
"""

import numpy as np

from sksmsn._utils.typing import Floats
from sksmsn.curves._search import Points, search, summarise

_SIGNS = np.array([1.0, -1.0])
# The second rate constant of a curve is this many times the first, in logs.
_LOG_RATIOS = np.linspace(np.log(1.5), np.log(300.0), 14)


def logistic(X: Floats, y: Floats) -> Floats:
    points = summarise(X[:, 0], y, 3)

    def terms(xmid: Floats, log_scal: Floats, sign: Floats) -> list[Floats]:
        return [1 / (1 + np.exp((xmid - points.x) * (sign / np.exp(log_scal))))]

    (xmid, log_scal, sign), (asym,) = search(points, terms, *_sigmoid_axes(points.x), _SIGNS)
    return np.array([asym, xmid, sign * np.exp(log_scal)])


def four_parameter_logistic(X: Floats, y: Floats) -> Floats:
    points = summarise(X[:, 0], y, 4)
    level, points = _centre(points)

    def terms(xmid: Floats, log_scal: Floats) -> list[Floats]:
        share = 1 / (1 + np.exp((xmid - points.x) / np.exp(log_scal)))
        return [1 - share, share]

    (xmid, log_scal), (a, b) = search(points, terms, *_sigmoid_axes(points.x))
    return np.array([level + a, level + b, xmid, np.exp(log_scal)])


def gompertz(X: Floats, y: Floats) -> Floats:
    points = summarise(X[:, 0], y, 3)

    def terms(xmid: Floats, log_scal: Floats, sign: Floats, side: Floats) -> list[Floats]:
        # The side is the sign of b2: whether the curve lies between zero and asym, or beyond.
        return [np.exp(-side * np.exp((xmid - points.x) * (sign / np.exp(log_scal))))]

    axes = _sigmoid_axes(points.x)
    (xmid, log_scal, sign, side), (asym,) = search(points, terms, *axes, _SIGNS, _SIGNS)
    rate = sign / np.exp(log_scal)
    b3 = _factor(-rate, "b3 is out of range in these units of x, so multiply x by a constant")
    return np.array([asym, side * _shift(rate, xmid), b3])


def weibull(X: Floats, y: Floats) -> Floats:
    points = summarise(_not_negative(X[:, 0]), y, 4)
    level, points = _centre(points)
    with np.errstate(divide="ignore"):
        log_x = np.log(points.x)

    def terms(log_xmid: Floats, log_pwr: Floats) -> list[Floats]:
        return [np.ones_like(log_x), -np.exp(-np.exp(np.exp(log_pwr) * (log_x - log_xmid)))]

    log_xmids, log_scals = _sigmoid_axes(log_x[points.x > 0])
    # In log x the curve is a sigmoid of scale 1 / pwr. Far from the origin, it needs high powers.
    log_pwrs = np.linspace(np.log(0.3), max(np.log(10.0), -np.median(log_scals)), 12)
    (log_xmid, log_pwr), (asym, drop) = search(points, terms, log_xmids, log_pwrs)
    pwr = np.exp(log_pwr)
    return np.array([level + asym, drop, -pwr * log_xmid, pwr])


def asymptotic(X: Floats, y: Floats) -> Floats:
    points = summarise(X[:, 0], y, 3)
    level, points = _centre(points)
    elapsed = points.x - points.x[0]

    def terms(lrc: Floats) -> list[Floats]:
        return [np.ones_like(elapsed), np.exp(-np.exp(lrc) * elapsed)]

    (lrc,), (asym, excess) = search(points, terms, _log_rates(points.x))
    return np.array([level + asym, level + asym + excess * _shift(np.exp(lrc), points.x[0]), lrc])


def exponential(X: Floats, y: Floats) -> Floats:
    points = summarise(X[:, 0], y, 2)

    def terms(lrc: Floats, sign: Floats) -> list[Floats]:
        return [np.exp(sign * np.exp(lrc) * (points.x - points.x[0]))]

    (lrc, sign), (first,) = search(points, terms, _log_rates(points.x, slowest=0.01), _SIGNS)
    rate = sign * np.exp(lrc)
    return np.array([first * _shift(-rate, points.x[0]), rate])


def biexponential(X: Floats, y: Floats) -> Floats:
    points = summarise(X[:, 0], y, 4)
    elapsed, lrcs = points.x - points.x[0], _log_rates(points.x)

    def terms(lrc1: Floats, log_ratio: Floats) -> list[Floats]:
        return [np.exp(-np.exp(lrc1) * elapsed), np.exp(-np.exp(lrc1 - log_ratio) * elapsed)]

    (lrc1, log_ratio), (first1, first2) = search(points, terms, lrcs, _LOG_RATIOS)
    lrc2 = lrc1 - log_ratio
    a1 = first1 * _shift(np.exp(lrc1), points.x[0])
    a2 = first2 * _shift(np.exp(lrc2), points.x[0])
    return np.array([a1, lrc1, a2, lrc2])


def michaelis_menten(X: Floats, y: Floats) -> Floats:
    points = summarise(_not_negative(X[:, 0]), y, 2)

    def terms(log_k: Floats) -> list[Floats]:
        return [points.x / (np.exp(log_k) + points.x)]

    (log_k,), (vm,) = search(points, terms, _log_halfway(points.x))
    return np.array([vm, np.exp(log_k)])


def emax(X: Floats, y: Floats) -> Floats:
    points = summarise(_not_negative(X[:, 0]), y, 3)
    level, points = _centre(points)

    def terms(log_ec50: Floats) -> list[Floats]:
        return [np.ones_like(points.x), points.x / (np.exp(log_ec50) + points.x)]

    (log_ec50,), (e0, effect) = search(points, terms, _log_halfway(points.x))
    return np.array([level + e0, effect, log_ec50])


def one_compartment_oral(X: Floats, y: Floats) -> Floats:
    # Elsewhere the curve is zero whatever its parameters are.
    dosed = (X[:, 0] > 0) & (X[:, 1] > 0)
    points = summarise(X[dosed, 1], y[dosed] / X[dosed, 0], 3, "times after a positive dose")

    def terms(log_ka: Floats, log_ratio: Floats) -> list[Floats]:
        ka, ke = np.exp(log_ka), np.exp(log_ka - log_ratio)
        return [ka * ke / (ka - ke) * (np.exp(-ke * points.x) - np.exp(-ka * points.x))]

    log_kas = _log_rates(np.append(0.0, points.x), slowest=0.5)
    (log_ka, log_ratio), (inverse_cl,) = search(points, terms, log_kas, _LOG_RATIOS)
    if not inverse_cl > 0:
        raise ValueError("the concentrations are mostly negative")
    return np.array([-np.log(inverse_cl), log_ka, log_ka - log_ratio])


def _sigmoid_axes(x: Floats) -> tuple[Floats, Floats]:
    """Midpoints, as dense as x is and a little beyond it, and the logs of scales."""
    span = x[-1] - x[0]
    inside = np.interp(np.linspace(0, len(x) - 1, 13), np.arange(len(x)), x)
    beyond = span * np.array([0.1, 0.3])
    midpoints = np.concatenate([x[0] - beyond[::-1], inside, x[-1] + beyond])
    # Any steeper, and the curve would be a step between two points, with no gradient.
    steepest = np.median(np.diff(inside)) / 3
    return midpoints, np.linspace(np.log(steepest), np.log(span), 10)


def _log_rates(x: Floats, slowest: float = 0.2) -> Floats:
    """Logs of rate constants, from nearly linear over x to nearly over by its second point."""
    span = x[-1] - x[0]
    # A phase that is fast beside x[0] would extrapolate to an absurd value at zero.
    shortest = min(max(x[1] - x[0], x[0] / 2), span / 4)
    return np.linspace(np.log(slowest / span), np.log(3 / shortest), 20)


def _log_halfway(x: Floats) -> Floats:
    """Logs of the x at which a hyperbola is half saturated."""
    return np.linspace(np.log(x[x > 0][0] / 5), np.log(5 * x[-1]), 20)


def _centre(points: Points) -> tuple[float, Points]:
    """Take out the mean of y, so that a high baseline does not hide the shape."""
    level = float(points.y @ points.weight)
    if np.ptp(points.y) == 0:
        raise ValueError("the response does not change with x")
    return level, points._replace(y=points.y - level)


def _not_negative(x: Floats) -> Floats:
    if (x < 0).any():
        raise ValueError(f"the curve is for x >= 0, and x goes down to {x.min():g}")
    return x


def _shift(rate: float, x: float) -> float:
    """The factor that carries a decay at this rate from x back to zero."""
    return _factor(rate * x, "x is too far from zero for its range, so subtract a constant from it")


def _factor(exponent: float, problem: str) -> float:
    if abs(exponent) > 600:
        raise ValueError(problem)
    return float(np.exp(exponent))
