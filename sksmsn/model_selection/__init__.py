"""Splitters, scorers and a ranked table for choosing a distribution and judging forecasts."""

from sksmsn.model_selection._compare import compare_distributions
from sksmsn.model_selection._forecast import ForecastScorer
from sksmsn.model_selection._scorer import log_likelihood_scorer
from sksmsn.model_selection._split import HoldOutLast

__all__ = ["ForecastScorer", "HoldOutLast", "compare_distributions", "log_likelihood_scorer"]
