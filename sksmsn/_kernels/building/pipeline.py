"""A Numba pipeline that compiles the kernels in about half the time, to code that is as fast.

Numba optimises each function twice and generates its machine code, and then does both again in
every function that calls it. Here a function that Python cannot call is left as it is, and is
optimised once, as part of each kernel that links it.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba

from sksmsn._kernels.building.internals import IS_TESTED, private, supported
from sksmsn._kernels.building.notices import say_compiling
from sksmsn._utils.interrupts import check_interrupt

_COMPILER = private("compiler", "Compiler")
HAS_PIPELINE = hasattr(_COMPILER, "compile_extra")
#: Replacing a library's methods could go wrong unseen, so that is done only where it was tested.
_HAS_SHORTCUTS = IS_TESTED and bool(supported(no_cpython_wrapper=True))
#: Numba's passes for what no kernel has: closures, array expressions, inlined overloads, and
#: variables that change their type.
_UNUSED = {"inline_closure_likes", "nopython_rewrites", "inline_overloads", "reconstruct_ssa"}


class _Unloaded:
    """The code generator of a function that is only linked into others, and so has no address."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: Any) -> None:
        """There is no machine code to give its environment to."""


def _library(state: Any, name: str) -> Any:
    """Return a code library that is optimised once if it is an entry point, and else not at all."""
    codegen = state.targetctx.codegen()
    library = codegen.create_library(name)
    library.enable_object_caching()

    def optimise_once() -> None:
        manager = codegen._module_pass_manager(opt=2)
        if isinstance(manager, tuple):  # LLVM's new pass manager comes with a builder
            manager, builder = manager
            manager.run(library._final_module, builder)
        else:
            manager.run(library._final_module)

    def set_layout(module: Any) -> None:
        module.data_layout = codegen._data_layout  # all that is needed of the passes by function

    def finish_unloaded() -> None:
        library._finalize_dynamic_globals()
        library._finalized = True

    if state.flags.no_cpython_wrapper and state.flags.no_cfunc_wrapper:
        library._optimize_final_module = lambda: None
        library._finalize_final_module = finish_unloaded
        library._codegen = _Unloaded(codegen)
        library.get_pointer_to_function = lambda _: 0
    else:
        library._optimize_functions = set_layout
        library._optimize_final_module = optimise_once
    return library


@contextmanager
def _configured(**settings: Any) -> Iterator[None]:
    """Change Numba's settings, and stop collecting garbage, while one function compiles.

    Numba has no such options for one function. Its compiler lock is held throughout.
    """
    before = {name: getattr(numba.config, name, None) for name in settings}
    collected = gc.isenabled()
    vars(numba.config).update(settings)
    gc.disable()  # the compiler's many small objects set off costly full collections
    try:
        yield
    finally:
        vars(numba.config).update(before)
        if collected:
            gc.enable()


def pipeline(*, lean: bool) -> dict[str, Any]:
    """Return Numba's option for a pipeline that hears Ctrl-C between functions.

    Only if `lean` does it take the shortcut above, which is not for users' own functions.
    """
    if not HAS_PIPELINE:
        return {}

    settings: dict[str, Any] = {"LOOP_VECTORIZE": False}  # which short loops gain nothing from
    if lean and _HAS_SHORTCUTS:  # a light first pass is enough before `optimise_once`
        settings["OPT"] = type(numba.config.OPT)(1)

    class Pipeline(_COMPILER):  # type: ignore[valid-type, misc]
        def define_pipelines(self) -> Any:
            managers = super().define_pipelines()
            if lean and _HAS_SHORTCUTS:
                for manager in managers:
                    manager.passes = [one for one in manager.passes if one[0].name() not in _UNUSED]
                    manager.finalize()
            return managers

        def compile_extra(self, function: Any) -> Any:
            check_interrupt()
            if lean and not self.state.flags.no_cpython_wrapper:  # a kernel, and not a curve
                say_compiling(_HAS_SHORTCUTS)
            if lean and _HAS_SHORTCUTS and self.state.library is None:
                self.state.library = _library(self.state, function.__qualname__)
            with _configured(**settings):
                compiled = super().compile_extra(function)
            check_interrupt()
            return compiled

    return {"pipeline_class": Pipeline}
