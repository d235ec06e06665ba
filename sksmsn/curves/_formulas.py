"""The built-in curves' formulas, in NumPy that Numba can compile.

Each does its array work in a single expression of ufuncs, which Numba fuses into one loop with
one allocation. A second statement or a helper on arrays would cost another of each.
"""

import numpy as np

from sksmsn._utils.typing import Floats

# exp(690) is about 1e300. Capping an inner exponent here avoids overflow where the curve has long
# since reached its limit, and leaves room to multiply by x.
_MAX_EXPONENT = 690.0


def _exp(value: float) -> float:
    return np.exp(np.minimum(value, _MAX_EXPONENT))


def logistic(phi: Floats, X: Floats) -> Floats:
    """Logistic curve, ``asym / (1 + exp((xmid - x) / scal))``.

    The parameters are those of R's ``SSlogis``.

    Parameters
    ----------
    phi : array-like of shape (3,)
        - ``asym``: the asymptote that is not zero.
        - ``xmid``: the x at which the curve is ``asym / 2``.
        - ``scal``: the distance from ``xmid`` to 73% of ``asym``; negative for a curve that
          starts at ``asym`` and goes to zero.
    X : array-like of shape (rows, 1)
        The column x.

    Returns
    -------
    ndarray of shape (rows,)
    """
    asym, xmid, scal = phi[0], phi[1], phi[2]
    return asym / (1.0 + np.exp(np.minimum((xmid - X[:, 0]) / scal, _MAX_EXPONENT)))


def four_parameter_logistic(phi: Floats, X: Floats) -> Floats:
    """Logistic curve between two levels, ``a + (b - a) / (1 + exp((xmid - x) / scal))``.

    The parameters are those of R's ``SSfpl``. With the log of a dose as x, this is the Hill or
    sigmoid Emax model, with Hill coefficient ``1 / scal``.

    Parameters
    ----------
    phi : array-like of shape (4,)
        - ``a``: the asymptote on the left.
        - ``b``: the asymptote on the right; below ``a`` for a falling curve.
        - ``xmid``: the x at which the curve is halfway between them.
        - ``scal``: the distance from ``xmid`` to 73% of the way; positive.
    X : array-like of shape (rows, 1)
        The column x.

    Returns
    -------
    ndarray of shape (rows,)
    """
    a, b, xmid, scal = phi[0], phi[1], phi[2], phi[3]
    return a + (b - a) / (1.0 + np.exp(np.minimum((xmid - X[:, 0]) / scal, _MAX_EXPONENT)))


def gompertz(phi: Floats, X: Floats) -> Floats:
    """Gompertz curve, ``asym * exp(-b2 * b3**x)``.

    The parameters are those of R's ``SSgompertz``. ``b3`` is a factor per unit of x, and
    underflows if the curve rises within a small fraction of one unit. Then use smaller units.

    Parameters
    ----------
    phi : array-like of shape (3,)
        - ``asym``: the asymptote that is not zero.
        - ``b2``: ``log(asym / y)`` at x = 0.
        - ``b3``: the factor by which that log-ratio changes per unit of x; between 0 and 1 for
          a curve that goes to ``asym``, above 1 for one that leaves it.
    X : array-like of shape (rows, 1)
        The column x.

    Returns
    -------
    ndarray of shape (rows,)
    """
    asym, b2, log_b3 = phi[0], phi[1], np.log(phi[2])
    # b2 goes inside the exponent so that the cap bounds the whole product.
    sign, log_b2 = np.sign(b2), np.log(np.abs(b2) + (b2 == 0.0))
    return asym * np.exp(-sign * np.exp(np.minimum(log_b2 + log_b3 * X[:, 0], _MAX_EXPONENT)))


def weibull(phi: Floats, X: Floats) -> Floats:
    """Weibull growth curve, ``asym - drop * exp(-exp(lrc) * x**pwr)``.

    The parameters are those of R's ``SSweibull``.

    Parameters
    ----------
    phi : array-like of shape (4,)
        - ``asym``: the asymptote on the right.
        - ``drop``: ``asym`` less the value at x = 0; negative for a falling curve.
        - ``lrc``: the log of the rate constant.
        - ``pwr``: the power of x; positive.
    X : array-like of shape (rows, 1)
        The column x, which must not be negative.

    Returns
    -------
    ndarray of shape (rows,)
    """
    asym, drop, lrc, pwr = phi[0], phi[1], phi[2], phi[3]
    x = X[:, 0]
    # In logs, because x**pwr alone can overflow. The comparisons keep log(0) out.
    return asym - drop * np.exp(
        -np.exp(np.minimum(lrc + pwr * np.log(x + (x == 0.0)), _MAX_EXPONENT)) * (x != 0.0)
    )


