"""Reaching the mixed model inside pipelines, searches and transforms of y, with its subject ids."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._utils.typing import Floats

#: A transform of y is differenced over this share of each response.
_STEP = 1e-6


@dataclass(frozen=True)
class Target:
    """The way from the user's responses to those of the mixed model."""

    transformers: tuple[Any, ...] = ()  # fitted, and the outermost first

    def forward(self, y: Any) -> Any:
        """Return y as the model sees it, which with no transform is the same object."""
        for transformer in self.transformers:
            y = _each(transformer.transform, y)
        return y

    def inverse(self, values: Floats) -> Floats:
        for transformer in reversed(self.transformers):
            values = _each(transformer.inverse_transform, values)
        return values

    def log_jacobian(self, y: Any, is_measured: np.ndarray) -> float:
        """Return what turns the model's log-likelihood into that of y, which is Σ log |dz/dy|.

        A censored row has a probability and no density, and so adds nothing.
        """
        if not self.transformers:
            return 0.0
        values = np.asarray(y, dtype=float).ravel()
        steps = _STEP * np.where(values == 0, abs(values).mean(), abs(values))
        with np.errstate(all="ignore"):
            slopes = (self.forward(values + steps) - self.forward(values - steps)) / (2 * steps)
            total = float(np.log(abs(slopes[is_measured])).sum())
        if not np.isfinite(total):
            raise ValueError(
                "The transform of y is flat or has no slope at some response, so the model gives y "
                "no likelihood. Use a smooth transform, or judge the model with ForecastScorer."
            )
        return total


def _each(transform: Any, values: Any) -> Floats:
    """Transform the finite values, since scikit-learn's transformers may refuse any others."""
    out = np.array(values, dtype=float)
    if (is_finite := np.isfinite(out)).any():
        out[is_finite] = np.ravel(transform(out[is_finite][:, None]))
    return out


class Unwrapped(NamedTuple):
    """A fitted mixed model, X as it receives it, and the transform that y goes through."""

    model: SMSNNLMERegressor
    X: Any
    target: Target


def _routed(step: Any, method: str, groups: Any) -> dict[str, Any]:
    """``groups`` as a keyword, if metadata routing would deliver it to this method."""
    routing = groups is not None and get_config()["enable_metadata_routing"]
    wanted = routing and get_routing_for_object(step).consumes(method, ["groups"])
    return {"groups": groups} if wanted else {}


def unwrap(estimator: Any, X: Any, groups: Any) -> Unwrapped:
    """Return the fitted mixed model inside `estimator`. X may be None."""
    if hasattr(estimator, "fit"):
        check_is_fitted(estimator)
    if isinstance(estimator, SMSNNLMERegressor):
        return Unwrapped(estimator, X, Target())
    if isinstance(estimator, FrozenEstimator):
        return unwrap(estimator.estimator, X, groups)
    if hasattr(estimator, "best_estimator_"):
        return unwrap(estimator.best_estimator_, X, groups)
    if isinstance(estimator, TransformedTargetRegressor):
        inner = unwrap(estimator.regressor_, X, groups)
        return inner._replace(target=Target((estimator.transformer_, *inner.target.transformers)))
    if not isinstance(estimator, Pipeline):
        raise TypeError(
            f"Cannot use this {type(estimator).__name__}. Pass an SMSNNLMERegressor, a Pipeline "
            "that ends in one, or a search over either with refit=True."
        )
    # Step by step, since a sliced pipeline calls itself unfitted if it ends in a stateless step.
    for _, step in estimator.steps[:-1]:
        if X is not None and step not in (None, "passthrough"):
            X = step.transform(X, **_routed(step, "transform", groups))
    return unwrap(estimator[-1], X, groups)


def transforms_columns(estimator: Any) -> bool:
    """Whether X passes through any step on its way to the mixed model."""
    if isinstance(estimator, Pipeline):
        steps = [step for _, step in estimator.steps[:-1] if step not in (None, "passthrough")]
        return bool(steps) or transforms_columns(estimator[-1])
    inner = ("best_estimator_", "regressor_", "estimator")
    return any(
        transforms_columns(vars(estimator)[name]) for name in inner if name in vars(estimator)
    )


def _last(estimator: Any) -> tuple[Any, str]:
    """Return what ends any pipelines and transforms of y, and the prefix of its fit's arguments."""
    if isinstance(estimator, TransformedTargetRegressor):
        return _last(estimator.regressor)
    if isinstance(estimator, Pipeline):
        last, prefix = _last(estimator[-1])
        return last, f"{estimator.steps[-1][0]}__{prefix}"
    return estimator, ""


def _is_search(estimator: Any) -> bool:
    marks = ("param_grid", "param_distributions", "candidates")
    return hasattr(estimator, "estimator") and any(hasattr(estimator, mark) for mark in marks)


def inner_model(estimator: Any) -> SMSNNLMERegressor | None:
    """Return the mixed model that `estimator` is built on, fitted or not, if there is one."""
    last = _last(estimator)[0]
    if isinstance(last, FrozenEstimator) or _is_search(last):
        return inner_model(last.estimator)
    return last if isinstance(last, SMSNNLMERegressor) else None


def final_step(estimator: Any) -> SMSNNLMERegressor:
    """Return the mixed model that has to end any pipelines and transforms of y."""
    last = _last(estimator)[0]
    if not isinstance(last, SMSNNLMERegressor):
        raise TypeError(
            "estimator must be an SMSNNLMERegressor or a Pipeline that ends in one, "
            f"not {type(last).__name__}."
        )
    return last


def final_input(estimator: Any, X: Any, y: Any, groups: Any) -> Any:
    """Return the X that the mixed model inside `estimator` would be fitted to."""
    if isinstance(estimator, TransformedTargetRegressor):
        return final_input(estimator.regressor, X, y, groups)
    if _is_search(estimator):
        return final_input(estimator.estimator, X, y, groups)
    if not isinstance(estimator, Pipeline):
        return X
    if len(head := clone(estimator[:-1])):
        X = head.fit_transform(X, y, **_routed(head, "fit_transform", groups))
    return final_input(estimator[-1], X, y, groups)


def fit_with_ids(estimator: Any, X: Any, y: Any, groups: Any) -> Any:
    """Fit so that `groups` reaches the mixed model, with metadata routing on or off."""
    if groups is None or inner_model(estimator) is None:
        return estimator.fit(X, y, **_routed(estimator, "fit", groups))
    prefix = "" if get_config()["enable_metadata_routing"] else _last(estimator)[1]
    return estimator.fit(X, y, **{f"{prefix}groups": groups})


def predict_with_ids(estimator: Any, X: Any, groups: Any) -> Floats:
    """Predict so that `groups` reaches the mixed model, with metadata routing on or off."""
    if inner_model(estimator) is None:
        return estimator.predict(X, **_routed(estimator, "predict", groups))
    model, X, target = unwrap(estimator, X, groups)
    return target.inverse(model.predict(X, groups))
