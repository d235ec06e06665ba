"""Scratch space for the kernels that allocate nothing themselves."""

from collections.abc import Callable, Hashable
from threading import get_ident
from typing import Any, TypeVar

T = TypeVar("T")


class Scratch:
    """The workspaces of one panel. Each thread gets its own, and keeps them from call to call.

    A small fit calls its kernels hundreds of times, and making the arrays each time would show.
    """

    def __init__(self, longest: int, n_inner_columns: int = 0) -> None:
        self.longest = longest  # no subject has more rows
        self.n_inner_columns = n_inner_columns  # of Z, in an expansion's rows
        self._made: dict[Hashable, Any] = {}

    def get(self, make: Callable[..., T], *sizes: int) -> T:
        """Return ``make(*sizes, longest)``, as this thread has made it before."""
        key = get_ident(), make, sizes
        made: T | None = self._made.get(key)
        if made is None:
            made = self._made[key] = make(*sizes, self.longest)
        return made
