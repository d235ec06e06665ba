"""Fit many simulated data sets from rough starts, and judge each fit against the truth.

python benchmarks/convergence.py [--fits 10000] [--first 0] [--jobs 1]
"""

import argparse
import time
import warnings

import joblib
import numpy as np
import pandas as pd

from sksmsn import SMSNNLMERegressor

TAILS = ["normal", "t", "slash", "contaminated-normal"]
DISTRIBUTIONS = TAILS + [f"skew-{tail}" for tail in TAILS]


def logistic(phi, X):
    return phi[0] / (1 + np.exp((phi[1] - X[:, 0]) / phi[2]))


def oral(phi, X):
    cl, ka, ke = np.exp(phi)
    return 4 * ka * ke / (cl * (ka - ke)) * (np.exp(-ke * X[:, 0]) - np.exp(-ka * X[:, 0]))


def biexponential(phi, X):
    return phi[0] * np.exp(-np.exp(phi[1]) * X[:, 0]) + phi[2] * np.exp(-np.exp(phi[3]) * X[:, 0])


def sigmoid(phi, X):
    return phi[0] + (phi[1] - phi[0]) / (1 + np.exp((phi[2] - X[:, 0]) / np.exp(phi[3])))


def cubic(phi, X):
    return phi[0] + X[:, 0] * (phi[1] + X[:, 0] * (phi[2] + X[:, 0] * phi[3]))


def bertalanffy(phi, X):
    return phi[0] * (1 - np.exp(-phi[1] * (X[:, 0] - phi[2])))


def tumour(phi, X):
    grow, shrink, base = np.exp(phi)
    return base * (np.exp(grow * X[:, 0]) + np.exp(-shrink * X[:, 0]) - 1)


def broken_stick(phi, X):
    return phi[0] + phi[1] * X[:, 0] + phi[2] * np.maximum(X[:, 0] - phi[3], 0)


# The curve, β, each random effect's scale, the errors' scale, and the possible times.
MODELS = [
    (logistic, [200, 700, 350], [25, 70, 30], 6, np.linspace(100, 1600, 20)),
    (oral, [-3.2, 0.5, -2.5], [0.2, 0.5, 0.15], 0.5, np.geomspace(0.25, 24, 20)),
    (biexponential, [2.8, 0.8, 0.5, -1.3], [0.4, 0.2, 0.08, 0.2], 0.04, np.geomspace(0.1, 10, 20)),
    (sigmoid, [10, 90, 5, 0.2], [3, 10, 0.6, 0.2], 3, np.linspace(0, 10, 20)),
    (cubic, [5, 2, -1, 0.5], [1, 0.6, 0.4, 0.3], 0.5, np.linspace(-1.5, 1.5, 20)),
    (bertalanffy, [700, 0.25, -0.5], [70, 0.04, 0.2], 18, np.linspace(1, 15, 20)),
    (tumour, [-4, -2.3, 4.1], [0.3, 0.4, 0.4], 3, np.linspace(0, 57, 20)),
    (broken_stick, [50, 1, 6, 5], [6, 0.6, 1.2, 0.7], 2, np.linspace(0, 10, 20)),
]
#: A coefficient this many standard errors from the truth is wrong.
FAR = 4


