"""The penalty for few subjects. Its formula is in `_kernels.penalty`."""

from numbers import Real
from typing import Any

import numpy as np

from sksmsn._kernels.likelihood import Score
from sksmsn._kernels.penalty import add_penalty
from sksmsn._kernels.records import Parameters
from sksmsn._utils.typing import Ints


def check_penalty(weight: Any, n_subjects: int) -> float:
    if isinstance(weight, bool) or not isinstance(weight, Real) or not 0 <= float(weight) < np.inf:
        raise ValueError(f"penalty must be 0, or a positive weight such as 1, not {weight!r}.")
    if float(weight) >= n_subjects:
        raise ValueError(
            f"penalty={weight} outweighs the {n_subjects} subjects, so D would grow without limit. "
            "Use penalty=1."
        )
    return float(weight)


def penalty_at(theta: Parameters, random: Ints, weight: float, tail_weight: float) -> float:
    """Return the weighted penalty, which is minus infinity on the boundary."""
    if not (weight or tail_weight):
        return 0.0
    unused = Score(np.zeros(0), np.zeros(theta.loadings.shape), np.zeros(3))
    return add_penalty(theta, random, weight, tail_weight, unused)
