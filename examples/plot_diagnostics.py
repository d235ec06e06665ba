"""
Checking a fit
==============

Does the skew-t model suit the Theophylline data, and what does the normal model miss?
"""

import matplotlib.pyplot as plt

from sksmsn import SMSNNLMERegressor, curves, diagnostics, plotting
from sksmsn.datasets import load_theoph

X, y = load_theoph(return_X_y=True)
normal, skew_t = (
    SMSNNLMERegressor(
        curves.one_compartment_oral,
        random=["log_cl", "log_ka"],
        distribution=distribution,
        group_col="Subject",
    ).fit(X, y)
    for distribution in ("normal", "skew-t")
)

# %%
# The curves
# ----------
# Under heavy tails each subject has its own noise level, so the bands differ in width. They go on
# past the data as forecasts.

plotting.plot_fit(skew_t, x_range=(0, 36))

# %%
# The tails
# ---------
# If a distribution is right, the probabilities of the subjects' Mahalanobis distances are uniform,
# and Healy's plot follows the diagonal. The skew-t fit comes closer, by giving the distant subjects
# less weight.

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
plotting.plot_healy(normal, ax=left)
plotting.plot_healy(skew_t, ax=left)
plotting.plot_weights(skew_t, ax=right)

# %%
# Tested one by one at the 5% level, two subjects are outliers to the normal model, and none is to
# the skew-t.

print(diagnostics.outliers(normal, adjust=False))
print(f"Outliers under the skew-t: {len(diagnostics.outliers(skew_t, adjust=False))}")

# %%
# The random effects
# ------------------
# The grey bands show where the estimates fall when the model is true.

plotting.plot_random_effects(skew_t)

# %%
# The residuals
# -------------
# They spread most in the first hours, while the drug is absorbed.

print(diagnostics.residuals(skew_t).head().round(2).to_string())
plotting.plot_residuals(skew_t)
plotting.plot_goodness_of_fit(skew_t)

# %%
# The whole model
# ---------------
# The data's quantiles should lie among those of data simulated from the fit.

plotting.plot_vpc(skew_t)
plt.show()
