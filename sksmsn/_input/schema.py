"""What a fit remembers of its input, and how later input is lined up with it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sksmsn._input.table import Table, has_names
from sksmsn._input.terms import Factor, Term
from sksmsn._utils.messages import listing, warn

_ESTIMATOR = "SMSNNLMERegressor"


@dataclass(frozen=True)
class Schema:
    """Built-in types and dataclasses of them only, so that it pickles as a plain dict.

    A column is given by its label if training had a frame, and otherwise by its position.
    """

    columns: tuple[Any, ...] | None
    n_columns: int
    group_col: Any
    time_col: Any
    feature_cols: tuple[Any, ...]
    terms: tuple[tuple[Term, ...], ...]  # of each parameter
    levels: dict[Any, tuple[Any, ...] | None]  # of each column that they read, or None if numeric
    feature_names: tuple[str, ...]
    param_names: tuple[str, ...]
    coef_names: tuple[str, ...]
    response_name: str
    group_name: str
    correlation: str | None
    lower_limit: Any = None  # a number, or a column in a tuple
    upper_limit: Any = None
    error_by: Any = None
    error_levels: tuple[Any, ...] = ()
    error_units: tuple[float, ...] = ()  # each level's spread, over the first one's
    weight_col: Any = None
    #: For a system, whose first feature is the time: see `read_regimens`.
    histories: tuple[tuple[Any, ...], ...] | None = None
    regimen_col: Any = None
    #: The labels of each column that the curve names, as in `texts.Levels`.
    text_levels: tuple[tuple[str, ...], ...] = ()
    subgroup_col: Any = None
    inner: tuple[int, ...] = ()  # the parameters that vary by subgroup

    @classmethod
    def from_plain(cls, saved: dict[str, Any]) -> "Schema":
        """Undo `dataclasses.asdict`."""
        terms = tuple(tuple(map(Term.from_plain, own)) for own in saved["terms"])
        return replace(cls(**saved), terms=terms)

    @property
    def intercepts(self) -> list[int]:
        """The position of each parameter's own coefficient, which its terms' follow."""
        sizes = [1 + sum(len(term.labels) for term in own) for own in self.terms]
        return [sum(sizes[:j]) for j in range(len(sizes))]

    @property
    def factors(self) -> list[Factor]:
        return [factor for own in self.terms for term in own for factor in term.factors.values()]

    def placed_terms(self) -> Iterator[tuple[int, Term, slice]]:
        """Yield each term, between its parameter and the positions of its coefficients."""
        for parameter, intercept in enumerate(self.intercepts):
            start = intercept + 1
            for term in self.terms[parameter]:
                stop = start + len(term.labels)
                yield parameter, term, slice(start, stop)
                start = stop

    def name_of(self, key: Any) -> str:
        """Return what a column is called."""
        return f"x{key}" if self.columns is None else str(key)

    def labels_of(self, feature: int) -> tuple[str, ...]:
        """Return a feature's labels, or none if it holds numbers. A system's time comes first."""
        position = feature - (len(self.feature_cols) - len(self.text_levels))
        return self.text_levels[position] if position >= 0 else ()

    @property
    def has_limits(self) -> bool:
        return self.lower_limit is not None or self.upper_limit is not None

    @property
    def limit_cols(self) -> list[Any]:
        return [key[0] for key in (self.lower_limit, self.upper_limit) if isinstance(key, tuple)]

    @property
    def error_cols(self) -> list[Any]:
        return [key for key in (self.error_by, self.weight_col) if key is not None]

    @property
    def is_marked(self) -> bool:
        return self.has_limits or bool(self.error_cols)


def locate_columns(schema: Schema, table: Table, required: Sequence[Any]) -> dict[Any, int]:
    """The position in ``table`` of each training column that it has."""
    named, was_named = has_names(table.labels), has_names(schema.columns)
    if table.labels is not None and schema.columns is not None and named == was_named:
        positions = {label: j for j, label in enumerate(table.labels)}
        if missing := [key for key in dict.fromkeys(required) if key not in positions]:
            raise ValueError(
                f"X lacks columns that the model was fitted with: {listing(missing)}. "
                f"It has {listing(table.labels)}. Add or rename them."
            )
        return positions
    if table.n_columns != schema.n_columns:
        raise ValueError(
            f"X has {table.n_columns} features, but {_ESTIMATOR} is expecting "
            f"{schema.n_columns} features as input."
        )
    if was_named:
        warn(
            f"X does not have valid feature names, but {_ESTIMATOR} was fitted with feature "
            f"names. Its columns are taken to be {listing(schema.columns or ())}."
        )
    elif named:
        warn(
            f"X has feature names, but {_ESTIMATOR} was fitted without feature names. "
            "Its columns are taken by position."
        )
    return {key: j for j, key in enumerate(schema.columns or range(schema.n_columns))}
