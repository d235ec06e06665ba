"""The integrators' control of the step size.

Every choice is continuous in the parameters, even whether a step is taken again. So the solution
has no jumps, and its finite differences are as accurate as its values.
"""

import math
from typing import Any

from sksmsn._kernels.jit import leaf
from sksmsn._kernels.pointers import floats_at
from sksmsn._kernels.systems.layout import (
    END,
    FAILED,
    MAX_STEPS,
    NOW,
    RETRIES,
    STEP,
    STEPS,
    TOLERANCES,
    Memory,
)


@leaf
def allowed_error(memory: Memory, a: int, size: float, top: float) -> float:
    """Return the error allowed in state a at this size, where `top` is the largest state's."""
    tolerances = floats_at(
        memory.plan[TOLERANCES]
    )  # rtol, atol, and each state's share of its peak
    size = max(size, tolerances[2 + a] * memory.peak[a], 1e-12 * top)
    return tolerances[0] * size + tolerances[1] + 1e-300


@leaf
def next_step(memory: Memory) -> float:
    """Return the step to try, or zero where the solve is over."""
    numbers = memory.numbers
    numbers[STEPS] += 1
    if numbers[STEPS] > memory.plan[MAX_STEPS]:
        numbers[FAILED] = 1.0
    return 0.0 if numbers[FAILED] else min(numbers[STEP], numbers[END] - numbers[NOW])


@leaf
def judge(memory: Memory, n: int, new: Any, step: float, square: float, order: float) -> bool:
    """Take the step to `new` or not, from its mean squared error, and choose the next."""
    numbers = memory.numbers
    shortest = 1e-14 * max(abs(numbers[NOW]), abs(numbers[END]))
    # At the limit a step is tried again at the same size, under a wider limit.
    limit = 4 * 2.0 ** numbers[RETRIES] if numbers[RETRIES] else 4.0
    if not square <= limit and (step > shortest or not square < math.inf):
        shrink = (limit / square) ** (0.75 / order) if square < math.inf else 0.0
        numbers[STEP], numbers[RETRIES] = step * max(shrink, 0.1), numbers[RETRIES] + 1
        numbers[FAILED] = step <= shortest
        return False
    # A step that was cut short says only so much about a whole one.
    growth = min(math.exp(math.log(0.25 / (square + 1e-30)) / (2 * order)), 5.0)
    share, last = step / numbers[STEP], step >= numbers[END] - numbers[NOW]
    numbers[STEP] = max((1 - share) * numbers[STEP] + share * step * growth, shortest)
    numbers[NOW], numbers[RETRIES] = numbers[END] if last else numbers[NOW] + step, 0.0
    for a in range(n):
        memory.y[a], memory.peak[a] = new[a], max(memory.peak[a], abs(new[a]), abs(memory.y[a]))
    return True