def simulate(seed):
    """Return the estimator's arguments, X, y, the true β and the design's name for one seed."""
    rng = np.random.default_rng(seed)
    eta, beta, scale, sigma, times = MODELS[rng.integers(len(MODELS))]
    k, design = len(beta), str(rng.choice(["any rows", "1-3 rows", "mostly early"]))
    random = np.sort(rng.choice(k, rng.integers(1, k + 1), replace=False))
    # Studies with little on each subject have more of them.
    n_subjects = int(np.exp(rng.uniform(np.log(5 if design == "any rows" else 30), np.log(201))))
    fewest, most = np.sort(rng.integers(1, 21 if design == "any rows" else 4, 2))
    fewest = max(fewest, -(-30 // n_subjects))
    nu, correlation = rng.choice([4, 8, np.inf]), rng.choice([0, 0, 0.9])
    delta = rng.uniform(-0.95, 0.95, k) * rng.integers(2)
    signs, parts = rng.choice([-1, 1], k), []
    for subject in range(n_subjects):
        spread = 1 if np.isinf(nu) else np.sqrt(nu / rng.chisquare(nu))
        normal = correlation**0.5 * signs * rng.normal()
        normal += (1 - correlation) ** 0.5 * rng.normal(size=k)
        half_normal = abs(rng.normal()) - np.sqrt(2 / np.pi)
        effects = spread * (delta * half_normal + np.sqrt(1 - delta**2) * normal)
        phi = np.array(beta, dtype=float)
        phi[random] += (effects * scale)[random]
        if design == "mostly early":  # followed from the start, and a fifth of them for long
            time_points = times[::2][: rng.integers(1, 5) if subject % 5 else rng.integers(6, 11)]
        else:
            count = rng.integers(fewest, max(fewest, most) + 1)
            time_points = np.sort(rng.choice(times, count, replace=False))
        errors = sigma * spread * rng.normal(size=len(time_points))
        errors[rng.uniform(size=len(errors)) < 0.02] *= 6  # outlying rows
        y = eta(phi, time_points[:, None]) + errors
        parts.append(np.column_stack([np.full(len(y), subject), time_points, y]))
    data = np.vstack(parts)
    options = {
        "eta": eta,
        "init": beta * rng.uniform(0.7, 1.3, k),
        "random": random,
        "distribution": DISTRIBUTIONS[seed % 8],
        "covariance": str(rng.choice(["full", "diag"])),
        "group_col": 0,
    }
    return options, data[:, :2], data[:, 2], np.array(beta), design


def attempt(seed):
    options, X, y, beta, design = simulate(seed)
    row = {"seed": seed, "curve": options["eta"].__name__, "design": design}
    row |= {"distribution": options["distribution"], "q": len(options["random"])}
    row |= {"subjects": int(X[-1, 0]) + 1, "rows": len(y)}
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = SMSNNLMERegressor(**options).fit(X, y)
        row |= {"seconds": time.perf_counter() - start, "likelihood": model.likelihood_}
        with warnings.catch_warnings(action="ignore"):
            # A fit that has warned needs no judging.
            errors = np.nan if caught else model.standard_errors().to_numpy()[: len(beta)]
            distances = abs(model.coef_ - beta) / errors
            results = [model.loglik_, model.coef_, model.D_, model.lambda_, model.random_effects_]
            finite = all(np.isfinite(values).all() for values in [*results, model.predict(X[:20])])
    except Exception as error:
        return row | {"outcome": "exception", "note": repr(error)[:200], "silent": False}
    said = {warning.category.__name__ for warning in caught}
    outcome = "converged" if model.converged_ else "not converged"
    outcome = "ridge" if any("ridge" in str(one.message) for one in caught) else outcome
    row |= {"distance": np.fmax.reduce(distances), "warned": " ".join(sorted(said))}
    row |= {"outcome": outcome if finite else "not finite"}
    return row | {"silent": row["distance"] > FAR and not said}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--save", help="a CSV file for every fit's result")
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.fits)
    # Forked workers keep the curves that they have compiled.
    parallel = joblib.Parallel(args.jobs, backend="multiprocessing", batch_size=5)
    table = pd.DataFrame(parallel(map(joblib.delayed(attempt), seeds)))
    if args.save:
        table.to_csv(args.save, index=False)
    print(table[table["outcome"] != "converged"].to_string(index=False), end="\n\n")
    for column in ("curve", "design", "distribution"):
        counts = pd.crosstab(table[column], table["outcome"])
        print(counts.assign(silently_wrong=table.groupby(column)["silent"].sum()), end="\n\n")
    converged, silent = (table["outcome"] == "converged").mean(), table["silent"].mean()
    warned = table["warned"].str.contains("Approximation", na=False).mean()
    median, slow = 1000 * table["seconds"].quantile([0.5, 0.99])
    print(f"{converged:.2%} converged, {(table['likelihood'] == 'exact').mean():.2%} went exact")
    print(f"{warned:.2%} warned of the approximation")
    print(f"{silent:.2%} had a coefficient over {FAR} standard errors out, and no warning")
    print(f"median {median:.0f} ms, 99th percentile {slow:.0f} ms")
    broken = table["outcome"].isin(["exception", "not finite"]).any()
    return int(converged < 0.999 or silent >= 0.01 or broken)


if __name__ == "__main__":
    raise SystemExit(main())
