"""Ranking distributions, or whole models."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from sklearn.base import clone

from sksmsn._components.mixing import DISTRIBUTIONS, resolve_distribution
from sksmsn._input.table import as_list
from sksmsn._utils.messages import Remark, listing
from sksmsn._wrappers import final_step, inner_model
from sksmsn.model_selection._contest import Contest, run_contest
from sksmsn.model_selection._gathering import warn_once
from sksmsn.model_selection._ranking import tabulate
from sksmsn.model_selection._trial import Data


def compare_distributions(
    estimator: Any,
    X: Any,
    y: Any,
    groups: Any = None,
    cv: Any = None,
    *,
    distributions: Iterable[str] | None = None,
    scoring: Any = None,
    n_jobs: int | None = None,
    verbose: int = 1,
) -> pd.DataFrame:
    """Fit each distribution, and rank them by AIC or by cross-validation.

    Every fit keeps the estimator's other settings, and all use one likelihood. Under
    ``likelihood="auto"`` that is the linearised one, unless the model has limits, or any fit or
    fold then fails to converge. A fit that fails, such as one that a fixed `nu` does not suit, is a
    row with its reason. The fits' warnings are gathered into one.

    Parameters
    ----------
    estimator : SMSNNLMERegressor or Pipeline
        The model, or a Pipeline that ends in it. It is not changed.
    X : data frame or array-like of shape (rows, columns)
        One row per measurement.
    y : array-like of shape (rows,)
        The responses.
    groups : array-like of shape (rows,), default=None
        Subject ids, if the estimator's `group_col` is not set. Either way they reach the splitter,
        the fits and the scorers, with metadata routing on or off.
    cv : int, splitter or iterable of (train, test), default=None
        An integer splits the subjects into that many folds. None does not cross-validate.
    distributions : list of str, default=None
        The distributions to fit. Default: all eight.
    scoring : str, callable, list or dict, default=None
        As in :func:`~sklearn.model_selection.cross_validate`. Of several scorers, the first ranks.
        Default: :func:`log_likelihood_scorer`, or ``ForecastScorer(k)`` under ``HoldOutLast(k)``.
    n_jobs : int, default=None
        The number of fits to run at once, on joblib's active backend.
    verbose : int, default=1
        Whether to show a progress bar on stderr, once the job has run for two seconds.

    Returns
    -------
    DataFrame of shape (distributions, columns)
        Indexed by distribution, best first. ``attrs["likelihood"]`` names the one that was used.

        ``rank``
            By AIC, or with `cv` by the mean test score. Missing where that could not be found.
        ``loglik``, ``n_params``, ``aic``, ``bic``, ``converged``, ``boundary``
            The attributes of the fit to all the data.
        ``delta_aic``
            The distance from the lowest AIC.
        ``cv_score``, or ``cv_<name>`` for each of several scorers
            The mean test score over the folds. Greater is better.
        ``delta_cv``, ``delta_cv_se``
            The distance from the best mean score, and its standard error from the differences
            fold by fold. The error is rough, since folds share training rows.
        ``message``
            What failed, did not converge or is doubtful, or empty text.

    Examples
    --------
    >>> from sksmsn import SMSNNLMERegressor, curves
    >>> from sksmsn.datasets import load_theoph
    >>> from sksmsn.model_selection import compare_distributions
    >>> X, y = load_theoph(return_X_y=True)
    >>> model = SMSNNLMERegressor(
    ...     curves.one_compartment_oral, random=["log_cl", "log_ka"], group_col="Subject"
    ... )
    >>> compare_distributions(model, X, y, verbose=0).index[0]
    'skew-t'
    """
    final_step(estimator)
    asked = as_list(DISTRIBUTIONS if distributions is None else distributions)
    estimators = {resolve_distribution(name).name: clone(estimator) for name in asked}
    if not estimators:
        raise ValueError("distributions is empty. Name at least one, or pass None for all.")
    for name, own in estimators.items():
        final_step(own).set_params(distribution=name)
    data = Data(X, y, groups)
    contest = run_contest(estimators, data, cv, scoring, n_jobs=n_jobs, verbose=verbose)
    return _ranked(contest, "distribution")


def compare_models(
    models: Mapping[Any, Any],
    X: Any,
    y: Any,
    cv: Any = None,
    *,
    groups: Any = None,
    scoring: Any = None,
    n_jobs: int | None = None,
    verbose: int = 1,
) -> pd.DataFrame:
    """Fit each model on one likelihood, and rank them by AIC or by cross-validation.

    The likelihood is the exact one if any model asks for it or needs it, or if under
    ``likelihood="auto"`` any linearised fit or fold fails to converge. A model inside a
    :class:`~sklearn.compose.TransformedTargetRegressor` gets the likelihood of the original y, so a
    fit to logs can be compared with one to the responses themselves.

    Parameters
    ----------
    models : dict
        Estimators by name, which are not changed. Each is an :class:`~sksmsn.SMSNNLMERegressor`, a
        Pipeline, a search or a transform of y around one, or any other scikit-learn regressor. The
        last has no likelihood, so it is ranked only with `cv` and a scorer of its forecasts.
    X : data frame or array-like of shape (rows, columns)
        One row per measurement.
    y : array-like of shape (rows,)
        The responses.
    cv, groups, scoring, n_jobs, verbose
        As in :func:`compare_distributions`. The folds follow the first mixed model's subjects.

    Returns
    -------
    DataFrame of shape (models, columns)
        The table of :func:`compare_distributions`, indexed by name. Its further column
        ``likelihood`` has "linearized" or "exact", and is missing for a model that has none.

    Raises
    ------
    ValueError
        If the models cannot share a likelihood. REML fits need the same fixed effects, and cannot
        be compared with others.

    Examples
    --------
    >>> from sksmsn import SMSNNLMERegressor, curves
    >>> from sksmsn.datasets import load_theoph
    >>> from sksmsn.model_selection import compare_models
    >>> X, y = load_theoph(return_X_y=True)
    >>> models = {
    ...     errors: SMSNNLMERegressor(
    ...         curves.one_compartment_oral,
    ...         random=["log_cl", "log_ka"],
    ...         distribution="normal",
    ...         error_model=errors,
    ...         group_col="Subject",
    ...     )
    ...     for errors in ["constant", "combined"]
    ... }
    >>> compare_models(models, X, y, verbose=0).index[0]
    'combined'
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError(
            "models must be a dict of at least one estimator by name, such as "
            f"{{'plain': model, 'serial': other}}, not {models!r}."
        )
    contest = run_contest(models, Data(X, y, groups), cv, scoring, n_jobs=n_jobs, verbose=verbose)
    table = _ranked(contest, "model")
    used = pd.Series(contest.likelihood, table.index).where(
        [inner_model(models[name]) is not None for name in table.index]
    )
    table.insert(table.columns.get_loc("loglik"), "likelihood", used)
    return table


