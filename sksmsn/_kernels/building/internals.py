"""Which of Numba's internals the installed release has.

Each of them only saves time. Where one is missing the kernels give the same numbers, and the notice
of compiling says that it will take longer.
"""

from importlib import import_module
from typing import Any

import numba

#: The first and the last release of Numba that the package has been tested with.
TESTED = (0, 61), (0, 68)
TESTED_RANGE = " to ".join(f"{major}.{minor}" for major, minor in TESTED)
IS_TESTED = TESTED[0] <= tuple(numba.version_info[:2]) <= TESTED[1]


def private(module: str, name: str) -> Any:
    """Return one of Numba's internals, or None if it has gone."""
    try:
        return getattr(import_module(f"numba.core.{module}"), name, None)
    except ImportError:
        return None


_KNOWN_OPTIONS = private("cpu", "CPUTargetOptions")


#: The class behind ``numba.cfunc``.
C_FUNCTION = private("ccallback", "CFunc")


def supported(**options: bool) -> dict[str, bool]:
    """Return those of these undocumented options of ``njit`` that Numba knows."""
    return {name: value for name, value in options.items() if hasattr(_KNOWN_OPTIONS, name)}
