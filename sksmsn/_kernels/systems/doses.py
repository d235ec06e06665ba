"""Give a record's doses, and keep a queue of those that ADDL, a lag or an infusion leaves waiting.

As in NONMEM, a dose's lag comes from its own record. Its bioavailability, and a modelled rate or
duration, are those that hold when it enters.
"""

import math
from typing import Any, NamedTuple

from sksmsn._kernels.jit import leaf, routine
from sksmsn._kernels.pointers import address_of, floats_at, ints_at, shifted
from sksmsn._kernels.systems import layout as at
from sksmsn._kernels.systems import state, steady, work
from sksmsn._kernels.systems.layout import (
    DOSES,
    FAILED,
    N_LANES,
    N_STATES,
    NOW,
    QUEUED,
    ROOM,
    Memory,
)

#: A queued series of events has its next time, first time, interval, events done and events in all,
_NEXT, _FIRST, _INTERVAL, _DONE, _COUNT = range(5)
#: then the lane and the cell of the state that it acts on, and an `_Entry`,
_LANE, _TARGET, _AMOUNT, _RATE = range(5, 9)
#: and last, as an integer, the address of the doses' record. That is zero for infusions' ends.
_RECORD = 9
WIDTH = 10
#: Times that differ by this share are the same, as 3 × 0.1 and 0.3 are.
_SAME_TIME = 1e-13


class Doses(NamedTuple):
    """A system, and the doses that are under way in it."""

    memory: Memory
    running: Any  # (states, lanes): the number of infusions
    saved: Any  # (2 × states,), and then the scratch space of `steady`
    queue: Any


class _Series(NamedTuple):
    first: float
    interval: float
    n_events: float


class _Entry(NamedTuple):
    """What enters the body of one dose."""

    amount: float
    rate: float  # zero for a bolus


class _Backlog(NamedTuple):
    """Events of past periods that a delay has put off until after the record."""

    n_events: float
    first: float  # the time from the record to the first of them, or else to the record's own


@leaf
def space_size(plan: Any) -> int:
    """Return the number of floats in `running` and `saved`."""
    return plan[N_STATES] * (plan[N_LANES] + 2) + steady.space_size(plan)


@leaf
def cell_of(memory: Memory, record: Any, lane: int) -> int:
    """Return where the record's compartment is among the states."""
    return memory.plan[N_LANES] * (int(record[at.COMPARTMENT]) - 1) + lane


@leaf
def _quantities_for(memory: Memory, record: Any, lane: int) -> Any:
    compartment = int(record[at.COMPARTMENT]) - 1
    return shifted(at.quantities_of(memory, lane), at.PER_STATE * compartment)


@leaf
def _entry(memory: Memory, record: Any, lane: int) -> _Entry:
    """Return what would enter of the record's dose now. The solve fails if that makes no sense."""
    own = _quantities_for(memory, record, lane)
    amount = record[at.AMOUNT] * own[at.BIOAVAILABILITY]
    rate = record[at.RATE]
    duration = record[at.DURATION]
    is_infused = rate != 0 or duration > 0
    if rate == at.MODELLED_RATE:
        rate = own[at.INFUSION_RATE]
    elif rate == at.MODELLED_DURATION or duration > 0:
        rate = amount / (duration or own[at.INFUSION_DURATION])
    lacks_rate = is_infused and amount != 0 and not rate > 0
    if lacks_rate or not (amount >= 0 and amount + abs(rate) < math.inf):
        memory.numbers[FAILED] = 1.0
    return _Entry(amount, rate)


@leaf
def _enqueue(
    doses: Doses, series: _Series, lane: int, target: int, entry: _Entry, record_at: int
) -> None:
    numbers = doses.memory.numbers
    if numbers[QUEUED] >= numbers[ROOM]:
        numbers[ROOM] = -1.0
        numbers[FAILED] = 1.0
        return
    item = shifted(doses.queue, WIDTH * int(numbers[QUEUED]))
    item[_NEXT] = series.first
    item[_FIRST] = series.first
    item[_INTERVAL] = series.interval
    item[_DONE] = 0.0
    item[_COUNT] = series.n_events
    item[_LANE] = lane
    item[_TARGET] = target
    item[_AMOUNT] = entry.amount
    item[_RATE] = entry.rate
    ints_at(address_of(item))[_RECORD] = record_at
    numbers[QUEUED] += 1


@leaf
def _enqueue_end(doses: Doses, end: _Series, lane: int, target: int, entry: _Entry) -> None:
    """Queue an infusion's end. Overlapping ones join a series, so that the queue stays short."""
    for j in range(int(doses.memory.numbers[QUEUED])):
        item = shifted(doses.queue, WIDTH * j)
        is_alike = item[_TARGET] == target and item[_RATE] == entry.rate
        is_end = ints_at(address_of(item))[_RECORD] == 0
        following = item[_FIRST] + item[_COUNT] * item[_INTERVAL]
        if is_alike and is_end and abs(following - end.first) <= _SAME_TIME * abs(following):
            item[_COUNT] += 1
            return
    _enqueue(doses, end, lane, target, entry, 0)


