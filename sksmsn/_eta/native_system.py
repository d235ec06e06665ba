"""A system as the kernels take it: the plan that their one curve follows."""

import copy

import numpy as np

from sksmsn._eta.arguments import Arguments
from sksmsn._eta.compiling import SIGNATURE
from sksmsn._eta.formula import compares, is_formula, reads_first_argument
from sksmsn._eta.native import Native, address_of_entry
from sksmsn._eta.pieces import from_last_dose, native_piece
from sksmsn._eta.system import Logged, Piece, System
from sksmsn._kernels.curve import BUNDLE, ENTRY, LANES
from sksmsn._kernels.jit import c_function, require_jit
from sksmsn._kernels.systems import layout as at
from sksmsn._kernels.systems import walk
from sksmsn._utils.interrupts import POLL
from sksmsn._utils.messages import warn
from sksmsn._utils.typing import Floats, Ints
from sksmsn.exceptions import IntegrationWarning

#: With no atol, a state is followed in relative terms down to this share of its peak: if the output
#: reads it, and if not.
_WATCHED, _HIDDEN = 1e-9, 1e-3
#: The longest step as a share of the time, for rates that read it: if they are smooth, and if not.
_SMOOTH, _BRANCHED = 0.2, 0.02


TOO_MANY_DOSES = (
    f"a row follows more than the limit of {at.MOST_DOSES:,} doses, or more than "
    f"{at.MOST_OVERLAPPING:,} records have doses pending at once. Check ADDL, and that II is in "
    "the units of TIME. Give a long course as SS, and very frequent doses as one infusion"
)


def has_too_many_doses(values: Floats) -> bool:
    """Whether a system has refused some of these rows for the number of their doses."""
    return bool((values.view(np.int64) == at.TOO_MANY_DOSES).any())


def _longest_share(rates: Piece | None) -> float:
    """A longer step could pass over a brief event, such as ``10 < t < 11``, without seeing it."""
    if rates is None or not reads_first_argument(rates.function):
        return np.inf
    return _SMOOTH if is_formula(rates.function) else _BRANCHED


def _share_after_dose(rates: Piece | None, arguments: Arguments) -> float:
    """As `_longest_share`, for the time since the last dose."""
    if rates is None or "TAD" not in from_last_dose(rates, arguments):
        return np.inf
    return _BRANCHED if compares(rates.function) else _SMOOTH


def warn_if_moved(values: Floats, tight: Floats, allowed: Floats) -> None:
    """Warn if the `tight` solution differs from `values` by more than is `allowed`."""
    if (moved := abs(values - tight) > allowed).any():
        warn(
            f"The differential equations are solved too roughly for {moved.sum()} rows: "
            f"{values[moved][0]:.6g} becomes {tight[moved][0]:.6g} with shorter steps. Lower rtol "
            "and any atol in curves.ode, or set max_step below the briefest event in rates.",
            IntegrationWarning,
        )


