"""What a fit leaves behind, and everything that is computed from it at fixed parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sksmsn._components.dispersion import (
    distribution_of,
    inner_dispersion,
    nu_of,
    with_inner,
    with_standard_root,
)
from sksmsn._components.effects import Effects
from sksmsn._components.held import Held
from sksmsn._eta import FrozenCurve
from sksmsn._eta.shifted import for_panel
from sksmsn._input import Rows, Schema, match_subjects
from sksmsn._input.ids import join_ids
from sksmsn._input.shifts import subject_parameters, unshifted
from sksmsn._kernels.panel import Panel, resized
from sksmsn._kernels.records import Parameters, Posterior
from sksmsn._model.diagnosis import Diagnosis
from sksmsn._solvers.controls import controls_for
from sksmsn._solvers.domain import naming_subjects, require_defined
from sksmsn._solvers.exact.integral import integrate
from sksmsn._solvers.exact.modes import at_modes
from sksmsn._solvers.journal import Status
from sksmsn._solvers.linearisation import linearise
from sksmsn._solvers.linearised.expansion_points import points_near, settle
from sksmsn._solvers.onset import subjects_begun
from sksmsn._solvers.problem import Problem, Scales
from sksmsn._solvers.task import Settings, Structure
from sksmsn._utils.messages import warn
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints

#: A random effect counts as absent below this share of its parameter's scale.
SINGULAR = 2e-3


def problem_of(
    curve: FrozenCurve, panel: Panel, scales: Scales, threads: Threads, fixed: Floats | None
) -> Problem:
    """Bind a curve to data. This is the one place where the solver's effort is chosen."""
    curve.native.offer_bundle()
    return Problem(
        curve=for_panel(curve.native, panel),
        panel=panel,
        scales=scales,
        threads=threads,
        controls=controls_for(curve.native.is_integrated, panel.n_slots > 0),
        fixed=fixed,
        is_linear=curve.is_linear,
        is_smooth=curve.is_smooth,
    )


class Subjects(NamedTuple):
    """Subjects with their rows, and what the model infers about each."""

    ids: np.ndarray | None  # None if there were none, so that each row is a subject
    panel: Panel
    points: Floats  # (subjects, k): where each curve is linearised
    posterior: Posterior  # linearised or exact, as the fit was
    labels: Mapping[float, Any] = {}  # of the subgroups, by key

    def take(self, chosen: Ints) -> "Subjects":
        ids = None if self.ids is None else self.ids[chosen]
        posterior = Posterior(*(values[chosen] for values in self.posterior))
        return Subjects(ids, self.panel.take(chosen), self.points[chosen], posterior, self.labels)

    def joined(self, other: "Subjects") -> "Subjects":
        assert self.ids is not None
        assert other.ids is not None
        panel = self.panel.join(other.panel)

        def stacked(first: Floats, second: Floats) -> Floats:
            if first.ndim == 1:
                return np.append(first, second)
            return np.vstack([resized(first, panel.width), resized(second, panel.width)])

        return Subjects(
            ids=join_ids(self.ids, other.ids),
            panel=panel,
            points=stacked(self.points, other.points),
            posterior=Posterior(*map(stacked, self.posterior, other.posterior)),
            labels={**self.labels, **other.labels},
        )


