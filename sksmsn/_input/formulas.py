"""Read the argument `covariates`: columns, and formulas in Wilkinson and Rogers's (1973) notation.

formulaic expands a formula into its terms. It is imported only when there is a formula.
"""

import ast
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from sksmsn._input.expressions import BARE, Expression, function_name, read_expression, read_literal
from sksmsn._input.table import Table, as_list

#: A label between backticks, a piece of quoted text, or R's sign for a power.
_SPECIAL = re.compile(r"""`([^`]*)`|"[^"]*"|'[^']*'|\^""")
#: What stands for a label between backticks, so that no parser ever sees one.
_ALIAS = re.compile(r"_column_(\d+)_")
_CONTRASTS = ("treatment", "sum", "helmert", "poly", "diff")


class Categories(NamedTuple):
    """What a call of ``C`` asks for."""

    contrasts: Any = None  # one of formulaic's, or None for treatment coding
    levels: tuple[Any, ...] | None = None


class WrittenFactor(NamedTuple):
    """A column, or an expression in some columns."""

    name: str
    positions: tuple[int, ...]  # in X, of the expression's columns
    expression: Expression = BARE
    categories: Categories | None = None  # if it is wrapped in C
    text: str = ""  # as a formula has it


#: A term is a product of factors.
WrittenTerm = tuple[WrittenFactor, ...]


def term_name(term: WrittenTerm) -> str:
    return ":".join(factor.name for factor in term)


def factor_names(term: WrittenTerm) -> frozenset[str]:
    return frozenset(factor.name for factor in term)


def as_item(table: Table, term: WrittenTerm) -> Any:
    """Return the entry of `covariates` that stands for this term alone."""
    first = term[0]
    if len(term) == 1 and first.expression == BARE and first.categories is None:
        return table.key(first.positions[0])
    return ":".join(factor.text for factor in term)


def read_covariates(table: Table, covariates: Any) -> dict[Any, list[WrittenTerm]]:
    """Return the terms of each parameter, with main effects before interactions."""
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping):
        raise ValueError(
            "covariates must be a dict from parameters to columns or formulas, such as "
            f"{{'asym': ['Weight']}}, not {covariates!r}."
        )
    return {parameter: _read_items(table, items) for parameter, items in covariates.items()}


def _read_items(table: Table, items: Any) -> list[WrittenTerm]:
    terms = [term for item in as_list(items) for term in read_terms(table, item)]
    if all(_is_column(table, item) for item in as_list(items)):
        return terms
    distinct: dict[frozenset[str], WrittenTerm] = {}
    for term in terms:
        distinct.setdefault(factor_names(term), term)
    return sorted(distinct.values(), key=len)


def _is_column(table: Table, item: Any) -> bool:
    """Whether an item is meant as one column, be that in X or not."""
    if not isinstance(item, str) or item in (table.labels or ()):
        return True
    return not item.strip() or (item.isidentifier() and table.labels is not None)


def read_terms(table: Table, item: Any) -> list[WrittenTerm]:
    """Return the terms of a formula, or the one of a column."""
    if _is_column(table, item):
        position = table.position(item, "covariates")
        return [(WrittenFactor(table.name(position), (position,)),)]
    return _Formula(table, item).terms()


