"""A model of two levels as one of one level, whose latent vector holds every subgroup's effects.

This *joint* form is what the exact likelihood integrates. Its loadings repeat the subgroups' root
for each slot, between the subject's own root and Δ. Its φ is the same, and its cost grows with the
cube of the number of slots.
"""

from dataclasses import replace

import numpy as np

from sksmsn._kernels.panel import Panel, resized
from sksmsn._kernels.records import Parameters
from sksmsn._solvers.problem import Problem, Scales
from sksmsn._utils.typing import Floats

#: The exact likelihood takes so many effects for one subject. Beyond that its nodes would be too
#: few to trust, and a fit would take hours.
MOST_EFFECTS = 64


def joint_parameters(theta: Parameters, panel: Panel) -> Parameters:
    """Return the parameters in joint form, or as they are if they have no subgroups."""
    if not theta.inner.size:
        return theta
    k, q = theta.root.shape
    inner = np.kron(np.eye(panel.n_slots), theta.inner[panel.shifts.inner])
    loadings = np.zeros((k + len(inner), q + len(inner) + theta.skewed))
    loadings[:k, :q] = theta.root
    loadings[k:, q : q + len(inner)] = inner
    loadings[:k, q + len(inner) :] = theta.loadings[:, q:]
    return theta._replace(loadings=loadings, inner=np.zeros((0, 0)))


def as_joint(problem: Problem, theta: Parameters) -> tuple[Problem, Parameters]:
    panel = problem.panel
    if panel.n_slots and not problem.is_joint:
        scales = Scales(*map(panel.widened, problem.scales))
        problem = replace(problem, scales=scales, is_joint=True)
    return problem, joint_parameters(theta, panel)


def split_score(d_loadings: Floats, like: Parameters, panel: Panel) -> tuple[Floats, Floats]:
    """Apply the chain rule to `joint_parameters`: give the derivatives in B and the inner root."""
    d_inner = np.zeros(like.inner.shape)
    if not like.inner.size:
        return d_loadings, d_inner
    k, q = like.root.shape
    r = like.inner.shape[1]
    inner = slice(q, q + r * panel.n_slots)
    blocks = d_loadings[k:, inner].reshape(panel.n_slots, r, panel.n_slots, r)
    d_inner[panel.shifts.inner] = np.einsum("sasb->ab", blocks)
    return np.ascontiguousarray(np.delete(d_loadings[:k], inner, axis=1)), d_inner


def has_too_many_effects(panel: Panel) -> bool:
    return panel.width - panel.n_parameters > MOST_EFFECTS


def require_few_effects(panel: Panel) -> None:
    if has_too_many_effects(panel):
        raise ValueError(
            f"The exact likelihood integrates at most {MOST_EFFECTS} subgroup effects for a "
            f"subject, and one here has {panel.n_slots} subgroups with {len(panel.shifts.inner)} "
            'each. Use likelihood="linearized", which has no such limit but takes no censoring, or '
            "fewer parameters in subgroup_random."
        )


def in_parts(problem: Problem, phi: Floats, n_slots: int) -> tuple[Problem, Floats]:
    """Cut subjects into ones of at most so many subgroups, if those do not depend on each other."""
    panel = problem.panel
    if panel.n_slots <= n_slots or panel.shifts.carries:
        return problem, phi
    n_parts = -(-panel.n_slots // n_slots)
    parts, starts = np.unique(panel.subject * n_parts + panel.slots // n_slots, return_index=True)
    sources = parts // n_parts

    def cut(values: Floats, each: int, filler: float) -> Floats:
        return resized(values, n_parts * each, filler).reshape(-1, each)[parts]

    X = panel.X.copy()
    X[:, panel.shift_columns.stop - 1] %= n_slots
    split = panel._replace(X=X, offsets=np.append(starts, len(X)), design=panel.design[sources])
    split = split.with_keys(cut(panel.shifts.keys, n_slots, np.nan))
    k = panel.n_parameters
    offsets = cut(phi[:, k:], n_slots * len(panel.shifts.inner), 0.0)
    return problem.on(split), np.hstack([phi[sources, :k], offsets])
