"""One to three compartments, perhaps with a depot, in closed form.

With each amount divided by the root of its volume, the rate matrix is symmetric. So its modes are
orthogonal, and stay accurate where rates coincide.
"""

import math

from sksmsn._kernels.jit import leaf, routine
from sksmsn._kernels.pointers import shifted
from sksmsn._kernels.systems.layout import FAILED, N_MODES, N_STATES, PER_STATE, Memory

#: The model's quantities: a clearance and a volume for each compartment, then the absorption rate.
_KA = 6
#: The scratch space holds three rates, a 3 × 3 matrix from amounts to modes, one back again, and
#: three modes.
_TO_MODES = 3
_TO_AMOUNTS = _TO_MODES + 9
_MODES = _TO_AMOUNTS + 9
#: Jacobi's method needs no rotation for one compartment, one for two, and at most this for three.
_MOST_ROTATIONS = 30
#: A lone compartment keeps its last span, and what that left, in place of further rates.
_SPAN = 1
_LEFT = 2


@leaf
def _rotate(matrix: Memory, a: int, b: int) -> None:
    """Take one step of Jacobi's method, on the matrices that `decompose` has laid out."""
    n = matrix.plan[N_MODES]
    M = shifted(matrix.scratch, _TO_MODES)
    V = shifted(matrix.scratch, _TO_AMOUNTS)
    off = M[3 * a + b]
    half = (M[4 * b] - M[4 * a]) / (2 * off)
    tangent = math.copysign(1.0, half) / (abs(half) + math.sqrt(half * half + 1))
    cosine = 1 / math.sqrt(1 + tangent * tangent)
    sine = tangent * cosine
    M[4 * a] -= tangent * off
    M[4 * b] += tangent * off
    M[3 * a + b] = M[3 * b + a] = 0.0
    for c in range(n):
        first = V[3 * c + a]
        second = V[3 * c + b]
        V[3 * c + a] = cosine * first - sine * second
        V[3 * c + b] = sine * first + cosine * second
        if c != a and c != b:
            first = M[3 * c + a]
            second = M[3 * c + b]
            M[3 * c + a] = M[3 * a + c] = cosine * first - sine * second
            M[3 * c + b] = M[3 * b + c] = sine * first + cosine * second


@routine
def decompose(memory: Memory) -> None:
    """Find the modes of the current quantities."""
    n = memory.plan[N_MODES]
    rates = memory.scratch
    own = shifted(memory.quantities, PER_STATE * memory.plan[N_STATES])
    M = shifted(rates, _TO_MODES)
    V = shifted(rates, _TO_AMOUNTS)
    for j in range(9):
        M[j] = 0.0
        V[j] = 1.0 * (j % 4 == 0)
    rates[_SPAN] = 0.0
    determinant = 1.0
    for a in range(n):
        clearance = own[2 * a]
        volume = own[2 * a + 1]
        if not (clearance >= 0 and volume > 0 and own[_KA] >= 0):
            memory.numbers[FAILED] = 1.0
        M[0] = M[0] + clearance / own[1]
        determinant = determinant * clearance / volume
        if a:
            M[4 * a] = clearance / volume
            M[a] = M[3 * a] = -clearance / math.sqrt(own[1] * volume)
    n_rotations = _MOST_ROTATIONS if n == 3 else n - 1
    for sweep in range(n_rotations):
        a, b = (0, 1 + sweep % 3) if sweep % 3 < 2 else (1, 2)
        if M[3 * a + b] ** 2 > 1e-36 * abs(M[4 * a] * M[4 * b]):
            _rotate(memory, a, b)
    # Cancellation spoils a slow mode's rate, which the determinant gives in full.
    slowest = 0
    others = 1.0
    for a in range(n):
        rates[a] = M[4 * a]
        slowest = a if rates[a] < rates[slowest] else slowest
    for a in range(n):
        others *= rates[a] if a != slowest else 1.0
    rates[slowest] = determinant / others if others > 0 else 0.0
    for a in range(n):
        root = math.sqrt(own[2 * a + 1] / own[1])
        for b in range(n):
            M[3 * b + a] = V[3 * a + b] / root
            V[3 * a + b] = V[3 * a + b] * root


@leaf
def _filled(rate: float, span: float) -> float:
    """Return the integral of exp(−rate · s) over the span."""
    return -math.expm1(-rate * span) / rate if rate * span > 1e-100 else span


@leaf
def _passed(first: float, second: float, span: float, left: float, right: float) -> float:
    """Return the convolution of two decays, given their rates and what the span leaves of each."""
    if abs(first - second) * span > 0.5:
        return (left - right) / (second - first)
    return max(left, right) * _filled(abs(first - second), span)


@leaf
def _evolve(memory: Memory, span: float, settle: bool) -> None:
    n = memory.plan[N_MODES]
    rates = memory.scratch
    oral = memory.plan[N_STATES] - n
    y = shifted(memory.y, oral)
    inflow = shifted(memory.inflow, oral)
    modes = shifted(rates, _MODES)
    ka = memory.quantities[PER_STATE * (n + oral) + _KA]
    source = 0.0
    steady = 0.0
    kept = 0.0
    if oral:
        kept = math.exp(-ka * span)
        steady = 0.0 if settle else memory.inflow[0]
        if settle:
            memory.y[0] /= ka * _filled(ka, span)
        source = ka * memory.y[0] - steady
        if not settle:
            memory.y[0] = memory.y[0] * kept + (steady * _filled(ka, span) if steady else 0.0)
    for b in range(n):
        to_mode = shifted(rates, _TO_MODES + 3 * b)
        mode = 0.0
        rate = to_mode[0] * steady
        left = math.exp(-rates[b] * span)
        for a in range(n):
            mode = mode + to_mode[a] * y[a]
            rate = rate + to_mode[a] * inflow[a]
        absorbed = to_mode[0] * source * _passed(rates[b], ka, span, left, kept) if source else 0.0
        if settle:
            modes[b] = (mode + absorbed) / (rates[b] * _filled(rates[b], span))
        else:
            modes[b] = mode * left + absorbed + (rate * _filled(rates[b], span) if rate else 0.0)
    for a in range(n):
        total = 0.0
        for b in range(n):
            total += rates[_TO_AMOUNTS + 3 * a + b] * modes[b]
        y[a] = total


@leaf
def advance(memory: Memory, span: float) -> None:
    """Move the amounts on by a span in which the infusions do not change."""
    _evolve(memory, span, False)


@leaf
def decay(memory: Memory, span: float) -> None:
    """As `advance`, for a lone compartment with no infusion."""
    scratch = memory.scratch
    if memory.y[0]:
        if span != scratch[_SPAN]:  # doses tend to come at equal intervals
            scratch[_SPAN] = span
            scratch[_LEFT] = math.exp(-scratch[0] * span)
        memory.y[0] *= scratch[_LEFT]


@routine
def settle(memory: Memory, period: float) -> None:
    """Turn the amounts that one period's dosing leaves, from empty, into the steady state."""
    _evolve(memory, period, True)


@leaf
def concentration(memory: Memory) -> float:
    n = memory.plan[N_STATES]
    return memory.y[n - memory.plan[N_MODES]] / memory.quantities[PER_STATE * n + 1]