@leaf
def _act(doses: Doses, item: Any) -> None:
    """Carry out a series' next event."""
    memory = doses.memory
    lane = int(item[_LANE])
    target = int(item[_TARGET])
    entry = _Entry(item[_AMOUNT], item[_RATE])
    record_at = ints_at(address_of(item))[_RECORD]
    memory.numbers[DOSES] += 0.5 if entry.rate else 1.0  # an infusion has two events
    if memory.numbers[DOSES] > at.MOST_DOSES:
        memory.numbers[FAILED] = 1.0
    if not record_at:
        doses.running[target] -= 1
        memory.inflow[target] = memory.inflow[target] - entry.rate if doses.running[target] else 0.0
        return

    record = floats_at(record_at)
    may_change = memory.plan[at.N_COLUMNS] or memory.plan[at.N_SHIFTS]
    if may_change and not int(record[at.KIND]) & at.KEEPS_ITS_VALUES:
        entry = _entry(memory, record, lane)
    state.note_dose(memory, lane, target, record[at.AMOUNT], memory.numbers[NOW])
    if entry.amount and entry.rate:
        doses.running[target] += 1
        memory.inflow[target] += entry.rate
        end = _Series(item[_NEXT] + entry.amount / entry.rate, item[_INTERVAL], 1.0)
        _enqueue_end(doses, end, lane, target, entry)
    else:
        memory.y[target] += entry.amount


@routine
def run_until(doses: Doses, end: float) -> None:
    """Move on to `end`, through the queued events up to and including that time."""
    memory = doses.memory
    numbers = memory.numbers
    while numbers[QUEUED] and not numbers[FAILED]:
        item = doses.queue
        count = int(numbers[QUEUED])
        for j in range(1, count):
            if doses.queue[WIDTH * j + _NEXT] < item[_NEXT]:
                item = shifted(doses.queue, WIDTH * j)
        if item[_NEXT] > end + _SAME_TIME * abs(end):
            break
        work.spend(memory, 1 + count / 100)
        state.advance(memory, min(item[_NEXT], end))
        _act(doses, item)

        item[_DONE] += 1
        item[_NEXT] = item[_FIRST] + item[_DONE] * item[_INTERVAL]
        if item[_DONE] == item[_COUNT]:
            numbers[QUEUED] -= 1
            last = shifted(doses.queue, WIDTH * int(numbers[QUEUED]))
            for j in range(WIDTH):
                item[j] = last[j]
    state.advance(memory, end)


@leaf
def next_time(doses: Doses) -> float:
    """Return when the next queued event is due, which is never if there is none."""
    time = math.inf
    for j in range(int(doses.memory.numbers[QUEUED])):
        time = min(time, doses.queue[WIDTH * j + _NEXT])
    return time


@leaf
def cancel(doses: Doses) -> None:
    plan = doses.memory.plan
    doses.memory.numbers[QUEUED] = 0.0
    for cell in range(plan[N_STATES] * plan[N_LANES]):
        doses.running[cell] = 0.0


@leaf
def _steady(doses: Doses, adding: bool, dosing: steady.Dosing) -> None:
    """Replace the state by a steady state, or add one to it."""
    memory = doses.memory
    saved = doses.saved
    n = memory.plan[N_STATES]
    for a in range(n):
        saved[a] = memory.y[a]
        saved[n + a] = memory.inflow[a]
    if adding:
        state.empty(memory)
        for a in range(n):
            saved[a] -= memory.y[a]
    else:
        cancel(doses)
    steady.reach_steady_state(memory, dosing, address_of(shifted(saved, 2 * n)))
    if adding:
        for a in range(n):
            memory.y[a] += saved[a]
            memory.inflow[a] = saved[n + a]


@leaf
def _backlog(delay: float, interval: float) -> _Backlog:
    if not (interval and delay > interval):
        return _Backlog(0.0, delay)
    # The remainder is exact, however many intervals the delay spans. A difference would not be.
    whole, rest = divmod(delay, interval)
    return _Backlog(whole, rest) if rest else _Backlog(whole - 1, interval)


@leaf
def _enter_steady_state(doses: Doses, record: Any, entry: _Entry, starts: _Backlog) -> None:
    """Reach the record's steady state, and queue the ends of the infusions that run in it."""
    memory = doses.memory
    target = cell_of(memory, record, 0)
    interval = record[at.INTERVAL]
    rate = entry.rate if entry.amount or not interval else 0.0
    dosing = steady.Dosing(
        target=target,
        given=record[at.AMOUNT],
        amount=entry.amount,
        rate=rate,
        phase=starts.first if interval else 0.0,
        period=interval,
    )
    _steady(doses, record[at.STEADY] == 2, dosing)

    duration = entry.amount / rate if rate else 0.0
    ends = _backlog(starts.first + duration, interval)  # beyond those yet to start
    if ends.n_events:
        doses.running[target] += ends.n_events
        memory.inflow[target] += rate * ends.n_events
        series = _Series(record[at.TIME] + ends.first, interval, ends.n_events)
        _enqueue(doses, series, 0, target, entry, 0)


@leaf
def give(doses: Doses, record: Any, lane: int) -> None:
    """Give or queue a record's doses, with those of its steady state that have yet to enter."""
    memory = doses.memory
    target = cell_of(memory, record, lane)
    entry = _entry(memory, record, lane)
    lag = _quantities_for(memory, record, lane)[at.LAG]
    is_steady = record[at.STEADY] != 0
    # A bundle has no steady state, since each of its points needs an iteration of its own.
    if not 0 <= lag < math.inf or (is_steady and memory.plan[N_LANES] > 1):
        memory.numbers[FAILED] = 1.0
    if memory.numbers[FAILED]:
        return

    starts = _Backlog(0.0, lag)
    if is_steady:
        starts = _backlog(lag, record[at.INTERVAL])
        _enter_steady_state(doses, record, entry, starts)
    if not record[at.AMOUNT]:
        return
    n_doses = 1 + record[at.ADDITIONAL] + starts.n_events
    if entry.rate or lag or n_doses > 1:
        series = _Series(record[at.TIME] + starts.first, record[at.INTERVAL], n_doses)
        _enqueue(doses, series, lane, target, entry, address_of(record))
    else:
        memory.y[target] += entry.amount
        state.note_dose(memory, lane, target, record[at.AMOUNT], memory.numbers[NOW])
