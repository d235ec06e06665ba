"""Nonlinear mixed-effects models with scale mixtures of skew-normal distributions."""

from sksmsn import curves, datasets, exceptions
from sksmsn._estimator import SMSNNLMERegressor

__all__ = ["SMSNNLMERegressor", "curves", "datasets", "exceptions"]
__version__ = "0.1.0"
