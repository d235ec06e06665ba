"""Normalised prediction distribution errors (Brendel et al., 2006), with a step for heavy tails.

A subject's observed rows are stacked on simulated copies of them, and every step treats all of
these vectors alike. If the model is right they are exchangeable, so each final rank is uniform
whatever the steps are. The steps serve to make a subject's ranks independent.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from sksmsn._components.dispersion import has_light_tails
from sksmsn._model.simulation import sample_unseen
from sksmsn._utils.arguments import as_generator, check_count
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.messages import warn
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats
from sksmsn.diagnostics._conditional import ConditionalFit

#: About so many simulated values are held at once.
_BATCH = 2_000_000
#: Reweighting steps of the robust centre and scatter. Further ones change no NPDE noticeably.
_REWEIGHTINGS = 8
#: A direction has no spread below this share of the largest singular value.
_NO_SPREAD = 1e-14
#: A warning is given if more than this share of the copies is undefined.
_TOLERATED = 0.01


def _whitened(vectors: Floats, weights: Floats) -> Floats:
    """Centre the vectors, and divide by the symmetric root of their weighted covariance."""
    shares = weights / weights.sum()
    centred = vectors - shares @ vectors
    triangle = np.linalg.qr(np.sqrt(shares)[:, None] * centred, mode="r")
    _, sizes, axes = np.linalg.svd(triangle, full_matrices=False)
    kept = sizes > _NO_SPREAD * sizes[0]
    return centred @ (axes[kept].T / sizes[kept]) @ axes[kept]


def _robustly_whitened(vectors: Floats) -> Floats:
    """Whiten by the Cauchy M-estimate of centre and scatter, which needs no moments."""
    low, median, high = np.quantile(vectors, [0.25, 0.5, 0.75], axis=0)
    white = (vectors - median) / np.where(high > low, high - low, 1.0)
    for _ in range(_REWEIGHTINGS):
        white = _whitened(vectors, 1 / (1 + (white**2).sum(axis=1)))
    return white


def _with_normal_lengths(white: Floats) -> Floats:
    """Give each vector the length that a standard normal one of the same rank would have.

    A subject's weight stretches all its rows alike, which is a change of length alone.
    """
    squares = (white**2).sum(axis=1)
    levels = (stats.rankdata(squares) - 0.5) / len(squares)
    wanted = special.chdtri(white.shape[1], 1 - levels)
    return white * np.sqrt(wanted / np.where(squares > 0, squares, 1.0))[:, None]


def _subject_npde(observed: Floats, copies: Floats, has_heavy_tails: bool) -> Floats:
    """Return one subject's errors, given its copies, of shape (copies, rows)."""
    out = np.full(len(observed), np.nan)
    is_used = ~np.isnan(observed)
    copies = copies[~np.isnan(copies[:, is_used]).any(axis=1)]
    if len(copies) <= is_used.sum():
        return out
    is_used &= np.ptp(copies, axis=0) > 0
    if not is_used.any():
        return out
    vectors = np.vstack([observed, copies])[:, is_used]
    if has_heavy_tails:
        white = _with_normal_lengths(_robustly_whitened(vectors))
    else:
        white = _whitened(vectors, np.ones(len(vectors)))
    out[is_used] = special.ndtri(((white[1:] < white[0]).sum(axis=0) + 0.5) / len(white))
    return out


@np.errstate(all="ignore")  # far draws overflow
def npde_of(conditional: ConditionalFit, n_samples: int, random_state: Any) -> Floats:
    """Return each row's error, in panel order."""
    check_count("n_samples", n_samples)
    model = conditional.model
    panel = conditional.complete.panel
    if n_samples < 2 * (longest := panel.sizes.max()):
        raise ValueError(
            f"n_samples={n_samples} is too few to decorrelate a subject's {longest} rows. "
            f"Use at least {2 * longest}, and better {max(1000, 10 * longest)}."
        )
    rng = as_generator(random_state)
    has_heavy_tails = model.theta.noise.df > 0 or not has_light_tails(model.theta)
    observed = np.where(panel.sides, np.nan, panel.y)
    problem = model.problem(panel, Threads())
    batches = panel.offsets[:-1] * n_samples // _BATCH
    errors = []
    n_undefined = 0
    for subjects in np.split(np.arange(panel.n_subjects), np.flatnonzero(np.diff(batches)) + 1):
        part = problem.take(subjects)
        values = observed[panel.rows_of(subjects)]
        copies = sample_unseen(model, part, n_samples, True, rng)
        n_undefined += np.isnan(copies[:, ~np.isnan(values)]).sum()
        for own in map(slice, part.panel.offsets, part.panel.offsets[1:]):
            errors.append(_subject_npde(values[own], copies[:, own], has_heavy_tails))
    if (share := n_undefined / (n_samples * len(observed))) > _TOLERATED:
        warn(
            f"eta is undefined for {share:.0%} of the simulated rows, whose subjects NPDE leaves "
            "out. Write eta in parameters that cannot leave its domain, such as logarithms."
        )
    return np.concatenate(errors)


@defer_interrupts
def npde(
    model: Any,
    X: Any = None,
    y: Any = None,
    groups: Any = None,
    *,
    n_samples: int = 1000,
    random_state: Any = None,
) -> pd.Series:
    """Return each row's normalised prediction distribution error.

    Each subject's rows are compared with copies that are simulated from the model. If the model is
    right, the errors are standard normal and nearly independent. They need no linearisation, and
    shrinkage does not affect them.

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
    n_samples : int, default=1000
        The number of copies. With 1,000, an error is uncertain by about 0.06, and within ±3.3.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the copies.

    Returns
    -------
    Series of shape (rows,)
        In the order of X, with its index if X is given. A row that cannot vary under the model,
        such as one before any dose with proportional errors, has NaN.

    Notes
    -----
    The rows are decorrelated by the symmetric root of the copies' covariance, as in NONMEM, so
    their order does not matter. A censored row is first filled in, as in :func:`residuals`.

    Under heavy tails a subject's rows share one weight, so they would all be large or all small
    together, and their covariance may not exist. A robust scatter matrix then stands in for it.
    Each decorrelated vector is also rescaled, to the length that has the same rank among normal
    vectors.
    """
    conditional = ConditionalFit.of(model, X, y, groups)
    rows = conditional.rows
    errors = npde_of(conditional, n_samples, random_state)
    return pd.Series(rows.restore(errors), rows.index, name="npde")
