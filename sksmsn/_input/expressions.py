"""The transforms within a formula, such as ``log(Wt / 70)``.

An expression is read into nested tuples, which are interpreted here and never run as Python. So a
formula can call nothing but what is listed, and a pickle holds it as plain data.

Each row's value depends on that row alone. A function that looks at a whole column, such as
``median``, learns from the training rows and keeps what it needs in a `State`.
"""

import ast
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from sksmsn._utils.messages import listing, suggestion

#: ("column", position), ("constant", value), or (function, arguments, pairs of keywords).
Expression = tuple[Any, ...]
#: What each call has learnt, by its place in the expression.
State = dict[str, dict[str, Any]]

#: The expression of a column as it stands.
BARE: Expression = ("column", 0)

_OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "FloorDiv": np.floor_divide,
    "Mod": np.mod,
    "Pow": np.float_power,
    "USub": np.negative,
    "UAdd": np.positive,
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
    "BitAnd": np.logical_and,
    "BitOr": np.logical_or,
    "Invert": np.logical_not,
}
_OF_EACH_ROW = (
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "power", "abs"),
    *("sin", "cos", "tanh", "floor", "ceil", "round", "minimum", "maximum", "clip", "where"),
)
_SUMMARIES = ("mean", "median", "std", "min", "max")
_FROM_FORMULAIC = ("center", "scale", "standardize", "poly", "bs", "cr")
_FUNCTIONS = ("I", *_OF_EACH_ROW, *_SUMMARIES, *_FROM_FORMULAIC)


def function_name(call: ast.Call) -> str:
    return ast.unparse(call.func).removeprefix("np.").removeprefix("numpy.")


def read_expression(node: ast.expr, column: Callable[[str], int]) -> Expression:
    """Translate a syntax tree. `column` gives the position, among the inputs, of each name."""
    read = partial(read_expression, column=column)
    match node:
        case ast.Attribute(ast.Name("np"), "pi"):
            return "constant", np.pi
        case ast.Name() | ast.Attribute():  # R's names often have dots
            return "column", column(ast.unparse(node))
        case ast.Constant() | ast.List() | ast.Tuple():
            return "constant", read_literal(node)
        case ast.UnaryOp(op, operand) if type(op).__name__ in _OPERATORS:
            return type(op).__name__, (read(operand),), ()
        case ast.BinOp(left, sign, right) if type(sign).__name__ in _OPERATORS:
            return type(sign).__name__, (read(left), read(right)), ()
        case ast.Compare(left, [relation], [right]) if type(relation).__name__ in _OPERATORS:
            return type(relation).__name__, (read(left), read(right)), ()
        case ast.Call(_, arguments, keywords):
            name = _known_function(node)
            named = tuple((one.arg, read(one.value)) for one in keywords)
            return name, tuple(map(read, arguments)), named
    raise ValueError("it is neither arithmetic, one comparison nor a call. Make it a column of X.")


def read_literal(node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(f"{ast.unparse(node)} must be written out, as numbers or text.") from None


def _known_function(call: ast.Call) -> str:
    name = function_name(call)
    if name not in _FUNCTIONS:
        hint = suggestion(name.rpartition(".")[2], _FUNCTIONS)
        raise ValueError(
            f"it calls {name!r}, which formulas do not have.{hint} Make it a column of X, or use "
            f"{', '.join(_FUNCTIONS)}, or C around a whole factor."
        )
    # A ufunc would write its result into a further argument, which may be the user's own column.
    n_inputs = getattr(getattr(np, name, None), "nin", 3 if name in _OF_EACH_ROW else np.inf)
    has_keywords = call.keywords and name not in _FROM_FORMULAIC
    if has_keywords or len(call.args) > (1 if name in _SUMMARIES else n_inputs):
        keywords = [one.arg for one in call.keywords]
        raise ValueError(f"{name} does not take {listing(keywords) or 'so many arguments'}.")
    return name


def learns(expression: Expression) -> bool:
    """Whether any part of an expression takes values from the training rows."""
    name, *parts = expression
    if name in ("column", "constant"):
        return False
    inner = [*parts[0], *(one for _, one in parts[1])]
    return name in _SUMMARIES + _FROM_FORMULAIC or any(map(learns, inner))


def evaluate(
    expression: Expression, columns: Sequence[np.ndarray], state: State, place: str = ""
) -> Any:
    """Return the expression's values. Whatever `state` lacks is learnt from these rows."""
    name, *parts = expression
    if name == "column":
        return columns[parts[0]]
    if name == "constant":
        return parts[0]
    arguments = [evaluate(one, columns, state, f"{place}/{j}") for j, one in enumerate(parts[0])]
    if name in _OPERATORS:
        return _OPERATORS[name](*arguments)
    if name in _OF_EACH_ROW:
        return getattr(np, name)(*arguments)
    if name == "I":
        (values,) = arguments
        return values
    learnt = state.setdefault(place, {})
    if name in _SUMMARIES:
        return learnt.setdefault(name, float(getattr(np, name)(*arguments)))

    from formulaic.transforms import TRANSFORMS  # only now, since it is slow to import

    keywords = {key: evaluate(one, columns, state, f"{place}/{key}") for key, one in parts[1]}
    transform: Any = TRANSFORMS[name]
    result = transform(*arguments, **keywords, _state=learnt)
    return np.column_stack(list(result.values())) if isinstance(result, dict) else np.array(result)
