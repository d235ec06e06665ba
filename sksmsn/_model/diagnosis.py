"""How a fit went, as codes and numbers. `advice.py` words them when they are shown."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from sksmsn._solvers.driver import Outcome, Switch
from sksmsn._solvers.journal import Journal, Run, Status
from sksmsn._utils.typing import Floats

_COLUMNS = {
    "stage": object,
    "start": object,
    "status": object,
    "loglik": float,
    "n_iter": int,
    "chosen": bool,
}


class Competitor(NamedTuple):
    """Another value of a coefficient, at which the model fits about as well."""

    coefficient: int
    value: float


@dataclass(frozen=True)
class Diagnosis:
    """What the solver found out besides the estimates."""

    status: Status
    n_iter: int
    runs: tuple[Run, ...] = ()
    remedies: tuple[str, ...] = ()  # the names of those that were used
    switch: Switch | None = None
    ridge: Floats | None = None  # (p,): each coefficient's share in what the data leave open
    shift: Floats | None = None  # (p,): how far going exact would move β, in standard errors
    open_scale: bool = False  # whether σ² may rest on a few subjects that agree by chance
    competitor: Competitor | None = None
    #: Pickles before format 4 hold these two as sentences, and not the facts behind them.
    saved_failure: str = ""
    saved_competitor: str = ""

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    def report(self) -> pd.DataFrame:
        """Return the table of runs."""
        rows = [vars(run) | {"status": run.status.value} for run in self.runs]
        table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS).rename_axis("run")
        table.attrs = {"remedies": list(self.remedies)}
        return table


def diagnose(outcome: Outcome, journal: Journal) -> Diagnosis:
    fit = outcome.fit
    competitor = None
    if fit.converged and fit.competitors:
        j = fit.competitors[0].coefficient
        competitor = Competitor(j, float(fit.competitors[0].theta.beta[j]))
    return Diagnosis(
        status=fit.status,
        n_iter=fit.n_iter,
        runs=tuple(journal.runs),
        remedies=tuple(remedy.value for remedy in journal.remedies),
        switch=outcome.switch,
        ridge=fit.ridge,
        shift=outcome.shift,
        open_scale=outcome.open_scale,
        competitor=competitor,
    )
