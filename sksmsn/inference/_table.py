"""The table of parameters that a paper reports."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from sksmsn._input.shifts import typical_parameters
from sksmsn._model.advice import largest_shift, warn_of_shifts
from sksmsn._model.model import Model
from sksmsn._model.report import errors_of, wald_table
from sksmsn._model.report.errors import Errors
from sksmsn._model.report.intervals import moved
from sksmsn._model.report.quantities import infinite_estimates
from sksmsn._utils.arguments import check_confidence
from sksmsn._utils.interrupts import defer_interrupts, interruptibly
from sksmsn._utils.messages import unknown_choice, warn
from sksmsn._utils.typing import Floats
from sksmsn._wrappers import unwrap
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.diagnostics._shrinkage import shrinkage_of
from sksmsn.inference._variability import Measure, Variability

_COLUMNS = ["estimate", "rse", "lower", "upper", "cv", "shrinkage"]
_MATRICES = ("D[", "subgroup_D[")
#: Slopes are differenced over this share of a standard error.
_STEP = 1e-3
#: Gauss–Hermite's rule, for the moments of a transformed normal variable.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(31)


class Transform(NamedTuple):
    """How a coefficient is shown."""

    label: str
    function: Callable[[float], Any] = float

    def __call__(self, *values: float) -> Floats:
        return np.array([float(interruptibly(self.function, value)) for value in values])


def _read_transform(name: str, given: Any) -> Transform:
    if given is None:
        return Transform(name)
    if callable(given):
        called = getattr(given, "__name__", "")
        return Transform(f"{called if called.isidentifier() else 'f'}({name})", given)
    if isinstance(given, tuple | list) and len(given) == 2 and callable(given[1]):
        return Transform(str(given[0]), given[1])
    raise TypeError(
        f"transforms[{name!r}] must be a function, a pair such as ('F', scipy.special.expit) or "
        f"None, not {given!r}."
    )


def _read_transforms(model: Model, transforms: Any) -> dict[str, Transform]:
    """Return every coefficient's transform."""
    names = model.schema.coef_names
    out = {name: Transform(name) for name in names}
    for name in model.schema.param_names:
        if name.startswith("log_"):
            plain = name.removeprefix("log_")
            out[name] = Transform(f"exp({name})" if plain in names else plain, np.exp)
    if not isinstance(transforms, Mapping | None):
        raise TypeError(f"transforms must be a dict by coefficient, not {transforms!r}.")
    for name, given in (transforms or {}).items():
        if name not in names:
            raise unknown_choice("coefficient in transforms", name, names)
        out[name] = _read_transform(name, given)
    return out


def _row(estimate: float, error: float, limits: Floats) -> dict[str, float]:
    lower, upper = np.sort(limits)
    rse = 100 * np.divide(error, abs(estimate))
    return {"estimate": estimate, "rse": rse, "lower": lower, "upper": upper}


def _transformed_row(wald: pd.Series, transform: Transform) -> dict[str, float]:
    estimate, error = wald["estimate"], wald["std_error"]
    if np.isnan(error):
        return {"estimate": transform(estimate)[0]}
    below, middle, above = transform(*(estimate + _STEP * error * np.array([-1, 0, 1])))
    limits = transform(wald["lower"], wald["upper"])
    if (limits[0] - middle) * (limits[1] - middle) > 0:
        raise ValueError(
            f"The transform {transform.label} turns within the interval of {wald.name!r}, so it "
            "does not carry the limits over. Use inference.derive for it."
        )
    return _row(middle, abs(above - below) / (2 * _STEP), limits)


def _measure_row(measure: Measure, values: pd.Series, errors: Errors, z: float) -> dict[str, float]:
    """Use the delta method. An estimate that rests on a boundary is taken as known."""
    estimate = measure.function(values)
    if measure.source in errors.reasons:
        return {"estimate": estimate}
    root = np.nan_to_num(errors.reported_root())
    sizes = np.linalg.norm(root, axis=1)
    slopes = np.zeros(len(values))
    for j in range(len(errors.model.theta.beta), len(values)):
        if sizes[j] > 0:
            step = (
                _STEP * min(sizes[j], abs(values.iloc[j]) or np.inf) * (np.arange(len(values)) == j)
            )
            change = measure.function(values + step) - measure.function(values - step)
            slopes[j] = change / (2 * step[j])
    error = float(np.linalg.norm(slopes @ root))
    return _row(estimate, error, moved(measure.quantity, estimate, z * error * np.array([-1, 1])))


