"""A system's state between events: how it starts, moves on, and reaches a steady state."""

import math

from sksmsn._kernels.jit import leaf, routine
from sksmsn._kernels.pointers import address_of, call_address, floats_at, ints_at, shifted
from sksmsn._kernels.systems import compartments
from sksmsn._kernels.systems.layout import (
    CONSTANT,
    CONSTANTS,
    END,
    EXPONENTIAL,
    FAILED,
    INITIAL,
    INTEGRATE,
    IS_STIFF,
    N_MODES,
    N_QUANTITIES,
    N_STATES,
    NOW,
    RECIPES,
    RTOL,
    STEP,
    STIFFNESS,
    TOLERANCES,
    VALUE,
    Memory,
)

_MOST_PERIODS = 1000
_MOST_DOUBLINGS = 80


@leaf
def call_piece(memory: Memory, piece: int, A: int, out: int) -> None:
    call_address(piece, (memory.numbers[NOW], A, address_of(memory.values), out))


@routine
def prepare(memory: Memory) -> None:
    """Work the quantities out from the current values."""
    recipes = ints_at(memory.plan[RECIPES])
    constants = floats_at(memory.plan[CONSTANTS])
    for j in range(memory.plan[N_QUANTITIES]):
        kind = recipes[2 * j]
        source = recipes[2 * j + 1]
        if kind == CONSTANT:
            memory.quantities[j] = constants[j]
        elif kind == VALUE:
            memory.quantities[j] = memory.values[source]
        elif kind == EXPONENTIAL:
            memory.quantities[j] = math.exp(memory.values[source])
        else:
            call_piece(memory, source, source, address_of(shifted(memory.quantities, j)))
    if memory.plan[N_MODES]:
        compartments.decompose(memory)


@routine
def empty(memory: Memory) -> None:
    """Put the state where it starts, with no infusions."""
    for a in range(memory.plan[N_STATES]):
        memory.y[a] = memory.inflow[a] = memory.peak[a] = 0.0
    memory.numbers[STEP] = memory.numbers[STIFFNESS] = memory.numbers[IS_STIFF] = 0.0
    if memory.plan[INITIAL]:
        call_piece(memory, memory.plan[INITIAL], address_of(memory.y), address_of(memory.y))


@routine
def advance(memory: Memory, end: float) -> None:
    """Move the state on to a later time, with no event on the way."""
    numbers = memory.numbers
    if end > numbers[NOW] and not numbers[FAILED]:
        if memory.plan[N_MODES]:
            compartments.advance(memory, end - numbers[NOW])
        else:
            numbers[END] = end
            call_address(memory.plan[INTEGRATE], (address_of(memory.plan), address_of(numbers)))
        numbers[NOW] = end


@routine
def _one_period(
    memory: Memory, target: int, amount: float, rate: float, phase: float, period: float, end: float
) -> None:
    """Pass through the period before `end`, in which a dose starts at `phase`."""
    overlapping, rest = divmod(amount / rate, period) if rate else (0.0, 0.0)
    overlapping = 1.0 if rate and not amount else overlapping  # a constant infusion
    wraps = phase + rest > period
    start = end - period
    first, second = (phase + rest - period, phase) if wraps else (phase, phase + rest)
    memory.numbers[NOW] = start
    memory.numbers[STEP] = 0.0
    memory.numbers[STIFFNESS] = memory.numbers[IS_STIFF] = 0.0
    memory.inflow[target] = rate * (overlapping + wraps)
    advance(memory, start + first)
    memory.y[target] += 0.0 if rate else amount
    memory.inflow[target] = rate * (overlapping + 1 - wraps)
    advance(memory, start + second)
    memory.inflow[target] = rate * (overlapping + wraps)
    advance(memory, end)
    memory.inflow[target] = 0.0
    memory.numbers[NOW] = end


@routine
def reach_steady_state(
    memory: Memory, target: int, amount: float, rate: float, phase: float, period: float, work: int
) -> None:
    """Repeat a period until the state repeats. With no period, the infusion is constant.

    Where the changes fall geometrically, their remaining sum is added at once. `work` is the
    address of two vectors.
    """
    n = memory.plan[N_STATES]
    end = memory.numbers[NOW]
    y = memory.y
    constant = period == 0
    period = period or 1.0
    empty(memory)
    if memory.plan[N_MODES]:
        _one_period(memory, target, amount, rate, phase, period, end)
        compartments.settle(memory, period)
        return
    before = floats_at(work)
    change = floats_at(work + 8 * n)
    tol = floats_at(memory.plan[TOLERANCES])[RTOL]
    ratio = 0.0
    last = -1.0
    known = False
    most_periods = _MOST_DOUBLINGS if constant else _MOST_PERIODS
    for count in range(most_periods):
        for a in range(n):
            before[a] = y[a]
        _one_period(memory, target, amount, rate, phase, period, end)
        new_new = new_old = old_old = 0.0
        for a in range(n):
            size = max(abs(y[a]), 1e-3 * memory.peak[a]) + 1e-300
            new = (y[a] - before[a]) / size
            old = change[a] / size if known else 0.0
            new_new = new_new + new**2
            new_old = new_old + new * old
            old_old = old_old + old**2
            change[a] = y[a] - before[a]
        if memory.numbers[FAILED]:
            return
        estimate = new_old / old_old if old_old > 0 and not constant else -1.0
        ratio = max(min(estimate, 0.9999), 0.0) if estimate > -1 else ratio
        # The integrator's own error may keep the state from repeating so closely.
        done = math.sqrt(new_new) <= (1 - ratio) * tol * min(1e-3 * (1 + (count / 30) ** 4), 10)
        jumps = 0.3 < estimate < 0.9999 and abs(estimate - last) < 0.05 * (1 - estimate)
        if jumps:
            for a in range(n):
                y[a] += change[a] * ratio / (1 - ratio)
        if done:
            return
        period = period * (1 + constant)
        last = -1.0 if jumps else estimate
        known = not jumps
    memory.numbers[FAILED] = 1.0
