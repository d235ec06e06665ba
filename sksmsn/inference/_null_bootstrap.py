"""The law of a likelihood-ratio statistic under the null hypothesis, by simulation."""

from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sksmsn._estimator import SMSNNLMERegressor
from sksmsn._model.pairing import matching_rows
from sksmsn._model.simulation import check_limits_known, simulate
from sksmsn._utils.arguments import as_generator
from sksmsn._utils.interrupts import defer_interrupts
from sksmsn._utils.progress import run_tasks
from sksmsn._utils.threads import Threads
from sksmsn._utils.typing import Floats, Ints
from sksmsn.inference._bootstrap import TOLERATED, refit_replicate


class Null(NamedTuple):
    """The replicates' statistics, and any reason to doubt them."""

    statistics: Floats
    caveats: list[str]

    def pvalue(self, statistic: float, tie: float) -> float:
        """Count the data as one replicate more (Davison and Hinkley, 1997, section 4.2).

        On a boundary many statistics are zero but for rounding, so those within `tie` count too.
        """
        if not len(self.statistics):
            return np.nan
        return (1 + int(np.sum(self.statistics >= statistic - tie))) / (1 + len(self.statistics))


@defer_interrupts
def _statistic(
    reduced: SMSNNLMERegressor, full: SMSNNLMERegressor, rows: Ints, seed: int
) -> float | str:
    """Return one replicate's statistic, or why there is none."""
    rng = np.random.default_rng(seed)
    small = reduced._model
    logliks = []
    try:
        y = simulate(small, small.training.panel, Threads(), rng)
        for model, responses in (small, y), (full._model, y[rows]):
            refitted = refit_replicate(model, model.training.panel.recording(responses), rng)
            if not refitted.diagnosis.converged:
                return "The fit did not converge."
            logliks.append(refitted.loglik)
    except (ValueError, ArithmeticError) as error:
        return f"{type(error).__name__}: {error}"
    return 2 * (logliks[1] - logliks[0])


def null_statistics(
    reduced: SMSNNLMERegressor,
    full: SMSNNLMERegressor,
    n_resamples: int,
    n_jobs: int | None,
    random_state: Any,
    verbose: int,
) -> Null:
    """Refit both models to responses that are simulated from the reduced one."""
    for model in reduced._model, full._model:
        model.check_curve()
        check_limits_known(model.training.panel)
    task = partial(_statistic, reduced, full, matching_rows(reduced._model, full._model))
    seeds = as_generator(random_state).integers(2**63, size=n_resamples).tolist()
    outcomes = run_tasks(task, seeds, n_jobs=n_jobs, verbose=verbose, label="bootstrap")
    failures = Counter(one for one in outcomes if isinstance(one, str))
    caveats = []
    if failures.total() > TOLERATED * n_resamples:
        commonest = failures.most_common(1)[0][0]
        caveats.append(f"{failures.total()} of {n_resamples} replicates failed. {commonest}")
    return Null(np.array([one for one in outcomes if not isinstance(one, str)]), caveats)
