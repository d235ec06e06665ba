"""
From dosing records to a patient's dose
=======================================

Fit the phenobarbital study from its records. Then choose the maintenance dose that is most likely
to keep one infant's trough between 15 and 30 mg/L. This illustrates the method, and is no clinical
advice.
"""

# %%
# The population
# --------------
# Clearance and volume are proportional to birth weight. The last infant is kept aside.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sksmsn import SMSNNLMERegressor, curves, datasets, dosing, plotting

records = datasets.load_phenobarb().frame
X, y = dosing.read_records(records, columns={"ID": "Subject", "AMT": "dose", "DV": "conc"})
new = X["ID"] == 59

curve = curves.compartments(
    1, cl=lambda log_cl, Wt: np.exp(log_cl) * Wt, v=lambda log_v, Wt: np.exp(log_v) * Wt
)
model = SMSNNLMERegressor(curve, error_model="proportional", penalty=1, group_col="ID")
model.fit(X[~new], y[~new])
plotting.plot_vpc(model, prediction_corrected=True)

# %%
# The patient
# -----------
# ``condition`` learns the infant's own clearance and volume from three samples, with no refit.

patient = model.condition(X[new], y[new])
plotting.plot_fit(model, X[new], y[new], kind="curve", x_range=(0, 200))

# %%
# The dose
# --------
# Each candidate adds four weeks of twice-daily doses to those already given. The trough is taken
# when the next would be due. The limits of ever wider intervals trace out its distribution, from
# which the probability of any range can be read.

last = X[new].tail(1)
given, start = last["REGIMEN"].item(), last["TIME"].item()
amounts = np.arange(0.5, 3.1, 0.25)
candidates = [given + dosing.Regimen(mg, interval=12, doses=56, time=start) for mg in amounts]
troughs = pd.concat([last] * len(amounts)).assign(TIME=start + 672, REGIMEN=candidates)

levels = np.linspace(0.02, 0.99, 25)
limits = np.array([patient.predict_interval(troughs, confidence=c, kind="curve") for c in levels])
quantiles = np.vstack([limits[::-1, :, 0], limits[:, :, 1]]).T
below = np.append(1 - levels[::-1], 1 + levels) / 2
chances = [np.diff(np.interp([15, 30], row, below, left=0, right=1))[0] for row in quantiles]

table = pd.DataFrame({"dose": amounts, "trough": patient.predict(troughs), "in range": chances})
print(table.round(2).to_string(index=False))

_, ax = plt.subplots(figsize=(5.5, 3.5), layout="constrained")
ax.plot(amounts, chances, "o-")
ax.set(xlabel="Dose every 12 h (mg)", ylabel="Chance of a trough of 15 to 30 mg/L", ylim=(0, 1.02))
plt.show()
