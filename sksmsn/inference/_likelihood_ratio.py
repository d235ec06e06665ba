"""The likelihood-ratio test between nested fits."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from sksmsn._estimator import SMSNNLMERegressor, fitted_model
from sksmsn._model.report.quantities import nu_at_limit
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
        Each reason why that law does not hold.
    """

    statistic: float
    df: int
    pvalue: float
    caveats: tuple[str, ...]

    @property
    def chi2_holds(self) -> bool:
        """Whether the statistic follows the χ² law in large samples, as far as can be checked."""
        return not self.caveats

    def __repr__(self) -> str:
        lines = [f"Likelihood ratio {self.statistic:.4f} on {self.df} df, p = {self.pvalue:.4g}"]
        if self.caveats:
            lines += ["The χ² law does not hold:", *(f"* {caveat}" for caveat in self.caveats)]
        return "\n".join(lines)


def _fit_caveats(estimator: SMSNNLMERegressor, role: str) -> list[str]:
    faults = {
        "has not converged": not estimator.converged_,
        "is on the boundary (‖δ‖ = 1 or a singular D)": estimator.boundary_,
        "has ν at an end of its range": nu_at_limit(estimator._model),
    }
    return [f"The {role} fit {fault}." for fault, found in faults.items() if found]


def likelihood_ratio_test(
    reduced: SMSNNLMERegressor, full: SMSNNLMERegressor
) -> LikelihoodRatioResult:
    """Test a fitted model against a larger one that contains it.

    Where the χ² law does not hold, the result and a warning say why. That one curve is a special
    case of another cannot be checked, and is taken on trust.

    Parameters
    ----------
    reduced, full : SMSNNLMERegressor
        Fits to the same rows, which may have come in another order, both by the linearised or both
        by the exact likelihood. The one with fewer parameters is taken as the reduced one.

    Returns
    -------
    LikelihoodRatioResult
        The statistic, its degrees of freedom, the p-value and any caveats.

    Raises
    ------
    ValueError
        If the data or the kinds of likelihood differ, or the numbers of parameters do not.
    """
    reduced, full = sorted((reduced, full), key=lambda model: fitted_model(model).n_params)
    small, large = reduced._model, full._model
    if difference := data_difference(small, large):
        raise ValueError(
            f"The models were fitted to different data: {difference}. Fit both to the same rows."
        )
    if small.exact != large.exact:
        raise ValueError(
            "A linearized log-likelihood cannot be compared with an exact one. "
            "Fit both models with the same value of likelihood."
        )
    statistic, df = 2 * (full.loglik_ - reduced.loglik_), large.n_params - small.n_params
    if df == 0:
        raise ValueError(
            f"Both models have {small.n_params} parameters, so neither is nested in the other. "
            "Compare their aic_ instead."
        )
    if parts := unnested_parts(small, large):
        pvalue = np.nan
        caveats = [f"The models are not nested in their {' and '.join(parts)}; compare their aic_."]
    else:
        pvalue = float(stats.chi2.sf(statistic, df))
        caveats = [*irregularities(small, large)]
        caveats += _fit_caveats(reduced, "reduced") + _fit_caveats(full, "full")
        if statistic < -2 * _SLACK:
            caveats.append(
                "The full model fits worse: it missed its maximum, does not contain the other, or "
                'is linearised elsewhere. Try a larger n_init, or likelihood="exact".'
            )
    if caveats:
        warn(f"The χ² law does not hold for this test. {' '.join(caveats)}")
    return LikelihoodRatioResult(statistic, df, pvalue, tuple(caveats))
