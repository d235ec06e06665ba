"""Draw subjects and their responses from a fitted model."""

from collections.abc import Iterator

import numpy as np

from sksmsn._components.error_models import error_scales
from sksmsn._components.mixing import LAWS
from sksmsn._input import Rows
from sksmsn._kernels.forecast import Request, fill_carried_over
from sksmsn._kernels.panel import LOWER, UPPER, Panel
from sksmsn._kernels.records import Noise
from sksmsn._kernels.serial import correlate
from sksmsn._model.history import Located, locate, paired
from sksmsn._model.model import Model
from sksmsn._model.posterior_draws import Drawn, draw_parameters, draw_weights, residuals_of
from sksmsn._solvers.domain import require_finite
from sksmsn._solvers.problem import Problem
from sksmsn._utils import arrays
from sksmsn._utils.messages import warn
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints

KINDS = ("observation", "curve")
#: Draws are made about so many rows at a time, which bounds the memory.
_BATCH_ROWS = 500_000


def draw_effects(
    model: Model, size: int, rng: np.random.Generator, n_slots: int
) -> tuple[Floats, Floats]:
    """Draw new subjects with so many subgroups: what they add to φ, and their U^(−1/2)."""
    theta = model.theta
    law = LAWS[model.theta.law]
    spread = 1 / np.sqrt(law.draw(theta.nu, size, rng))
    latent = rng.standard_normal((size, theta.loadings.shape[1])) * spread[:, None]
    if theta.skewed:
        latent[:, -1] = abs(latent[:, -1]) + law.centring(theta.nu)
    effects = latent @ theta.loadings.T
    if not n_slots:
        return effects, spread
    inner = rng.standard_normal((size, n_slots, len(model.inner))) @ theta.inner[model.inner].T
    return np.hstack([effects, inner.reshape(size, -1) * spread[:, None]]), spread


def draw_errors(
    model: Model, panel: Panel, fitted: Floats, spread: Floats, rng: np.random.Generator
) -> Floats:
    """Draw the errors around the curves `fitted`, given each subject's U^(−1/2)."""
    theta = model.theta
    if theta.noise.df:
        return error_scales(theta, panel, fitted) * rng.standard_t(theta.noise.df, len(fitted))
    if len(theta.noise.serial):
        errors = _correlated(theta.noise, _moments(panel), rng)
    else:
        errors = rng.standard_normal(len(fitted))
    return error_scales(theta, panel, fitted) * spread[panel.subject] * errors


def _moments(panel: Panel) -> np.ndarray:
    return arrays.paired(panel.series, panel.time)


def _correlated(noise: Noise, moments: np.ndarray, rng: np.random.Generator) -> Floats:
    """Draw standardised, serially correlated errors. Rows at one moment share theirs."""
    distinct, positions = np.unique(moments, return_inverse=True)
    offsets = np.searchsorted(distinct.real, np.arange(distinct.real[-1] + 2))
    errors = rng.standard_normal((len(distinct), 1))
    correlate(noise, distinct.imag.copy(), offsets, errors)
    return errors[positions, 0]


def check_limits_known(panel: Panel) -> None:
    """Warn if only the censored rows have limits, so that a simulation would censor too few."""
    sides = panel.sides
    for side, column, name in ((1, LOWER, "lower_limit"), (-1, UPPER, "upper_limit")):
        if (sides == side).any() and np.isinf(panel.marks[sides != side, column]).all():
            warn(
                f"Only the censored rows have a value of {name}, so simulated data are censored "
                "less often than the real ones. Give the measured rows their assay's limit too."
            )


def simulate(model: Model, panel: Panel, threads: Threads, rng: np.random.Generator) -> Floats:
    """Draw the responses of new subjects."""
    problem = model.problem(panel, threads)
    effects, spread = draw_effects(model, panel.n_subjects, rng, panel.n_slots)
    phi = panel.population(model.theta.beta) + effects
    fitted = require_finite(problem, phi, problem.evaluate(phi), "a drawn subject's parameters")
    return fitted + draw_errors(model, panel, fitted, spread, rng)


def _draw_known(
    model: Model, located: Located, known: Ints, n_draws: int, rng: np.random.Generator
) -> tuple[Request, Drawn]:
    request = paired(model, located.problem.take(known), located.source[known])
    past = located.problem.on(request.past)
    return request, draw_parameters(
        past, model.theta, located.phi[known], n_draws, rng, model.exact
    )


def draw_subjects(model: Model, located: Located, n_draws: int, rng: np.random.Generator) -> Floats:
    """Return φ, of shape (draws, subjects, k), given each subject's history if it has one."""
    problem = located.problem
    size = problem.n_subjects
    effects, _ = draw_effects(model, n_draws * size, rng, problem.panel.n_slots)
    phi = problem.panel.population(model.theta.beta) + effects.reshape(n_draws, size, -1)
    if len(known := np.flatnonzero(located.source >= 0)):
        phi[:, known] = _draw_known(model, located, known, n_draws, rng)[1].phi
    return phi


