"""Independent tasks on joblib's active backend, with a progress bar."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

from sksmsn._utils.interrupts import defer_interrupts, interruptibly

T = TypeVar("T")
#: The seconds for which a job runs before its bar appears.
_DELAY = 2.0


class _Bar(tqdm):
    monitor_interval = 0  # its thread would outlive the job, and make a later fork unsafe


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
