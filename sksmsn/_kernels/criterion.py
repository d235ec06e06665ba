"""The linearised criterion as a function of the solver's coordinates, and a whole ascent of it."""

from typing import NamedTuple

import numpy as np

from sksmsn._kernels.bfgs import Climb, take_evaluation
from sksmsn._kernels.coordinates import (
    Arrays,
    Coordinates,
    assemble,
    fill_gradient,
    fill_parameters,
    new_arrays,
)
from sksmsn._kernels.global_terms import GlobalTerms, add_global_terms
from sksmsn._kernels.jit import kernel, leaf
from sksmsn._kernels.likelihood import log_likelihood
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Expansion, Score
from sksmsn._kernels.scratch import Scratch
from sksmsn._kernels.subject import Workspace, workspace_for
from sksmsn._utils.typing import Floats

#: The central difference along each coordinate of the noise. Differences keep a new error model or
#: correlation free of derivative code.
_NOISE_STEP = 1e-5


class Part(NamedTuple):
    """Which terms of the criterion to add up."""

    lo: int  # those of subjects lo:hi,
    hi: int
    with_global: bool  # and whether the global ones too


class Compiled(NamedTuple):
    """One linearisation, with scratch space. It serves one thread at a time."""

    space: Coordinates
    global_terms: GlobalTerms
    panel: Panel
    expansion: Expansion
    arrays: Arrays
    work: Workspace
    score: Score
    x: Floats


def compiled_criterion(
    space: Coordinates,
    global_terms: GlobalTerms,
    panel: Panel,
    scratch: Scratch,
    expansion: Expansion,
) -> Compiled:
    origin = space.origin
    return Compiled(
        space=space,
        global_terms=global_terms,
        panel=panel,
        expansion=expansion,
        arrays=new_arrays(origin),
        work=workspace_for(origin, scratch),
        score=Score.zeros(origin),
        x=np.empty(space.layout.size),
    )


@leaf
def _clear(score: Score) -> None:
    for j in range(len(score.beta)):
        score.beta[j] = 0.0
    for j in range(len(score.loadings)):
        for a in range(score.loadings.shape[1]):
            score.loadings[j, a] = 0.0
    for j in range(len(score.inner)):
        for a in range(score.inner.shape[1]):
            score.inner[j, a] = 0.0
    for j in range(len(score.scalars)):
        score.scalars[j] = 0.0


@leaf
def _evaluate(criterion: Compiled, part: Part, point: Floats, gradient: Floats) -> float:
    """Return the value at a point, and write the gradient.

    Pass 0 is at the point itself, and has the analytic score. Then each coordinate of the noise
    has two passes, a step up and a step down. They share one loop so that it is compiled once.
    """
    space, global_terms, panel, expansion, arrays, work, score, x = criterion
    noise_start = space.layout.noise_start
    _clear(score)
    subjects_value = 0.0
    global_value = 0.0
    for n_pass in range(1 + 2 * (len(x) - noise_start)):
        at_point = n_pass == 0
        moved = noise_start + (n_pass - 1) // 2
        sign = 1.0 if n_pass % 2 else -1.0
        for j in range(len(x)):
            x[j] = point[j]
        if not at_point:
            x[moved] += sign * _NOISE_STEP
        theta = assemble(space.origin, arrays, fill_parameters(space, x, arrays))
        value = log_likelihood(theta, panel, expansion, work, at_point, score, part.lo, part.hi)
        if at_point:
            subjects_value = value
            if part.with_global:
                global_value = add_global_terms(global_terms, theta, score)
            fill_gradient(space, x, score, gradient)
        else:
            gradient[moved] += sign * (value - subjects_value) / (2 * _NOISE_STEP)
    return subjects_value + global_value


@kernel
def _run(
    criterion: Compiled,
    part: Part,
    ascending: bool,
    state: Climb,
    points: Floats,
    values: Floats,
    gradients: Floats,
) -> None:
    """Ascend from `state`, or else evaluate at each point. As one kernel, the two compile once."""
    j = 0
    going = True
    while going:
        point = state.trial if ascending else points[j]
        values[j] = _evaluate(criterion, part, point, gradients[j])
        if ascending:
            going = take_evaluation(state, values[j], gradients[j])
        else:
            j += 1
            going = j < len(points)


_NO_POINTS = np.zeros((0, 0))
_NO_CLIMB = Climb.start(np.zeros(0), _NO_POINTS, 0.0)


def at_points(criterion: Compiled, part: Part, points: Floats) -> tuple[Floats, Floats]:
    """Return the value and the gradient at each row of `points`, of which there must be some."""
    values = np.empty(len(points))
    gradients = np.empty(points.shape)
    _run(criterion, part, False, _NO_CLIMB, points, values, gradients)
    return values, gradients


def ascend(criterion: Compiled, part: Part, state: Climb) -> None:
    """Run the whole ascent."""
    _run(criterion, part, True, state, _NO_POINTS, np.empty(1), np.empty((1, len(state.x))))
