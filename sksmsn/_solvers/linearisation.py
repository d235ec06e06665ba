"""The linear mixed model that a first-order expansion of each subject's curve gives.

Around a point φ̃, with Jacobian J and residual e = y − η(φ̃), the model is e ≈ J (φ − φ̃) + ε
(Lindstrom and Bates, 1990). Its likelihood and random effects have closed forms, Theorems 1 and 3
of Schumacher, Dey and Lachos (2021).
"""

import numpy as np

from sksmsn._components.error_models import INDEPENDENT
from sksmsn._kernels import linearise as kernels
from sksmsn._kernels.likelihood import fill_posterior, normals_of
from sksmsn._kernels.mixing import NORMAL, Mixed, mix_all
from sksmsn._kernels.noise import CONSTANT
from sksmsn._kernels.panel import Panel, resized
from sksmsn._kernels.records import Expansion, Parameters, Posterior
from sksmsn._kernels.subject import fill_whitened_grams, workspace_for
from sksmsn._solvers.problem import Problem
from sksmsn._utils.typing import Floats, Ints

#: A censored row's working residual depends on its subject's weight û, and û on the residual.
#: This many passes settle the two well enough to place nodes.
_REWEIGHTINGS = 2


def linearise(
    problem: Problem,
    phi: Floats,
    theta: Parameters | None = None,
    weights: Floats | None = None,
    *,
    central: bool = True,
) -> Expansion:
    """Expand each subject's curve at its row of `phi`.

    Only censored rows and t rows need `theta`, and the subjects' `weights` û, which are found if
    not given. Without `theta`, errors are normal, and a censored row counts only if the curve is
    short of its limit. Differences that are not `central` cost half as much, and have about five
    digits.
    """
    panel = problem.panel
    k = len(problem.scales.step)
    phi = resized(phi, panel.width) if panel.n_slots else phi
    c = problem.n_inner_columns
    counted = has_working_rows(problem, theta)
    expansion = Expansion.empty(phi.shape, len(panel.X), k, c, counted=counted)
    move_points(problem, expansion, phi, theta, weights, guarded=False, central=central)
    if counted and weights is None and theta is not None and theta.law != NORMAL:
        for _ in range(_REWEIGHTINGS):
            weights = _subject_weights(problem, theta, expansion)
            move_points(problem, expansion, np.zeros(phi.shape), theta, weights, guarded=False)
    return expansion


def has_working_rows(problem: Problem, theta: Parameters | None) -> bool:
    """Whether some rows are not normal, so that the linearised model has stand-ins for them."""
    return problem.is_censored or (theta is not None and theta.noise.df > 0)


def _n_informed(problem: Problem, theta: Parameters) -> Floats:
    """Return about how many of each subject's latent values its rows determine."""
    return np.minimum(problem.panel.sizes, theta.root.shape[1]).astype(float)


def _subject_weights(problem: Problem, theta: Parameters, expansion: Expansion) -> Floats:
    """Return each subject's û. With t rows, only its random effects tell of that."""
    if not theta.noise.df:
        return posterior_of(problem, theta, expansion).weight
    everyone = np.arange(len(expansion.phi))
    modes = normals_of(theta, problem.panel, problem.scratch, expansion, everyone).mode
    squares = np.nan_to_num((modes**2).sum(axis=1), posinf=0)
    moments = mix_all(theta.law, theta.nu, False, _n_informed(problem, theta), squares, 0 * squares)
    return moments[:, Mixed._fields.index("mean_u")]


def _count_for_weights(
    problem: Problem, theta: Parameters, expansion: Expansion, weights: Floats
) -> None:
    """Make t rows count for so many that the linearised model's û is that of the effects.

    That model's rows share U. They say nothing of it if they count for their own squared distance.
    """
    everyone = np.arange(len(weights))
    squares = weights * precisions(problem, theta, expansion, everyone)[:, -1, -1]
    expansion.n_rows[:] = np.nan_to_num(squares, posinf=0) + _n_informed(problem, theta)


