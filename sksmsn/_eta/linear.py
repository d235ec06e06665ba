"""The curve that ``eta=None`` stands for."""

import numpy as np

from sksmsn._utils.typing import Floats


def linear(phi: Floats, X: Floats) -> Floats:
    out = np.full(len(X), phi[0])
    for j in range(X.shape[1]):
        out += phi[j + 1] * X[:, j]
    return out


def linear_start(X: Floats, y: Floats) -> Floats:
    """Return the least-squares fit, whatever the columns' units; a constant column gets 0."""
    centre, spread = X.mean(axis=0), np.ptp(X, axis=0)
    spread[spread == 0] = np.inf
    slopes = np.linalg.lstsq((X - centre) / spread, y - y.mean(), rcond=1e-8)[0] / spread
    return np.array([y.mean() - centre @ slopes, *slopes])
