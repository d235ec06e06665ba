"""Tell a maximum from a point on a ridge, along which the likelihood is level or still rising."""

from collections.abc import Iterator

import numpy as np

from sksmsn._kernels.records import Parameters
from sksmsn._solvers.problem import Curvature, Problem
from sksmsn._solvers.space import beta_information, typical_variance
from sksmsn._utils.typing import Floats

#: On a ridge the standard errors are so large that the curve bends within this share of one.
_SHARE = 0.01
#: The squared bend, in errors' variances, that counts. Sound fits rarely pass 1e-5. Far along a
#: ridge, rounding passes for information and shortens the step, so there a smaller bend counts.
_BENT, _BENT_FAR, _FAR = 0.01, 1e-6, 1e-11
_SINGULAR, _SAMPLE = 3e-15, 200


def may_be_ridge(at: Curvature) -> bool:
    """Whether a coefficient is known far worse than one subject's data alone would give it."""
    return bool(at.inverse.diagonal()[: len(at.space.basis)].max() > 9)


def hidden_steps(
    problem: Problem, theta: Parameters, points: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Yield long steps in β along which censoring hides nearly all of the information.

    Each comes with every coefficient's share in it.
    """
    basis, plain = problem.basis, problem.on(problem.panel.without_limits())
    seen, whole = (
        np.nan_to_num(basis.T @ beta_information(one, theta, one.linearise(points, theta)) @ basis)
        for one in (problem, plain)
    )
    unit = np.where(whole.diagonal() > 0, whole.diagonal(), np.inf) ** -0.5
    values, vectors = np.linalg.eigh(whole * unit * unit[:, None])
    root = unit[:, None] * vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12])
    shares, axes = np.linalg.eigh(root.T @ seen @ root)
    for share, step in zip(shares, (basis @ root @ axes).T, strict=True):
        if share < 0.02:
            sizes = np.linalg.norm(basis @ root, axis=1) + 1e-300
            yield 3 * step / np.sqrt(max(share, 1e-3)), (step / sizes) ** 2


def find_ridge(problem: Problem, theta: Parameters, points: Floats) -> Floats | None:
    """Return each coefficient's share in a direction that the data do not determine, if any."""
    free = problem.basis.any(axis=0)
    expansion, basis = problem.linearise(points, theta), problem.basis[:, free]
    if problem.is_linear or not free.any():
        return None
    matrix = basis.T @ beta_information(problem, theta, expansion) @ basis
    if not (matrix.diagonal() > 0).all():
        return (basis != 0) @ np.where(matrix.diagonal() > 0, 0.0, 1.0)
    unit = matrix.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(matrix * unit * unit[:, None])
    if values[0] < _SINGULAR:
        return (basis != 0) @ vectors[:, 0] ** 2
    root = basis @ (unit[:, None] * vectors / np.sqrt(values))
    covariance, size = root @ root.T, problem.panel.n_subjects
    part, at = problem.thinned(expansion, _SAMPLE)
    variance = typical_variance(theta, problem.level) * len(at.phi) / size
    bends = np.zeros(len(covariance))
    for j in np.flatnonzero(covariance.diagonal() > 0):
        step = part.panel.population(_SHARE * covariance[j] / np.sqrt(covariance[j, j]))
        bend = 0.5 * (part.evaluate(at.phi + step) + part.evaluate(at.phi - step)) - at.rows[:, -1]
        bend = np.where(part.panel.sides, 0.0, part.panel.scaled(bend))
        bends[j] = np.nan_to_num(bend @ bend / variance, nan=np.inf)
    bent = bends > (_BENT_FAR if values[0] < _FAR else _BENT)
    # One that is all but free drags the others along, so they share by how poorly they are known.
    shares = (np.sqrt(covariance.diagonal()) / problem.steps[problem.panel.owner]) ** 0.25
    return bent * shares if bent.any() else None
