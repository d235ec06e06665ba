"""Errors that each have their own Student t. Their arithmetic is in `_kernels.student_rows`."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from sksmsn._components.mixing import Range
from sksmsn._kernels.records import Noise
from sksmsn._kernels.student_rows import LEAST_DF, MOST_DF
from sksmsn._utils.messages import unknown_choice
from sksmsn._utils.typing import Floats

#: The range of ν, from the end at which `df_at` has its zero.
DF_RANGE = Range(MOST_DF, LEAST_DF, power=-1)
#: A fit starts from this ν, which resists wild rows and loses little if there are none.
FIRST_DF = 4.0


def check_error_nu(error_nu: Any) -> float:
    is_number = isinstance(error_nu, Real) and not isinstance(error_nu, bool)
    if not (is_number and LEAST_DF <= float(error_nu) < np.inf):
        raise ValueError(f"error_nu must be a finite number of at least 1, not {error_nu!r}.")
    return float(error_nu)


def with_error_distribution(noise: Noise, error_distribution: Any, error_nu: Any) -> Noise:
    """Apply the estimator's arguments. Without t errors `error_nu` is idle, as `nu` can be."""
    if error_distribution is None:
        return noise
    if not (isinstance(error_distribution, str) and error_distribution == "t"):
        raise unknown_choice("error_distribution", error_distribution, [None, "t"])
    if error_nu is None:
        return noise._replace(df=FIRST_DF, estimates_df=True)
    return noise._replace(df=check_error_nu(error_nu))


def df_coordinate(df: float) -> float:
    """Invert `df_at`."""
    return float(np.arcsin(np.sqrt(np.clip(DF_RANGE.share(df), 0, 1))))


def row_weights(z: Floats, df: float) -> Floats:
    """Return how much each row counts, given its standardised residual."""
    return (df + 1) / (df + z**2)


def normal_scores(z: Floats, df: float) -> Floats:
    """Return the normal variates that have the same ranks as these t variates."""
    return -np.sign(z) * special.ndtri(special.stdtr(df, -abs(z)).clip(np.finfo(float).tiny))
