"""A curve together with its parameter names and its rule for starting values."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, Self, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike

from sksmsn._eta import Arguments, positional, read_arguments
from sksmsn._eta.arguments import shown_name
from sksmsn._utils.interrupts import interruptibly
from sksmsn._utils.typing import Eta, Floats


class Curve:
    """A curve that names its parameters and finds its own starting values.

    Parameters
    ----------
    function : callable
        A function whose arguments are the parameters and the columns, by name. Or
        ``function(phi, X)``, with ``phi`` of shape (k,) and ``X`` of shape (rows, columns). Either
        returns shape (rows,). Write it in plain NumPy, with no decorator: the estimator compiles
        it. Its docstring becomes the curve's.
    param_names : sequence of str
        The names of the k parameters, in the order of ``phi``.
    start : callable
        ``start(X, y)`` returns k rough values from the pooled rows of all subjects. Where the
        data cannot give any, it raises a ValueError that says why.
    columns : sequence of str, default=("x",)
        What each column of ``X`` holds, in order. A data frame's columns are matched to these names
        in any letter case, and otherwise go by order. A function by name says this itself.
    name : str, optional
        Used in messages. Default: the name of ``function``.

    Attributes
    ----------
    function : callable
    param_names : tuple of str
    columns : tuple of str
    name : str

    Examples
    --------
    >>> import numpy as np
    >>> from sksmsn.curves import Curve
    >>> def power_law(phi, X):
    ...     return np.exp(phi[0]) * X[:, 0] ** phi[1]
    >>> def log_log_line(X, y):
    ...     return np.polyfit(np.log(X[:, 0]), np.log(y), 1)[::-1]
    >>> curve = Curve(power_law, ["log_a", "power"], log_log_line)
    >>> curve(curve.start([1, 2, 3], [2, 8, 18]), [4]).round(6)
    array([32.])
    """

    # Pickles record this path, so it has to be the public one.
    __module__ = "sksmsn.curves"
    _by_name = False

    def __init__(
        self,
        function: Eta,
        param_names: Sequence[str],
        start: Callable[[Floats, Floats], ArrayLike],
        *,
        columns: Sequence[str] = ("x",),
        name: str | None = None,
    ) -> None:
        if not (callable(function) and callable(start)):
            raise TypeError("Curve needs the callables function(phi, X) and start(X, y).")
        self.function = function
        self.param_names = _distinct_names(param_names, "param_names")
        self.columns = _distinct_names(columns, "columns")
        if arguments := read_arguments(function, self.param_names):
            self._by_name = True
            self.columns = _distinct_names(arguments.columns, "The function's columns")
        self.name: str = name or shown_name(function) or "curve"
        self._start = start
        self.__doc__ = function.__doc__

    def __call__(self, phi: ArrayLike, X: ArrayLike) -> Floats:
        """Evaluate the curve.

        Parameters
        ----------
        phi : array-like of shape (k,)
            The parameters, in the order of ``param_names``.
        X : array-like of shape (rows, columns), or (rows,) for a curve of one column
            The columns, in the order of ``columns``.

        Returns
        -------
        ndarray of shape (rows,)
            The curve's values; infinite where they exceed the range of a float.
        """
        phi = np.asarray(phi, dtype=np.float64)
        if phi.shape != (len(self.param_names),):
            raise ValueError(
                f"{self!r} takes the parameters {self.param_names}, but phi has shape {phi.shape}."
            )
        function = positional(self.function, self._arguments)
        with np.errstate(over="ignore"):
            return np.asarray(function(phi, self._matrix(X)), dtype=np.float64)

    def start(self, X: ArrayLike, y: ArrayLike) -> Floats:
        """Find starting values from the pooled rows of all subjects.

        Parameters
        ----------
        X : array-like of shape (rows, columns), or (rows,) for a curve of one column
            The columns, in the order of ``columns``.
        y : array-like of shape (rows,)
            The responses.

        Returns
        -------
        ndarray of shape (k,)
            Rough values of the parameters, in the order of ``param_names``.

        Raises
        ------
        ValueError
            If the data cannot give starting values, so that ``init`` is needed.
        """
        X, y = self._matrix(X), np.asarray(y, dtype=np.float64)
        if y.shape != (len(X),):
            raise ValueError(f"X has {len(X)} rows, but y has shape {y.shape}.")
        if not (np.isfinite(X).all() and np.isfinite(y).all()):
            raise ValueError("X and y must have no missing or infinite values.")
        try:
            phi = np.asarray(interruptibly(self._start, X, y), dtype=np.float64)
        except ValueError as error:
            raise self._needs_init(str(error).rstrip(".")) from error
        if phi.shape != (len(self.param_names),) or not np.isfinite(phi).all():
            raise self._needs_init(f"its rule gave {phi}")
        return phi

    def __repr__(self) -> str:
        return f"curves.{self.name}" if self._is_built_in() else f"<Curve {self.name}>"

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        # A string tells pickle to store a reference to that global of the class's module.
        return self.name if self._is_built_in() else super().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # A curve has no state to protect, and clones that share it share its compiled code.
        return self

    def __sklearn_clone__(self) -> Self:
        return self

    @property
    def _arguments(self) -> Arguments | None:
        return Arguments(self.param_names, self.columns) if self._by_name else None

    def _is_built_in(self) -> bool:
        return getattr(sys.modules[Curve.__module__], self.name, None) is self

    def _matrix(self, X: ArrayLike) -> Floats:
        X = np.ascontiguousarray(X, dtype=np.float64)
        matrix = X[:, None] if X.ndim == 1 else X
        if matrix.shape[1:] != (len(self.columns),):
            raise ValueError(
                f"{self!r} takes the columns {self.columns}, but X has shape {X.shape}."
            )
        return matrix

    def _needs_init(self, reason: str) -> ValueError:
        return ValueError(
            f"{self!r} cannot find starting values: {reason}. "
            f"Pass init with a value for each of {', '.join(self.param_names)}."
        )


def _distinct_names(names: Sequence[str], argument: str) -> tuple[str, ...]:
    result = () if isinstance(names, str) else tuple(names)
    if not result or len({name for name in result if isinstance(name, str)}) < len(result):
        raise ValueError(f"{argument} must be a list of distinct strings; got {names!r}.")
    return result
