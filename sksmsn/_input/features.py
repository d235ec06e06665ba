"""Which columns of X go to the curve, and in what order."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from sksmsn._input.regimens import find_regimens, recorded_labels
from sksmsn._input.table import Table, as_list, has_names, short_label
from sksmsn._input.texts import Levels, TextUse, find_text_levels
from sksmsn._utils.messages import listing, suggestion, warn

_ONLY_IN_RATES = " It comes from the doses only in the rates and the output of curves.ode."
_HINTS = {
    "t": " For the time, use its column's name.",
    "TAD": _ONLY_IN_RATES,
    "LAST_AMT": _ONLY_IN_RATES,
}


class Wanted(NamedTuple):
    """The columns that a curve names."""

    names: tuple[str, ...]
    curve: str  # what messages call the curve
    #: True for a function's own arguments, which must match exactly. A `Curve`'s columns only say
    #: what each stands for, so they match in any case, or else go by order.
    exact: bool
    #: For a system: whether each column acts on its state, and whether it needs doses.
    acting: tuple[bool, ...] | None = None
    dosed: bool = False
    text: TextUse | None = None  # None if the curve takes only numbers


class SystemColumns(NamedTuple):
    """The positions of a system's columns."""

    features: list[int]  # the time comes first
    regimens: int | None
    histories: tuple[tuple[Any, ...], ...]  # see `read_regimens`


def _words(label: Any) -> list[str]:
    return re.findall(r"[^\W_]+", str(label).casefold())


def _by_name(table: Table, wanted: Wanted, pool: list[int]) -> dict[str, int]:
    """Return the wanted columns that a name identifies within the pool."""
    found = {}
    for name in wanted.names if has_names(table.labels) else ():
        same = [j for j in pool if table.key(j) == name]
        if not same and not wanted.exact:
            same = [j for j in pool if table.name(j).strip().casefold() == name.casefold()]
            if len(same) > 1:
                raise ValueError(
                    f"Either of {listing(map(table.key, same))} could be the column {name!r} of "
                    f"{wanted.curve}. List its columns, in order, in feature_cols."
                )
        if same:
            found[name] = same[0]
    return found


def _arrange(table: Table, wanted: Wanted, pool: list[int]) -> list[int]:
    """Order as many columns as are wanted: by name where they say, and otherwise as they come."""
    found = _by_name(table, wanted, pool)
    if not found:  # such as "time_h" and "Dose (mg)"
        worded = [
            [j for j in pool if name.casefold() in _words(table.name(j))] for name in wanted.names
        ]
        if sorted(worded) == [[j] for j in sorted(pool)]:
            return [j for (j,) in worded]
    rest = list(pool)
    for j in found.values():
        rest.remove(j)
    return [found[name] if name in found else rest.pop(0) for name in wanted.names]


def _missing_argument(table: Table, name: str, pool: list[int]) -> ValueError:
    labels = [table.key(j) for j in pool]
    hint = _HINTS.get(name) or suggestion(name, labels)
    return ValueError(
        f"eta's argument {name!r} is neither a parameter with a value nor a column of X."
        f"{hint} If it is a column, rename it or list eta's columns, in order, "
        f"in feature_cols. If it is a parameter, add it to init. X has {listing(labels)}."
    )


def _wrong_count(table: Table, wanted: Wanted, pool: list[int]) -> ValueError:
    names = [table.name(j) for j in pool]
    absent = [name for name in wanted.names if name not in _by_name(table, wanted, pool)]
    hints = "".join(suggestion(name, names) for name in absent if len(name) > 1)
    return ValueError(
        f"{wanted.curve} takes the columns {list(wanted.names)}, but it would be given {names}."
        f"{hints} List its columns, in order, in feature_cols."
    )


def _from_frame(table: Table, wanted: Wanted, spare: list[int], covariates: list[int]) -> list[int]:
    found = _by_name(table, wanted, spare + covariates)
    if wanted.exact:
        if missing := [name for name in wanted.names if name not in found]:
            raise _missing_argument(table, missing[0], spare + covariates)
        return [found[name] for name in wanted.names]
    chosen = list(found.values())
    if len(chosen) < len(wanted.names):
        others = [j for j in spare if j not in chosen]
        chosen = spare if len(spare) == len(wanted.names) else chosen + others
    if len(chosen) != len(wanted.names):
        raise _wrong_count(table, wanted, chosen)
    if len(spare) == len(wanted.names) and (named := set(found.values()) - set(spare)):
        # The names point to a covariate, while the remaining columns would fit as well.
        chosen = spare if wanted.names == ("x",) else chosen
        warn(
            f"{wanted.curve} reads {listing(map(table.key, chosen))}, but "
            f"{listing(table.key(j) for j in sorted({*spare, *named} - {*chosen}))} could be meant "
            "instead. List its columns, in order, in feature_cols."
        )
    return _arrange(table, wanted, chosen)


