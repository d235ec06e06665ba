"""Residuals, Mahalanobis distances and outlying subjects, as data frames.

Each function examines the rows that the model was fitted to, or the rows that it is given. Given
rows are their subjects' whole history, and nothing is refitted.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._forecast import population_curve
from sksmsn._input import Rows
from sksmsn._kernels.noise import error_scales, whiten
from sksmsn._laws import LAWS
from sksmsn._model import Model, Subjects
from sksmsn._threads import Threads
from sksmsn._typing import Floats

__all__ = ["mahalanobis", "outliers", "residuals"]


@dataclass(frozen=True)
class Examination:
    """A model held against some rows. Per-row results are in the panel's order."""

    model: Model
    rows: Rows
    subjects: Subjects

    @classmethod
    def of(cls, estimator: Any, X: Any, y: Any, groups: Any) -> "Examination":
        if not isinstance(estimator, SMSNNLMERegressor):
            raise TypeError(
                f"model must be a fitted SMSNNLMERegressor, not {type(estimator).__name__}. Take "
                "it from a search with search.best_estimator_, or a pipeline with pipeline[-1]."
            )
        check_is_fitted(estimator)
        model = estimator._model
        if X is None:
            if y is not None or groups is not None:
                raise ValueError("y or groups came without X. Pass X too, or none of the three.")
            seen = model.training
            return cls(model, Rows(seen.panel, seen.ids, model.order, None), seen)
        rows = estimator._read_observed(X, y, groups)
        with Threads(estimator.n_jobs) as threads:
            return cls(model, rows, model.infer(rows, threads, model.exact, model.integration_tol))

    @property
    def ids(self) -> np.ndarray:
        """The subjects' ids, or the rows' positions where each row is a subject."""
        return self.rows.order if self.rows.ids is None else self.rows.ids

    def distances(self) -> pd.DataFrame:
        theta, posterior, sizes = self.model.theta, self.subjects.posterior, self.rows.panel.sizes
        probability = LAWS[theta.law].distance_cdf(
            theta.nu, sizes.astype(float), posterior.distance
        )
        columns = {
            "distance": posterior.distance,
            "rows": sizes,
            "probability": probability,
            "weight": posterior.weight,
        }
        return pd.DataFrame(columns, index=pd.Index(self.ids, name=self.model.schema.group_name))

    def residuals(self) -> dict[str, Floats]:
        panel, posterior = self.rows.panel, self.subjects.posterior
        population = population_curve(self.model, panel, Threads())
        fitted = self.model.problem(panel, Threads()).evaluate(posterior.phi)
        root_weight = np.sqrt(posterior.weight)[panel.subject]
        errors = self._whiten_errors((panel.y - fitted)[:, None], fitted)[:, 0]
        return {
            "observed": panel.y,
            "population_fit": population,
            "population_residual": panel.y - population,
            "population_standardized": root_weight * self._whiten_marginally(),
            "subject_fit": fitted,
            "subject_residual": panel.y - fitted,
            "subject_standardized": root_weight * errors,
        }

    def _whiten_errors(self, values: Floats, fitted: Floats) -> Floats:
        """Divide `values`, of shape (rows, columns), by σg and remove the serial correlation."""
        theta, panel = self.model.theta, self.rows.panel
        scale = np.sqrt(theta.sigma2) * error_scales(theta.noise, np.ascontiguousarray(fitted))
        values = np.ascontiguousarray(values / scale[:, None])
        whiten(theta.noise, panel.time, panel.offsets, values)
        return values

    def _whiten_marginally(self) -> Floats:
        """Centre and whiten y under Theorem 1's model given U = û, but for the factor √û."""
        theta, panel, points = self.model.theta, self.rows.panel, self.subjects.points
        subject, starts = panel.subject, panel.offsets[:-1]
        linear = self.model.problem(panel, Threads()).linearise(points).rows
        jacobian, error, fitted = linear[:, :-2], linear[:, -2], linear[:, -1]
        mean, root = panel.population(theta.beta), theta.loadings.copy()
        if theta.skewed:
            half_normal_mean = np.sqrt(2 / np.pi / self.subjects.posterior.weight)
            mean += np.outer(LAWS[theta.law].centring(theta.nu) + half_normal_mean, root[:, -1])
            root[:, -1] *= np.sqrt(1 - 2 / np.pi)
        centred = error + np.einsum("rk,rk->r", jacobian, (points - mean)[subject])
        white = self._whiten_errors(np.column_stack([jacobian @ root, centred]), fitted)
        # What remains has covariance I + ZZᵀ, whose symmetric inverse root needs only ZᵀZ. A
        # triangular root would make the result depend on the order of the rows.
        Z, r = white[:, :-1], white[:, -1]
        values, vectors = np.linalg.eigh(np.add.reduceat(Z[:, :, None] * Z[:, None, :], starts))
        stretch = np.sqrt(1 + np.maximum(values, 0))
        along = np.einsum("sab,sa->sb", vectors, np.add.reduceat(Z * r[:, None], starts))
        shrink = np.einsum("sab,sb->sa", vectors, along / (stretch * (1 + stretch)))
        return r - np.einsum("ra,ra->r", Z, shrink[subject])


