"""Fill in censored responses, so that residuals and distances keep their usual distributions."""

import numpy as np
from scipy import special

from sksmsn._components.error_models import error_scales
from sksmsn._components.mixing import LAWS
from sksmsn._kernels.noise import row_scales
from sksmsn._kernels.panel import Panel
from sksmsn._kernels.records import Posterior
from sksmsn._model.model import Model, Subjects
from sksmsn._solvers.exact.integral import weighed_basins
from sksmsn._solvers.exact.proposals import propose
from sksmsn._solvers.exact.rules import hermite
from sksmsn._solvers.exact.sampler import Sampler
from sksmsn._solvers.joint import as_joint
from sksmsn._solvers.linearisation import (
    linearise,
    posterior_of,
)
from sksmsn._solvers.linearised.expansion_points import points_near
from sksmsn._utils.intervals import in_lower_tail
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints

_NODES, _WEIGHTS = 256, 2048


def _choose(logs: Floats, rng: np.random.Generator) -> Ints:
    """Draw one position in each row, by its log weight."""
    return (np.nan_to_num(logs, nan=-np.inf) + rng.gumbel(size=logs.shape)).argmax(axis=-1)


def _truncated_t(df: float, near: Floats, far: Floats, rng: np.random.Generator) -> Floats:
    """Draw Student t variates, each between its `far` and its `near`."""
    high, low, signs = in_lower_tail(near, far)
    return signs * special.stdtrit(df, rng.uniform(special.stdtr(df, low), special.stdtr(df, high)))


def _draw(model: Model, panel: Panel, points: Floats, rng: np.random.Generator) -> Floats:
    """Draw φ, then U, then the censored responses, each given the data and those before it."""
    problem, theta = as_joint(model.problem(panel, Threads()), model.theta)
    everyone = np.arange(len(points))
    basins, shares = weighed_basins(problem, theta, points)
    phi = basins.phi
    if basins.has_extras:
        phi = phi[basins.choose(shares, rng.uniform(size=(len(points), 1)))[:, 0]]
    sampler = Sampler(problem, theta, linearise(problem, phi, theta), jointly=True)

    def latent(part: slice) -> Floats:
        subjects = everyone[part]
        if not sampler.dim:
            return sampler.draw(subjects, hermite(())).x[:, 0]
        nodes = sampler.draw_adapted(subjects, _NODES, propose(sampler, subjects))
        return nodes.x[np.arange(len(subjects)), _choose(nodes.log_weights + nodes.exact.log, rng)]

    x = np.concatenate([latent(slice(lo, lo + 64)) for lo in everyone[::64]])
    fitted = problem.evaluate(sampler.parameters(everyone, x[:, None])[:, 0])
    scales = error_scales(theta, panel, fitted)
    residuals, sides, y = (panel.y - fitted) / scales, panel.sides, panel.y.copy()
    far = (panel.far_ends - fitted) / scales
    prior, timed = LAWS[theta.law].draw(theta.nu, _WEIGHTS, rng), model.schema.time_col is not None
    # The draws follow the rows' contents, so that their order in X does not matter.
    order = np.lexsort(
        [panel.y, *panel.marks.T, *panel.features.T, panel.time * timed, panel.subject]
    )
    if theta.noise.df:
        rows = order[sides[order] != 0]
        ends = sides[rows] * residuals[rows], sides[rows] * far[rows]
        errors = _truncated_t(theta.noise.df, *ends, rng)
        y[rows] = fitted[rows] + sides[rows] * scales[rows] * errors
        return y
    for i in everyone:
        rows = order[slice(*panel.offsets[i : i + 2])]
        known, rows = np.append(residuals[rows[sides[rows] == 0]], x[i]), rows[sides[rows] != 0]
        high, low, signs = in_lower_tail(sides[rows] * residuals[rows], sides[rows] * far[rows])
        log_cdfs = special.log_ndtr(np.outer(np.sqrt(prior), high))
        # The share of each probability that lies past its interval's far end.
        past = np.nan_to_num(np.exp(special.log_ndtr(np.outer(np.sqrt(prior), low)) - log_cdfs))
        log_inside = (log_cdfs + np.log1p(-past)).sum(axis=1)
        j = _choose(0.5 * (len(known) * np.log(prior) - prior * (known @ known)) + log_inside, rng)
        shares = past[j] + (1 - past[j]) * rng.uniform(size=len(rows))
        errors = signs * special.ndtri_exp(log_cdfs[j] + np.log(shares))
        y[rows] = fitted[rows] + sides[rows] * scales[rows] * errors / np.sqrt(prior[j])
    return y


@np.errstate(all="ignore")
def completed(model: Model, subjects: Subjects) -> Subjects:
    """Return the subjects with each censored response drawn from its conditional distribution.

    The draws are the same on every call. The posterior is that of the completed data.
    """
    panel, theta = subjects.panel, model.theta
    if not panel.is_censored:
        return subjects
    chosen, y = np.unique(panel.subject[panel.sides != 0]), panel.y.copy()
    points, posterior = subjects.points.copy(), Posterior(*map(np.copy, subjects.posterior))
    y[panel.rows_of(chosen)] = _draw(
        model, panel.take(chosen), points[chosen], np.random.default_rng(0)
    )
    whole = panel.without_limits()._replace(y=y)
    # Where a curve of zero leaves an error no scale, or has no log, there is nothing to draw.
    fitted = model.problem(panel, Threads()).evaluate(points)
    void = (row_scales(theta.noise, panel, fitted) == 0) | np.isinf(fitted) | ~np.isfinite(y)
    y[void], whole.marks[void] = panel.y[void], panel.marks[void]
    problem = model.problem(whole.take(chosen), Threads())
    points[chosen] = points_near(problem, theta, points[chosen])
    expansion = linearise(problem, points[chosen], theta)
    for values, found in zip(posterior, posterior_of(problem, theta, expansion), strict=True):
        values[chosen] = found
    return Subjects(subjects.ids, whole, points, posterior, subjects.labels)
