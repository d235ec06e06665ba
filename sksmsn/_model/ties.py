"""Find rows that the curve meets exactly, which can drive the scale of t errors to zero."""

import numpy as np

from sksmsn._eta.checks import nudged
from sksmsn._eta.system import System
from sksmsn._input.shifts import unshifted
from sksmsn._model.model import problem_of
from sksmsn._model.training import Training
from sksmsn._solvers.steps import first_scales
from sksmsn._utils.threads import Threads

#: Ties count like any other rows up to this share of them. The likelihood has no maximum once they
#: are half of the rows, and σ is far too small well before that.
_FEW = 0.1
#: The parameters are moved by this share, to tell a tie from a start that happens to meet a row.
_NUDGE = 0.0123


@np.errstate(all="ignore")
def has_many_ties(training: Training) -> bool:
    """Whether so many rows are ties, such as zeros before a dose, that the model must drop them."""
    curve, _, rows, inits = training
    panel = unshifted(rows.panel)
    is_measured = panel.sides == 0
    problem = problem_of(curve, panel, first_scales(inits[0]), Threads(), None)
    is_tie = is_measured.copy()
    for phi in inits[0], nudged(inits[0], _NUDGE):
        is_tie &= problem.evaluate(np.tile(phi, (panel.n_subjects, 1))) == panel.y
    has_lag = isinstance(curve.function, System) and bool(curve.function.lag_names())
    if has_lag or (panel.y[is_tie] == 0).any():  # the curve may come to meet the other zeros too
        is_tie |= is_measured & (panel.y == 0)
    return bool(is_tie.sum() > _FEW * is_measured.sum())
