"""Nonlinear mixed-effects models with scale mixtures of skew-normal distributions."""

from sksmsn import (
    curves,
    datasets,
    diagnostics,
    distributions,
    dosing,
    exceptions,
    inference,
    model_selection,
)
from sksmsn._estimator import SMSNNLMERegressor

# `sksmsn.plotting` needs matplotlib, so it is imported by name.
__all__ = [
    "SMSNNLMERegressor",
    "curves",
    "datasets",
    "diagnostics",
    "distributions",
    "dosing",
    "exceptions",
    "inference",
    "model_selection",
]
__version__ = "0.1.0"