class _Formula:
    """One formula, whose names are columns of a table."""

    def __init__(self, table: Table, text: str) -> None:
        self._table = table
        self._text = text
        self._names = [table.name(j) for j in range(table.n_columns)]

    def terms(self) -> list[WrittenTerm]:
        aliased = _SPECIAL.sub(self._replace, self._text)
        parsed = self._parse(aliased)
        written = [term for term in parsed if str(term) != "1"]
        terms = [tuple(map(self._factor, term.factors)) for term in written]
        if len(written) == len(parsed):
            raise self._error(
                "it removes the intercept, which is the parameter itself. Keep it, and get each "
                "level's own value from inference.marginal_means."
            )
        used = {j for term in terms for factor in term for j in factor.positions}
        for position in self._mentioned(aliased):
            if position not in used:  # so the text may be a label that X lacks, such as "a-b"
                raise self._error(
                    f"it subtracts the column {self._names[position]!r}, which is in none of its "
                    "terms. Leave that out, or for a difference write I(a - b)."
                )
        return terms

    def _error(self, cause: str) -> ValueError:
        return ValueError(
            f"covariates has {self._text!r}, which is no column of X. As a formula, {cause}"
        )

    def _replace(self, match: re.Match[str]) -> str:
        if match[1] is not None:
            return f"_column_{self._position(match[1])}_"
        return "**" if match[0] == "^" else match[0]

    def _position(self, name: str) -> int:
        if name in self._names:
            return self._names.index(name)
        if (alias := _ALIAS.fullmatch(name)) and int(alias[1]) < len(self._names):
            return int(alias[1])
        return self._table.position(name, "covariates")  # which says what X has instead

    def _mentioned(self, aliased: str) -> Iterator[int]:
        """Yield the columns whose names follow a minus sign."""
        for name in re.findall(r"-\s*([^\W\d][\w.]*+)(?!\s*\()", _SPECIAL.sub("", aliased)):
            if name != "np.pi":
                yield self._position(name)

    def _parse(self, aliased: str) -> list[Any]:
        from formulaic import Formula, SimpleFormula
        from formulaic.errors import FormulaicError

        try:
            parsed = Formula(aliased)
        except (FormulaicError, SyntaxError, RecursionError) as error:
            cause = str(error).splitlines()[0].rstrip(".")
            advice = "Write a label with spaces or signs between backticks."
            if "|" in aliased:
                advice = "Random effects go in random, group_col and subgroup_col."
            raise self._error(f"it cannot be read: {cause}. {advice}") from None
        if not isinstance(parsed, SimpleFormula):
            raise self._error("it has several parts. Give only what would follow the ~, with no |.")
        return list(parsed)

    def _factor(self, factor: Any) -> WrittenFactor:
        if factor.eval_method.value == "literal":
            raise self._error(f"it has the constant {factor.expr}. Put arithmetic inside I(...).")
        if factor.eval_method.value == "lookup":
            position = self._position(factor.expr)
            return WrittenFactor(self._names[position], (position,), text=self._text_of(factor))
        positions: list[int] = []

        def column(name: str) -> int:
            if (position := self._position(name)) not in positions:
                positions.append(position)
            return positions.index(position)

        node = ast.parse(factor.expr, mode="eval").body
        categories = None
        try:
            if isinstance(node, ast.Call) and function_name(node) == "C" and node.args:
                categories = _read_categories(node)
                node = node.args[0]
            expression = read_expression(node, column)
        except ValueError as error:
            raise self._error(str(error)) from None
        name = _ALIAS.sub(lambda alias: self._names[self._position(alias[0])], factor.expr)
        if not positions:
            raise self._error(f"its {name} reads no column.")
        return WrittenFactor(name, tuple(positions), expression, categories, self._text_of(factor))

    def _text_of(self, factor: Any) -> str:
        text = _ALIAS.sub(lambda alias: f"`{self._names[self._position(alias[0])]}`", factor.expr)
        if factor.eval_method.value == "lookup":
            return text
        is_call = isinstance(ast.parse(factor.expr, mode="eval").body, ast.Call)
        return text if is_call else f"{{{text}}}"


def _read_categories(call: ast.Call) -> Categories:
    given = dict(zip(["contrasts"], call.args[1:], strict=False))
    given |= {str(one.arg): one.value for one in call.keywords}
    if len(call.args) > 2 or not given.keys() <= {"contrasts", "levels"}:
        raise ValueError("C takes a column, its contrasts and levels=[...], and nothing else.")
    contrasts = _read_contrasts(given["contrasts"]) if "contrasts" in given else None
    levels = tuple(as_list(read_literal(given["levels"]))) if "levels" in given else None
    return Categories(contrasts, levels)


def _read_contrasts(node: ast.expr) -> Any:
    """Read formulaic's ``contr.sum``, or patsy's ``Sum``, with any arguments."""
    from formulaic.transforms import ContrastsRegistry

    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    name = function_name(call).removeprefix("contr.").lower()
    if name not in _CONTRASTS:
        choices = ", ".join(f"contr.{one}" for one in _CONTRASTS)
        raise ValueError(f"it has the contrasts {ast.unparse(node)}. Use one of {choices}.")
    keywords = {
        "base" if one.arg == "reference" else str(one.arg): read_literal(one.value)
        for one in call.keywords
    }
    try:
        return getattr(ContrastsRegistry, name)(*map(read_literal, call.args), **keywords)
    except TypeError as error:
        raise ValueError(f"its contrasts {ast.unparse(node)} are refused: {error}.") from None
