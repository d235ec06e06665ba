"""Time fits of dosing records: against nlme, against SciPy's odeint, and at a million records.

python benchmarks/doses.py [phenobarbital] [against_odeint] [million]
"""

import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from peers import in_turns, run_r, timed
from scale import PEAK, in_new_process
from scipy.integrate import odeint
from study_models import normal, saturable

from sksmsn import curves, datasets, dosing

_PHENO = """
library(nlme)
seconds <- replicate(9, system.time(fit <<- nlme(
  conc ~ phenoModel(Subject, time, dose, lCl, lV), Phenobarb, fixed = lCl + lV ~ 1,
  random = pdDiag(lCl + lV ~ 1), start = c(-5, 0), na.action = NULL,
  naPattern = ~ !is.na(conc)))[["elapsed"]])
cat(median(seconds), logLik(fit))
"""


def phenobarbital():
    X, y = datasets.load_phenobarb(return_X_y=True)
    normal(curves.compartments(1)).fit(X, y)

    def ours(init):
        seconds, model = timed(lambda: normal(curves.compartments(1), init=init).fit(X, y))
        return seconds, model.loglik_

    tools = {
        "nlme's phenoModel": partial(run_r, _PHENO),
        "sksmsn, from nlme's start": partial(ours, {"log_cl": -5, "log_v": 0}),
        "sksmsn, from its own": partial(ours, None),
    }
    results = in_turns(*tools.values(), rounds=5)
    print("phenobarbital: milliseconds, log-likelihood, and nlme's time over it")
    for label, (seconds, loglik) in zip(tools, results, strict=True):
        print(f"  {label}: {1000 * seconds:.1f}, {loglik:.2f}, {results[0][0] / seconds:.1f}")


def through_scipy(TIME, log_vm, log_km, log_v):
    """The same curve as a user would write it: three doses of 20,000, a day apart."""
    amount, out, options = 0.0, np.empty(len(TIME)), {"rtol": 1e-6, "tfirst": True}
    for start, end in ((0, 24), (24, 48), (48, max(TIME.max(), 48) + 1)):
        rows = (start <= TIME) & (end > TIME)
        times, which = np.unique(np.append([start, end], TIME[rows]), return_inverse=True)
        path = odeint(saturable, [amount + 20_000], times, (log_vm, log_km, log_v), **options)[:, 0]
        out[rows], amount = path[which[2:]], path[-1]
    return out / np.exp(log_v)


def against_odeint():
    curve = curves.ode(saturable, lambda A, log_v: A[0] / np.exp(log_v), 1)
    rng, truth = np.random.default_rng(0), {"log_vm": 6.9, "log_km": 5.5, "log_v": 4.2}
    times = [0.5, 1, 2, 4, 8, 12, 23.9, 47.9, 48.5, 50, 56, 72, 96]
    rows = pd.DataFrame({"TIME": times, "REGIMEN": dosing.Regimen(20_000, 24, 3)})
    subjects = [{name: v + 0.3 * rng.normal() for name, v in truth.items()} for _ in range(60)]
    y = np.concatenate([curves.evaluate(curve, rows, one) for one in subjects])
    X = pd.concat([rows.assign(ID=i) for i in range(60)], ignore_index=True)
    y *= 1 + 0.15 * rng.normal(size=len(y))
    options = {"init": {"log_vm": 7, "log_km": 5.7, "log_v": 4.5}, "error_model": "proportional"}
    normal(curve, **options).fit(X, y)
    ours, model = timed(lambda: normal(curve, **options).fit(X, y))
    theirs, twin = timed(lambda: normal(through_scipy, verbose=-1, **options).fit(X, y))
    print(f"saturable elimination, 60 subjects: {ours:.3f} s, log-likelihood {model.loglik_:.2f}")
    print(f"  through odeint: {theirs:.1f} s, {twin.loglik_:.2f}; ratio {theirs / ours:.0f}")


def write_study(path, n_subjects):
    """Ten daily doses and ten samples for each subject."""
    rng, days = np.random.default_rng(0), 24.0 * np.arange(10)
    times = days + rng.uniform(1, 23, (n_subjects, 10)).round(1)
    cl, v = np.exp([[[1.0]], [[3.5]]] + 0.25 * rng.normal(size=(2, n_subjects, 1)))
    conc = sum(100 / v * np.exp(-cl / v * (times - day).clip(0)) * (times > day) for day in days)
    conc += 0.2 * rng.normal(size=conc.shape)

    def interleaved(doses, samples):
        return np.stack(np.broadcast_arrays(doses, samples, times)[:2], axis=2).ravel()

    columns = {"ID": np.arange(n_subjects).repeat(20), "TIME": interleaved(days, times)}
    columns |= {"AMT": interleaved(100, 0), "DV": interleaved(0, conc.round(3))}
    pd.DataFrame(columns).to_csv(path, index=False)


def read_and_fit(path):
    normal(curves.compartments(1)).fit(*datasets.load_phenobarb(return_X_y=True))
    start = time.perf_counter()
    X, y = dosing.read_records(path)
    middle = time.perf_counter()
    normal(curves.compartments(1), verbose=-1).fit(X, y)
    print(middle - start, time.perf_counter() - middle)


def million():
    for n_subjects in (5_000, 50_000):
        with tempfile.TemporaryDirectory() as folder:
            write_study(path := Path(folder) / "study.csv", n_subjects)
            code = f"import doses; doses.read_and_fit({str(path)!r}); {PEAK}"
            read, fit, peak = map(float, in_new_process(code, PYTHONWARNINGS="ignore")[1])
        print(
            f"{20 * n_subjects:,} records: read {read:.2f} s, fit {fit:.2f} s, {peak / 1024:.0f} MB"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (phenobarbital, against_odeint, million)}
    for name in sys.argv[1:] or parts:
        parts[name]()
