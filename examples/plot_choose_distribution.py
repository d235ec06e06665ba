"""
Choosing a distribution
=======================

Rank the eight distributions by how well they describe subjects that the fit did not see. The data
are simulated from a skew-t model, so the right answer is known.
"""

# %%
# One table
# ---------
# ``cv=5`` splits the subjects, not the rows, into five folds. ``cv_score`` is the held-out
# log-likelihood per row, and ``delta_cv`` is the distance from the best.

import matplotlib.pyplot as plt
from sklearn.model_selection import GridSearchCV, GroupKFold

from sksmsn import SMSNNLMERegressor, curves
from sksmsn.datasets import make_logistic_growth
from sksmsn.model_selection import compare_distributions, log_likelihood_scorer

X, y = make_logistic_growth(150, distribution="skew-t", random_state=0)
model = SMSNNLMERegressor(curves.logistic, random=["asym"], group_col="Subject")

table = compare_distributions(model, X, y, cv=5, verbose=0)
print(table[["rank", "aic", "cv_score", "delta_cv", "delta_cv_se"]].round(3).to_string())

# %%
# A gap that is small beside its standard error is no reason to prefer one distribution. Here the
# two with normal tails are far behind, and the nearest rival trails by about two standard errors.

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
left.barh(table.index, table["delta_aic"])
left.set(xlabel="AIC above the best", title="All the data")
right.barh(table.index, table["delta_cv"], xerr=table["delta_cv_se"], capsize=3)
right.set(xlabel="Log-likelihood per row below the best (± SE)", title="Held-out subjects")
left.invert_yaxis()
plt.show()

# %%
# The same choice in a search
# ---------------------------
# A search can tune other settings too. Give it ``log_likelihood_scorer``: a new subject is
# predicted by the population curve, which is nearly the same under every distribution, so R² cannot
# tell them apart. ``GroupKFold`` does not read ``group_col``, and needs ``groups=``.

names = ["normal", "skew-normal", "skew-t"]
search = GridSearchCV(
    model,
    {"distribution": names},
    scoring={"loglik": log_likelihood_scorer, "r2": "r2"},
    refit="loglik",
    cv=GroupKFold(5),
).fit(X, y, groups=X["Subject"])

results = search.cv_results_
for name, loglik, r2 in zip(
    names, results["mean_test_loglik"], results["mean_test_r2"], strict=True
):
    print(f"{name:12} log-likelihood per row {loglik:.3f}, R² {r2:.4f}")
print("Chosen:", search.best_params_["distribution"])
