"""Tests between fitted models, the sampling error of their parameters, and exposures."""

from sksmsn.inference._bootstrap import BootstrapResult, bootstrap
from sksmsn.inference._covariance import parameter_covariance
from sksmsn.inference._derive import derive
from sksmsn.inference._exposure import exposure
from sksmsn.inference._likelihood_ratio import LikelihoodRatioResult, likelihood_ratio_test

__all__ = [
    "BootstrapResult",
    "LikelihoodRatioResult",
    "bootstrap",
    "derive",
    "exposure",
    "likelihood_ratio_test",
    "parameter_covariance",
]
