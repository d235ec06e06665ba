"""
From dosing records to a patient's dose
=======================================

Fit the phenobarbital study from its records. Then choose the maintenance dose that is most likely
to keep one infant's trough between 15 and 30 mg/L. Last, do the same from a table of estimates,
with no population to fit. This illustrates the method, and is no clinical advice.
"""

# %%
# The population
# --------------
# Clearance and volume are proportional to birth weight. The last infant is kept aside.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sksmsn import SMSNNLMERegressor, curves, datasets, dosing, inference, plotting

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
# Each candidate adds four weeks of twice-daily doses to those already given. ``exposure`` draws the
# infant's parameters given its samples, and finds the trough of the last interval in each draw.

last = X[new].tail(1)
given, start = last["REGIMEN"].item(), last["TIME"].item()
amounts = np.arange(0.5, 3.1, 0.25)


def compare_doses(patient):
    rows = []
    for mg in amounts:
        plan = last.assign(REGIMEN=given + dosing.Regimen(mg, interval=12, doses=56, time=start))
        draws = inference.exposure(patient, plan, start + 660, start + 672, 4000, random_state=0)
        in_range = draws["cmin"].between(15, 30).mean()
        rows.append([draws["auc"].median(), draws["cmin"].median(), in_range])
    return pd.DataFrame(rows, pd.Index(amounts, name="dose"), ["AUC", "trough", "in range"])


from_fit = compare_doses(patient)
print(from_fit.round(2))

# %%
# From a table of estimates
# -------------------------
# NONMEM gives this study a clearance of 0.0047 L/h per kg (17.3% CV), a volume of 0.984 L per kg
# (16.8% CV) at an Apgar score of 5 or more, as this infant has, and a proportional error of 11.5%.
# ``with_estimates`` needs only those values and the infant's own rows.

paper = SMSNNLMERegressor(curve, distribution="normal", error_model="proportional", group_col="ID")
paper = paper.with_estimates(
    X[new],
    coef={"log_cl": np.log(0.0047), "log_v": np.log(0.984)},
    D=np.diag(np.log1p(np.array([0.173, 0.168]) ** 2)),
    sigma2=0.115**2,
)
from_table = compare_doses(paper.condition(X[new], y[new]))
print("The best dose from the table is", from_table["in range"].idxmax(), "mg.")

_, ax = plt.subplots(figsize=(5.5, 3.5), layout="constrained")
ax.plot(from_fit["in range"], "o-", label="Fitted model")
ax.plot(from_table["in range"], "s--", label="Table of estimates")
ax.set(xlabel="Dose every 12 h (mg)", ylabel="Chance of a trough of 15 to 30 mg/L", ylim=(0, 1.02))
ax.legend()
plt.show()
