"""Reading the training data, which settles the schema."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from sksmsn._input.coding import Coder, Given
from sksmsn._input.column import Column
from sksmsn._input.estimability import check_cells, check_estimable, check_subjects
from sksmsn._input.features import (
    Wanted,
    choose_features,
    choose_system_columns,
    text_levels_of,
)
from sksmsn._input.formulas import WrittenTerm, read_covariates
from sksmsn._input.ids import HOW_TO_GIVE_IDS, id_column
from sksmsn._input.labels import describe_duplicates, near_duplicates
from sksmsn._input.limits import check_limits_reached
from sksmsn._input.marks import describe_marks, marked_columns
from sksmsn._input.parameters import parameter_position, resolve_random
from sksmsn._input.pitfalls import check_codes, wide_hint
from sksmsn._input.rows import Rows, assemble
from sksmsn._input.schema import Schema
from sksmsn._input.table import Table, read_vector
from sksmsn._utils.messages import listing, warn
from sksmsn.exceptions import MissingGroupsWarning


class Roles(NamedTuple):
    """What the estimator's arguments and its curve say of the columns."""

    param_names: tuple[str, ...] | None  # None for the linear model
    covariates: Any
    group_col: Any
    time_col: Any
    feature_cols: Any
    correlation: str | None
    marks: Mapping[str, Any] = {}
    subgroup_col: Any = None
    subgroup_random: Any = None  # with its default filled in, unless that is all parameters
    wanted: Wanted | None = None
    mixed: bool = True  # False if the model is to have no random effects
    valued: Collection[str] = ()  # the coefficients whose values are given, and not estimated
    #: Labels that X need not show: by the column's name, and those of `error_by`.
    levels: Mapping[str, tuple[Any, ...]] = {}
    error_levels: tuple[Any, ...] = ()


