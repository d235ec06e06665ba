"""Reading the training data, which settles the schema."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from sksmsn._input.column import Column
from sksmsn._input.covariates import find_levels, term_names, with_valued_levels
from sksmsn._input.estimability import check_estimable
from sksmsn._input.features import Wanted, choose_features, choose_system_columns, text_levels_of
from sksmsn._input.ids import HOW_TO_GIVE_IDS, id_column
from sksmsn._input.labels import describe_duplicates, near_duplicates
from sksmsn._input.limits import check_limits_reached
from sksmsn._input.marks import describe_marks, marked_columns
from sksmsn._input.parameters import parameter_position, resolve_random
from sksmsn._input.pitfalls import check_codes, wide_hint
from sksmsn._input.rows import Rows, assemble
from sksmsn._input.schema import Schema
from sksmsn._input.table import Table, as_list, read_vector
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
    check_estimable(schema, rows, held, linear=linear, mixed=roles.mixed)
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


def _read(
    table: Table, roles: Roles, response: Column | None, ids: Column | None, titles: _Names
) -> tuple[Schema, Rows]:
    wanted = roles.wanted
    feature_cols = roles.feature_cols
    group = _position(table, roles.group_col, "group_col")
    time = _position(table, roles.time_col, "time_col")
    subgroup = _position(table, roles.subgroup_col, "subgroup_col")
    requested = _covariate_positions(table, roles.covariates)
    columns = {j: table.column(j) for positions in requested.values() for j in positions}
    levels = {j: _levels_of(column, table.name(j), roles) for j, column in columns.items()}
    marking = describe_marks(table, response, roles.marks, roles.error_levels)
    present = table.labels or range(table.n_columns)  # regimens may stand in for a column of limits
    marked = {key: table.position(key, "X") for key in marked_columns(marking) if key in present}

    spoken_for = [*columns, *([] if subgroup is None else [subgroup])]
    regimens = histories = None
    if wanted is None or wanted.acting is None:
        features = choose_features(table, wanted, feature_cols, group, spoken_for, marked.values())
    else:
        others = [*spoken_for, *(j for j in marked.values() if table.labels)]
        features, regimens, histories = choose_system_columns(
            table, wanted, feature_cols, group, time, others
        )
        time = features[0]
    if not features and feature_cols is None and roles.param_names is not None:
        raise ValueError(
            "X has no column left for eta besides group_col and the covariates. "
            "Add one, such as time, or name eta's columns in feature_cols."
        )

    feature_names = tuple(map(table.name, features))
    names = tuple(map(str, roles.param_names or _linear_names(feature_names)))
    by_parameter: list[list[int]] = [[] for _ in names]
    for parameter, positions in requested.items():
        by_parameter[parameter_position(parameter, names, "covariates")] += positions
    coef_names = []
    for name, positions in zip(names, by_parameter, strict=True):
        terms = [term for j in positions for term in term_names(table.name(j), levels[j])]
        coef_names += [name, *(f"{name}.{term}" for term in terms)]

    schema = Schema(
        columns=table.labels,
        n_columns=table.n_columns,
        group_col=None if group is None else table.key(group),
        time_col=None if time is None else table.key(time),
        feature_cols=tuple(map(table.key, features)),
        covariates=tuple(tuple(map(table.key, positions)) for positions in by_parameter),
        levels={table.key(j): found for j, found in levels.items()},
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
        covariates={table.key(j): column for j, column in columns.items()},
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


def _levels_of(column: Column, name: str, roles: Roles) -> tuple[Any, ...] | None:
    if name in roles.levels:
        return roles.levels[name]
    return with_valued_levels(find_levels(column), column, name, roles.valued)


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


def _covariate_positions(table: Table, covariates: Any) -> dict[Any, list[int]]:
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping):
        raise ValueError(
            "covariates must be a dict from parameters to columns, such as "
            f"{{'asym': ['Weight']}}, not {covariates!r}."
        )
    return {
        parameter: [table.position(key, "covariates") for key in as_list(keys)]
        for parameter, keys in covariates.items()
    }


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
