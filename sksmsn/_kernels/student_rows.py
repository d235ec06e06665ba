"""Rows whose errors are independent Student t variables, and share no weight with their subject.

With z = (y − f) / σg, a measured row has the density t_ν(z) / σg, and a censored one the t's
probability of its interval. The subject's U then belongs to the random effects alone:

    log p(y, x) = log M(dim, xᵀx) + Σ log p(row | x) + constant

A *tie* is a row that the curve meets exactly at any parameters, such as a zero before the dose. Its
density grows without bound as σ falls, and enough of them drive σ to zero. So if the model
`drops_ties`, such a row is divided by its own peak. It then says nothing of σ, but a zero still
counts against a curve that leaves zero.
"""

import math

from sksmsn._kernels.censoring import Deviance
from sksmsn._kernels.jit import leaf
from sksmsn._kernels.records import Noise
from sksmsn._kernels.special import LOG_2PI, log_gamma_ratio

#: The range within which ν is estimated. At the upper end the errors are as good as normal.
LEAST_DF = 1.0
MOST_DF = 1e5


@leaf
def df_at(x: float) -> float:
    """Return ν at the solver's coordinate x. Both ends of its range are smooth points."""
    return 1 / (1 / MOST_DF + (1 / LEAST_DF - 1 / MOST_DF) * math.sin(x) ** 2)


@leaf
def is_dropped_tie(noise: Noise, y: float, residual: float) -> bool:
    return noise.drops_ties and (y == 0 or residual == 0)


@leaf
def log_peak(df: float) -> float:
    """Return log t_ν(0)."""
    return log_gamma_ratio(0.5 * df, 0.5)[0] - 0.5 * LOG_2PI


@leaf
def row_weight(z: float, df: float) -> float:
    """Return the conditional mean of a row's own precision, as in the EM algorithm for the t."""
    return (df + 1) / (df + z * z)


@leaf
def deviance_residual(z: float, df: float) -> float:
    """Return the signed root of −2 log (t_ν(z) / t_ν(0))."""
    return math.copysign(math.sqrt((df + 1) * math.log1p(z * z / df)), z)


@leaf
def measured_deviance(z: float, df: float, scale: float, is_tie: bool) -> Deviance:
    """Return what lets a measured row join a least-squares problem, as a censored one does."""
    residual = deviance_residual(z, df)
    score = row_weight(z, df) * z
    slope = score / residual if residual else math.sqrt(1 + 1 / df)
    n_rows = max(residual * residual - score * z, 0.0)
    if is_tie:
        return Deviance(residual, slope, n_rows, 0.0)
    return Deviance(residual, slope, 1 + n_rows, log_peak(df) - math.log(scale))
