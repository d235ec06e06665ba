"""The likelihood-ratio test between nested fits."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from sksmsn._estimator import SMSNNLMERegressor, fitted_model
from sksmsn._model.advice import largest_shift, warn_of_shifts
from sksmsn._model.fitting import refit_model
from sksmsn._model.model import Model
from sksmsn._model.options import LIKELIHOODS
from sksmsn._model.pairing import data_difference
from sksmsn._model.report.quantities import error_nu_at_limit, nu_at_limit
from sksmsn._model.spans import have_same_fixed_effects
from sksmsn._utils.arguments import check_count
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.messages import warn
from sksmsn.inference._nesting import irregularities, unnested_parts
from sksmsn.inference._null_bootstrap import null_statistics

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
        The statistic's tail probability, under χ²(df) or the bootstrap. NaN if the models are not
        nested.
    caveats : tuple of str
        Each reason to doubt that p-value.
    likelihood : {"linearized", "exact"}
        The likelihood that both fits were put on.
    n_resamples : int or None
        The number of bootstrap replicates behind the p-value, or None if it is from χ².
    """

    statistic: float
    df: int
    pvalue: float
    caveats: tuple[str, ...]
    likelihood: str = field(default="linearized", kw_only=True)
    n_resamples: int | None = field(default=None, kw_only=True)

    @property
    def chi2_holds(self) -> bool:
        """Whether the p-value is from χ², and that law holds as far as can be checked."""
        return self.n_resamples is None and not self.caveats

    def __repr__(self) -> str:
        lines = [f"Likelihood ratio {self.statistic:.4f} on {self.df} df, p = {self.pvalue:.4g}"]
        lines[0] += " (exact likelihood)" * (self.likelihood == "exact")
        if self.n_resamples is not None:
            lines[0] += f", from {self.n_resamples} bootstrap replicates"
        if self.caveats:
            is_chi2 = self.n_resamples is None
            lines.append("The χ² distribution does not hold:" if is_chi2 else "It may be wrong:")
            lines += [f"* {caveat}" for caveat in self.caveats]
        return "\n".join(lines)


def _faults(small: Model, large: Model) -> list[str]:
    """Return what is wrong with the statistic itself, which no bootstrap mends."""
    fits = {"reduced": small, "full": large}
    faults = [
        f"The {role} fit has not converged."
        for role, model in fits.items()
        if not model.diagnosis.converged
    ]
    if large.loglik < small.loglik - _SLACK:
        faults.append(
            "The full model fits worse: it missed its maximum, does not contain the other, or "
            'is linearised elsewhere. Try a larger n_init, or likelihood="exact".'
        )
    return faults


def _boundaries(model: Model, role: str) -> list[str]:
    faults = {
        "is on the boundary (‖δ‖ = 1 or a singular D)": model.on_boundary,
        "has ν at an end of its range": nu_at_limit(model),
        "has error_nu at an end of its range": error_nu_at_limit(model),
    }
    return [f"The {role} fit {fault}." for fault, found in faults.items() if found]


def _check_comparable(small: Model, large: Model) -> None:
    if difference := data_difference(small, large):
        raise ValueError(
            f"The models were fitted to different data: {difference}. Fit both to the same rows."
        )
    if small.reml != large.reml:
        raise ValueError(
            "A fit with reml=True cannot be compared with one without. Fit both with reml=False."
        )
    if small.reml and not have_same_fixed_effects(small, large):
        raise ValueError(
            "REML fits cannot be compared if their fixed effects differ. Test a term with "
            "inference.anova, or fit both models with reml=False."
        )
    if small.n_params == large.n_params:
        raise ValueError(
            f"Both models have {small.n_params} parameters, so neither is nested in the other. "
            "Compare their aic_ instead."
        )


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
    reduced: SMSNNLMERegressor,
    full: SMSNNLMERegressor,
    *,
    n_resamples: int | None = None,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: int = 0,
) -> LikelihoodRatioResult:
    """Test a fitted model against a larger one that contains it.

    Where the χ² distribution does not hold, as with few subjects or on a boundary, the result and a
    warning say why. The parametric bootstrap holds there too.

    Fixed effects are nested if the full model's terms span the other's, under whatever names. That
    one curve is a special case of another cannot be checked, and is taken on trust.

    Parameters
    ----------
    reduced, full : SMSNNLMERegressor
        Fits to the same rows, which may have come in another order. The one with fewer parameters
        is taken as the reduced one. If only one is exact, a copy of the other is refitted exactly,
        unless it has ``likelihood="linearized"``.
    n_resamples : int, default=None
        Take the p-value from this many data sets, such as 999, simulated from the reduced fit. Both
        models are refitted to each.
    n_jobs, random_state, verbose
        As in :func:`bootstrap`.

    Returns
    -------
    LikelihoodRatioResult
        The statistic, its degrees of freedom, the p-value and any caveats.

    Raises
    ------
    ValueError
        If the data differ, the likelihoods must differ, or the numbers of parameters do not. REML
        fits need the same fixed effects.
    """
    for model in (reduced, full):
        fitted_model(model).require_training("likelihood_ratio_test", "Use log_likelihood(X, y).")
    reduced, full = sorted((reduced, full), key=lambda model: fitted_model(model).n_params)
    if n_resamples is not None:
        check_count("n_resamples", n_resamples)
    _check_comparable(reduced._model, full._model)
    exact = reduced._model.exact or full._model.exact
    small = _on_likelihood(reduced._model, exact)
    large = _on_likelihood(full._model, exact)
    statistic = 2 * (large.loglik - small.loglik)
    df = large.n_params - small.n_params
    n_used = None
    if parts := unnested_parts(small, large):
        pvalue = np.nan
        caveats = [f"The models are not nested in their {' and '.join(parts)}; compare their aic_."]
        warn(f"The χ² distribution does not hold for this test. {caveats[0]}")
    elif n_resamples is None:
        pvalue = float(stats.chi2.sf(statistic, df))
        caveats = _chi2_caveats(small, large)
    else:
        pair = reduced._with_model(small), full._with_model(large)
        null = null_statistics(*pair, n_resamples, n_jobs, random_state, verbose)
        n_used = len(null.statistics)
        pvalue = null.pvalue(statistic, tie=2 * _SLACK)
        caveats = _faults(small, large) + null.caveats
        if caveats:
            warn(f"The bootstrap's p-value may be wrong. {' '.join(caveats)}")
    warn_of_shifts([largest_shift(small), largest_shift(large)], "fits", "The test")
    return LikelihoodRatioResult(
        statistic, df, pvalue, tuple(caveats), likelihood=LIKELIHOODS[exact], n_resamples=n_used
    )


def _chi2_caveats(small: Model, large: Model) -> list[str]:
    """Return the reasons to doubt a p-value from χ², and warn of them."""
    irregular = [*irregularities(small, large)]
    irregular += _boundaries(small, "reduced") + _boundaries(large, "full")
    caveats = irregular + _faults(small, large)
    if caveats:
        offer = " For a p-value from the bootstrap, pass n_resamples=999." if irregular else ""
        warn(f"The χ² distribution does not hold for this test. {' '.join(caveats)}{offer}")
    return caveats
