"""Forward selection, and then backward elimination."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._model.precedent import Precedent
from sksmsn._utils.messages import Remark, gathering
from sksmsn._utils.progress import run_tasks
from sksmsn.model_selection._candidates import Candidate, as_covariates
from sksmsn.model_selection._ranking import criteria_of, message_of
from sksmsn.model_selection._trial import Data, Outcome

#: A fit whose terms contain another's should come no further than this below it in log-likelihood.
#: Linearised likelihoods are taken at different points, and so may differ a little either way.
_SLACK = 1.0


class Fitted(NamedTuple):
    estimator: SMSNNLMERegressor
    remarks: list[Remark]

    @property
    def outcome(self) -> Outcome:
        return Outcome.of(self.estimator, self.remarks)

    @property
    def merit(self) -> tuple[bool, float]:
        """What ranks fits of one model."""
        model = self.estimator._model
        return model.diagnosis.converged, model.criterion


def fit_from(estimator: SMSNNLMERegressor, data: Data, precedent: Precedent | None) -> Fitted:
    with gathering() as remarks:
        return Fitted(clone(estimator)._fit_from(precedent, data.X, data.y, data.groups), remarks)


def _best_fit(
    estimator: SMSNNLMERegressor,
    data: Data,
    precedent: Precedent,
    is_enough: Callable[[Fitted], bool],
) -> Fitted:
    """Fit from the precedent and, unless that is enough, from the usual starts too."""
    fits = []
    for start in precedent, None:
        try:
            fits.append(fit_from(estimator, data, start))
        except (ValueError, ArithmeticError):
            if start is None and not fits:
                raise
        if fits and is_enough(fits[-1]):
            break
    return max(fits, key=lambda fit: fit.merit)


def _try(data: Data, precedent: Precedent, least: float, estimator: SMSNNLMERegressor) -> Outcome:
    """Fit one candidate's model, whose criterion should be at `least` this."""
    try:
        return _best_fit(estimator, data, precedent, lambda fit: fit.merit >= (True, least)).outcome
    except Exception as error:  # the other candidates are still wanted
        return Outcome.failed(error)


class Rule(NamedTuple):
    """What decides on a step."""

    criterion: str  # "aic", "bic" or "lrt"
    alpha: tuple[float, float]  # for "lrt": the levels at which a term enters, and stays

    def gain(self, current: Outcome, changed: Outcome, forward: bool) -> float:
        """Return a number that is positive for a change worth making, and larger for a better."""
        if self.criterion != "lrt":
            return float(current.criteria[self.criterion] - changed.criteria[self.criterion])
        log_p = _log_pvalue(current, changed, forward)
        return np.log(self.alpha[0]) - log_p if forward else log_p - np.log(self.alpha[1])


def _log_pvalue(current: Outcome, changed: Outcome, forward: bool) -> float:
    """Return the log of the likelihood-ratio test's p-value, which may itself underflow."""
    small, large = (current, changed) if forward else (changed, current)
    statistic = 2 * (large.criteria["loglik"] - small.criteria["loglik"])
    df = large.criteria["n_params"] - small.criteria["n_params"]
    if df < 1:  # the term's coefficients are held
        return 0.0
    log_p = stats.chi2.logsf(statistic, df)
    # Far out, the tail is twice the density.
    return float(log_p if np.isfinite(log_p) else np.log(2) + stats.chi2.logpdf(statistic, df))


class Stepwise:
    """A search's current model, and the record of every fit."""

    def __init__(
        self,
        start: Fitted,
        terms: Sequence[Candidate],
        data: Data,
        rule: Rule,
        *,
        n_jobs: int | None,
        verbose: int,
    ) -> None:
        self.current = start
        self.terms = list(terms)
        self.outcomes = [start.outcome]
        self._rows = [_row(0, "start", None, self.outcomes[0]) | {"chosen": True}]
        self._data = data
        self._rule = rule
        self._run = partial(run_tasks, n_jobs=n_jobs, verbose=verbose)

    def step(self, candidates: Sequence[Candidate], forward: bool) -> bool:
        """Add or drop the best of these candidates, and return whether one was good enough."""
        if not candidates:
            return False
        number = self._rows[-1]["step"] + 1
        direction = "forward" if forward else "backward"
        model = self.current.estimator._model
        precedent = Precedent.of(model)
        least = model.criterion - _SLACK if forward else -np.inf
        changes = [self._changed(candidate, forward) for candidate in candidates]
        estimators = list(map(self._with_terms, changes))
        trial = partial(_try, self._data, precedent, least)
        outcomes = self._run(trial, estimators, label=f"step {number}, {direction}")

        before = self.current.outcome
        gains = np.array([self._gain(before, outcome, forward) for outcome in outcomes])
        best = int(gains.argmax())
        is_taken = bool(gains[best] > 0)
        if is_taken:
            # A warm start stays near its precedent, so a step is checked from the usual starts.
            self.current = _best_fit(estimators[best], self._data, precedent, lambda _: False)
            self.terms = changes[best]
            outcomes[best] = self.current.outcome

        self.outcomes += outcomes
        for j in np.argsort(-gains, kind="stable"):
            row = _row(number, direction, candidates[j], outcomes[j])
            if np.isfinite(gains[j]):
                row |= self._evidence(before, outcomes[j], forward)
            self._rows.append(row | {"chosen": is_taken and j == best})
        return is_taken

    def _changed(self, candidate: Candidate, forward: bool) -> list[Candidate]:
        if forward:
            return [*self.terms, candidate]
        return [term for term in self.terms if term != candidate]

    def _with_terms(self, terms: list[Candidate]) -> SMSNNLMERegressor:
        estimator = self.current.estimator
        return clone(estimator).set_params(
            covariates=as_covariates(terms), likelihood=estimator.likelihood_
        )

    def _gain(self, before: Outcome, outcome: Outcome, forward: bool) -> float:
        if outcome.error or outcome.did_not_converge:
            return -np.inf
        return float(np.nan_to_num(self._rule.gain(before, outcome, forward), nan=-np.inf))

    def _evidence(self, before: Outcome, outcome: Outcome, forward: bool) -> dict[str, float]:
        name = "loglik" if self._rule.criterion == "lrt" else self._rule.criterion
        return {
            "change": outcome.criteria[name] - before.criteria[name],
            "pvalue": np.exp(_log_pvalue(before, outcome, forward)),
        }

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows).astype({"n_params": "Int64", "chosen": bool})


def _row(step: int, direction: str, term: Candidate | None, outcome: Outcome) -> dict[str, Any]:
    criteria = criteria_of(outcome)
    return {
        "step": step,
        "direction": direction,
        "parameter": np.nan if term is None else term.parameter,
        "term": np.nan if term is None else term.item,
        **{name: criteria[name] for name in ("loglik", "n_params", "aic", "bic")},
        "change": np.nan,
        "pvalue": np.nan,
        "converged": criteria["converged"],
        "chosen": False,
        "message": message_of(outcome),
    }
