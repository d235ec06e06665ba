"""Share subjects among threads, in chunks that do not depend on the number of threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from joblib import effective_n_jobs

from sksmsn._utils.interrupts import check_interrupt

T = TypeVar("T")
CHUNK = 1024
#: The seconds that one call of a kernel should take at most.
_LONGEST = 0.1


class Threads:
    """A pool that lives for one call. Numba's own threads are not safe after a fork."""

    def __init__(self, n_jobs: int | None = None) -> None:
        count = 1 if n_jobs in (None, 1) else effective_n_jobs(n_jobs)
        self._pool = ThreadPoolExecutor(count) if count > 1 else None

    def __enter__(self) -> "Threads":
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """Apply `function` to each item, in order. It must not use this pool itself."""
        alone = self._pool is None or len(items) < 2
        results = []
        for result in (map if alone else self._pool.map)(function, items):  # type: ignore[union-attr]
            check_interrupt()
            results.append(result)
        return results

    def over(
        self, size: int, kernel: Callable[..., T], *args: Any, chunk: int = CHUNK,
        seconds: float = 0.0,
    ) -> list[T]:  # fmt: skip
        """Call ``kernel(*args, lo, hi)`` on consecutive ranges that cover `size` subjects.

        `seconds` estimates one subject's cost, and shortens the ranges so that Ctrl-C is heard.
        It varies from run to run, so a kernel that sums over its range must not be given it.
        """
        # Large problems take longer chunks, so that the pool's overhead stays small.
        chunk = min(max(chunk, -(-size // 24)), 1 + int(_LONGEST / (seconds + 1e-12)))
        if size <= chunk:
            result = kernel(*args, 0, size)
            check_interrupt()
            return [result]
        return self.map(lambda lo: kernel(*args, lo, min(lo + chunk, size)), range(0, size, chunk))
