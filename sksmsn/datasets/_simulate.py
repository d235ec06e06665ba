"""The paper's simulation design."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksmsn._components.mixing import resolve_distribution
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn.curves import logistic

_TIMES = (100, 267, 433, 600, 767, 933, 1100, 1267, 1433, 1600)
_NU = {"t": 4.0, "slash": 2.0, "contaminated-normal": (0.3, 0.3)}


@defer_interrupts
def make_logistic_growth(
    n_subjects: int = 25,
    *,
    distribution: str = "skew-t",
    nu: float | Sequence[float] | None = None,
    beta: Sequence[float] = (200, 700, 350),
    sigma2: float = 25,
    sigma2_b: float = 100,
    skewness: float = 4,
    times: ArrayLike | None = None,
    random_state: int | np.random.Generator | np.random.RandomState | None = None,
) -> tuple[pd.DataFrame, pd.Series]:
    """Simulate logistic growth with a random asymptote.

    Subject i at time t has ``y = (β₁ + bᵢ) / (1 + exp((β₂ - t) / β₃)) + ε``. The random effect
    bᵢ is skewed and has mean zero, the errors ε are symmetric, and one mixing variable per
    subject scales both. The defaults are the first simulation study of Schumacher, Dey and
    Lachos.

    Parameters
    ----------
    n_subjects : int, default=25
        The number of subjects.
    distribution : str, default="skew-t"
        Any distribution that the estimator takes.
    nu : float or pair of floats, optional
        The tail parameter ν. Default: 4 for the t, 2 for the slash, and (0.3, 0.3) for the
        contaminated normal.
    beta : sequence of 3 floats, default=(200, 700, 350)
        ``asym``, ``xmid`` and ``scal`` of ``curves.logistic``.
    sigma2 : float, default=25
        The squared scale of the errors, which a fit reports as ``sigma2_``.
    sigma2_b : float, default=100
        The squared scale of the random effect, which a fit reports as ``D_``.
    skewness : float, default=4
        The random effect's λ. A symmetric distribution ignores it.
    times : array-like of shape (times,), optional
        When every subject is measured. Default: ten times from 100 to 1600.
    random_state : int, Generator or RandomState, optional
        The source of randomness.

    Returns
    -------
    X : DataFrame of shape (n_subjects * times, 2)
        ``Subject``, numbered from 1, and ``Time``.
    y : Series of shape (n_subjects * times,)
        The responses.
    """
    dist = resolve_distribution(distribution)
    tail = dist.law.check_nu(_NU.get(dist.law.name) if nu is None else nu, dist.skewed)
    time = np.asarray(_TIMES if times is None else times, dtype=np.float64)
    if not isinstance(n_subjects, Integral) or n_subjects < 1:
        raise ValueError(f"n_subjects must be a positive integer; got {n_subjects!r}.")
    if time.ndim != 1 or not time.size or not np.isfinite(time).all():
        raise ValueError(f"times must be a list of finite numbers; got {times!r}.")
    if np.shape(beta) != (3,) or not np.isfinite(beta).all() or beta[2] == 0:
        raise ValueError(f"beta must be (asym, xmid, scal), with scal not zero; got {beta!r}.")
    for name, value in {"sigma2": sigma2, "sigma2_b": sigma2_b}.items():
        if not 0 <= value < np.inf:
            raise ValueError(f"{name} must be finite and not negative; got {value!r}.")
    if not np.isfinite(skewness):
        raise ValueError(f"skewness must be finite; got {skewness!r}.")

    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    rng = np.random.default_rng(random_state)
    spread = dist.law.draw(tail, n_subjects, rng) ** -0.5
    half, symmetric = np.abs(rng.normal(size=n_subjects)), rng.normal(size=n_subjects)
    if dist.skewed:
        # Only a skewed law is centred: a symmetric one may have no mean, and needs no shift.
        shifted = dist.law.centring(tail) + spread * half
        effect = (skewness * shifted + spread * symmetric) / np.hypot(1, skewness)
    else:
        effect = spread * symmetric

    asym = beta[0] + np.sqrt(sigma2_b) * effect
    errors = np.sqrt(sigma2) * spread[:, None] * rng.normal(size=(n_subjects, len(time)))
    y = np.outer(asym, logistic([1, beta[1], beta[2]], time)) + errors
    subjects = np.arange(1, n_subjects + 1)
    X = pd.DataFrame({"Subject": subjects.repeat(len(time)), "Time": np.tile(time, n_subjects)})
    return X, pd.Series(y.ravel(), name="y")
