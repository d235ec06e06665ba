"""From a NONMEM-style table to X and y."""

import os
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from sksmsn._utils.messages import listing, unknown_choice, warn
from sksmsn._utils.typing import Floats, Ints
from sksmsn.dosing._cells import Cells, check_decimal_marks
from sksmsn.dosing._clock import DATES, read_times
from sksmsn.dosing._courses import filled, regimens_of
from sksmsn.dosing._events import read_codes, read_events
from sksmsn.dosing._responses import LIMIT_COLUMNS, read_responses
from sksmsn.dosing._text import Sheet, read_sheet

_NEEDED = ("ID", "TIME", "DV", "AMT")
_STANDARD = (
    *_NEEDED, "EVID", "MDV", "CMT", "DVID", "RATE", "DUR", "II", "ADDL", "SS", "CENS", "LIMIT",
    "BLQ", "LLOQ", "ULOQ", *DATES,
)  # fmt: skip
#: What is left out of a file as a matter of course, and so needs no warning.
_ROUTINE = ("comment and title lines", "columns with no name")
#: Other tools' names for columns that would change the results.
_LOOKALIKES = {"TINF": "DUR", "BQL": "BLQ", "BLOQ": "BLQ", "LOQ": "LLOQ", "CENSORING": "CENS"}
_TOTALS = re.compile(r"((grand |sub)?totals?|sum|mean|median|average|overall|all):?", re.I)


def _key(name: Any) -> str:
    return str(name).strip().upper()


def _check_mapping(columns: Any) -> dict[str, Any]:
    if not isinstance(columns, Mapping | None):
        raise TypeError(f"columns must be a dict such as {{'DV': 'conc'}}, not {columns!r}.")
    for name, value in (columns or {}).items():
        if _key(name) not in _STANDARD:
            error = unknown_choice("standard name in columns,", name, _STANDARD)
            swapped = " Put the standard name first." * (_key(value) in _STANDARD)
            raise ValueError(f"{error}{swapped}")
        if value is None and _key(name) in ("ID", "TIME"):
            raise ValueError(f"Records need {_key(name)}, so columns cannot leave it unread.")
    return {_key(name): value for name, value in (columns or {}).items()}


def _locate(mapping: dict[str, Any], names: list[Any]) -> dict[str, list[int]]:
    """Return the positions that each standard name could stand for."""
    keys = list(map(_key, names))
    claimed = {_key(one) for name, one in mapping.items() if one is not None and name not in DATES}
    claimed |= {_key(mapping[name]) for name in DATES if name in mapping} & set(DATES)
    found = {}
    for standard in _STANDARD:
        wanted = mapping.get(standard, None if standard in claimed else standard)
        exact = [j for j, name in enumerate(names) if name == wanted and standard in mapping]
        if wanted is not None:
            found[standard] = exact or [j for j, key in enumerate(keys) if key == _key(wanted)]
    return found


def _lacking(mapping: dict[str, Any], names: list[Any]) -> list[str]:
    return [
        name
        for name, places in _locate(mapping, names).items()
        if not places and name in _NEEDED[:2]
    ]


def _as_sheet(source: Any, mapping: dict[str, Any]) -> Sheet:
    if isinstance(source, str | os.PathLike) or (
        hasattr(source, "read") and not hasattr(source, "columns")
    ):
        return read_sheet(source, partial(_lacking, mapping))
    if not isinstance(source, pd.DataFrame):
        frame = nw.from_native(source, eager_only=True, pass_through=True)
        if not isinstance(frame, nw.DataFrame):
            raise TypeError(f"source must be a path or a data frame, not {type(source).__name__}.")
        source = pd.DataFrame(frame.to_dict(as_series=False))
    if source.empty:
        raise ValueError("The frame has no records.")
    names, skipped = source.columns.tolist(), {}
    kept = source.notna().any(axis=1).to_numpy(copy=True)
    if _key(names[0]) == "C":
        flagged = source.iloc[:, 0].astype(str).str.strip().str[:1].isin(["C", "c"]).to_numpy()
        kept, skipped = kept & ~flagged, {"rows flagged with C": np.flatnonzero(flagged).tolist()}
    columns = [source.iloc[kept, j] for j in range(len(names))]
    return Sheet(names, columns, np.flatnonzero(kept), "row", skipped)


