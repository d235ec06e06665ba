"""Compartment models, and their starting values."""

from collections.abc import Callable
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np

from sksmsn._eta.system import DOSING, Piece, Quantity, System, dose_quantities, read_quantity
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.systems import layout as at
from sksmsn._utils.typing import Floats
from sksmsn.dosing._schedule import time_after_dose

QUANTITIES = ("cl", "v", "q", "v2", "q2", "v3", "ka")
_STANDARD = (
    *(f"log_{name}" for name in QUANTITIES),
    *(f"{name}{number}" for _, name in DOSING.values() for number in ("", 1, 2, 3, 4)),
)


def compartments(
    n: int,
    oral: bool = False,
    *,
    cl: Any = None,
    v: Any = None,
    q: Any = None,
    v2: Any = None,
    q2: Any = None,
    v3: Any = None,
    ka: Any = None,
    lag: Any = None,
    bioavailability: Any = None,
    rate: Any = None,
    duration: Any = None,
    output: Callable[..., float] | None = None,
) -> System:
    """Return a linear compartment model for dosing records, in closed form.

    Its value is the central compartment's concentration. X needs ``TIME``, or `time_col`, and
    ``REGIMEN``, as from :func:`sksmsn.dosing.read_records`. Compartments are numbered as in NONMEM:
    the depot if `oral`, then the central one, then the peripheral ones.

    The parameters are ``log_cl``, ``log_v``, ``log_q``, ``log_v2``, ``log_q2``, ``log_v3`` and
    ``log_ka``, as far as the model has them. They start themselves, so `init` need only give
    parameters of your own, or starts that you prefer.

    Parameters
    ----------
    n : {1, 2, 3}
        The number of compartments, without the depot.
    oral : bool, default=False
        Whether there is a depot, with first-order absorption.
    cl, v, q, v2, q2, v3, ka : float, str or callable, default=None
        Your own form of a clearance, a volume or the absorption rate, in place of the exponential
        of its parameter. It is a number, the name of a column or parameter, or a function of those
        by name, such as ``lambda log_cl, WT: np.exp(log_cl) * (WT / 70) ** 0.75``. The function
        gets floats, or a column's labels, and its columns may change in time.
    lag, bioavailability : bool, float, str, callable or dict, default=None
        The delay of doses into compartment 1, and the share of them that arrives, in the same
        forms. True estimates ``log_lag`` or ``log_f``. A dict gives them by compartment, and there
        True adds the compartment's number to the name.
    rate, duration : bool, float, str, callable or dict, default=None
        Likewise, for infusions whose RATE is -1 or -2. True estimates ``log_rate`` or ``log_dur``.
    output : callable, default=None
        ``output(C, ...)`` turns the concentration into the response, such as ``np.log(C)``. Its
        further arguments are read by name.

    Returns
    -------
    curve
        To pass as ``eta``.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sksmsn import curves, dosing
    >>> X = pd.DataFrame({"TIME": [6, 18], "REGIMEN": dosing.Regimen(100, interval=12, doses=2)})
    >>> half_life_6 = {"log_cl": np.log(10 * np.log(2) / 6), "log_v": np.log(10)}
    >>> curves.evaluate(curves.compartments(1), X, half_life_6).round(3)
    array([5.  , 6.25])
    """
    options = dict(locals())
    if isinstance(n, bool) or not isinstance(n, Integral) or n not in (1, 2, 3):
        raise ValueError(f"n must be 1, 2 or 3, not {n!r}. For more compartments, use curves.ode.")
    if not isinstance(oral, bool | np.bool_):
        raise ValueError(f"oral must be True or False, not {oral!r}.")
    own: list[Quantity] = []
    for j, name in enumerate(QUANTITIES):
        given, present = options[name], oral if name == "ka" else j < 2 * n
        if given is not None and not present:
            raise ValueError(f"compartments({n}, oral={oral}) has no {name}. Leave it out.")
        own.append(
            read_quantity(name, True if given is None else given, f"log_{name}") if present else 0.0
        )
    n_states = int(n + oral)
    piece = (
        None if output is None else Piece.checked("output", _plain(output), ("A[0]",), form="C, ")
    )
    quantities = dose_quantities(n_states, options) + own
    return System(
        "compartments", compartments, options, n_states, quantities, piece, int(n),
        standard=_STANDARD, start=_start,
    )  # fmt: skip


# Pickles record this path, so it has to be the public one.
compartments.__module__ = "sksmsn.curves"


def _plain(output: Any) -> Any:
    return (lambda C: output(C)) if isinstance(output, np.ufunc) else output