def _ranked(contest: Contest, what: str) -> pd.DataFrame:
    table = tabulate(contest, what)
    doubts = []
    if table["rank"].isna().all():
        doubts.append(f"No {what} could be ranked. {table.index[0]}: {table['message'].iloc[0]}")
    elif what == "model" and (failed := _failed(contest)):
        # Among the distributions, failures are to be expected, as where one does not suit `nu`.
        first = table["message"][failed[0]]
        doubts.append(f"{listing(failed)} could not be ranked. {failed[0]}: {first}")
    fits = [whole for whole, *_ in contest.outcomes.values() if whole.criteria]
    if len({fit.drops_ties for fit in fits}) > 1:
        doubts.append(
            "The models with t errors do not count the rows that the curve meets exactly, so their "
            "likelihoods, AIC and BIC cannot be compared with the others'. Leave those rows out."
        )
    if len({fit.n_censored for fit in fits}) > 1:
        doubts.append(
            "The models censor different rows, so their likelihoods, AIC and BIC cannot be "
            "compared. Give them all the same limits."
        )
    warn_once(contest.fits, "The ranking", [Remark(UserWarning, text) for text in doubts])
    return table


def _failed(contest: Contest) -> list[Any]:
    return [name for name, row in contest.outcomes.items() if any(one.error for one in row)]
