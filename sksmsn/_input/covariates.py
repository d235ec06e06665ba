"""The columns that `covariates` reads: as numbers, or as positions among their levels."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sksmsn._input.column import DECIMAL_COMMA, Column, is_missing, plain
from sksmsn._input.labels import near_matches
from sksmsn._input.layout import Layout
from sksmsn._utils.messages import listing
from sksmsn._utils.typing import Floats, Ints

#: A value that is computed row by row may differ by this share, in its last digits.
_SAME = 1e-12


def find_levels(column: Column) -> tuple[Any, ...] | None:
    """The levels that occur, reference first, or None for a numeric column."""
    if column.categories is None and column.values.dtype.kind not in "OUST":
        return None
    codes, used = _factorize(column)
    if column.categories is not None:
        declared, present = map(plain, column.categories), set(used)
        return tuple([level for level in declared if level in present] or sorted(used))
    parsed = np.array([is_number(value) for value in used])
    numeric = parsed | [bool(DECIMAL_COMMA.fullmatch(str(value))) for value in used]
    if parsed.all():
        return None
    if numeric.mean() > 0.5 or numeric[codes].mean() > 0.5:
        raise ValueError(
            f"{column.title} is a covariate that looks numeric, but has the text "
            f"{column.show(parsed[codes].argmin())}. Replace it with a number, or give the "
            "column a categorical dtype if its values are labels."
        )
    return tuple(sorted(used, key=str))


def with_valued_levels(
    levels: tuple[Any, ...] | None, column: Column, name: str, valued: Collection[str]
) -> tuple[Any, ...] | None:
    """Add the declared categories that do not occur, but whose coefficients are `valued`."""
    if levels is None or column.categories is None or not valued:
        return levels
    declared = list(map(plain, column.categories))
    named = [
        level for level in declared if any(str(one).endswith(f".{name}[{level}]") for one in valued)
    ]
    if not named:
        return levels
    kept = {*levels, *named}
    if kept == set(named):  # so that the reference is missing
        kept.add(declared[0])
    return tuple(level for level in declared if level in kept)


def label_levels(column: Column) -> tuple[Any, ...]:
    """The labels that occur, in their declared order or else sorted, even if they are numbers."""
    used = _factorize(column)[1]
    declared = () if column.categories is None else map(plain, column.categories)
    numeric = all(isinstance(value, int | float) for value in used)
    present = set(used)
    ordered = [level for level in declared if level in present]
    if numeric and all(isinstance(value, float) and value.is_integer() for value in used):
        used = list(map(int, used))
    return tuple(ordered or sorted(used, key=float if numeric else str))


def is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def _factorize(column: Column) -> tuple[Ints, list[Any]]:
    codes, used = pd.factorize(column.values, use_na_sentinel=False)
    if is_missing(used).any():
        raise column.missing_error(is_missing(column.values).argmax())
    return codes, [plain(value) for value in used]


class Covariate(NamedTuple):
    """A covariate as numbers, in the form in which dosing records may have it too."""

    column: Column
    levels: tuple[Any, ...] | None  # None if it is numeric

    @classmethod
    def of(cls, column: Column, levels: tuple[Any, ...] | None) -> "Covariate":
        if levels is None:
            return cls(column._replace(values=column.numbers()), None)
        positions = encode(column, levels)
        if all(isinstance(level, int | float) for level in levels):
            return cls(column._replace(values=np.array(levels, dtype=float)[positions]), levels)
        return cls(column._replace(values=1.0 * positions, levels=tuple(map(str, levels))), levels)

    @property
    def values(self) -> Floats:
        return self.column.values

    @property
    def is_text(self) -> bool:
        """Whether its values are positions among its levels, and not the numbers themselves."""
        return bool(self.column.levels)

    def at(self, values: Floats) -> "Covariate":
        """Return the same covariate with other values."""
        return Covariate(self.column._replace(values=values, row_labels=None), self.levels)

    def take(self, rows: np.ndarray) -> "Covariate":
        return self.at(self.values[rows])

    def changes(self, layout: Layout) -> bool:
        values = layout.arrange(self.values)
        first = layout.spread(values[layout.offsets[:-1]])
        return bool((values != first).any() and (abs(values - first) > _SAME * abs(first)).any())

    def labels(self) -> np.ndarray:
        """Return each row's level."""
        assert self.levels is not None
        levels = np.fromiter(self.levels, object, len(self.levels))
        if self.is_text:
            return levels[self.values.astype(np.int64)]
        matches = self.values[:, None] == levels.astype(float)
        if (unknown := ~matches.any(axis=1)).any():
            raise ValueError(
                f"A regimen has recorded {self.values[unknown][0]:g} for {self.column.title}, "
                f"which is none of its levels, {listing(self.levels)}. Correct the records."
            )
        return levels[matches.argmax(axis=1)]


def encode(column: Column, levels: tuple[Any, ...]) -> Ints:
    """The position of each row's value among the levels."""
    codes, used = _factorize(column)
    # A string array holds the level 1 as "1".
    positions = {str(level): j for j, level in enumerate(levels)}
    positions.update({level: j for j, level in enumerate(levels)})
    if column.values.dtype.kind in "mM":  # the same date or duration may come in another unit
        parse = pd.Timestamp if column.values.dtype.kind == "M" else pd.Timedelta
        with suppress(ValueError, TypeError):
            parsed = {parse(level): j for j, level in enumerate(levels)}
            positions.update({value: parsed.get(parse(value), -1) for value in used})
    encoded = np.array([positions.get(value, -1) for value in used])[codes]
    if encoded.min() < 0:
        near = next(near_matches(list(levels), [used[codes[encoded.argmin()]]]), None)
        hint = f" It differs from {near[1]!r} only by type, case or spaces." if near else ""
        raise ValueError(
            f"{column.title} has the category {column.show(encoded.argmin())}, which fit did not "
            f"see.{hint} Use one of {listing(levels)}, or refit on data that include it."
        )
    return encoded
