"""Compare the package's integrator with two that run inside Numba: CyRK and scijit.

The problem is an oral dose with saturable elimination, given daily for five days. Each integrator
has a relative tolerance of 1e-6. The script gives the time of a solve, its error, and the error of
a forward difference in Vmax, which the exact likelihood's score is made from.
"""

import time

import numba
import numpy as np
import pandas as pd
from CyRK import cyjit, nbsolve2_ivp
from peers import timed
from scijit.integrate import odeint
from study_models import normal

from sksmsn import curves, dosing
from sksmsn._model.model import problem_of
from sksmsn._model.training import prepare
from sksmsn._solvers.steps import first_scales
from sksmsn._utils.threads import Threads

OFFSETS, DAYS, DOSE = np.array([0.0, 1, 4, 12, 24]), 5, 20_000.0
PHI = [6.9, 5.5, 4.2, 0.0] + 0.3 * np.random.default_rng(0).normal(size=(200, 4))


def rates(t, A, log_vm, log_km, log_v, log_ka):
    absorbed, C = np.exp(log_ka) * A[0], A[1] / np.exp(log_v)
    return -absorbed, absorbed - np.exp(log_vm) * C / (np.exp(log_km) + C)


def ours(rtol):
    times = (24 * np.arange(DAYS)[:, None] + OFFSETS[1:]).ravel()
    X = pd.DataFrame(
        {"ID": np.arange(len(PHI)).repeat(len(times)), "TIME": np.tile(times, len(PHI))}
    )
    init = dict(zip(["log_vm", "log_km", "log_v", "log_ka"], PHI[0], strict=True))
    model = normal(curves.ode(rates, lambda A: A[1], 2, rtol=rtol), init=init)
    X = X.assign(REGIMEN=dosing.Regimen(DOSE, 24, DAYS))
    curve, _, rows, _ = prepare(model, X, np.arange(len(X)), None)
    return problem_of(curve, rows.panel, first_scales(PHI[0]), Threads(), None).evaluate


def by_day(one_day):
    """Neither peer knows of doses, so each starts again at every one."""

    @numba.njit
    def solve(phis):
        out = np.empty((len(phis), DAYS, len(OFFSETS) - 1))
        for i in range(len(phis)):
            A, constants = np.zeros(2), np.exp(phis[i])
            for day in range(DAYS):
                A[0] += DOSE
                path = one_day(A, constants)
                out[i, day], A = path[1:, 1], path[-1].copy()
        return out.ravel()

    return solve


def cyrk(method):
    def slopes(out, t, A, p):
        absorbed, C = p[3] * A[0], A[1] / p[2]
        out[0], out[1] = -absorbed, absorbed - p[0] * C / (p[1] + C)

    compiled = cyjit(slopes)
    address = compiled.address

    @numba.njit
    def one_day(A, p):
        options = (method, OFFSETS, False, p, 1e-6, 1e-6)
        result = nbsolve2_ivp(address, (0.0, 24.0), A, *options)
        path = result.y.T.copy()
        result.free()
        return path

    solve = by_day(one_day)
    return lambda phis, _alive=compiled: solve(phis)


def scijit():
    @numba.njit
    def slopes(A, t, p):
        absorbed, C = p[3] * A[0], A[1] / p[2]
        return np.array([-absorbed, absorbed - p[0] * C / (p[1] + C)])

    return by_day(
        numba.njit(lambda A, p: odeint(slopes, A, OFFSETS, args=(p,), rtol=1e-6, atol=1e-6))
    )


def main():
    exact, step = ours(1e-12), np.array([1.0, 0, 0, 0])
    values, slopes = exact(PHI), (exact(PHI + 1e-4 * step) - exact(PHI - 1e-4 * step)) / 2e-4
    makers = {
        "sksmsn": lambda: ours(1e-6), "CyRK, RK45": lambda: cyrk("RK45"),
        "CyRK, LSODA": lambda: cyrk("LSODA"), "scijit, LSODA": scijit,
    }  # fmt: skip
    print("set-up in s, a solve in µs, largest relative error of a value and of a difference")
    for name, make in makers.items():
        start = time.perf_counter()
        (solve := make())(PHI)
        ready, (seconds, found) = time.perf_counter() - start, timed(lambda f=solve: f(PHI), 0.5)
        differences = [(solve(PHI + h * step) - found) / h for h in (1e-6, -1e-6)]
        errors = abs(found / values - 1).max(), abs((differences - slopes) / values).max()
        solve_time = 1e6 * seconds / len(PHI)
        print(f"{name:14} {ready:5.1f} {solve_time:6.0f} {errors[0]:8.0e} {errors[1]:8.0e}")


if __name__ == "__main__":
    main()
