"""From what users pass to plain arrays: the only place that knows about data frames and ids."""

from sksmsn._input.ids import match_subjects, read_ids
from sksmsn._input.parameters import resolve_parameters, resolve_random
from sksmsn._input.rows import Rows, read_rows
from sksmsn._input.schema import Schema
from sksmsn._input.table import read_column
from sksmsn._input.training import Roles, read_example, read_training

__all__ = [
    "Roles",
    "Rows",
    "Schema",
    "match_subjects",
    "read_column",
    "read_example",
    "read_ids",
    "read_rows",
    "read_training",
    "resolve_parameters",
    "resolve_random",
]
