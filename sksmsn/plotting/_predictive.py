"""The numbers behind the visual predictive check."""

from typing import NamedTuple

import numpy as np

from sksmsn._model.population import population_curve
from sksmsn._model.simulation import check_limits_known
from sksmsn._utils.messages import warn
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints
from sksmsn.diagnostics._conditional import ConditionalFit
from sksmsn.plotting._simulate import replicate_responses

#: A warning is given if more than this share of the simulated rows is undefined.
_TOLERATED = 0.01


class Check(NamedTuple):
    """Each bin's percentiles, and after them its share of censored rows."""

    values: Floats  # (rows,): the responses as they are drawn
    lines: Floats  # (levels + 1, bins): of the data
    bands: Floats  # (2, levels + 1, bins): of the simulations


class _Correction(NamedTuple):
    """What carries each row's typical value to its bin's median (Bergstrand et al., 2011)."""

    factor: Floats | float = 1.0
    shift: Floats | float = 0.0

    @classmethod
    def of(cls, conditional: ConditionalFit, bins: list[Ints]) -> "_Correction":
        panel = conditional.rows.panel
        typical = population_curve(conditional.model, panel, Threads())
        typical = conditional.in_units(np.where(np.isinf(typical), panel.y, typical))
        target = typical.copy()
        for rows in bins:
            target[rows] = np.median(typical[rows])
        if typical.min() < 0:  # the responses are logs, or the like
            return cls(shift=target - typical)
        return cls(factor=np.divide(target, typical, np.ones(len(typical)), where=typical > 0))

    def __call__(self, y: Floats) -> Floats:
        return y * self.factor + self.shift


def _binned_quantiles(y: Floats, bins: list[Ints], levels: Floats) -> Floats:
    """Return the quantiles of the values that are not NaN, of shape (levels, bins)."""
    out = np.full((len(levels), len(bins)), np.nan)
    for j, rows in enumerate(bins):
        if len(values := y[rows][~np.isnan(y[rows])]):
            out[:, j] = np.quantile(values, levels)
    return out


def run_check(
    conditional: ConditionalFit,
    bins: list[Ints],
    levels: Floats,
    *,
    corrected: bool,
    confidence: float,
    n_simulations: int,
    rng: np.random.Generator,
) -> Check:
    panel = conditional.rows.panel
    check_limits_known(panel)
    correction = _Correction.of(conditional, bins) if corrected else _Correction()

    def statistics(y: Floats) -> Floats:
        censored = panel._replace(y=y).sides != 0
        quantiles = _binned_quantiles(correction(conditional.in_units(y)), bins, levels)
        return np.vstack([quantiles, [censored[rows].mean() for rows in bins]])

    simulated = np.empty((n_simulations, len(levels) + 1, len(bins)))
    lost = 0.0
    for replicate in simulated:
        responses = replicate_responses(conditional, rng)
        replicate[:] = statistics(responses)
        lost += np.isnan(responses).mean() / n_simulations
    if lost > _TOLERATED:
        warn(
            f"eta is undefined for {lost:.0%} of the simulated rows, which the bands leave out. "
            "Write eta in parameters that cannot leave its domain, such as logarithms."
        )
    bands = np.nanquantile(simulated, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    return Check(correction(conditional.observed), statistics(panel.y), bands)
