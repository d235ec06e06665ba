"""Integrate a span, by the explicit method or, while the system is stiff, by Rodas.

Rodas is the linearly implicit method of order four in Hairer and Wanner (1996), *Solving Ordinary
Differential Equations II*. It has no iteration whose stopping would put jumps in the solution.
"""

from typing import Any

import numpy as np

from sksmsn._kernels.jit import leaf
from sksmsn._kernels.pointers import address_of, call_address, shifted
from sksmsn._kernels.systems import layout as at
from sksmsn._kernels.systems.layout import END, IS_STIFF, NOW, STEP, STIFFNESS, Memory
from sksmsn._kernels.systems.steps import allowed_error, judge, next_step

_GAMMA = 0.25
_TIMES = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_BY_TIME = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
_A = np.zeros((6, 5))
_C = np.zeros((6, 5))
_A[1, :1] = [1.544]
_A[2, :2] = [0.9466785280815826, 0.2557011698983284]
_A[3, :3] = [3.314825187068521, 2.896124015972201, 0.9986419139977817]
_A[4:, :4] = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
_A[5, 4] = 1
_C[1, :1] = [-5.6688]
_C[2, :2] = [-2.430093356833875, -0.2063599157091915]
_C[3, :3] = [-0.1073529058151375, -9.594562251023355, -20.47028614809616]
_C[4, :4] = [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160]
_C[5, :3] = [8.083246795921522, -7.981132988064893, -31.52159432874371]
_C[5, 3:] = [16.31930543123136, -6.058818238834054]
_DIFFERENCE = 1e-5


@leaf
def _rates(memory: Memory, t: float, y: Any, out: Any) -> None:
    call_address(
        memory.plan[at.RATES], (t, address_of(y), address_of(memory.values), address_of(out))
    )
    for a in range(memory.plan[at.N_STATES]):
        out[a] += memory.inflow[a]


@leaf
def _differentiate(
    memory: Memory, step: float, here: Any, by_time: Any, jacobian: Any, work: Any
) -> None:
    """Take central differences, or forward ones where the rates are undefined on the other side."""
    n = memory.plan[at.N_STATES]
    y = memory.y
    t = memory.numbers[NOW]
    up = work
    down = shifted(work, n)
    _rates(memory, t, y, here)
    later = (t + 1e-3 * step) - t  # the rates may jump just before t, so both points lie after it
    _rates(memory, t + later, y, up)
    _rates(memory, t + 2 * later, y, down)
    for a in range(n):
        by_time[a] = (2 * (up[a] - here[a]) - 0.5 * (down[a] - here[a])) / later if later else 0.0
    for b in range(n):
        centre = y[b]
        size = max(abs(centre), 1e-6 * memory.peak[b]) or abs(step * here[b]) or 1e-30
        y[b] = centre + _DIFFERENCE * size
        _rates(memory, t, y, up)
        y[b] = centre - _DIFFERENCE * size
        _rates(memory, t, y, down)
        y[b] = centre
        for a in range(n):
            change = 0.5 * (up[a] - down[a]) if down[a] == down[a] else up[a] - here[a]
            jacobian[n * a + b] = change / (_DIFFERENCE * size)


@leaf
def _factor(n: int, matrix: Any, pivots: Any) -> None:
    """Replace a matrix by its LU factors, with partial pivoting."""
    for c in range(n):
        best = c
        for a in range(c + 1, n):
            best = a if abs(matrix[n * a + c]) > abs(matrix[n * best + c]) else best
        pivots[c] = best
        for b in range(c, n):
            matrix[n * c + b], matrix[n * best + b] = matrix[n * best + b], matrix[n * c + b]
        for a in range(c + 1, n):
            matrix[n * a + c] /= matrix[n * c + c]
            for b in range(c + 1, n):
                matrix[n * a + b] -= matrix[n * a + c] * matrix[n * c + b]


@leaf
def _solve(n: int, matrix: Any, pivots: Any, x: Any) -> None:
    for c in range(n):
        x[c], x[int(pivots[c])] = x[int(pivots[c])], x[c]
        for a in range(c + 1, n):
            x[a] -= matrix[n * a + c] * x[c]
    for a in range(n - 1, -1, -1):
        for b in range(a + 1, n):
            x[a] -= matrix[n * a + b] * x[b]
        x[a] /= matrix[n * a + a]


@leaf
def _rodas(memory: Memory) -> None:
    """Integrate to the end, or until the steps are short enough for the explicit method."""
    n = memory.plan[at.N_STATES]
    y = memory.y
    numbers = memory.numbers
    new = memory.scratch
    here = shifted(new, n)
    by_time = shifted(new, 2 * n)
    pivots = shifted(new, 3 * n)
    stages = shifted(pivots, n)  # six vectors
    jacobian = shifted(new, at.RODAS_VECTORS * n)
    matrix = shifted(jacobian, n * n)
    moved = True
    while numbers[IS_STIFF]:
        step = next_step(memory)
        if not step > 0:
            return
        if moved:
            _differentiate(memory, step, here, by_time, jacobian, stages)
        fastest = top = square = 0.0
        for j in range(n * n):
            matrix[j] = (j % (n + 1) == 0) / (_GAMMA * step) - jacobian[j]
        _factor(n, matrix, pivots)
        for stage in range(6):
            change = shifted(stages, n * stage)
            for a in range(n):
                new[a] = y[a]
                change[a] = here[a]
                for b in range(stage):
                    new[a] += _A[stage, b] * stages[n * b + a]
            if stage:
                _rates(memory, numbers[NOW] + _TIMES[stage] * step, new, change)
            for a in range(n):
                change[a] += step * _BY_TIME[stage] * by_time[a]
                for b in range(stage):
                    change[a] += _C[stage, b] * stages[n * b + a] / step
            _solve(n, matrix, pivots, change)
        for a in range(n):
            new[a] += stages[5 * n + a]
            top = max(top, abs(new[a]), memory.peak[a])
            fastest = max(fastest, -jacobian[a * (n + 1)])
        for a in range(n):
            allowed = allowed_error(memory, a, max(abs(y[a]), abs(new[a])), top)
            square += (stages[5 * n + a] / allowed) ** 2 / n + 0 * new[a]
        moved = judge(memory, n, new, step, square, 4.0)
        numbers[STIFFNESS] = numbers[STIFFNESS] + moved if numbers[STEP] * fastest < 2 else 0.0
        if numbers[STIFFNESS] > 5:
            numbers[IS_STIFF] = numbers[STIFFNESS] = 0.0


def integrate(plan_at: int, work_at: int) -> None:
    """Integrate from the workspace's time to its end, or mark it as failed."""
    memory = at.memory_at(plan_at, work_at)
    numbers = memory.numbers
    numbers[at.STEPS] = numbers[at.RETRIES] = 0.0
    while numbers[NOW] < numbers[END] and not numbers[at.FAILED]:
        if numbers[IS_STIFF]:
            _rodas(memory)
        else:
            call_address(memory.plan[at.EXPLICIT], (plan_at, work_at))
