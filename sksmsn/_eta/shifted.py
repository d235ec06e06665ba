"""A curve whose parameters change within a subject, as the kernels take it."""

import numpy as np

from sksmsn._eta.compiling import SIGNATURE
from sksmsn._eta.native import Native, address_of_entry
from sksmsn._eta.native_system import NativeSystem
from sksmsn._kernels.curve import ENTRY
from sksmsn._kernels.jit import c_function
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.shifts import OWN_CURVE, TABLE, shifted_curve
from sksmsn._utils.typing import Ints

#: A call for each run of rows makes a row cost about this many times as much.
_SLOWDOWN = 3


class ShiftedCurve(Native):
    """A plain curve, called with each row's own parameters."""

    def __init__(self, own: Native, table: Ints) -> None:
        self._own = own
        self._table = table
        state = np.zeros(TABLE + 1, dtype=np.int64)
        state[ENTRY] = address_of_entry(c_function(shifted_curve, SIGNATURE))
        state[OWN_CURVE] = own.address
        state[TABLE] = table.ctypes.data
        super().__init__(state, "eta", refusal="")
        self.seconds_per_row = own.seconds_per_row and _SLOWDOWN * own.seconds_per_row

    @property
    def is_compiled(self) -> bool:
        return self._own.is_compiled

    def warn_if_slow(self, *, again: bool = True) -> None:
        self._own.warn_if_slow(again=again)


def for_panel(native: Native, panel: Panel) -> Native:
    """Return the curve that takes this panel's rows and its subjects' φ."""
    if not panel.has_shifts:
        return native
    targets = panel.shifts.targets
    inner = panel.shifts.inner
    sizes = panel.n_parameters - len(targets), len(targets), len(inner)
    table = np.array([*sizes, *targets, *inner], dtype=np.int64)
    if isinstance(native, NativeSystem):
        return native.with_shifts(table, n_columns=len(targets) + (len(inner) > 0))
    return ShiftedCurve(native, table)
