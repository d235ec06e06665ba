"""The memory that the functions of a system share: its plan, its records and its workspace."""

from typing import Any, NamedTuple

from numba import types

from sksmsn._kernels.jit import leaf
from sksmsn._kernels.pointers import floats_at, ints_at, shifted
from sksmsn._kernels.systems.lanes import as_lanes

#: The fields of a record. They are followed by its value of each of the curve's columns, or NaN
#: where the row's own value holds. A regimen's records end with one at an infinite time.
TIME, TURN, KIND, AMOUNT, COMPARTMENT, RATE, DURATION, INTERVAL, ADDITIONAL, STEADY = range(10)
FIELDS = 10
#: A record's kind is a sum of these, and zero if it only gives the columns' values.
DOSE = 1
RESET = 2
SET = 4  # the compartment to the amount
#: A dose that enters later keeps the bioavailability, rate and duration of its own record.
KEEPS_ITS_VALUES = 8
#: The rates that leave the rate, or the duration, to the model.
MODELLED_RATE = -1
MODELLED_DURATION = -2

#: A row may follow this many of the doses that ADDL, SS, a lag or an infusion leaves waiting,
MOST_DOSES = 1_000_000
#: from this many records at a time.
MOST_OVERLAPPING = 10_000
#: Beyond either, the curve is the NaN with these bits, by which Python knows the cause.
TOO_MANY_DOSES = 0x7FF8_0000_0000_0001

#: A plan is an array of integers. It begins as every curve does, with `curve.ENTRY` and
#: `curve.BUNDLE`. Then come these sizes, where a bundle has several lanes and any other plan one,
N_STATES, N_PARAMETERS, N_COLUMNS, N_MODES, N_QUANTITIES, N_LANES, MAX_STEPS = range(2, 9)
#: whether the rates read the time, and whether they read the last dose,
READS_TIME, READS_DOSE = range(9, 11)
#: and then the addresses of these functions, or zero,
EXPLICIT, IMPLICIT, RATES, INITIAL, OUTPUT, POLL = range(11, 17)
#: and of these arrays: the tolerances, each quantity's kind and source, which columns act on
#: the state rather than on the output alone, and the count of `work.py`.
TOLERANCES, RECIPES, CONSTANTS, DYNAMIC, SHARED_WORK = range(17, 22)
#: So many further columns shift the parameters, by the table of `shifts.py` at this address.
N_SHIFTS, SHIFTS = range(22, 24)
#: Last is what the curve reports at each row:
REPORT = 24
PLAN_SIZE = 25
#: its output, the time of the next event that is waiting, or the quantity so many after the first.
ITS_OUTPUT, NEXT_EVENT, FIRST_QUANTITY = range(3)
#: The tolerances are rtol, atol, and from `FLOORS` each state's share of its peak. After those come
#: the longest step in all, as a share of the time, and as a share of the time since the last dose.
RTOL, ATOL, FLOORS = range(3)
LONGEST, LONGEST_SHARE, LONGEST_AFTER_DOSE = range(3)
#: A lane's values are its parameters, its columns, and then its last dose's amount and time.
LAST_AMOUNT, LAST_TIME = range(2)
DOSE_VALUES = 2
#: The kinds of quantity: a constant, a value as it is or exponentiated, and a function's result.
CONSTANT, VALUE, EXPONENTIAL, FUNCTION = range(4)
#: Each state has these quantities for its doses. A closed form's own come after all of those.
LAG, BIOAVAILABILITY, INFUSION_RATE, INFUSION_DURATION = range(4)
PER_STATE = 4

#: The workspace begins with these numbers: the time and its span, the integrator's state,
NOW, BEGIN, END, STEP, RETRIES, STEPS, STIFFNESS, IS_STIFF, FAILED, WORK = range(10)
#: and the walk's. ROOM is the queue's size, or −1 if that is too small.
QUEUED, ROOM, DOSES, DOSED_AT = range(10, 14)
#: With some to spare, so that what follows is aligned for lanes.
_NUMBERS = 16
FLOAT_BYTES = 8

#: A user's function, as (t, address of A, address of the values, address of the result),
PIECE = types.void(types.float64, types.intp, types.intp, types.intp)
#: and an integrator, as (address of the plan, address of the workspace).
STEPPER = types.void(types.intp, types.intp)


class Memory(NamedTuple):
    """Pointers into a plan and a workspace."""

    plan: Any
    numbers: Any
    y: Any  # (states, lanes)
    inflow: Any  # (states, lanes): the infusions' rates
    peak: Any  # (states, lanes): the largest size so far
    values: Any  # (lanes, parameters + columns + `DOSE_VALUES`)
    quantities: Any  # (lanes, quantities)
    spare: Any  # (states, lanes): for the moment's use, where a method's stages must be left alone
    scratch: Any  # (`scratch_size`, lanes), for whatever advances the state
    rest: int  # the address of what follows


#: What each method lays out in the scratch space: the closed form's floats, and Rodas's vectors and
#: matrices of the states. Dormand and Prince's method needs one vector fewer, and no matrix.
_CLOSED_FORM = 24
RODAS_VECTORS = 10
_RODAS_MATRICES = 2


@leaf
def scratch_size(n: int) -> int:
    return _CLOSED_FORM + RODAS_VECTORS * n + _RODAS_MATRICES * n * n


@leaf
def n_values(plan: Any) -> int:
    return plan[N_PARAMETERS] + plan[N_COLUMNS] + DOSE_VALUES


@leaf
def memory_at(plan_at: int, work_at: int) -> Memory:
    """Cut a workspace into its regions, each of which begins where the one before ends."""
    plan = ints_at(plan_at)
    n = plan[N_STATES]
    width = FLOAT_BYTES * plan[N_LANES]
    y = work_at + FLOAT_BYTES * _NUMBERS
    inflow = y + width * n
    peak = inflow + width * n
    values = peak + width * n
    quantities = values + width * n_values(plan)
    spare = quantities + width * plan[N_QUANTITIES]
    scratch = spare + width * n
    return Memory(
        plan=plan,
        numbers=floats_at(work_at),
        y=floats_at(y),
        inflow=floats_at(inflow),
        peak=floats_at(peak),
        values=floats_at(values),
        quantities=floats_at(quantities),
        spare=floats_at(spare),
        scratch=floats_at(scratch),
        rest=scratch + width * scratch_size(n),
    )


@leaf
def bundle_at(plan_at: int, work_at: int) -> Memory:
    """As `memory_at`, with all the lanes of a state as one number."""
    memory = memory_at(plan_at, work_at)
    return Memory(
        plan=memory.plan,
        numbers=memory.numbers,
        y=as_lanes(memory.y),
        inflow=as_lanes(memory.inflow),
        peak=as_lanes(memory.peak),
        values=memory.values,
        quantities=memory.quantities,
        spare=as_lanes(memory.spare),
        scratch=as_lanes(memory.scratch),
        rest=memory.rest,
    )


@leaf
def values_of(memory: Memory, lane: int) -> Any:
    return shifted(memory.values, lane * n_values(memory.plan))


@leaf
def quantities_of(memory: Memory, lane: int) -> Any:
    return shifted(memory.quantities, lane * memory.plan[N_QUANTITIES])
