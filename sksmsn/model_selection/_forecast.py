"""Scoring forecasts of each subject's last rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import get_scorer, make_scorer, mean_absolute_error
from sklearn.utils import _safe_indexing

from sksmsn._input import Rows, match_subjects, read_column
from sksmsn._input.column import plain
from sksmsn._kernels.panel import Panel
from sksmsn._model.model import Model
from sksmsn._utils.arguments import check_count
from sksmsn._utils.messages import listing, warn
from sksmsn.model_selection._scorer import SubjectScorer
from sksmsn.model_selection._split import last_rows, report_short
from sksmsn.model_selection._wrappers import WithIds, unwrap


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

    def __init__(
        self,
        k: int,
        metric: Callable[..., Any] | str = mean_absolute_error,
        *,
        greater_is_better: bool | None = None,
        time_col: Any = None,
    ) -> None:
        check_count("k", k)
        self.k = k
        self.metric = metric
        self.greater_is_better = greater_is_better
        self.time_col = time_col
        # A search would turn a later error into a score of NaN.
        _as_scorer(metric, greater_is_better)

    def __call__(self, estimator: Any, X: Any, y: Any, groups: Any = None) -> float:
        """Return the score.

        Parameters
        ----------
        estimator : estimator
            A fitted :class:`~sksmsn.SMSNNLMERegressor`, or a Pipeline or a search that ends in one.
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
        time = None if self.time_col is None else read_column(X, self.time_col)
        model, X = unwrap(estimator, X, groups)
        rows = self._read(model, X, y, groups, need_ids=True)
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
        scorer = _as_scorer(self.metric, self.greater_is_better)
        limits = [rows.clipped(np.full(len(y), end))[late] for end in (-np.inf, np.inf)]
        return float(scorer(WithIds(model, ids[late], limits), _safe_indexing(X, late), y[late]))

    def __repr__(self) -> str:
        return f"ForecastScorer({self.k}, metric={getattr(self.metric, '__name__', self.metric)!s})"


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
