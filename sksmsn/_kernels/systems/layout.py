"""The memory that the functions of a system share: its plan, its records and its workspace."""

from typing import Any, NamedTuple

from numba import types

from sksmsn._kernels.jit import leaf
from sksmsn._kernels.pointers import floats_at, ints_at

#: The fields of a record. They are followed by its value of each of the curve's columns, or NaN
#: where the row's own value holds. A regimen's records end with one at an infinite time.
TIME, TURN, KIND, AMOUNT, COMPARTMENT, RATE, DURATION, INTERVAL, ADDITIONAL, STEADY = range(10)
FIELDS = 10
#: A record's kind is a sum of these, and zero if it only gives the columns' values.
DOSE, RESET = 1, 2
#: The rates that leave the rate, or the duration, to the model.
MODELLED_RATE, MODELLED_DURATION = -1, -2

#: A plan is an array of integers. It has these sizes,
ENTRY, N_STATES, N_PARAMETERS, N_COLUMNS, N_MODES, N_QUANTITIES, MAX_STEPS = range(7)
#: and then the addresses of these functions, or zero,
INTEGRATE, EXPLICIT, RATES, INITIAL, OUTPUT = range(7, 12)
#: and of these arrays: the tolerances, each quantity's kind and source, and which columns act on
#: the state rather than on the output alone.
#: The tolerances are rtol, atol, each state's share of its peak, and the longest step: in all,
#: and as a share of the time.
TOLERANCES, RECIPES, CONSTANTS, DYNAMIC = range(12, 16)
PLAN_SIZE = 16
#: The kinds of quantity: a constant, a value as it is or exponentiated, and a function's result.
CONSTANT, VALUE, EXPONENTIAL, FUNCTION = range(4)
#: Each state has these quantities for its doses. A closed form's own come after all of those.
LAG, BIOAVAILABILITY, INFUSION_RATE, INFUSION_DURATION = range(4)
PER_STATE = 4

#: The workspace begins with these numbers. The last is the queue's size, or −1 if too small.
NOW, END, STEP, RETRIES, STEPS, STIFFNESS, IS_STIFF, FAILED, QUEUED, ROOM = range(10)
_NUMBERS = 10

#: A user's function, as (t, address of A, address of the values, address of the result),
PIECE = types.void(types.float64, types.intp, types.intp, types.intp)
#: and an integrator, as (address of the plan, address of the workspace).
STEPPER = types.void(types.intp, types.intp)


class Memory(NamedTuple):
    """Pointers into a plan and a workspace."""

    plan: Any
    numbers: Any
    y: Any  # (states,)
    inflow: Any  # (states,): the infusions' rates
    peak: Any  # (states,): the largest size so far
    values: Any  # (parameters + columns,)
    quantities: Any
    scratch: Any  # (`scratch_size`,), for whatever advances the state
    rest: int  # the address of what follows


@leaf
def scratch_size(n: int) -> int:
    return 24 + 12 * n + 2 * n * n


@leaf
def memory_at(plan_at: int, work_at: int) -> Memory:
    plan, y = ints_at(plan_at), work_at + 8 * _NUMBERS
    n = plan[N_STATES]
    quantities = y + 8 * (3 * n + plan[N_PARAMETERS] + plan[N_COLUMNS])
    scratch = quantities + 8 * plan[N_QUANTITIES]
    return Memory(
        plan, floats_at(work_at), floats_at(y), floats_at(y + 8 * n), floats_at(y + 16 * n),
        floats_at(y + 24 * n), floats_at(quantities), floats_at(scratch),
        scratch + 8 * scratch_size(n),
    )  # fmt: skip
