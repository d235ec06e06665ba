"""How often does a built-in curve, with no `init`, reach the fit that the true values lead to?

    python benchmarks/self_start.py [--runs 200] [--curves logistic emax]

A run succeeds if its log-likelihood is within 0.02 of that from the true values, or better.
The exit status is 1 if any curve succeeds in under 98% of its runs.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from sklearn.exceptions import ConvergenceWarning

from sksmsn import SMSNNLMERegressor, curves
from sksmsn._utils.typing import Floats, Ints
from sksmsn.exceptions import ApproximationWarning

TOLERANCE, TARGET = 0.02, 0.98


class Truth(NamedTuple):
    phi: list[float]
    spread: dict[str, float]  # the standard deviation of each random effect
    log_spaced: bool = False  # whether the design samples small x more densely


class Study(NamedTuple):
    X: Floats
    y: Floats
    groups: Ints
    truth: Truth


class Draw:
    """Random true values, for x from 0 to `width` and a curve about `height` high."""

    def __init__(self, rng: np.random.Generator, width: float, height: float) -> None:
        self.rng, self.width, self.height = rng, width, height
        self.sign = rng.choice([1.0, -1.0], p=[0.7, 0.3])
        self.baseline = height * rng.uniform(0, 2)
        self.cv = rng.uniform(0.05, 0.25)
        self.sd = self.cv * height

    def between(self, low: float, high: float) -> float:
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def x(self, low: float, high: float) -> float:
        return self.width * self.between(low, high)

    def log_rate(self, low: float, high: float) -> float:
        return float(np.log(self.between(low, high) / self.width))

    def logistic(self) -> Truth:
        xmid, scal = self.x(0.25, 0.7), self.x(0.05, 0.2)
        return Truth([self.height, xmid, self.sign * scal], {"asym": self.sd, "xmid": scal / 4})

    def four_parameter_logistic(self) -> Truth:
        a, b = self.baseline, self.baseline + self.sign * self.height
        xmid, scal = self.x(0.3, 0.7), self.x(0.05, 0.15)
        return Truth([a, b, xmid, scal], {"b": self.sd, "xmid": scal / 4})

    def gompertz(self) -> Truth:
        rate = self.sign / self.x(0.08, 0.3)
        phi = [self.height, np.exp(rate * self.x(0.15, 0.6)), np.exp(-rate)]
        return Truth(phi, {"asym": self.sd})

    def weibull(self) -> Truth:
        pwr, drop = self.between(0.8, 5), self.sign * self.height
        phi = [self.baseline + drop, drop, -pwr * np.log(self.x(0.2, 0.6)), pwr]
        return Truth(phi, {"asym": self.sd})

    def asymptotic(self) -> Truth:
        phi = [self.baseline + self.sign * self.height, self.baseline, self.log_rate(1.5, 10)]
        return Truth(phi, {"asym": self.sd, "lrc": self.cv})

    def exponential(self) -> Truth:
        rate = -self.sign / self.x(0.2, 2)
        return Truth([self.height, rate], {"r0": self.sd})

    def biexponential(self) -> Truth:
        lrc2, a2 = self.log_rate(1, 4), self.height * self.between(0.2, 1)
        phi = [self.height, lrc2 + np.log(self.between(5, 20)), a2, lrc2]
        return Truth(phi, {"a1": self.sd, "a2": self.cv * a2}, log_spaced=True)

    def michaelis_menten(self) -> Truth:
        return Truth([self.height, self.x(0.02, 0.6)], {"vm": self.sd}, log_spaced=True)

    def emax(self) -> Truth:
        phi = [self.baseline, self.sign * self.height, np.log(self.x(0.03, 0.5))]
        return Truth(phi, {"e0": self.sd, "emax": self.sd}, log_spaced=True)

    def one_compartment_oral(self) -> Truth:
        log_ke = self.log_rate(1.5, 5)
        phi = [log_ke - np.log(self.height), log_ke + np.log(self.between(3, 25)), log_ke]
        return Truth(phi, {"log_cl": self.cv, "log_ka": self.cv}, log_spaced=True)


def simulate(curve: curves.Curve, seed: int) -> Study:
    """A study of random size, balance, noise and units. Three in ten have outliers."""
    rng = np.random.default_rng(seed)
    width, height = 10.0 ** rng.uniform(-6, 6, size=2)
    if curve is curves.gompertz:
        # b3 is a factor per unit of x, which underflows if the whole curve fits in a tiny x.
        width = 10.0 ** rng.uniform(0.5, 4)
    make_truth: Callable[[], Truth] = getattr(Draw(rng, width, height), curve.name)
    truth = make_truth()

    n_subjects, n_times = rng.integers(8, 41), rng.integers(7, 13)
    jitter, dropout = rng.choice([0, 0.4]), rng.choice([0, 0.2, 0.5])
    spread = np.array([truth.spread.get(name, 0.0) for name in curve.param_names])
    blocks, means = [], []
    for _ in range(n_subjects):
        place = np.abs(np.arange(n_times) + jitter * rng.uniform(-1, 1, n_times)) / (n_times - 1)
        x = width * (100 ** (place - 1) if truth.log_spaced else place)
        kept = max(2, int(rng.binomial(n_times, 1 - dropout)))
        x = rng.choice(x, kept, replace=False)
        dose = np.full_like(x, rng.choice([1, 2]))
        blocks.append(np.column_stack([dose, x] if "dose" in curve.columns else [x]))
        means.append(curve(truth.phi + spread * rng.normal(size=len(spread)), blocks[-1]))

    X = np.vstack(blocks)
    noise = rng.uniform(0.01, 0.08) * np.ptp(curve(truth.phi, X)) * rng.normal(size=len(X))
    if rng.random() < 0.3:
        noise[rng.random(len(X)) < 0.03] *= 8
    groups = np.repeat(np.arange(n_subjects), [len(block) for block in blocks])
    return Study(X, np.concatenate(means) + noise, groups, truth)


def succeeds(curve: curves.Curve, seed: int) -> bool:
    X, y, groups, truth = simulate(curve, seed)

    def loglik(init: list[float] | None) -> float:
        model = SMSNNLMERegressor(
            curve, init=init, random=list(truth.spread), distribution="normal", covariance="diag"
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", ApproximationWarning)
            return model.fit(X, y, groups=groups).loglik_

    reference = loglik(truth.phi)
    try:
        return loglik(None) >= reference - TOLERANCE
    except ValueError:
        return False


def main() -> int:
    names = [name for name in curves.__all__ if isinstance(getattr(curves, name), curves.Curve)]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--curves", nargs="+", choices=names, default=names)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()

    shares = []
    print(f"{'curve':<24} {'same fit':>8}  seeds that failed")
    for name in args.curves:
        runs = (delayed(succeeds)(getattr(curves, name), seed) for seed in range(args.runs))
        failed = [seed for seed, ok in enumerate(Parallel(args.jobs)(runs)) if not ok]
        shares.append((args.runs - len(failed)) / args.runs)
        print(f"{name:<24} {shares[-1]:>8.1%}  {' '.join(map(str, failed[:10]))}", flush=True)
    return int(min(shares) < TARGET)


if __name__ == "__main__":
    sys.exit(main())
