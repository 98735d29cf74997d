"""The coordinator's side: between its own nodes, it merges reports and lends out the best regions.

A lent region stays in the tree, and in the global bound, until a report replaces it. So a task that is lost,
late or cut short by a limit needs no more than to be recalled.
"""

import contextlib
import dataclasses
import logging
import math
import pickle
import queue
from concurrent.futures import CancelledError, Future
from typing import NamedTuple, Protocol

from pyomo_sbb.jit import Ints
from pyomo_sbb.options import OptionError, Options
from pyomo_sbb.parallel.executors import DaskCrew, ExecutorCrew
from pyomo_sbb.parallel.messages import (
    Report,
    Setup,
    Task,
    add_pseudo_costs,
    nonzeros,
    pack,
    pseudo_costs,
    unpack,
)
from pyomo_sbb.parallel.processes import ProcessCrew
from pyomo_sbb.parallel.worker import Workshop
from pyomo_sbb.search.monitor import Monitor
from pyomo_sbb.search.search import Search
from pyomo_sbb.tree.problem import Problem
from pyomo_sbb.tree.tree import Region, differences
from pyomo_sbb.tree.witness import ExcludedPoint

INF = math.inf
# Seconds: before which a solve involves no worker, and between looks for ones that have become ready.
DELAY, _LOOK_EVERY = 0.1, 0.02
# With a second task queued, a worker need not wait for the coordinator to finish a node.
_TASKS_PER_WORKER = 2
# A task has a region for every so many nodes that it has time for. Fewer would stray from best-first order.
_NODES_PER_REGION = 3
_SMALL_CREW = 8
# With this many regions left here, a worker may keep its own for as long as the coordinator is busy.
_PLENTY = 10
# A task is recalled after so many seconds, and so many times what tasks have lately taken.
_PATIENCE, _PATIENCE_FACTOR = 3.0, 10
_MOST_FAILURES = 10  # in a row, beyond the tasks that can be lost at once
_log = logging.getLogger("pyomo_sbb")


class Crew(Protocol):
    """Somewhere to run tasks. No method waits for a worker."""

    task_seconds: float

    def start(self, workshop: Workshop) -> None: ...
    def ready(self) -> int:
        """The number of workers that can take a task now."""

    def submit(self, task: Task) -> Future:
        """For a `Report`, or for None if the task was not run."""

    def close(self) -> None: ...


class _Loan(NamedTuple):
    since: float
    cuts: Ints  # the pooled rows that went with it
    node_limit: float


def check_portable(options: Options) -> None:
    """Refuse at once what could not be sent to a worker later."""
    for name in ("lp_solver", "local_solver") if is_parallel(options) else ():
        try:
            if getattr(options, name):
                dumps(getattr(options, name))
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise OptionError(f"Option '{name}' cannot be sent to workers: {error}.") from None


def is_parallel(options: Options) -> bool:
    return options.threads > 1 or options.executor is not None


def dumps(value: object) -> bytes:
    import cloudpickle  # unlike pickle, it can send a function from a notebook

    return cloudpickle.dumps(value)


def make_crew(options: Options, delay: float) -> Crew:
    if options.executor is None:
        return ProcessCrew(options.threads - 1, delay, light=not (options.lp_solver or options.local_solver))
    kind = DaskCrew if hasattr(options.executor, "get_executor") else ExecutorCrew
    return kind(options.executor, options.threads - 1 or None)


