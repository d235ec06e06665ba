"""
Covariates, growing errors and serial correlation
=================================================

Two data sets whose errors are not constant and independent, and the plots that show it.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.base import clone

from sksmsn import SMSNNLMERegressor, curves, plotting
from sksmsn.datasets import load_ovary, load_soybean

# %%
# Soybeans: covariates and a power error model
# --------------------------------------------
# A plot's final leaf weight depends on its variety and the year. With a constant error, the
# residuals fan out as the plants grow (top left). An error of scale σ·f^θ evens them out.

X, y = load_soybean(return_X_y=True)
constant = SMSNNLMERegressor(
    curves.logistic,
    random=["asym"],
    covariates={"asym": ["Variety", "Year"], "xmid": ["Year"], "scal": ["Year"]},
    distribution="t",
    group_col="Plot",
).fit(X, y)
power = clone(constant).set_params(error_model="power").fit(X, y)

_, rows = plt.subplots(2, 3, figsize=(11, 7), layout="constrained")
for model, axes in zip((constant, power), rows, strict=True):
    plotting.plot_residuals(model, ax=axes)
    axes[1].set_title(f"{model.error_model} error: AIC {model.aic_:.1f}")

# %%
# Each covariate term is a difference from the first level: the variety F, and 1988.

print(pd.Series(power.coef_, power.coef_names_).round(2).to_string())
print(f"θ = {power.error_params_[0]:.2f}")

# %%
# The bands widen with the curve, and each plot's population curve follows its covariates.

plotting.plot_fit(power, subjects=["1988F1", "1989F1", "1990F1", "1988P1", "1989P1", "1990P1"])

# %%
# Mares: autoregressive errors
# ----------------------------
# Follicles are counted daily, so one day's error resembles the last. The curve takes ``Time``, in
# cycles, and the correlation runs on ``Day``.


def cycle(Time, level, sine, cosine):
    angle = 2 * np.pi * Time
    return level + sine * np.sin(angle) + cosine * np.cos(angle)


X, y = load_ovary(return_X_y=True)
independent = SMSNNLMERegressor(
    cycle,
    init={"level": 12, "sine": -3, "cosine": -1},
    random=["level"],
    distribution="normal",
    group_col="Mare",
    time_col="Day",
).fit(X, y)
autoregressive = clone(independent).set_params(correlation="ar1").fit(X, y)

_, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for model, ax in zip((independent, autoregressive), axes, strict=True):
    plotting.plot_acf(model, ax=ax, max_lag=10)
    ax.set(title=f"correlation={model.correlation!r}: AIC {model.aic_:.1f}", ylim=(-0.6, 0.6))
print(f"Correlation from one day to the next: {autoregressive.correlation_params_[0]:.2f}")
plt.show()
