"""
A mixed model in a pipeline
===========================

Prepare the columns with a ``ColumnTransformer``, and search over the model's settings for the best
forecasts of soybean growth.
"""

# %%
# The pipeline
# ------------
# The subject ids travel as a column, so they reach ``fit``, ``predict`` and every scorer. Pass that
# column through the transformer, and ask for data frames so that it keeps its name.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from sksmsn import SMSNNLMERegressor, curves
from sksmsn.datasets import load_soybean
from sksmsn.model_selection import ForecastScorer

X, y = load_soybean(return_X_y=True)

columns = ColumnTransformer(
    [
        ("weeks", FunctionTransformer(lambda days: days / 7), ["Time"]),
        ("keep", "passthrough", ["Plot", "Year", "Variety"]),
    ],
    verbose_feature_names_out=False,
).set_output(transform="pandas")
model = SMSNNLMERegressor(
    curves.logistic,
    random=["asym"],
    covariates={"asym": ["Year", "Variety"], "xmid": ["Year"]},
    group_col="Plot",
    time_col="Time",
)
pipeline = Pipeline([("columns", columns), ("model", model)])

# %%
# The search
# ----------
# Each fold holds out whole plots, and the scorer forecasts their last two weighings from the
# earlier ones. The splitter does not read ``group_col``, so it needs ``groups=``.

search = GridSearchCV(
    pipeline,
    {"model__distribution": ["normal", "skew-t"], "model__error_model": ["constant", "power"]},
    scoring=ForecastScorer(2),
    cv=GroupKFold(4, shuffle=True, random_state=0),
).fit(X, y, groups=X["Plot"])

results = pd.DataFrame(search.cv_results_["params"])
results["mean absolute error (g)"] = -search.cv_results_["mean_test_score"]
print(results.round(2).to_string(index=False))

# %%
# The fitted search takes raw rows, with time in days. Here is each plot's own curve.

days = np.linspace(10, 85, 60)
colours = {"F": "C0", "P": "C1"}
fig, axes = plt.subplots(1, 3, figsize=(10, 3.5), sharey=True, layout="constrained")
for ax, (year, in_year) in zip(axes, X.groupby("Year", observed=True), strict=True):
    for variety, rows in in_year.groupby("Variety", observed=True):
        ax.plot(rows["Time"], y[rows.index], ".", color=colours[variety], label=variety)
        for first in rows.drop_duplicates("Plot").index:
            grid = X.loc[[first] * len(days)].assign(Time=days)
            ax.plot(days, search.predict(grid), color=colours[variety], linewidth=0.6)
    ax.set(xlabel="Days since planting", title=str(year))
axes[0].set_ylabel("Leaf weight per plant (g)")
axes[0].legend(title="Variety")
plt.show()