def _cv(transform: Transform, centre: float, sd: float) -> float:
    """Return the coefficient of variation of a transformed normal variable."""
    values = transform(*(centre + sd * _NODES))
    shares = _WEIGHTS / _WEIGHTS.sum()
    mean = shares @ values
    return float(100 * np.sqrt(shares @ (values - mean) ** 2) / abs(mean))


@defer_interrupts
def parameter_table(
    model: Any, *, transforms: Any = None, confidence: float = 0.95
) -> pd.DataFrame:
    """Return the estimates as a paper reports them.

    The rows are the coefficients, then the spreads and correlations of the random effects, the size
    of the errors, and whatever else was estimated. A parameter such as ``log_cl`` is shown as
    ``cl``. Its covariates' coefficients stay on the log scale, where that of ``log(Wt)`` is an
    exponent.

    Parameters
    ----------
    model : SMSNNLMERegressor or Pipeline
        A fitted model.
    transforms : dict, default=None
        By coefficient: a monotone function, a pair of a label and a function, or None to leave a
        log as it is. For example, ``{"logit_f": ("f", expit), "log_cl.Sex[M]": np.exp}``.
    confidence : float, default=0.95
        The probability that an interval covers.

    Returns
    -------
    DataFrame of shape (parameters, 6)
        What does not apply is NaN, and ``attrs["reasons"]`` explains each missing interval.

        ``estimate``, ``lower``, ``upper``
            On the transformed scale. A random effect's spread is on the scale that was fitted.
        ``rse``
            The standard error, as a percentage of the estimate.
        ``cv``
            The coefficient of variation, in percent, that a spread gives its transformed parameter.
            For a log it is ``100 √(exp(sd²) − 1)``.
        ``shrinkage``
            In percent, from :func:`~sksmsn.diagnostics.shrinkage`.

    Notes
    -----
    Under heavy tails the exponential of a random effect has no variance. So for any distribution
    but the normal, a spread is a "robust sd": the interquartile range over 1.349. Its ``cv`` is
    that of a normal effect with this standard deviation. Correlations are those among subjects of
    equal weight.
    """
    check_confidence(confidence)
    estimator = unwrap(model, None, None).model
    fitted = estimator._model
    fitted.require_training("parameter_table", "estimates() lists those.")
    shown = _read_transforms(fitted, transforms)
    if not fitted.diagnosis.converged:
        warn("The fit has not converged, so do not report this table.", ConvergenceWarning)
    warn_of_shifts([largest_shift(fitted)], "fits", "The table")
    errors = errors_of(fitted, "auto", estimator)
    wald = wald_table(errors, confidence)
    shrinkage = shrinkage_of(ConditionalFit.of(estimator, None, None, None))
    z = stats.norm.isf((1 - float(confidence)) / 2)
    typical = typical_parameters(fitted.training.panel, fitted.theta.beta)
    measures = list(Variability(fitted).measures())

    rows = []
    with np.errstate(all="ignore"):
        for name, transform in shown.items():
            rows.append((transform.label, name, _transformed_row(wald.loc[name], transform)))
        for measure in measures:
            row = _measure_row(measure, wald["estimate"], errors, z)
            row["shrinkage"] = shrinkage.get(measure.effect, np.nan)
            if measure.is_relative:
                row["cv"] = 100 * row["estimate"]
            elif measure.parameter is not None:
                transform = shown[fitted.schema.param_names[measure.parameter]]
                row["cv"] = _cv(transform, typical[measure.parameter], row["estimate"])
            rows.append((measure.quantity.name, measure.source, row))
        infinite = infinite_estimates(fitted)
        for name in _others(wald, len(shown), measures):
            row = _transformed_row(wald.loc[name], Transform(name))
            rows.append((name, name, row | {"estimate": infinite.get(name, row["estimate"])}))

    labels, sources, cells = zip(*rows, strict=True)
    table = pd.DataFrame(list(cells), pd.Index(labels, name="parameter"), _COLUMNS, dtype=float)
    reasons = wald.attrs["reasons"]
    pairs = zip(labels, sources, strict=True)
    table.attrs["reasons"] = {label: reasons[name] for label, name in pairs if name in reasons}
    return table


def _others(wald: pd.DataFrame, n_coefficients: int, measures: list[Measure]) -> list[str]:
    """Return the estimates that no earlier row stands for, such as λ and ν."""
    covered = {measure.source for measure in measures}
    rest = wald.index[n_coefficients:]
    return [name for name in rest if name not in covered and not name.startswith(_MATRICES)]
