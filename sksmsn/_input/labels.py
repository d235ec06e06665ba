"""Labels, of subjects or of a covariate's levels, that may be one label written two ways."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from numbers import Real
from typing import Any

#: Spaces, except those that keep two numbers apart: "1 11" is not "11 1".
_SPACES = re.compile(r"(?<!\d) | (?!\d)")


def spelling(label: Any) -> str:
    text = label if type(label) is str else str(label)
    if text.isascii() and text.isalnum():
        return text.lower()
    return _SPACES.sub("", " ".join(unicodedata.normalize("NFKC", text).split())).casefold()


def _spelt_numbers(texts: list[Any], others: list[Any]) -> Iterator[tuple[Any, Any]]:
    """Pairs such as "007" and 7, or "1" and 1.0."""
    numbers = {x: x for x in others if type(x) is not str and isinstance(x, Real)}
    for text in texts if numbers else ():
        if isinstance(text, str):
            with suppress(ValueError, KeyError):
                yield text, numbers[float(text)]  # type: ignore[index]


def near_matches(known: list[Any], unseen: list[Any]) -> Iterator[tuple[Any, Any]]:
    """Pairs of an unseen and a known label that differ only by type, case or spaces."""
    spellings = dict(zip(map(spelling, known), known, strict=True))
    yield from ((new, spellings[text]) for new in unseen if (text := spelling(new)) in spellings)
    yield from _spelt_numbers(unseen, known)
    yield from ((new, old) for old, new in _spelt_numbers(known, unseen))


def near_duplicates(labels: list[Any]) -> list[tuple[Any, Any]]:
    """Pairs among distinct labels that differ only by type, case or spaces."""
    first: dict[str, Any] = {}
    pairs = [(one, x) for x in labels if (one := first.setdefault(spelling(x), x)) is not x]
    return pairs or list(_spelt_numbers(labels, labels))


def describe_duplicates(title: str, pairs: list[tuple[Any, Any]], what: str) -> str:
    more = f", and {len(pairs) - 1} more such pairs" if len(pairs) > 1 else ""
    return (
        f"{title} has {pairs[0][0]!r} and {pairs[0][1]!r}{more}, which differ only by type, letter "
        f"case or spaces. They are taken as different {what}. If they are the same, write them "
        "alike, as with .astype(str).str.strip().str.upper()."
    )