def read_training(X: Any, y: Any, groups: Any, roles: Roles) -> tuple[Schema, Rows]:
    """Read the arguments of ``fit``, and check that the model can be estimated from them."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    table = Table.of(X)
    response, response_name = read_vector(y, "y", table.n_rows)
    group = _position(table, roles.group_col, "group_col")
    ids = id_column(table, group, groups)
    linear = roles.param_names is None
    if ids is None and ((roles.mixed and not linear) or roles.subgroup_col is not None):
        raise ValueError(f"A mixed model needs subject ids, and fit got none. {HOW_TO_GIVE_IDS}")

    names = _Names(response_name or "y", _group_name(table, group, groups))
    schema, rows = _read(table, roles, response, ids, names)
    check_limits_reached(schema, table, response, rows.panel)
    held = np.array([name in roles.valued for name in schema.coef_names])
    check_subjects(schema, rows, mixed=roles.mixed)
    check_cells(schema, table, held)
    check_estimable(schema, rows.panel, held, linear=linear)
    _check_labels(schema, table, linear)
    if ids is not None and rows.panel.n_subjects == table.n_rows and (hint := wide_hint(table)):
        warn(f"Each subject has one row.{hint}")
    if ids is None and roles.mixed:
        warn(
            f"fit got no subject ids, so the model has no random effects. {HOW_TO_GIVE_IDS}",
            MissingGroupsWarning,
        )
    return schema, rows


def read_example(table: Table, roles: Roles) -> tuple[Schema, Rows]:
    """Settle the schema from rows that only show the columns, and have no responses."""
    group = _position(table, roles.group_col, "group_col")
    names = _Names("y", _group_name(table, group, None))
    return _read(table, roles, None, id_column(table, group, None), names)


class _Names(NamedTuple):
    response: str
    group: str


def _position(table: Table, key: Any, argument: str) -> int | None:
    return None if key is None else table.position(key, argument)


class _Features(NamedTuple):
    """The positions of the columns that the curve reads."""

    positions: list[int]
    time: int | None
    regimens: int | None = None
    histories: tuple[tuple[Any, ...], ...] | None = None  # for a system


def _choose_features(
    table: Table, roles: Roles, covariates: Collection[int], marked: Collection[int]
) -> _Features:
    wanted = roles.wanted
    feature_cols = roles.feature_cols
    group = _position(table, roles.group_col, "group_col")
    time = _position(table, roles.time_col, "time_col")
    subgroup = _position(table, roles.subgroup_col, "subgroup_col")
    spoken_for = [*covariates, *([] if subgroup is None else [subgroup])]
    if wanted is not None and wanted.acting is not None:
        others = [*spoken_for, *(marked if table.labels else ())]
        system = choose_system_columns(table, wanted, feature_cols, group, time, others)
        return _Features(system.features, system.features[0], system.regimens, system.histories)
    positions = choose_features(table, wanted, feature_cols, group, spoken_for, marked)
    if not positions and feature_cols is None and roles.param_names is not None:
        raise ValueError(
            "X has no column left for eta besides group_col and the covariates. "
            "Add one, such as time, or name eta's columns in feature_cols."
        )
    return _Features(positions, time)


def _marked_positions(table: Table, marking: dict[str, Any]) -> dict[Any, int]:
    present = table.labels or range(table.n_columns)  # regimens may stand in for a column of limits
    return {key: table.position(key, "X") for key in marked_columns(marking) if key in present}


def feature_cols_beside(table: Table, y: Any, roles: Roles, covariates: Collection[int]) -> Any:
    """Return the value of `feature_cols` that a fit with these columns as covariates would take."""
    response = read_vector(y, "y", table.n_rows)[0]
    marked = _marked_positions(table, describe_marks(table, response, roles.marks, ()))
    features = _choose_features(table, roles, covariates, marked.values())
    has_time = features.histories is not None
    return [table.key(j) for j in features.positions[has_time:]]


def _read(
    table: Table, roles: Roles, response: Column | None, ids: Column | None, titles: _Names
) -> tuple[Schema, Rows]:
    wanted = roles.wanted
    group = _position(table, roles.group_col, "group_col")
    subgroup = _position(table, roles.subgroup_col, "subgroup_col")
    written = read_covariates(table, roles.covariates)
    given = Given(roles.levels, roles.valued, is_example=response is None)
    coder = Coder(table, [term for own in written.values() for term in own], given)
    marking = describe_marks(table, response, roles.marks, roles.error_levels)
    marked = _marked_positions(table, marking)
    chosen = _choose_features(table, roles, coder.columns, marked.values())
    features, time, regimens, histories = chosen

    feature_names = tuple(map(table.name, features))
    names = tuple(map(str, roles.param_names or _linear_names(feature_names)))
    by_parameter: list[list[WrittenTerm]] = [[] for _ in names]
    for parameter, own in written.items():
        by_parameter[parameter_position(parameter, names, "covariates")] += own
    terms = tuple(map(coder.terms, by_parameter))
    coef_names = []
    for name, coded in zip(names, terms, strict=True):
        coef_names += [name, *(f"{name}.{label}" for term in coded for label in term.labels)]

    schema = Schema(
        columns=table.labels,
        n_columns=table.n_columns,
        group_col=None if group is None else table.key(group),
        time_col=None if time is None else table.key(time),
        feature_cols=tuple(map(table.key, features)),
        terms=terms,
        levels={table.key(j): found for j, found in coder.levels.items()},
        feature_names=feature_names,
        param_names=names,
        coef_names=tuple(coef_names),
        response_name=titles.response,
        group_name=titles.group,
        correlation=roles.correlation,
        histories=histories,
        regimen_col=None if regimens is None else table.key(regimens),
        text_levels=text_levels_of(table, wanted, features, regimens, histories, roles.levels),
        subgroup_col=None if subgroup is None else table.key(subgroup),
        inner=() if subgroup is None else _inner_parameters(roles.subgroup_random, names),
        **marking,
    )
    rows = assemble(
        schema,
        table,
        features=[table.column(j) for j in features],
        covariates={table.key(j): column for j, column in coder.columns.items()},
        marked={key: table.column(j) for key, j in marked.items()},
        regimens=None if regimens is None else table.column(regimens),
        response=response,
        ids=ids,
        time=None if time is None else table.column(time),
        subgroups=None if subgroup is None else table.column(subgroup),
    )
    return schema, rows


def _inner_parameters(chosen: Any, names: tuple[str, ...]) -> tuple[int, ...]:
    inner = resolve_random(chosen, names, "subgroup_random")
    if not len(inner):
        raise ValueError(
            "subgroup_col is set, but no parameter varies by subgroup. List some in "
            "subgroup_random, or leave subgroup_col out."
        )
    return tuple(inner.tolist())


def _check_labels(schema: Schema, table: Table, linear: bool) -> None:
    """Warn of numbers that may be codes, and of labels that may be one."""
    for key, found in schema.levels.items():
        column = table.column(table.position(key, "covariates"))
        if found is None:
            check_codes(column, 'For a term for each, use .astype("category").')
        elif pairs := near_duplicates(list(found)):
            warn(describe_duplicates(column.title, pairs, "levels"))
    if pairs := near_duplicates(list(schema.error_levels)):
        warn(describe_duplicates("error_by", pairs, "levels"))
    for key in schema.feature_cols if linear else ():
        check_codes(
            table.column(table.position(key, "feature_cols")),
            "For a term for each, list it in covariates as a category, or encode it.",
        )


def _linear_names(feature_names: tuple[str, ...]) -> tuple[str, ...]:
    names = ("intercept", *feature_names)
    if len(set(names)) < len(names):
        raise ValueError(
            f"The linear model's parameters, {listing(names)}, need distinct names. "
            "Rename the repeated column, or leave it out with feature_cols."
        )
    return names


def _group_name(table: Table, group: int | None, groups: Any) -> str:
    if group is not None and table.labels is not None:
        return table.name(group)
    name = getattr(groups, "name", None)
    return str(name) if isinstance(name, str) and name else "subject"
