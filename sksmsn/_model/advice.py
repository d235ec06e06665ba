"""What to tell the user about a fit that may be wrong, and the warnings that say it."""

from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sksmsn._eta.native_system import NativeSystem
from sksmsn._model.failure import explain_failure
from sksmsn._model.model import Model
from sksmsn._model.runaway import explain_runaway
from sksmsn._model.wild_rows import describe_wild_rows
from sksmsn._solvers.driver import Switch
from sksmsn._solvers.exact.check import linearisation_shift
from sksmsn._solvers.linearised.criterion import curvature_at
from sksmsn._solvers.tolerances import integrator_errors
from sksmsn._utils.messages import warn
from sksmsn._utils.threads import Threads
from sksmsn.exceptions import ApproximationWarning, IntegrationWarning, LikelihoodSwitchWarning

#: The move, in standard errors, above which a linearised fit warns.
LARGE_SHIFT = 1.5
GO_EXACT = 'Refit with likelihood="exact".'
#: The share of the data on one side at which the population curve is called far from them.
_ONE_SIDED = 0.8
_DROPPED_TIES = (
    "The curve meets over a tenth of the rows exactly, as it does zeros before a dose. They would "
    "drive the scale of t errors to zero, so they do not count towards it. loglik_ and aic_ can "
    "then be compared only with those of other such fits. To compare them with any, leave those "
    "rows out."
)
_OPEN_SCALE = (
    "Subjects have too few rows to fix the size of the errors. The fit may rest on a few rows that "
    "it matches by chance, and its standard errors may then be far too small. Use fewer random "
    "effects, or with heavy tails, hold nu at a moderate value."
)


def largest_shift(model: Model) -> tuple[str, float]:
    """Return the coefficient that the exact likelihood would move most, and by how much."""
    shift = model.diagnosis.shift
    if shift is None:
        return "", 0.0
    sizes = np.fmin(abs(shift), np.inf)
    return model.schema.coef_names[sizes.argmax()], float(sizes.max())


def with_shift(model: Model) -> Model:
    """Return the model with its `shift`, which one saved in the first format lacks."""
    diagnosis = model.diagnosis
    if model.exact or not diagnosis.converged or diagnosis.shift is not None:
        return model
    problem = model.problem(model.training.panel, Threads())
    with np.errstate(all="ignore"):
        at = curvature_at(problem, model.structure, model.theta, model.training.points)
        shift = linearisation_shift(problem, at)
    return replace(model, diagnosis=replace(diagnosis, shift=shift))


def go_exact(model: Model) -> str:
    return 'Refit with likelihood="exact" and reml=False.' if model.reml else GO_EXACT


def describe_shift(name: str, size: float) -> str:
    amount = f"about {size:.1f}" if size < 20 else "many"
    return f"The exact likelihood would move {name!r} by {amount} standard errors"


def describe_switch(switch: Switch) -> str:
    return (
        f"The likelihood is the exact one because the linearised fit {switch.describe()}. "
        "Its loglik_, aic_ and bic_ cannot be compared with a linearised fit's. To compare models, "
        'fit them all with likelihood="exact".'
    )


def _describe_competitor(model: Model) -> str:
    if model.diagnosis.competitor is None:
        return model.diagnosis.saved_competitor
    j, value = model.diagnosis.competitor
    beta = np.where(np.arange(len(model.theta.beta)) == j, value, model.theta.beta)
    meanings = [f"There, {text}" for text in explain_runaway(model, beta)] or [
        "Oral data can seldom tell absorption from disposition. Give init near the values that you "
        "believe, hold one with fixed, or add intravenous doses."
    ]
    return (
        f"Other coefficients fit about as well, with {model.schema.coef_names[j]!r} at "
        f"{value:.3g} and not {model.theta.beta[j]:.3g}, which the standard errors "
        f"do not allow for. {meanings[0]}"
    )


