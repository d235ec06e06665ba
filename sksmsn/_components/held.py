"""The variances that `fixed` holds: of random effects, and the errors' σ² and θ."""

from typing import NamedTuple

import numpy as np

from sksmsn._components.effects import Effects
from sksmsn._kernels.coordinates import HELD_SIGMA2, HELD_THETA
from sksmsn._kernels.records import RATIO, THETA, Parameters
from sksmsn._utils.typing import Floats, Ints


class Held(NamedTuple):
    """Their values. Each array is empty if nothing in it is held, and has NaN for what is free."""

    variances: Floats = np.zeros(0)  # (q,): D's diagonal
    errors: Floats = np.zeros((0, 2))  # (levels, 2): σ² in the rows' units, and θ
    inner_variances: Floats = np.zeros(0)  # (r,): the diagonal of the subgroups' dispersion

    @property
    def n_held(self) -> int:
        return sum(int(np.isfinite(values).sum()) for values in self)

    @property
    def has_sigma2(self) -> bool:
        return bool(np.isfinite(self.errors[:, HELD_SIGMA2]).any())

    def on_effects(self, theta: Parameters, effects: Effects) -> Parameters:
        """Return `theta` with the held variances, and with its own correlations."""
        if not len(self.variances) + len(self.inner_variances):
            return theta
        return theta._replace(
            loadings=_rescaled(theta.loadings, effects.parameters, self.variances),
            inner=_rescaled(theta.inner, effects.inner.parameters, self.inner_variances),
        )

    def on_errors(self, theta: Parameters) -> Parameters:
        """Return `theta` with the held σ² and θ."""
        if not len(self.errors):
            return theta
        noise = theta.noise
        own = np.empty(self.errors.shape)
        own[:, HELD_SIGMA2] = theta.sigma2 * np.append(1.0, noise.levels[:, RATIO]) ** 2
        own[:, HELD_THETA] = np.append(noise.theta, noise.levels[:, THETA])
        first, *others = np.where(np.isnan(self.errors), own, self.errors)

        levels = noise.levels.copy()
        for level, values in zip(levels, others, strict=True):
            level[RATIO] = np.sqrt(values[HELD_SIGMA2] / first[HELD_SIGMA2])
            level[THETA] = values[HELD_THETA]
        noise = noise._replace(theta=float(first[HELD_THETA]), levels=levels)
        return theta._replace(sigma2=float(first[HELD_SIGMA2]), noise=noise)


def _rescaled(root: Floats, parameters: Ints, variances: Floats) -> Floats:
    root = root.copy()
    for a in np.flatnonzero(np.isfinite(variances)):
        row = root[parameters[a]]
        if not row.any():
            row[a] = 1.0
        row *= np.sqrt(variances[a]) / np.linalg.norm(row)
    return root
