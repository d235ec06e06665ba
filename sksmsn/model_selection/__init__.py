"""Splitters, scorers, ranked tables and a search, for choosing a model and judging forecasts."""

from sksmsn.model_selection._compare import compare_distributions, compare_models
from sksmsn.model_selection._forecast import ForecastScorer
from sksmsn.model_selection._scorer import log_likelihood_scorer
from sksmsn.model_selection._search import CovariateSearch
from sksmsn.model_selection._split import HoldOutLast

__all__ = [
    "CovariateSearch",
    "ForecastScorer",
    "HoldOutLast",
    "compare_distributions",
    "compare_models",
    "log_likelihood_scorer",
]
