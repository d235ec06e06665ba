"""The terms that shift a curve's parameter, in the coding that the training data gave them."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from sksmsn._input.column import Column, shown
from sksmsn._input.covariates import Covariate, encode
from sksmsn._input.expressions import BARE, Expression, State, evaluate
from sksmsn._utils.typing import Floats, Ints

Covariates = Mapping[Any, Covariate]


@dataclass(frozen=True)
class Factor:
    """A column or an expression, and how its values become columns of the design."""

    name: str
    keys: tuple[Any, ...]  # the columns that it reads
    expression: Expression = BARE
    state: State = field(default_factory=dict)
    levels: tuple[Any, ...] | None = None  # None if it is numeric
    #: Whether its first level is the reference. If not, every level has a column.
    has_reference: bool = True
    #: Any other coding: a row for each level.
    contrasts: tuple[tuple[float, ...], ...] | None = None
    suffixes: tuple[str, ...] = ("",)  # what follows its name, for each of its columns
    means: tuple[float, ...] = ()  # of a numeric one's columns, over the training rows

    def values(self, covariates: Covariates) -> np.ndarray:
        """Return each row's label or numbers, before any coding."""
        columns = [covariates[key] for key in self.keys]
        if self.expression == BARE:
            return columns[0].values if self.levels is None else columns[0].labels()
        state = copy.deepcopy(self.state)
        return transformed(self.name, self.expression, columns, state)

    def codes(self, covariates: Covariates) -> Ints:
        """Return the position of each row's level."""
        assert self.levels is not None
        return encode(Column(self.values(covariates), f"The term {self.name}"), self.levels)

    def coding(self, codes: Ints) -> Floats:
        """Return the design's columns at these positions among the levels."""
        assert self.levels is not None
        if self.contrasts is not None:
            return np.array(self.contrasts).reshape(len(self.levels), -1)[codes]
        return 1.0 * (codes[:, None] == np.arange(self.has_reference, len(self.levels)))

    def columns(self, covariates: Covariates) -> Floats:
        if self.levels is not None:
            return self.coding(self.codes(covariates))
        values = self.values(covariates)
        return values.reshape(len(values), -1).astype(float, copy=False)


@dataclass(frozen=True)
class Term:
    """A main effect or an interaction."""

    name: str
    #: Its columns are the products within each part. An interaction has more than one part if it
    #: has to stand in for main effects that the formula leaves out.
    parts: tuple[tuple[Factor, ...], ...]

    @classmethod
    def from_plain(cls, saved: dict[str, Any]) -> "Term":
        parts = tuple(tuple(Factor(**factor) for factor in part) for part in saved["parts"])
        return cls(saved["name"], parts)

    @property
    def factors(self) -> dict[str, Factor]:
        return {factor.name: factor for part in self.parts for factor in part}

    @property
    def keys(self) -> set[Any]:
        return {key for factor in self.factors.values() for key in factor.keys}

    @property
    def labels(self) -> list[str]:
        """The names of its columns."""
        return [
            ":".join(names)
            for part in self.parts
            for names in product(*([f.name + suffix for suffix in f.suffixes] for f in part))
        ]

    def columns(self, covariates: Covariates) -> Floats:
        """Return its columns of the design. They are NaN where a covariate is."""
        own = {key: covariates[key] for key in self.keys}
        is_known = ~np.any([np.isnan(one.values) for one in own.values()], axis=0)
        if is_known.all():
            return self.multiplied(lambda factor: factor.columns(own))
        out = np.full((len(is_known), len(self.labels)), np.nan)
        if is_known.any():
            out[is_known] = self.columns({key: one.take(is_known) for key, one in own.items()})
        return out

    def multiplied(self, columns_of: Callable[[Factor], Floats]) -> Floats:
        """Return its columns, given those of each factor."""
        blocks = []
        for first, *others in self.parts:
            block = columns_of(first)
            for factor in others:
                block = (block[:, :, None] * columns_of(factor)[:, None]).reshape(len(block), -1)
            blocks.append(block)
        return np.hstack(blocks)


def transformed(
    name: str, expression: Expression, columns: list[Covariate], state: State
) -> np.ndarray:
    """Return an expression's values, of shape (rows,) or (rows, any), or say why it has none."""
    inputs = [one.labels() if one.is_text else one.values for one in columns]
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(evaluate(expression, inputs, state))
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        texts = [one.column.title for one in columns if one.is_text]
        hint = f" {texts[0]} holds labels." if texts else ""
        cause = str(error).rstrip(".")
        raise ValueError(
            f"The term {name} of covariates cannot be computed: {cause}.{hint}"
        ) from None
    if values.shape[:1] != inputs[0].shape:
        raise ValueError(f"The term {name} of covariates must give a value for each row.")
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(values))[0][0]
        where = " and ".join(
            f"{one.column.title} is {shown(one.values[row], one.column.levels)}" for one in columns
        )
        raise ValueError(
            f"The term {name} of covariates is not finite where {where}. Correct that value, or "
            "use another transform."
        )
    return values
