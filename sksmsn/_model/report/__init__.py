"""Standard errors, intervals and the summary of a fitted model."""

from sksmsn._model.report.errors import KINDS, errors_of
from sksmsn._model.report.intervals import coefficient_spread, wald_table
from sksmsn._model.report.summary import Summary, summarise

__all__ = ["KINDS", "Summary", "coefficient_spread", "errors_of", "summarise", "wald_table"]
