"""Subjects' exposure between two times."""

import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sksmsn._estimator import fitted_model
from sksmsn._model.exposure import Courses
from sksmsn._model.history import locate
from sksmsn._model.simulation import draw_subjects, warn_of_undefined
from sksmsn._model.subject_table import mean_parameters
from sksmsn._utils.arguments import as_generator, check_count
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.messages import listing, warn
from sksmsn._utils.threads import Threads
from sksmsn.exceptions import IntegrationWarning

#: A span must be at least this share of its times, which rounding would otherwise blur.
_SHORTEST = 1e-9
#: A curve's mean error gives a warning above this share of its peak.
_LARGEST_ERROR = 1e-5


@defer_interrupts
def exposure(
    model: Any,
    X: Any,
    start: float,
    end: float,
    n_samples: int | None = None,
    *,
    groups: Any = None,
    random_state: Any = None,
) -> pd.DataFrame:
    """Return the area under each subject's curve between two times, with its peak and trough.

    They are those of the curve as ``predict`` gives it, without noise, so a model of
    log concentrations gives the area under the log. The curve is followed across every dose, lag
    and infusion, whatever times X has. A dose at `start` counts, and one at `end` does not.

    Parameters
    ----------
    model : SMSNNLMERegressor
        A fitted model.
    X : data frame or array-like of shape (rows, columns)
        The subjects, with their covariates and doses. One row for each is enough. A column may
        change within a subject only as its regimen records, and after that the last row's holds.
    start, end : float
        The span of time.
    n_samples : int, default=None
        The number of draws of each subject, given its history if it is known. By default a known
        subject has its conditional mean parameters, and any other the population's.
    groups : array-like of shape (rows,), default=None
        Subject ids, if `group_col` is not set.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the draws.

    Returns
    -------
    DataFrame of shape (subjects, 4) or (subjects × n_samples, 4)
        ``auc``, ``cmax``, ``tmax`` and ``cmin``, indexed by id, or by id and ``draw``. ``tmax`` is
        on the clock of X, and is the first of several equal peaks.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sksmsn import SMSNNLMERegressor, curves, dosing, inference
    >>> regimen = dosing.Regimen(100, interval=12, steady_state=True)
    >>> X = pd.DataFrame({"ID": ["new"], "TIME": [0.0], "REGIMEN": regimen})
    >>> model = SMSNNLMERegressor(curves.compartments(1), distribution="normal", group_col="ID")
    >>> coef = {"log_cl": np.log(4), "log_v": np.log(50)}
    >>> model = model.with_estimates(X, coef=coef, D=np.diag([0.09, 0.04]), sigma2=0.02)
    >>> inference.exposure(model, X, 0, 12).round(2)  # doctest: +NORMALIZE_WHITESPACE
          auc  cmax  tmax  cmin
    ID
    new  25.0  3.24   0.0  1.24
    """
    fitted_model(model)
    _check_span(start, end)
    if n_samples is not None:
        check_count("n_samples", n_samples)
    fitted, rows = model._read_new(X, groups, "each row is taken as a new subject")
    with Threads(model.n_jobs) as threads, np.errstate(all="ignore"):
        located = locate(fitted, rows, threads)
        courses = Courses(fitted, rows, located.problem)
        if n_samples is None:
            phi = mean_parameters(fitted, located)[None]
        else:
            phi = draw_subjects(fitted, located, int(n_samples), as_generator(random_state))
        measures = courses.measure(phi, float(start), float(end))

    if (error := np.nan_to_num(measures.error).max()) > _LARGEST_ERROR:
        warn(
            f"A curve is too rough to follow between start and end, and may be off by {error:.1g} "
            "of its peak on average. Choose a shorter span.",
            IntegrationWarning,
        )
    ids = rows.order if rows.ids is None else rows.ids
    index = pd.Index(ids, name=fitted.schema.group_name, tupleize_cols=False)
    values = np.column_stack(measures[:-1]).reshape(*phi.shape[:2], -1).swapaxes(0, 1)
    is_undefined = np.isnan(values[..., 0])
    if n_samples is not None:
        warn_of_undefined(is_undefined)
        index = pd.MultiIndex.from_product([index, pd.RangeIndex(n_samples, name="draw")])
    elif is_undefined.any():
        warn(
            f"The curves of the subjects {listing(index[is_undefined[:, 0]])} are not finite "
            "between start and end, as the log of zero is not before a dose. They have NaN."
        )
    return pd.DataFrame(values.reshape(len(index), -1), index, ["auc", "cmax", "tmax", "cmin"])


def _check_span(start: Any, end: Any) -> None:
    for name, time in ("start", start), ("end", end):
        if isinstance(time, bool) or not isinstance(time, Real) or not math.isfinite(time):
            raise ValueError(
                f"{name} must be one finite time, not {time!r}. For the area to infinity, choose "
                "an end at which the curve has died away."
            )
    if not end - start > _SHORTEST * max(abs(start), abs(end)):
        raise ValueError(f"end must be later than start, but they are {end!r} and {start!r}.")
