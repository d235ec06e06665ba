"""The records that pass between Python and the kernels.

Throughout, k counts the curve's parameters, q the random ones and p the fixed effects. A
subject's parameters are φ = A β + cΔ + B x, where the latent vector x holds q normal
coordinates z and, under a skewed distribution, one more half-normal coordinate t. So x has
dim = q + skewed entries. Where parameters change within a subject, k also counts the coefficients
of the covariates that change them, and φ is `Panel.width` long, as `shifts.py` explains.
"""

from typing import NamedTuple

import numpy as np

from sksmsn._utils.typing import Floats, Ints

#: The columns of `Noise.levels`: a level's σ over the first one's, in the rows' units, its θ, and
#: its typical response.
RATIO, THETA, TYPICAL = range(3)
#: The columns of `Expansion.counts`: the rows that a row counts for, and its term of log |R|.
COUNT, LOG_TERM = range(2)
#: The entries of `Score.scalars`.
LOG_SIGMA2, NU1, NU2 = range(3)


class Noise(NamedTuple):
    """The structure of the within-subject errors."""

    model: int  # a code from `_kernels.noise`
    theta: float
    serial: Floats  # partial autocorrelations, or the decay rate in continuous time
    continuous: bool
    levels: Floats  # (levels − 1, 3): for each level of `error_by` after the first
    #: The ν of each error's own Student t, or zero if the errors share their subject's U.
    df: float = 0.0
    estimates_df: bool = False
    drops_ties: bool = False  # see `student_rows.py`


class Parameters(NamedTuple):
    """The population parameters."""

    beta: Floats  # (p,)
    sigma2: float
    loadings: Floats  # (k, dim): B = [L Δ], with Γ = LLᵀ and zero rows where not random
    skewed: bool
    law: int  # a code from `_kernels.mixing`
    nu: tuple[float, float]  # padded with zeros
    noise: Noise
    #: (k, r): the root of the subgroups' dispersion, with zero rows where it does not act.
    inner: Floats = np.zeros((0, 0))

    @property
    def root(self) -> Floats:
        """L, of shape (k, q): the loadings of the normal coordinates."""
        return self.loadings[:, : self.loadings.shape[1] - self.skewed]

    @property
    def Delta(self) -> Floats:
        """Δ, of shape (k,): the loadings of the half-normal coordinate, or zeros."""
        return self.loadings[:, -1] if self.skewed else np.zeros(len(self.loadings))


class Expansion(NamedTuple):
    """Each subject's curve, linearised at its own point. Kernels update it in place."""

    phi: Floats  # (subjects, width): the expansion points
    fitted: Floats  # (rows,): the curve there
    #: (rows, k + c + 1): [J Z e], in the rows' units. They are the Jacobian, c further columns for
    #: any subgroups' offsets as in `subgroups.py`, and the working residual.
    rows: Floats
    gram: Floats  # (subjects, k + 1, k + 1): [J e]ᵀ[J e]
    n_rows: Floats  # (subjects,): the n of each one's linear model
    #: Whether rows count for other than one, as censored and t ones do. If not, `counts` is empty.
    counted: bool
    counts: Floats  # (rows, 2)

    @staticmethod
    def empty(shape: tuple[int, ...], n_rows: int, k: int, c: int, counted: bool) -> "Expansion":
        """Return room for an expansion, with its points, of this `shape`, at zero."""
        n_subjects = shape[0]
        return Expansion(
            phi=np.zeros(shape),
            fitted=np.empty(n_rows),
            rows=np.empty((n_rows, k + c + 1)),
            gram=np.zeros((n_subjects, k + 1, k + 1)),
            n_rows=np.zeros(n_subjects),
            counted=counted,
            counts=np.empty((n_rows if counted else 0, 2)),
        )

    @property
    def sensitivity(self) -> Floats:
        """Each parameter's squared derivatives, summed over all rows."""
        return self.gram.diagonal(0, 1, 2).sum(axis=0)[:-1]

    def copy(self) -> "Expansion":
        return Expansion(
            phi=self.phi.copy(),
            fitted=self.fitted.copy(),
            rows=self.rows.copy(),
            gram=self.gram.copy(),
            n_rows=self.n_rows.copy(),
            counted=self.counted,
            counts=self.counts.copy(),
        )

    def take(self, subjects: Ints, rows: Ints) -> "Expansion":
        """Return the expansion of these subjects, whose `rows` are given."""
        return Expansion(
            phi=self.phi[subjects],
            fitted=self.fitted[rows],
            rows=self.rows[rows],
            gram=self.gram[subjects],
            n_rows=self.n_rows[subjects],
            counted=self.counted,
            counts=self.counts[rows] if self.counted else self.counts,
        )


class Score(NamedTuple):
    """Derivatives of a log-likelihood in the parameters, summed over subjects."""

    beta: Floats  # (p,)
    loadings: Floats  # (k, dim)
    scalars: Floats  # (3,)
    inner: Floats  # (k, r)

    @staticmethod
    def zeros(theta: Parameters) -> "Score":
        shapes = theta.beta.shape, theta.loadings.shape, (3,), theta.inner.shape
        return Score(*(np.zeros(shape) for shape in shapes))


class Posterior(NamedTuple):
    """What each subject's data say about it."""

    loglik: Floats  # (subjects,)
    phi: Floats  # (subjects, width): A β + b̂
    weight: Floats  # (subjects,): û
    distance: Floats  # (subjects,): the squared Mahalanobis distance d
