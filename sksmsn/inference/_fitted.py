"""The check that an argument is a fitted estimator."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._model import Model


def fitted_model(estimator: Any) -> Model:
    if not isinstance(estimator, SMSNNLMERegressor):
        raise TypeError(
            f"Expected a fitted SMSNNLMERegressor, not a {type(estimator).__name__}. "
            "From a Pipeline pass pipeline[-1], and from a search its best_estimator_."
        )
    check_is_fitted(estimator)
    return estimator._model
