"""The population parameters in the paper's terms: D, δ, λ and ν, to and from the kernels' form."""

import numpy as np

from sksmsn._components.effects import Effects
from sksmsn._components.mixing import LAWS, Distribution, Law, Nu, pad
from sksmsn._kernels.mixing import STUDENT
from sksmsn._kernels.records import Parameters
from sksmsn._utils.eigen import eigh
from sksmsn._utils.typing import Floats, Ints

MAX_LAMBDA = 1000.0


def distribution_of(theta: Parameters) -> Distribution:
    return Distribution(LAWS[theta.law], theta.skewed)


def nu_of(theta: Parameters) -> Floats:
    return np.array(theta.nu[: len(LAWS[theta.law].ranges)])


def error_law(theta: Parameters) -> tuple[Law, Nu]:
    """Return the mixing law of one error, and its ν: its subject's, or its own Student t."""
    return (LAWS[STUDENT], pad([theta.noise.df])) if theta.noise.df else (LAWS[theta.law], theta.nu)


def has_light_tails(theta: Parameters) -> bool:
    """Whether U is all but constant, so that the tails are the normal ones."""
    law = LAWS[theta.law]
    return law.inverse_moment(theta.nu, 2) * law.inverse_moment(theta.nu, -2) < 1.001


def symmetric_root(matrix: Floats) -> Floats:
    values, vectors = eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def scaled_root(matrix: Floats) -> Floats:
    """Return a root of a covariance matrix that follows any change in the variables' units."""
    sd = np.sqrt(np.maximum(np.diag(matrix), 1e-300))[:, None]
    return sd * symmetric_root(matrix / sd / sd.T)


def dispersion(theta: Parameters, random: Ints) -> Floats:
    """Return D = Γ + ΔΔᵀ."""
    return theta.loadings[random] @ theta.loadings[random].T


def shift(theta: Parameters, random: Ints) -> Floats:
    """Return Δ."""
    return theta.Delta[random]


def skewness(theta: Parameters, random: Ints) -> tuple[Floats, Floats]:
    """Return δ = D^(−1/2) Δ, and λ with its norm capped."""
    if not theta.skewed:
        return np.zeros(len(random)), np.zeros(len(random))
    # With B = U S Vᵀ, D^(−1/2) B is U Vᵀ, which needs no inverse.
    left, _, right = np.linalg.svd(theta.loadings[random], full_matrices=False)
    delta = left @ right[:, -1]
    norm2 = delta @ delta
    return delta, delta / np.sqrt(max(1 - norm2, norm2 / MAX_LAMBDA**2))


def with_effects(theta: Parameters, random: Ints, root: Floats, Delta: Floats | None) -> Parameters:
    """Return `theta` with Γ = root rootᵀ, and skewed by `Delta` if that is given."""
    loadings = np.zeros((len(theta.loadings), len(random) + (Delta is not None)))
    loadings[random, : len(random)] = root
    if Delta is not None:
        loadings[random, -1] = Delta
    return theta._replace(loadings=loadings, skewed=Delta is not None)


def with_standard_root(theta: Parameters, random: Ints) -> Parameters:
    """Return the parameters as D and λ give them, with a root of Γ that those alone decide."""
    root, Delta = split_dispersion(dispersion(theta, random), skewness(theta, random)[1])
    return with_effects(theta, random, scaled_root(root @ root.T), Delta if theta.skewed else None)


def split_dispersion(D: Floats, lambda_: Floats) -> tuple[Floats, Floats]:
    """Return a root of Γ, and Δ, from the paper's D and λ."""
    root = scaled_root(D)
    left, _, right = np.linalg.svd(root)
    # The symmetric root of D is `root` times V Uᵀ, which keeps its digits in any units.
    turned = right.T @ left.T @ lambda_
    stretch = np.sqrt(1 + turned @ turned)
    Delta = root @ turned / stretch
    return root - np.outer(Delta, turned) / (1 + stretch), Delta


def inner_dispersion(theta: Parameters, inner: Ints) -> Floats:
    """Return the subgroups' dispersion matrix, for these of the curve's parameters."""
    return theta.inner[inner] @ theta.inner[inner].T


def with_inner(theta: Parameters, inner: Ints, dispersion: Floats) -> Parameters:
    """Return `theta` with this dispersion between subgroups."""
    if not len(inner):
        return theta
    root = np.zeros((len(theta.loadings), len(inner)))
    root[inner] = scaled_root(dispersion)
    return theta._replace(inner=root)


def total_variances(theta: Parameters) -> Floats:
    """Return each curve parameter's dispersion between subjects and between subgroups together."""
    variances = (theta.loadings**2).sum(axis=1)
    return variances + (theta.inner**2).sum(axis=1) if theta.inner.size else variances


def with_spread(theta: Parameters, factor: float) -> Parameters:
    """Multiply the standard deviations of all random effects."""
    return theta._replace(loadings=theta.loadings * factor, inner=theta.inner * factor)


def inside_boundary(
    theta: Parameters, effects: Effects, margin: Floats, size: float = np.inf
) -> Parameters:
    """Add the squares of `margin`, of shape (k,), to Γ's diagonal, and a share 1 / `size` of D.

    The subgroups' dispersion gets those squares too.
    """
    random = effects.parameters
    inner = effects.inner.parameters
    squares = np.nan_to_num(margin) ** 2
    root = theta.root[random]
    Delta = shift(theta, random)
    Gamma = root @ root.T + np.diag(squares[random]) + dispersion(theta, random) / size
    theta = with_inner(theta, inner, inner_dispersion(theta, inner) + np.diag(squares[inner]))
    return with_effects(theta, random, scaled_root(Gamma), Delta if theta.skewed else None)


def effect_moments(theta: Parameters, random: Ints) -> tuple[Floats, Floats]:
    """Return the random effects' covariance and marginal skewness, NaN where they do not exist."""
    k1, k2, k3 = (LAWS[theta.law].inverse_moment(theta.nu, order) for order in (1, 2, 3))
    k1, k2, k3 = (k if np.isfinite(k) else np.nan for k in (k1, k2, k3))
    D = dispersion(theta, random)
    Delta = shift(theta, random)
    unit_mean = np.sqrt(2 / np.pi) * Delta
    mean = k1 * unit_mean
    second = k2 * np.diag(D)
    covariance = k2 * D - np.outer(mean, mean)
    third = k3 * unit_mean * (3 * np.diag(D) - Delta**2) - 3 * mean * second + 2 * mean**3
    with np.errstate(invalid="ignore", divide="ignore"):
        return covariance, third / np.diag(covariance) ** 1.5
