"""
Theophylline in three steps
===========================

Fit a pharmacokinetic curve, rank the eight distributions, and forecast held-out points.
"""

import numpy as np
from sklearn.base import clone
from sklearn.metrics import mean_absolute_percentage_error

from sksmsn import SMSNNLMERegressor
from sksmsn.datasets import load_theoph
from sksmsn.model_selection import HoldOutLast, compare_distributions


def one_compartment(Dose, Time, log_cl, log_ka, log_ke):
    cl, ka, ke = np.exp(log_cl), np.exp(log_ka), np.exp(log_ke)
    return Dose * ka * ke / (cl * (ka - ke)) * (np.exp(-ke * Time) - np.exp(-ka * Time))


X, y = load_theoph(return_X_y=True)
model = SMSNNLMERegressor(
    one_compartment,
    init={"log_cl": -3, "log_ka": 0.5, "log_ke": -2.5},
    random=["log_cl", "log_ka"],
    distribution="skew-t",
    group_col="Subject",
)

print(f"1. A skew-t fit to Theophylline: {X['Subject'].nunique()} subjects, {len(X)} rows")
print("   (The first fit after installing compiles the kernels, which takes a while.)", flush=True)
model.fit(X, y)
for name, value in zip(model.coef_names_, model.coef_, strict=True):
    print(f"   {name} = {value:6.3f}")
print(f"   nu = {model.nu_:.2f}, log-likelihood = {model.loglik_:.2f}, AIC = {model.aic_:.2f}")

print("\n2. The distributions, ranked by AIC")
table = compare_distributions(model, X, y, verbose=0)
columns = ["rank", "loglik", "n_params", "aic", "bic", "converged"]
print(table[columns].rename_axis(None).round(2).to_string())

print("\n3. Each subject's last two points, forecast from a fit to the earlier ones")
train, test = next(HoldOutLast(2, group_col="Subject", time_col="Time").split(X))
early = clone(model).fit(X.iloc[train], y.iloc[train])
later, observed = X.iloc[test], y.iloc[test]
forecast = early.predict(later)
low, high = early.predict_interval(later, confidence=0.9).T
rows = later[["Subject", "Time"]].assign(observed=observed, forecast=forecast, low=low, high=high)
print(rows.head(6).round(2).to_string(index=False))
print(f"   ... and {len(rows) - 6} more rows")
print(f"   Mean relative error: {mean_absolute_percentage_error(observed, forecast):.1%}")
print(f"   Inside their 90% intervals: {observed.between(low, high).sum()} of {len(rows)}")
