"""Curves that take their parameters and columns by name."""

import inspect
from collections.abc import Callable, Sequence
from functools import lru_cache
from types import CellType, CodeType, FunctionType
from typing import Any, NamedTuple

import numpy as np

from sksmsn._utils.messages import listing, suggestion
from sksmsn._utils.typing import Eta


class Arguments(NamedTuple):
    """What a function's arguments stand for."""

    parameters: tuple[str, ...]
    columns: tuple[str, ...]
    optional: tuple[str, ...] = ()  # these have defaults, and are columns only if X has them
    #: For each column, the texts of which its values are the positions. Empty if it has numbers.
    levels: tuple[tuple[str, ...], ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.parameters + self.columns

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """The levels of the columns that hold text."""
        return {name: own for name, own in zip(self.columns, self.levels, strict=False) if own}

    def given(self, labels: Sequence[Any], n_chosen: int) -> "Arguments":
        """Settle the optional arguments, from X's labels or the length of `feature_cols`."""
        found = [name for name in self.optional if name in labels]
        others = [name for name in self.optional if name not in labels]
        extra = others[: max(n_chosen - len(self.columns) - len(found), 0)]
        taken = tuple(name for name in self.optional if name in found + extra)
        return Arguments(self.parameters, self.columns + taken)


def shown_name(function: Any) -> str:
    """Return a function's name. A lambda has none, and is shown as ``f`` of its arguments."""
    name = getattr(function, "__name__", "")
    return f"f({', '.join(signature_of(function))})" if name == "<lambda>" else name


def signature_of(function: Any) -> dict[str, inspect.Parameter]:
    """Return a callable's named arguments. The result must not be changed."""
    if type(function) is FunctionType and not (
        function.__defaults__ or function.__kwdefaults__ or vars(function)
    ):
        return _signature_of_code(function.__code__)
    return _read_signature(function)


@lru_cache(maxsize=128)
def _signature_of_code(code: CodeType) -> dict[str, inspect.Parameter]:
    return _read_signature(
        FunctionType(code, {}, closure=tuple(CellType() for _ in code.co_freevars))
    )


def _read_signature(function: Any) -> dict[str, inspect.Parameter]:
    try:
        found = inspect.signature(function).parameters
    except (TypeError, ValueError):  # written in C
        return {}
    return {k: p for k, p in found.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def takes_two(function: Any) -> bool:
    """Whether the function could be called as ``eta(phi, X)``."""
    if (
        type(function) is FunctionType
        and function.__code__.co_argcount == 2
        and not (function.__code__.co_kwonlyargcount or vars(function))
    ):
        return True
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # it has no signature to read
        pass
    return True


def _wants_arrays(function: Any, arguments: Arguments) -> bool:
    """Tell ``eta(k, X)`` with ``init={"k": 1}`` from a curve by name, by trying both."""
    k, m = len(arguments.parameters), len(arguments.columns)
    with np.errstate(all="ignore"):
        try:
            if np.shape(function(np.ones(k), np.ones((3, 1)))) == (3,):
                return True
        except Exception:
            pass
        try:
            positional(function, arguments)(np.ones(k), np.ones((3, m)))
        except Exception as error:
            return isinstance(error, TypeError | IndexError) or "Typing" in type(error).__name__
    return False


def read_arguments(function: Any, parameters: Sequence[str]) -> Arguments | None:
    """Return the arguments of a curve by name, or None for ``eta(phi, X)``."""
    signature = signature_of(function)
    if not all(name in signature for name in parameters):
        return None
    rest = [p for name, p in signature.items() if name not in parameters]
    arguments = Arguments(
        tuple(parameters),
        tuple(p.name for p in rest if p.default is p.empty),
        tuple(p.name for p in rest if p.default is not p.empty),
    )
    return None if takes_two(function) and _wants_arrays(function, arguments) else arguments


def misspelling(function: Any, parameters: Sequence[str], source: str) -> str:
    """Say why a function was not read by name."""
    signature = signature_of(function)
    spare = [name for name in signature if name not in parameters]
    for name in parameters:
        if name not in signature and (hint := suggestion(name, spare)):
            return f"{source} has {name!r}, which is not an argument of eta.{hint}"
    return ""


def require_two_arguments(function: Any, parameters: Sequence[str], source: str) -> None:
    """Refuse a function that is neither a curve by name nor ``eta(phi, X)``."""
    if takes_two(function):
        return
    unknown = [name for name in parameters if name not in signature_of(function)]
    cause = misspelling(function, parameters, source)
    cause = cause or f"It has no argument {listing(unknown)}." * bool(unknown)
    found = f"eta takes {inspect.signature(function)}. {cause}".rstrip()
    raise TypeError(
        f"{found} For a curve by name, {source} must be a dict whose keys are arguments of eta. "
        "Otherwise eta must take two arguments, as in eta(phi, X)."
    )


@lru_cache(maxsize=128)
def _wrapper_code(call: str) -> CodeType:
    return compile(f"lambda phi, X: function({call})", "<curve by name>", "eval")


def positional(function: Callable[..., Any], arguments: Arguments | None) -> Eta:
    """Return the curve as ``eta(phi, X)``, written out so that Numba can compile it."""
    if arguments is None:
        return function
    values = {name: f"phi[{j}]" for j, name in enumerate(arguments.parameters)}
    values |= {name: f"X[:, {j}]" for j, name in enumerate(arguments.columns)}
    scope: dict[str, Any] = {"function": function}
    for j, (name, labels) in enumerate(arguments.labels.items()):
        scope[f"labels{j}"] = np.array(labels)
        values[name] = f"labels{j}[{values[name]}.astype('int64')]"
    call = []
    in_order = True
    for j, (name, argument) in enumerate(signature_of(function).items()):
        if name not in values:
            scope[f"default{j}"], values[name] = argument.default, f"default{j}"
        in_order &= argument.kind != argument.KEYWORD_ONLY
        call.append(values[name] if in_order else f"{name}={values[name]}")
    return eval(_wrapper_code(", ".join(call)), scope)
