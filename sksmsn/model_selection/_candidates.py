"""The terms that a stepwise search may add and drop."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from sksmsn._input.formulas import WrittenTerm, as_item, factor_names, read_covariates
from sksmsn._input.parameters import parameter_position
from sksmsn._input.table import Table

#: The terms of each parameter, as `read_covariates` gives them.
Written = Mapping[Any, list[WrittenTerm]]


class Candidate(NamedTuple):
    """One term of one parameter."""

    parameter: str
    item: Any  # its entry in `covariates`
    factors: frozenset[str]

    def is_same(self, other: "Candidate") -> bool:
        return self.parameter == other.parameter and self.factors == other.factors

    def is_within(self, other: "Candidate") -> bool:
        """Whether `other` is an interaction that contains this term."""
        return self.parameter == other.parameter and self.factors < other.factors


def read_candidates(table: Table, candidates: Any) -> Written:
    try:
        written = read_covariates(table, candidates)
    except ValueError as error:
        raise ValueError(str(error).replace("covariates", "candidates")) from None
    if not any(written.values()):
        raise ValueError(
            "candidates has no terms. Give some by parameter, as in {'log_cl': ['Weight', 'Sex']}."
        )
    return written


def columns_of(*written: Written) -> set[int]:
    """Return the positions of the columns that any of these terms reads."""
    terms = [term for one in written for own in one.values() for term in own]
    return {position for term in terms for factor in term for position in factor.positions}


def listed(
    table: Table, written: Written, names: tuple[str, ...], argument: str
) -> list[Candidate]:
    """Return the distinct terms, given the names of the curve's parameters."""
    found: list[Candidate] = []
    for key, terms in written.items():
        parameter = names[parameter_position(key, names, argument)]
        for term in terms:
            candidate = Candidate(parameter, as_item(table, term), factor_names(term))
            if not any(map(candidate.is_same, found)):
                found.append(candidate)
    return found


def as_covariates(terms: Sequence[Candidate]) -> dict[str, list[Any]]:
    covariates: dict[str, list[Any]] = {}
    for term in terms:
        covariates.setdefault(term.parameter, []).append(term.item)
    return covariates


def may_enter(candidates: Sequence[Candidate], terms: Sequence[Candidate]) -> list[Candidate]:
    """Return the candidates that are not among `terms`, and wait for no main effect."""
    absent = [one for one in candidates if not any(map(one.is_same, terms))]
    return [one for one in absent if not any(other.is_within(one) for other in absent)]


def may_leave(candidates: Sequence[Candidate], terms: Sequence[Candidate]) -> list[Candidate]:
    """Return those of `terms` that are candidates, and that no interaction needs."""
    chosen = [one for one in terms if any(map(one.is_same, candidates))]
    return [one for one in chosen if not any(map(one.is_within, terms))]
