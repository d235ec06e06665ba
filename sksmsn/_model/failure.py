"""Word a fit's failure to converge from its status, and say what may mend it."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from sksmsn._components.dispersion import total_variances
from sksmsn._input.shifts import subject_parameters
from sksmsn._kernels.noise import CONSTANT, VANISHING
from sksmsn._model.model import Model
from sksmsn._model.runaway import explain_runaway
from sksmsn._solvers.journal import Status
from sksmsn._utils.messages import listing
from sksmsn._utils.threads import Threads

#: What follows "The fit has not converged after so many iterations", where the status says more.
_CAUSES = {
    Status.CYCLING: ": they go round without nearing a solution",
    Status.DIVERGED: ": its likelihood fell away, or became undefined",
    Status.UNSTABLE: ": it does not stay at the best point that it found",
    Status.STALLED: ": it makes no more progress, though it may be short of the maximum",
}
#: A ridge is put down to the coefficients with at least this part of the largest share in it.
_PART_OF_RIDGE = 0.1
#: Residuals grow with the curve if the rank correlation of their sizes is above this,
_LEAST_TREND = 0.2
#: and above this many of its standard errors.
_TREND_ERRORS = 3
#: A curve comes close to zero if its smallest value is below this share of its largest.
_NEAR_ZERO = 0.01
#: A parameter belongs on the log scale if this share of the subjects have one sign,
_ONE_SIGN = 0.9
#: and yet zero lies within this many deviations of their median.
_REACH = 3


def explain_failure(model: Model) -> str:
    """Say why a fit has not converged, and what may help."""
    diagnosis = model.diagnosis
    if diagnosis.saved_failure:
        return diagnosis.saved_failure
    if diagnosis.ridge is not None:
        involved = diagnosis.ridge > _PART_OF_RIDGE * diagnosis.ridge.max()
        names = np.array(model.schema.coef_names)[involved]
        cause = (
            "The fit has not converged: it rests on a ridge, where the data do not determine "
            f"{listing(names.tolist())}."
        )
        if model.training.panel.is_censored:
            cause += " That happens where every row that depends on a coefficient is censored."
    else:
        detail = _CAUSES.get(diagnosis.status, "")
        cause = f"The fit has not converged after {diagnosis.n_iter} iterations{detail}."
    if meanings := explain_runaway(model, model.theta.beta):
        return f"{cause} Do not rely on its estimates. {' '.join(meanings)}"
    return f"{cause} Do not rely on its estimates. To mend it, {'; or '.join(_advice(model))}."


def _advice(model: Model) -> Iterator[str]:
    """Yield what the user can do, the most promising first."""
    if model.diagnosis.status is Status.MAX_ITER:
        yield "raise max_iter"
    if not model.exact:
        without = " with reml=False" if model.reml else ""
        yield f'use likelihood="exact"{without}, which needs no linearisation'
    if reason := _reason_for_combined_errors(model):
        yield f'use error_model="combined", since {reason}'
    if names := _unlogged(model):
        yield f"put {listing(names)} on the log scale, if the sign is known"
    if model.diagnosis.ridge is not None or len(model.random) < 2:
        yield "try another init, or a curve with fewer parameters"
    else:
        yield "try another init, or fewer random effects"


@np.errstate(all="ignore")
def _reason_for_combined_errors(model: Model) -> str:
    panel = model.training.panel
    fitted = model.problem(panel, Threads()).evaluate(model.training.points)
    error_model = model.theta.noise.model
    if error_model in VANISHING and not abs(fitted).min() > _NEAR_ZERO * abs(fitted).max():
        return "the curve comes close to zero"
    if error_model == CONSTANT and np.isfinite(fitted).all() and np.ptp(fitted) > 0:
        residuals = panel.scaled(panel.y - fitted)
        trend = np.corrcoef(stats.rankdata(abs(fitted)), stats.rankdata(abs(residuals)))[0, 1]
        if trend > max(_LEAST_TREND, _TREND_ERRORS / np.sqrt(len(fitted))):
            return "the residuals grow with the fitted values"
    return ""


def _unlogged(model: Model) -> list[str]:
    """Return the parameters that have one sign, though their distribution reaches across zero."""
    phi = subject_parameters(model.training.panel, model.training.points)
    spread = np.sqrt(total_variances(model.theta))[: phi.shape[1]]
    one_sign = np.maximum((phi > 0).mean(axis=0), (phi < 0).mean(axis=0)) > _ONE_SIGN
    reaches_zero = _REACH * spread > abs(np.median(phi, axis=0))
    names = np.array(model.schema.param_names)[one_sign & reaches_zero].tolist()
    # Names such as log_cl, lcl and lKa mark a parameter that is a log already.
    return [name for name in names if not name.lower().startswith("l")]
