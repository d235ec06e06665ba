"""Learn from the training rows how the terms of `covariates` are coded."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sksmsn._input.column import Column
from sksmsn._input.covariates import Covariate, find_levels, label_levels, with_valued_levels
from sksmsn._input.expressions import BARE, State, learns
from sksmsn._input.formulas import Categories, WrittenFactor, WrittenTerm, term_name
from sksmsn._input.table import Table
from sksmsn._input.terms import Factor, Term, transformed
from sksmsn._utils.messages import listing


class Given(NamedTuple):
    """What is known of the covariates besides the rows."""

    levels: Mapping[str, tuple[Any, ...]]  # by the name of a column or of a factor
    valued: Collection[str]  # the coefficients that are not estimated
    is_example: bool  # whether the rows only show the columns, so that nothing may be learnt


class Coder:
    """Codes the terms of every parameter, from one table."""

    def __init__(self, table: Table, written: Sequence[WrittenTerm], given: Given) -> None:
        self._table = table
        self._given = given
        factors = [factor for term in written for factor in term]
        self._wrapped = {f.positions[0] for f in factors if f.categories and f.expression == BARE}
        #: The columns that the terms read, and the levels of each, by position.
        self.columns = {j: table.column(j) for factor in factors for j in factor.positions}
        self.levels = {j: self._column_levels(j) for j in self.columns}

    def _column_levels(self, position: int) -> tuple[Any, ...] | None:
        column = self.columns[position]
        name = self._table.name(position)
        if name in self._given.levels:
            return self._given.levels[name]
        if position in self._wrapped:
            return label_levels(column)
        return with_valued_levels(find_levels(column), column, name, self._given.valued)

    def terms(self, written: Sequence[WrittenTerm]) -> tuple[Term, ...]:
        """Return one parameter's terms."""
        factors = [[self._factor(one) for one in term] for term in written]
        if all(len(term) == 1 for term in written):
            parts = [[[(0, True)]] for _ in written]
        else:
            parts = _full_rank_parts(factors)
        terms = []
        for term, own, own_parts in zip(written, factors, parts, strict=True):
            coded = tuple(
                tuple(own[j] if is_reduced else _with_every_level(own[j]) for j, is_reduced in part)
                for part in own_parts
            )
            terms.append(Term(term_name(term), coded))
        return tuple(terms)

    def _factor(self, written: WrittenFactor) -> Factor:
        keys = tuple(map(self._table.key, written.positions))
        factor = Factor(written.name, keys, written.expression)
        if written.expression != BARE:
            return self._transformed_factor(factor, written)
        (position,) = written.positions
        column = self.columns[position]
        levels = self.levels[position]
        is_bare = position in self._wrapped and written.categories is None
        has_numbers = all(isinstance(level, int | float) for level in levels or ())
        if is_bare and has_numbers and not find_levels(column):
            levels = None  # only C makes a factor of these numbers
        if levels is None:
            return self._numeric(factor, column.numbers())
        return _categorical(factor, levels, written.categories or Categories())

    def _transformed_factor(self, factor: Factor, written: WrittenFactor) -> Factor:
        columns = [Covariate.of(self.columns[j], self.levels[j]) for j in written.positions]
        if self._given.is_example and learns(factor.expression):
            raise ValueError(
                f"The term {factor.name} takes values from the training data, which with_estimates "
                "does not have. Write them into the formula, as in I(Wt - 70)."
            )
        state: State = {}
        values = transformed(factor.name, factor.expression, columns, state)
        factor = replace(factor, state=state)
        if written.categories is None and values.dtype.kind in "biuf":
            return self._numeric(factor, values)
        if values.ndim > 1:
            raise ValueError(f"The term {factor.name} needs one label for each row, not several.")
        levels = self._given.levels.get(factor.name) or label_levels(Column(values, factor.name))
        return _categorical(factor, levels, written.categories or Categories())

    def _numeric(self, factor: Factor, values: np.ndarray) -> Factor:
        if values.ndim > 1:
            factor = replace(factor, suffixes=_suffixes(range(1, values.shape[1] + 1)))
        if self._given.is_example:  # the rows may be a patient's, of whom nothing is kept
            return factor
        return replace(factor, means=tuple(np.atleast_1d(values.mean(axis=0)).tolist()))


def _suffixes(labels: Any) -> tuple[str, ...]:
    return tuple(f"[{label}]" for label in labels)


def _categorical(factor: Factor, found: tuple[Any, ...], categories: Categories) -> Factor:
    levels = found if categories.levels is None else categories.levels
    if len(set(levels)) < len(levels) or not set(found) <= set(levels):
        raise ValueError(f"The term {factor.name} must list each of {listing(found)} once.")
    if categories.contrasts is None or len(levels) == 1:
        return replace(factor, levels=levels, suffixes=_suffixes(levels[1:]))
    try:
        matrix = categories.contrasts.get_coding_matrix(list(levels))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The contrasts of {factor.name} do not suit its levels, {listing(levels)}: {error}"
        ) from None
    contrasts = tuple(map(tuple, matrix.to_numpy(float).tolist()))
    return replace(factor, levels=levels, contrasts=contrasts, suffixes=_suffixes(matrix.columns))


def _with_every_level(factor: Factor) -> Factor:
    if factor.levels is None:
        return factor
    return replace(factor, has_reference=False, contrasts=None, suffixes=_suffixes(factor.levels))


def _full_rank_parts(terms: list[list[Factor]]) -> list[list[list[tuple[int, bool]]]]:
    """Return each term's parts: the positions of their factors, and whether each loses a level.

    formulaic chooses them so that no column is redundant. That depends only on which factors are
    categorical, so it is shown two rows of stand-ins.
    """
    from formulaic import Formula

    by_name = {factor.name: factor for term in terms for factor in term}
    alias = {name: f"f{j}" for j, name in enumerate(by_name)}
    rows = {
        alias[name]: [0.0, 1.0] if factor.levels is None else pd.Categorical([0, 1])
        for name, factor in by_name.items()
    }
    aliased = [[alias[factor.name] for factor in term] for term in terms]
    formula = Formula(" + ".join(map(":".join, aliased)))
    matrix: Any = formula.get_model_matrix(pd.DataFrame(rows), context={})
    found = {
        frozenset(factor.expr for factor in one.term.factors): one.scoped_terms
        for one in matrix.model_spec.structure
    }
    return [
        [
            sorted((names.index(one.factor.expr), one.reduced) for one in part.factors)
            for part in found[frozenset(names)]
        ]
        for names in aliased
    ]
