"""Scoring forecasts of each subject's last rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import get_scorer, make_scorer, mean_absolute_error
from sklearn.utils import _safe_indexing

from sksmsn._input import Rows, match_subjects, read_column, read_ids
from sksmsn._input.column import plain
from sksmsn._kernels.panel import Panel
from sksmsn._model.model import Model
from sksmsn._utils.arguments import check_count
from sksmsn._utils.messages import listing, warn
from sksmsn._utils.typing import Floats
from sksmsn._wrappers import inner_model, predict_with_ids, unwrap
from sksmsn.exceptions import MissingGroupsWarning
from sksmsn.model_selection._scorer import SubjectScorer
from sksmsn.model_selection._split import last_rows, report_short


class ForecastScorer(SubjectScorer):
    """Score forecasts of each subject's last k rows from its earlier ones. Greater is better.

    A loss is negated, as in scikit-learn, so ``-0.12`` with
    :func:`~sklearn.metrics.mean_absolute_percentage_error` is a MARD of 12%. If the model has
    limits, forecasts are censored as the responses are, so one that agrees with a censored row
    has no error.

    How a subject is forecast depends on what the model knows of it:

    - A new subject, as under :class:`~sklearn.model_selection.GroupKFold`, is conditioned on its
      rows before the last k, with no refit. So is one whose rows repeat those in the fit, as in a
      training score. With k rows or fewer, such a subject is left out, with a warning.
    - Up to k further rows of a known subject, as under :class:`HoldOutLast`, are all forecast from
      its history in the fit. With more than k, the early ones replace that history, with a warning.

    Any other scikit-learn regressor can be scored too, as a baseline. It predicts the same last
    rows, but cannot learn from a new subject's earlier ones. Forecasts from a
    :class:`~sklearn.compose.TransformedTargetRegressor` are scored on the original scale of y.

    Parameters
    ----------
    k : int
        The number of rows to forecast for each subject.
    metric : callable or str, default=mean_absolute_error
        ``metric(y_true, y_pred)`` over all the forecast rows, or the name of a scikit-learn scorer.
        The default is defined where y is zero, and has a finite mean under heavy tails, which a
        squared error may lack.
    greater_is_better : bool, default=None
        Whether a callable `metric` is a score, such as R², rather than a loss. By default this is
        found by trying it on perfect and imperfect forecasts.
    time_col : str or int, default=None
        The numeric column that says which rows are last, in X as it is before any Pipeline.
        Default: the estimator's `time_col`, or failing that, row order.
    group_col : str or int, default=None
        The column of subject ids, for a regressor that is no mixed model. Without it or ``groups``,
        all that regressor's test rows are scored, with a warning.

    Examples
    --------
    >>> from sklearn.metrics import mean_absolute_percentage_error
    >>> from sklearn.model_selection import cross_val_score
    >>> from sksmsn import SMSNNLMERegressor, curves
    >>> from sksmsn.datasets import load_theoph
    >>> from sksmsn.model_selection import ForecastScorer, HoldOutLast
    >>> X, y = load_theoph(return_X_y=True)
    >>> model = SMSNNLMERegressor(
    ...     curves.one_compartment_oral, random=["log_cl", "log_ka"], group_col="Subject"
    ... )
    >>> scorer = ForecastScorer(2, metric=mean_absolute_percentage_error)
    >>> cross_val_score(model, X, y, scoring=scorer, cv=HoldOutLast(2, "Subject")).round(3)
    array([-0.123])
    """

    __module__ = "sksmsn.model_selection"

    group_col: Any = None  # for a scorer that was saved before it had one

    def __init__(
        self,
        k: int,
        metric: Callable[..., Any] | str = mean_absolute_error,
        *,
        greater_is_better: bool | None = None,
        time_col: Any = None,
        group_col: Any = None,
    ) -> None:
        check_count("k", k)
        self.k = k
        self.metric = metric
        self.greater_is_better = greater_is_better
        self.time_col = time_col
        self.group_col = group_col
        # A search would turn a later error into a score of NaN.
        _as_scorer(metric, greater_is_better)

    def __call__(self, estimator: Any, X: Any, y: Any, groups: Any = None) -> float:
        """Return the score.

        Parameters
        ----------
        estimator : estimator
            A fitted regressor, which may be a Pipeline or a search.
        X : data frame or array-like of shape (rows, columns)
            The test rows.
        y : array-like of shape (rows,)
            Their responses.
        groups : array-like of shape (rows,), default=None
            Subject ids, if the estimator's `group_col` is not set. Requested under metadata
            routing.

        Returns
        -------
        float
        """
        self._require_responses(y)
        if inner_model(estimator) is None:
            return self._score_regressor(estimator, X, y, read_ids(X, groups, self.group_col))
        time = self._times(X)
        model, X, target = unwrap(estimator, X, groups)
        rows = self._read(model, X, target.forward(y), groups, need_ids=True)
        assert rows.ids is not None
        panel, subject = rows.panel, rows.restore(rows.panel.subject)
        last = last_rows(subject, rows.restore(panel.time) if time is None else time, self.k)
        continuing, long = _continues_history(model._model, rows), panel.sizes > self.k
        if (replaced := rows.ids[continuing & long]).size:
            warn(
                f"{len(replaced)} subjects from the fit have more than k={self.k} new rows, whose "
                f"early ones replace their history: {listing(map(plain, replaced))}. Give "
                "ForecastScorer the same k as HoldOutLast, or give new subjects new ids."
            )
        report_short(rows.ids, ~(continuing | long), self.k, "are not scored")

        y, ids = rows.restore(panel.y), rows.ids[subject]
        early, late = np.flatnonzero(~last), np.flatnonzero(last & (continuing | long)[subject])
        if len(early):
            model = model.condition(_safe_indexing(X, early), y[early], ids[early])
        limits = [rows.clipped(np.full(len(y), end))[late] for end in (-np.inf, np.inf)]
        forecasts = model.predict(_safe_indexing(X, late), ids[late]).clip(*limits)
        return self._measure(target.inverse(y[late]), target.inverse(forecasts))

    def _times(self, X: Any) -> Floats | None:
        return None if self.time_col is None else read_column(X, self.time_col)

    def _score_regressor(
        self, regressor: Any, X: Any, y: Any, ids: np.ndarray | None, known: Any = None
    ) -> float:
        """Score the rows that a mixed model would be scored on, if it knew the subjects `known`."""
        forecasts = np.ravel(predict_with_ids(regressor, X, ids))
        observed = np.ravel(np.asarray(y, dtype=float))
        if ids is None:
            warn(
                f"{self!r} has no subject ids for this regressor, so it scores all the test rows. "
                "That is right under HoldOutLast. Give ForecastScorer its own group_col.",
                MissingGroupsWarning,
            )
            return self._measure(observed, forecasts)
        subject, distinct = pd.factorize(ids)
        scored = np.bincount(subject) > self.k
        if known is not None:
            scored |= match_subjects(pd.unique(known), distinct) >= 0
        elif not scored.any():  # so these rows must follow those of the fit
            scored[:] = True
        report_short(distinct, ~scored, self.k, "are not scored")
        late = last_rows(subject, self._times(X), self.k) & scored[subject]
        return self._measure(observed[late], forecasts[late])

    def _measure(self, observed: Floats, forecasts: Floats) -> float:
        scorer = _as_scorer(self.metric, self.greater_is_better)
        return float(scorer(_Echo(), forecasts, observed))

    def __repr__(self) -> str:
        return f"ForecastScorer({self.k}, metric={getattr(self.metric, '__name__', self.metric)!s})"


class _Echo(RegressorMixin, BaseEstimator):
    """Hands finished forecasts to a scikit-learn scorer, which insists on calling ``predict``."""

    def predict(self, forecasts: Floats) -> Floats:
        return forecasts


def _as_scorer(metric: Any, greater_is_better: bool | None) -> Any:
    if isinstance(metric, str):
        if greater_is_better is not None:
            raise ValueError(f"metric={metric!r} has its sign already. Drop greater_is_better.")
        return get_scorer(metric)
    if not callable(metric):
        raise TypeError(
            "metric must be a function metric(y_true, y_pred) or the name of a scorer, "
            f"not {metric!r}."
        )
    if greater_is_better is None:
        greater_is_better = _rewards_accuracy(metric)
    return make_scorer(metric, greater_is_better=greater_is_better)


def _rewards_accuracy(metric: Callable[..., Any]) -> bool:
    """Whether a perfect forecast scores above poor ones. A name would not tell for a lambda."""
    truth, error = np.array([3.0, 4.0, 6.0, 9.0]), np.array([2.0, 0.5, 2.5, 1.0])
    unclear = ValueError(
        f"Cannot tell whether {metric!r} is a loss or a score. It must take (y_true, y_pred) and "
        "return a number; if it does, pass greater_is_better=False or True."
    )
    try:
        perfect, high, low = (float(metric(truth, truth + side * error)) for side in (0, 1, -1))
    except Exception as cause:
        raise unclear from cause
    if not (high < perfect > low or high > perfect < low):
        raise unclear
    return perfect > high


def _continues_history(model: Model, rows: Rows) -> np.ndarray:
    """For each subject: whether the model knows it, and from other rows than these."""
    assert rows.ids is not None
    continuing = np.zeros(len(rows.ids), dtype=bool)
    if model.known.ids is None:
        return continuing
    source = match_subjects(model.known.ids, rows.ids)
    if (known := np.flatnonzero(source >= 0)).size:
        past, new = model.known.panel.take(source[known]), rows.panel.take(known)
        timed = model.schema.time_col is not None
        repeated = np.isin(_row_keys(new, timed), _row_keys(past, timed))
        continuing[known] = np.bincount(new.subject, repeated) < np.minimum(new.sizes, past.sizes)
    return continuing


def _row_keys(panel: Panel, timed: bool) -> np.ndarray:
    columns = np.column_stack([panel.subject, panel.features, panel.y, panel.time * timed])
    return pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()
