"""Reaching the mixed model inside pipelines and searches, and getting subject ids to it."""

from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._utils.typing import Floats


def _routed(step: Any, method: str, groups: Any) -> dict[str, Any]:
    """``groups`` as a keyword, if metadata routing would deliver it to this method."""
    routing = groups is not None and get_config()["enable_metadata_routing"]
    wanted = routing and get_routing_for_object(step).consumes(method, ["groups"])
    return {"groups": groups} if wanted else {}


def unwrap(estimator: Any, X: Any, groups: Any) -> tuple[SMSNNLMERegressor, Any]:
    """Return the fitted mixed model inside `estimator`, and X as that model receives it."""
    check_is_fitted(estimator)
    if isinstance(estimator, SMSNNLMERegressor):
        return estimator, X
    if isinstance(estimator, FrozenEstimator):
        return unwrap(estimator.estimator, X, groups)
    if hasattr(estimator, "best_estimator_"):
        return unwrap(estimator.best_estimator_, X, groups)
    if not isinstance(estimator, Pipeline):
        raise TypeError(
            f"Cannot score this {type(estimator).__name__}. Pass an SMSNNLMERegressor, a Pipeline "
            "that ends in one, or a search over either with refit=True."
        )
    # Step by step, since a sliced pipeline calls itself unfitted if it ends in a stateless step.
    for _, step in estimator.steps[:-1]:
        if step not in (None, "passthrough"):
            X = step.transform(X, **_routed(step, "transform", groups))
    return unwrap(estimator[-1], X, groups)


def final_step(estimator: Any) -> tuple[SMSNNLMERegressor, str]:
    """Return the mixed model that ends a pipeline, and the prefix of its parameters."""
    prefix = ""
    while isinstance(estimator, Pipeline):
        prefix, estimator = f"{prefix}{estimator.steps[-1][0]}__", estimator[-1]
    if not isinstance(estimator, SMSNNLMERegressor):
        raise TypeError(
            "estimator must be an SMSNNLMERegressor or a Pipeline that ends in one, "
            f"not {type(estimator).__name__}."
        )
    return estimator, prefix


def final_input(estimator: Any, X: Any, y: Any, groups: Any) -> Any:
    """Return the X that a pipeline's mixed model would be fitted to."""
    while isinstance(estimator, Pipeline):
        if len(head := clone(estimator[:-1])):
            X = head.fit_transform(X, y, **_routed(head, "fit_transform", groups))
        estimator = estimator[-1]
    return X


def fit_with_ids(estimator: Any, X: Any, y: Any, groups: Any) -> Any:
    """Fit a model or a pipeline so that `groups` arrives, with metadata routing on or off."""
    if groups is None:
        return estimator.fit(X, y)
    prefix = "" if get_config()["enable_metadata_routing"] else final_step(estimator)[1]
    return estimator.fit(X, y, **{f"{prefix}groups": groups})


class WithIds(RegressorMixin, BaseEstimator):
    """A fitted model bound to some rows' ids, since scikit-learn's scorers call ``predict(X)``.

    Forecasts are clipped to any `limits`, a pair of arrays.
    """

    def __init__(self, estimator: Any, groups: Any, limits: Any = None) -> None:
        self.estimator = estimator
        self.groups = groups
        self.limits = limits

    def predict(self, X: Any) -> Floats:
        model, X = unwrap(self.estimator, X, self.groups)
        forecasts = model.predict(X, self.groups)
        return forecasts if self.limits is None else forecasts.clip(*self.limits)
