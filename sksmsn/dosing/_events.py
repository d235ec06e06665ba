"""What each record means: a dose, a reset, an observation or nothing but covariates."""

from collections.abc import Mapping

import numpy as np

from sksmsn._kernels.systems import layout as at
from sksmsn._utils.typing import Floats
from sksmsn.dosing._cells import Cells
from sksmsn.dosing._clock import read_hours
from sksmsn.dosing._regimen import MOST_ADDITIONAL


def ignoring(name: str) -> str:
    return f"If the column means something else, leave it unread with columns={{{name!r}: None}}."


def read_codes(found: Mapping[str, Cells], name: str, codes: tuple[int, ...], n: int) -> Floats:
    """Return a column of codes, with zero where it is missing or absent."""
    if name not in found:
        return np.zeros(n)
    values = np.nan_to_num(found[name].numbers)
    known = ", ".join(map(str, codes))
    problem = f"which is not supported: {name} takes {known}. {ignoring(name)}"
    found[name].refuse(found[name].is_text | ~np.isin(values, codes), problem)
    return values


def _event_ids(found: Mapping[str, Cells], records: Floats) -> Floats:
    """Return NONMEM's EVID, which the dose items stand in for where it is missing."""
    dosed = (records[:, at.AMOUNT] > 0) | ((records[:, at.STEADY] > 0) & (records[:, at.RATE] != 0))
    if "EVID" not in found:
        return 1.0 * dosed
    cells = found["EVID"]
    ids = np.where(cells.is_missing, dosed, cells.finite())
    # RxODE's old files give a bolus as 100 × compartment + 1.
    old = (ids > 100) & (ids < 10_000) & (ids % 100 == 1)
    records[old, at.COMPARTMENT], ids = ids[old] // 100, np.where(old, 1, ids)
    cells.refuse(~np.isin(ids, range(5)), "which is not supported: EVID takes 0, 1, 2, 3, 4.")
    if "AMT" in found:
        problem = "but EVID says that this is no dose. Give a dose its own record, with EVID 1."
        found["AMT"].refuse((records[:, at.AMOUNT] > 0) & ~np.isin(ids, (1, 4)), problem)
        found["AMT"].refuse(np.isin(ids, (1, 4)) & found["AMT"].is_missing & ~dosed, "on a dose.")
    return ids


def _check_doses(found: Mapping[str, Cells], records: Floats, dose: np.ndarray) -> None:
    amount, rate, duration, interval, additional, steady = (
        records[:, field]
        for field in (at.AMOUNT, at.RATE, at.DURATION, at.INTERVAL, at.ADDITIONAL, at.STEADY)
    )
    constant = (amount == 0) & (rate != 0) & (steady > 0)
    agrees = np.isclose(rate * duration, amount, rtol=0.01) | (rate == at.MODELLED_DURATION)
    rules = [
        ("RATE", (rate < 0) & ~np.isin(rate, (-1, -2)), "but a rate is positive, 0, -1 or -2."),
        ("DUR", duration < 0, "which is not supported. For a modelled duration, set RATE to -2."),
        ("DUR", (duration > 0) & (rate != 0) & ~agrees, "which contradicts RATE. Give only one."),
        ("II", interval < 0, "but an interval cannot be negative."),
        ("ADDL", (additional < 0) | (additional % 1 != 0), "but it counts further doses."),
        ("ADDL", additional > MOST_ADDITIONAL, f"above the limit of {MOST_ADDITIONAL:,}. Use SS."),
        ("ADDL", (additional > 0) & (interval == 0), "but II gives no interval between them."),
        ("SS", (steady > 0) & (interval == 0) & ~constant, "but II gives no interval."),
        ("II", constant & (interval > 0), "but a constant infusion, with AMT 0, has no interval."),
        ("RATE", constant & (rate == -2), "but a constant infusion, with AMT 0, has no duration."),
    ]
    for name, broken, problem in rules:
        if name in found:
            found[name].refuse(broken & dose, problem)


def read_events(found: Mapping[str, Cells], time: Floats) -> tuple[Floats, np.ndarray]:
    """Return the records, but for their turns, and which are observations."""
    records = np.zeros((len(time), at.FIELDS))
    records[:, at.TIME], records[:, at.STEADY] = time, read_codes(found, "SS", (0, 1, 2), len(time))
    for name, field in (("AMT", at.AMOUNT), ("RATE", at.RATE), ("ADDL", at.ADDITIONAL)):
        if name in found:
            records[:, field] = np.nan_to_num(found[name].finite())
    for name, field in (("DUR", at.DURATION), ("II", at.INTERVAL)):
        if name in found:
            records[:, field] = np.nan_to_num(read_hours(found[name]))
    if "AMT" in found:
        found["AMT"].refuse(records[:, at.AMOUNT] < 0, "but a dose cannot be negative.")
    if "CMT" in found:
        cells = found["CMT"]
        numbers = np.nan_to_num(cells.finite(f"Number the compartments from 1. {ignoring('CMT')}"))
        cells.refuse(numbers < 0, "but switching a compartment off is not supported.")
        cells.refuse(numbers % 1 != 0, "but compartments have whole numbers.")
        records[:, at.COMPARTMENT] = numbers
    ids = _event_ids(found, records)
    dose = np.isin(ids, (1, 4))
    if "AMT" not in found and dose.any():
        raise found["EVID" if "EVID" in found else "SS"].error(dose, "a dose, but there is no AMT.")
    _check_doses(found, records, dose)
    records[:, at.KIND] = at.DOSE * dose + at.RESET * (ids > 2)
    records[:, at.COMPARTMENT] = records[:, at.COMPARTMENT].clip(1)
    records[records[:, at.RATE] > 0, at.DURATION] = 0.0
    records[records[:, at.DURATION] > 0, at.RATE] = 0.0
    records[~dose, at.AMOUNT :] = 0.0
    return records, ids == 0
