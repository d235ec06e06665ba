"""What a solver is given: the problem, the model's structure, the user's settings and a journal."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

from sksmsn._components.effects import Effects
from sksmsn._components.error_models import count_noise
from sksmsn._components.held import Held
from sksmsn._components.mixing import LAWS, Distribution, pad
from sksmsn._kernels.coordinates import Layout
from sksmsn._kernels.global_terms import GlobalTerms, global_value
from sksmsn._kernels.records import Noise, Parameters
from sksmsn._solvers.journal import Journal
from sksmsn._solvers.problem import Problem
from sksmsn._solvers.remedies import Remedy
from sksmsn._utils.typing import Floats, Ints

_layout_of = cache(Layout.of)


class Structure(NamedTuple):
    """Which model is to be fitted."""

    distribution: Distribution
    nu: Floats | None  # None where ν is estimated
    effects: Effects
    noise: Noise
    penalty: float = 0.0
    held: Held = Held()
    reml: bool = False

    @property
    def random(self) -> Ints:
        return self.effects.parameters

    @property
    def global_terms(self) -> GlobalTerms:
        # The penalty's part in ν is a constant if ν is held.
        tail_penalty = self.penalty if self.nu is None else 0.0
        return GlobalTerms(self.random, self.effects.inner.parameters, self.penalty, tail_penalty)

    def criterion(self, theta: Parameters, logliks: Floats) -> float:
        """Return what a fit maximises, given each subject's log-likelihood at `theta`."""
        return float(logliks.sum()) + global_value(self.global_terms, theta)

    def without_global_terms(self, criterion: float, theta: Parameters) -> float:
        """Return the log-likelihood that goes with this value of the criterion at `theta`."""
        return criterion - global_value(self.global_terms, theta)

    def layout(self, theta: Parameters) -> Layout:
        """Return the layout of the solver's vector, at the stage that `theta` belongs to."""
        return _layout_of(
            n_beta=len(theta.beta),
            n_roots=self.effects.n_coordinates,
            n_skewness=self.effects.terms[0].size if theta.skewed else 0,
            n_nu=len(LAWS[theta.law].ranges) if self.nu is None else 0,
            n_noise=count_noise(theta.noise),
        )

    def holding(self, theta: Parameters) -> Parameters:
        """Return `theta` with ν and the variances at their fixed values, if they have any."""
        theta = self.held.on_errors(self.held.on_effects(theta, self.effects))
        return theta if self.nu is None else theta._replace(nu=pad(self.nu))


class Settings(NamedTuple):
    """The estimator's arguments that steer the solver, with their defaults filled in."""

    solver: str
    likelihood: str
    tol: float
    max_iter: int
    integration_tol: float
    n_init: int | None
    random_state: Any
    may_switch: bool  # whether "auto" may give up a linearised fit for the exact one


@dataclass(frozen=True)
class Task:
    """One fit to be made."""

    problem: Problem
    structure: Structure
    settings: Settings
    journal: Journal

    def use(self, remedy: Remedy) -> bool:
        """Return whether a remedy that is now called for may be used, and if so record it."""
        allowed = self.problem.controls.allows(remedy)
        if allowed:
            self.journal.note(remedy)
        return allowed

    def aside(self, problem: Problem, label: str) -> "Task":
        """Return the same task on a related problem, whose runs are marked with `label`."""
        return replace(self, problem=problem, journal=self.journal.for_aside(label))

    def with_settings(self, **changes: Any) -> "Task":
        return replace(self, settings=self.settings._replace(**changes))