def move_points(
    problem: Problem,
    expansion: Expansion,
    move: Floats,
    theta: Parameters | None,
    weights: Floats | None,
    *,
    guarded: bool = True,
    interaction: bool = False,
    central: bool = True,
) -> None:
    """Add `move` to the expansion points and linearise there, in place.

    A `guarded` move is halved while the curve is undefined, or fits much worse than promised.
    """
    noise = INDEPENDENT if theta is None else theta.noise
    sigmas = np.zeros(len(move))
    sigma = 0.0
    known = np.ones(len(move))
    if theta is not None and (interaction or has_working_rows(problem, theta)):
        if weights is not None:
            known = np.where(weights > 0, weights, 1.0)
        sigmas = np.sqrt(theta.sigma2 / known)
        sigma = float(np.sqrt(theta.sigma2))
    steps = problem.steps
    problem.scheduler.over_curve(
        kernels.linearise,
        problem.curve.address,
        problem.panel,
        problem.scratch,
        noise,
        kernels.Move(move, guarded, central, interaction, sigmas, sigma, steps),
        expansion,
        calls=1 + (2 if central else 1) * len(steps),
    )
    if theta is not None and noise.df and theta.law != NORMAL:
        _count_for_weights(problem, theta, expansion, known)


def with_interaction(
    problem: Problem, theta: Parameters, expansion: Expansion, weights: Floats
) -> Expansion:
    """Return the expansion with the η–ε interaction of FOCE-I: an error's scale follows the curve.

    The paper's expansion holds that scale still, so it misses the exact mode even with many rows.
    Any t rows get their own information too.
    """
    if theta.noise.model == CONSTANT and not theta.noise.df:
        return expansion
    result = expansion.copy()
    stay = np.zeros(result.phi.shape)
    move_points(problem, result, stay, theta, weights, guarded=False, interaction=True)
    return result


def jacobian(problem: Problem, phi: Floats) -> tuple[Floats, Floats]:
    """Return the curve's own derivatives, as [J Z] of an expansion, and its values."""
    expansion = linearise(problem.on(problem.panel.without_marks()), phi)
    return expansion.rows[:, :-1], expansion.fitted


def row_changes(panel: Panel, slopes: Floats, move: Floats) -> Floats:
    """Return how far each row's curve goes along these `slopes`, [J Z], with a move in φ."""
    subject = panel.subject
    if slopes.shape[1] == move.shape[1] and (panel.shifts.carries or panel.n_slots < 2):
        return np.einsum("rk,rk->r", slopes, move[subject])
    k = panel.n_parameters
    r = len(panel.shifts.inner)
    own = k + r * panel.slots[:, None] + np.arange(r)
    moves = np.hstack([move[subject, :k], move[subject[:, None], own]])
    return np.einsum("rk,rk->r", slopes, moves)


def posterior_of(problem: Problem, theta: Parameters, expansion: Expansion) -> Posterior:
    """Return each subject's log-likelihood and conditional means in the linearised model."""
    size, width = expansion.phi.shape
    out = Posterior(np.empty(size), np.empty((size, width)), np.empty(size), np.empty(size))
    problem.scheduler.over_subjects(
        fill_posterior, theta, problem.panel, problem.scratch, expansion, out
    )
    return out


def precisions(problem: Problem, theta: Parameters, expansion: Expansion, subjects: Ints) -> Floats:
    """Return [J e]ᵀ Σ⁻¹ [J e] for these subjects, where Σ is the errors' dispersion matrix."""
    out = np.empty((len(subjects), *expansion.gram.shape[1:]))
    work = workspace_for(theta, problem.scratch)
    fill_whitened_grams(theta, problem.panel, expansion, subjects, work, out)
    return out / theta.sigma2


def thinned(problem: Problem, expansion: Expansion, size: int) -> tuple[Problem, Expansion]:
    """Return the problem and its expansion on at most `size` subjects."""
    if problem.n_subjects <= size:
        return problem, expansion
    chosen = problem.sample(size)
    return problem.take(chosen), expansion.take(chosen, problem.panel.rows_of(chosen))
