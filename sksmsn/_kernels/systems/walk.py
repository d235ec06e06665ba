"""Walk through a subject's records and rows in time order, under NONMEM's rules.

A row's value is what it would be if it alone followed the records before it. The walk goes on from
the last row where that gives the same, and starts again otherwise.

A bundle's lanes walk together. Each is given its own doses, since its lags and amounts may differ.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sksmsn._kernels.curve import bundle_shape
from sksmsn._kernels.jit import FALSE, TRUE, allocating_routine, leaf, routine
from sksmsn._kernels.pointers import address_of, floats_at, ints_at, shifted, stack_floats
from sksmsn._kernels.shifts import fill_row_parameters
from sksmsn._kernels.systems import compartments, doses, state, work
from sksmsn._kernels.systems import layout as at
from sksmsn._kernels.systems.lanes import ALIGNMENT
from sksmsn._kernels.systems.layout import (
    DOSES,
    FAILED,
    FIELDS,
    N_COLUMNS,
    N_LANES,
    N_SHIFTS,
    N_STATES,
    NOW,
    QUEUED,
    ROOM,
    Memory,
)
from sksmsn._utils.typing import Floats

#: The floats of a workspace that lies on the stack, within one page of memory.
_STACK = 480
#: An infusion has two series in the queue.
_LARGEST_QUEUE = 2 * at.MOST_OVERLAPPING


class _Points(NamedTuple):
    phi: Any  # (n_points, width)
    n_points: int
    width: int


class _Walk(NamedTuple):
    memory: Memory
    doses: doses.Doses
    points: _Points
    own: Any  # (columns,): whether the state depends on the last row's own value
    shifts: Any  # the values in force of the columns that shift the parameters


@leaf
def _move(walk: _Walk, end: float) -> None:
    """As `run_until`, with the commonest case of all inlined: one compartment and no infusion."""
    memory = walk.memory
    numbers = walk.memory.numbers
    if numbers[QUEUED] or not memory.plan[N_STATES] == memory.plan[at.N_MODES] == 1:
        doses.run_until(walk.doses, end)
    elif end > numbers[NOW]:
        compartments.decay(memory, end - numbers[NOW])
        numbers[NOW] = end


@leaf
def _act_on(walk: _Walk, record: Any) -> None:
    memory = walk.memory
    kind = int(record[at.KIND])
    if kind & at.RESET:
        doses.cancel(walk.doses)
        state.empty(memory)
    for lane in range(memory.plan[N_LANES]):
        if kind & at.DOSE:
            doses.give(walk.doses, record, lane)
        if kind & at.SET:
            memory.y[doses.cell_of(memory, record, lane)] = record[at.AMOUNT]
    if kind & at.DOSE and memory.numbers[QUEUED]:  # what enters now does so with these values
        doses.run_until(walk.doses, memory.numbers[NOW])


@leaf
def _set_parameters(walk: _Walk) -> None:
    """Give each lane its point's parameters. Lanes that are left over repeat the last."""
    plan = walk.memory.plan
    phi, n_points, width = walk.points
    for lane in range(plan[N_LANES]):
        point = shifted(phi, width * min(lane, n_points - 1))
        values = at.values_of(walk.memory, lane)
        if plan[N_SHIFTS]:
            fill_row_parameters(ints_at(plan[at.SHIFTS]), point, width, walk.shifts, values)
        else:
            for j in range(plan[at.N_PARAMETERS]):
                values[j] = point[j]


@routine
def _use(walk: _Walk, record: Any, row: Any, acting: bool, afresh: bool) -> None:
    """Take the columns' values from a record, or from the row where the record has none."""
    memory = walk.memory
    dynamic = ints_at(memory.plan[at.DYNAMIC])
    values = shifted(memory.values, memory.plan[at.N_PARAMETERS])
    for j in range(memory.plan[N_COLUMNS]):
        value = record[FIELDS + j]
        if math.isnan(value):
            value = row[1 + j]
            walk.own[j] = max(walk.own[j], acting * dynamic[j])
        afresh |= dynamic[j] and value != values[j]
        for lane in range(memory.plan[N_LANES]):
            at.values_of(memory, lane)[memory.plan[at.N_PARAMETERS] + j] = value
    for j in range(memory.plan[N_SHIFTS]):
        column = memory.plan[N_COLUMNS] + j
        value = record[FIELDS + column]
        if math.isnan(value):
            value = row[1 + column]
            walk.own[column] = max(walk.own[column], 1.0 * acting)
        afresh |= value != walk.shifts[j]
        walk.shifts[j] = value
    if afresh:
        _set_parameters(walk)
        state.prepare(memory)