def _read_cells(sheet: Sheet, mapping: dict[str, Any]) -> tuple[dict[str, Cells], dict[Any, Cells]]:
    """Return the standard columns by their standard names, and the others by their own."""
    places = _locate(mapping, sheet.names)
    for name, found in places.items():
        if len(found) > 1:
            twins = listing(sheet.names[j] for j in found)
            raise ValueError(f"Each of {twins} could be {name}. Rename one, or choose in columns.")
        if not found and (name in _NEEDED or name in mapping):
            optional = f", or pass columns={{{name!r}: None}} if there is none" * (
                name in ("DV", "AMT")
            )
            raise ValueError(
                f"There is no column {mapping.get(name, name)!r} among {listing(sheet.names)}. "
                f"Give its name, as in columns={{{name!r}: 'name'}}{optional}."
            )
    pairs = zip(sheet.names, sheet.columns, strict=True)
    cells = [Cells(name, values, sheet.lines, sheet.unit) for name, values in pairs]
    if places["ID"] == [0] and (ids := cells[0]).is_text.any() and ids.is_text.mean() < 0.5:
        # Among numbers, an id that starts with C is NONMEM's mark of a line to ignore.
        flagged = np.array([bool(re.match("[Cc]", text)) for text in ids.texts])[ids.codes]
        flagged &= ids.is_text
        sheet.skipped[f"{sheet.unit}s flagged with C"] = sheet.lines[flagged].tolist()
        cells = [one.take(~flagged) for one in cells]
    standard = {name: cells[found[0]] for name, found in places.items() if found}
    others: dict[Any, Cells] = {}
    for j, one in enumerate(cells):
        if not str(one.name).strip():
            if not one.is_missing.all():
                sheet.skipped.setdefault("columns with no name", []).append(j + 1)
        elif not any(one is used for used in standard.values()) and (j or _key(one.name) != "C"):
            name = one.name
            while name in others or name in (*standard, "REGIMEN", *LIMIT_COLUMNS.values()):
                name = f"{name}_"
            others[name] = one
    numeric = [one for name, one in standard.items() if name != "ID" and name not in DATES]
    check_decimal_marks(numeric + [one for one in others.values() if not one.is_text.any()])
    return standard, others


def _subjects(cells: Cells) -> tuple[pd.Series, Ints]:
    """Return the ids, and the first row of each row's subject."""
    cells.refuse(cells.is_missing, "but every record needs its subject's id.")
    if cells.is_text[-1]:
        totals = np.array([bool(_TOTALS.fullmatch(text)) for text in cells.texts])[cells.codes]
        cells.refuse(totals, "which looks like a spreadsheet's summary. Delete that row.")
    ids = cells.values()
    if cells.texts and ids.dtype.kind == "f":
        if (ids % 1 == 0).all() and (abs(ids) < 2**53).all():
            ids = ids.astype(np.int64)
        elif ids.nunique() < len(set(cells.texts)):  # 1.1 is not 1.10
            ids = pd.Series(np.array(cells.texts, dtype=object)[cells.codes])
    codes = pd.factorize(ids)[0]
    cells.refuse(
        np.append(False, np.diff(codes) < 0),
        "which was used further up. NONMEM would take this as a new subject. If it is one, give it "
        "a new id. If not, sort the records by subject and time, with kind='stable'.",
    )
    return ids, np.searchsorted(codes, codes)


def _check_lookalikes(others: dict[Any, Cells], taken: set[str]) -> None:
    for name, cells in others.items():
        standard = _LOOKALIKES.get(_key(name))
        if standard and standard not in taken and np.nan_to_num(cells.numbers).any():
            warn(
                f"The column {name!r} is passed on unread. If it means {standard}, pass "
                f"columns={{{standard!r}: {name!r}}}, and if not, columns={{{standard!r}: None}}."
            )


def _report(left_out: dict[str, list[Any]], unit: str) -> dict[str, str]:
    """Warn of the data that were left out, and return all that was, in words."""
    report = {}
    for what, items in left_out.items():
        if len(items):
            place = "" if what.startswith(("subjects", "columns")) else f"{unit} "
            shown = ", ".join(map(str, items[:5])) + ", ..." * (len(items) > 5)
            report[what] = f"{len(items):,} ({place}{shown})"
    if notable := [f"{what}: {text}" for what, text in report.items() if what not in _ROUTINE]:
        warn(f"read_records left out {'; '.join(notable)}.")
    return report


