"""Time large fits: against nlme, on two threads, as the data grow, and from a cold start."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import cases
import numpy as np
import peers
from exact import chick_weight
from peers import timed
from sklearn.base import clone

from sksmsn import curves, dosing
from sksmsn._kernels import linearise as kernels
from sksmsn._utils.threads import Threads

_DEPENDENCIES = "import numba, pandas, scipy.stats, sklearn.base, sklearn.model_selection"
_FIRST_FIT = "import cases; cases.theophylline().fit('skew-t')"
_BUILT_IN = (
    "from sksmsn import *; SMSNNLMERegressor(curves.logistic, random=['asym'], group_col='Tree')"
    ".fit(*datasets.load_orange(return_X_y=True))"
)
PEAK = "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
_PEAK_MEMORY = f"import cases; cases.simulated(100_000).fit('skew-t'); {PEAK}"


def in_new_process(code, **environment):
    """Return the seconds from a new interpreter's start to the end of `code`, and its output."""
    start = time.time()
    run = subprocess.run(
        [sys.executable, "-c", f"{code}; import time; print(time.time())"],
        cwd=Path(__file__).parent, env=os.environ | environment, capture_output=True, text=True,
        check=True,
    )  # fmt: skip
    *output, end = run.stdout.split()
    return float(end) - start, output


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        cold = in_new_process(_FIRST_FIT, NUMBA_CACHE_DIR=cache)[0]
        base, *warm = (
            min(in_new_process(code, NUMBA_CACHE_DIR=cache)[0] for _ in range(4))
            for code in (_DEPENDENCIES, _BUILT_IN, _FIRST_FIT)
        )
    print(f"importing the dependencies: {base:.2f} s; beyond that,")
    print(f"  the first fit after installing: {cold - base:.1f} s")
    print(
        f"  later processes: {warm[0] - base:.2f} s, or {warm[1] - base:.2f} s with one's own curve"
    )


def intervals():
    for n_subjects in (50, 10_000):
        case = cases.simulated(n_subjects)
        model = case.fit("skew-t")
        model.predict_interval(case.X[:1])
        seconds = timed(lambda case=case, model=model: model.predict_interval(case.X))[0]
        print(
            f"predict_interval, {n_subjects:,} subjects: {1000 * seconds / n_subjects:.2f} ms each"
        )


def threads():
    oral = cases.simulated_oral(36)
    rows = oral.X.assign(REGIMEN=dosing.Regimen(4.0))
    curve = curves.ode(absorption, lambda A, lcl, lke: A[1] * np.exp(lke - lcl), 2)
    as_ode = oral.estimator().set_params(eta=curve, feature_cols=None, time_col="Time")
    chicks, data = chick_weight(), (rows, oral.y)
    fits = {
        "exact": (oral.estimator("skew-t", likelihood="exact").set_params(random=None), data),
        "censored": (oral.estimator("skew-t", lower_limit=2.5), data),
        "ODE, linearised": (as_ode, data),
        "ODE, exact": (clone(as_ode).set_params(likelihood="exact"), data),
        "ChickWeight, exact": (chicks.estimator("skew-t", likelihood="exact"), chicks[1:3]),
    }

    def fit(model, data, jobs):
        return clone(model).set_params(n_jobs=jobs).fit(*data)

    print("36 subjects, or 50 chicks: seconds on one thread, and the gain from two")
    for name, (model, data) in fits.items():
        (one, first), (two, second) = peers.in_turns(
            *(partial(timed, partial(fit, model, data, jobs)) for jobs in (1, 2)), rounds=5
        )
        same = np.array_equal(first.coef_, second.coef_)
        print(f"  {name}: {one:.2f}, {one / two:.2f}; identical estimates: {same}")


def absorption(t, A, lka, lke):
    return -np.exp(lka) * A[0], np.exp(lka) * A[0] - np.exp(lke) * A[1]


def count_passes(case):
    """Return how many times the skew-t fit evaluates the curve on all rows."""
    passes, linearise = 0.0, kernels.linearise

    def counting(address, panel, scratch, noise, move, expansion, lo, hi):
        nonlocal passes
        moving = panel.sizes[lo:hi][move.change[lo:hi].any(axis=1)].sum()
        passes += (1 + (1 + move.central) * len(move.steps)) * moving / len(case.y)
        linearise(address, panel, scratch, noise, move, expansion, lo, hi)

    with mock.patch.object(kernels, "linearise", counting):
        case.fit("skew-t")
    return passes


def large_fit():
    case = cases.simulated(100_000)
    print(case.name)
    one, model = timed(lambda: case.fit("skew-t"), budget=10)
    two, twin = timed(lambda: case.fit("skew-t", n_jobs=2), budget=6)
    normal, plain = timed(case.fit)
    nlme, loglik = peers.nlme(case)
    print(f"  nlme normal       {nlme:6.2f} s   log-likelihood {loglik:.2f}")
    print(f"  sksmsn normal     {normal:6.2f} s   log-likelihood {plain.loglik_:.2f}")
    print(f"  sksmsn skew-t     {one:6.2f} s   log-likelihood {model.loglik_:.2f}")
    print(f"  ... on 2 threads  {two:6.2f} s   log-likelihood {twin.loglik_:.2f}")
    print(f"  nlme normal / sksmsn skew-t: {nlme / one:.1f}")
    same = np.array_equal(model.coef_, twin.coef_)
    print(f"  one thread / two: {one / two:.2f}; identical estimates: {same}")

    fitted = model._model
    problem = fitted.problem(fitted.training.panel, Threads())
    floor = count_passes(case) * timed(lambda: problem.evaluate(fitted.training.points))[0]
    print(f"  time in eta: {floor:.2f} s, so the fit takes {one / floor:.1f} times its floor")
    if sys.platform == "linux":
        peak = int(in_new_process(_PEAK_MEMORY)[1][0]) / 1024
        print(f"  peak memory of the whole process: {peak:.0f} MB")


def growth():
    def costs(n_subjects, n_rows, forecast_share):
        case = cases.simulated(n_subjects, n_rows)
        fit, model = timed(lambda: case.fit("skew-t"))
        some = case.X[: int(len(case.X) * forecast_share)]
        model.predict_interval(some[:1])
        return np.array(
            [
                fit,
                timed(lambda: model.predict(case.X))[0],
                timed(lambda: model.predict_interval(some))[0],
            ]
        )

    print("cost of ten times the data: fit, predict, predict_interval")
    for label, small, large, share in (
        ("10,000 to 100,000 subjects", (10_000, 10), (100_000, 10), 0.02),
        ("10 to 100 rows each", (2000, 10), (2000, 100), 0.05),
        ("100 to 1,000 rows each", (200, 100), (200, 1000), 0.1),
    ):
        before, after = costs(*small, share), costs(*large, share)
        times = ", ".join(f"{seconds:.3f}" for seconds in after)
        ratios = ", ".join(f"{ratio:.1f}" for ratio in after / before)
        print(f"  {label}: {ratios}  (larger: {times} s, intervals for {share:.0%} of subjects)")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases.simulated(2000).fit("skew-t")
    parts = {part.__name__: part for part in (large_fit, growth, intervals, threads, start_up)}
    for name in sys.argv[1:] or parts:
        parts[name]()
