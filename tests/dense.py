"""The paper's model in its slow and obvious form: a simulator, n × n formulas and brute force.

Nothing here uses the package's code. Frames have the columns ``id`` and ``t``, and may have
covariates of the curve's first parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

TAILS = ["normal", "t", "slash", "contaminated-normal"]
DISTRIBUTIONS = TAILS + [f"skew-{tail}" for tail in TAILS]
NU = {"normal": None, "t": 5.0, "slash": 2.0, "contaminated-normal": (0.25, 0.2)}


def growth(phi, X):
    return phi[0] / (1 + np.exp((phi[1] - X[:, 0]) / phi[2]))


def line(phi, X):
    return phi[0] + phi[1] * X[:, 0]


def power(matrix, exponent):
    """A symmetric matrix's symmetric power."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


_legendre = cache(special.roots_legendre)


def _gauss(low, high, size):
    points, weights = _legendre(size)
    return low + (high - low) * (points + 1) / 2, weights * (high - low) / 2


@dataclass(frozen=True)
class Population:
    """The parameters of the paper's model, with an error model and serial correlation."""

    eta: Callable = growth
    beta: tuple = (100.0, 8.0, 3.0)  # without the covariates' coefficients
    random: tuple = (0, 1)
    D: np.ndarray = field(default_factory=lambda: np.array([[100.0, 3.0], [3.0, 1.0]]))
    skewness: tuple = (3.0, -1.0)
    sigma2: float = 4.0
    distribution: str = "skew-t"
    nu: object = 5.0
    shifts: dict = field(default_factory=dict)  # a covariate's coefficient, by its column
    error_model: str = "constant"
    theta: float = 0.0
    correlation: str | None = None
    rho: tuple = ()

    def under(self, distribution):
        return replace(self, distribution=distribution, nu=NU[distribution.removeprefix("skew-")])

    def as_fitted(self, model):
        """The population that an estimator's public attributes describe."""
        first, *rest = np.delete(model.coef_, 1 + np.arange(len(self.shifts)))
        return replace(
            self,
            beta=(first, *rest),
            shifts=dict(zip(self.shifts, model.coef_[1:], strict=False)),
            D=model.D_,
            skewness=model.lambda_,
            sigma2=model.sigma2_,
            nu=model.nu_,
            theta=model.error_params_.sum(),
            rho=tuple(model.correlation_params_),
        )

    def options(self, **changes):
        """The estimator's arguments for this model, started a little off."""
        return {
            "eta": self.eta,
            "init": [1.1 * value for value in self.beta],
            "random": list(self.random),
            "covariates": {0: list(self.shifts)} if self.shifts else None,
            "distribution": self.distribution,
            "error_model": self.error_model,
            "correlation": self.correlation,
            "group_col": "id",
            "time_col": "t" if self.correlation else None,
        } | changes

    @property
    def tail(self):
        return self.distribution.removeprefix("skew-")

    @property
    def lam(self):
        return np.array(self.skewness, dtype=float) * self.distribution.startswith("skew-")

    @property
    def delta(self):
        return self.lam / np.sqrt(1 + self.lam @ self.lam)

    @property
    def location(self):
        """cΔ, which gives the random effects a mean of zero."""
        if not self.lam.any():
            return np.zeros(len(self.random))
        nu = self.nu
        k1 = {
            "normal": lambda: 1.0,
            "t": lambda: np.sqrt(nu / 2) * special.poch(nu / 2, -0.5),
            "slash": lambda: nu / (nu - 0.5),
            "contaminated-normal": lambda: nu[0] / np.sqrt(nu[1]) + 1 - nu[0],
        }[self.tail]()
        return -np.sqrt(2 / np.pi) * k1 * power(self.D, 0.5) @ self.delta

    def mixing_rule(self, size):
        """Values of U, and the logs of their probabilities."""
        if self.tail == "normal":
            return np.ones(1), np.zeros(1)
        if self.tail == "contaminated-normal":
            return np.array([self.nu[1], 1]), np.log([self.nu[0], 1 - self.nu[0]])
        law = stats.gamma(self.nu / 2, scale=2 / self.nu)
        law = law if self.tail == "t" else stats.beta(self.nu, 1)
        log_u, weights = _gauss(max(np.log(law.ppf(1e-30)), -14), np.log(law.isf(1e-16)), size)
        return np.exp(log_u), law.logpdf(np.exp(log_u)) + log_u + np.log(weights)

    def draw_mixing(self, size, rng):
        if self.tail == "t":
            return rng.chisquare(self.nu, size) / self.nu
        if self.tail == "slash":
            return rng.beta(self.nu, 1, size)
        if self.tail == "contaminated-normal":
            return np.where(rng.random(size) < self.nu[0], self.nu[1], 1.0)
        return np.ones(size)

    def curve(self, rows, b):
        """η(Aβ + b, X) of shape (draws, rows), for b of shape (draws, q)."""
        phi = np.tile(np.array(self.beta, dtype=b.dtype), (len(b), 1))
        phi[:, 0] += sum(shift * rows[name].iloc[0] for name, shift in self.shifts.items())
        phi[:, self.random] += b
        with np.errstate(over="ignore"):
            return self.eta(phi.T[:, :, None], rows["t"].to_numpy(float)[:, None])

    def error_scale(self, f):
        if self.error_model == "combined":
            return np.sqrt(1 + (self.theta * f) ** 2)
        return abs(f) ** {"constant": 0, "proportional": 1, "power": self.theta}[self.error_model]

    def serial(self, times, others):
        """The correlations between errors at two sets of times."""
        lags = abs(np.subtract.outer(np.asarray(times), np.asarray(others)))
        if self.correlation is None:
            return 1.0 * (lags == 0)
        if self.correlation == "car1":
            return self.rho[0] ** lags
        companion = np.eye(len(self.rho), k=-1)
        companion[0] = self.rho
        state = linalg.solve_discrete_lyapunov(companion, np.diag(np.eye(len(self.rho))[0]))
        acf = list(state[0] / state[0, 0])
        while len(acf) <= lags.max():
            acf.append(np.dot(self.rho, acf[::-1][: len(self.rho)]))
        return np.array(acf)[lags.astype(int)]

    def carried(self, future, past):
        """Like `serial`, but a new measurement at an observed time is a fresh replicate."""
        return self.serial(future, past) * ~np.isin(future, past)[:, None]

    def draw(self, rows, size, rng):
        """The responses of `size` new subjects at these rows, of shape (size, rows)."""
        spread = self.draw_mixing(size, rng)[:, None] ** -0.5
        w = rng.standard_normal((size, len(self.random)))
        # Reflecting with probability Φ(−λᵀw) turns the density φ(w) into 2φ(w)Φ(λᵀw).
        w[rng.standard_normal(size) > w @ self.lam] *= -1
        f = self.curve(rows, self.location + spread * w @ power(self.D, 0.5))
        root = np.linalg.cholesky(self.sigma2 * self.serial(rows["t"], rows["t"]))
        return f + spread * self.error_scale(f) * (rng.standard_normal(f.shape) @ root.T)


