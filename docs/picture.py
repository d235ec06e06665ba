"""Draw the README's picture: ``python docs/picture.py``."""

from pathlib import Path

import matplotlib.pyplot as plt

from sksmsn import SMSNNLMERegressor, curves, datasets, plotting

X, y = datasets.load_theoph(return_X_y=True)
model = SMSNNLMERegressor(
    curves.one_compartment_oral, random=["log_cl", "log_ka"], group_col="Subject"
).fit(X, y)
figure, axes = plt.subplots(1, 3, figsize=(8, 2.7), sharey=True, layout="constrained")
plotting.plot_fit(model, subjects=[1, 5, 9], x_range=(0, 36), ax=axes)
figure.savefig(Path(__file__).parent / "_static" / "theophylline.png", dpi=100)
