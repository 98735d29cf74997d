"""One search of one reformulation, from its first propagation to what it has proven."""

import contextlib
import dataclasses
import heapq
import math
from collections.abc import Callable, Iterator

import numpy as np

from pyomo_sbb.clock import Clock, Stopped
from pyomo_sbb.drive.checkpoint import Checkpoint
from pyomo_sbb.drive.checkpoint_file import Saved
from pyomo_sbb.drive.components import NODES_BEFORE, Solve, solve_apart
from pyomo_sbb.drive.dynamic_program import minimize_by_tables
from pyomo_sbb.drive.milp import HighsSearch, suits_highs
from pyomo_sbb.drive.obstacles import find_obstacles
from pyomo_sbb.drive.ray import has_improving_ray, is_origin, without_objective
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.parallel.coordinator import Coordinator, is_parallel
from pyomo_sbb.search.monitor import Monitor
from pyomo_sbb.search.search import Search
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tree.incumbent import Incumbent
from pyomo_sbb.tree.problem import Problem
from pyomo_sbb.tree.result import Observer, Result, Status, stop_reason
from pyomo_sbb.tree.start import Start

INF = math.inf
# A point is polished unless the bound is within these shares of its objective, or of the absolute gap.
_POLISHED, _POLISHED_SHARE = 1e-8, 0.01
_POLISHING_SHARE = 0.02  # of the time limit
_WEAK_REGIONS = 5  # so many are examined for the advice on an open gap
_ORIGIN_NODES = 30  # for a search that only looks for a ray's origin


