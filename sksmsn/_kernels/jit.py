"""How kernels are compiled and cached."""

import gc
import hashlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numba.core import compiler, config, event

F = TypeVar("F", bound=Callable[..., Any])
#: For passing to other kernels, which a literal would have compiled a second time.
ZERO, FALSE = cast(int, np.int64(0)), cast(bool, np.False_)


def _source_digest() -> str:
    paths = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8]


class ShortLoops(compiler.Compiler):
    """Compiles without vectorising: our loops are too short to gain, and it is slow to compile."""

    def compile_extra(self, function: Any) -> Any:
        # Numba has no option for one function. Its compiler lock is held throughout.
        vectorise, collect = config.LOOP_VECTORIZE, gc.isenabled()
        config.LOOP_VECTORIZE = False
        gc.disable()  # the compiler's many small objects set off costly full collections
        try:
            return super().compile_extra(function)
        finally:
            config.LOOP_VECTORIZE = vectorise
            if collect:
                gc.enable()


_DIGEST = _source_digest()
_OPTIONS = {
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": ShortLoops,
}


def kernel(function: F) -> F:
    """Compile on the first call from Python, and cache the result on disk."""
    # Numba checks only the kernel's own file for changes, not the files of its callees.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(F, njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder can be written, not even the user's cache
        return cast(F, njit(**_OPTIONS)(function))


def inner(function: F) -> F:
    """Compile a function that only other kernels call."""
    return cast(F, njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def leaf(function: F) -> F:
    """Like `inner`, for a hot function that allocates nothing and so counts no references."""
    return cast(
        F, njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)(function)
    )


class _Announcer(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._pending = [announce]

    def on_start(self, started: Any) -> None:
        if self._pending and started.data["dispatcher"].py_func.__qualname__.endswith(_DIGEST):
            self._pending.pop()()

    def on_end(self, ended: Any) -> None:
        """Numba requires this method."""


def on_first_compile(announce: Callable[[], None]) -> AbstractContextManager[Any]:
    """Call `announce` when a kernel is first compiled, rather than loaded, within the context."""
    return event.install_listener("numba:compile", _Announcer(announce))