class NativeSystem(Native):
    """A system whose values are its parameters and then its columns."""

    def __init__(self, system: System, arguments: Arguments, watched: np.ndarray) -> None:
        require_jit()
        parameters = arguments.parameters
        columns = arguments.columns
        names = arguments.names
        n = system.n_states
        self.is_integrated = system.rates is not None
        self.pieces = {piece: native_piece(piece, arguments, n) for piece in system.pieces}
        recipes, constants = [], np.zeros(len(system.quantities))
        for j, quantity in enumerate(system.quantities):
            if isinstance(quantity, Piece):
                recipes.append((at.FUNCTION, self.pieces[quantity].address))
            elif isinstance(quantity, Logged):
                recipes.append((at.EXPONENTIAL, names.index(quantity.parameter)))
            elif isinstance(quantity, str):
                recipes.append((at.VALUE, names.index(quantity)))
            else:
                recipes.append((at.CONSTANT, 0))
                constants[j] = quantity
        floors = np.where(watched, _WATCHED, _HIDDEN) * (system.atol is None)
        acting, share = system.names(acting=True), _longest_share(system.rates)
        after_dose = _share_after_dose(system.rates, arguments)
        # A step's estimate of its error is far too low across a jump in the rates.
        self._rtol = max(system.rtol * (0.01 if _BRANCHED in (share, after_dose) else 1), 1e-13)
        self.reads_time = min(share, after_dose) < np.inf
        caps = system.max_step or np.inf, share, after_dose
        self._arrays = {
            at.TOLERANCES: np.array([self._rtol, system.atol or 0.0, *floors, *caps]),
            at.RECIPES: np.array(recipes, dtype=np.int64),
            at.CONSTANTS: constants,
            at.DYNAMIC: np.array([name in acting for name in columns] + [0], dtype=np.int64),
            at.SHARED_WORK: np.zeros(1),
        }
        plan = np.zeros(at.PLAN_SIZE, dtype=np.int64)
        plan[ENTRY] = address_of_entry(c_function(walk.curve, SIGNATURE))
        plan[at.N_STATES], plan[at.N_MODES] = n, system.n_modes
        plan[at.N_LANES] = 1
        plan[at.N_PARAMETERS], plan[at.N_COLUMNS] = len(parameters), len(columns)
        plan[at.N_QUANTITIES], plan[at.MAX_STEPS] = len(recipes), system.max_steps
        for slot, array in self._arrays.items():
            plan[slot] = array.ctypes.data
        functions = (
            (at.RATES, system.rates),
            (at.INITIAL, system.initial),
            (at.OUTPUT, system.output),
        )
        for slot, piece in functions:
            plan[slot] = 0 if piece is None else self.pieces[piece].address
        if system.rates is not None:
            plan[at.EXPLICIT], plan[at.IMPLICIT] = self.pieces[system.rates].methods
        plan[at.READS_TIME] = self.reads_time
        plan[at.READS_DOSE] = any(from_last_dose(piece, arguments) for piece in system.pieces)
        plan[at.POLL] = address_of_entry(POLL)
        refused = [(piece.role, one.refusal) for piece, one in self.pieces.items() if one.refusal]
        super().__init__(plan, *refused[0] if refused else ("eta", ""))
        self._rates = None if system.rates is None else self.pieces[system.rates]
        self._bundle = plan.copy()

    def offer_bundle(self) -> None:
        plan, bundle = self._state, self._bundle
        if self._rates is None or plan[BUNDLE]:
            return
        if entries := self._rates.bundled:
            bundle[[at.RATES, at.EXPLICIT, at.IMPLICIT]] = list(map(address_of_entry, entries))
            bundle[at.N_LANES] = LANES
            plan[BUNDLE] = bundle.ctypes.data

    def with_tolerances(self, factor: float) -> "NativeSystem":
        """Return the system with this multiple of its tolerances."""
        tolerances = self._arrays[at.TOLERANCES]
        factors = np.full(len(tolerances), min(factor, 1.0))
        factors[:2], factors[-3:] = factor, 0.1 if factor < 1 else 1.0
        plan = self._state.copy()
        plan[at.MAX_STEPS] *= 1 if factor > 1 else 10
        return self._twin(plan, at.TOLERANCES, tolerances * factors)

    def with_shifts(self, table: Ints, n_columns: int) -> "NativeSystem":
        """Return the system whose rows have so many more columns, which shift its parameters."""
        plan = self._state.copy()
        plan[at.N_SHIFTS] = n_columns
        return self._twin(plan, at.SHIFTS, table)

    def _twin(self, plan: Ints, slot: int, array: np.ndarray) -> "NativeSystem":
        """Return the system on another plan, which points to this `array` from this `slot`."""
        twin = copy.copy(self)
        twin._arrays = self._arrays | {slot: array}
        plan[slot] = array.ctypes.data
        plan[BUNDLE] = 0
        twin._state = plan
        twin.address = plan.ctypes.data
        twin._bundle = plan.copy()
        if self._state[BUNDLE]:
            twin.offer_bundle()
        return twin

    def reporting(self, report: int) -> "NativeSystem":
        """Return a twin whose value at a row is this `layout.REPORT`, and not the output."""
        twin = copy.copy(self)
        plan = self._state.copy()
        plan[at.REPORT] = report
        plan[BUNDLE] = 0
        twin._state = plan
        twin.address = plan.ctypes.data
        twin._rates = None  # so that it is never offered a bundle
        return twin

    def tightened(self) -> "NativeSystem":
        """Return a far more accurate twin. Loose tolerances may not bind, so it has its own."""
        return self.with_tolerances(min(0.01, 1e-8 / self._rtol))

    def explain(self, phi: Floats, X: Floats, events: Floats) -> str:
        """Say where a subject's curve is undefined, and what can make it so."""
        bad = np.flatnonzero(~np.isfinite(values := self(phi, X, events)))
        if not len(bad):
            return "its values or derivatives overflow"
        if has_too_many_doses(values):
            return TOO_MANY_DOSES
        causes = "the output is undefined, as the log of zero is before a dose; a lag, a volume or "
        causes += "the like is negative"
        if self.is_integrated:
            causes += "; or the solution blows up, has no steady state or exceeds max_steps"
        return f"it gives {values[bad[0]]} at time {X[bad[0], 0]:g}. Either {causes}"
