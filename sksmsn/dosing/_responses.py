"""The responses of a file, with its marks of censoring turned into limits."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from sksmsn._utils.typing import Floats
from sksmsn.dosing._cells import Cells, to_number
from sksmsn.dosing._events import read_codes

#: The columns of X that hold the limits, by the estimator's argument.
LIMIT_COLUMNS = {"lower_limit": "LOWER_LIMIT", "upper_limit": "UPPER_LIMIT"}
_BEYOND = re.compile(r"([<≤>≥])=?\s*(.*)")
_BELOW = re.compile(r"<?\s*(bl?l?o?q|bql|ll?o[qd]|bdl|ltr|n\.?d\.?|undetect.*)", re.I)
_ABOVE = re.compile(r">?\s*(al?o?q|aql|ulo[qd])", re.I)


def _marked(text: str) -> tuple[float, float]:
    """Return a text's side, which is NaN if it marks no censoring, and any limit that it gives."""
    if _BELOW.fullmatch(text) or _ABOVE.fullmatch(text):
        return 1.0 if _BELOW.fullmatch(text) else -1.0, np.nan
    match = _BEYOND.fullmatch(text)
    if match is None or (limit := to_number(match[2])) is None:
        return np.nan, np.nan
    return 1.0 if match[1] in "<≤" else -1.0, limit


def _shared_limit(limits: Floats, found: Mapping[str, Cells], rows: np.ndarray) -> Floats:
    """Return each response's limit where its censored rows all have the same one, or else NaN."""
    by = next((found[name].values()[rows] for name in ("DVID", "CMT") if name in found), None)
    groups = pd.Series(limits).groupby(
        np.zeros(len(limits)) if by is None else by.to_numpy(), dropna=False
    )
    lowest = groups.transform("min")
    return lowest.where(lowest == groups.transform("max")).to_numpy()


def read_responses(
    found: Mapping[str, Cells], observed: np.ndarray
) -> tuple[Floats, np.ndarray, dict[str, Floats]]:
    """Return the responses, which of the `observed` rows have one, and those rows' limits."""
    cells, n = found["DV"], len(observed)
    y, sides = cells.numbers.copy(), read_codes(found, "CENS", (-1, 0, 1), n) * observed
    if (written := cells.is_text & observed).any():
        marks = np.array([_marked(text) for text in cells.texts])[cells.codes]
        cells.refuse(written & np.isnan(marks[:, 0]), "which is no number or limit such as '<0.5'.")
        sides[written], y[written] = marks[written].T
    cells.refuse(np.isinf(y) & observed, "which is not a number.")
    # With a BLQ flag, DV may hold anything, such as half the limit.
    flagged = (read_codes(found, "BLQ", (0, 1), n) == 1) & observed & (sides == 0)
    sides[flagged], y[flagged] = 1.0, np.nan
    if "LIMIT" in found:
        found["LIMIT"].refuse(
            (sides != 0) & np.isfinite(found["LIMIT"].numbers),
            "but censoring to an interval is not supported. To censor on one side alone, pass "
            "columns={'LIMIT': None}.",
        )
    has_flags, given = sides.any() or "CENS" in found or "BLQ" in found, {}
    for side, name in ((1, "LLOQ"), (-1, "ULOQ")):
        given[side] = found[name].finite() if name in found else np.full(n, np.nan)
        if not has_flags:
            beyond = observed & (side * y < side * given[side])
            sides[beyond], y[beyond] = side, np.nan
        y = np.where((sides == side) & np.isnan(y), given[side], y)
        cells.refuse(
            (sides == side) & np.isnan(y),
            f"and is censored, but no limit is given. Add a column {name}, write the response as "
            f"'{'<' if side > 0 else '>'}limit', or put the limit in DV and mark the row in CENS.",
        )
    rows, limits = observed & ~np.isnan(y), {}
    for side, column in zip((1, -1), LIMIT_COLUMNS.values(), strict=True):
        if (censored := sides[rows] == side).any():
            values, limit = y[rows], given[side][rows]
            shared = _shared_limit(np.where(censored, values, np.nan), found, rows)
            limit = np.where(np.isnan(limit), shared, limit)
            # A value that the file gives as measured stays so.
            limits[column] = np.where(
                censored, values, np.where(side * values > side * limit, limit, np.nan)
            )
    return y[rows], rows, limits