@leaf
def _precedes(record: Any, row: Any, turn: float) -> bool:
    return record[at.TIME] < row[0] or (record[at.TIME] == row[0] and record[at.TURN] <= turn)


@leaf
def _plain_boluses(memory: Memory, record: Any, row: Any) -> Any:
    """Give a lone compartment with no columns its boluses before a row; return the next record."""
    y = memory.y[0]
    now = memory.numbers[NOW]
    span = 0.0
    left = 1.0
    rate = memory.scratch[0]
    share = memory.quantities[at.BIOAVAILABILITY]
    plain = memory.quantities[at.LAG] == 0 and 0 <= share < math.inf
    while plain and now <= record[at.TIME] < row[0] and record[at.KIND] == at.DOSE:
        if abs(record[at.RATE]) + record[at.DURATION] + record[at.STEADY] + record[at.ADDITIONAL]:
            break
        if y and record[at.TIME] - now != span:
            span = record[at.TIME] - now
            left = math.exp(-rate * span)
        y = y * left + record[at.AMOUNT] * share
        now = record[at.TIME]
        record = shifted(record, FIELDS)
    memory.y[0] = y
    memory.numbers[NOW] = now
    return record


@leaf
def _continues(walk: _Walk, record: Any, row: Any, last: Any, m: int, between: bool) -> bool:
    """Whether the state at the last row lies on the way to this one."""
    same = row[m - 2] == last[m - 2]
    same &= row[0] > last[0] or (row[0] == last[0] and row[m - 1] >= last[m - 1])
    between &= _precedes(record, row, row[m - 1])
    for j in range(walk.memory.plan[N_COLUMNS] + walk.memory.plan[N_SHIFTS]):
        if walk.own[j]:
            same &= row[1 + j] == last[1 + j]
            same &= not (between and abs(record[FIELDS + j] - last[1 + j]) > 0)
    return same


@leaf
def _start(walk: _Walk, record: Any, row: Any, width: int) -> None:
    """Start at time zero, or at the first dose if that is earlier."""
    memory = walk.memory
    first = record
    for j in range(memory.plan[N_COLUMNS] + memory.plan[N_SHIFTS]):
        walk.own[j] = 0.0
    while first[at.TIME] < 0 and not first[at.KIND]:
        first = shifted(first, width)
    memory.numbers[NOW] = min(first[at.TIME], 0.0)
    memory.numbers[FAILED] = 0.0
    memory.numbers[DOSES] = 0.0
    _use(walk, record, row, TRUE, TRUE)
    doses.cancel(walk.doses)
    state.empty(memory)


@leaf
def _observe(memory: Memory, lane: int, out: Any) -> None:
    A = memory.spare
    if memory.plan[at.N_MODES]:
        A = out
        out[0] = compartments.concentration(memory)
    else:
        for a in range(memory.plan[N_STATES]):
            A[a] = memory.y[memory.plan[N_LANES] * a + lane]
    if memory.plan[at.OUTPUT]:
        state.call_piece(memory, memory.plan[at.OUTPUT], lane, A, out)
    if memory.numbers[FAILED]:
        out[0] = math.nan


@leaf
def _inner_value(walk: _Walk) -> float:
    """Return what a plan of one lane reports in place of its output."""
    report = walk.memory.plan[at.REPORT]
    if report == at.NEXT_EVENT:
        return doses.next_time(walk.doses)
    return walk.memory.quantities[report - at.FIRST_QUANTITY]


@leaf
def _refuse(out: Any, n: int) -> None:
    for j in range(n):
        ints_at(address_of(out))[j] = at.TOO_MANY_DOSES


