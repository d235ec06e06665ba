"""The decorators that compile kernels and curves.

==================== ============= =============== ==============================================
Decorator            Called from   May allocate    Compiled
==================== ============= =============== ==============================================
`kernel`             Python        no              at its first call, and kept on disk
`allocating_kernel`  Python        yes             the same
`leaf`               kernels       no              into each of its calls
`routine`            kernels       no              once in each kernel that reaches it
`allocating_routine` kernels       yes             the same
`on_demand`          kernels       yes             when a call is first made, and kept on disk
==================== ============= =============== ==============================================

Code that may allocate has to count references to every array that it touches, which doubles the
time to compile it. So whatever every fit runs takes its scratch arrays from Python, and whatever
only some models need is `on_demand`. Only allocating code can call an `allocating_routine`.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from sksmsn._kernels.building.cache import keep_on_disk
from sksmsn._kernels.building.internals import C_FUNCTION, TESTED_RANGE, supported
from sksmsn._kernels.building.late_binding import NotCompiledError, bind_late
from sksmsn._kernels.building.notices import say_compiling
from sksmsn._kernels.building.pipeline import HAS_PIPELINE, pipeline

F = TypeVar("F", bound=Callable[..., Any])
#: For passing to other kernels, which a literal would have compiled a second time.
ZERO = cast(int, np.int64(0))
FALSE = cast(bool, np.False_)
TRUE = cast(bool, np.True_)


def source_digest(folder: Path, salt: str = "") -> str:
    sources = [path.read_bytes() for path in sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join([*sources, salt.encode()])).hexdigest()[:8]


_HERE = Path(__file__).parent
#: A kernel holds the code of its callees, so its name carries a digest of all the kernels' files.
_DIGEST = source_digest(_HERE, source_digest(_HERE / "building"))
SYSTEMS_DIGEST = source_digest(_HERE / "systems", _DIGEST)

PIPELINE = pipeline(lean=False)
LEAN = pipeline(lean=True)
_ENTRY = {"error_model": "numpy", "nogil": True} | supported(no_cfunc_wrapper=True) | LEAN
_INNER = _ENTRY | supported(no_cpython_wrapper=True)
_NO_ALLOCATION = supported(_nrt=False)


def _entry(function: F, **options: Any) -> F:
    function.__qualname__ += f"_{_DIGEST}"
    compiled = numba.njit(**_ENTRY, **options)(function)
    keep_on_disk(compiled, function)
    if HAS_PIPELINE:  # which gives the notice, as it does the shortcuts
        return cast(F, compiled)

    @wraps(function)
    def with_notice(*arguments: Any) -> Any:
        if not compiled.signatures:
            say_compiling(False)
        return compiled(*arguments)

    return cast(F, with_notice)


def kernel(function: F) -> F:
    return _entry(function, **_NO_ALLOCATION)


def allocating_kernel(function: F) -> F:
    return _entry(function)


def leaf(function: F) -> F:
    return cast(F, numba.njit(**_INNER, **_NO_ALLOCATION, **supported(forceinline=True))(function))


def routine(function: F) -> F:
    return cast(F, numba.njit(**_INNER, **_NO_ALLOCATION)(function))


def allocating_routine(function: F) -> F:
    return cast(F, numba.njit(**_INNER)(function))


def on_demand(function: F, *, allocates: bool = True) -> F:
    """Its result must be annotated as None, float or a named tuple of floats.

    It is a C function, through which no exception passes. So it must raise none, and must not
    reach another function that is `on_demand`.
    """
    function.__qualname__ += f"_{_DIGEST}"
    options = LEAN if allocates else LEAN | _NO_ALLOCATION
    return cast(F, bind_late(function, partial(compile_entry, function, keep=True, **options)))


def on_demand_routine(function: F) -> F:
    """Like `on_demand`, for a function that allocates nothing."""
    return on_demand(function, allocates=False)


def checked(function: F, digest: str | None, inline: bool = False) -> F:
    """Like `allocating_routine`, for a user's function, whose indexes may be out of bounds.

    Code from the disk is linked by name, so the name has to tell versions of a function apart.
    """
    function.__qualname__ += f"_{digest or 'uncached'}"
    options = _INNER | PIPELINE | supported(forceinline=inline)
    return cast(F, numba.njit(boundscheck=True, **options)(function))


def compile_entry(function: Any, signature: Any, keep: bool, **options: Any) -> Any:
    """Return a Numba C function. To `keep` it on disk, its name must hold a digest of its code."""
    options = {"error_model": "numpy"} | options
    if not (keep and C_FUNCTION):
        return numba.cfunc(signature, **options)(function)
    # This is what `numba.cfunc` does, but that leaves no moment to set the cache.
    own = {name: options.pop(name) for name in ("pipeline_class",) if name in options}
    types = signature.args, signature.return_type
    entry = C_FUNCTION(function, types, locals=options.pop("locals", {}), options=options, **own)
    keep_on_disk(entry, function)
    entry.compile()
    return entry


@cache
def c_function(function: Callable[..., None], signature: Any) -> Any:
    """Compile a function of `systems` that kernels call by its address, and keep it on disk."""
    function.__qualname__ += f"_{SYSTEMS_DIGEST}"
    return compile_entry(function, signature, keep=True, **LEAN)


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
    except (numba.errors.NumbaError, NotCompiledError, KeyError) as error:
        if isinstance(error, KeyError) and "option" not in str(error).lower():
            raise
        raise RuntimeError(
            f"Numba {numba.__version__} could not compile sksmsn's kernels. Upgrade sksmsn, or "
            f"install a Numba that it was tested with, from {TESTED_RANGE}."
        ) from error
