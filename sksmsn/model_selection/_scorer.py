"""What the scorers share, and the one that scores by likelihood."""

from typing import Any

from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.metadata_routing import MetadataRequest

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._input import Rows, read_rows
from sksmsn._utils.typing import Floats
from sksmsn._wrappers import inner_model, predict_with_ids, unwrap


class WithIds(RegressorMixin, BaseEstimator):
    """A fitted model bound to some rows' ids, since scikit-learn's scorers call ``predict(X)``."""

    def __init__(self, estimator: Any, groups: Any) -> None:
        self.estimator = estimator
        self.groups = groups

    def predict(self, X: Any) -> Floats:
        return predict_with_ids(self.estimator, X, self.groups)


class SubjectScorer:
    """A scorer that asks for ``groups`` under metadata routing."""

    def get_metadata_routing(self) -> MetadataRequest:
        """Request ``groups``.

        Returns
        -------
        MetadataRequest
        """
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="groups", alias=True)
        return request

    def _require_responses(self, y: Any) -> None:
        if y is None:
            raise ValueError(f"{self!r} needs the responses, but y is None.")

    def _read(self, model: SMSNNLMERegressor, X: Any, y: Any, groups: Any, need_ids: bool) -> Rows:
        rows = read_rows(model._model.schema, X, y, groups)
        if need_ids and rows.ids is None:
            raise ValueError(
                f"{self!r} got no subject ids. Set the estimator's group_col and keep that column "
                "in X, or pass groups=, which scikit-learn hands to scorers only after "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        return rows


class LogLikelihoodScorer(SubjectScorer):
    """Score by the marginal log-likelihood of the test rows, per row. Greater is better.

    Pass it as ``scoring=log_likelihood_scorer``. Unlike R², it sees the skewness and the tails, so
    it tells distributions apart. It is linearised or exact as the fit was, so do not use it to
    search over `likelihood`.

    The test rows are scored as new subjects, with no history, which suits a split by subject such
    as :class:`~sklearn.model_selection.GroupKFold`. To judge what a subject's history adds, use
    :class:`ForecastScorer`.

    Inside a :class:`~sklearn.compose.TransformedTargetRegressor`, the likelihood is that of the
    original y.

    Parameters
    ----------
    estimator : estimator
        A fitted :class:`~sksmsn.SMSNNLMERegressor`, or a Pipeline or a search that ends in one.
    X : data frame or array-like of shape (rows, columns)
        The test rows.
    y : array-like of shape (rows,)
        Their responses.
    groups : array-like of shape (rows,), default=None
        Subject ids, if the estimator's `group_col` is not set. Requested under metadata routing.

    Returns
    -------
    float
    """

    def __call__(self, estimator: Any, X: Any, y: Any, groups: Any = None) -> float:
        if inner_model(estimator) is None:
            raise TypeError(
                f"Cannot score this {type(estimator).__name__} by its likelihood, which takes an "
                "SMSNNLMERegressor or a Pipeline that ends in one. Use scoring=ForecastScorer(k)."
            )
        model, X, target = unwrap(estimator, X, groups)
        self._require_responses(y)
        z = target.forward(y)
        rows = self._read(model, X, z, groups, need_ids=model._model.training.ids is not None)
        jacobian = target.log_jacobian(y, rows.restore(rows.panel.sides) == 0)
        return (model.log_likelihood(X, z, groups) + jacobian) / len(rows.order)

    def __repr__(self) -> str:
        return "log_likelihood_scorer"

    def __reduce__(self) -> str:
        # A saved search then holds the public name, and no private class.
        return "log_likelihood_scorer"


log_likelihood_scorer = LogLikelihoodScorer()
log_likelihood_scorer.__module__ = "sksmsn.model_selection"
