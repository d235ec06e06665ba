"""The curve that ``eta=None`` stands for."""

import numpy as np

from sksmsn._typing import Floats


def linear(phi: Floats, X: Floats) -> Floats:
    out = np.full(len(X), phi[0])
    for j in range(X.shape[1]):
        out += phi[j + 1] * X[:, j]
    return out
