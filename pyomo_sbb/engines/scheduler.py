"""Leave HiGHS's scheduler as it was found.

HiGHS keeps one for each thread that runs it. The first run fixes its number of workers, by default half the
cores, and a later run that asks for another number is refused. So a scheduler that is missing is made here
without workers, and removed afterwards. One with workers is the user's: LPs run on it and give it no task.
"""

import inspect
import threading
from typing import Any

import highspy


def new_highs() -> Any:
    highs = highspy.Highs()
    highs.disableCallbacks()  # the class's own would refer back to it, while the collector is paused
    highs.setOptionValue("output_flag", False)
    return highs


class _Scheduler(threading.local):
    """HiGHS runs within `with SCHEDULER`, after `claim`. An outer `with` keeps one claim for many runs."""

    _depth = 0
    _is_serial: bool | None = None  # None until it is claimed
    _probe: Any = None

    def __enter__(self) -> None:
        self._depth += 1

    def claim(self) -> bool:
        """Whether this thread's scheduler is without workers."""
        if self._is_serial is None:
            if self._probe is None:
                self._probe = new_highs()
                self._probe.setOptionValue("threads", 1)
            self._is_serial = self._probe.run() != highspy.HighsStatus.kError
        return self._is_serial

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if not self._depth:
            is_serial, self._is_serial = self._is_serial, None
            if is_serial and not _called_by_highs():
                highspy.Highs.resetGlobalScheduler(True)


def _called_by_highs() -> bool:
    """A solve of the user's that has called back is still using the scheduler."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") != highspy.Highs.__module__:
        frame = frame.f_back
    return frame is not None


SCHEDULER = _Scheduler()