def choose_features(
    table: Table, wanted: Wanted | None, feature_cols: Any, group: int | None,
    covariates: Collection[int], marked: Collection[int] = (),
) -> list[int]:  # fmt: skip
    """Return the positions of the curve's columns. `wanted` is None if it names none.

    The `marked` ones describe the errors, and go to the curve only if it names or needs them.
    """
    if isinstance(feature_cols, set | frozenset):
        raise ValueError("feature_cols is a set, which has no order. Give a list.")
    if feature_cols is not None:
        pool = [table.position(key, "feature_cols") for key in as_list(feature_cols)]
    else:
        pool = [j for j in range(table.n_columns) if j != group and j not in covariates]
        others = [j for j in pool if j not in marked]
        pool = others if len(others) >= (len(wanted.names) if wanted else 1) else pool
    if wanted is None:
        return pool
    if feature_cols is None and has_names(table.labels):
        # A function may name any column, even the ids.
        others = [*dict.fromkeys(j for j in [*covariates, *marked] if j not in pool)]
        others += [group] if wanted.exact and group is not None else []
        return _from_frame(table, wanted, pool, others)
    if wanted.exact and feature_cols is not None and len(pool) < len(wanted.names):
        unlisted = [j for j in range(table.n_columns) if j not in pool]
        pool += _by_name(table, wanted, unlisted).values()
    if len(pool) != len(wanted.names):
        raise _wrong_count(table, wanted, pool)
    return _arrange(table, wanted, pool)


def text_levels_of(
    table: Table,
    wanted: Wanted | None,
    features: list[int],
    regimens: int | None = None,
    histories: tuple[tuple[Any, ...], ...] | None = None,
    given: Mapping[str, tuple[Any, ...]] | None = None,
) -> Levels:
    """Return the labels of the columns that the curve names, which are the last `features`.

    Further ones may be `given`, by the column's name.
    """
    if wanted is None or wanted.text is None:
        return ()
    named = features[len(features) - len(wanted.names) :]
    columns = [table.column(j) for j in named]
    column = None if regimens is None else table.column(regimens)
    recorded = recorded_labels(column, histories or ((),) * len(columns))
    for labels, j in zip(recorded, named, strict=True):
        labels += map(str, (given or {}).get(table.name(j), ()))
    return find_text_levels(columns, wanted.text, recorded)


def choose_system_columns(
    table: Table, wanted: Wanted, feature_cols: Any, group: int | None, time: int | None,
    others: Collection[int],
) -> SystemColumns:  # fmt: skip
    """As `choose_features`, for a curve that also reads the time and any doses."""
    if time is None:
        found = _by_name(table, Wanted(("TIME",), wanted.curve, False), [*range(table.n_columns)])
        # A ColumnTransformer puts its step's name in front.
        prefixed = [j for j in range(table.n_columns) if table.name(j).endswith("__TIME")]
        if not found and len(prefixed) != 1:
            raise ValueError(
                f"{wanted.curve} needs the time, and X has no column TIME. Name it in time_col."
            )
        time = found["TIME"] if found else prefixed[0]
    if (regimens := find_regimens(table)) is None and wanted.dosed:
        raise ValueError(
            f"{wanted.curve} needs doses, and X has no column REGIMEN. Make X with "
            "dosing.read_records, or add one, as in X.assign(REGIMEN=dosing.Regimen(100))."
        )
    if regimens is None and "AMT" in map(str.upper, map(str, table.labels or ())):
        warn(
            f"X has a column AMT, but {wanted.curve} takes doses only from REGIMEN. If these are "
            "dosing records, read them with dosing.read_records."
        )
    features: list[int] = []
    if wanted.names:
        spare = [*others, time, *([] if regimens is None else [regimens])]
        features = choose_features(table, wanted, feature_cols, group, spare)
    histories = tuple(
        (table.key(j), short_label(table.name(j)), name) if acts else ()
        for j, name, acts in zip(features, wanted.names, wanted.acting or (), strict=True)
    )
    return SystemColumns([time, *features], regimens, histories)