@dataclass(frozen=True)
class Model:
    """A fitted model. The estimator's public attributes are all derived from it."""

    curve: FrozenCurve
    schema: Schema
    theta: Parameters
    effects: Effects
    nu_estimated: bool
    penalty: float
    fixed: Floats | None  # (p,): the held coefficients' values, and NaN for the others
    held: Held
    settings: Settings  # as they were at the fit, whatever the estimator's are now
    exact: bool
    diagnosis: Diagnosis
    scales: Scales
    scale: Floats  # (k,): each curve parameter's spread or, failing that, its resolution
    training: Subjects
    order: Ints  # training.panel's row j was row order[j] of X
    known: Subjects  # whom `predict` knows: `training`, as changed by `condition`
    #: For a REML fit, what turns its log-likelihood into the restricted one.
    restriction: float | None = None
    #: What is costly to work out from the training data. It is shared with conditioned copies.
    cache: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @property
    def is_given(self) -> bool:
        """Whether the parameters were given and not fitted, so that `training` has no subjects."""
        return self.diagnosis.status is Status.GIVEN

    def require_training(self, what: str, instead: str = "Use the fit that gave them.") -> None:
        if self.is_given:
            raise ValueError(
                f"{what} needs the training data, and a model from with_estimates has only its "
                f"estimates. {instead}"
            )

    @property
    def is_fixed(self) -> np.ndarray:
        return np.zeros(len(self.theta.beta), bool) if self.fixed is None else ~np.isnan(self.fixed)

    @property
    def random(self) -> Ints:
        return self.effects.parameters

    @property
    def inner(self) -> Ints:
        """The parameters that vary by subgroup."""
        return self.effects.inner.parameters

    @cached_property
    def standard_theta(self) -> Parameters:
        """`theta` for a forecast's nodes, so that equal estimates give equal forecasts."""
        theta = with_inner(self.theta, self.inner, inner_dispersion(self.theta, self.inner))
        return with_standard_root(theta, self.random)

    @property
    def reml(self) -> bool:
        return self.restriction is not None

    @property
    def loglik(self) -> float:
        """The log-likelihood, restricted if the fit was."""
        return float(self.training.posterior.loglik.sum()) + (self.restriction or 0.0)

    @property
    def criterion(self) -> float:
        """What the fit maximised: the log-likelihood with any penalty."""
        unrestricted = self.structure.criterion(self.theta, self.training.posterior.loglik)
        return unrestricted + (self.restriction or 0.0)

    @property
    def structure(self) -> Structure:
        theta = self.theta
        nu = None if self.nu_estimated else nu_of(theta)
        distribution = distribution_of(theta)
        return Structure(
            distribution, nu, self.effects, theta.noise, self.penalty, self.held, self.reml
        )

    @property
    def n_held(self) -> int:
        return int(self.is_fixed.sum()) + self.held.n_held

    @property
    def n_params(self) -> int:
        return self.structure.layout(self.theta).size - self.n_held

    def _is_singular(self, root: Floats, rows: Ints) -> bool:
        root = root[rows] / self.scale[rows, None]
        return bool(root.size and np.linalg.svd(root, compute_uv=False)[-1] < SINGULAR)

    @property
    def singular_dispersion(self) -> bool:
        """Whether D is singular."""
        return self._is_singular(self.theta.loadings, self.random)

    @property
    def on_boundary(self) -> bool:
        """Whether Γ is singular, as it is when D is or when ‖δ‖ = 1."""
        return self._is_singular(self.theta.root, self.random)

    @property
    def singular_inner(self) -> bool:
        """Whether the subgroups' dispersion matrix is singular."""
        return self._is_singular(self.theta.inner, self.inner)

    def problem(self, panel: Panel, threads: Threads) -> Problem:
        return problem_of(self.curve, panel, self.scales, threads, self.fixed)

    def check_curve(self, panel: Panel | None = None) -> None:
        """Make sure that the curve is still the fitted one, and compiles rightly for new rows."""
        self.curve.warn_if_changed()
        if panel is not None:
            self.curve.check_rows(self._some_parameters(panel), unshifted(panel))

    def _some_parameters(self, panel: Panel) -> Floats:
        """Return values of the curve's own parameters at which it is likely to be defined."""
        if self.is_given:
            return subject_parameters(panel, panel.population(self.theta.beta))[0]
        return subject_parameters(self.training.panel, self.training.points)[0]

    def infer(self, rows: Rows, threads: Threads, exact: bool, tol: float) -> Subjects:
        """Find these subjects' random effects and likelihoods, with no refit."""
        panel = rows.panel
        seen = self.training.panel
        # A subject may have several modes; on the training data, report the fit's own.
        same = panel.equals(seen)
        problem = self.problem(panel, threads)
        start = self.training.points if same else self._first_points(problem)
        with naming_subjects(rows.ids):
            if exact:
                with np.errstate(all="ignore"):
                    points, posterior = self._integrate(problem, start, same, tol)
                return Subjects(rows.ids, panel, points, posterior, rows.labels)
            _, posterior, unsettled = settle(problem, self.theta, start)
        if unsettled:
            warn(
                f"The random effects of {unsettled} of {panel.n_subjects} subjects did not settle, "
                "so their results are rough. Check whether the curve can follow their rows.",
                ConvergenceWarning,
            )
        return Subjects(rows.ids, panel, posterior.phi, posterior, rows.labels)

    def _first_points(self, problem: Problem) -> Floats:
        """Start new subjects at the population's values, with any lag shortened as needed."""
        theta = self.theta
        spreads = np.linalg.norm(theta.loadings, axis=1)
        varying = np.flatnonzero(spreads > SINGULAR * self.scale)
        points = problem.panel.population(theta.beta)
        return subjects_begun(problem, points, varying, theta.noise.model)

    def _integrate(
        self, problem: Problem, points: Floats, settled: bool, tol: float
    ) -> tuple[Floats, Posterior]:
        theta = self.theta
        require_defined(problem, linearise(problem, points, theta), theta.noise.model)
        if not settled:
            points = points_near(problem, theta, at_modes(problem, theta, points).phi)
        integral = integrate(problem, theta, points, tol)
        integral.warn_if_inaccurate()
        return points, integral.posterior

    def conditioned(self, new: Subjects) -> "Model":
        """Return the model that knows `new`, in place of any subjects with the same ids."""
        if self.known.ids is None or new.ids is None or not len(self.known.ids):
            return replace(self, known=new)
        replaced = match_subjects(self.known.ids, new.ids)
        old = self.known.take(np.setdiff1d(np.arange(len(self.known.ids)), replaced))
        return replace(self, known=old.joined(new))
