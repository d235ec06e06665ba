"""The user's curve: read, frozen, checked and compiled."""

from sksmsn._eta.arguments import Arguments, positional, read_arguments
from sksmsn._eta.checks import explain_failure
from sksmsn._eta.frozen import FrozenCurve
from sksmsn._eta.linear import linear_start

__all__ = [
    "Arguments",
    "FrozenCurve",
    "explain_failure",
    "linear_start",
    "positional",
    "read_arguments",
]
