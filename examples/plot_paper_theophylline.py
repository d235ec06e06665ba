"""
The paper's Theophylline analysis
=================================

Five distributions are fitted to the concentrations of 12 subjects, then compared by AIC, by their
forecasts and by Healy plots.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.linalg import sqrtm

from sksmsn import SMSNNLMERegressor, curves
from sksmsn.datasets import load_theoph
from sksmsn.plotting import plot_healy

X, y = load_theoph(return_X_y=True)
DISTRIBUTIONS = ["N", "SN", "ST", "SSL", "SCN"]


def fit(distribution, rows=slice(None), solver="newton"):
    return SMSNNLMERegressor(
        curves.one_compartment_oral,
        random=["log_cl", "log_ka"],
        distribution=distribution,
        solver=solver,
        group_col="Subject",
    ).fit(X[rows], y[rows])


# %%
# Table 2, with the paper's kind of standard error. d11, d12 and d22 are the entries of the
# symmetric root of D. Every skewed fit ends where λ is infinite, so its direction δ is shown.


def column(model):
    errors = model.standard_errors("score")
    estimates = dict(zip(errors.index, [*model.coef_, model.sigma2_], strict=False))
    cells = {name: f"{value:.3f} ({errors[name]:.3f})" for name, value in estimates.items()}
    rest = dict(zip(["d11", "d12", "d22"], sqrtm(model.D_)[np.triu_indices(2)], strict=True))
    if model.delta_.any():
        rest["δ1"], rest["δ2"] = model.delta_
    rest |= dict(zip(["ν1", "ν2"], np.atleast_1d(model.nu_ or []), strict=False))
    return cells | {name: f"{value:z.3f}" for name, value in rest.items()}


def tabulate(models):
    table = pd.DataFrame({name: column(model) for name, model in models.items()}).fillna("")
    table.loc["AIC"] = [f"{model.aic_:.3f}" for model in models.values()]
    return table.to_string()


models = {name: fit(name) for name in DISTRIBUTIONS}
print(tabulate(models), "\n")

# %%
# The paper's own algorithm follows one start and stops short of the boundary, near its table.

print(tabulate({name: fit(name, solver="ecme") for name in DISTRIBUTIONS}), "\n")

# %%
# The paper's choice, with the default standard errors.

print(models["ST"].summary(), "\n")

# %%
# The mean absolute relative deviation of the forecasts, when each subject's last rows are held out.

from_end = X.groupby("Subject")["Time"].rank(ascending=False)
mard = pd.DataFrame(np.nan, pd.RangeIndex(1, 6, name="held out"), DISTRIBUTIONS)
for k in mard.index:
    held = from_end <= k
    for name in DISTRIBUTIONS:
        mard.loc[k, name] = 100 * abs(fit(name, ~held).predict(X[held]) / y[held] - 1).mean()
print(f"MARD (%)\n{mard.round(2)}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(mard, marker="o", markersize=4, label=DISTRIBUTIONS)
right.plot(mard.sub(mard["N"], axis=0), marker="o", markersize=4)
left.set(xlabel="Rows held out per subject", ylabel="MARD (%)", xticks=mard.index)
right.set(xlabel=left.get_xlabel(), ylabel="MARD less the normal fit's", xticks=mard.index)
left.legend()

# %%
# Under the right distribution, a Healy plot's points follow the diagonal.

figure, axes = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
for ax, name in zip(axes, ["N", "ST"], strict=True):
    plot_healy(models[name], ax=ax)

plt.show()