def asymptotic(phi: Floats, X: Floats) -> Floats:
    """Asymptotic regression, ``asym + (r0 - asym) * exp(-exp(lrc) * x)``.

    The parameters are those of R's ``SSasymp``.

    Parameters
    ----------
    phi : array-like of shape (3,)
        - ``asym``: the asymptote on the right.
        - ``r0``: the value at x = 0, below or above ``asym``.
        - ``lrc``: the log of the rate constant.
    X : array-like of shape (rows, 1)
        The column x.

    Returns
    -------
    ndarray of shape (rows,)
    """
    asym, r0, rate = phi[0], phi[1], _exp(phi[2])
    return asym + (r0 - asym) * np.exp(-rate * X[:, 0])


def exponential(phi: Floats, X: Floats) -> Floats:
    """Exponential growth or decay, ``r0 * exp(rate * x)``.

    Parameters
    ----------
    phi : array-like of shape (2,)
        - ``r0``: the value at x = 0.
        - ``rate``: the relative change per unit of x; negative for decay.
    X : array-like of shape (rows, 1)
        The column x.

    Returns
    -------
    ndarray of shape (rows,)
    """
    r0, rate = phi[0], phi[1]
    return r0 * np.exp(rate * X[:, 0])


def biexponential(phi: Floats, X: Floats) -> Floats:
    """Two-phase decay, ``a1 * exp(-exp(lrc1) * x) + a2 * exp(-exp(lrc2) * x)``.

    The parameters are those of R's ``SSbiexp``. Swapping the phases gives the same curve; the
    starting values put the fast one first.

    Parameters
    ----------
    phi : array-like of shape (4,)
        - ``a1``: the fast phase's value at x = 0.
        - ``lrc1``: the log of its rate constant.
        - ``a2``: the slow phase's value at x = 0.
        - ``lrc2``: the log of its rate constant.
    X : array-like of shape (rows, 1)
        The column x.

    Returns
    -------
    ndarray of shape (rows,)
    """
    a1, rate1, a2, rate2 = phi[0], _exp(phi[1]), phi[2], _exp(phi[3])
    x = X[:, 0]
    return a1 * np.exp(-rate1 * x) + a2 * np.exp(-rate2 * x)


def michaelis_menten(phi: Floats, X: Floats) -> Floats:
    """Michaelis-Menten curve, ``vm * x / (k + x)``.

    The parameters are those of R's ``SSmicmen``.

    Parameters
    ----------
    phi : array-like of shape (2,)
        - ``vm``: the asymptote.
        - ``k``: the x at which the curve is ``vm / 2``; positive.
    X : array-like of shape (rows, 1)
        The column x, such as a concentration, which must not be negative.

    Returns
    -------
    ndarray of shape (rows,)
    """
    vm, k = phi[0], phi[1]
    x = X[:, 0]
    return vm * x / (k + x)


def emax(phi: Floats, X: Floats) -> Floats:
    """Emax dose-response curve, ``e0 + emax * x / (exp(log_ec50) + x)``.

    EC50 is on the log scale so that it stays positive when it varies by subject. For a Hill
    coefficient, use ``four_parameter_logistic`` on the log of x.

    Parameters
    ----------
    phi : array-like of shape (3,)
        - ``e0``: the value at x = 0.
        - ``emax``: the asymptote less ``e0``; negative for inhibition.
        - ``log_ec50``: the log of the x that gives half of ``emax``.
    X : array-like of shape (rows, 1)
        The column x, a dose or concentration, which must not be negative.

    Returns
    -------
    ndarray of shape (rows,)
    """
    # An EC50 that underflowed would give 0 / 0 at x = 0.
    e0, effect, ec50 = phi[0], phi[1], _exp(np.maximum(phi[2], -_MAX_EXPONENT))
    x = X[:, 0]
    return e0 + effect * (x / (ec50 + x))


def one_compartment_oral(phi: Floats, X: Floats) -> Floats:
    """Concentration after one oral dose, with first-order absorption and elimination.

    The curve is ``dose * ka * ke / (cl * (ka - ke)) * (exp(-ke * time) - exp(-ka * time))``,
    its limit where ``ka == ke``, and zero before the dose. The parameters are those of R's
    ``SSfol``, in reverse order. Swapping ka and ke gives the same curve; the starting values
    have ka above ke.

    Parameters
    ----------
    phi : array-like of shape (3,)
        - ``log_cl``: the log of the clearance.
        - ``log_ka``: the log of the absorption rate constant.
        - ``log_ke``: the log of the elimination rate constant.
    X : array-like of shape (rows, 2)
        The columns dose and time since the dose.

    Returns
    -------
    ndarray of shape (rows,)
    """
    ka, ke = _exp(phi[1]), _exp(phi[2])
    fast, slow = np.maximum(ka, ke), np.minimum(ka, ke)
    # With the slow exponential factored out, expm1 takes the difference without cancellation.
    # The floor is too small to change the result, and gives the limit at ka = ke.
    gap = np.maximum(fast - slow, 1e-20 * fast + 1e-300)
    scale = -slow * (fast / gap) * _exp(-phi[0])
    dose, time = X[:, 0], X[:, 1]
    return np.expm1(-gap * np.maximum(time, 0.0)) * np.exp(-slow * np.abs(time)) * scale * dose