def balanced(truth, n_subjects, times, seed):
    """Simulate subjects who share their times."""
    y = truth.draw(pd.DataFrame({"t": times}), n_subjects, np.random.default_rng(seed))
    ids = np.arange(n_subjects).repeat(len(times))
    return pd.DataFrame({"id": ids, "t": np.tile(times, n_subjects)}), y.ravel()


def unbalanced(truth, n_subjects, seed):
    """Simulate subjects with 1 to 12 rows at scattered times from 2 to 20, and shuffle the rows."""
    rng, parts = np.random.default_rng(seed), []
    for i in range(n_subjects):
        times = np.sort(rng.choice(np.arange(2.0, 21), 1 + i % 12, replace=False))
        if truth.correlation == "car1":
            times += rng.uniform(-0.4, 0.4, len(times))
        rows = pd.DataFrame({"id": i, "t": times} | {name: rng.normal() for name in truth.shifts})
        parts.append(rows.assign(y=truth.draw(rows, 1, rng)[0]))
    frame = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=seed)
    return frame.drop(columns="y"), frame["y"].to_numpy()


def subjects(model, X, y):
    """Yield each subject's rows and responses with the model's b̂, in the order of `groups_`."""
    for label, b in zip(model.groups_, model.random_effects_, strict=True):
        mine = (X["id"] == label).to_numpy()
        yield X[mine], y[mine], b


