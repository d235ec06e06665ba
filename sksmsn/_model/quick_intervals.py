"""Intervals for new measurements, where the noise is most of their width.

Given a node, the error is normal or Student's t in closed form. So a few nodes, each paired with
several errors, are as accurate as many nodes with one error each.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from sksmsn._kernels import forecast as kernels
from sksmsn._kernels.mixing import NORMAL, STUDENT
from sksmsn._kernels.nodes import Batch, Density, place_nodes, weigh_nodes
from sksmsn._model.model import Model
from sksmsn._model.uncertainty import parameter_draws
from sksmsn._solvers.exact.rules import WIDE_DF, sobol
from sksmsn._solvers.exact.sampler import normalise
from sksmsn._solvers.linearisation import linearise, posterior_of
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.space import prior_centres
from sksmsn._utils.typing import Floats

_NODES = 256
_ERRORS = 16
_BATCH = 512
#: With so many subjects for each parameter, a few draws of the parameters are enough.
_SUBJECTS_EACH = 25
#: With more, the draws would leave too few nodes for each.
_MOST_COORDINATES = 32


def applies(model: Model, levels: Floats) -> bool:
    theta = model.theta
    simple = theta.law in (NORMAL, STUDENT) and not (model.exact or len(theta.noise.serial))
    simple &= not len(model.inner)
    large = model.training.panel.n_subjects >= _SUBJECTS_EACH * model.n_params
    n_coordinates = model.structure.layout(theta).size
    return simple and large and n_coordinates <= _MOST_COORDINATES and levels.min() >= 0.005 - 1e-9


@lru_cache(maxsize=64)
def _errors(dim: int, df: float) -> Floats:
    """Return standardised errors of shape (strata, nodes), one in each of equal strata."""
    within = special.ndtr(sobol(dim + 1, _NODES).points[:, -1])
    levels = (np.arange(_ERRORS)[:, None] + within) / _ERRORS
    return special.ndtri(levels) if df == np.inf else special.stdtrit(df, levels)


def fill_quick(
    model: Model,
    past: Problem,
    request: kernels.Request,
    points: Floats,
    levels: Floats,
    out: Floats,
) -> np.ndarray:
    """Write the limits of the subjects that this suits, and mark those that it does not."""
    centre, thetas = parameter_draws(model, few=True)
    dim = centre.loadings.shape[1]
    share = _NODES // len(thetas)
    future = request.future
    scores = np.ascontiguousarray(sobol(dim + 1, _NODES).points[:, :dim])
    rule_logs = 0.5 * (scores**2).sum(axis=1)
    left = np.ones(len(points), dtype=bool)

    def fill(lo: int, hi: int) -> None:
        subjects = np.arange(hi - lo)
        rows = slice(*future.offsets[[lo, hi]])
        part = past.take(subjects + lo).alone()
        ahead = future.take(subjects + lo)
        expansion = linearise(part, points[lo:hi])
        shape = (hi - lo, share)
        logs, u = np.empty((2, hi - lo, _NODES))
        phi = np.empty((hi - lo, _NODES, len(centre.loadings)))
        x = np.empty((*shape, dim))
        volume = np.empty(shape)
        density = Density(np.empty(shape), np.empty(shape))
        for m, theta in enumerate(thetas):
            own = slice(m * share, (m + 1) * share)
            batch = Batch(part.curve.address, theta, part.panel, expansion, subjects)
            place_nodes(batch, part.scratch, scores[own], WIDE_DF, x, volume, density)
            weigh_nodes(batch, part.scratch.longest, x, density)
            # So few nodes cannot normalise a draw's posterior, but its linearised total does.
            logs[:, own] = (
                volume + density.log - posterior_of(part, theta, expansion).loglik[:, None]
            )
            u[:, own] = density.u / theta.sigma2
            phi[:, own] = prior_centres(part.panel, theta)[:, None] + x @ theta.loadings.T
        weights = normalise(logs + rule_logs)[1]
        near = request._replace(theta=centre, past=part.panel, future=ahead)
        df = (
            centre.nu[0] + part.panel.sizes + dim
            if centre.law == STUDENT
            else np.full(hi - lo, np.inf)
        )
        for one in np.unique(df).tolist():
            chosen = np.flatnonzero(df == one)
            kernels.fill_noisy_quantiles(
                near, chosen, phi, weights, u, _errors(dim, one), levels, out[rows], left[lo:hi]
            )

    calls = _NODES * (1 + len(out) / (len(past.panel.X) + len(points)))
    past.scheduler.over_curve(fill, calls=calls, longest=_BATCH)
    return left
