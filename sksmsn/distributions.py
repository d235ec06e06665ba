"""The multivariate scale mixtures of skew-normal (SMSN) distributions.

Each is the law of ``loc + Z / √U``, where U is a positive mixing variable and Z has the
skew-normal density ``2 φ(z; 0, Σ) Φ(λᵀ Σ^(−1/2) z)``, with the symmetric root of Σ. Zero skewness
gives the symmetric distribution. The objects work like SciPy's frozen distributions.
"""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from sksmsn._components.mixing import LAWS, Law, pad
from sksmsn._kernels import mixing
from sksmsn._utils.arguments import as_generator
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.typing import Floats

__all__ = ["SkewContaminatedNormal", "SkewNormal", "SkewSlash", "SkewT"]


def _finite(name: str, value: ArrayLike) -> Floats:
    try:
        values = np.array(value, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not values.size or not np.isfinite(values).all():
        raise ValueError(f"{name} must hold finite numbers, not {value!r}.")
    return values


def _cholesky(dispersion: Floats) -> Floats:
    scale = np.sqrt(abs(np.diag(dispersion)))
    if np.any(abs(dispersion - dispersion.T) > 1e-8 * np.outer(scale, scale)):
        raise ValueError("dispersion is not symmetric. Pass the matrix Σ itself, not a root of it.")
    try:
        return np.linalg.cholesky(dispersion).astype(float)
    except np.linalg.LinAlgError:
        raise ValueError(
            "dispersion is not positive definite, so there is no density. Drop the coordinates "
            "that do not vary on their own, or add a little to the diagonal."
        ) from None


class _Mixture:
    """What the four distributions share: all but the law of U."""

    _law: ClassVar[Law]

    def __init__(
        self, loc: ArrayLike = 0, dispersion: ArrayLike = 1, skewness: ArrayLike = 0, *, nu: Any
    ) -> None:
        centre, matrix = _finite("loc", loc), _finite("dispersion", dispersion)
        slant = _finite("skewness", skewness)
        self.dim = p = max(len(np.atleast_1d(values)) for values in (centre, matrix, slant))
        vector = [(), (p,)]
        if not (centre.shape in vector and slant.shape in vector) or (
            matrix.shape not in [*vector, (p, p)]
        ):
            raise ValueError(
                "loc, dispersion and skewness must be numbers or have the shapes (p,), (p, p) and "
                f"(p,), not {centre.shape}, {matrix.shape} and {slant.shape}."
            )
        self.loc, self.skewness = centre + np.zeros(p), slant + np.zeros(p)
        self.dispersion = matrix if matrix.ndim == 2 else matrix * np.eye(p)
        self.nu, self._nu = nu, pad(self._law.check_nu(nu, skewed=False))
        # The Cholesky factor L stays accurate when the coordinates' units differ. It is the
        # symmetric root times a rotation, so λ is rotated to match.
        self._root = _cholesky(self.dispersion)
        left, _, right = np.linalg.svd(self._root)
        self._slant = self.skewness @ left @ right

    def __repr__(self) -> str:
        parts = [
            f"{key}={getattr(self, key).tolist()}" for key in ("loc", "dispersion", "skewness")
        ]
        tail = "" if self.nu is None else f", nu={self.nu!r}"
        return f"{type(self).__name__}({', '.join(parts)}{tail})"

    @defer_interrupts
    def logpdf(self, x: ArrayLike) -> Any:
        """Return the log of the density.

        Parameters
        ----------
        x : array-like of shape (..., p)
            The points. If p is 1, the last axis may be left out.

        Returns
        -------
        float or ndarray of shape (...)
        """
        points, p = np.asarray(x, dtype=float), self.dim
        if p == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            points = points[..., None]
        if points.shape[-1:] != (p,):
            raise ValueError(f"x must have {p} coordinates on its last axis, not {points.shape}.")
        centred = points.reshape(-1, p) - self.loc
        z = solve_triangular(self._root, centred.T, lower=True, check_finite=False).T
        d = np.einsum("ij,ij->i", z, z)
        out, near = np.where(np.isnan(centred).any(axis=1), np.nan, -np.inf), np.isfinite(d)
        arguments = np.full(near.sum(), float(p)), d[near], z[near] @ self._slant
        mixed = mixing.mix_all(self._law.code, self._nu, bool(self._slant.any()), *arguments)
        out[near] = mixed[:, 0] - 0.5 * p * np.log(2 * np.pi) - np.log(np.diag(self._root)).sum()
        return out.reshape(points.shape[:-1])[()]

    def pdf(self, x: ArrayLike) -> Any:
        """Return the density.

        Parameters
        ----------
        x : array-like of shape (..., p)
            The points. If p is 1, the last axis may be left out.

        Returns
        -------
        float or ndarray of shape (...)
        """
        return np.exp(self.logpdf(x))

    def rvs(self, size: int | tuple[int, ...] = 1, random_state: Any = None) -> Any:
        """Draw random vectors.

        Parameters
        ----------
        size : int or tuple of int, default=1
            How many to draw.
        random_state : int, Generator, RandomState or None, default=None
            Seeds the draws.

        Returns
        -------
        float or ndarray of shape ``(*size, p)``
            As in SciPy, axes of length 1 are dropped.
        """
        rng = as_generator(random_state)
        z = rng.standard_normal((*np.atleast_1d(size), self.dim))
        shape = z.shape[:-1]
        # Keeping z with probability Φ(λᵀz), and reflecting it otherwise, gives the skew-normal.
        sign = np.where(rng.standard_normal(shape) <= z @ self._slant, 1.0, -1.0)
        u = self._law.draw(self._nu, sign.size, rng).reshape(shape)
        return (self.loc + (sign / np.sqrt(u))[..., None] * z @ self._root.T).squeeze()[()]

    @defer_interrupts
    def _inverse_moment(self, order: int) -> float:
        moment = self._law.inverse_moment(self._nu, order)
        return moment if np.isfinite(moment) else np.nan

    def _offset(self) -> Floats:
        """Return the mean less `loc`, which is √(2/π) k₁ Δ."""
        delta = self._slant / np.sqrt(1 + self._slant @ self._slant)
        return np.sqrt(2 / np.pi) * self._inverse_moment(1) * (self._root @ delta)

    def mean(self) -> Floats:
        """Return the mean, which differs from `loc` unless the skewness is zero.

        Returns
        -------
        ndarray of shape (p,)
            NaN if the tails are too heavy for a mean.
        """
        return self.loc + self._offset()

    def cov(self) -> Floats:
        """Return the covariance, which equals `dispersion` only for the symmetric normal.

        Returns
        -------
        ndarray of shape (p, p)
            NaN if the tails are too heavy for a covariance.
        """
        offset = self._offset()
        return self._inverse_moment(2) * self.dispersion - np.outer(offset, offset)


class SkewNormal(_Mixture):
    """The multivariate skew-normal distribution, in which U is 1.

    Parameters
    ----------
    loc : float or array-like of shape (p,), default=0
        The location.
    dispersion : float or array-like of shape (p,) or (p, p), default=1
        The positive definite matrix Σ, or its diagonal.
    skewness : float or array-like of shape (p,), default=0
        λ, with the symmetric root of Σ.

    Examples
    --------
    >>> from sksmsn.distributions import SkewNormal
    >>> SkewNormal(skewness=[3, 0]).mean().round(3)
    array([0.757, 0.   ])
    """

    _law = LAWS[mixing.NORMAL]

    def __init__(
        self, loc: ArrayLike = 0, dispersion: ArrayLike = 1, skewness: ArrayLike = 0
    ) -> None:
        super().__init__(loc, dispersion, skewness, nu=None)


class SkewT(_Mixture):
    """The multivariate skew-t distribution, in which U is Gamma(ν/2, rate ν/2).

    Parameters
    ----------
    loc : float or array-like of shape (p,), default=0
        The location.
    dispersion : float or array-like of shape (p,) or (p, p), default=1
        The positive definite matrix Σ, or its diagonal.
    skewness : float or array-like of shape (p,), default=0
        λ, with the symmetric root of Σ.
    nu : float
        The degrees of freedom. The mean needs ν > 1, and the covariance ν > 2.
    """

    _law = LAWS[mixing.STUDENT]


class SkewSlash(_Mixture):
    """The multivariate skew-slash distribution, in which U is Beta(ν, 1).

    Parameters
    ----------
    loc : float or array-like of shape (p,), default=0
        The location.
    dispersion : float or array-like of shape (p,) or (p, p), default=1
        The positive definite matrix Σ, or its diagonal.
    skewness : float or array-like of shape (p,), default=0
        λ, with the symmetric root of Σ.
    nu : float
        Smaller values give heavier tails. The mean needs ν > 1/2, and the covariance ν > 1.
    """

    _law = LAWS[mixing.SLASH]


class SkewContaminatedNormal(_Mixture):
    """The multivariate skew-contaminated normal distribution, in which U is ν₂ or 1.

    Parameters
    ----------
    loc : float or array-like of shape (p,), default=0
        The location.
    dispersion : float or array-like of shape (p,) or (p, p), default=1
        The positive definite matrix Σ, or its diagonal.
    skewness : float or array-like of shape (p,), default=0
        λ, with the symmetric root of Σ.
    nu : pair of float
        The share ν₁ of outlying draws, and their U, ν₂. Both lie strictly between 0 and 1.
    """

    _law = LAWS[mixing.CONTAMINATED]
