"""The tables of residuals, distances and outliers."""

from numbers import Real
from typing import Any

import pandas as pd

from sksmsn._utils.interrupts import defer_interrupts
from sksmsn.diagnostics._conditional import ConditionalFit


@defer_interrupts
def residuals(model: Any, X: Any = None, y: Any = None, groups: Any = None) -> pd.DataFrame:
    """Return each row's fitted values and residuals, for the population and for its subject.

    Parameters
    ----------
    model : SMSNNLMERegressor or Pipeline
        A fitted model.
    X : data frame or array-like of shape (rows, columns), default=None
        The rows to examine. Default: those that the model was fitted to.
    y : array-like of shape (rows,), default=None
        Their responses.
    groups : array-like of shape (rows,), default=None
        Subject ids, if `group_col` is not set.

    Returns
    -------
    DataFrame of shape (rows, 8 to 10)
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
        ``weight``
            Only with t errors: how much a measured row counts, which is 1 on average. It is
            ``(ν + 1) / (ν + z²)`` for a residual of z scales, and takes the place of the subject's
            weight in the standardised residuals. Look for slips among the smallest.
        ``censored``
            Only if the model has limits. A censored row's ``observed`` is its limit. Its residuals
            use one draw from its distribution given the subject's data, the same on every call,
            and the subject's curve given those draws. So they show no false trend or fan. They are
            NaN where its error has no scale.

    Notes
    -----
    Under heavy tails, a small weight scales an outlying subject's standardised residuals down.
    Use :func:`mahalanobis` to find such subjects.
    """
    conditional = ConditionalFit.of(model, X, y, groups)
    rows = conditional.rows
    columns = {name: rows.restore(values) for name, values in conditional.residuals().items()}
    table = pd.DataFrame(columns, index=rows.index)
    ids = rows.restore(conditional.ids[rows.panel.subject])
    table.insert(0, conditional.model.schema.group_name, ids, allow_duplicates=True)
    return table


@defer_interrupts
def mahalanobis(model: Any, X: Any = None, y: Any = None, groups: Any = None) -> pd.DataFrame:
    """Return how far each subject lies from the population, and how usual that is.

    Parameters
    ----------
    model : SMSNNLMERegressor or Pipeline
        A fitted model.
    X : data frame or array-like of shape (rows, columns), default=None
        The rows to examine. Default: those that the model was fitted to.
    y : array-like of shape (rows,), default=None
        Their responses.
    groups : array-like of shape (rows,), default=None
        Subject ids, if `group_col` is not set.

    Returns
    -------
    DataFrame of shape (subjects, 4 or 5)
        Indexed by subject id, with the columns:

        ``distance``
            The paper's d, the squared Mahalanobis distance under Theorem 1. It comes from the
            linearised model for an exact fit too. With t errors it is the sum of the squared normal
            scores of the rows and the effects, and is roughly χ²(n).
        ``rows``
            The subject's number of rows n. The distance is distributed as χ²(n) / U.
        ``probability``
            The chance of a smaller distance under that distribution. If the model is right these
            are uniform, so they compare subjects with different numbers of rows.
        ``weight``
            The conditional mean of U. It is 1 under normal tails.
        ``censored``
            Only if the model has limits: the number of censored rows. The distance fills them in
            as :func:`residuals` does.
    """
    return ConditionalFit.of(model, X, y, groups).distances()


def outliers(
    model: Any,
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
    model : SMSNNLMERegressor or Pipeline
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
    DataFrame of shape (outliers, columns)
        These subjects' rows of :func:`mahalanobis`, and their ``p_value``. It may be empty.
    """
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
    table = mahalanobis(model, X, y, groups)
    table["p_value"] = (1 - table["probability"]) * (len(table) if adjust else 1)
    # Far out, the probabilities all round to 1, and the distance breaks the tie.
    ranked = table.sort_values(["p_value", "distance"], ascending=[True, False])
    return ranked[ranked["p_value"] < alpha]