class Linearised:
    """Theorems 1, 3 and 4 for one subject, expanded at b."""

    def __init__(self, population, rows, y, b):
        self.population, self.rows, self.b = population, rows, b
        D, self.zeta = population.D, power(population.D, -0.5) @ population.lam
        mean, self.H, self.scale = self._expand(rows)
        self.errors = np.outer(self.scale, self.scale) * population.serial(rows["t"], rows["t"])
        self.residual = y - mean
        self.Psi, self.Lambda, lambda_bar = self._marginal(self.H, self.errors)

        y0 = power(self.Psi, -0.5) @ self.residual
        self.loglik, self.weight, tau = self._mix(lambda_bar @ y0)
        mu_b = population.location + D @ self.H.T @ power(self.Psi, -0.5) @ y0
        pull = self.Lambda @ self.zeta
        self.effects = mu_b + tau * pull / np.sqrt(1 + self.zeta @ pull)

    def _expand(self, rows):
        population, b = self.population, self.b
        f = population.curve(rows, b[None])[0]
        H = 1e20 * population.curve(rows, b + 1e-20j * np.eye(len(b))).imag.T  # the complex step
        scale = np.sqrt(population.sigma2) * population.error_scale(f)
        return f - H @ (b - population.location), H, scale

    def _marginal(self, H, errors):
        D, zeta = self.population.D, self.zeta
        Psi = H @ D @ H.T + errors
        Lambda = np.linalg.inv(np.linalg.inv(D) + H.T @ np.linalg.solve(errors, H))
        return Psi, Lambda, power(Psi, -0.5) @ H @ D @ zeta / np.sqrt(1 + zeta @ Lambda @ zeta)

    def _mix(self, A):
        """Return the log density, E[U | y] and τ₋₁."""
        u, log_prior = self.population.mixing_rule(300)
        d = self.residual @ np.linalg.solve(self.Psi, self.residual)
        log_det = np.linalg.slogdet(2 * np.pi * self.Psi)[1]
        log_normal = 0.5 * (len(self.residual) * np.log(u) - u * d - log_det)
        log_skew = special.log_ndtr(np.sqrt(u) * A)
        log_joint = np.log(2) + log_prior + log_normal + log_skew
        posterior = special.softmax(log_joint)
        mills = np.exp(-0.5 * u * A**2 - log_skew) / np.sqrt(2 * np.pi)
        return special.logsumexp(log_joint), posterior @ u, posterior @ (mills / np.sqrt(u))

    def forecast(self, row):
        """Theorem 4, for a frame of one row."""
        n, (mean, H, scale) = len(self.residual), self._expand(row)
        cross = np.outer(scale, self.scale) * self.population.carried(row["t"], self.rows["t"])
        errors = np.block([[self.errors, cross.T], [cross, scale[:, None] ** 2]])
        Psi, _, lambda_bar = self._marginal(np.vstack([self.H, H]), errors)
        upsilon = power(Psi, -0.5) @ lambda_bar
        gain = np.linalg.solve(self.Psi, Psi[:n, n])
        Psi_22_1 = Psi[n, n] - gain @ Psi[:n, n]
        norm = np.sqrt(1 + Psi_22_1 * upsilon[n] ** 2)
        tau = self._mix((upsilon[:n] + gain * upsilon[n]) @ self.residual / norm)[2]
        return mean[0] + gain @ self.residual + Psi_22_1 * upsilon[n] / norm * tau


