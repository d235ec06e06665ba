"""Checks of the scalar arguments that several modules share."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from sksmsn._utils.messages import unknown_choice


def check_choice(argument: str, value: Any, choices: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise unknown_choice(argument, value, list(choices))


def check_count(argument: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{argument} must be a whole number of at least 1, not {value!r}.")


def check_positive(argument: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{argument} must be a positive number, not {value!r}.")


def check_confidence(value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {value!r}.")


def as_generator(random_state: Any) -> np.random.Generator:
    """Accept scikit-learn's RandomState as well as whatever NumPy takes as a seed."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31, size=4)
    return np.random.default_rng(random_state)
