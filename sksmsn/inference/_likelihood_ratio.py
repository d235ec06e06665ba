"""The likelihood-ratio test between nested fits."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from sksmsn._estimator import SMSNNLMERegressor, fitted_model
from sksmsn._model.advice import largest_shift, warn_of_shifts
from sksmsn._model.fitting import refit_model
from sksmsn._model.model import Model
from sksmsn._model.options import LIKELIHOODS
from sksmsn._model.report.quantities import nu_at_limit
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.messages import warn
from sksmsn.inference._nesting import data_difference, irregularities, unnested_parts

#: The solvers leave a larger model's log-likelihood at most this far below a contained one's.
_SLACK = 0.01


@dataclass(frozen=True, repr=False)
class LikelihoodRatioResult:
    """The outcome of :func:`likelihood_ratio_test`.

    Attributes
    ----------
    statistic : float
        Twice the full model's gain in log-likelihood.
    df : int
        The number of parameters that it adds.
    pvalue : float
        The statistic's tail probability under χ²(df). NaN if the models are not nested.
    caveats : tuple of str
        Each reason why that distribution does not hold.
    likelihood : {"linearized", "exact"}
        The likelihood that both fits were put on.
    """

    statistic: float
    df: int
    pvalue: float
    caveats: tuple[str, ...]
    likelihood: str = field(default="linearized", kw_only=True)

    @property
    def chi2_holds(self) -> bool:
        """Whether the statistic is χ² in large samples, as far as can be checked."""
        return not self.caveats

    def __repr__(self) -> str:
        lines = [f"Likelihood ratio {self.statistic:.4f} on {self.df} df, p = {self.pvalue:.4g}"]
        lines[0] += " (exact likelihood)" * (self.likelihood == "exact")
        if self.caveats:
            lines += [
                "The χ² distribution does not hold:",
                *(f"* {caveat}" for caveat in self.caveats),
            ]
        return "\n".join(lines)


def _fit_caveats(model: Model, role: str) -> list[str]:
    faults = {
        "has not converged": not model.diagnosis.converged,
        "is on the boundary (‖δ‖ = 1 or a singular D)": model.on_boundary,
        "has ν at an end of its range": nu_at_limit(model),
    }
    return [f"The {role} fit {fault}." for fault, found in faults.items() if found]


def _on_likelihood(model: Model, exact: bool) -> Model:
    """Return the model, refitted if the other one is exact."""
    if model.exact == exact:
        return model
    if model.settings.likelihood == "linearized":
        raise ValueError(
            'A fit with likelihood="linearized" cannot be compared with an exact one. '
            "Fit both models with the same value of likelihood."
        )
    return refit_model(model, model.training.panel, seed=model.settings.random_state, exact=exact)


@defer_interrupts
def likelihood_ratio_test(
    reduced: SMSNNLMERegressor, full: SMSNNLMERegressor
) -> LikelihoodRatioResult:
    """Test a fitted model against a larger one that contains it.

    Where the χ² distribution does not hold, the result and a warning say why. That one curve is a
    special case of another cannot be checked, and is taken on trust.

    Parameters
    ----------
    reduced, full : SMSNNLMERegressor
        Fits to the same rows, which may have come in another order. The one with fewer parameters
        is taken as the reduced one. If only one is exact, a copy of the other is refitted exactly,
        unless it has ``likelihood="linearized"``.

    Returns
    -------
    LikelihoodRatioResult
        The statistic, its degrees of freedom, the p-value and any caveats.

    Raises
    ------
    ValueError
        If the data differ, the likelihoods must differ, or the numbers of parameters do not.
    """
    for model in (reduced, full):
        fitted_model(model).require_training("likelihood_ratio_test", "Use log_likelihood(X, y).")
    reduced, full = sorted((reduced, full), key=lambda model: fitted_model(model).n_params)
    small, large = reduced._model, full._model
    if difference := data_difference(small, large):
        raise ValueError(
            f"The models were fitted to different data: {difference}. Fit both to the same rows."
        )
    df = large.n_params - small.n_params
    if df == 0:
        raise ValueError(
            f"Both models have {small.n_params} parameters, so neither is nested in the other. "
            "Compare their aic_ instead."
        )
    exact = small.exact or large.exact
    small = _on_likelihood(small, exact)
    large = _on_likelihood(large, exact)
    statistic = 2 * (large.loglik - small.loglik)
    if parts := unnested_parts(small, large):
        pvalue = np.nan
        caveats = [f"The models are not nested in their {' and '.join(parts)}; compare their aic_."]
    else:
        pvalue = float(stats.chi2.sf(statistic, df))
        caveats = [*irregularities(small, large)]
        caveats += _fit_caveats(small, "reduced")
        caveats += _fit_caveats(large, "full")
        if statistic < -2 * _SLACK:
            caveats.append(
                "The full model fits worse: it missed its maximum, does not contain the other, or "
                'is linearised elsewhere. Try a larger n_init, or likelihood="exact".'
            )
    if caveats:
        warn(f"The χ² distribution does not hold for this test. {' '.join(caveats)}")
    warn_of_shifts([largest_shift(small), largest_shift(large)], "fits", "The test")
    return LikelihoodRatioResult(
        statistic, df, pvalue, tuple(caveats), likelihood=LIKELIHOODS[exact]
    )
