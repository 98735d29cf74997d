"""The time limit and the request to stop, as every phase of a solve sees them."""

import contextlib
import math
import time
from collections import defaultdict
from collections.abc import Iterator


class Stopped(Exception):
    """Raised by phases that have no partial result to return."""


class Clock:
    def __init__(self, limit: float | None = None) -> None:
        self.start = time.perf_counter()
        self._limit = math.inf if limit is None else limit
        self.deadline = self.start + self._limit
        self.interrupted = False
        self.phases: dict[str, float] = defaultdict(float)
        self._phase, self._since = "translation", self.start

    def enter(self, phase: str) -> None:
        """Charge the time from now on to `phase`."""
        now = time.perf_counter()
        self.phases[self._phase] += now - self._since
        self._phase, self._since = phase, now

    def elapsed(self) -> float:
        return time.perf_counter() - self.start

    def remaining(self) -> float:
        return max(self.deadline - time.perf_counter(), 0.0)

    def expired(self) -> bool:
        return self.interrupted or time.perf_counter() >= self.deadline

    def extend_to(self, limit: float | None) -> None:
        """Replace the time limit, which still counts from the start."""
        self._limit = math.inf if limit is None else limit
        self.deadline = self.start + self._limit

    def limited_to(self, share: float) -> contextlib.AbstractContextManager[None]:
        """For a step that may take this share of the whole time limit."""
        return self._ending_at(time.perf_counter() + share * self._limit)

    def at_most(self, seconds: float) -> contextlib.AbstractContextManager[None]:
        """For a step that might never end."""
        return self._ending_at(time.perf_counter() + seconds)

    def holding_back(self, share: float) -> contextlib.AbstractContextManager[None]:
        """For a step that must leave this share of the time limit."""
        return self._ending_at(self.start + (1 - share) * self._limit)

    @contextlib.contextmanager
    def _ending_at(self, moment: float) -> Iterator[None]:
        deadline, self.deadline = self.deadline, min(self.deadline, moment)
        try:
            yield
        finally:
            self.deadline = deadline

    def check(self) -> None:
        if self.expired():
            raise Stopped
