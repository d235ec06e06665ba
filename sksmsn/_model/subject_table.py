"""Subjects' parameters at each of their rows, with what a compartment model makes of them."""

from dataclasses import replace

import numpy as np

from sksmsn._eta.frozen_system import FrozenSystem
from sksmsn._eta.native_system import NativeSystem
from sksmsn._eta.system import DOSING, System
from sksmsn._input import Rows
from sksmsn._input.shifts import row_parameters
from sksmsn._kernels.systems import layout as at
from sksmsn._model.history import Located, locate, own_or_typical
from sksmsn._model.model import Model
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats
from sksmsn.curves._compartments import QUANTITIES


def mean_parameters(model: Model, located: Located) -> Floats:
    """Return the subjects' conditional means, or the population's values for unseen ones."""
    return own_or_typical(model, located.problem.panel, located.source, model.known.posterior.phi)


def parameters_by_row(model: Model, rows: Rows, threads: Threads) -> dict[str, Floats]:
    """Return the table's columns, in panel order."""
    located = locate(model, rows, threads)
    phi = mean_parameters(model, located)
    by_row = row_parameters(located.problem.panel, phi)
    columns = dict(zip(model.schema.param_names, by_row.T, strict=True))
    curve = model.curve
    if not (isinstance(curve, FrozenSystem) and curve.function.n_modes):
        return columns

    native = located.problem.curve
    assert isinstance(native, NativeSystem)
    used = {}
    for name, position in _quantities(curve.function).items():
        twin = native.reporting(at.FIRST_QUANTITY + position)
        used[name] = replace(located.problem, curve=twin).evaluate(phi)
    # A parameter of the same name gives way, unless it is that very quantity.
    for name in set(used) & set(columns):
        own = columns.pop(name)
        if not np.array_equal(own, used[name]):
            columns[f"{name}_"] = own
    return columns | used


def _quantities(system: System) -> dict[str, int]:
    """Return the positions of the quantities that the model has, under their arguments' names."""
    first = at.PER_STATE * system.n_states
    is_oral = system.n_states > system.n_modes
    present = [*QUANTITIES[: 2 * system.n_modes], *["ka"] * is_oral]
    found = {name: first + QUANTITIES.index(name) for name in present}
    for slot, role in enumerate(DOSING):
        given = system.options[role]
        if isinstance(given, dict):
            found |= {f"{role}{number}": at.PER_STATE * (number - 1) + slot for number in given}
        elif given is not None and given is not False:
            found[role] = slot
    return found
