"""The arguments that name the curve's parameters: ``init``, ``fixed`` and ``random``."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sksmsn._input.column import plain
from sksmsn._input.table import as_list, is_position
from sksmsn._utils.messages import listing, unknown_choice
from sksmsn._utils.typing import Floats, Ints


def resolve_parameters(
    init: Any, names: tuple[str, ...] | None, source: str = "init"
) -> tuple[tuple[str, ...], Floats | None]:
    """The parameters' names and starting values. ``names`` is None for a user's function."""
    if init is None:
        if names is None:
            raise ValueError(
                "init is required when eta is your own function. Give one starting value per "
                "parameter, such as init={'asym': 200, 'rate': 0.1}, or use a self-starting "
                "curve from sksmsn.curves."
            )
        return names, None
    if isinstance(init, pd.Series) and not all(map(is_position, init.index)):
        if not init.index.is_unique:
            raise ValueError(f"{source} names a parameter twice: {listing(init.index)}.")
        init = init.to_dict()
    if isinstance(init, Mapping):
        names = _check_names(init, names, source)
        values = [init[name] for name in names]
    elif isinstance(init, set | frozenset):
        raise ValueError(f"{source} is a set, which has no order. Give a list or a dict.")
    else:
        values = as_list(init.tolist() if isinstance(init, np.ndarray) else init)
        if names is None:
            names = tuple(f"phi{j}" for j in range(len(values)))
        elif len(values) != len(names):
            raise ValueError(
                f"{source} has {len(values)} values, but the model has {len(names)} parameters: "
                f"{listing(names)}."
            )
    if not values:
        raise ValueError(f"{source} is empty. Give one value per parameter of eta.")
    for name, value in zip(names, values, strict=True):
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(
                f"{source} for {name!r} must be a finite number, not {plain(value)!r}."
            )
    return names, np.array(values, dtype=np.float64)


def _check_names(
    init: Mapping[Any, Any], names: tuple[str, ...] | None, source: str
) -> tuple[str, ...]:
    for key in init:
        if names is not None and key not in names:
            raise unknown_choice(f"{source} parameter", key, names)
        if not isinstance(key, str):
            raise ValueError(
                f"The keys of {source} name the parameters, so {key!r} must be a string."
            )
    if names is None:
        return tuple(map(str, init))
    if missing := [name for name in names if name not in init]:
        other = ", or init=None to find them from the data" * (source == "init")
        raise ValueError(
            f"{source} has no value for {listing(missing)}. Give all of {listing(names)}{other}."
        )
    return names


def check_fixed(fixed: Any) -> dict[str, float]:
    """The held coefficients' values, by name."""
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping | pd.Series):
        raise ValueError(f"fixed must be a dict such as {{'scal': 400}}, not {fixed!r}.")
    for name, value in fixed.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(f"fixed for {name!r} must be a finite number, not {plain(value)!r}.")
    return {plain(name): float(value) for name, value in fixed.items()}


def parameter_position(key: Any, names: tuple[str, ...], argument: str) -> int:
    """Where the parameter is that ``argument`` gives by name or by position."""
    if not is_position(key):
        if plain(key) not in names:
            raise unknown_choice(f"{argument} parameter", plain(key), names)
        return names.index(key)
    if not -len(names) <= key < len(names):
        raise ValueError(
            f"{argument} has the position {key}, but there are only {len(names)} parameters: "
            f"{listing(names)}."
        )
    return int(key) % len(names)


def resolve_blocks(
    covariance: Any, names: tuple[str, ...], random: Ints, prefix: str = ""
) -> Ints | None:
    """Each effect's block of D, or None if that is full. `prefix` begins the arguments' names."""
    argument = f"{prefix}covariance"
    if isinstance(covariance, str) and covariance in ("full", "diag"):
        return None if covariance == "full" else np.arange(len(random))
    if not isinstance(covariance, list | tuple):
        raise unknown_choice(argument, covariance, ["full", "diag", "a list of blocks"])
    if not all(isinstance(block, list | tuple | set) and len(block) for block in covariance):
        raise ValueError(
            f"{argument} takes a list of blocks, each a list of random effects, such as "
            f"[['log_cl', 'log_v'], ['log_ka']], not {covariance!r}."
        )
    found: dict[int, int] = {}
    for number, block in enumerate(covariance):
        for j in (parameter_position(key, names, argument) for key in block):
            if j in found or j not in random:
                absent = f", which is not in {prefix}random. Add it."
                fault = " twice. Give it once." if j in found else absent
                raise ValueError(f"{argument} has {names[j]!r}{fault}")
            found[j] = number
    if missing := [names[j] for j in random if j not in found]:
        raise ValueError(
            f"{argument} has no block for {listing(missing)}. Give each random effect a block, on "
            f"its own if it is independent of the others, or leave it out of {prefix}random."
        )
    return np.array([found[j] for j in random], dtype=np.int64) if len(covariance) > 1 else None


def resolve_random(random: Any, param_names: tuple[str, ...], argument: str = "random") -> Ints:
    """The positions of the parameters that vary by subject, in the order given."""
    if random is None:
        return np.arange(len(param_names), dtype=np.int64)
    positions = [parameter_position(key, param_names, argument) for key in as_list(random)]
    for position in positions:
        if positions.count(position) > 1:
            raise ValueError(f"{argument} has {param_names[position]!r} twice. Give it once.")
    return np.array(positions, dtype=np.int64)
