"""The ranked table of a comparison."""

import numpy as np
import pandas as pd

from sksmsn._model.advice import LARGE_SHIFT, describe_shift
from sksmsn.model_selection._contest import Contest
from sksmsn.model_selection._trial import CRITERIA, Outcome


def criteria_of(outcome: Outcome) -> dict[str, object]:
    """Return a fit's criteria, with NaN for those that it lacks."""
    missing = dict.fromkeys(CRITERIA, np.nan)
    return dict(outcome.criteria) or missing | {"converged": not outcome.error, "boundary": False}


def tabulate(contest: Contest, index_name: str) -> pd.DataFrame:
    outcomes = contest.outcomes
    index = pd.Index(list(outcomes), name=index_name, tupleize_cols=False)
    table = pd.DataFrame([criteria_of(whole) for whole, *_ in outcomes.values()], index)
    table["n_params"] = table["n_params"].astype("Int64")
    table.insert(CRITERIA.index("bic"), "delta_aic", table["aic"] - table["aic"].min())
    folds = {
        name: np.array(
            [[fold.scores.get(name, np.nan) for fold in row[1:]] for row in outcomes.values()]
        )
        for name in contest.score_names
    }
    for name, scores in folds.items():
        # One failed fold voids the mean: the others alone could not be compared across rows.
        table[f"cv_{name}"] = scores.mean(axis=1)
    loss = table["aic"]
    if folds:
        first = contest.score_names[0]
        scores = folds[first]
        loss = -table[f"cv_{first}"]
        gaps = pd.DataFrame(scores[loss.fillna(np.inf).argmin()] - scores, index)
        table["delta_cv"] = loss - loss.min()
        table["delta_cv_se"] = gaps.sem(axis=1, skipna=False)
    table.insert(0, "rank", loss.rank(method="min").astype("Int64"))
    table["message"] = [message_of(*row) for row in outcomes.values()]
    table.attrs["likelihood"] = contest.likelihood
    return table.sort_values("rank", kind="stable")


def message_of(whole: Outcome, *folds: Outcome) -> str:
    """Say what failed, did not converge or is doubtful."""
    notes = [whole.error] if whole.error else []
    if not (whole.error or whole.criteria or folds):
        notes.append("It has no likelihood. To rank it, pass cv and scoring=ForecastScorer(k).")
    if whole.did_not_converge:
        notes.append("The fit did not converge.")
    notes += whole.cautions
    if whole.shift[1] > LARGE_SHIFT:
        notes.append(f"{describe_shift(*whole.shift)}.")
    errors = [fold.error for fold in folds if fold.error and fold.error != whole.error]
    if errors:
        notes.append(f"{len(errors)} of {len(folds)} folds failed, the first with {errors[0]}")
    if unconverged := sum(fold.did_not_converge for fold in folds):
        notes.append(f"{unconverged} of {len(folds)} folds did not converge.")
    return " ".join(notes)
