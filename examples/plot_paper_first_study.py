"""
The paper's first study: bias and MSE as subjects are added
===========================================================

Logistic growth with a random asymptote is simulated from each skewed distribution, and fitted
with that distribution and the true ν. This runs a small version. Pass ``--full`` for the paper's
500 samples at each of six sizes.
"""

import sys
from itertools import product

import matplotlib.pyplot as plt
import pandas as pd

from sksmsn import SMSNNLMERegressor, curves
from sksmsn.datasets import make_logistic_growth

FULL = "--full" in sys.argv
N_SAMPLES, SIZES = (500, [25, 50, 100, 200, 300, 500]) if FULL else (8, [25, 75, 200])
NU = {"skew-normal": None, "skew-t": 4, "skew-slash": 2, "skew-contaminated-normal": (0.3, 0.3)}
# The estimate of λ is often infinite, so it has no bias or MSE. δ = λ / √(1 + λ²) does.
TRUTH = pd.Series({"β₁": 200, "β₂": 700, "β₃": 350, "σ²": 25, "σ_b²": 100, "δ": 4 / 17**0.5})


def fit(distribution, n_subjects, seed, likelihood="linearized"):
    design = {"distribution": distribution, "nu": NU[distribution]}
    X, y = make_logistic_growth(n_subjects, random_state=seed, **design)
    return SMSNNLMERegressor(
        curves.logistic, random=["asym"], group_col="Subject", likelihood=likelihood, **design
    ).fit(X, y)


records = []
for seed, (distribution, n, _) in enumerate(product(NU, SIZES, range(N_SAMPLES))):
    model = fit(distribution, n, seed)
    estimates = [*model.coef_, model.sigma2_, model.D_[0, 0], model.delta_[0]]
    records.append([distribution, n, *estimates, model.boundary_, model.converged_])
columns = ["distribution", "subjects", *TRUTH.index, "boundary", "converged"]
results = pd.DataFrame(records, columns=columns).set_index(["distribution", "subjects"])

errors = results[TRUTH.index] - TRUTH
bias = errors.groupby(level=[0, 1], sort=False).mean()
mse = (errors**2).groupby(level=[0, 1], sort=False).mean()
counts = results[["boundary", "converged"]].groupby(level=[0, 1], sort=False).sum()
for title, table in {"Bias": bias, "MSE": mse, f"Fits, of {N_SAMPLES}": counts}.items():
    print(f"{title}\n{table.round(4).to_string()}\n")

# %%
# Every MSE falls as subjects are added.

for title, table in {"Bias": bias, "MSE": mse}.items():
    figure, axes = plt.subplots(2, 3, figsize=(9, 5.5), sharex=True, layout="constrained")
    for ax, name in zip(axes.flat, TRUTH.index, strict=True):
        for distribution in NU:
            ax.plot(table.loc[distribution, name], marker="o", markersize=4, label=distribution)
        ax.axhline(0, color="gray", linewidth=0.8)
        ax.set_title(name.replace("σ_b²", r"$\sigma_b^2$"))
    for ax in axes[-1]:
        ax.set_xlabel("Subjects")
    figure.supylabel(title)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)

# %%
# The bias in β does not vanish, because it comes from the linearisation. It shows once the
# standard errors are small, and the exact likelihood removes it.

n = 20_000 if FULL else 1000
print(f"One skew-t sample of {n:,} subjects")
for likelihood in ("linearized", "exact"):
    model = fit("skew-t", n, seed=0, likelihood=likelihood)
    z = (model.coef_ - TRUTH.to_numpy()[:3]) / model.standard_errors().to_numpy()[:3]
    print(f"{likelihood:10}  β = {model.coef_.round(2)}, off by {z.round(1)} standard errors")

plt.show()