@np.errstate(all="ignore")  # far draws overflow
def sample(
    model: Model,
    rows: Rows,
    threads: Threads,
    rng: np.random.Generator,
    *,
    n_draws: int,
    noisy: bool,
    conditional: bool,
) -> Floats:
    """Return draws of shape (draws, rows), in panel order."""
    problem = model.problem(rows.panel, threads)
    out = np.empty((n_draws, len(rows.panel.X)))
    known = np.zeros(0, dtype=np.int64)
    if conditional:
        located = locate(model, rows, threads)
        known = np.flatnonzero(located.source >= 0)
    if len(unseen := np.setdiff1d(np.arange(problem.n_subjects), known)):
        own = problem.take(unseen)
        out[:, rows.panel.rows_of(unseen)] = sample_unseen(model, own, n_draws, noisy, rng)
    if len(known):
        request, drawn = _draw_known(model, located, known, n_draws, rng)
        past = problem.on(request.past)
        out[:, rows.panel.rows_of(known)] = _sample_known(model, past, request, drawn, noisy, rng)
    return out


def _batches(n_draws: int, n_subjects: int, n_rows: int) -> Iterator[tuple[slice, Ints]]:
    """Yield ranges of the draws, with the subjects repeated: a draw is a subject of its own."""
    length = max(_BATCH_ROWS // n_rows, 1)
    for start in range(0, n_draws, length):
        stop = min(start + length, n_draws)
        yield slice(start, stop), np.tile(np.arange(n_subjects), stop - start)


def _curves(problem: Problem, phi: Floats, n_draws: int) -> Floats:
    """Return the drawn curves. Among many draws, one that is undefined is NaN and no error."""
    values = problem.evaluate(phi)
    if n_draws == 1:
        return require_finite(problem, phi, values, "a drawn subject's parameters")
    return np.where(np.isfinite(values), values, np.nan)


def warn_of_undefined(is_undefined: np.ndarray) -> None:
    if is_undefined.any():
        warn(
            f"The curve is undefined or overflows in {is_undefined.sum():,} of "
            f"{is_undefined.size:,} draws, which have NaN. Put a parameter that must be positive "
            "on the log scale."
        )


def sample_unseen(
    model: Model, problem: Problem, n_draws: int, noisy: bool, rng: np.random.Generator
) -> Floats:
    parts = []
    for _, subjects in _batches(n_draws, problem.n_subjects, len(problem.panel.X)):
        copies = problem.take(subjects)
        effects, spread = draw_effects(model, len(subjects), rng, copies.panel.n_slots)
        phi = copies.panel.population(model.theta.beta) + effects
        values = _curves(copies, phi, n_draws)
        if noisy:
            values += draw_errors(model, copies.panel, values, spread, rng)
        parts.append(values)
    return np.concatenate(parts).reshape(n_draws, -1)


def _sample_known(
    model: Model,
    past: Problem,
    request: Request,
    drawn: Drawn,
    noisy: bool,
    rng: np.random.Generator,
) -> Floats:
    n_draws = len(drawn.phi)
    n_rows = len(request.past.X) + len(request.future.X)
    parts = []
    for draws, subjects in _batches(n_draws, past.n_subjects, n_rows):
        history = past.take(subjects)
        future = request.future.take(subjects)
        phi = drawn.phi[draws].reshape(len(subjects), -1)
        values = _curves(past.on(future), phi, n_draws)
        if noisy:
            copies = request._replace(past=history.panel, future=future)
            own = drawn._replace(phi=phi, squares=drawn.squares[draws].ravel())
            errors = _next_errors(history, copies, own, rng)
            values += error_scales(model.theta, future, values) * errors
        parts.append(values)
    return np.concatenate(parts).reshape(n_draws, -1)


def _next_errors(
    history: Problem, request: Request, drawn: Drawn, rng: np.random.Generator
) -> Floats:
    """Draw the new rows' errors over σg, given the history and one draw of each subject."""
    _, theta, past, future = request
    if theta.noise.df:
        return rng.standard_t(theta.noise.df, len(future.X))
    residuals = residuals_of(history, theta, drawn.phi)
    spread = draw_weights(past, theta, residuals, drawn, rng) ** -0.5
    fresh = spread[future.subject] * rng.standard_normal(len(future.X))
    if not len(theta.noise.serial):
        return fresh

    # Conditioning by kriging: draw all the errors freely, and carry over what the past ones miss.
    before = _moments(past)
    after = _moments(future)
    free = _correlated(theta.noise, np.concatenate([before, after]), rng)
    free *= spread[np.concatenate([past.subject, future.subject])]
    missed = residuals.near - free[: len(before)]
    carried = np.empty(len(after))
    history.scheduler.over_subjects(fill_carried_over, request, missed[:, None].copy(), carried)
    # As in a forecast, a time that was observed is a fresh replicate.
    return np.where(np.isin(after, before), fresh, free[len(before) :] + carried)
