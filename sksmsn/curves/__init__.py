"""Curves to pass as ``eta``: self-starting ones, compartment models and differential equations."""

from sksmsn.curves import _formulas, _starts
from sksmsn.curves._compartments import compartments
from sksmsn.curves._curve import Curve
from sksmsn.curves._ode import ode
from sksmsn.curves._reading import evaluate

__all__ = [
    "Curve",
    "asymptotic",
    "biexponential",
    "compartments",
    "emax",
    "evaluate",
    "exponential",
    "four_parameter_logistic",
    "gompertz",
    "logistic",
    "michaelis_menten",
    "ode",
    "one_compartment_oral",
    "weibull",
]

asymptotic = Curve(_formulas.asymptotic, ("asym", "r0", "lrc"), _starts.asymptotic)
biexponential = Curve(_formulas.biexponential, ("a1", "lrc1", "a2", "lrc2"), _starts.biexponential)
emax = Curve(_formulas.emax, ("e0", "emax", "log_ec50"), _starts.emax)
exponential = Curve(_formulas.exponential, ("r0", "rate"), _starts.exponential)
four_parameter_logistic = Curve(
    _formulas.four_parameter_logistic, ("a", "b", "xmid", "scal"), _starts.four_parameter_logistic
)
gompertz = Curve(_formulas.gompertz, ("asym", "b2", "b3"), _starts.gompertz)
logistic = Curve(_formulas.logistic, ("asym", "xmid", "scal"), _starts.logistic)
michaelis_menten = Curve(_formulas.michaelis_menten, ("vm", "k"), _starts.michaelis_menten)
one_compartment_oral = Curve(
    _formulas.one_compartment_oral,
    ("log_cl", "log_ka", "log_ke"),
    _starts.one_compartment_oral,
    columns=("dose", "time"),
)
weibull = Curve(_formulas.weibull, ("asym", "drop", "lrc", "pwr"), _starts.weibull)
