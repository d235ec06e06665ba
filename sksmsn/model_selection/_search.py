"""The stepwise search for covariates, as a scikit-learn estimator."""

from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.metrics import r2_score
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._input.formulas import read_covariates
from sksmsn._input.table import Table
from sksmsn._model.options import check_options
from sksmsn._model.training import feature_cols_for
from sksmsn._utils.arguments import check_choice
from sksmsn._utils.messages import Remark, gathering
from sksmsn._utils.typing import Floats
from sksmsn._wrappers import final_step, fit_with_ids, predict_with_ids, unwrap
from sksmsn.model_selection._candidates import (
    as_covariates,
    columns_of,
    listed,
    may_enter,
    may_leave,
    read_candidates,
)
from sksmsn.model_selection._gathering import warn_once
from sksmsn.model_selection._stepwise import Rule, Stepwise, fit_from
from sksmsn.model_selection._trial import Data

_CRITERIA = ("bic", "aic", "lrt")


class CovariateSearch(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Choose covariates stepwise, first forwards and then backwards.

    Each forward step adds the best candidate, while any improves the criterion. Each backward step
    then drops the one that is needed least. An interaction enters after its main effects, if they
    are candidates, and leaves before them. All fits use the likelihood of the first one. A
    candidate whose fit fails or does not converge is recorded, and never chosen.

    The chosen terms' p-values are too small, and their intervals too narrow, since neither allows
    for the search.

    Parameters
    ----------
    estimator : SMSNNLMERegressor, Pipeline or TransformedTargetRegressor
        The model to start from. It is not changed. Its own `covariates` stay, unless they are
        candidates too.
    candidates : dict
        Columns or formulas by parameter, as in `covariates`. Each term of a formula is a candidate.
    criterion : {"bic", "aic", "lrt"}, default="bic"
        What a step has to improve, or the likelihood-ratio test that it has to pass.
    alpha : pair of float, default=(0.05, 0.01)
        For "lrt", the p-value below which a term enters, and the one below which it stays.
    n_jobs : int, default=None
        The number of fits to run at once, on joblib's active backend.
    verbose : int, default=1
        Whether to show a progress bar on stderr, once a step has run for two seconds.

    Attributes
    ----------
    best_estimator_ : estimator
        A copy of `estimator` with the chosen covariates, fitted to all the data.
    covariates_ : dict
        Its terms, as a list for each parameter that has any.
    steps_ : DataFrame of shape (fits, 13)
        A row for each model that was tried, with each step's best first.

        ``step``, ``direction``, ``parameter``, ``term``
            What was added ("forward") or dropped ("backward"). Step 0 is the "start".
        ``loglik``, ``n_params``, ``aic``, ``bic``, ``converged``
            The attributes of that fit.
        ``change``, ``pvalue``
            Against the model before the step: the change in the criterion, or for "lrt" in the
            log-likelihood, and the χ² test's p-value.
        ``chosen``
            Whether the search took this step.
        ``message``
            What failed or is doubtful, or empty text.
    n_features_in_, feature_names_in_
        Those of `best_estimator_`.

    Examples
    --------
    >>> from sksmsn import SMSNNLMERegressor, curves, datasets
    >>> from sksmsn.model_selection import CovariateSearch
    >>> X, y = datasets.load_phenobarb(return_X_y=True)
    >>> model = SMSNNLMERegressor(curves.compartments(1), distribution="normal", group_col="ID")
    >>> terms = ["log(Wt)", "Apgar"]
    >>> search = CovariateSearch(model, {"log_cl": terms, "log_v": terms}, verbose=0).fit(X, y)
    >>> search.covariates_
    {'log_v': ['log(Wt)'], 'log_cl': ['log(Wt)']}
    """

    __module__ = "sksmsn.model_selection"

    best_estimator_: Any

    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True}

    def __init__(
        self,
        estimator: Any,
        candidates: Any,
        criterion: str = "bic",
        *,
        alpha: tuple[float, float] = (0.05, 0.01),
        n_jobs: int | None = None,
        verbose: int = 1,
    ) -> None:
        self.estimator = estimator
        self.candidates = candidates
        self.criterion = criterion
        self.alpha = alpha
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Run the search.

        Parameters
        ----------
        X : data frame or array-like of shape (rows, columns)
            One row per measurement.
        y : array-like of shape (rows,)
            The responses.
        groups : array-like of shape (rows,), default=None
            Subject ids, if the estimator's `group_col` is not set.

        Returns
        -------
        self
        """
        check_choice("criterion", self.criterion, _CRITERIA)
        _check_alpha(self.alpha)
        check_options(model := final_step(self.estimator))
        if model.reml:
            raise ValueError(
                "REML fits cannot be compared if their fixed effects differ. Search with "
                "reml=False, and then refit the chosen model with reml=True."
            )
        if model is self.estimator:
            self._search(Data(X, y, groups))
        else:
            self._search_inside(Data(X, y, groups))
        for name in "n_features_in_", "feature_names_in_":
            self.__dict__.pop(name, None)
            if hasattr(self.best_estimator_, name):
                setattr(self, name, getattr(self.best_estimator_, name))
        return self

    def _search(self, data: Data) -> None:
        estimator: SMSNNLMERegressor = clone(self.estimator)
        table = Table(data.X)
        own = read_covariates(table, estimator.covariates)
        offered = read_candidates(table, self.candidates)
        with gathering():  # the fits repeat any warning
            features = feature_cols_for(estimator, table, data.y, columns_of(own, offered))
        start = fit_from(estimator.set_params(feature_cols=features), data, None)

        names = start.estimator._model.schema.param_names
        candidates = listed(table, offered, names, "candidates")
        stepwise = Stepwise(
            start,
            listed(table, own, names, "covariates"),
            data,
            Rule(self.criterion, self.alpha),
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        while stepwise.step(may_enter(candidates, stepwise.terms), forward=True):
            pass
        while stepwise.step(may_leave(candidates, stepwise.terms), forward=False):
            pass

        self.best_estimator_ = stepwise.current.estimator
        if self.best_estimator_.likelihood_ == "linearized":  # which the steps had to insist on
            self.best_estimator_.set_params(likelihood=estimator.likelihood)
        self.covariates_ = as_covariates(stepwise.terms)
        self.steps_ = stepwise.table()
        warn_once(stepwise.outcomes, "The search", _doubts(stepwise))

    def _search_inside(self, data: Data) -> None:
        """Put a search in place of the wrapper's last step, and afterwards its result."""
        wrapper = clone(self.estimator)
        if isinstance(wrapper, Pipeline):
            name, last = wrapper.steps[-1]
            wrapper.steps[-1] = name, clone(self).set_params(estimator=last)
            inner = fit_with_ids(wrapper, data.X, data.y, data.groups)[-1]
            wrapper.steps[-1] = name, inner.best_estimator_
        else:
            assert isinstance(wrapper, TransformedTargetRegressor)
            wrapper.regressor = clone(self).set_params(estimator=wrapper.regressor)
            inner = fit_with_ids(wrapper, data.X, data.y, data.groups).regressor_
            wrapper.regressor = clone(inner.best_estimator_)
            wrapper.regressor_ = inner.best_estimator_
        self.best_estimator_ = wrapper
        self.covariates_ = inner.covariates_
        self.steps_ = inner.steps_

    def predict(self, X: Any, groups: Any = None) -> Floats:
        """Forecast each row with `best_estimator_`.

        Parameters
        ----------
        X : data frame or array-like of shape (rows, columns)
            The rows to forecast.
        groups : array-like of shape (rows,), default=None
            Subject ids, if the estimator's `group_col` is not set.

        Returns
        -------
        ndarray of shape (rows,)
        """
        check_is_fitted(self)
        return predict_with_ids(self.best_estimator_, X, groups)

    def score(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> float:
        """Return R² of :meth:`predict`.

        Parameters
        ----------
        X, y, groups, sample_weight
            As in :meth:`~sksmsn.SMSNNLMERegressor.score`.

        Returns
        -------
        float
        """
        model, inner_X, target = unwrap(self, X, groups)
        if target.transformers:
            return float(r2_score(y, self.predict(X, groups), sample_weight=sample_weight))
        return model.score(inner_X, y, groups, sample_weight)


def _check_alpha(alpha: Any) -> None:
    is_pair = np.shape(alpha) == (2,)
    if not (is_pair and all(isinstance(level, Real) and 0 < float(level) < 1 for level in alpha)):
        raise ValueError(
            "alpha must be two levels between 0 and 1, for a term to enter and to stay, such as "
            f"(0.05, 0.01), not {alpha!r}."
        )


def _doubts(stepwise: Stepwise) -> list[Remark]:
    """Return what the search itself has to warn of."""
    texts = [f"Of the chosen model: {text}" for text in stepwise.current.outcome.cautions]
    if errors := [outcome.error for outcome in stepwise.outcomes if outcome.error]:
        texts.append(
            f"{len(errors)} of {len(stepwise.outcomes)} fits failed, and steps_ says why. "
            f"The first raised {errors[0]}"
        )
    return [Remark(UserWarning, text) for text in texts]
