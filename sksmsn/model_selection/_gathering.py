"""One warning for all the fits of a comparison or a search."""

from collections import Counter
from collections.abc import Sequence

from sklearn.exceptions import ConvergenceWarning

from sksmsn._model.advice import describe_shifts
from sksmsn._utils.messages import Remark, warn
from sksmsn.exceptions import ApproximationWarning
from sksmsn.model_selection._trial import Outcome

#: So many different texts are quoted, and the rest are counted.
_MOST_QUOTED = 3


def warn_once(outcomes: Sequence[Outcome], result: str, own: Sequence[Remark] = ()) -> None:
    """Sum up the fits' warnings, after the caller's `own`. `result` names what rests on them."""
    remarks = [*own, *_of_convergence(outcomes)]
    if text := describe_shifts([one.shift for one in outcomes], "fits", result):
        remarks.append(Remark(ApproximationWarning, text))
    remarks += _others(outcomes)
    if remarks:
        warn("\n".join(remark.text for remark in remarks), _category(remarks))


def _of_convergence(outcomes: Sequence[Outcome]) -> list[Remark]:
    stopped = [one for one in outcomes if one.did_not_converge]
    if not stopped:
        return []
    first = next((one.text for one in stopped[0].remarks if one.category is ConvergenceWarning), "")
    text = f"{len(stopped)} of {len(outcomes)} fits did not converge. The first says: {first}"
    return [Remark(ConvergenceWarning, text)]


def _is_reported(remark: Remark, outcome: Outcome) -> bool:
    """Whether a fit's warning is summed up already, or stands in the caller's table."""
    if remark.category is ConvergenceWarning:
        return outcome.did_not_converge
    return remark.category is ApproximationWarning or remark.text in outcome.cautions


def _others(outcomes: Sequence[Outcome]) -> list[Remark]:
    """Return the commonest of the other warnings, and at least one of each category."""
    counts = Counter(
        remark
        for outcome in outcomes
        for remark in dict.fromkeys(outcome.remarks)
        if not _is_reported(remark, outcome)
    )
    ranked = [remark for remark, _ in counts.most_common()]
    leaders = {remark.category: remark for remark in reversed(ranked)}.values()
    ranked.sort(key=lambda remark: remark not in leaders)
    n_quoted = max(_MOST_QUOTED, len(leaders))
    quoted = [
        remark._replace(text=f"{remark.text} (In {counts[remark]} of {len(outcomes)} fits.)")
        for remark in ranked[:n_quoted]
    ]
    if rest := ranked[n_quoted:]:
        quoted.append(rest[0]._replace(text=f"There were {len(rest)} other warnings."))
    return quoted


def _category(remarks: list[Remark]) -> type[Warning]:
    """Return the category that all share, or else the gravest."""
    categories = {remark.category for remark in remarks}
    if len(categories) == 1:
        return remarks[0].category
    grave = [one for one in (ConvergenceWarning, ApproximationWarning) if one in categories]
    return grave[0] if grave else UserWarning
