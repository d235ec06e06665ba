"""Holding out the end of each subject's series."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator

from sksmsn._input import read_column, read_ids
from sksmsn._input.column import plain
from sksmsn._input.ids import HOW_TO_GIVE_IDS
from sksmsn._utils.arguments import check_count
from sksmsn._utils.messages import listing, warn
from sksmsn._utils.typing import Floats, Ints


def last_rows(subject: Ints, time: Floats | None, k: int) -> np.ndarray:
    """Mark each subject's last k rows. Row order stands in for time, and breaks its ties."""
    order = np.lexsort((subject,) if time is None else (time, subject))
    ends = np.bincount(subject).cumsum()
    last = np.empty(len(subject), dtype=bool)
    last[order] = ends[subject[order]] - np.arange(len(subject)) <= k
    return last


def report_short(ids: np.ndarray, short: np.ndarray, k: int, consequence: str) -> None:
    """Warn of subjects with no row before their last k, or refuse if there are no others."""
    if short.all():
        raise ValueError(
            f"No subject has more than k={k} rows, so there is nothing to forecast from. "
            "Lower k, or check the subject ids."
        )
    if short.any():
        warn(
            f"{short.sum()} of {len(ids)} subjects have k={k} rows or fewer and no earlier ones, "
            f"so they {consequence}: {listing(map(plain, ids[short]))}."
            + " Lower k to include them."
            * (k > 1)
        )


class HoldOutLast(BaseCrossValidator):
    """One split that tests on each subject's last k rows and trains on the earlier ones.

    It measures forecasts for subjects that the model has seen. To measure them for new subjects,
    use :class:`~sklearn.model_selection.GroupKFold` with :class:`ForecastScorer`.

    A subject with k rows or fewer stays wholly in the training set, with a warning.

    Parameters
    ----------
    k : int
        The number of rows to hold out from each subject.
    group_col : str or int, default=None
        The column of X that holds subject ids. Without it, pass ``groups=``, which the splitter
        requests under metadata routing.
    time_col : str or int, default=None
        The numeric column that says which rows are last. Default: row order.

    Notes
    -----
    A splitter sees X before any step of a Pipeline, so its columns are those of the raw data.

    Examples
    --------
    >>> from sksmsn.datasets import load_theoph
    >>> from sksmsn.model_selection import HoldOutLast
    >>> X, y = load_theoph(return_X_y=True)
    >>> train, test = next(HoldOutLast(2, group_col="Subject", time_col="Time").split(X))
    >>> len(train), len(test)
    (108, 24)
    """

    __module__ = "sksmsn.model_selection"

    __metadata_request__split: ClassVar = {"groups": True}

    def __init__(self, k: int, group_col: Any = None, time_col: Any = None) -> None:
        check_count("k", k)
        self.k = k
        self.group_col = group_col
        self.time_col = time_col

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Ints, Ints]]:
        """Yield the one split.

        Parameters
        ----------
        X : data frame or array-like of shape (rows, columns)
            One row per measurement.
        y : array-like of shape (rows,), default=None
            Not used.
        groups : array-like of shape (rows,), default=None
            Subject ids, if `group_col` is not set.

        Yields
        ------
        train, test : ndarray of int
            Positions of rows, in increasing order.
        """
        labels = read_ids(X, groups, self.group_col)
        if labels is None:
            raise ValueError(
                f"HoldOutLast needs subject ids, and cannot see the estimator's. {HOW_TO_GIVE_IDS}"
            )
        subject, ids = pd.factorize(labels)
        time = None if self.time_col is None else read_column(X, self.time_col)
        short = np.bincount(subject) <= self.k
        report_short(ids, short, self.k, "stay wholly in the training set")
        test = last_rows(subject, time, self.k) & ~short[subject]
        yield np.flatnonzero(~test), np.flatnonzero(test)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of splits.

        Parameters
        ----------
        X, y, groups : object, default=None
            Not used.

        Returns
        -------
        int
            Always 1.
        """
        return 1
