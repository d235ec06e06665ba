"""Subjects' conditional fits: what the diagnostics and the plots are made from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sksmsn._components.error_models import error_scales
from sksmsn._components.mixing import LAWS
from sksmsn._components.student_errors import normal_scores, row_weights
from sksmsn._input import Rows
from sksmsn._input.table import Table
from sksmsn._kernels.serial import whiten
from sksmsn._model.model import SINGULAR, Model, Subjects
from sksmsn._model.population import population_curve
from sksmsn._solvers.joint import joint_parameters
from sksmsn._solvers.linearisation import (
    jacobian,
    row_changes,
)
from sksmsn._solvers.space import prior_centres
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints
from sksmsn._wrappers import unwrap
from sksmsn.diagnostics._imputation import completed
from sksmsn.diagnostics._origin import Origin


@dataclass(frozen=True)
class ConditionalFit:
    """Subjects' fits given the population parameters. Per-row results are in panel order."""

    model: Model
    rows: Rows
    subjects: Subjects
    origin: Origin

    @classmethod
    def of(cls, wrapper: Any, X: Any, y: Any, groups: Any) -> "ConditionalFit":
        """`wrapper` is a fitted estimator, or a pipeline or the like around one."""
        if X is None and (y is not None or groups is not None):
            raise ValueError("y or groups came without X. Pass X too, or none of the three.")
        estimator, inner_X, target = unwrap(wrapper, X, groups)
        model = estimator._model
        name = getattr(y, "name", None)
        name = name if isinstance(name, str) and name else model.schema.response_name
        origin = Origin(wrapper, X, inner_X, groups, target, name)
        if X is None:
            model.require_training("A diagnostic or plot without X and y", "Pass X and y.")
            model.check_curve()
            seen = model.training
            rows = Rows(seen.panel, seen.ids, model.order, None, seen.labels)
            return cls(model, rows, seen, origin)
        model, rows = estimator._read_observed(
            inner_X, y if y is None else target.forward(y), groups
        )
        if origin.is_transformed:  # whose steps may lose the index
            rows = rows._replace(index=Table(X).index)
        with Threads(estimator.n_jobs) as threads:
            subjects = model.infer(rows, threads, model.exact, model.settings.integration_tol)
        return cls(model, rows, subjects, origin)

    def in_units(self, values: Floats) -> Floats:
        """Return responses or curves in the user's units, undoing any transform of y."""
        return self.origin.target.inverse(values)

    @property
    def observed(self) -> Floats:
        return self.in_units(self.rows.panel.y)

    @property
    def ids(self) -> np.ndarray:
        """The subjects' ids, or the rows' positions where each row is a subject."""
        return self.rows.order if self.rows.ids is None else self.rows.ids

    @cached_property
    def complete(self) -> Subjects:
        """The subjects with their censored responses filled in."""
        return completed(self.model, self.subjects)

    def distances(self) -> pd.DataFrame:
        theta, posterior, panel = self.model.theta, self.complete.posterior, self.complete.panel
        sizes = panel.sizes - np.bincount(panel.subject, panel.sides != 0).astype(np.int64)
        probability = LAWS[theta.law].distance_cdf(
            theta.nu, sizes.astype(float), posterior.distance
        )
        distance = posterior.distance
        if theta.noise.df:
            distance = self._normal_distances()
            probability = special.chdtr(sizes, distance)
        columns = {
            "distance": distance,
            "rows": sizes,
            "probability": probability,
            "weight": self.subjects.posterior.weight,
        }
        if self.model.schema.has_limits:
            censored = np.bincount(panel.subject, self.rows.panel.sides != 0)
            columns["censored"] = censored.astype(np.int64)
        return pd.DataFrame(columns, index=pd.Index(self.ids, name=self.model.schema.group_name))

    @np.errstate(invalid="ignore")  # a curve may be infinite at a row that stays censored
    def residuals(self) -> dict[str, Floats]:
        panel, posterior = self.complete.panel, self.subjects.posterior
        population = population_curve(self.model, panel, Threads())
        problem = self.model.problem(panel, Threads())
        fitted = near = problem.evaluate(posterior.phi)
        root_weight = own_weight = np.sqrt(posterior.weight)[panel.subject]
        censored = self.rows.panel.sides != 0
        if censored.any() and not self.model.theta.noise.df:
            # A drawn value needs a curve that has followed it, as a measured one's has.
            near = np.where(censored, problem.evaluate(self.complete.points), fitted)
            filled = np.sqrt(self.complete.posterior.weight)[panel.subject]
            own_weight = np.where(censored, filled, root_weight)
        errors = self._whiten_errors((panel.y - near)[:, None], near)[:, 0]
        void = np.where(panel.sides, np.nan, 1.0)
        y, population, fitted, near = map(self.in_units, (panel.y, population, fitted, near))
        columns: dict[str, Any] = {
            "observed": self.observed,
            "population_fit": population,
            "population_residual": void * (y - population),
            "population_standardized": void * root_weight * self._whiten_marginally(),
            "subject_fit": fitted,
            "subject_residual": void * (y - near),
            "subject_standardized": void * own_weight * errors,
        }
        if self.model.theta.noise.df:
            columns["weight"] = np.where(censored, np.nan, self.row_weights)
        if self.model.schema.has_limits:
            columns["censored"] = censored
        return columns

    @cached_property
    def _student_residuals(self) -> Floats:
        """(y − f) / σg at each subject's curve, with zeros where that has no value."""
        theta = self.model.theta
        panel = self.complete.panel
        fitted = self.model.problem(panel, Threads()).evaluate(self.subjects.posterior.phi)
        with np.errstate(all="ignore"):
            z = (panel.y - fitted) / error_scales(theta, panel, fitted)
        return np.where(np.isfinite(z) & (panel.sides == 0), z, 0.0)

    @property
    def row_weights(self) -> Floats:
        """How much each row counts beside its subject's others. Under the paper's model, all do."""
        df = self.model.theta.noise.df
        return row_weights(self._student_residuals, df) if df else np.ones(len(self.rows.order))

    def _normal_distances(self) -> Floats:
        """Under t errors, add the squares of the normal scores of the rows and of the effects."""
        panel = self.rows.panel
        scores = normal_scores(self._student_residuals, self.model.theta.noise.df)
        of_rows = np.bincount(panel.subject, scores**2).astype(float)
        theta = joint_parameters(self.model.theta, panel)
        if not theta.loadings.any():
            return of_rows
        effects = self.subjects.posterior.phi - prior_centres(panel, theta)
        spreads = np.linalg.norm(theta.loadings, axis=1)
        varying = spreads > 0
        inverse = np.linalg.pinv(theta.loadings[varying] / spreads[varying, None], rcond=SINGULAR)
        squares = (((effects[:, varying] / spreads[varying]) @ inverse.T) ** 2).sum(axis=1)
        n_subgroups = np.count_nonzero(~np.isnan(panel.shifts.keys), axis=1) if panel.n_slots else 0
        n = len(self.model.random) + len(self.model.inner) * n_subgroups + np.zeros(len(squares))
        beyond = 1 - LAWS[theta.law].distance_cdf(theta.nu, n, squares)
        return of_rows + special.chdtri(n, beyond.clip(np.finfo(float).eps))

    def _whiten_errors(self, values: Floats, fitted: Floats) -> Floats:
        """Divide `values`, of shape (rows, columns), by σg and remove the serial correlation."""
        theta, panel = self.model.theta, self.rows.panel
        scale = error_scales(theta, panel, np.ascontiguousarray(fitted))
        void = (self.complete.panel.sides != 0) | (scale == 0)
        values = np.where(void[:, None], 0.0, values / np.where(void, 1.0, scale)[:, None])
        if theta.noise.df:  # a row's own weight takes the place of its subject's
            subjects_weights = self.subjects.posterior.weight[panel.subject]
            values *= np.sqrt(self.row_weights / subjects_weights)[:, None]
        values = np.ascontiguousarray(values)
        whiten(theta.noise, panel, values)
        return values

    def _whiten_marginally(self) -> Floats:
        """Centre and whiten y under Theorem 1's model given U = û, but for the factor √û."""
        theta, panel, points = self.model.theta, self.complete.panel, self.complete.points
        slopes, fitted = jacobian(self.model.problem(panel, Threads()), points)
        k = panel.n_parameters
        mean = panel.population(theta.beta)
        root = theta.loadings.copy()
        if theta.skewed:
            half_normal_mean = np.sqrt(2 / np.pi / self.subjects.posterior.weight)
            centre = LAWS[theta.law].centring(theta.nu) + half_normal_mean
            mean[:, :k] += np.outer(centre, root[:, -1])
            root[:, -1] *= np.sqrt(1 - 2 / np.pi)
        centred = panel.y - fitted + row_changes(panel, slopes, points - mean)
        white = self._whiten_errors(np.column_stack([slopes[:, :k] @ root, centred]), fitted)
        if panel.n_slots:
            inner = theta.inner[self.model.inner]
            Z = slopes[:, k:].reshape(len(slopes), -1, len(inner)) @ inner
            blocks = panel.subject if panel.shifts.carries else panel.series
            white = _without(self._whiten_errors(Z.reshape(len(Z), -1), fitted), white, blocks)
        return _without(white[:, :-1], white[:, -1:], panel.subject)[:, 0]


def _without(Z: Floats, values: Floats, blocks: Ints) -> Floats:
    """Whiten `values`, whose covariance is I + ZZᵀ within each run of equal `blocks`.

    The symmetric inverse root needs only ZᵀZ. A triangular one would make the result depend on the
    order of the rows.
    """
    is_first = np.append(True, np.diff(blocks) != 0)
    starts = np.flatnonzero(is_first)
    squares, axes = np.linalg.eigh(np.add.reduceat(Z[:, :, None] * Z[:, None, :], starts))
    stretch = np.sqrt(1 + np.maximum(squares, 0))[..., None]
    along = axes.swapaxes(1, 2) @ np.add.reduceat(Z[:, :, None] * values[:, None, :], starts)
    shrink = axes @ (along / (stretch * (1 + stretch)))
    return values - np.einsum("ra,rac->rc", Z, shrink[is_first.cumsum() - 1])
