"""Profile-likelihood intervals for the coefficients."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from sksmsn._model.fitting import refit_model
from sksmsn._model.model import Model
from sksmsn._model.report.quantities import HELD
from sksmsn._solvers.results import WarmStart
from sksmsn._utils.arguments import check_confidence
from sksmsn._utils.messages import warn

#: The accuracy in the root of twice the drop, and the most fits spent on one limit.
_TOL = 0.003
_MOST_FITS = 25
#: A profile that has not dropped enough at this many first steps is taken never to.
_FARTHEST = 1000.0


class _Profile:
    """One coefficient's profile, each point of which starts from the nearest one before it."""

    def __init__(self, model: Model, j: int) -> None:
        self.model = model
        self.j = j
        self.centre = float(model.theta.beta[j])
        self.gain = 0.0
        self._fits = {self.centre: model.theta}

    def root(self, value: float) -> float:
        """Return the root of twice the drop with the coefficient held here, or NaN."""
        model = self.model
        panel = self.model.training.panel
        fixed = np.full(len(panel.owner), np.nan) if model.fixed is None else model.fixed.copy()
        fixed[self.j] = value
        nearest = self._fits[min(self._fits, key=lambda known: abs(known - value))]
        for start in (WarmStart(nearest, model.exact), None):
            try:
                held = refit_model(replace(model, fixed=fixed), panel, start=start)
            except ValueError:  # the curve is undefined there
                continue
            # A ridge still gives the height.
            if held.diagnosis.converged or held.diagnosis.ridge is not None:
                self._fits[value] = held.theta
                drop = model.criterion - held.criterion
                self.gain = max(self.gain, -drop)
                return float(np.sqrt(2 * max(drop, 0)))
        return np.nan

    def limit(self, step: float, target: float) -> float:
        """Return where the root reaches `target`, on the side of `step`, which is a first guess."""
        inside = (0.0, 0.0)
        outside = (np.inf, np.nan)
        reach = 1.0
        for attempt in range(_MOST_FITS):
            root = self.root(self.centre + reach * step)
            if abs(root - target) < _TOL:
                return self.centre + reach * step
            inside, outside = ((reach, root), outside) if root < target else (inside, (reach, root))
            (near, low) = inside
            (far, high) = outside
            if far == np.inf:
                reach *= np.clip(1.02 * target / (root + 1e-9), 1.02, 4.0)
                if reach > _FARTHEST:
                    return float(np.sign(step) * np.inf)
            elif far - near < 1e-3 * far:  # a jump between two maxima, or the end of the fits
                return np.nan if np.isnan(high) else self.centre + far * step
            else:
                share = 0.5 if np.isnan(high) or attempt % 3 == 2 else (target - low) / (high - low)
                reach = near + share * (far - near)
        return np.nan


def profile_intervals(model: Model, errors: np.ndarray, confidence: float) -> pd.DataFrame:
    """Return each coefficient's limits. `errors` are rough standard errors, for a first step."""
    check_confidence(confidence)
    if model.reml:  # restricted likelihoods with different coefficients cannot be compared
        start = WarmStart(model.theta, exact=False)
        model = refit_model(replace(model, restriction=None), model.training.panel, start=start)
    target = stats.norm.ppf((1 + float(confidence)) / 2)
    rows = []
    reasons = {}
    for j, name in enumerate(model.schema.coef_names):
        if model.is_fixed[j]:
            rows.append([np.nan, np.nan])
            reasons[name] = HELD
            continue
        profile = _Profile(model, j)
        rows.append([profile.limit(sign * target * errors[j], target) for sign in (-1, 1)])
        if np.isnan(rows[-1]).any():
            reasons[name] = "the fit does not converge with it held near a limit"
            warn(f"A profile limit of {name!r} is NaN: {reasons[name]}.")
        if profile.gain > 0.5:
            advice = (
                "Refit with init nearer to there." if model.exact else 'Use likelihood="exact".'
            )
            warn(
                f"Holding {name!r} at another value gains {profile.gain:.1f} in log-likelihood, so "
                f"the fit is not at its profile's maximum, and the interval is too wide. {advice}"
            )
    index = pd.Index(model.schema.coef_names, name="parameter")
    table = pd.DataFrame(rows, index, ["lower", "upper"])
    table.attrs = {"kind": "profile", "reasons": reasons}
    return table
