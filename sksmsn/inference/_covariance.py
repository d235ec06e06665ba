"""The covariance matrix behind the standard errors."""

import pandas as pd

from sksmsn._estimator import SMSNNLMERegressor, fitted_model
from sksmsn._model.report import errors_of
from sksmsn._utils.interrupts import defer_interrupts


@defer_interrupts
def parameter_covariance(model: SMSNNLMERegressor, kind: str = "auto") -> pd.DataFrame:
    """Return the estimates' covariance matrix, for contrasts and the delta method.

    Parameters
    ----------
    model : SMSNNLMERegressor
        A fitted model.
    kind : {"auto", "hessian", "score", "sandwich"}, default="auto"
        As in :meth:`~sksmsn.SMSNNLMERegressor.standard_errors`.

    Returns
    -------
    DataFrame of shape (parameters, parameters)
        Labelled as the standard errors are, and NaN where they are.
    """
    fitted = fitted_model(model)
    fitted.require_training("parameter_covariance")
    return errors_of(fitted, kind, model).covariance()
