"""A Numba pipeline that compiles the kernels in about half the time, to code that is as fast.

It relies on what is private to Numba, and only saves time. So a release of Numba that it has not
been tried on gets the ordinary steps.
"""

import gc
import sys
from functools import cache
from importlib import import_module
from typing import Any

import numba

from sksmsn._utils.interrupts import check_interrupt

_TRIED = (0, 61) <= tuple(numba.version_info[:2]) <= (0, 68)


def private(module: str, name: str) -> Any:
    """Return one of Numba's internals, or None if it has gone."""
    try:
        return getattr(import_module(f"numba.core.{module}"), name, None)
    except ImportError:
        return None


class _Unloaded:
    """The code generator of a function that is only linked into others, and so has no address."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: Any) -> None:
        """There is no machine code to give its environment to."""


def _library(state: Any, name: str) -> Any:
    """Return a library that is optimised once, in the kernel that links it.

    Numba would optimise an inner function twice and generate its machine code, then do both again
    for each function above it.
    """
    codegen = state.targetctx.codegen()
    library = codegen.create_library(name)
    library.enable_object_caching()

    def optimise() -> None:
        manager = codegen._module_pass_manager(opt=2)
        manager, *builder = manager if isinstance(manager, tuple) else (manager,)
        manager.run(library._final_module, *builder)

    def finish() -> None:
        library._finalize_dynamic_globals()
        library._finalized = True

    library._optimize_final_module = optimise
    if state.flags.no_cpython_wrapper and state.flags.no_cfunc_wrapper:
        library._optimize_final_module, library._finalize_final_module = lambda: None, finish
        library._codegen, library.get_pointer_to_function = _Unloaded(codegen), lambda _: 0
    return library


@cache
def _announce() -> None:
    """Say once that the wait is no hang."""
    print(
        "[sksmsn] Compiling, which takes a while and is needed once after installing. To do it "
        "ahead of time, run: python -m sksmsn compile",
        file=sys.stderr,
        flush=True,
    )


def pipeline(*, lean: bool) -> dict[str, Any]:
    """Return the option that stops vectorising, which our short loops compile slowly for.

    If `lean`, inner functions are left for their kernels to optimise.
    """
    compiler = private("compiler", "Compiler")
    if not hasattr(compiler, "compile_extra"):
        return {}

    class ShortLoops(compiler):  # type: ignore[valid-type, misc]
        def compile_extra(self, function: Any) -> Any:
            check_interrupt()
            if lean and not self.state.flags.no_cpython_wrapper:  # a kernel, and not a user's curve
                _announce()
            if lean and _TRIED and self.state.library is None:
                self.state.library = _library(self.state, function.__qualname__)
            # Numba has no option for one function. Its compiler lock is held throughout.
            vectorise, collect = getattr(numba.config, "LOOP_VECTORIZE", None), gc.isenabled()
            numba.config.LOOP_VECTORIZE = False
            gc.disable()  # the compiler's many small objects set off costly full collections
            try:
                compiled = super().compile_extra(function)
            finally:
                numba.config.LOOP_VECTORIZE = vectorise
                if collect:
                    gc.enable()
            check_interrupt()
            return compiled

    return {"pipeline_class": ShortLoops}
