"""
Forecasting a subject
=====================

Forecast a subject who was not in the training data from their first measurements, with no refit.
Then measure the error of such forecasts.
"""

# %%
# A new subject
# -------------
# With no history, the forecast is the population curve and the interval is wide. ``condition``
# returns a copy of the model that knows the subject's rows so far.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.metrics import mean_absolute_percentage_error
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score

from sksmsn import SMSNNLMERegressor, curves
from sksmsn.datasets import load_theoph
from sksmsn.model_selection import ForecastScorer, HoldOutLast

X, y = load_theoph(return_X_y=True)
subject = X["Subject"].unique()[4]
new = X["Subject"] == subject
X_new, y_new = X[new], y[new]

model = SMSNNLMERegressor(
    curves.one_compartment_oral,
    random=["log_cl", "log_ka"],
    group_col="Subject",
    time_col="Time",
    penalty=1,  # which forecasts better with few subjects
).fit(X[~new], y[~new])

time = np.linspace(0, 25, 150)
grid = pd.DataFrame({"Subject": subject, "Dose": X_new["Dose"].iloc[0], "Time": time})
fig, axes = plt.subplots(1, 3, figsize=(10, 3.5), sharey=True, layout="constrained")
for ax, n in zip(axes, [0, 3, 7], strict=True):
    informed = model.condition(X_new[:n], y_new[:n]) if n else model
    low, high = informed.predict_interval(grid, confidence=0.9).T
    ax.fill_between(time, low, high, alpha=0.2, label="90% interval")
    ax.plot(time, informed.predict(grid), label="forecast")
    ax.plot(X_new["Time"][:n], y_new[:n], "ko", label="given")
    ax.plot(X_new["Time"][n:], y_new[n:], "ko", fillstyle="none", label="held out")
    ax.set(xlabel="Time (h)", title=f"Subject {subject}, given {n} points")
axes[0].set_ylabel("Concentration (mg/L)")
axes[-1].legend()
plt.show()

# %%
# How good are the forecasts?
# ---------------------------
# ``ForecastScorer(k)`` scores each subject's last k points. Under ``HoldOutLast`` the earlier
# points are part of the fit. Under a split by subject they are given to ``condition``. Scorers
# negate a loss, so that greater is always better.

splitters = {
    "Subjects in the fit": HoldOutLast,
    "New subjects": lambda k: LeaveOneGroupOut(),
}
horizons = [1, 2, 3, 4, 5]
fig, ax = plt.subplots(figsize=(5.5, 3.5), layout="constrained")
for label, splitter in splitters.items():
    errors = []
    for k in horizons:
        scorer = ForecastScorer(k, metric=mean_absolute_percentage_error)
        scores = cross_val_score(model, X, y, groups=X["Subject"], scoring=scorer, cv=splitter(k))
        errors.append(-100 * scores.mean())
    ax.plot(horizons, errors, "o-", label=label)
ax.set(xlabel="Points held out, k", ylabel="Mean relative error (%)", xticks=horizons, ylim=0)
ax.legend()
plt.show()

# %%
# New subjects fare better at a long horizon, because their model was fitted to the other subjects'
# whole curves. ``HoldOutLast`` removes the late points of everyone, and those points say the most
# about elimination.