class Integrated:
    """One subject's exact posterior, on a grid over U and one or two random effects near b."""

    def __init__(self, population, rows, y, b, size=48):
        self.population, self.rows = population, rows
        lam, q, n = population.lam, len(b), len(y)
        # b = cΔ + basis · w, where w is spherical but for its skewness along the first axis.
        turn = np.linalg.svd(lam[None])[2].T if lam.any() else np.eye(q)
        basis, slant = power(population.D, 0.5) @ turn, lam @ turn[:, 0]
        inverse = np.linalg.inv(basis)
        spread = inverse @ Linearised(population, rows, y, b).Lambda @ inverse.T
        centre, root = inverse @ (b - population.location), np.linalg.cholesky(spread)
        # The first axis is cut at w = 0, where the density jumps if ‖δ‖ = 1.
        cut = np.clip(np.arcsinh(-centre[0] / root[0, 0]), -4.9, 4.9)
        axes = [np.hstack([_gauss(-5, cut, size), _gauss(cut, 5, size)])]
        axes += [np.array(_gauss(-5, 5, size + size // 2))] * (q - 1)
        s, steps = (
            np.stack(np.meshgrid(*(axis[j] for axis in axes)), -1).reshape(-1, q) for j in (0, 1)
        )
        w = centre + np.sinh(s) @ root.T
        log_volume = np.log(steps * np.cosh(s) * root.diagonal()).sum(axis=1)

        self.b = population.location + w @ basis.T
        f = population.curve(rows, self.b)
        scale = np.maximum(np.sqrt(population.sigma2) * population.error_scale(f), 1e-50)
        self.R, self.errors = population.serial(rows["t"], rows["t"]), (y - f) / scale
        distance = (self.errors @ np.linalg.inv(self.R) * self.errors).sum(1) + (w**2).sum(1)
        log_volume -= np.log(scale).sum(axis=1) + 0.5 * np.linalg.slogdet(self.R)[1]
        self.u, log_prior = population.mixing_rule(80)
        log_joint = (
            np.log(2)
            + log_prior
            + log_volume[:, None]
            + 0.5 * ((n + q) * np.log(self.u / (2 * np.pi)) - np.outer(distance, self.u))
            + special.log_ndtr(np.outer(slant * w[:, 0], np.sqrt(self.u)))
        )
        self.loglik = special.logsumexp(log_joint)
        self.posterior = np.exp(log_joint - self.loglik)
        self.effects = self.posterior.sum(axis=1) @ self.b
        self.weight = self.posterior.sum(axis=0) @ self.u

    def _given_effects(self, row):
        population = self.population
        f = population.curve(row, self.b)[:, 0]
        cross = population.carried(row["t"], self.rows["t"])[0]
        gain = np.linalg.solve(self.R, cross)
        scale = np.maximum(np.sqrt(population.sigma2) * population.error_scale(f), 1e-50)
        return f + scale * (self.errors @ gain), scale * np.sqrt(1 - gain @ cross)

    def forecast(self, row):
        """The mean of a new observation, for a frame of one row."""
        return self.posterior.sum(axis=1) @ self._given_effects(row)[0]

    def cdf(self, row, value):
        """The probability that a new observation is below `value`."""
        mean, sd = self._given_effects(row)
        return (self.posterior * special.ndtr(np.outer((value - mean) / sd, self.u**0.5))).sum()


class Study(NamedTuple):
    """Simulated data, their fit, and the fitted population."""

    X: pd.DataFrame
    y: np.ndarray
    model: object
    fitted: Population

    def subjects(self):
        return subjects(self.model, self.X, self.y)


_BASE = Population()
NOISES = {
    "proportional": {"error_model": "proportional", "sigma2": 0.002},
    "combined": {"error_model": "combined", "sigma2": 1.0, "theta": 0.04},
    "power": {"error_model": "power", "sigma2": 0.05, "theta": 0.6},
    "ar1": {"correlation": "ar1", "rho": (0.7,)},
    "ar2": {"correlation": "ar2", "rho": (0.9, -0.4)},
    "ar3": {"correlation": "ar3", "rho": (0.4, -0.2, 0.4)},
    "car1": {"correlation": "car1", "rho": (0.6,)},
}
#: Populations by name, each with any further arguments for the estimator.
CASES = {name: (_BASE.under(name), {}) for name in DISTRIBUTIONS}
CASES |= {name: (replace(_BASE, **noise), {}) for name, noise in NOISES.items()}
CASES |= {
    "covariates": (replace(_BASE, shifts={"age": 5.0, "dose": -3.0}), {}),
    "diagonal": (replace(_BASE, D=np.diag([100.0, 1.0])), {"covariance": "diag"}),
    "one-effect": (replace(_BASE, random=(1,), D=np.eye(1), skewness=(-2.0,)), {}),
    "reordered": (replace(_BASE, random=(2, 0), D=np.diag([0.1, 100.0])), {}),
    "power-ar2": (replace(_BASE.under("skew-slash"), **NOISES["power"], **NOISES["ar2"]), {}),
    "combined-car1": (
        replace(_BASE.under("skew-contaminated-normal"), **NOISES["combined"], **NOISES["car1"]),
        {},
    ),
    "normal-ar1": (replace(_BASE.under("normal"), **NOISES["ar1"]), {}),
}


def wald_errors(loss, x, step=1e-3):
    """Invert the curvature of a negative log-likelihood at its minimum, by central differences."""
    moves = step * np.eye(len(x))

    def bend(a, b):
        return loss(x + a + b) - loss(x + a - b) - loss(x - a + b) + loss(x - a - b)

    curvature = np.array([[bend(a, b) for a in moves] for b in moves]) / (2 * step) ** 2
    return np.sqrt(np.linalg.pinv(curvature, hermitian=True).diagonal())
