"""Curves that the saved models import by name. Editing one makes those models warn."""

import numpy as np

DAYS_PER_UNIT = 1.0


def growth(age, asym, xmid, scal):
    return asym / (1 + np.exp((xmid - age * DAYS_PER_UNIT) / scal))
