"""Find a row that is so far out that it decides its subject's curve, under the paper's model.

That model's tails act on whole subjects, so it cannot set one row aside. Subjects that have a large
residual are fitted again without each of their rows in turn, at the same population parameters. A
row is wild if the subject's Mahalanobis distance then falls by far more than its other rows allow,
and its curve moves too. A subject that is noisy throughout has no such row.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from sksmsn._components.dispersion import has_light_tails
from sksmsn._components.error_models import error_scales
from sksmsn._components.spread import NORMAL_IQR
from sksmsn._input.column import plain
from sksmsn._kernels.noise import row_scales
from sksmsn._model.model import Model, Subjects
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.linearised.expansion_points import AitkenRelaxation
from sksmsn._solvers.problem import Problem
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints

#: A subject is examined if a residual is this many robust standard deviations. Lower ones would
#: cost time on every heavy-tailed fit.
_SUSPECT = 6
#: At most so many of the worst subjects are, and so many of the worst rows of each.
_MOST_SUBJECTS = 20
_MOST_ROWS = 12
#: A wild row lies at least this many deviations from what its subject's other rows predict.
_WILD = 12
#: Heavy tails leave a subject's own scale uncertain, so it is further out than chance would put
#: one row in this many data sets. The tails count for so many rows in estimating that scale.
_DATA_SETS = 1000
_PRIOR_ROWS = 3
#: A deviation is judged by the rows whose fitted values are nearest, this share of all, since
#: errors often grow with the curve in data whose model takes them as constant.
_NEARBY_SHARE = 0.2
#: A wild row moves the curve at the other rows by this many deviations, in root mean square.
_DECISIVE = 2
#: The refits need only be rough.
_STEPS = 20
_TOL = 1e-2


class WildRow(NamedTuple):
    subject: int
    row: int  # in the panel
    expected: float  # the curve there, given the subject's other rows


def _standardised(model: Model, problem: Problem, fitted: Floats) -> Floats:
    panel = problem.panel
    scales = error_scales(model.theta, panel, fitted)
    return np.where(panel.sides, 0.0, np.nan_to_num((panel.y - fitted) / scales))


def _robust_unit(sizes: Floats) -> float:
    """Return the standard deviation that these absolute residuals imply, despite any wild ones."""
    return 2 * float(np.median(sizes[sizes > 0])) / NORMAL_IQR if sizes.any() else 1.0


def _unit_near(row: int, sizes: Floats, fitted: Floats) -> float:
    nearest = np.argsort(abs(fitted - fitted[row]))
    return _robust_unit(sizes[nearest[: int(_NEARBY_SHARE * len(sizes))]])


@np.errstate(all="ignore")
def find_wild_rows(model: Model, subjects: Subjects) -> list[WildRow]:
    """Return at most one row for each subject, the worst subject first."""
    panel = subjects.panel
    if model.theta.noise.df or not model.theta.loadings.size or panel.sizes.max() < 2:
        return []
    problem = model.problem(panel, Threads())
    fitted = problem.evaluate(subjects.points)
    sizes = abs(_standardised(model, problem, fitted))
    # A wild row inflates a fit's σ, and so hides itself unless the scale is a robust one.
    is_fit = subjects is model.training
    unit = min(_robust_unit(sizes), 1.0) if is_fit else 1.0
    largest = np.maximum.reduceat(sizes, panel.offsets[:-1]) * (panel.sizes > 1)
    suspects = np.flatnonzero(largest > _SUSPECT * unit)
    found = []
    for subject in suspects[np.argsort(-largest[suspects])][:_MOST_SUBJECTS].tolist():
        rows = panel.rows_of(np.array([subject]))
        worst = rows[np.argsort(-sizes[rows], kind="stable")[:_MOST_ROWS]]
        tried = worst[panel.sides[worst] == 0]
        nearby = max(unit, _unit_near(worst[0], sizes, fitted)) if is_fit else unit
        found.append(_examine(model, problem, subjects, subject, tried, fitted, nearby))
    return [wild for wild in found if wild is not None]


def _examine(
    model: Model,
    problem: Problem,
    subjects: Subjects,
    subject: int,
    tried: Ints,
    fitted: Floats,
    unit: float,
) -> WildRow | None:
    theta = model.theta
    panel = problem.panel
    rows = panel.rows_of(np.array([subject]))
    n_others = len(rows) - 1
    copies = np.full(len(tried), subject)
    kept = np.concatenate([rows[rows != row] for row in tried])
    offsets = n_others * np.arange(len(tried) + 1)
    without = problem.on(panel.regrouped(kept, offsets, panel.design[copies], copies))
    expansion = linearise(without, without.panel.population(theta.beta), theta)
    posterior = AitkenRelaxation(without, theta, expansion).iterate(theta, _STEPS, _TOL)[0]
    best = int(np.nan_to_num(posterior.distance, nan=np.inf).argmin())

    left = posterior.distance[best]
    variance = max(unit**2, left / n_others)
    least = _WILD**2
    if not has_light_tails(theta):
        chance = 1 / (_DATA_SETS * len(panel.y))
        least = max(least, stats.f.isf(chance, 1, n_others + _PRIOR_ROWS))
    if not subjects.posterior.distance[subject] - left > least * variance:
        return None

    alone = problem.take(copies[:1])
    curve = alone.evaluate(posterior.phi[best : best + 1])
    scales = np.sqrt(theta.sigma2 * variance) * row_scales(theta.noise, alone.panel, curve)
    is_wild = rows == tried[best]
    moves = np.nan_to_num((fitted[rows] - curve) / scales)[~is_wild]
    if not np.mean(moves**2) > _DECISIVE**2:
        return None
    return WildRow(subject, int(tried[best]), float(curve[is_wild][0]))


def describe_wild_rows(model: Model, subjects: Subjects, order: Ints) -> str:
    """Word any wild rows. The panel's row j was row `order[j]` of X."""
    found = find_wild_rows(model, subjects)
    if not found or subjects.ids is None:
        return ""
    subject, row, expected = found[0]
    others = f" So does a row in each of {len(found) - 1} other subjects." if found[1:] else ""
    return (
        f"One row decides the curve of {model.schema.group_name} {plain(subjects.ids[subject])!r}: "
        f"the response at position {order[row]} is {subjects.panel.y[row]:.4g}, where its other "
        f"rows lead to about {expected:.3g}.{others} Check it for a slip. Heavy tails in "
        'distribution do not help, since they act on whole subjects. error_distribution="t" sets '
        "such rows aside."
    )