class Attempt:
    """`slack` is how far the problem's rows were widened from the model's."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        clock: Clock,
        observer: Observer | None,
        saved: Saved | None = None,
        slack: float = 0.0,
    ) -> None:
        clock.enter("set-up")
        self._problem, self._options, self._clock = problem, options, clock
        self._observer, self._saved, self._slack = observer, saved, slack
        self._incumbent = incumbent = Incumbent(problem, options)
        self._checkpoint = Checkpoint(saved, problem, incumbent, options, slack) if saved else None
        self._monitor = Monitor(incumbent, options, clock, observer, self._checkpoint)
        self._propagator, self._box = Propagator(problem.form), problem.form.box.copy()

    def run(self, start: Start, solve_part: Solve) -> Result:
        incumbent = self._incumbent
        if start.point is not None:
            report, incumbent.on_improvement = incumbent.on_improvement, lambda: None
            incumbent.offer(start.point, complete=True)
            incumbent.on_improvement = report
        if self._checkpoint:
            self._checkpoint.restore_incumbent()
        if start.is_given:
            incumbent.seeker = "start"
            incumbent.offer(np.nan_to_num(start.values), complete=True)
        return (
            self._without_search()
            or self._by_tables()
            or self._by_highs()
            or self._by_search(start, solve_part)
        )

    @property
    def _resumes_a_tree(self) -> bool:
        return self._checkpoint is not None and self._checkpoint.has_tree

    def _without_search(self) -> Result | None:
        incumbent, (lower, upper) = self._incumbent, self._box
        has_room = ((lower <= upper) & (lower < INF) & (upper > -INF)).all()
        if not (has_room and self._propagator.tighten(self._box)):
            if incumbent.x is None:
                return Result(Status.INFEASIBLE, bound=INF)
            return Result(Status.STALLED, incumbent.x, incumbent.objective)  # the point outranks the proof
        return self._conclude(0, None) if self._checkpoint and self._checkpoint.finished else None

    def _by_tables(self) -> Result | None:
        if not self._options.dynamic_program or self._options.node_limit == 0:
            return None
        if (minimum := minimize_by_tables(self._problem.form, self._box, self._clock)) is None:
            return None
        self._incumbent.seeker = "dynamic program"
        self._incumbent.offer(minimum.point)
        self._incumbent.trust_zero()
        self._monitor.floor = self._incumbent.proven(minimum.bound)
        if (result := self._conclude(1, None)).status is not Status.OPTIMAL:
            return None
        if self._checkpoint:
            self._checkpoint.save()
        return result

    def _by_highs(self) -> Result | None:
        form, options = self._problem.form, self._options
        if self._resumes_a_tree or not suits_highs(form, self._box, options):
            return None
        highs = HighsSearch()
        highs.run(form, self._box, self._incumbent, self._monitor, options, self._clock)
        if self._checkpoint:
            self._checkpoint.save()
        result = self._conclude(highs.nodes, self._monitor.stopped_by)
        return None if result.status is Status.STALLED else result

    def _by_search(self, start: Start, solve_part: Solve) -> Result:
        problem, incumbent, monitor, clock = self._problem, self._incumbent, self._monitor, self._clock
        try:
            clock.check()
            search = Search(problem, self._propagator, self._box, incumbent, self._options, clock)
        except Stopped:
            return self._conclude(0, stop_reason(clock))
        monitor.search = search
        search.heuristics.tools.start = start
        with _driver(problem, search, monitor) as proceed, clock.holding_back(_POLISHING_SHARE):
            search.run(lambda: not search.nodes and monitor.proceed())
            if self._is_unbounded(search, solve_part):
                return Result(Status.UNBOUNDED, incumbent.x, incumbent.objective, -INF, search.nodes)
            if self._checkpoint:
                self._checkpoint.resume(search)
            if self._options.components and not self._resumes_a_tree:
                self._try_parts(search, solve_part)
            search.run(proceed)
        self._polish(search)
        if self._checkpoint:
            self._checkpoint.save()
        result = self._conclude(search.nodes, monitor.stopped_by)
        if result.status is Status.STALLED and incumbent.discarded_too_much and incumbent.x is not None:
            return self._again(start.after(result), search.nodes, solve_part)
        self._add_findings(result, search)
        return result

    def _try_parts(self, search: Search, solve_part: Solve) -> None:
        monitor = self._monitor
        search.run(lambda: search.nodes < NODES_BEFORE and monitor.proceed())
        if len(search.tree) and monitor.proceed():
            solve_apart(search, monitor, solve_part)

    def _polish(self, search: Search) -> None:
        incumbent = self._incumbent
        self._clock.enter("heuristics")
        close = max(_POLISHED * abs(incumbent.value), _POLISHED_SHARE * incumbent.gap(0.0))
        if not self._clock.expired() and incumbent.value - search.bound > close:
            search.heuristics.polish()

    def _again(self, start: Start, nodes: int, solve_part: Solve) -> Result:
        limit = self._options.node_limit
        options = dataclasses.replace(self._options, node_limit=limit and max(limit - nodes, 0))
        attempt = Attempt(self._problem, options, self._clock, self._observer, self._saved, self._slack)
        result = attempt.run(start, solve_part)
        result.nodes += nodes
        return result

    def _conclude(self, nodes: int, stopped_by: Status | None) -> Result:
        incumbent = self._incumbent
        bound, status = min(self._monitor.bound, incumbent.value), stopped_by or Status.STALLED
        if incumbent.x is None:
            status = Status.INFEASIBLE if bound == INF else status
        elif incumbent.value - bound <= incumbent.gap(incumbent.value):
            status = Status.OPTIMAL
        return Result(status, incumbent.x, incumbent.objective, min(bound, incumbent.objective), nodes)

    def _add_findings(self, result: Result, search: Search) -> None:
        """What the search can tell about a gap that it has not closed."""
        result.empty = not search.relaxed_point_found
        if self._is_unbounded(search):
            result.status = Status.UNBOUNDED
        elif result.status not in (Status.OPTIMAL, Status.INFEASIBLE):
            n, tree = self._problem.literal.n_original, search.tree
            lowest = heapq.nsmallest(_WEAK_REGIONS, tree.regions(), key=lambda region: region.bound)
            boxes = [box for region in lowest if (box := tree.box(region))]
            result.weakest = boxes[0].first(n) if boxes else None
            # A region that could not be split is not in the tree, so the first box stands in for it.
            boxes = boxes if boxes and not search.stuck else [self._box]
            found = find_obstacles(self._propagator, boxes, result.bound > -INF)
            result.unbounded, result.at_poles = ([j for j in part if j < n] for part in found)

    def _is_unbounded(self, search: Search, solve_part: Solve | None = None) -> bool:
        """With `solve_part`, an origin for the ray is looked for if the search has met none."""
        if search.bound > -INF or not (search.nodes or self._incumbent.x is not None):
            return False
        if not has_improving_ray(search.form, self._options, self._clock):
            return False
        if any(map(self._is_origin, (self._incumbent.first, self._incumbent.x))):
            return True
        if solve_part is None:
            return False
        literal = self._problem.literal
        brief = dataclasses.replace(
            self._options,
            node_limit=_ORIGIN_NODES,
            checkpoint=None,
            debug_point=None,
            threads=1,
            executor=None,
        )
        no_values = np.full(literal.n_original, np.nan)
        x = solve_part(without_objective(literal), no_values, brief, self._clock, self._monitor.heartbeat).x
        return x is not None and self._is_origin(x) and self._incumbent.offer(x, complete=True) < INF

    def _is_origin(self, x: Floats | None) -> bool:
        return x is not None and is_origin(self._problem.literal, x, self._options.feasibility_tol)


@contextlib.contextmanager
def _driver(problem: Problem, search: Search, monitor: Monitor) -> Iterator[Callable[[], bool]]:
    """What the search asks before each node below the root."""
    if is_parallel(search.options):
        with contextlib.closing(Coordinator(problem, search, monitor)) as coordinator:
            yield coordinator.proceed
    else:
        yield monitor.proceed
