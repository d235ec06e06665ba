"""Cut a kernel's work into ranges of subjects, for threads and so that Ctrl-C is heard.

Nothing here may change a result. The ranges depend on timings and on the number of threads, so a
kernel that is run from here writes each subject's result and never sums over its range.
"""

import math
from collections.abc import Callable
from typing import Any

from sksmsn._eta.native import Native
from sksmsn._kernels.panel import Panel
from sksmsn._utils.threads import Threads

#: The seconds that one call of a kernel should take at most.
_LONGEST_CALL = 0.1
#: The seconds that a row is assumed to take, before the curve has been timed.
_UNTIMED_ROW = 1e-7
#: A closed-form curve's timing is mostly the overhead of calling it from Python. About this share
#: of it is left when a kernel makes the call.
_SHARE_IN_KERNEL = 0.1
#: The seconds of work above which even a few subjects are shared among threads.
_WORTH_SHARING = 3e-4
#: The seconds above which each thread takes several turns, to even out subjects of unequal cost.
_WORTH_EVENING = 0.02
_TURNS = 4


class Scheduler:
    """Runs kernels over the subjects of one panel."""

    def __init__(self, threads: Threads, curve: Native, panel: Panel) -> None:
        self._threads = threads
        self._curve = curve
        self._n_subjects = panel.n_subjects
        self._n_rows = len(panel.X)

    def over_subjects(self, kernel: Callable[..., Any], *args: Any) -> None:
        """Run ``kernel(*args, lo, hi)``, which does not call the curve."""
        self._threads.over(self._n_subjects, kernel, *args)

    def over_curve(
        self,
        kernel: Callable[..., Any],
        *args: Any,
        calls: float,
        size: int | None = None,
        longest: int | None = None,
    ) -> list[Any]:
        """Run ``kernel(*args, lo, hi)``, and return its result for each range.

        It calls the curve about `calls` times for each of `size` items, by default the subjects.
        No range is longer than `longest`, which is for kernels whose memory grows with it.
        """
        size = self._n_subjects if size is None else size
        if size == 0:
            return []
        curve = self._curve
        threads = self._threads
        if threads.count > 1 and not curve.is_compiled:  # Python runs one thread at a time
            threads = Threads()

        rows_each = 1 + self._n_rows / self._n_subjects
        seconds_each = calls * rows_each * (curve.seconds_per_row or _UNTIMED_ROW)
        most = min(longest or size, 1 + int(_LONGEST_CALL / seconds_each))
        work = size * seconds_each * (1.0 if curve.is_integrated else _SHARE_IN_KERNEL)
        if threads.count > 1 and work > _WORTH_SHARING:
            turns = _TURNS if work > _WORTH_EVENING else 1
            most = min(most, math.ceil(size / (threads.count * turns)))

        results = threads.over(size, kernel, *args, chunk=longest, most=most)
        curve.warn_if_slow(again=False)
        return results
