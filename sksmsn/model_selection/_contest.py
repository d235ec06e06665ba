"""Fit several estimators to the same data and folds, on one likelihood."""

import copy
from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.metrics import check_scoring
from sklearn.model_selection import GroupKFold, check_cv

from sksmsn._input import read_ids
from sksmsn._input.ids import HOW_TO_GIVE_IDS
from sksmsn._input.table import Table, as_list, read_vector
from sksmsn._model.options import LIKELIHOODS, may_go_exact, needs_exact
from sksmsn._model.spans import have_same_fixed_effects
from sksmsn._utils.arguments import check_choice
from sksmsn._utils.progress import run_tasks
from sksmsn._wrappers import final_input, inner_model
from sksmsn.model_selection._forecast import ForecastScorer
from sksmsn.model_selection._scorer import log_likelihood_scorer
from sksmsn.model_selection._split import HoldOutLast
from sksmsn.model_selection._trial import Data, Outcome, Split, run_trial


class Contest(NamedTuple):
    """The outcomes, by estimator: of its fit to all the data, and then of its folds."""

    outcomes: dict[Any, list[Outcome]]
    likelihood: str
    score_names: list[str]

    @property
    def fits(self) -> list[Outcome]:
        return [outcome for row in self.outcomes.values() for outcome in row]


def run_contest(
    estimators: Mapping[Any, Any],
    data: Data,
    cv: Any,
    scoring: Any,
    *,
    n_jobs: int | None,
    verbose: int,
) -> Contest:
    """Fit and score each estimator. None of them is changed."""
    if isinstance(data.y, str):  # the splitter's complaint would miss the cause
        read_vector(data.y, "y", 0)
    if cv is None and scoring is not None:
        raise ValueError("scoring is used only in cross-validation. Pass cv too, such as cv=5.")
    estimators = {name: clone(estimator) for name, estimator in estimators.items()}
    models = {name: inner_model(estimator) for name, estimator in estimators.items()}
    mixed = {name: model for name, model in models.items() if model is not None}
    inputs = {name: final_input(estimators[name], data.X, data.y, data.groups) for name in mixed}
    likelihood = _common_likelihood(mixed, inputs)
    may_switch = likelihood != "exact" and all(map(may_go_exact, mixed.values()))

    scorers: dict[str, Any] = {}
    splits: list[Split] = []
    if cv is not None:
        scorers = _scorers(scoring, cv, _time_col(mixed, data.X))
        data = data._replace(ids=_ids(mixed, inputs, data))
        splits = _splits(cv, data)
    tasks = [(estimator, split) for estimator in estimators.values() for split in (None, *splits)]

    def run(likelihood: str) -> list[Outcome]:
        for model in mixed.values():
            model.set_params(likelihood=likelihood)
        trial = partial(run_trial, data, scorers)
        return run_tasks(trial, tasks, n_jobs=n_jobs, verbose=verbose, label="fits")

    outcomes = run(likelihood)
    may_switch &= all(outcome.could_be_exact for outcome in outcomes)
    if may_switch and any(outcome.did_not_converge for outcome in outcomes):
        likelihood = "exact"
        outcomes = run(likelihood)
    size = 1 + len(splits)
    by_name = {name: outcomes[j * size : (j + 1) * size] for j, name in enumerate(estimators)}
    _check_restricted({name: row[0] for name, row in by_name.items()})
    return Contest(by_name, likelihood, list(scorers))


def _common_likelihood(models: Mapping[Any, Any], inputs: Mapping[Any, Any]) -> str:
    """Return the likelihood that all the models can use, or raise if there is none."""
    for model in models.values():
        check_choice("likelihood", model.likelihood, ("auto", *LIKELIHOODS))
    restricted = [name for name, model in models.items() if model.reml]
    if restricted and (others := [name for name in models if name not in restricted]):
        raise ValueError(
            f"{restricted[0]!r} has reml=True and {others[0]!r} has not, so their likelihoods "
            "cannot be compared. Set reml=False in all the models."
        )
    linearised = [name for name, model in models.items() if model.likelihood == "linearized"]
    exact = [
        name
        for name, model in models.items()
        if name not in linearised
        and (model.likelihood == "exact" or needs_exact(model, inputs[name]))
    ]
    if exact and linearised:
        raise ValueError(
            f'{linearised[0]!r} has likelihood="linearized", but {exact[0]!r} needs the exact '
            'one, so they cannot be compared. Use likelihood="auto" in the first.'
        )
    return "exact" if exact else "linearized"


def _check_restricted(outcomes: Mapping[Any, Outcome]) -> None:
    fits = [(name, one.restricted._model) for name, one in outcomes.items() if one.restricted]
    for name, model in fits[1:]:
        if not have_same_fixed_effects(fits[0][1], model):
            raise ValueError(
                f"{fits[0][0]!r} and {name!r} differ in their fixed effects, so their REML fits "
                "cannot be compared. Set reml=False in all the models."
            )


def _time_col(models: Mapping[Any, Any], X: Any) -> Any:
    """Return a `time_col` by which all the estimators can be scored on the same last rows."""
    columns = [model.time_col for model in models.values()]
    labels = Table(X).labels or ()
    return next((column for column in columns if column is not None and column in labels), None)


def _scorers(scoring: Any, cv: Any, time_col: Any) -> dict[str, Any]:
    if scoring is None:
        scoring = ForecastScorer(cv.k) if isinstance(cv, HoldOutLast) else log_likelihood_scorer
    if isinstance(scoring, str) or callable(scoring):
        scoring = {"score": scoring}
    check_scoring(scoring=scoring)
    named = scoring if isinstance(scoring, dict) else {name: name for name in as_list(scoring)}
    scorers = {name: check_scoring(scoring=scorer) for name, scorer in named.items()}
    for name, scorer in scorers.items():
        if isinstance(scorer, ForecastScorer) and scorer.time_col is None:
            scorers[name] = copy.copy(scorer)
            scorers[name].time_col = time_col
    return scorers


def _ids(models: Mapping[Any, Any], inputs: Mapping[Any, Any], data: Data) -> np.ndarray:
    """Return the subjects of the first model that has any."""
    for name, model in models.items():
        # In a pipeline, group_col names a column of the transformed X.
        if (ids := read_ids(inputs[name], data.groups, model.group_col)) is not None:
            return ids
    if (ids := read_ids(data.X, data.groups, None)) is None:
        raise ValueError(f"Cross-validation needs the estimator's subject ids. {HOW_TO_GIVE_IDS}")
    return ids


def _splits(cv: Any, data: Data) -> list[Split]:
    if isinstance(cv, Integral):
        if not 2 <= int(cv) <= (subjects := len(pd.unique(data.ids))):
            raise ValueError(f"cv={cv} must lie between 2 and the number of subjects, {subjects}.")
        cv = GroupKFold(cv)
    splits = list(check_cv(cv).split(data.X, data.y, data.ids))
    if not splits:
        raise ValueError("cv gave no splits. A generator can be used only once: pass the splitter.")
    return splits
