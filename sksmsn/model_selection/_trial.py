"""One fit of a comparison, as a worker runs it."""

from inspect import signature
from typing import Any, NamedTuple

from sklearn.base import clone
from sklearn.utils import _safe_indexing

from sksmsn._model.advice import cautions, largest_shift, silencing
from sksmsn._utils.typing import Ints
from sksmsn.model_selection._wrappers import WithIds, final_step, fit_with_ids

#: The fitted attributes that a comparison reports.
CRITERIA = ("loglik", "n_params", "aic", "bic", "converged", "boundary")

Split = tuple[Ints, Ints]


class Outcome(NamedTuple):
    """The criteria of a fit and its test scores, or why there are none."""

    criteria: dict[str, Any]
    scores: dict[str, float]
    error: str = ""
    shift: tuple[str, float] = ("", 0.0)  # see `largest_shift`
    cautions: tuple[str, ...] = ()


def run_trial(
    estimator: Any,
    data: tuple[Any, Any, Any],
    scorers: dict[str, Any],
    likelihood: str,
    silent: tuple[type[Warning], ...],
    task: tuple[str, Split | None],
) -> Outcome:
    """Fit one distribution to ``(X, y, groups)``, or to one split of them and score it."""
    distribution, split = task
    try:
        estimator = clone(estimator)
        model = final_step(estimator)[0].set_params(
            distribution=distribution, likelihood=likelihood
        )
        with silencing(*silent):
            fit_with_ids(estimator, *(data if split is None else _take(data, split[0])))
        criteria = {name: getattr(model, f"{name}_") for name in CRITERIA}
        scores, doubts = {}, tuple(cautions(model._model)) if split is None else ()
        if split is not None:
            test = _take(data, split[1])
            scores = {name: _score(scorers[name], estimator, *test) for name in scorers}
        return Outcome(criteria, scores, "", largest_shift(model._model), doubts)
    except Exception as error:  # the other distributions' results are still wanted
        return Outcome({}, {}, f"{type(error).__name__}: {error}")


def _take(data: tuple[Any, Any, Any], rows: Ints) -> list[Any]:
    return [None if part is None else _safe_indexing(part, rows) for part in data]


def _score(scorer: Any, estimator: Any, X: Any, y: Any, groups: Any) -> float:
    if groups is not None and "groups" in signature(scorer).parameters:
        return float(scorer(estimator, X, y, groups=groups))
    if groups is not None and type(scorer).__module__.startswith("sklearn."):
        estimator = WithIds(estimator, groups)
    return float(scorer(estimator, X, y))
