"""From the bytes of a file to a table of text, with each row's line."""

import codecs
import csv
import gzip
import io
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sksmsn._utils.messages import listing, warn
from sksmsn._utils.typing import Ints

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8: "utf-8-sig",
}  # fmt: skip
#: None stands for blanks.
_SEPARATORS = (",", ";", "\t", "|", None)
_TITLE_LINES = 500
_DIGIT = re.compile(r"""(^|[\s,;|"])[-+.]?\d[\d.,:eE+-]*($|[\s,;|"])""")
#: Windows-1252 gives these for text in most other encodings, and seldom for its own.
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|[ÂÃ][^\x00-\x7f]|[\udc80-\udcff]")


class Sheet(NamedTuple):
    """A table as it was found."""

    names: list[Any]
    columns: list[pd.Series]
    lines: Ints  # each row's line in the file, or its position in a frame
    unit: str  # "line" or "row"
    skipped: dict[str, list[int]]  # the lines that are no records, by kind


def _decode(data: bytes) -> tuple[str, bool]:
    """Return the text, and whether its encoding is a guess."""
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(
            "This file is a spreadsheet or an archive, not text. Save it as CSV, or pass the frame "
            "from pd.read_excel."
        )
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > min(len(data), 200) // 4:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding), False
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ValueError(f"This file is marked as {encoding}, but is not: {error}.") from None
    # Numbers are the same in every code page, so only labels can come out otherwise.
    return data.decode("cp1252", errors="surrogateescape"), True


def _check_guess(lines: list[str], numbers: Ints) -> None:
    for number, line in zip(numbers, lines, strict=True):
        if not line.isascii() and _GARBLED.search(line):
            warn(
                f"The file is not in UTF-8, and the labels on line {number} seem garbled when read "
                "as Windows-1252. Numbers are not affected. Pass open(path, encoding=...) instead."
            )
            return


def _fields(line: str, separator: str | None) -> list[str]:
    if separator is None:
        line, separator = line.strip().replace("\t", " "), " "
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [field.strip() for field in fields]


def _find_header(
    lines: list[str], lacking: Callable[[list[Any]], list[str]]
) -> tuple[int, str | None, list[str]]:
    """Return the first line that names the columns that are needed, and its separator."""
    nearest: tuple[tuple[int, int], list[str], list[str]] = (99, 0), [], lacking([])
    found = []
    for number, line in enumerate(lines[:_TITLE_LINES]):
        for separator in _SEPARATORS:
            names = _fields(
                line.lstrip().lstrip("#@") if line.strip()[:1] in "#@" else line, separator
            )
            if not (missing := lacking(names)):
                found.append((number, separator, names))
                break
            if (rank := (len(missing), -len(names) * (not _DIGIT.search(line)))) < nearest[0]:
                nearest = rank, names, missing
        else:
            if found and _DIGIT.search(line) and line.lstrip()[:1] not in "#@":
                break
    if found:  # a title may name the same columns, so the last before the data is the header
        return found[-1]
    raise ValueError(
        f"Found no header line with the columns {listing(nearest[2])}. The nearest has "
        f"{listing(nearest[1]) or 'nothing'}. Say which is which, as in "
        f"columns={{{nearest[2][0]!r}: 'its name in the file'}}."
    )


def _is_record(line: str) -> bool:
    return line.lstrip(' \t"')[:1] not in "#@" and bool(_DIGIT.search(line))


def _check_widths(lines: list[str], numbers: Ints, separator: str | None, width: int) -> list[int]:
    """Refuse rows with more fields than the header, and return the lines of those with fewer."""
    short = []
    for j, line in enumerate(lines):
        count = len(line.split()) if separator is None else line.count(separator) + 1
        if count == width and '"' not in line:
            continue
        fields = _fields(line, separator)
        if line.count('"') % 2:
            raise ValueError(
                f"line {numbers[j]} has a quotation mark that is not closed: {line!r}."
            )
        if any(fields[width:]) or (separator is None and len(fields) < width):
            fix = "Write '.' for a missing value" if separator is None else "Quote such a field"
            raise ValueError(
                f"line {numbers[j]} has {len(fields)} fields, but the header has {width}: "
                f"{line[:80]!r}. A field may be absent, or hold the separator, as a decimal comma "
                f"does. {fix}, or mend the header."
            )
        if len(fields) < width:
            short.append(int(numbers[j]))
    return short


def read_sheet(source: Any, lacking: Callable[[list[Any]], list[str]]) -> Sheet:
    """Read a path or an open file. `lacking` gives the columns that a header still needs."""
    data = (
        Path(source).expanduser().read_bytes()
        if isinstance(source, str | os.PathLike)
        else source.read()
    )
    text, guessed = (data, False) if isinstance(data, str) else _decode(data)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    del data, text
    top, separator, names = _find_header(lines, lacking)
    kept = np.fromiter(map(_is_record, lines), bool, len(lines))
    kept[: top + 1] = False
    unused = [j for j in np.flatnonzero(~kept) if j != top and lines[j].strip(' \t,;|"')]
    skipped = {"comment and title lines": [int(j) + 1 for j in unused]}
    if names[0].upper() == "C":  # NONMEM's flag for a line to ignore
        flagged = [j for j in np.flatnonzero(kept) if lines[j].lstrip(' "')[:1] in "Cc"]
        kept[flagged], skipped["lines flagged with C"] = False, [int(j) + 1 for j in flagged]
    hidden = [
        int(j) + 1 for j in unused if j > top and len(_fields(lines[j], separator)) >= len(names)
    ]
    skipped["records that are commented out"] = [j for j in hidden if _DIGIT.search(lines[j - 1])]
    numbers, lines = np.flatnonzero(kept) + 1, [lines[j] for j in np.flatnonzero(kept)]
    if not lines:
        raise ValueError(f"The file has no records below its header, on line {top + 1}.")
    if guessed:
        _check_guess(lines, numbers)
    skipped["short lines, whose last fields count as missing"] = _check_widths(
        lines, numbers, separator, len(names)
    )
    header = (separator or " ").join(map(str, range(len(names))))
    stream = io.BytesIO("\n".join([header, *lines]).encode(errors="backslashreplace"))
    del lines
    table = pd.read_csv(
        stream, sep=separator or r"\s+", dtype=object, na_filter=False, skipinitialspace=True,
        usecols=range(len(names)), index_col=False,
    )  # fmt: skip
    return Sheet(names, [table[name] for name in table], numbers, "line", skipped)
