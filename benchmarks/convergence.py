"""Fit many simulated data sets from rough starts, and count the fits that go wrong.

python benchmarks/convergence.py [--fits 2000] [--first 0]
"""

import argparse
import time
import warnings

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


# The curve, β, each random effect's scale, the errors' scale, and the possible times.
MODELS = [
    (logistic, [200, 700, 350], [25, 70, 30], 6, np.linspace(100, 1600, 20)),
    (oral, [-3.2, 0.5, -2.5], [0.2, 0.5, 0.15], 0.5, np.geomspace(0.25, 24, 20)),
    (biexponential, [2.8, 0.8, 0.5, -1.3], [0.4, 0.2, 0.08, 0.2], 0.04, np.geomspace(0.1, 10, 20)),
    (sigmoid, [10, 90, 5, 0.2], [3, 10, 0.6, 0.2], 3, np.linspace(0, 10, 20)),
    (cubic, [5, 2, -1, 0.5], [1, 0.6, 0.4, 0.3], 0.5, np.linspace(-1.5, 1.5, 20)),
]


def simulate(seed):
    """Return the estimator's arguments, X and y for one seed."""
    rng = np.random.default_rng(seed)
    eta, beta, scale, sigma, times = MODELS[rng.integers(len(MODELS))]
    k = len(beta)
    random = np.sort(rng.choice(k, rng.integers(1, k + 1), replace=False))
    n_subjects = int(np.exp(rng.uniform(np.log(5), np.log(201))))
    fewest, most = np.sort(rng.integers(1, 21, 2))
    nu = rng.choice([4, 8, np.inf])
    delta = rng.uniform(-0.95, 0.95, k) * rng.integers(2)
    parts = []
    for subject in range(n_subjects):
        spread = 1 if np.isinf(nu) else np.sqrt(nu / rng.chisquare(nu))
        half_normal = abs(rng.normal()) - np.sqrt(2 / np.pi)
        effects = spread * (delta * half_normal + np.sqrt(1 - delta**2) * rng.normal(size=k))
        phi = np.array(beta, dtype=float)
        phi[random] += (effects * scale)[random]
        time_points = np.sort(rng.choice(times, rng.integers(fewest, most + 1), replace=False))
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
    return options, data[:, :2], data[:, 2]


def attempt(seed):
    options, X, y = simulate(seed)
    row = {"seed": seed, "curve": options["eta"].__name__, "distribution": options["distribution"]}
    row |= {"q": len(options["random"]), "subjects": int(X[-1, 0]) + 1, "rows": len(y)}
    start = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = SMSNNLMERegressor(**options).fit(X, y)
    except Exception as error:
        return row | {"outcome": "exception", "note": repr(error)}
    row |= {"seconds": time.perf_counter() - start, "loglik": model.loglik_}
    results = [model.loglik_, model.coef_, model.D_, model.lambda_, model.random_effects_]
    if not all(np.isfinite(values).all() for values in [*results, model.predict(X)]):
        return row | {"outcome": "not finite"}
    return row | {"outcome": "converged" if model.converged_ else "not converged"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    table = pd.DataFrame(map(attempt, range(args.first, args.first + args.fits)))
    print(table[table["outcome"] != "converged"].to_string(index=False), end="\n\n")
    print(pd.crosstab(table["distribution"], table["outcome"], margins=True), end="\n\n")
    share = (table["outcome"] == "converged").mean()
    median, slow = 1000 * table["seconds"].quantile([0.5, 0.99])
    print(f"{share:.2%} converged; median {median:.0f} ms, 99th percentile {slow:.0f} ms")
    return int(share < 0.99 or table["outcome"].isin(["exception", "not finite"]).any())


if __name__ == "__main__":
    raise SystemExit(main())
