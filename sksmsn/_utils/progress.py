"""The progress of long jobs: of one fit, and of independent tasks on joblib's active backend."""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterable
from threading import current_thread, main_thread
from typing import Any, TypeVar

from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

from sksmsn._utils.interrupts import defer_interrupts, interruptibly

T = TypeVar("T")
#: The seconds for which a job runs before its bar appears, and a fit before its status does.
_DELAY, _FIT_DELAY = 2.0, 5.0


class _Bar(tqdm):
    monitor_interval = 0  # its thread would outlive the job, and make a later fork unsafe


class StatusLine:
    """A line on standard error that says what a job is doing, once it has run for a while."""

    def __init__(self, verbose: int, job: str = "fitting", text: str = "starting") -> None:
        # A worker's line would be written over those of the others.
        alone = multiprocessing.parent_process() is None and current_thread() is main_thread()
        self._shown, self._job, self._text = alone and verbose == 0, job, text
        self._start = time.monotonic()
        self._bar: Any = None

    def __enter__(self) -> "StatusLine":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def update(self, text: str | None = None) -> None:
        """Note what the job is doing, or with no text, that it is still going."""
        self._text, elapsed = text or self._text, time.monotonic() - self._start
        if not self._shown or elapsed < _FIT_DELAY:
            return
        line = f"[sksmsn] {self._job} for {elapsed:.0f} s: {self._text.strip()}"
        if self._bar is None:
            # A log file keeps every state of the line, so it gets fewer.
            pause = 0.5 if getattr(sys.stderr, "isatty", bool)() else 5.0
            options = {"mininterval": pause, "miniters": 0, "leave": False}
            self._bar = _Bar(desc=line, bar_format="{desc}", **options)
        self._bar.set_description_str(line, refresh=False)
        self._bar.update()


@defer_interrupts
def run_tasks(
    function: Callable[[Any], T],
    items: Iterable[Any],
    *,
    n_jobs: int | None,
    verbose: int,
    label: str,
) -> list[T]:
    """Return ``[function(item) for item in items]``, computed on joblib's active backend.

    Workers get the caller's scikit-learn configuration and warning filters. An exception in a task
    is raised here, so a task that may fail should return its failure instead.
    """
    tasks = [delayed(function)(item) for item in items]
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator" if verbose else "list")
    except ValueError:  # the multiprocessing backend returns its results only all at once
        parallel = Parallel(n_jobs=n_jobs)

    def collect() -> list[T]:
        results = []
        with _Bar(
            total=len(tasks), desc=label, delay=_DELAY, miniters=1, disable=not verbose
        ) as bar:
            for result in parallel(tasks):
                results.append(result)
                bar.update()
        return results

    return interruptibly(collect)
