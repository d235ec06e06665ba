"""The bootstrap: refit to simulated responses, or to subjects drawn with replacement."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sksmsn._estimator import SMSNNLMERegressor, fitted_model
from sksmsn._kernels.panel import Panel
from sksmsn._model.advice import LARGE_SHIFT, largest_shift, warn_of_shifts
from sksmsn._model.fitting import refit_model
from sksmsn._model.model import Model
from sksmsn._model.report.quantities import estimates, index_of, quantities
from sksmsn._model.simulation import check_limits_known, simulate
from sksmsn._solvers.results import WarmStart
from sksmsn._utils.arguments import as_generator, check_choice, check_confidence, check_count
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.messages import warn
from sksmsn._utils.progress import run_tasks
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats

#: A larger share of failures may bias the replicates that remain.
TOLERATED = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResult:
    """The outcome of :func:`bootstrap`.

    Attributes
    ----------
    kind : str
        "parametric" or "subject".
    estimates : Series of shape (parameters,)
        The original fit, labelled as its standard errors are.
    replicates : DataFrame of shape (successes, parameters)
        The refitted parameters, indexed by replicate number.
    failures : Series of shape (n_failed,)
        Why each of the other replicates failed, indexed by replicate number.
    coef_names : tuple of str
        Which of the parameters are coefficients.
    """

    kind: str
    estimates: pd.Series
    replicates: pd.DataFrame
    failures: pd.Series
    coef_names: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def n_failed(self) -> int:
        """The number of replicates that raised an error or did not converge."""
        return len(self.failures)

    @property
    def n_resamples(self) -> int:
        """The number of replicates tried."""
        return len(self.replicates) + self.n_failed

    def standard_errors(self) -> pd.Series:
        """Return the replicates' standard deviations.

        Those of λ and ν mean little if some replicates end at a limit: prefer :meth:`conf_int`.

        Returns
        -------
        Series of shape (parameters,)
        """
        return self.replicates.std().rename("std_error")

    def conf_int(self, confidence: float = 0.95) -> pd.DataFrame:
        """Return percentile intervals.

        Parameters
        ----------
        confidence : float, default=0.95
            The share of replicates between the limits.

        Returns
        -------
        DataFrame of shape (parameters, 2)
            ``lower`` and ``upper``.
        """
        check_confidence(confidence)
        tail = (1 - float(confidence)) / 2
        return self.replicates.quantile([tail, 1 - tail]).T.set_axis(["lower", "upper"], axis=1)

    def __repr__(self) -> str:
        table = pd.concat([self.estimates, self.standard_errors(), self.conf_int()], axis=1)
        lines = [
            f"Bootstrap ({self.kind}): {self.n_resamples} replicates, {self.n_failed} failed; "
            "95% percentile intervals",
            table.rename_axis(None).to_string(float_format="{:.5g}".format),
        ]
        lines += [f"{count} failed: {why}" for why, count in self.failures.value_counts().items()]
        return "\n".join(lines)


def _rank(X: Floats) -> int:
    """Count the features that a linear model can tell from each other and from its intercept."""
    spread = np.ptp(X, axis=0)
    varying = X[:, spread > 0]
    scaled = (varying - varying.mean(axis=0)) / spread[spread > 0]
    return int(np.linalg.matrix_rank(scaled)) if scaled.size else 0


def refit_replicate(model: Model, panel: Panel, rng: np.random.Generator) -> Model:
    """Repeat a linearised fit's whole search, or start from an exact fit."""
    start = WarmStart(model.theta, exact=True, other_skewness=True) if model.exact else None
    return refit_model(model, panel, seed=int(rng.integers(2**31)), start=start)


@defer_interrupts
def _replicate(
    estimator: SMSNNLMERegressor, kind: str, seed: int
) -> tuple[Floats, tuple[str, float]] | str:
    """Return one replicate's estimates and its `largest_shift`, or why there are none."""
    model, rng = estimator._model, np.random.default_rng(seed)
    panel = seen = model.training.panel
    try:
        if kind == "parametric":
            panel = panel.recording(simulate(model, panel, Threads(), rng))
        else:
            panel = panel.take(rng.integers(panel.n_subjects, size=panel.n_subjects))
            if model.curve.is_linear and _rank(panel.features) < _rank(seen.features):
                return "A feature is constant or collinear among the subjects drawn."
        refitted = refit_replicate(model, panel, rng)
    except (ValueError, ArithmeticError) as error:
        return f"{type(error).__name__}: {error}"
    if not refitted.diagnosis.converged:
        return "The fit did not converge."
    return estimates(refitted), largest_shift(refitted)


@defer_interrupts
def bootstrap(
    model: SMSNNLMERegressor,
    *,
    kind: str = "parametric",
    n_resamples: int = 999,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: int = 0,
) -> BootstrapResult:
    """Measure a fit's sampling error by refitting it to resampled training data.

    A linearised replicate repeats the whole search for a maximum. An exact one starts from the fit,
    and searches the directions of skewness again. So the result allows for boundaries and for rival
    maxima, which standard errors do not. If over 5% of the replicates fail, a warning says so.
    Every replicate uses the model's `likelihood_` and the arguments that it was fitted with,
    whatever has been set since. Simulated responses are censored at their rows' limits.

    Parameters
    ----------
    model : SMSNNLMERegressor
        A fitted model. It holds its training data, and is not changed.
    kind : {"parametric", "subject"}, default="parametric"
        Simulate new responses from the fit at the same design, or draw whole subjects with
        replacement. The second does not rely on the distribution, but needs more subjects.
    n_resamples : int, default=999
        The number of replicates.
    n_jobs : int, default=None
        The number of joblib workers. Results depend neither on it nor on joblib's backend.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the resampling.
    verbose : int, default=0
        1 shows a progress bar, once the job has run for two seconds.

    Returns
    -------
    BootstrapResult
        The replicates, the failures with their reasons, standard errors and intervals.
    """
    fitted = fitted_model(model)
    fitted.require_training("bootstrap")
    check_choice("kind", kind, ("parametric", "subject"))
    check_count("n_resamples", n_resamples)
    fitted.check_curve()
    if kind == "parametric":
        check_limits_known(fitted.training.panel)
    seeds = as_generator(random_state).integers(2**63, size=n_resamples).tolist()
    task = partial(_replicate, model, kind)
    outcomes = pd.Series(
        run_tasks(task, seeds, n_jobs=n_jobs, verbose=verbose, label="bootstrap"), dtype=object
    ).rename_axis("replicate")
    failed = np.array([isinstance(outcome, str) for outcome in outcomes])
    failures, successes = outcomes[failed].astype(str).rename("reason"), outcomes[~failed]
    if failed.mean() > TOLERATED:
        warn(
            f"{failed.sum()} of {n_resamples} replicates failed, so the rest may understate the "
            f"error. See the result's failures. The commonest is: {failures.mode().iloc[0]}"
        )
    shifts = [one[1] for one in successes]
    # A few of many replicates pass any limit by chance.
    if sum(size > LARGE_SHIFT for _, size in shifts) > TOLERATED * n_resamples:
        warn_of_shifts(shifts, "replicates", "The intervals")
    names = index_of(quantities(fitted))
    replicates = pd.DataFrame([one[0] for one in successes], successes.index, names, dtype=float)
    original = pd.Series(estimates(fitted), names, name="estimate")
    return BootstrapResult(
        kind, original, replicates, failures, coef_names=fitted.schema.coef_names
    )
