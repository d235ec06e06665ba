"""Ranking the distributions."""

from collections.abc import Iterable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import GroupKFold, check_cv

from sksmsn._components.mixing import DISTRIBUTIONS, resolve_distribution
from sksmsn._input import read_ids
from sksmsn._input.ids import HOW_TO_GIVE_IDS
from sksmsn._input.table import as_list, read_vector
from sksmsn._model.advice import LARGE_SHIFT, describe_shift, warn_of_shifts
from sksmsn._model.options import has_limits, may_go_exact
from sksmsn._utils.messages import warn
from sksmsn._utils.progress import run_tasks
from sksmsn.exceptions import ApproximationWarning
from sksmsn.model_selection._forecast import ForecastScorer
from sksmsn.model_selection._scorer import log_likelihood_scorer
from sksmsn.model_selection._split import HoldOutLast
from sksmsn.model_selection._trial import CRITERIA, Outcome, Split, run_trial
from sksmsn.model_selection._wrappers import final_input, final_step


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
    row with its reason.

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
    model = final_step(estimator)[0]
    if isinstance(y, str):  # the splitter's complaint would miss the cause
        read_vector(y, "y", 0)
    asked = as_list(DISTRIBUTIONS if distributions is None else distributions)
    names = list(dict.fromkeys(resolve_distribution(name).name for name in asked))
    if not names:
        raise ValueError("distributions is empty. Name at least one, or pass None for all.")
    if cv is None and scoring is not None:
        raise ValueError("scoring is used only in cross-validation. Pass cv too, such as cv=5.")
    scorers = {} if cv is None else _scorers(scoring, cv)
    splits = [] if cv is None else _splits(estimator, X, y, groups, cv)

    tasks = [(name, split) for name in names for split in (None, *splits)]

    def run(likelihood: str, *silent: type[Warning]) -> list[Outcome]:
        silent = (ApproximationWarning, UserWarning, *silent)
        trial = partial(run_trial, estimator, (X, y, groups), scorers, likelihood, silent)
        return run_tasks(trial, tasks, n_jobs=n_jobs, verbose=verbose, label="fits")

    likelihood = model.likelihood
    if likelihood == "auto":
        likelihood = (
            "exact" if has_limits(model, final_input(estimator, X, y, groups)) else "linearized"
        )
    retry = may_go_exact(model) and likelihood != "exact"
    outcomes = run(likelihood, *[ConvergenceWarning] * retry)
    if retry and not all(one.criteria.get("converged", True) for one in outcomes):
        outcomes = run(likelihood := "exact")
    warn_of_shifts([one.shift for one in outcomes], "fits", "The ranking")
    size = 1 + len(splits)
    by_name = {name: outcomes[j * size : (j + 1) * size] for j, name in enumerate(names)}

    table = _tabulate(by_name, list(scorers))
    table.attrs["likelihood"] = likelihood
    if table["rank"].isna().all():
        warn(f"No distribution could be ranked. {table.index[0]}: {table['message'].iloc[0]}")
    return table


def _scorers(scoring: Any, cv: Any) -> dict[str, Any]:
    if scoring is None:
        scoring = ForecastScorer(cv.k) if isinstance(cv, HoldOutLast) else log_likelihood_scorer
    if isinstance(scoring, str) or callable(scoring):
        scoring = {"score": scoring}
    check_scoring(scoring=scoring)
    named = scoring if isinstance(scoring, dict) else {name: name for name in as_list(scoring)}
    return {name: check_scoring(scoring=scorer) for name, scorer in named.items()}


def _splits(estimator: Any, X: Any, y: Any, groups: Any, cv: Any) -> list[Split]:
    # In a pipeline, group_col names a column of the transformed X.
    group_col = final_step(estimator)[0].group_col
    ids = read_ids(final_input(estimator, X, y, groups), groups, group_col)
    if ids is None:
        raise ValueError(f"Cross-validation needs the estimator's subject ids. {HOW_TO_GIVE_IDS}")
    if isinstance(cv, Integral):
        if not 2 <= int(cv) <= (subjects := len(pd.unique(ids))):
            raise ValueError(f"cv={cv} must lie between 2 and the number of subjects, {subjects}.")
        cv = GroupKFold(cv)
    splits = list(check_cv(cv).split(X, y, ids))
    if not splits:
        raise ValueError("cv gave no splits. A generator can be used only once: pass the splitter.")
    return splits


def _tabulate(outcomes: dict[str, list[Outcome]], score_names: list[str]) -> pd.DataFrame:
    """Build the table from each distribution's whole fit, followed by its folds."""
    index = pd.Index(list(outcomes), name="distribution")
    failed = dict.fromkeys(CRITERIA, np.nan) | {"converged": False, "boundary": False}
    table = pd.DataFrame([whole.criteria or failed for whole, *_ in outcomes.values()], index)
    table["n_params"] = table["n_params"].astype("Int64")
    table.insert(CRITERIA.index("bic"), "delta_aic", table["aic"] - table["aic"].min())
    folds = {
        name: np.array(
            [[fold.scores.get(name, np.nan) for fold in row[1:]] for row in outcomes.values()]
        )
        for name in score_names
    }
    for name, scores in folds.items():
        # One failed fold voids the mean: the others alone could not be compared across rows.
        table[f"cv_{name}"] = scores.mean(axis=1)
    loss = table["aic"]
    if folds:
        scores, loss = folds[score_names[0]], -table[f"cv_{score_names[0]}"]
        gaps = pd.DataFrame(scores[loss.fillna(np.inf).argmin()] - scores, index)
        table["delta_cv"] = loss - loss.min()
        table["delta_cv_se"] = gaps.sem(axis=1, skipna=False)
    table.insert(0, "rank", loss.rank(method="min").astype("Int64"))
    table["message"] = [_message(*row) for row in outcomes.values()]
    return table.sort_values("rank", kind="stable")


def _message(whole: Outcome, *folds: Outcome) -> str:
    notes = [whole.error] if whole.error else []
    if not whole.criteria.get("converged", True):
        notes.append("The fit did not converge.")
    notes += whole.cautions
    if whole.shift[1] > LARGE_SHIFT:
        notes.append(f"{describe_shift(*whole.shift)}.")
    errors = [fold.error for fold in folds if fold.error and fold.error != whole.error]
    if errors:
        notes.append(f"{len(errors)} of {len(folds)} folds failed, the first with {errors[0]}")
    if unconverged := sum(not fold.criteria.get("converged", True) for fold in folds):
        notes.append(f"{unconverged} of {len(folds)} folds did not converge.")
    return " ".join(notes)
