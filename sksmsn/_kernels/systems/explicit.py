"""Dormand and Prince's (1980) method of order five.

`explicit` is a template. Each model compiles its own copy, with the three names below replaced, so
that its rates are inlined and whatever they compute from the parameters alone leaves the loop.
"""

import math
from typing import Any

import numpy as np
from scipy.integrate import RK45

from sksmsn._kernels.pointers import address_of, shifted
from sksmsn._kernels.systems.layout import END, IS_STIFF, NOW, STEP, STIFFNESS, memory_at
from sksmsn._kernels.systems.steps import allowed_error, judge, next_step

N: int = 0  # the number of states
gather: Any = None  # (plan, values) -> the rates' further arguments
apply: Any = None  # (t, address of A, those arguments, pointer to the rates)

_A = np.zeros((7, 6))
_A[:6, :5], _A[6] = RK45.A, RK45.B
_C, _E = np.append(RK45.C, 1.0), np.array(RK45.E)
#: A system is stiff after so many steps near the edge of stability, if this many more are to come.
_WITNESSES, _REMAINING = 10, 30


def explicit(plan_at: int, work_at: int) -> None:
    """Integrate to the end, or until the system turns out to be stiff."""
    memory = memory_at(plan_at, work_at)
    numbers, y, new, previous = memory.numbers, memory.y, memory.scratch, shifted(memory.scratch, N)
    slopes, arguments = shifted(new, 2 * N), gather(memory.plan, memory.values)
    first, step = 0, 0.0
    while True:
        for stage in range(first, 7):
            for a in range(N):
                total = 0.0
                for b in range(stage):
                    total += _A[stage, b] * slopes[N * b + a]
                previous[a], new[a] = new[a], y[a] + step * total
            slope = shifted(slopes, N * stage)
            apply(numbers[NOW] + _C[stage] * step, address_of(new), arguments, slope)
            for a in range(N):
                slope[a] += memory.inflow[a]
            if stage == 0:
                break
        top = 0.0
        for a in range(N):
            top = max(top, abs(new[a]), memory.peak[a])
        if first:
            square = change = gap = 0.0
            for a in range(N):
                weight, error = 1 / allowed_error(memory, a, max(abs(y[a]), abs(new[a])), top), 0.0
                for b in range(7):
                    error += _E[b] * slopes[N * b + a]
                square += (step * error * weight) ** 2 / N + 0 * new[a]
                change += ((slopes[6 * N + a] - slopes[5 * N + a]) * weight) ** 2
                gap += ((new[a] - previous[a]) * weight) ** 2
            whole = step == numbers[STEP]
            if judge(memory, N, new, step, square, 5.0):
                for a in range(N):
                    slopes[a] = slopes[6 * N + a]
                if whole:
                    witness = 1.0 if step * step * change > gap else -0.5
                    numbers[STIFFNESS] = max(numbers[STIFFNESS] + witness, 0.0)
                far = numbers[END] - numbers[NOW] > _REMAINING * numbers[STEP]
                if far and numbers[STIFFNESS] >= _WITNESSES:
                    numbers[IS_STIFF], numbers[STIFFNESS] = 1.0, 0.0
                    return
        elif not numbers[STEP]:
            fastest = 1 / (numbers[END] - numbers[NOW])
            for a in range(N if top else 0):
                fastest = max(fastest, abs(slopes[a]) / top)
            numbers[STEP] = 0.1 / fastest if fastest < math.inf else numbers[END] - numbers[NOW]
        first, step = 1, next_step(memory)
        if not step > 0:
            return
