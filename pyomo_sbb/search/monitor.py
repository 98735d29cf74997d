"""Watch a search for its limits, and report its progress."""

import math
from typing import Protocol

from pyomo_sbb.clock import Clock
from pyomo_sbb.jit import Floats
from pyomo_sbb.memory import MemoryLimit
from pyomo_sbb.options import Options
from pyomo_sbb.tree.incumbent import Incumbent
from pyomo_sbb.tree.result import Observer, Snapshot, Status, stop_reason

_REPORT_EVERY, _MEASURE_EVERY = 1.0, 0.1  # seconds
# After this many regions that could not be split, the gap is not going to close.
_MOST_STUCK = 200


class Watched(Protocol):
    @property
    def nodes(self) -> int: ...
    @property
    def open_nodes(self) -> int: ...
    @property
    def stuck(self) -> int: ...
    @property
    def bound(self) -> float: ...


class Saver(Protocol):
    floor: float  # a bound that earlier solves have proven

    def save(self) -> None: ...
    def save_if_due(self) -> None: ...


class Monitor:
    def __init__(
        self,
        incumbent: Incumbent,
        options: Options,
        clock: Clock,
        observer: Observer | None,
        saver: Saver | None = None,
    ) -> None:
        self._incumbent, self._options, self._clock, self._observer = incumbent, options, clock, observer
        self._saver = saver
        self.floor = -math.inf  # a bound proven outside the tree
        self.search: Watched | None = None
        self.stopped_by: Status | None = None
        self._reported = self._measured = clock.elapsed()
        self._reported_nodes = 0
        self._memory_limit = MemoryLimit(options.memory_limit)
        incumbent.on_improvement = lambda: self.report(incumbent.x)

    @property
    def bound(self) -> float:
        floor = min(max(self.floor, self._saver.floor if self._saver else -math.inf), self._incumbent.value)
        return max(self.search.bound, floor) if self.search else floor

    def report(self, x: Floats | None = None) -> None:
        if self._observer:
            search, self._reported = self.search, self._clock.elapsed()
            self._reported_nodes = search.nodes if search else 0
            counts = (search.nodes, search.open_nodes) if search else (0, 0)
            objective, method = self._incumbent.objective, None if x is None else self._incumbent.method
            try:
                self._observer(
                    Snapshot(self._reported, *counts, objective, min(self.bound, objective), x, method)
                )
            except Exception:  # the user's callback failed, at a moment when the search's state is whole
                if self._saver:
                    self._saver.save()
                raise

    def heartbeat(self, _: Snapshot) -> None:
        """An observer for a solve within this one, which keeps the reports coming."""
        if self._clock.elapsed() > self._reported + _REPORT_EVERY:
            self.report()

    def proceed(self) -> bool:
        """Whether to bound another region; if not, `stopped_by` says why."""
        search, now = self.search, self._clock.elapsed()
        assert search is not None
        if now > self._reported + _REPORT_EVERY or (search.nodes and not self._reported_nodes):
            self.report()
        if self._saver:
            self._saver.save_if_due()
        if self._clock.expired():
            self.stopped_by = stop_reason(self._clock)
        elif self._options.node_limit is not None and search.nodes >= self._options.node_limit:
            self.stopped_by = Status.NODE_LIMIT
        elif search.stuck >= _MOST_STUCK:
            self.stopped_by = Status.STALLED
        elif now > self._measured + _MEASURE_EVERY:
            self._measured = now
            if self._memory_limit.is_reached():
                self.stopped_by = Status.MEMORY_LIMIT
        return self.stopped_by is None
