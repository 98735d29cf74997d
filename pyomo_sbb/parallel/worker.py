"""A worker's side: the serial search, run for a short while on regions that the coordinator lends."""

import math
import pickle
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.scheduler import SCHEDULER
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
from pyomo_sbb.search.search import Search
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tree.incumbent import Incumbent
from pyomo_sbb.tree.tree import Region, Tree, ancestry
from pyomo_sbb.version import __version__

# In units of a task's time: how long a dive may go on, and a worker that would else wait for its next task.
_DIVING_SPAN, _LONGEST_SPAN = 3, 20
# A plain executor cannot be told that a solve is over, so each of its processes keeps only the latest.
_MOST_KEPT = 4
_kept: dict[str, "Workshop"] = {}
_keeping = threading.Lock()


class Worker:
    def __init__(self, setup: Setup) -> None:
        problem, options, self._clock = setup.problem, setup.options, Clock()
        incumbent = Incumbent(problem, options)
        self._search = Search(
            problem, Propagator(problem.form), setup.first_box, incumbent, options, self._clock
        )
        self._search.adopt_root(setup.root, setup.root_box)
        self._search.heuristics.leave_out_searches()  # the coordinator runs them
        self._root_box, self._shared = setup.root_box, self._search.relaxation.pool.height

    def run(self, task: Task, has_next: Callable[[], bool]) -> Report:
        search, start = self._search, time.perf_counter()
        incumbent, pool, tree = search.incumbent, search.relaxation.pool, Tree(self._root_box)
        self._clock.deadline = start + task.time_limit
        search.tree, search.nodes, search.stuck, incumbent.discarded = tree, 0, 0, math.inf
        given = math.inf if task.point is None else incumbent.offer(task.point, complete=True)
        for array in search.brancher.sums():
            array.fill(0.0)
        add_pseudo_costs(search.brancher, task.pseudo_costs)
        before = pseudo_costs(search.brancher)
        anchors = [Region(None, box, -math.inf) for box in task.boxes]
        regions = [Region(anchor, b"", -math.inf) for anchor in anchors]
        pool.height = self._shared  # the last task's cuts have left with its regions
        unpack(task.parcel, regions, pool, self._shared)
        known, work = pool.height, search.bounder.lp.work
        for region in reversed(regions):
            tree.push(region)

        def proceed() -> bool:
            # A dive may go on for longer, since it would not be taken up again.
            taken = (time.perf_counter() - start) / task.seconds
            in_time = taken < (_DIVING_SPAN if tree.diving else 1) or (
                task.may_last and taken < _LONGEST_SPAN and not has_next()
            )
            return (
                search.nodes < task.node_limit and (in_time or not search.nodes) and not self._clock.expired()
            )

        search.run(proceed)
        left = [region for region in tree.regions() if not incumbent.prunes(region.bound)]
        nodes, parents, places = ancestry(left, {anchor: k for k, anchor in enumerate(anchors)})
        return Report(
            parents=parents,
            changes=[node.changes for node in nodes],
            places=places,
            parcel=pack(left, pool, known)[0],
            point=incumbent.x if incumbent.value < given else None,
            method=incumbent.method,
            is_local_optimum=incumbent.is_local_optimum,
            pseudo_costs=nonzeros(pseudo_costs(search.brancher) - before),
            discarded=incumbent.discarded,
            nodes=search.nodes,
            stuck=search.stuck,
            work=search.bounder.lp.work - work,
            seconds=time.perf_counter() - start,
        )


class Workshop:
    """One solve's pickled `Setup` in one process, with a `Worker` for each thread that has needed one."""

    def __init__(self, setup: bytes, version: str = __version__) -> None:
        self._setup, self._version = setup, version
        self._idle: list[Worker] = []

    def __reduce__(self) -> tuple:
        return type(self), (self._setup, self._version)

    def _new_worker(self, setup: Any) -> Any:
        return Worker(setup)

    def run(self, task: Task | None, has_next: Callable[[], bool] = lambda: True) -> Report | None:
        """Without a task, only get ready. `has_next` says whether another task is waiting."""
        if self._version != __version__:
            raise RuntimeError(f"a worker has pyomo_sbb {__version__}, and the solve {self._version}")
        with np.errstate(all="ignore"), SCHEDULER:
            try:
                worker = self._idle.pop()
            except IndexError:
                worker = self._new_worker(pickle.loads(self._setup))
            report = worker.run(task, has_next) if task else None
        self._idle.append(worker)
        return report


def run_kept(solve: str, workshop: Workshop | None, task: Task | None) -> Report | None:
    """Run a task on a plain executor. None if this process has yet to be sent the solve's workshop."""
    with _keeping:
        workshop = _kept.pop(solve, workshop)
        if workshop is None:
            return None
        _kept[solve] = workshop
        if len(_kept) > _MOST_KEPT:
            del _kept[next(iter(_kept))]
    return workshop.run(task)


def forget(solve: str) -> None:
    with _keeping:
        _kept.pop(solve, None)