def _far_population(model: Model) -> str:
    """Say so if the typical curve lies to one side of nearly all the data."""
    panel = model.training.panel
    theta = model.theta
    if not model.diagnosis.converged or not len(model.random) or panel.n_subjects < 5:
        return ""
    with np.errstate(all="ignore"):
        typical = model.problem(panel, Threads()).evaluate(panel.population(theta.beta))
        gaps = panel.clipped(typical) - panel.y
        sides = np.copysign(abs(gaps) > 1e-6 * abs(panel.y), gaps)
    lean = float(np.add.reduceat(sides, panel.offsets[:-1]) @ (1 / panel.sizes)) / panel.n_subjects
    if abs(lean) < 2 * _ONE_SIDED - 1:
        return ""
    cause = "Check that the curve suits the data, and look for outlying subjects."
    if theta.skewed:
        cause = "It is the curve at the mean parameters, which a long tail pulls away."
    refit = ", or refit with penalty=1" * (theta.skewed and not model.penalty)
    return (
        f"The population curve lies {'above' if lean > 0 else 'below'} {(1 + abs(lean)) / 2:.0%} "
        f"of the data, so it describes few subjects, and forecasts new ones badly. {cause} For the "
        f'middle of the subjects, use predict_population(X, kind="median"){refit}.'
    )


def _wild_rows(model: Model) -> str:
    if "wild rows" not in model.cache:
        model.cache["wild rows"] = describe_wild_rows(model, model.training, model.order)
    return str(model.cache["wild rows"])


def cautions(model: Model) -> list[str]:
    """Return what is doubtful about a fit that has converged, other than its linearisation."""
    texts = [
        _OPEN_SCALE if model.diagnosis.open_scale else "",
        _describe_competitor(model),
        _far_population(model),
        _wild_rows(model),
        _DROPPED_TIES if model.theta.noise.drops_ties else "",
    ]
    return [text for text in texts if text]


def _check_integrator(model: Model) -> None:
    """Warn if tighter tolerances move an ODE's fitted values by a noticeable share of the noise."""
    if not model.curve.native.is_integrated:
        return
    seen = model.training
    theta = model.theta
    seen = seen.take(np.arange(0, seen.panel.n_subjects, 1 + seen.panel.n_subjects // 50))
    problem = model.problem(seen.panel, Threads())
    assert isinstance(problem.curve, NativeSystem)
    moves = integrator_errors(problem, theta, seen.points, problem.curve.tightened())
    if (largest := np.nan_to_num(moves).max()) > 0.01:
        warn(
            "The differential equations are solved too roughly: tighter tolerances move a fitted "
            f"value by {largest:.2g} of the errors' scale. Lower rtol and any atol in curves.ode, "
            "or set max_step below the briefest event in rates.",
            IntegrationWarning,
        )


def warn_about(model: Model) -> None:
    """Warn if a fit may be wrong."""
    if not model.diagnosis.converged:
        warn(explain_failure(model), ConvergenceWarning)
    if model.diagnosis.converged and model.diagnosis.switch:
        warn(describe_switch(model.diagnosis.switch), LikelihoodSwitchWarning)
    for caution in cautions(model):
        warn(caution)
    _check_integrator(model)
    name, size = largest_shift(model)
    if size > LARGE_SHIFT:
        warn(
            f"{describe_shift(name, size)}, so linearising has biased this fit. {go_exact(model)}",
            ApproximationWarning,
        )


def describe_shifts(shifts: list[tuple[str, float]], what: str, result: str) -> str:
    """Sum up many fits' `largest_shift`, if any is large."""
    large = [shift for shift in shifts if shift[1] > LARGE_SHIFT]
    if not large:
        return ""
    worst = describe_shift(*max(large, key=lambda shift: shift[1]))
    return (
        f"Linearising has biased {len(large)} of {len(shifts)} {what}. {worst} in the worst. "
        f"{result} may be affected. {GO_EXACT}"
    )


def warn_of_shifts(shifts: list[tuple[str, float]], what: str, result: str) -> None:
    if text := describe_shifts(shifts, what, result):
        warn(text, ApproximationWarning)
