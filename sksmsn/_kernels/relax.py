"""Choose how far each expansion point moves toward its subject's conditional mean."""

from sksmsn._kernels.jit import kernel
from sksmsn._kernels.likelihood import Posterior
from sksmsn._kernels.records import Expansion
from sksmsn._utils.typing import Floats

#: A subject whose squared gap is below this stays put, and costs no evaluations of the curve.
_AT_REST = 1e-14


@kernel
def relax(
    expansion: Expansion, posterior: Posterior, variance: float, scale: Floats,
    gap: Floats, factor: Floats, size: Floats, move: Floats, lo: int, hi: int,
) -> None:  # fmt: skip
    """Apply Aitken's relaxation to each subject, which damps those that overshoot or cycle.

    `gap` holds each subject's last distance to its conditional mean, and `factor` the share of
    it that was taken. Both are updated. `size` receives the new gap's squared length, measured
    against the errors' `variance` and against `scale`, and `move` receives the step to take.
    """
    k, gram = len(scale), expansion.gram
    for i in range(lo, hi):
        old_old = old_new = new_new = 0.0
        for a in range(k):
            move[i, a] = posterior.phi[i, a] - expansion.phi[i, a]
        for a in range(k):
            for b in range(k):
                metric = gram[i, a, b] * posterior.weight[i] / variance + (a == b) / scale[a] ** 2
                old_old += gap[i, a] * metric * gap[i, b]
                old_new += gap[i, a] * metric * move[i, b]
                new_new += move[i, a] * metric * move[i, b]
        size[i] = new_new
        change = old_old - 2 * old_new + new_new
        if old_old > 0 and change > 0:
            # The parameters move too, so the secant is trusted only so far.
            ratio = (old_old - old_new) / change
            ratio = min(max(ratio, 0.3), 2.0) if ratio > 0 else 2.0
            factor[i] = min(factor[i] * ratio, 1.0)
        for a in range(k):
            gap[i, a] = move[i, a]
            move[i, a] *= factor[i] if new_new > _AT_REST else 0.0