class Coordinator:
    """Run the search with this `proceed` in place of the monitor's, and `close` it whatever happens."""

    def __init__(self, problem: Problem, search: Search, monitor: Monitor) -> None:
        self._problem, self._search, self._monitor = problem, search, monitor
        self._tree, self._clock = search.tree, search.clock
        self._crew: Crew | None = make_crew(search.options, DELAY - self._clock.elapsed())
        self._next_look, self._workers, self._failures = DELAY, 0, 0
        self._root: Setup | None = None
        self._shared = 0  # the pooled rows that every worker has
        self._loans: dict[Future, _Loan] = {}  # a recalled one stays until its worker is free
        self._done: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._node_seconds, self._turnaround = INF, 0.0

    def proceed(self) -> bool:
        """Whether to bound a region here. While all are lent, this waits."""
        timeout = 0.0
        while True:
            if timeout or not self._done.empty():
                self._collect(timeout)
            if not len(self._tree) or not self._monitor.proceed():
                return False
            if self._clock.elapsed() >= self._next_look:
                self._look()
            while len(self._loans) < _TASKS_PER_WORKER * self._workers and self._lend():
                pass
            if self._tree.at_hand and self._spare_nodes() > 0:
                return True
            timeout = _LOOK_EVERY

    def close(self) -> None:
        self._workers = 0
        for future in list(self._tree.lent):
            self._tree.recall(future)
        crew, self._crew = self._crew, None
        if crew:
            crew.close()

    def _spare_nodes(self) -> float:
        limit = self._search.options.node_limit
        if limit is None:
            return INF
        return limit - self._search.nodes - sum(self._loans[future].node_limit for future in self._tree.lent)

    def _look(self) -> None:
        self._clock.enter("coordination")
        now = self._clock.elapsed()
        self._next_look = now + _LOOK_EVERY
        for future in list(self._tree.lent):
            if now - self._loans[future].since > _PATIENCE + _PATIENCE_FACTOR * self._turnaround:
                self._tree.recall(future)
        if self._crew is None:
            return
        workshop = None if self._root else self._workshop()
        try:
            if workshop:
                self._crew.start(workshop)
            self._workers = self._crew.ready()
        except Exception as error:  # an executor may raise anything once it is broken or shut down
            self._go_on_alone(error)

    def _workshop(self) -> Workshop:
        search, tree = self._search, self._tree
        first = tree.first_box
        options = dataclasses.replace(search.options, callback=None, executor=None)
        root_box = tree.box(tree.regions()[0].root()) or first
        self._root = Setup(self._problem, options, first, root_box, search.export_root())
        self._shared = search.relaxation.pool.height
        return Workshop(dumps(self._root))

    def _lend(self) -> bool:
        """Whether there was enough work to give a task away."""
        search, tree, parts = self._search, self._tree, _TASKS_PER_WORKER * self._workers + 1
        assert self._crew is not None and self._root is not None
        # A large crew gets longer tasks of no more regions, so that no more are lent in a second.
        seconds = self._crew.task_seconds * max(1.0, self._workers / _SMALL_CREW)
        count = min(self._crew.task_seconds / self._node_seconds / _NODES_PER_REGION, tree.at_hand / parts)
        node_limit = INF if search.options.node_limit is None else self._spare_nodes() // parts
        if tree.at_hand < 2 or node_limit < 1:
            return False
        self._clock.enter("coordination")
        regions, boxes = [], []
        for region in tree.take(max(1, int(count))):
            if not search.incumbent.prunes(region.bound) and (box := tree.box(region)):
                regions.append(region)
                boxes.append(differences(self._root.root_box, box))
        if not regions:
            return True
        parcel, cuts = pack(regions, search.relaxation.pool, self._shared)
        costs = nonzeros(pseudo_costs(search.brancher))
        time_limit, may_last = self._clock.remaining(), tree.at_hand >= _PLENTY
        task = Task(boxes, parcel, search.incumbent.x, costs, seconds, time_limit, node_limit, may_last)
        try:
            future = self._crew.submit(task)
        except Exception as error:  # as in `_look`
            for region in regions:
                tree.push(region)
            self._go_on_alone(error)
            return False
        tree.lend(future, regions)
        self._loans[future] = _Loan(self._clock.elapsed(), cuts, node_limit)
        future.add_done_callback(self._done.put)
        return True

    def _collect(self, timeout: float) -> None:
        self._clock.enter("waiting")
        futures: list[Future] = []
        with contextlib.suppress(queue.Empty):
            while True:
                futures.append(self._done.get(timeout=0.0 if futures else timeout))
        self._clock.enter("coordination")
        for future in futures:
            error = CancelledError("its task was cancelled") if future.cancelled() else future.exception()
            if isinstance(error, ExcludedPoint):
                raise error
            if error:
                self._note_failure(error)
            elif report := future.result():
                self._merge(future, report)
            self._tree.recall(future)
            del self._loans[future]

    def _merge(self, future: Future, report: Report) -> None:
        search, incumbent, loan = self._search, self._search.incumbent, self._loans[future]
        self._failures = 0
        self._turnaround = max(0.9 * self._turnaround, self._clock.elapsed() - loan.since)
        if report.nodes:
            latest, usual = report.seconds / report.nodes, self._node_seconds
            self._node_seconds = latest if usual == INF else 0.8 * usual + 0.2 * latest
        if report.point is not None:
            best, incumbent.seeker = incumbent.value, report.method
            if incumbent.offer(report.point, complete=True) < best:
                incumbent.is_local_optimum = report.is_local_optimum
        if future not in self._tree.lent:
            return
        nodes = self._tree.settle(future)
        for region in nodes:
            region.warm = region.local_point = region.origin = None
        for parent, changes in zip(report.parents, report.changes, strict=True):
            # A node without changes would only lengthen the way to the root.
            nodes.append(Region(nodes[parent], changes, -INF) if changes else nodes[parent])
        regions = [nodes[place] for place in report.places]
        unpack(report.parcel, regions, search.relaxation.pool, self._shared, loan.cuts)
        for region in regions:
            self._tree.push(region)
        incumbent.abandon(report.discarded)
        add_pseudo_costs(search.brancher, report.pseudo_costs)
        search.nodes += report.nodes
        search.stuck += report.stuck
        search.heuristics.work_elsewhere += report.work

    def _note_failure(self, error: BaseException) -> None:
        self._failures, self._next_look = self._failures + 1, 0.0
        if self._crew and self._failures == 1:
            _log.warning("A worker failed, and its regions will be searched again: %r.", error)
        if self._crew and self._failures > _MOST_FAILURES + _TASKS_PER_WORKER * self._workers:
            self._go_on_alone(error)

    def _go_on_alone(self, error: BaseException) -> None:
        _log.warning("The workers cannot be used, and the search goes on without them: %r.", error)
        self.close()
