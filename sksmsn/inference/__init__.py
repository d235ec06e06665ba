"""Tests of terms and between models, the parameters' sampling error, and exposures."""

from sksmsn.inference._anova import anova
from sksmsn.inference._bootstrap import BootstrapResult, bootstrap
from sksmsn.inference._covariance import parameter_covariance
from sksmsn.inference._derive import derive
from sksmsn.inference._exposure import exposure
from sksmsn.inference._likelihood_ratio import LikelihoodRatioResult, likelihood_ratio_test
from sksmsn.inference._means import marginal_means, pairwise
from sksmsn.inference._table import parameter_table

__all__ = [
    "BootstrapResult",
    "LikelihoodRatioResult",
    "anova",
    "bootstrap",
    "derive",
    "exposure",
    "likelihood_ratio_test",
    "marginal_means",
    "pairwise",
    "parameter_covariance",
    "parameter_table",
]
