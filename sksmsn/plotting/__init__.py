"""Plots that show whether a fit is any good. They need matplotlib.

Each draws the rows that the model was fitted to, or the rows that it is given, and returns the
axes that it drew on. The model may be inside a pipeline, a search or a
``TransformedTargetRegressor``. Pass X and y too, and the plots are in their original units.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        'sksmsn.plotting needs matplotlib. Install it with: pip install "sksmsn[plot]"'
    ) from error

from sksmsn.plotting._covariates import plot_covariates
from sksmsn.plotting._distances import plot_healy, plot_weights
from sksmsn.plotting._effects import plot_random_effects
from sksmsn.plotting._fit import plot_fit
from sksmsn.plotting._goodness import plot_goodness_of_fit
from sksmsn.plotting._population import plot_population
from sksmsn.plotting._residuals import plot_acf, plot_residuals
from sksmsn.plotting._vpc import plot_vpc

__all__ = [
    "plot_acf",
    "plot_covariates",
    "plot_fit",
    "plot_goodness_of_fit",
    "plot_healy",
    "plot_population",
    "plot_random_effects",
    "plot_residuals",
    "plot_vpc",
    "plot_weights",
]
