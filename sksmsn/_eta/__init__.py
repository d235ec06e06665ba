"""The user's curve: compiled where possible, and checked before it is trusted."""

from sksmsn._eta.checks import check_curve, explain_failure
from sksmsn._eta.linear import linear, linear_start
from sksmsn._eta.native import NativeCurve, native_curve

__all__ = [
    "NativeCurve",
    "check_curve",
    "explain_failure",
    "linear",
    "linear_start",
    "native_curve",
]
