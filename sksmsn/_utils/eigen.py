"""The eigendecomposition of the solver's small matrices."""

import numpy as np
from scipy.linalg import lapack

from sksmsn._utils.typing import Floats


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """Return what `numpy.linalg.eigh` does, without the checks that are most of its time here."""
    values, vectors, info = lapack.dsyevd(matrix, lower=True)
    if info != 0:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, np.ascontiguousarray(vectors)
