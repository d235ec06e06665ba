"""The record of a fit: how each run started and ended, and which remedies were used."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto

from sksmsn._solvers.remedies import Remedy


class Status(StrEnum):
    """How a run ended. The estimator's docstring explains each value to users."""

    CONVERGED = auto()
    #: It was still making progress when its iterations ran out.
    MAX_ITER = auto()
    #: Its iterations ran out, and had long ceased to bring it nearer to a fixed point.
    CYCLING = auto()
    #: Its likelihood fell far, or became undefined.
    DIVERGED = auto()
    #: It leaves its point when the tolerance tightens, or when a held break point is freed.
    UNSTABLE = auto()
    #: An exact climb made no more progress, though its score still promised some.
    STALLED = auto()
    #: The data do not determine some coefficient where it came to rest.
    RIDGE = auto()
    #: It was stopped on nearing a fixed point that another run had found.
    DUPLICATE = auto()
    #: It was stopped because another start was far ahead.
    ABANDONED = auto()
    #: For a model that was saved before statuses were recorded.
    NOT_CONVERGED = auto()
    #: There was no run, since the model is from `with_estimates`.
    GIVEN = auto()


@dataclass
class Run:
    """One row of ``solver_report()``. The run that owns it keeps it up to date."""

    stage: str
    start: str
    status: Status = Status.MAX_ITER
    loglik: float = math.nan  # without any penalty
    n_iter: int = 0
    chosen: bool = False


def _say_nothing(verbosity: int, text: str) -> None:
    pass


@dataclass(frozen=True)
class Journal:
    """Collects the runs of one fit, and passes its progress on to `listener`."""

    #: Takes the least `verbose` at which a line is to be printed, and the line.
    listener: Callable[[int, str], None] = _say_nothing
    runs: list[Run] = field(default_factory=list)
    remedies: list[Remedy] = field(default_factory=list)
    #: Added to each stage's name, where runs are not on the fit's own problem.
    aside: str = ""

    def open(self, stage: str, start: str) -> Run:
        """Return a new row for a run that is about to begin."""
        run = Run(f"{stage}, {self.aside}" if self.aside else stage, str(start))
        self.runs.append(run)
        return run

    def note(self, remedy: Remedy) -> None:
        if remedy not in self.remedies:
            self.remedies.append(remedy)

    def say_stage(self, text: str) -> None:
        self.listener(1, text)

    def say_iteration(self, n_iter: int, text: str) -> None:
        self.listener(2, f"  iteration {n_iter}: {text}")

    def for_aside(self, aside: str) -> "Journal":
        """Return a view that writes to the same record, and marks its runs' stages."""
        return replace(self, aside=aside)

    def silenced(self) -> "Journal":
        """Return a view that writes to the same record, and reports no progress."""
        return replace(self, listener=_say_nothing)
