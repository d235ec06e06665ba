"""Independent tasks on joblib's active backend, with a line of progress."""

import sys
import time
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from sklearn.utils.parallel import Parallel, delayed

from sksmsn._utils.interrupts import defer_interrupts, interruptibly

T = TypeVar("T")


class _Progress:
    """One line on stderr. A terminal redraws it; a log or a notebook gets one for each tenth."""

    def __init__(self, label: str, total: int) -> None:
        self._label, self._total, self._start = label, total, time.monotonic()
        self._redraw = sys.stderr is not None and sys.stderr.isatty()

    def show(self, done: int) -> None:
        text = f"[sksmsn] {self._label}: {done}/{self._total}"
        if done:
            text += f" in {time.monotonic() - self._start:.1f} s"
        if self._redraw:
            print(f"\r{text}", end="", file=sys.stderr, flush=True)
        elif 10 * done // self._total > 10 * (done - 1) // self._total:
            print(text, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._redraw:
            print(file=sys.stderr, flush=True)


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
    if not (verbose and tasks):
        return interruptibly(Parallel(n_jobs=n_jobs), tasks)
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend returns its results only all at once
        parallel = Parallel(n_jobs=n_jobs)
    progress, results = _Progress(label, len(tasks)), []

    def collect() -> None:
        for result in parallel(tasks):
            results.append(result)
            progress.show(len(results))

    progress.show(0)
    try:
        interruptibly(collect)
    finally:
        progress.close()
    return results
