"""Linear combinations of the coefficients, with their laws in small samples."""

from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sksmsn._estimator import SMSNNLMERegressor, fitted_model
from sksmsn._model.advice import largest_shift, warn_of_shifts
from sksmsn._model.report import errors_of
from sksmsn._model.report.intervals import small_sample_law
from sksmsn._utils.messages import warn
from sksmsn._utils.typing import Floats


class Law(NamedTuple):
    """An estimate, over its standard error times `widening`, has Student's t law with `df`."""

    df: float
    widening: float


class Coefficients:
    """A fit's coefficients, and their sampling error."""

    def __init__(self, estimator: SMSNNLMERegressor, caller: str) -> None:
        self.model = model = fitted_model(estimator)
        model.require_training(caller)
        if not model.diagnosis.converged:
            warn(f"The fit has not converged, so do not rely on {caller}.", ConvergenceWarning)
        warn_of_shifts([largest_shift(model)], "fits", f"The result of {caller}")
        errors = errors_of(model, "auto", estimator)
        self.beta = model.theta.beta
        self.is_free = ~model.is_fixed
        p = len(self.beta)
        #: Their covariance is root rootᵀ. Its row is NaN for one that has no standard error.
        self.root: Floats = np.where(self.is_free[:, None], errors.root[:p], 0.0)
        self._df, self._widening = (part[:p] for part in small_sample_law(errors))
        self._reasons = errors.reasons

    def law(self, involved: np.ndarray) -> Law:
        """Return the law of whichever marked coefficient has the fewest replicates."""
        free = np.flatnonzero(involved & self.is_free)
        if not len(free):
            return Law(np.nan, np.nan)
        limiting = free[self._df[free].argmin()]
        return Law(float(self._df[limiting]), float(self._widening[limiting]))

    def obstacle(self, involved: np.ndarray) -> str:
        """Say why the marked coefficients cannot be tested, if they cannot."""
        names = np.array(self.model.schema.coef_names)[involved & self.is_free].tolist()
        for name in names:
            if name in self._reasons:
                return f"{name} has no standard error: {self._reasons[name]}"
        return "no degrees of freedom are left" if self.law(involved).df == 0 else ""
