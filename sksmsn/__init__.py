"""Nonlinear mixed-effects models with scale mixtures of skew-normal distributions."""

__version__ = "0.1.0"
