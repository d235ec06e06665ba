"""Read an estimator's curve, data and starting values, ready for a fit."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from sksmsn._eta import FrozenCurve, checks, linear_start
from sksmsn._eta.arguments import signature_of
from sksmsn._eta.frozen_system import FrozenSystem
from sksmsn._eta.system import System
from sksmsn._input import Roles, Rows, Schema, read_training, resolve_parameters
from sksmsn._input.features import Wanted
from sksmsn._input.parameters import check_fixed
from sksmsn._input.pitfalls import explaining_layout
from sksmsn._input.shifts import subject_parameters, unshifted
from sksmsn._input.table import Table, as_list
from sksmsn._input.training import feature_cols_beside
from sksmsn._model.options import marks_of, random_of
from sksmsn._utils.typing import Floats
from sksmsn.curves._compartments import absorbs_faster, flipped_back
from sksmsn.curves._reading import read_curve, warn_of_unread
from sksmsn.curves._systems import start_system


class Training(NamedTuple):
    """A curve, frozen and checked, with its data."""

    curve: FrozenCurve
    schema: Schema
    rows: Rows
    inits: Floats  # (starts, k): values of the curve's parameters, the most promising first


def init_with_held(options: Any) -> Any:
    """Return `init`, in which a parameter that is held need not be given."""
    held = check_fixed(options.fixed)
    if not held:
        return options.init
    if isinstance(options.eta, System) and isinstance(options.init, Mapping | None):
        names = [name for name in options.eta.names() if name in held]
    elif isinstance(options.init, Mapping):
        known = getattr(options.eta, "param_names", None) or signature_of(options.eta)
        names = [name for name in held if name in known]
    else:
        return options.init
    return dict(options.init or {}) | {name: held[name] for name in names}


def roles_of(
    options: Any, table: Table, names: tuple[str, ...] | None, wanted: Wanted | None
) -> Roles:
    """Return what `options`, an estimator, says of the columns, given what its curve does."""
    inner = options.subgroup_random
    has_random = options.random is None or len(as_list(options.random)) > 0
    return Roles(
        param_names=names,
        covariates=options.covariates,
        group_col=options.group_col,
        time_col=options.time_col,
        feature_cols=options.feature_cols,
        correlation=options.correlation,
        marks=marks_of(options, table),
        subgroup_col=options.subgroup_col,
        subgroup_random=random_of(options) if inner is None else inner,
        wanted=wanted,
        mixed=has_random,
        valued=check_fixed(options.fixed),
    )


def feature_cols_for(options: Any, table: Table, y: Any, covariates: Collection[int]) -> Any:
    """Return a `feature_cols` that gives the curve the same columns, whichever are covariates.

    By default a curve may get every column that no argument names, and so an unused covariate too.
    """
    wanted = names = None
    if options.eta is not None:
        _, wanted, names, _ = read_curve(
            options.eta, init_with_held(options), table, options.feature_cols
        )
    if options.feature_cols is not None or (wanted is not None and wanted.exact):
        return options.feature_cols
    return feature_cols_beside(table, y, roles_of(options, table, names, wanted), covariates)


def prepare(options: Any, X: Any, y: Any, groups: Any) -> Training:
    """Return what the solver needs of `options`, an estimator, and of the data."""
    eta = options.eta
    table = Table(X)
    if eta is None:
        curve = FrozenCurve.linear()
        wanted = names = init = None
    else:
        init = init_with_held(options)
        curve, wanted, names, init = read_curve(eta, init, table, options.feature_cols)
    with explaining_layout(table, options.group_col):
        schema, rows = read_training(table, y, groups, roles_of(options, table, names, wanted))

    panel = unshifted(rows.panel)
    if eta is None:
        init = resolve_parameters(options.init, schema.param_names)[1]
    if init is None:
        init = (linear_start if eta is None else eta.start)(panel.X, panel.y)
    held = check_fixed(options.fixed)
    init = np.array([held.get(*pair) for pair in zip(schema.param_names, init, strict=True)])
    curve = curve.with_levels(schema.text_levels)
    curve = curve.prepared(np.nan_to_num(init), schema.param_names, panel)

    if isinstance(curve, FrozenSystem):
        curve.warn_of_idle_arguments(panel)
        return Training(curve, schema, rows, start_system(curve, init, panel))
    training = Training(curve, schema, rows, init[None])
    check_columns_read(options, training)
    return training


def check_columns_read(options: Any, training: Training) -> None:
    """Warn if ``eta(phi, X)`` gets every column by default, and ignores one."""
    curve, schema, rows, inits = training
    takes_all_columns = curve.roles is None and not curve.built_in and options.feature_cols is None
    if takes_all_columns and len(schema.feature_cols) > 1:
        panel = unshifted(rows.panel)
        samples = [X for _, X in checks.scattered_subjects(panel, 2)]
        samples.append(checks.scattered_rows(panel.X))
        warn_of_unread(curve.native.function, inits[0], samples, schema.feature_names)


def with_rivals(training: Training, beta: Floats) -> Training | None:
    """Return the training with further starts, if a fit from a lone one has changed sides.

    A start says whether absorption is faster than distribution, or than elimination. A fit that
    ends at a β on the other side has not kept to that, so both sides have to be searched.
    """
    curve, schema, rows, inits = training
    if len(inits) > 1 or not isinstance(curve, FrozenSystem) or curve.function.start is None:
        return None
    names = schema.param_names
    fitted = subject_parameters(rows.panel, rows.panel.population(beta)).mean(axis=0)
    if (flipped := flipped_back(names, inits[0], fitted)) is not None:
        return training._replace(inits=np.vstack([flipped, inits]))
    before, after = absorbs_faster(names, np.array([inits[0], fitted]))
    if before == after:
        return None
    own = np.where(np.isin(names, curve.function.standard), np.nan, inits[0])
    rivals = start_system(curve, own, unshifted(rows.panel))
    return training._replace(inits=np.vstack([inits, rivals]))