class _Call(NamedTuple):
    """The arguments of `curve`."""

    points: _Points
    X: Any  # (rows, columns)
    n_rows: int
    n_columns: int
    out: Any  # (points, rows)
    events: Any


@routine
def _fill(plan_at: int, space_at: int, room: int, call: _Call) -> bool:
    """Write the rows' values. Return whether `room` for so many queued series was enough."""
    points, X, n, m, out, events = call
    memory = at.memory_at(plan_at, space_at + -space_at % ALIGNMENT)
    width = FIELDS + m - 3
    memory.numbers[ROOM] = room
    memory.numbers[at.WORK] = n
    rest = floats_at(memory.rest)
    size = memory.plan[N_STATES]
    saved = shifted(rest, size * memory.plan[N_LANES])
    own = shifted(rest, doses.space_size(memory.plan))
    shifts = shifted(own, m)
    nothing = shifted(shifts, m)  # a record with no values of its own
    queue = shifted(nothing, width)
    walk = _Walk(memory, doses.Doses(memory, rest, saved, queue), points, own, shifts)
    for j in range(width):
        nothing[j] = math.nan
    record = events
    between = False
    lone = m == 3 and size == memory.plan[at.N_MODES] == 1
    for j in range(n):
        row = shifted(X, j * m)
        if j == 0 or not _continues(walk, record, row, shifted(row, -m), m, between):
            record = shifted(events, width * int(row[m - 2]))
            between = False
            _start(walk, record, row, width)
        if lone and not memory.numbers[QUEUED]:
            record = _plain_boluses(memory, record, row)
        while _precedes(record, row, row[m - 1]):
            if m > 3:
                _use(walk, record, row, TRUE, FALSE)
            _move(walk, record[at.TIME])
            _act_on(walk, record)
            work.spend(memory, 1.0)
            record = shifted(record, width)
            between = False
        between |= row[0] > memory.numbers[NOW]
        if m > 3:
            _use(walk, nothing, row, between, FALSE)
        _move(walk, row[0])
        if memory.numbers[DOSES] > at.MOST_DOSES:
            _refuse(shifted(out, j), n - j)
            break
        if memory.plan[at.REPORT] != at.ITS_OUTPUT:
            out[j] = _inner_value(walk)
            continue
        for lane in range(points.n_points):
            _observe(memory, lane, shifted(out, lane * n + j))
    work.finish(memory)
    return memory.numbers[ROOM] >= 0


@allocating_routine
def _fill_on_heap(plan_at: int, space: Floats, room: int, call: _Call) -> bool:
    """As an argument, `space` stays alive for the whole call."""
    return _fill(plan_at, address_of(floats_at(space.ctypes.data)), room, call)


def curve(
    plan_at: int, phi_at: int, n_phi: int, X_at: int, n: int, m: int, out_at: int, events_at: int
) -> None:
    """A system's curve. X holds the time, the columns, and the two that point into `events`.

    φ has `n_phi` numbers. For a bundle, that is the packed shape of several points.
    """
    plan = ints_at(plan_at)
    out = floats_at(out_at)
    stack = stack_floats(_STACK)
    interrupted = floats_at(stack)
    interrupted[0] = 0.0
    work.poll_if_due(plan, interrupted)
    if interrupted[0]:
        for j in range(n):
            out[j] = math.nan
        return

    size = (ALIGNMENT + at.memory_at(plan_at, 0 * n).rest) // at.FLOAT_BYTES
    size += doses.space_size(plan) + FIELDS + 3 * m
    n_points, width = bundle_shape(n_phi) if plan[N_LANES] > 1 else (1, n_phi)
    points = _Points(floats_at(phi_at), n_points, width)
    call = _Call(points, floats_at(X_at), n, m, out, floats_at(events_at))
    room = (_STACK - size) // doses.WIDTH
    done = room > 0 and _fill(plan_at, stack, room, call)
    while not done and room < _LARGEST_QUEUE:
        room = min(8 * max(room, 16), _LARGEST_QUEUE)
        done = _fill_on_heap(plan_at, np.empty(size + doses.WIDTH * room), room, call)
    if not done:
        _refuse(out, n)