def _grid(system: System, panel: Panel) -> list[dict[str, float]]:
    """Return shapes of the curve for a unit volume, on the time scale of the samples."""
    after = time_after_dose(panel.take(np.arange(0, panel.n_subjects, 1 + panel.n_subjects // 5)))
    if not (after > 0).any():
        after = np.where(panel.X[:, 0] > 0, panel.X[:, 0], 1.0)
    early, late = np.quantile(after[after > 0], [0.05, 1])
    span = max(late, np.ptp(panel.X[:, 0]))
    amounts = panel.events[:, at.AMOUNT]
    dose = np.median(amounts[amounts > 0]) if amounts.any() else 1.0
    timing = {"log_lag": early / 3, "log_f": 1.0, "log_dur": 1.3 * early}
    timing["log_rate"] = dose / timing["log_dur"]
    timing = {f"{name}{j}": value for name, value in timing.items() for j in ("", 1, 2, 3, 4)}
    absorption = (1.7, 6, 25, 100) if system.n_states > system.n_modes else (1,)
    exchange = product((0.4, 1.5, 6), (0.5, 2, 8)) if system.n_modes > 1 else [(1, 1)]
    rates = np.geomspace(0.2 / span, min(3 / early, 300 / late), 12)
    return [
        timing | {
            "log_cl": k, "log_v": 1.0, "log_ka": ratio * k, "log_q": flow * k, "log_v2": size,
            "log_q2": flow * k / 5, "log_v3": 3 * size,
        }
        for k, ratio, (flow, size) in product(rates, absorption, exchange)
    ]  # fmt: skip


def _start(
    system: System, evaluate: Callable[[Floats], Floats], panel: Panel, names: tuple[str, ...],
    given: Floats,
) -> Floats:  # fmt: skip
    """Fill in the NaN of `given`, from the shape and size that fit the pooled rows best.

    The result has a row for each start. Pooled rows cannot tell whether absorption is faster than
    distribution or slower, so each gets one.
    """
    free, y = np.isnan(given), panel.y
    shapes = np.log([[shape.get(name, 1.0) for name in names] for shape in _grid(system, panel)])
    shapes = np.unique(np.where(free, shapes, given), axis=0)
    # Multiplying all clearances and volumes keeps the shape, and divides the concentrations.
    sizing = free * np.isin(names, _STANDARD[:6])
    middle = shapes[len(shapes) // 2]
    here, smaller = evaluate(np.array([middle, middle + sizing]))
    logged = np.allclose(here, smaller + 1)
    usable = np.isfinite(here) if logged else (y > 0) & (here > 0)
    if usable.sum() > 1 and (logged or np.allclose(here, np.e * smaller, atol=0)):
        values = evaluate(shapes)[:, usable]
        gaps = values.clip(-690) - y[usable] if logged else np.log(values.clip(1e-300) / y[usable])
        shifts = np.median(gaps, axis=1)
        trials, losses = shapes + shifts[:, None] * sizing, abs(gaps - shifts[:, None]).mean(axis=1)
    else:

        def misfit(trials: Floats) -> Floats:
            return abs(panel.scaled(panel.clipped(evaluate(trials)) - y)).mean(axis=1)

        trials = middle + np.linspace(-30, 30, 61)[:, None] * sizing
        shift = trials[np.nan_to_num(misfit(trials), nan=np.inf).argmin()] - middle
        trials = (shapes + shift + np.linspace(-3, 3, 9)[:, None, None] * sizing).reshape(
            -1, len(free)
        )
        losses = misfit(trials)
    trials = trials[np.argsort(np.nan_to_num(losses, nan=np.inf), kind="stable")]
    faster = absorbs_faster(names, trials)
    return trials[np.sort(np.unique(faster, return_index=True)[1])]


@np.errstate(all="ignore")
def absorbs_faster(names: tuple[str, ...], phi: Floats) -> np.ndarray:
    """Mark the rows of `phi` whose absorption is faster than distribution, if they have both."""
    p = dict(zip(names, np.exp(phi.T), strict=True))
    if not {"log_cl", "log_v", "log_q", "log_v2", "log_ka"} <= set(p):
        return np.zeros(len(phi), dtype=bool)
    return p["log_ka"] > (p["log_cl"] + p["log_q"]) / p["log_v"] + p["log_q"] / p["log_v2"]


def flipped_back(names: tuple[str, ...], start: Floats, fitted: Floats) -> Floats | None:
    """Return the fit with absorption and elimination swapped, if it has left its start's side.

    With one compartment, the two give the same curve. This is the *flip-flop*.
    """
    if "log_q" in names or not {"log_cl", "log_v", "log_ka"} <= set(names):
        return None
    cl, v, ka = map(names.index, ("log_cl", "log_v", "log_ka"))
    before, after = (phi[ka] > phi[cl] - phi[v] for phi in (start, fitted))
    if before == after:
        return None
    flipped = fitted.copy()
    flipped[v] = fitted[cl] - fitted[ka]
    flipped[ka] = fitted[cl] - fitted[v]
    return flipped
