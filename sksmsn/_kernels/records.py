"""The records that pass between Python and the kernels.

Throughout, k counts the curve's parameters, q the random ones and p the fixed effects. A
subject's parameters are φ = A β + cΔ + B x, where the latent vector x holds q normal
coordinates z and, under a skewed distribution, one more half-normal coordinate t.
"""

from typing import NamedTuple

import numpy as np

from sksmsn._utils.typing import Floats


class Noise(NamedTuple):
    """The structure of the within-subject errors."""

    model: int  # a code from `_kernels.noise`
    theta: float
    serial: Floats  # partial autocorrelations, or the decay rate in continuous time
    continuous: bool
    #: (levels − 1, 3): for each level of `error_by` after the first, its σ over the first one's, in
    #: the rows' units, then its θ and its typical response.
    levels: Floats
    whitener: int = 0  # the address of `serial.whitener`, if there is correlation


class Parameters(NamedTuple):
    """The population parameters."""

    beta: Floats  # (p,)
    sigma2: float
    loadings: Floats  # (k, q + skewed): B = [L Δ], with Γ = LLᵀ and zero rows where not random
    skewed: bool
    law: int  # a code from `_kernels.mixing`
    nu: tuple[float, float]  # padded with zeros
    noise: Noise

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

    phi: Floats  # (subjects, k), the expansion points
    #: (rows, k + 2): the Jacobian J and the residual e, in the rows' units, and the curve f. If any
    #: row is censored, two columns before f hold what a row counts for, and a term of log |R|.
    rows: Floats
    gram: Floats  # (subjects, k + 1, k + 1): [J e]ᵀ[J e]

    @property
    def sensitivity(self) -> Floats:
        """Each parameter's squared derivatives, summed over all rows."""
        return self.gram.diagonal(0, 1, 2).sum(axis=0)[:-1]

    def copy(self) -> "Expansion":
        return Expansion(self.phi.copy(), self.rows.copy(), self.gram.copy())
