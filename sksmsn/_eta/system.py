"""The description of a curve that follows a state through time: compartments, or an ODE."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np

from sksmsn._eta.arguments import shown_name, signature_of
from sksmsn._kernels.systems.layout import LAG, PER_STATE

#: The arguments that describe doses, in the kernels' order: each one's default, and the parameter
#: that True stands for.
DOSING = {
    "lag": (0.0, "log_lag"),
    "bioavailability": (1.0, "log_f"),
    "rate": (np.nan, "log_rate"),
    "duration": (np.nan, "log_dur"),
}


#: What the rates and the output of an ODE may read of the last dose.
LAST_DOSE = ("LAST_AMT", "TAD")


class Logged(NamedTuple):
    """A quantity that is the exponential of a parameter."""

    parameter: str


class Piece(NamedTuple):
    """One of the user's functions."""

    role: str  # the argument that gave it
    function: Callable[..., Any]
    leading: tuple[str, ...] = ()  # what its first arguments receive; the others go by name
    size: int = 0  # the length of the tuple that it returns, or 0 for a number

    @property
    def named(self) -> dict[str, Any]:
        return dict(list(signature_of(self.function).items())[len(self.leading) :])

    @classmethod
    def checked(cls, role: str, function: Any, *rest: Any, form: str = "") -> "Piece":
        if not callable(function):
            raise TypeError(f"{role} must be a function, {role}({form}...), not {function!r}.")
        piece = cls(role, function, *rest)
        if len(signature_of(function)) < len(piece.leading):
            raise TypeError(f"{role} must name its arguments, as in {role}({form}...).")
        return piece


#: A number, the name of a parameter or a column, a logged parameter, or a function.
Quantity = float | str | Logged | Piece


def read_quantity(role: str, given: Any, parameter: str) -> Quantity:
    """Read an argument such as `lag`, for which True stands for ``exp(parameter)``."""
    if given is True:
        return Logged(parameter)
    if isinstance(given, str):
        return given
    if callable(given):
        return Piece(role, given)
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 <= float(given) < np.inf:
        raise ValueError(
            f"{role} must be True, a number of at least 0, the name of a column or a parameter, or "
            f"a function of those, not {given!r}."
        )
    return float(given)


def dose_quantities(n_states: int, options: Mapping[str, Any]) -> list[Quantity]:
    """Return each state's lag, bioavailability, rate and duration."""
    quantities: list[Quantity] = [
        default for _ in range(n_states) for default, _ in DOSING.values()
    ]
    for j, (role, (default, parameter)) in enumerate(DOSING.items()):
        given = options[role]
        if not isinstance(given, Mapping):
            if given is not None and given is not False:
                # Only a dose that asks for the model's rate or duration uses it.
                for state in range(n_states if np.isnan(default) else 1):
                    quantities[PER_STATE * state + j] = read_quantity(role, given, parameter)
            continue
        for number, one in given.items():
            if not isinstance(number, Integral) or not 1 <= int(number) <= n_states:
                raise ValueError(
                    f"{role} is given for compartment {number!r}, but the model has compartments "
                    f"1 to {n_states}."
                )
            place = PER_STATE * (int(number) - 1) + j
            quantities[place] = read_quantity(role, one, f"{parameter}{number}")
    return quantities


@dataclass(frozen=True, eq=False, repr=False)
class System:
    """A curve from :func:`~sksmsn.curves.compartments` or :func:`~sksmsn.curves.ode`."""

    name: str
    factory: Callable[..., "System"]  # with `options`, what made it and makes it again on loading
    options: dict[str, Any]
    n_states: int
    quantities: list[Quantity]
    output: Piece | None
    n_modes: int = 0  # a closed form's compartments, without the depot
    rates: Piece | None = None
    initial: Piece | None = None
    #: The parameters that start themselves, and the rule that gives their values.
    standard: tuple[str, ...] = ()
    start: Callable[..., Any] | None = None
    rtol: float = 0.0
    atol: float | None = None
    max_steps: int = 0
    max_step: float | None = None

    @cached_property
    def pieces(self) -> list[Piece]:
        found = [self.rates, self.initial, *self.quantities, self.output]
        return list(dict.fromkeys(one for one in found if isinstance(one, Piece)))

    def names(self, *, acting: bool = False) -> dict[str, bool]:
        """Return the names that are read, or that act on the state, and whether each is needed."""
        names: dict[str, bool] = {}
        own = PER_STATE * self.n_states
        parts = [self.rates, self.initial, *self.quantities[own:], *self.quantities[:own]]
        for part in parts + [self.output] * (not acting):
            if isinstance(part, Piece):
                for name, argument in part.named.items():
                    names[name] = names.get(name, False) or argument.default is argument.empty
            elif isinstance(part, str | Logged):
                names[part if isinstance(part, str) else part.parameter] = True
        return names

    def last_dose_names(self) -> set[str]:
        """Return those of `LAST_DOSE` that the doses can give, if nothing else has the name."""
        readers = [one for one in (self.rates, self.output) if self.rates and one]
        names = {
            name
            for piece in readers
            for name, argument in piece.named.items()
            if name in LAST_DOSE and argument.default is argument.empty
        }
        others = [self.initial, *self.quantities]
        return names - {
            name for one in others for name in (one.named if isinstance(one, Piece) else [one])
        }

    def lag_names(self) -> set[str]:
        """Return the parameters and columns that any compartment's lag reads."""
        names: set[str] = set()
        for lag in self.quantities[LAG : PER_STATE * self.n_states : PER_STATE]:
            if isinstance(lag, Piece):
                names.update(lag.named)
            elif isinstance(lag, Logged):
                names.add(lag.parameter)
            elif isinstance(lag, str):
                names.add(lag)
        return names

    @property
    def param_names(self) -> tuple[str, ...]:
        """The parameters that need no `init`."""
        return tuple(name for name in self.names() if name in self.standard)

    @cached_property
    def _call(self) -> str:
        defaults = {"oral": False} | (self.factory.__kwdefaults__ or {})
        given = [
            f"{name}={_shown(value)}"
            for name, value in self.options.items()
            if value != defaults.get(name)
        ]
        return f"curves.{self.name}({', '.join(given)})"

    def __repr__(self) -> str:
        return self._call

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(self.factory, **self.options), ()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __sklearn_clone__(self) -> Self:
        return self


def _shown(option: Any) -> str:
    if isinstance(option, Mapping):
        return "{" + ", ".join(f"{key!r}: {_shown(one)}" for key, one in option.items()) + "}"
    if isinstance(option, list | tuple):
        return f"[{', '.join(map(_shown, option))}]"
    return shown_name(option) or repr(option)
