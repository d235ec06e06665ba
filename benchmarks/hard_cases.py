"""Seeded data sets for what the convergence sweep leaves out: errors, limits, doses and ODEs.

Each function takes a seed, and returns the estimator's arguments, X and y.
"""

import convergence
import numpy as np
import pandas as pd

from sksmsn import curves, dosing


def plain(seed):
    """The convergence sweep's own data."""
    return convergence.simulate(seed)[:3]


def _small_study(rng):
    """Return arguments, X and the noise-free curves of a few subjects, and the errors' scale."""
    eta, beta, scale, sigma, times = convergence.MODELS[rng.choice([0, 1, 2, 3, 5, 6])]
    k = len(beta)
    random = np.sort(rng.choice(k, rng.integers(1, 3), replace=False))
    ids, rows, fitted = [], [], []
    for subject in range(rng.integers(6, 25)):
        phi = np.array(beta, dtype=float)
        phi[random] += (rng.standard_t(5, k) * scale)[random]
        own = np.sort(rng.choice(times, rng.integers(3, 9), replace=False))
        ids += [subject] * len(own)
        rows += own.tolist()
        fitted += eta(phi, own[:, None]).tolist()
    options = {
        "eta": eta,
        "init": beta * rng.uniform(0.5, 1.5, k),
        "random": random,
        "distribution": str(rng.choice(convergence.DISTRIBUTIONS)),
        "group_col": 0,
    }
    return options, np.column_stack([ids, rows]), np.array(fitted), sigma


def errors(seed):
    """Errors that grow with the curve or are correlated, fitted by a model that may be wrong."""
    rng = np.random.default_rng(seed)
    options, X, fitted, sigma = _small_study(rng)
    scales = sigma * (abs(fitted) / abs(fitted).mean()) ** rng.choice([0, 0.5, 1])
    noise = rng.normal(size=len(X))
    carried = rng.choice([0, 0, 0.3, 0.7])
    for row in np.flatnonzero(np.diff(X[:, 0]) == 0) + 1:
        noise[row] = carried * noise[row - 1] + np.sqrt(1 - carried**2) * noise[row]
    options["error_model"] = str(rng.choice(["constant", "proportional", "combined", "power"]))
    options["correlation"] = rng.choice([None, None, "ar2", "car1"])
    if options["correlation"] == "car1":
        options |= {"time_col": 1, "feature_cols": [1]}
    return options, X, fitted + scales * noise


def limits(seed):
    """Up to half of the responses below a limit of quantification."""
    rng = np.random.default_rng(seed)
    options, X, fitted, sigma = _small_study(rng)
    tails = rng.choice([4, 10, 1000])
    spread = np.sqrt(tails / rng.chisquare(tails, len(X)))[X[:, 0].astype(int)]
    y = fitted + sigma * spread * rng.normal(size=len(X))
    return options | {"lower_limit": float(np.quantile(y, rng.uniform(0.1, 0.5)))}, X, y


def _dosed(curve, truth, times, rng):
    rows = pd.DataFrame({"TIME": times, "REGIMEN": dosing.Regimen(100.0)})
    random = list(truth)[:2]
    n_subjects = rng.integers(8, 20)
    parts = []
    for _ in range(n_subjects):
        own = truth | {name: truth[name] + 0.3 * rng.normal() for name in random}
        parts.append(curves.evaluate(curve, rows, own))
    X = pd.concat([rows.assign(ID=i) for i in range(n_subjects)], ignore_index=True)
    y = np.concatenate(parts) * (1 + rng.uniform(0.05, 0.25) * rng.normal(size=len(X)))
    options = {
        "eta": curve,
        "random": random,
        "distribution": "normal",
        "error_model": "proportional",
        "group_col": "ID",
    }
    return options, X, y


def oral(seed):
    """Two compartments and an oral dose, where absorption and distribution can swap."""
    rng = np.random.default_rng(seed)
    typical = {"log_cl": 1.5, "log_v": 3.4, "log_q": 1.8, "log_v2": 4.0, "log_ka": 0.0}
    truth = {name: value + 0.5 * rng.normal() for name, value in typical.items()}
    times = np.geomspace(0.25, 48, rng.integers(6, 12))
    return _dosed(curves.compartments(2, oral=True), truth, times, rng)


def _saturable(t, A, log_vm, log_v, log_km):
    concentration = A[0] / np.exp(log_v)
    return (-np.exp(log_vm) * concentration / (np.exp(log_km) + concentration),)


def _concentration(A, log_v):
    return A[0] / np.exp(log_v)


def ode(seed):
    """Saturable elimination, seen at a few times."""
    rng = np.random.default_rng(seed)
    truth = {"log_vm": 2.0, "log_v": 3.0, "log_km": 0.7}
    times = np.geomspace(1, 24, rng.integers(3, 6))
    options, X, y = _dosed(curves.ode(_saturable, _concentration, 1), truth, times, rng)
    init = {name: value + 0.5 * rng.normal() for name, value in truth.items()}
    return options | {"init": init}, X, y


FAMILIES = {family.__name__: family for family in (plain, errors, limits, oral, ode)}