def residuals(
    model: SMSNNLMERegressor, X: Any = None, y: Any = None, groups: Any = None
) -> pd.DataFrame:
    """Return each row's fitted values and residuals, for the population and for its subject.

    Parameters
    ----------
    model : SMSNNLMERegressor
        A fitted model.
    X : data frame or array-like of shape (rows, columns), default=None
        The rows to examine. Default: those that the model was fitted to.
    y : array-like of shape (rows,), default=None
        Their responses.
    groups : array-like of shape (rows,), default=None
        Subject ids, if `group_col` is not set.

    Returns
    -------
    DataFrame of shape (rows, 8)
        In the order of X, with its index if X is given. The subject's id comes first, then:

        ``observed``
            The response.
        ``population_fit``, ``population_residual``
            The curve with the random effects at zero, and the response less that.
        ``population_standardized``
            The response, centred and whitened by the linearised model's mean and covariance at
            the subject's weight. If the model is right, these have mean 0 and variance near 1,
            and are uncorrelated. For a normal fit they are the conditional weighted residuals
            (CWRES) of pharmacometrics.
        ``subject_fit``, ``subject_residual``
            The curve at the subject's estimated random effects, and the response less that.
        ``subject_standardized``
            That residual, divided by the error's scale σg, freed of serial correlation, and
            multiplied by the root of the subject's weight. For a normal fit these are nlme's
            "normalized" residuals. A curve follows its own subject's rows, so their variance is
            below 1, the more so the fewer the rows.

    Notes
    -----
    Under heavy tails, a small weight scales an outlying subject's standardised residuals down.
    Use :func:`mahalanobis` to find such subjects.
    """
    examined = Examination.of(model, X, y, groups)
    rows = examined.rows
    columns = {name: rows.restore(values) for name, values in examined.residuals().items()}
    table = pd.DataFrame(columns, index=rows.index)
    ids = rows.restore(examined.ids[rows.panel.subject])
    table.insert(0, examined.model.schema.group_name, ids, allow_duplicates=True)
    return table


def mahalanobis(
    model: SMSNNLMERegressor, X: Any = None, y: Any = None, groups: Any = None
) -> pd.DataFrame:
    """Return how far each subject lies from the population, and how usual that is.

    Parameters
    ----------
    model : SMSNNLMERegressor
        A fitted model.
    X : data frame or array-like of shape (rows, columns), default=None
        The rows to examine. Default: those that the model was fitted to.
    y : array-like of shape (rows,), default=None
        Their responses.
    groups : array-like of shape (rows,), default=None
        Subject ids, if `group_col` is not set.

    Returns
    -------
    DataFrame of shape (subjects, 4)
        Indexed by subject id, with the columns:

        ``distance``
            The paper's d, the squared Mahalanobis distance under Theorem 1. It comes from the
            linearised model for an exact fit too.
        ``rows``
            The subject's number of rows n. The distance has the law of χ²(n) / U.
        ``probability``
            The chance of a smaller distance under that law. If the model is right these are
            uniform, so they compare subjects with different numbers of rows.
        ``weight``
            The conditional mean of U. It is 1 under normal tails.
    """
    return Examination.of(model, X, y, groups).distances()


def outliers(
    model: SMSNNLMERegressor,
    X: Any = None,
    y: Any = None,
    groups: Any = None,
    *,
    alpha: float = 0.05,
    adjust: bool = True,
) -> pd.DataFrame:
    """Return the subjects that are too far out for the fitted distribution, the worst first.

    Heavy tails expect some distant subjects, so an outlier under a normal fit may be none under a
    t fit. Its weight in :func:`mahalanobis` then shows how little it counts.

    Parameters
    ----------
    model : SMSNNLMERegressor
        A fitted model.
    X : data frame or array-like of shape (rows, columns), default=None
        The rows to examine. Default: those that the model was fitted to.
    y : array-like of shape (rows,), default=None
        Their responses.
    groups : array-like of shape (rows,), default=None
        Subject ids, if `group_col` is not set.
    alpha : float, default=0.05
        A subject is listed if its p-value is below this.
    adjust : bool, default=True
        Multiply the p-values by the number of subjects (Bonferroni). Then `alpha` bounds the
        chance that a correct model lists anyone; otherwise it is the share that is listed.

    Returns
    -------
    DataFrame of shape (outliers, 5)
        These subjects' rows of :func:`mahalanobis`, and their ``p_value``. It may be empty.
    """
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
    table = mahalanobis(model, X, y, groups)
    table["p_value"] = (1 - table["probability"]) * (len(table) if adjust else 1)
    # Far out, the probabilities all round to 1, and the distance breaks the tie.
    ranked = table.sort_values(["p_value", "distance"], ascending=[True, False])
    return ranked[ranked["p_value"] < alpha]
