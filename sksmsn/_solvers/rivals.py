"""Other points that fit about as well, as where absorption and distribution can swap places."""

import numpy as np

from sksmsn._kernels.records import Parameters
from sksmsn._solvers.linearised.alternation import curvature_at
from sksmsn._solvers.problem import Problem, Rival, Structure
from sksmsn._utils.typing import Floats

#: A rival is at most so far below the fit, and at least so many standard errors away from it.
_CLOSE, APART = 3.5, 4.0


def rough_errors(
    problem: Problem, structure: Structure, theta: Parameters, points: Floats
) -> Floats:
    """Return the coefficients' standard errors in the linearised model."""
    at, p = curvature_at(problem, structure, theta, points), len(theta.beta)
    return np.sqrt(((at.space.basis @ at.inverse[:p, :p]) * at.space.basis).sum(axis=1)) + 1e-300


def close_rivals(beta: Floats, errors: Floats, found: list[Rival]) -> tuple[Rival, ...]:
    """Return the two highest that are close to this fit in likelihood, and far from it in β."""
    kept: list[Rival] = []
    for rival in sorted((one for one in found if one.gain > -_CLOSE), key=lambda one: -one.gain):
        others = [beta, *(one.theta.beta for one in kept)]
        gaps = [abs(rival.theta.beta - other) / errors for other in others]
        if min(gap.max() for gap in gaps) > APART:
            kept.append(rival._replace(coefficient=int(gaps[0].argmax())))
    return tuple(kept[:2])
