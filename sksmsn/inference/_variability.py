"""The standard deviations and correlations that a paper reports, as functions of the estimates."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from sksmsn._components.dispersion import symmetric_root
from sksmsn._components.mixing import LAWS, Nu
from sksmsn._components.spread import robust_sd
from sksmsn._kernels.mixing import HALF_NORMAL_MEAN, NORMAL, STUDENT
from sksmsn._kernels.noise import COMBINED, PROPORTIONAL
from sksmsn._model.fixed import apart_from, level_suffixes
from sksmsn._model.model import Model
from sksmsn._model.report.quantities import Quantity, absent_effects
from sksmsn._utils.typing import Floats
from sksmsn.diagnostics._shrinkage import inner_names


class Measure(NamedTuple):
    """One row of the table."""

    quantity: Quantity
    function: Callable[[pd.Series], float]  # of the estimates, named as in `standard_errors`
    source: str  # the estimate that it stands in for
    effect: str = ""  # its name in `shrinkage`
    parameter: int | None = None  # the curve's parameter that it is the spread of
    is_relative: bool = False  # whether it is a share of the curve already


class Variability:
    """Lists a model's measures. Under any but the normal distribution, spreads are robust."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._law = LAWS[model.theta.law]
        self._random = [model.schema.param_names[j] for j in model.random]
        self._inner = [model.schema.param_names[j] for j in model.inner]
        self._of_symmetric = "sd" if model.theta.law == NORMAL else "robust sd"
        self._of_effects = "robust sd" if model.theta.skewed else self._of_symmetric

    def measures(self) -> Iterator[Measure]:
        model = self._model
        for a, name in enumerate(self._random):
            quantity = Quantity(f"{self._of_effects}({name})", 0)
            source = self._entry("D", name, name)
            yield Measure(quantity, partial(self._effect_sd, a), source, name, model.random[a])
        free = model.effects.free_entries
        yield from self._correlations("D", self._random, self._random, free, absent_effects(model))

        labels = inner_names(model)
        for name, label, j in zip(self._inner, labels, model.inner, strict=True):
            quantity = Quantity(f"{self._of_symmetric}({label})", 0)
            source = self._entry("subgroup_D", name, name)
            yield Measure(quantity, partial(self._symmetric_sd, source), source, label, j)
        if labels:
            free = model.effects.inner.free_entries
            absent = absent_effects(model, inner=True)
            yield from self._correlations("subgroup_D", self._inner, labels, free, absent)
        for suffix in level_suffixes(model.schema):
            yield from self._errors(suffix)

    def _name(self, name: str) -> str:
        return apart_from(name, self._model.schema.coef_names)

    def _entry(self, matrix: str, first: str, second: str) -> str:
        return self._name(f"{matrix}[{first},{second}]")

    def _nu(self, values: pd.Series) -> Nu:
        size = len(self._law.ranges)
        if not (size and self._model.nu_estimated):
            return self._model.theta.nu
        return tuple(values[self._name(name)] for name in (["nu"], ["nu1", "nu2"])[size - 1])

    def _symmetric_sd(self, variance: str, values: pd.Series) -> float:
        return float(np.sqrt(values[variance]) * robust_sd(self._law, self._nu(values)))

    def _student_sd(self, variance: str, values: pd.Series) -> float:
        df = values.get(self._name("error_nu"), self._model.theta.noise.df)
        return float(np.sqrt(values[variance]) * robust_sd(LAWS[STUDENT], (df,)))

    def _matrix(self, matrix: str, values: pd.Series) -> Floats:
        names = self._random if matrix == "D" else self._inner
        upper = np.triu([[values.get(self._entry(matrix, a, b), 0) for b in names] for a in names])
        return upper + np.triu(upper, 1).T

    def _shift(self, values: pd.Series) -> Floats:
        """Return Δ."""
        if not self._model.theta.skewed:
            return np.zeros(len(self._random))
        lambda_ = values[[self._name(f"lambda[{name}]") for name in self._random]].to_numpy()
        return symmetric_root(self._matrix("D", values)) @ lambda_ / np.sqrt(1 + lambda_ @ lambda_)

    def _effect_sd(self, position: int, values: pd.Series) -> float:
        scale = np.sqrt(self._matrix("D", values)[position, position])
        delta = self._shift(values)[position] / scale if scale > 0 else 0.0
        return float(scale * robust_sd(self._law, self._nu(values), delta))

    def _correlation(self, matrix: str, a: int, b: int, values: pd.Series) -> float:
        """Return the correlation among subjects of equal weight, which exists under any tails."""
        covariance = self._matrix(matrix, values)
        if matrix == "D":
            mean = HALF_NORMAL_MEAN * self._shift(values)
            covariance = covariance - np.outer(mean, mean)
        return float(
            np.clip(covariance[a, b] / np.sqrt(covariance[a, a] * covariance[b, b]), -1, 1)
        )

    def _correlations(
        self, matrix: str, names: list[str], labels: list[str], free: np.ndarray, absent: np.ndarray
    ) -> Iterator[Measure]:
        for a, b in np.argwhere(np.triu(free, 1) & ~absent & ~absent[:, None]):
            quantity = Quantity(f"corr({labels[a]}, {labels[b]})", -1, 1)
            source = self._entry(matrix, names[a], names[b])
            yield Measure(quantity, partial(self._correlation, matrix, a, b), source)

    def _errors(self, suffix: str) -> Iterator[Measure]:
        sigma2 = self._name(f"sigma2{suffix}")
        theta = self._name(f"theta{suffix}")
        has_own_tails = self._model.theta.noise.df > 0
        sd = partial(self._student_sd if has_own_tails else self._symmetric_sd, sigma2)
        spread = "robust sd" if has_own_tails else self._of_symmetric
        residual = apart_from("residual", (*self._random, *inner_names(self._model)))

        def named(kind: str) -> Quantity:
            return Quantity(f"{spread}({kind} error){suffix}", 0)

        error_model = self._model.theta.noise.model
        if error_model == COMBINED:
            yield Measure(named("additive"), sd, sigma2, residual)
            yield Measure(
                named("proportional"),
                lambda values: sd(values) * values[theta],
                theta,
                is_relative=True,
            )
        elif error_model == PROPORTIONAL:
            yield Measure(named("proportional"), sd, sigma2, residual, is_relative=True)
        else:
            yield Measure(named("residual"), sd, sigma2, residual)
