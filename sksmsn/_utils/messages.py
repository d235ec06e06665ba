"""Wording and delivery shared by the package's errors and warnings."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from typing import NamedTuple

_MOST_LISTED = 20


class Remark(NamedTuple):
    """A warning that has not been given."""

    category: type[Warning]
    text: str


_gathered: ContextVar[list[Remark] | None] = ContextVar("gathered", default=None)


def listing(values: Iterable[object]) -> str:
    """The values' reprs between commas, cut short if there are many."""
    shown = [repr(value) for value in values]
    rest = len(shown) - _MOST_LISTED
    return ", ".join(shown[:_MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def suggestion(value: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, after a space, or nothing if none is near."""
    spellings = {str(choice).casefold(): choice for choice in choices}
    nearest = get_close_matches(str(value).casefold(), spellings, n=1)
    return f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""


def unknown_choice(what: str, value: object, choices: Iterable[object]) -> ValueError:
    """The error for a value that is none of the choices, with the nearest one as a hint."""
    choices = list(choices)
    hint = suggestion(value, choices)
    return ValueError(f"Unknown {what} {value!r}.{hint} The choices are {listing(choices)}.")


@contextmanager
def gathering() -> Iterator[list[Remark]]:
    """Collect this thread's warnings in place of giving them, for a caller that sums them up.

    `warnings.catch_warnings` would act on all threads.
    """
    remarks: list[Remark] = []
    token = _gathered.set(remarks)
    try:
        yield remarks
    finally:
        _gathered.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside this package, however deep the call."""
    if (remarks := _gathered.get()) is not None:
        remarks.append(Remark(category, message))
        return
    frame, level = inspect.currentframe(), 1
    own = "sksmsn.", "numpy."  # whose errstate wraps some of our functions
    while frame is not None and frame.f_globals.get("__name__", "").startswith(own):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
