"""Curves that the saved models import by name. Editing one makes those models warn."""

import numpy as np

DAYS_PER_UNIT = 1.0


def growth(age, asym, xmid, scal):
    return asym / (1 + np.exp((xmid - age * DAYS_PER_UNIT) / scal))


def clearance(log_cl, Wt):
    return np.exp(log_cl) * Wt


def elimination(t, A, log_cl, log_v):
    return (-np.exp(log_cl - log_v) * A[0],)


def concentration(A, log_v):
    return A[0] / np.exp(log_v)
