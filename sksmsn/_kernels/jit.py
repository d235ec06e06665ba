"""How kernels and curves are compiled and cached.

Some of the options used are private to Numba. Each only saves time, so one that the installed
release lacks is left out.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from sksmsn._kernels.compiler import pipeline, private

F = TypeVar("F", bound=Callable[..., Any])
#: For passing to other kernels, which a literal would have compiled a second time.
ZERO, FALSE, TRUE = cast(int, np.int64(0)), cast(bool, np.False_), cast(bool, np.True_)


def _supported(**options: bool) -> dict[str, bool]:
    known = private("cpu", "CPUTargetOptions")
    return {name: value for name, value in options.items() if hasattr(known, name)}


def source_digest(folder: Path, salt: str = "") -> str:
    sources = [path.read_bytes() for path in sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join([*sources, salt.encode()])).hexdigest()[:8]


_DIGEST = source_digest(Path(__file__).parent)
SYSTEMS_DIGEST = source_digest(Path(__file__).parent / "systems", _DIGEST)
PIPELINE, LEAN = pipeline(lean=False), pipeline(lean=True)
_OPTIONS = {"error_model": "numpy", "nogil": True} | _supported(no_cfunc_wrapper=True)
_OPTIONS |= LEAN
_INNER = _OPTIONS | _supported(no_cpython_wrapper=True)


def kernel(function: F) -> F:
    """Compile on the first call from Python, and cache the result on disk."""
    # Numba checks only the kernel's own file for changes, not the files of its callees.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder can be written, not even the user's cache
        return cast(F, numba.njit(**_OPTIONS)(function))


def inner(function: F) -> F:
    """Compile a function that only other kernels call."""
    return cast(F, numba.njit(**_INNER)(function))


def leaf(function: F) -> F:
    """Like `inner`, for a hot function that allocates nothing and so counts no references."""
    return cast(F, numba.njit(**_INNER, **_supported(_nrt=False, forceinline=True))(function))


def routine(function: F) -> F:
    """Like `leaf`, for a function that is too long to inline at each of its calls."""
    return cast(F, numba.njit(**_INNER, **_supported(_nrt=False))(function))


def checked(function: F, digest: str | None, inline: bool = False) -> F:
    """Like `inner`, for a user's function, whose indexes may be out of bounds.

    Code from the disk is linked by name, so the name has to tell versions of a function apart.
    """
    function.__qualname__ += f"_{digest or 'uncached'}"
    options = _INNER | PIPELINE | _supported(forceinline=inline)
    return cast(F, numba.njit(boundscheck=True, **options)(function))


def compile_entry(function: Any, signature: Any, keep: bool, **options: Any) -> Any:
    """Return a Numba cfunc, which is kept on disk if asked and if a folder can be written."""
    options = {"error_model": "numpy"} | options
    try:
        return numba.cfunc(signature, cache=keep, **options)(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return numba.cfunc(signature, **options)(function)


@cache
def c_function(function: Callable[..., None], signature: Any) -> Any:
    """Compile a function that kernels call by its address, and cache it on disk."""
    function.__qualname__ += f"_{SYSTEMS_DIGEST}"
    return compile_entry(function, signature, True, **LEAN)


def require_jit() -> None:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "sksmsn cannot run with NUMBA_DISABLE_JIT set, since its kernels call the curve as a "
            "C function. Unset it. To debug a curve in Python, use sksmsn.curves.evaluate."
        )


@contextmanager
def explaining_numba() -> Iterator[None]:
    """Say what to do if the installed Numba cannot compile the kernels."""
    try:
        yield
    except (numba.errors.NumbaError, KeyError) as error:
        if isinstance(error, KeyError) and "option" not in str(error).lower():
            raise
        raise RuntimeError(
            f"Numba {numba.__version__} could not compile sksmsn's kernels. Upgrade sksmsn, or "
            "install a Numba that it was tested with, from 0.61 to 0.68."
        ) from error
