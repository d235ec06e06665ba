"""Choose how far each expansion point moves toward its subject's conditional mean.

With residuals r = φ̂ − φ̃, Aitken's relaxation (Irons and Tuck, 1969) multiplies the share that was
last taken by r_old · (r_old − r_new) / |r_old − r_new|². That damps a subject that overshoots or
cycles, and restores the full step to one that does not.
"""

from typing import NamedTuple

from sksmsn._kernels.jit import kernel, leaf
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Expansion
from sksmsn._kernels.special import square
from sksmsn._kernels.subgroups import row_change
from sksmsn._utils.typing import Floats

#: A subject whose gap is below this stays put, and costs no evaluations of the curve.
_AT_REST = 1e-14
#: The population's parameters move too, so the secant is trusted only within these limits.
_LEAST_RATIO = 0.3
_MOST_RATIO = 2.0


class Relaxation(NamedTuple):
    """Each subject's state, updated in place."""

    scale: Floats  # (k,): each parameter's spread, which stands for the prior in measuring gaps
    residual: Floats  # (subjects, k): the last r, or zero at first
    share: Floats  # (subjects,): of it that was taken
    gap: Floats  # (subjects,): its squared length, in standard errors
    move: Floats  # (subjects, k): the step to take


@leaf
def _plan(state: Relaxation, i: int, old_old: float, old_new: float, new_new: float) -> None:
    """Turn subject i's new residual into its move, given the products of that and the old one."""
    _, old, share, gap, new = state
    gap[i] = new_new
    change = old_old - 2 * old_new + new_new
    if old_old > 0 and change > 0:
        ratio = (old_old - old_new) / change
        ratio = min(max(ratio, _LEAST_RATIO), _MOST_RATIO) if ratio > 0 else _MOST_RATIO
        share[i] = min(share[i] * ratio, 1.0)
    for a in range(new.shape[1]):
        old[i, a] = new[i, a]
        new[i, a] *= share[i] if new_new > _AT_REST else 0.0


@kernel
def relax(
    state: Relaxation,
    points: Floats,
    gram: Floats,
    means: Floats,
    weights: Floats,
    variance: float,
    lo: int,
    hi: int,
) -> None:
    """Plan the moves from `points` towards `means`, given û and the errors' variance."""
    scale, old, _, _, new = state
    k = len(scale)
    for i in range(lo, hi):
        for a in range(k):
            new[i, a] = means[i, a] - points[i, a]
        old_old = 0.0
        old_new = 0.0
        new_new = 0.0
        for a in range(k):
            for b in range(k):
                metric = gram[i, a, b] * weights[i] / variance + (a == b) / square(scale[a])
                old_old += old[i, a] * metric * old[i, b]
                old_new += old[i, a] * metric * new[i, b]
                new_new += new[i, a] * metric * new[i, b]
        _plan(state, i, old_old, old_new, new_new)


@kernel
def relax_subgroups(
    state: Relaxation,
    panel: Panel,
    expansion: Expansion,
    means: Floats,
    weights: Floats,
    variance: float,
    lo: int,
    hi: int,
) -> None:
    """As `relax`, row by row, since the Gram matrices leave the subgroups' offsets out."""
    scale, old, _, _, new = state
    k = expansion.gram.shape[1] - 1
    for i in range(lo, hi):
        old_old = 0.0
        old_new = 0.0
        new_new = 0.0
        for a in range(len(scale)):
            new[i, a] = means[i, a] - expansion.phi[i, a]
            old_old += square(old[i, a] / scale[a])
            old_new += old[i, a] * new[i, a] / square(scale[a])
            new_new += square(new[i, a] / scale[a])
        precision = weights[i] / variance
        for row in range(panel.offsets[i], panel.offsets[i + 1]):
            before = row_change(panel, row, expansion.rows[row], k, old[i])
            now = row_change(panel, row, expansion.rows[row], k, new[i])
            old_old += precision * before * before
            old_new += precision * before * now
            new_new += precision * now * now
        _plan(state, i, old_old, old_new, new_new)
