"""The standard normal's probability of an interval, which may lie far out in a tail."""

import numpy as np
from scipy import special

from sksmsn._utils.typing import Floats


def in_lower_tail(high: Floats, low: Floats) -> tuple[Floats, Floats, Floats]:
    """Reflect the intervals in the upper tail, where Φ has no digits. Also return the signs."""
    is_reflected = high + low > 0
    signs = np.where(is_reflected, -1.0, 1.0)
    return np.where(is_reflected, -low, high), np.where(is_reflected, -high, low), signs


def log_probability(high: Floats, low: Floats) -> Floats:
    """Return log(Φ(high) − Φ(low))."""
    high, low, _ = in_lower_tail(high, low)
    below_high = special.log_ndtr(high)
    return below_high + np.log1p(-np.exp(special.log_ndtr(low) - below_high))
