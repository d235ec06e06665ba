"""What the user is told of compiling, each thing once in a process."""

import sys
from functools import cache

import numba

from sksmsn._kernels.building.internals import TESTED_RANGE


def _say(text: str) -> None:
    print(f"[sksmsn] {text}", file=sys.stderr, flush=True)


@cache
def say_compiling(with_shortcuts: bool) -> None:
    """Say that the wait is no hang, and whether this Numba makes it longer."""
    _say(
        "Compiling, which takes a while and is needed once after installing. To do it ahead of "
        "time, run: python -m sksmsn compile"
    )
    if not with_shortcuts:
        _say(
            f"That takes about twice as long with Numba {numba.__version__}, since the shortcuts "
            f"are for Numba {TESTED_RANGE}. The results are the same. Upgrade sksmsn, or install "
            "one of those."
        )


_said_not_kept = False


def say_not_kept(reason: str) -> None:
    """Say why the next process will have to compile again."""
    global _said_not_kept
    if not _said_not_kept:
        _said_not_kept = True
        _say(
            f"Compiled code could not be kept, so the next process will compile it again: "
            f"{reason}. Set NUMBA_CACHE_DIR to a folder that can be written and has room."
        )
