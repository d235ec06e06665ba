"""
The paper's second study: the cost of assuming normality
========================================================

Skew-t logistic growth (ν = 4, known) is fitted with the normal and the skew-t distribution. This
runs a small version. Pass ``--full`` for the paper's 500 samples of each design.
"""

import sys
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sksmsn import SMSNNLMERegressor, curves
from sksmsn.datasets import make_logistic_growth

FULL = "--full" in sys.argv
N_SAMPLES, SIZES = (500, [25, 50, 100, 200, 500]) if FULL else (10, [25, 100])
SCALES, BETA, NAMES = [25, 100, 625], np.array([200, 700, 350]), ["β₁", "β₂", "β₃"]
DISTRIBUTIONS = ["normal", "skew-t"]


def covers(model, kind):
    limits = model.conf_int(kind=kind).to_numpy()[:3]
    return 100.0 * ((limits[:, 0] < BETA) & (limits[:, 1] > BETA))


designs = [(25, scale) for scale in SCALES] + [(n, 100) for n in SIZES[1:]]
measures, fits = {}, {}
for seed, ((n, scale), sample) in enumerate(product(designs, range(N_SAMPLES))):
    X, y = make_logistic_growth(n, sigma2_b=scale, random_state=seed)
    for distribution in DISTRIBUTIONS:
        model = SMSNNLMERegressor(
            curves.logistic, random=["asym"], distribution=distribution, nu=4, group_col="Subject"
        ).fit(X, y)
        key, error = (n, scale, distribution, sample), model.coef_ - BETA
        fits[key] = model.aic_, model.boundary_, model.converged_
        measures[*key, "bias"], measures[*key, "MSE"] = error, error**2
        for kind in ("auto", "score", "sandwich") if n == 25 else ():
            measures[*key, f"coverage, {kind}"] = covers(model, kind)

levels = ["subjects", "σ_b²", "fit", "sample"]
fits = pd.DataFrame(fits, ["AIC", "boundary", "converged"]).T.astype(float).rename_axis(levels)
measures = pd.DataFrame(measures, NAMES).T.rename_axis([*levels, "measure"])
means = measures.groupby(["subjects", "σ_b²", "fit", "measure"]).mean()

# %%
# Table 1, for 25 subjects. The score kind of interval is the paper's, and "auto" is the default.

print(means.loc[25].unstack("fit").swaplevel(axis=1).sort_index(axis=1).round(2), "\n")
aic = fits.loc[25, "AIC"].unstack("fit")
counts = fits.loc[25].xs("skew-t", level="fit")[["boundary", "converged"]]
counts["preferred by AIC"] = aic["skew-t"] < aic["normal"]
print(f"Skew-t fits, of {N_SAMPLES}\n{counts.groupby('σ_b²').sum().astype(int)}\n")

# %%
# The normal fit needs more subjects for the same precision.

mse = means.xs((100, "MSE"), level=["σ_b²", "measure"]).unstack("fit")
print(f"MSE at σ_b² = 100\n{mse.round(2)}")
figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
for ax, name in zip(axes, NAMES, strict=True):
    ax.plot(mse[name], marker="o", label=DISTRIBUTIONS)
    ax.set(title=name, xlabel="Subjects", ylim=(0, None))
axes[0].set_ylabel("MSE")
axes[0].legend()

# %%
# AIC prefers the skew-t fit in nearly every sample: those below the line.

figure, ax = plt.subplots(figsize=(4.5, 4), layout="constrained")
ax.scatter(aic.loc[100, "normal"], aic.loc[100, "skew-t"], s=10)
ax.axline((aic.loc[100, "normal"].min(),) * 2, slope=1, color="gray", label="Equal AIC")
ax.legend()
ax.set(xlabel="AIC, normal", ylabel="AIC, skew-t", title=r"25 subjects, $\sigma_b^2$ = 100")

plt.show()
