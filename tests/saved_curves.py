"""Curves that the saved models import by name. Editing one makes those models warn."""

from importlib.resources import files

import numpy as np
import pandas as pd

from sksmsn.datasets import load_soybean
from sksmsn.dosing import read_records

DAYS_PER_UNIT = 1.0


def growth(age, asym, xmid, scal):
    return asym / (1 + np.exp((xmid - age * DAYS_PER_UNIT) / scal))


def clearance(log_cl, Wt):
    return np.exp(log_cl) * Wt


def elimination(t, A, log_cl, log_v):
    return (-np.exp(log_cl - log_v) * A[0],)


def concentration(A, log_v):
    return A[0] / np.exp(log_v)


def two_responses(C, DVID):
    return C if DVID == "serum" else C / 2


def soybean_seasons(return_X_y):
    """Soybean, with each plot's season cut in three, and a covariate that changes by row."""
    X, y = load_soybean(return_X_y=return_X_y)
    season = pd.cut(X["Time"], [0, 35, 60, 100], labels=["early", "middle", "late"]).astype(str)
    return X.assign(Season=season, Rain=np.cos(X["Time"])), y


def marked_records(return_X_y):
    """Phenobarbital, with low values censored to an interval and a third of them halved."""
    records = pd.read_csv(files("sksmsn.datasets") / "data/phenobarb.csv")
    is_halved = records.index % 3 == 0
    values = records["conc"] / (1 + is_halved)
    records = records.assign(conc=values.clip(lower=10), CENS=1 * (values < 10), LIMIT=4)
    records["DVID"] = np.where(is_halved, "saliva", "serum")
    return read_records(records, {"ID": "Subject", "AMT": "dose", "DV": "conc"})
