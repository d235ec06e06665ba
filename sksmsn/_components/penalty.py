"""The penalty for few subjects. Its formula is in `_kernels.global_terms`."""

from numbers import Real
from typing import Any

import numpy as np


def check_penalty(weight: Any, n_subjects: int) -> float:
    if isinstance(weight, bool) or not isinstance(weight, Real) or not 0 <= float(weight) < np.inf:
        raise ValueError(f"penalty must be 0, or a positive weight such as 1, not {weight!r}.")
    if float(weight) >= n_subjects:
        raise ValueError(
            f"penalty={weight} outweighs the {n_subjects} subjects, so D would grow without limit. "
            "Use penalty=1."
        )
    return float(weight)
