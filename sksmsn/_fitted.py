"""The check that an argument is a fitted estimator."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._model import Model


def fitted_model(estimator: Any) -> Model:
    if not isinstance(estimator, SMSNNLMERegressor):
        raise TypeError(
            f"model must be a fitted SMSNNLMERegressor, not {type(estimator).__name__}. Take "
            "it from a search with search.best_estimator_, or a pipeline with pipeline[-1]."
        )
    check_is_fitted(estimator)
    return estimator._model