def read_records(source: Any, columns: Any = None) -> tuple[pd.DataFrame, pd.Series]:
    """Read NONMEM-style records of doses and observations.

    Records at equal times act in their order in the file, and ADDL and lagged doses come before a
    record at their time. A covariate that changes has the later record's value over each interval.
    All three rules are NONMEM's.

    Parameters
    ----------
    source : path, open file or data frame
        One record to a row, each subject's together and in time order. It has ``ID``, ``TIME``,
        ``DV`` and ``AMT``, and may have ``EVID``, ``MDV``, ``CMT``, ``DVID``, ``RATE``, ``DUR``,
        ``II``, ``ADDL``, ``SS``, ``CENS``, ``BLQ``, ``LLOQ``, ``ULOQ`` and ``DATE`` or ``DAT1`` to
        ``DAT3``, in any letter case. A file's encoding, separator, decimal mark, titles and
        comments are found for you. ADDL may be at most 100,000.
    columns : dict, default=None
        ``{standard name: name in the source}``, such as ``{"DV": "conc"}``. None in place of a
        name leaves that column unread, or says that there is none.

    Returns
    -------
    X : DataFrame of shape (observations, columns)
        ``ID``, ``TIME``, ``REGIMEN``, and the source's other columns but for those that describe
        doses and censoring. Clock times and dates become hours since the subject's first record.
        Censored responses add ``LOWER_LIMIT`` or ``UPPER_LIMIT``, which a fit uses by default.
        ``X.attrs["left_out"]`` lists what is not there, and a warning does if that is any data.
    y : Series of shape (observations,)
        The responses, with a censored one at its limit. They are NaN if the source has none.

    Examples
    --------
    >>> import io
    >>> from sksmsn.dosing import read_records
    >>> text = "ID,TIME,AMT,II,ADDL,DV\\n1,0,100,12,3,.\\n1,6,.,.,.,7.4\\n1,72,.,.,.,<0.5"
    >>> X, y = read_records(io.StringIO(text))
    >>> X["REGIMEN"][0], X["LOWER_LIMIT"].tolist(), y.tolist()
    (Regimen(100 × 4 every 12 from 0), [0.5, 0.5], [7.4, 0.5])
    """
    mapping = _check_mapping(columns)
    sheet = _as_sheet(source, mapping)
    found, others = _read_cells(sheet, mapping)
    sheet.columns.clear()
    _check_lookalikes(others, {*found, *mapping})
    (ids, firsts), lines, left_out = _subjects(found["ID"]), found["ID"].lines, sheet.skipped
    dates = [(name, found[name], name in mapping) for name in DATES if name in found]
    time = read_times(found["TIME"], dates[-1] if dates else None, firsts)
    records, observed = read_events(found, time)
    ignored = read_codes(found, "MDV", (0, 1), len(time)) == 1
    y, rows, limits = np.full(np.sum(observed), np.nan), observed, dict[str, Floats]()
    if "DV" in found and not found["DV"].is_missing[observed].all():
        y, rows, limits = read_responses(found, observed & ~ignored)
        holds = found["DV"].is_text | (np.nan_to_num(found["DV"].numbers) != 0)
        for flag in (found[name] for name in ("BLQ", "CENS") if name in found):
            holds |= observed & (np.nan_to_num(flag.numbers) != 0)
        left_out["observations with MDV 1"] = lines[observed & ignored & holds].tolist()
        left_out["observations with no DV"] = lines[observed & ~ignored & ~rows].tolist()
        left_out["values of DV on other records"] = lines[~observed & ~ignored & holds].tolist()
    elif "DV" in found and rows.any():
        warn(f"{found['DV'].name} is missing on every observation, so y is NaN.")
    if not rows.any():
        raise ValueError("No record is an observation. Check AMT, EVID and MDV.")
    left_out["subjects with no observation"] = ids[np.setdiff1d(firsts, firsts[rows])].tolist()
    table = {"ID": ids[rows], "TIME": time[rows]}
    table["REGIMEN"] = regimens_of(found, others, records, firsts, rows)
    table |= limits | {
        name: found[name].values()[rows] for name in ("CMT", "DVID") if name in found
    }
    table |= {name: filled(cells, firsts, rows) for name, cells in others.items()}
    X = pd.DataFrame(table).reset_index(drop=True)
    X.attrs["left_out"] = _report(left_out, sheet.unit)
    return X, pd.Series(y, name=found["DV"].name if "DV" in mapping and "DV" in found else "DV")
