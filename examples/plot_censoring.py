"""
Values below the limit of quantification
========================================

When 30% of the concentrations lie below the assay's limit, dropping them or halving the limit
biases the elimination rate. The censored likelihood does not.

Run this file with ``--full`` for 400 samples in place of 30.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.base import clone

from sksmsn import SMSNNLMERegressor, plotting

TRUTH, LIMIT = {"log_c0": 2.3, "log_k": -1.4}, -0.4
X = pd.DataFrame({"id": np.arange(50).repeat(6), "hours": np.tile([0.5, 2, 4, 8, 12, 16], 50)})


def log_conc(hours, log_c0, log_k):
    return log_c0 - np.exp(log_k) * hours


def simulate(seed):
    """Subjects with t tails, five degrees of freedom, and two random effects."""
    rng = np.random.default_rng(seed)
    spread = np.sqrt(5 / rng.chisquare(5, 50))
    effects = 0.25 * spread[:, None] * rng.normal(size=(50, 2))
    log_c0, log_k = (list(TRUTH.values()) + effects)[X["id"]].T
    noise = 0.25 * spread[X["id"]] * rng.normal(size=len(X))
    return (log_conc(X["hours"], log_c0, log_k) + noise).rename("log concentration")


plain = SMSNNLMERegressor(
    log_conc, init=TRUTH, distribution="t", covariance="diag", likelihood="exact", group_col="id"
).set_params(integration_tol=0.01)
censored = clone(plain).set_params(lower_limit=LIMIT)

# %%
# One sample
# ----------
# The response is a log, so the limit is one too. The triangles are the censored rows. The fit takes
# from each only that it lies below the limit.

censored.fit(X, simulate(0))
plotting.plot_fit(censored, subjects=range(6))
plotting.plot_vpc(censored)

# %%
# Many samples
# ------------

results, shares = [], []
for seed in range(400 if "--full" in sys.argv else 30):
    y = simulate(seed)
    seen = y > LIMIT
    shares.append(1 - seen.mean())
    ways = {
        "Censored": (censored, X, y),
        "Dropped": (plain, X[seen], y[seen]),
        "Half the limit": (plain, X, y.where(seen, LIMIT - np.log(2))),
    }
    for way, (model, *data) in ways.items():
        with warnings.catch_warnings(action="ignore"):  # the two wrong models give some
            limits = model.fit(*data).conf_int()
        for name, estimate in zip(model.coef_names_, model.coef_, strict=True):
            covers = limits.loc[name, "lower"] < TRUTH[name] < limits.loc[name, "upper"]
            results.append((way, name, estimate - TRUTH[name], covers))

results = pd.DataFrame(results, columns=["way", "parameter", "bias", "coverage"])
print(f"{np.mean(shares):.0%} of the rows are censored.")
print(results.groupby(["parameter", "way"]).mean().round(3))

errors = results[results["parameter"] == "log_k"].groupby("way")["bias"].agg(list)
_, ax = plt.subplots(figsize=(5.5, 3.5), layout="constrained")
ax.axhline(0, color="0.4", linestyle="--", label="No bias")
ax.boxplot(errors.tolist())
ax.set(xticks=[1, 2, 3], xticklabels=errors.index, ylabel="Error in the log elimination rate")
ax.legend()
plt.show()
