"""Standard errors, intervals and the summary of a fitted model."""

from sksmsn._model.report.errors import errors_of
from sksmsn._model.report.intervals import wald_table
from sksmsn._model.report.summary import Summary, summarise

__all__ = ["Summary", "errors_of", "summarise", "wald_table"]
