"""One fit of a comparison or a search, as a worker runs it."""

from collections.abc import Mapping
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.utils import _safe_indexing

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._model.advice import cautions, largest_shift
from sksmsn._model.attributes import information_criteria
from sksmsn._model.model import Model
from sksmsn._solvers.joint import has_too_many_effects
from sksmsn._utils.messages import Remark, gathering
from sksmsn._utils.typing import Ints
from sksmsn._wrappers import fit_with_ids, inner_model, unwrap
from sksmsn.model_selection._forecast import ForecastScorer
from sksmsn.model_selection._scorer import WithIds

#: The fitted attributes that a comparison reports.
CRITERIA = ("loglik", "n_params", "aic", "bic", "converged", "boundary")

Split = tuple[Ints, Ints]


class Data(NamedTuple):
    """The arguments of ``fit``, and the subject ids however they were given."""

    X: Any
    y: Any
    groups: Any
    ids: np.ndarray | None = None

    def take(self, rows: Ints) -> "Data":
        return Data(*(None if part is None else _safe_indexing(part, rows) for part in self))


class Outcome(NamedTuple):
    """The criteria of a fit and its test scores, or why there are none."""

    criteria: Mapping[str, Any] = {}  # empty if it failed, or is no mixed model
    scores: Mapping[str, float] = {}
    error: str = ""
    shift: tuple[str, float] = ("", 0.0)  # see `largest_shift`
    cautions: tuple[str, ...] = ()
    remarks: tuple[Remark, ...] = ()  # the warnings that it would have given
    could_be_exact: bool = True
    n_censored: int = 0
    drops_ties: bool = False
    restricted: SMSNNLMERegressor | None = None  # a REML fit, whose terms have to be compared

    @classmethod
    def of(cls, estimator: SMSNNLMERegressor, remarks: list[Remark]) -> "Outcome":
        model = estimator._model
        return cls(
            criteria={name: getattr(estimator, f"{name}_") for name in CRITERIA},
            shift=largest_shift(model),
            cautions=tuple(cautions(model)),
            remarks=tuple(remarks),
            could_be_exact=not has_too_many_effects(model.training.panel),
            n_censored=int(np.count_nonzero(model.training.panel.sides)),
            drops_ties=model.theta.noise.drops_ties,
        )

    @classmethod
    def failed(cls, error: Exception) -> "Outcome":
        return cls(error=f"{type(error).__name__}: {error}")

    @property
    def did_not_converge(self) -> bool:
        return not self.criteria.get("converged", True)


def run_trial(data: Data, scorers: dict[str, Any], task: tuple[Any, Split | None]) -> Outcome:
    """Fit one estimator to all the data, or to one split of them and score it."""
    estimator, split = task
    try:
        if split is None:
            return _fit_to_all(clone(estimator), data)
        return _fit_and_score(clone(estimator), data.take(split[0]), data.take(split[1]), scorers)
    except Exception as error:  # the other estimators' results are still wanted
        return Outcome.failed(error)


def _fit_to_all(estimator: Any, data: Data) -> Outcome:
    if inner_model(estimator) is None:  # which has no criteria to report
        return Outcome()
    with gathering() as remarks:
        fit_with_ids(estimator, data.X, data.y, data.groups)
    fitted, _, target = unwrap(estimator, None, None)
    model = fitted._model
    outcome = Outcome.of(fitted, remarks)._replace(restricted=fitted if model.reml else None)
    loglik = model.loglik + target.log_jacobian(data.y, _is_measured(model))
    return outcome._replace(criteria={**outcome.criteria, **information_criteria(model, loglik)})


def _is_measured(model: Model) -> np.ndarray:
    return (model.training.panel.sides == 0)[model.order.argsort()]


def _fit_and_score(estimator: Any, train: Data, test: Data, scorers: dict[str, Any]) -> Outcome:
    with gathering() as remarks:
        fit_with_ids(estimator, train.X, train.y, train.groups)
        scores = {name: _score(scorer, estimator, train, test) for name, scorer in scorers.items()}
    if inner_model(estimator) is None:
        return Outcome(scores=scores, remarks=tuple(remarks))
    return Outcome.of(unwrap(estimator, None, None).model, remarks)._replace(scores=scores)


def _score(scorer: Any, estimator: Any, train: Data, test: Data) -> float:
    X, y, groups, ids = test
    if isinstance(scorer, ForecastScorer) and inner_model(estimator) is None:
        return scorer._score_regressor(estimator, X, y, ids, known=train.ids)
    if groups is not None and "groups" in signature(scorer).parameters:
        return float(scorer(estimator, X, y, groups=groups))
    if groups is not None and type(scorer).__module__.startswith("sklearn."):
        estimator = WithIds(estimator, groups)
    return float(scorer(estimator, X, y))
