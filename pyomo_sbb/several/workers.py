"""Lend boxes to workers. A lent box stays open until a report replaces it, so a lost task loses nothing."""

import concurrent.futures
import dataclasses
import logging
import math
import time
from concurrent.futures import Future
from typing import Any, NamedTuple

from pyomo_sbb.clock import Clock
from pyomo_sbb.parallel import coordinator
from pyomo_sbb.parallel.worker import Workshop
from pyomo_sbb.several.domains import keeping_every_point
from pyomo_sbb.several.frontier import Frontier, Part, Queue
from pyomo_sbb.several.goal import Goal
from pyomo_sbb.several.isolation import Isolator
from pyomo_sbb.several.pool import Entry, Pool
from pyomo_sbb.several.state import State

_TASKS_PER_WORKER, _MOST_PARTS = 2, 20
_LOOK_EVERY, _PATIENCE = 0.02, 10.0  # seconds: between counts of the workers, and until a task is recalled
_MOST_FAILURES = 10
_log = logging.getLogger("pyomo_sbb")


class _Task(NamedTuple):
    parts: list[Part]
    entries: list[Entry]
    seconds: float
    time_limit: float
    node_limit: float


class _Report(NamedTuple):
    open: list[Part]
    covered: list[Part]
    undecided: list[Part]
    discarded: float
    entries: list[Entry]  # the new ones
    nodes: int


class _Worker:
    def __init__(self, goal: Goal) -> None:
        self._goal, self._clock = goal, Clock()
        problem = keeping_every_point(goal.literal, goal.options, self._clock)
        self._isolator = Isolator(goal, problem, self._clock)

    def run(self, task: _Task, _: object) -> _Report:
        return _search(self._goal, self._isolator, self._clock, task)


class _Workshop(Workshop):
    """Its setup is a pickled `Goal`."""

    def _new_worker(self, setup: Goal) -> _Worker:
        return _Worker(setup)


def _search(goal: Goal, isolator: Isolator, clock: Clock, task: _Task) -> _Report:
    pool, frontier, nodes = Pool(goal, list(task.entries)), Frontier(Queue(task.parts)), 0
    start = time.perf_counter()
    clock.deadline = start + task.time_limit
    while frontier.open.bound < pool.cutoff and nodes < task.node_limit and not clock.expired():
        isolator.process(frontier.open.pop(), pool, frontier)
        nodes += 1
        if time.perf_counter() > start + task.seconds:
            break
    given = {id(entry.x) for entry in task.entries}
    new = [entry for entry in pool.entries if id(entry.x) not in given]
    return _Report(list(frontier.open), frontier.covered, frontier.undecided, frontier.discarded, new, nodes)


class Lender:
    def __init__(self, goal: Goal, state: State, clock: Clock) -> None:
        self._goal, self._state, self._clock = goal, state, clock
        self._is_wanted = coordinator.is_parallel(goal.options)
        self._crew: Any = None
        self._loans: dict[Future, tuple[float, _Task]] = {}
        self._next_look, self._workers, self._failures = 0.0, 0, 0

    @property
    def lent(self) -> list[Part]:
        return [part for _, task in self._loans.values() for part in task.parts]

    @property
    def promised(self) -> float:
        """The nodes that tasks may yet report."""
        return sum(task.node_limit for _, task in self._loans.values())

    def trade(self, spare_nodes: float) -> int:
        """Merge the reports that have come, and lend more. Returns the nodes that they count."""
        if not self._is_wanted:
            return 0
        self._clock.enter("coordination")
        nodes = self._collect()
        try:
            self._look()
            while len(self._loans) < _TASKS_PER_WORKER * self._workers and self._lend(spare_nodes - nodes):
                pass
        except Exception as error:  # an executor may raise anything once it is broken or shut down
            self._go_on_alone(error)
        return nodes

    def wait(self) -> None:
        self._clock.enter("waiting")
        concurrent.futures.wait(list(self._loans), _LOOK_EVERY, concurrent.futures.FIRST_COMPLETED)

    def close(self) -> None:
        self._state.frontier.open.extend(self.lent)
        self._loans, self._is_wanted, self._workers = {}, False, 0
        crew, self._crew = self._crew, None
        if crew:
            crew.close()

    def _look(self) -> None:
        if self._is_wanted and self._crew is None:
            options = dataclasses.replace(self._goal.options, callback=None, executor=None, debug_point=None)
            self._crew = coordinator.make_crew(self._goal.options, coordinator.DELAY)
            self._crew.start(_Workshop(coordinator.dumps(dataclasses.replace(self._goal, options=options))))
            self._next_look = self._clock.elapsed() + coordinator.DELAY
        if self._crew and self._clock.elapsed() >= self._next_look:
            self._workers, self._next_look = self._crew.ready(), self._clock.elapsed() + _LOOK_EVERY

    def _lend(self, spare_nodes: float) -> bool:
        queue, pool, shares = (
            self._state.frontier.open,
            self._state.pool,
            _TASKS_PER_WORKER * self._workers + 1,
        )
        node_limit = (spare_nodes - self.promised) // shares if spare_nodes < math.inf else math.inf
        if len(queue) < 2 or queue.bound >= pool.cutoff or node_limit < 1:
            return False
        parts = [queue.pop() for _ in range(min(max(len(queue) // shares, 1), _MOST_PARTS))]
        task = _Task(parts, list(pool.entries), self._crew.task_seconds, self._clock.remaining(), node_limit)
        try:
            self._loans[self._crew.submit(task)] = self._clock.elapsed(), task
        except Exception:
            queue.extend(parts)
            raise
        return True

    def _collect(self) -> int:
        frontier, nodes, error = self._state.frontier, 0, None
        for future, (since, task) in list(self._loans.items()):
            if not future.done() and self._clock.elapsed() < since + _PATIENCE:
                continue
            del self._loans[future]
            if not future.done() or future.cancelled() or future.exception():
                error = (future.done() and not future.cancelled() and future.exception()) or TimeoutError()
                self._failures += 1
            elif report := future.result():
                frontier.open.extend(report.open)
                frontier.covered += report.covered
                frontier.undecided += report.undecided
                frontier.discarded = min(frontier.discarded, report.discarded)
                for entry in report.entries:
                    self._state.pool.add(entry)
                nodes, self._failures = nodes + report.nodes, 0
                continue
            frontier.open.extend(task.parts)
        if error and self._failures > _MOST_FAILURES + _TASKS_PER_WORKER * self._workers:
            self._go_on_alone(error)
        return nodes

    def _go_on_alone(self, error: BaseException) -> None:
        _log.warning("The workers cannot be used, and the search goes on without them: %r.", error)
        self.close()
