"""The search that follows the first optimum: the next best integers, and then each one's other solutions."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.drive.checkpoint import open_checkpoint
from pyomo_sbb.drive.solve import solve
from pyomo_sbb.form.form import Form
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import OptionError
from pyomo_sbb.search.monitor import Monitor
from pyomo_sbb.several.assignments import split_off, without
from pyomo_sbb.several.frontier import Frontier, Part, Queue
from pyomo_sbb.several.goal import Goal
from pyomo_sbb.several.isolation import Isolator
from pyomo_sbb.several.listing import Verdict
from pyomo_sbb.several.state import Assignment, State, to_tables
from pyomo_sbb.several.workers import Lender
from pyomo_sbb.tree.result import Result, Snapshot, Status

INF = math.inf
# Proving that no further local optimum exists can take exponentially long. Without a `node_limit` it is given
# up after this many boxes without a new solution: with integers, whose best values are the main answer, and
# without. So is a system with an unbounded variable.
_PATIENCE_WITH_INTEGERS, _PATIENCE = 2000, 20_000
_MOST_UNDECIDED = 200
_FINAL = (Status.OPTIMAL, Status.INFEASIBLE, Status.STALLED, Status.UNBOUNDED)


class Enumeration:
    stuck = 0  # for the monitor: undecided boxes end only the proof, not the solve

    def __init__(
        self, goal: Goal, isolator: Isolator, state: State, first: Result, monitor: Monitor, clock: Clock
    ) -> None:
        self.goal, self._isolator, self._monitor, self._clock = goal, isolator, monitor, clock
        self.state, self.bound, self.nodes = state, first.bound, first.nodes
        self._lender = Lender(goal, state, clock)
        self._progress = (-1, 0)  # the pool's additions, and the nodes at the last
        self._searching: list[Part] = []  # the part of `unexplored` that a search has at the moment

    @property
    def open_nodes(self) -> int:
        return len(self.state.unexplored) + len(self.state.frontier.open) + len(self._lender.lent)

    def tables(self) -> dict[str, Floats]:
        return to_tables(self.state, self.goal, self._searching, self._lender.lent)

    def run(self, first: Result, points: list[Floats]) -> None:
        """`points` are the incumbents of the first search. A state from a checkpoint may be past it."""
        if not self.state.assignments:
            self.state.unexplored = Queue()
            self._take(Part(first.bound, self.goal.bounds), first, points)
        with contextlib.closing(self._lender):
            while (step := self._next_step()) and self._monitor.proceed():
                step()

    def _next_step(self) -> Callable[[], None] | None:
        state, cutoff = self.state, self.state.pool.cutoff
        frontier = state.frontier
        if state.unexplored.bound < cutoff:
            return self._find_assignment
        if state.opened < len(state.assignments):
            return self._open_assignment
        if self._is_hopeless():
            return None
        if frontier.open.bound < cutoff or self._lender.lent:
            return self._isolate
        # The list may have changed since a box was set aside, and the cutoff may even have risen.
        if frontier.discarded < cutoff:
            state.frontier, state.opened = Frontier(), 0
        elif any(map(self._matters, frontier.covered)):
            frontier.open.extend(frontier.covered)
            frontier.covered = []
        else:
            return None
        return self._next_step()

    def _matters(self, part: Part) -> bool:
        return part.bound < self.state.pool.cutoff and not self.state.pool.covers(part.box, part.bound)

    def _is_hopeless(self) -> bool:
        goal, state = self.goal, self.state
        if self._progress[0] != state.pool.additions:
            self._progress = state.pool.additions, self.nodes
        if len(state.frontier.undecided) >= _MOST_UNDECIDED:
            return True
        if goal.options.node_limit is not None or (goal.is_system and not self.unbounded):
            return False
        return self.nodes - self._progress[1] > (_PATIENCE_WITH_INTEGERS if len(goal.integers) else _PATIENCE)

    @functools.cached_property
    def unbounded(self) -> list[int]:
        """The continuous variables for which no bound is given or implied."""
        literal, widths = self.goal.literal, self._isolator.domains.implied(self.goal.bounds).widths
        return np.flatnonzero(np.isinf(widths) & ~literal.integer[: literal.n_original]).tolist()

    def _find_assignment(self) -> None:
        state, goal = self.state, self.goal
        part = state.unexplored.pop()
        form = without(goal.literal, part.box, [found.x for found in state.assignments], goal.integers)
        if form is None:
            return
        self._searching, points = [part], list[Floats]()
        result = self._search(form, points)
        self._searching, self.nodes = [], self.nodes + max(result.nodes, 1)
        self._take(part, result, points)

    def _search(self, form: Form, points: list[Floats]) -> Result:
        """A search for one optimum may use every technique: what it drops is still there for the next."""
        options, limit = self.goal.options, self.goal.options.node_limit
        path = options.checkpoint and _current_checkpoint(options.checkpoint, form)
        options = replace(options, node_limit=limit and limit - self.nodes, checkpoint=path, debug_point=None)

        def observe(snapshot: Snapshot) -> None:
            points.extend([] if snapshot.x is None else [snapshot.x])
            self._monitor.heartbeat(snapshot)

        result = solve(form, np.full(form.n_original, np.nan), options, self._clock, observe)
        if path and result.status in _FINAL:
            with contextlib.suppress(OSError):
                os.remove(path)
        return result

    def _take(self, part: Part, result: Result, points: list[Floats]) -> None:
        """Account for a global search of the part, and for the incumbents that it has passed."""
        state, goal, bound = self.state, self.goal, max(part.bound, result.bound)
        if result.status not in _FINAL:
            self._monitor.stopped_by = result.status
            state.unexplored.extend([Part(bound, part.box)])
            return self._keep(result, points)
        if (x := result.x) is None:
            state.abandoned = min(state.abandoned, bound)
            return
        is_full, is_optimal = state.pool.cutoff < INF, result.status is Status.OPTIMAL
        is_known = any((found.x == x)[goal.integers].all() for found in state.assignments)
        self._clock.enter("heuristics")
        entries, may_be_flat = self._isolator.polisher.from_search(result, is_optimal)
        for entry in entries:
            state.pool.add(entry)
        # With a weak bound, every assignment in turn would look as if it might belong in the list.
        if is_known or (is_full and not is_optimal):
            state.abandoned = min(state.abandoned, bound)
            return
        is_left = not goal.has_continuous or (not may_be_flat and self._isolator.domains.is_convex_at(x))
        if may_be_flat and len(goal.integers) and not goal.is_system and bound < state.pool.cutoff:
            if is_left := self._isolator.polisher.is_on_continuum(entries[-1]):
                state.flat = min(state.flat, bound)
        state.assignments.append(Assignment(INF if is_left else bound, entries[-1].ceiling, x))
        for box in split_off(part.box, x, goal.integers):
            if (least := self._isolator.domains.least_objective(box)) < INF:
                state.unexplored.extend([Part(max(bound, least), box)])

    def _keep(self, result: Result, points: list[Floats]) -> None:
        """A search that a limit has ended leaves its point, and the local optima near its earlier ones."""
        goal, pool, polisher = self.goal, self.state.pool, self._isolator.polisher
        for entry in [] if result.x is None else polisher.from_search(result, False)[0]:
            pool.add(entry)
        for x in reversed(points):
            if not goal.has_continuous:
                found = polisher.entry(x)
            elif self._clock.expired() or pool.has_more:
                return
            else:
                found = polisher.local_optimum(x)
            if found:
                pool.add(found)

    def _open_assignment(self) -> None:
        state = self.state
        bound, value, x = state.assignments[state.opened]
        if bound < state.pool.cutoff:
            self._isolator.open(Part(bound, self.goal.with_integers_of(x)), value, state.pool, state.frontier)
        elif bound < INF:
            state.frontier.discarded = min(state.frontier.discarded, bound)
        state.opened += 1

    def _isolate(self) -> None:
        state, limit = self.state, self.goal.options.node_limit
        self.nodes += self._lender.trade(INF if limit is None else limit - self.nodes)
        if state.frontier.open.bound < state.pool.cutoff and (
            limit is None or self.nodes + self._lender.promised < limit
        ):
            self.nodes += 1
            self._isolator.process(state.frontier.open.pop(), state.pool, state.frontier)
        elif self._lender.lent:
            self._lender.wait()

    def verdict(self) -> Verdict:
        goal, state, pool, frontier = self.goal, self.state, self.state.pool, self.state.frontier
        is_cut_short = pool.has_more if goal.wants_all else len(pool.listed) == goal.options.solutions
        if is_cut_short and self._ends_on_continuum():
            return Verdict.CONTINUUM
        if is_cut_short and goal.wants_all:
            return Verdict.MORE
        if min(state.unexplored.bound, state.abandoned) < pool.cutoff:
            return Verdict.UNPROVEN
        if state.flat < pool.cutoff:
            return Verdict.FLAT
        unopened = min((found.bound for found in state.assignments[state.opened :]), default=INF)
        if min(unopened, frontier.discarded) < pool.cutoff or any(
            map(self._matters, [*frontier.open, *frontier.covered, *frontier.undecided])
        ):
            return Verdict.INTEGERS if len(goal.integers) else Verdict.UNPROVEN
        return Verdict.BEST if is_cut_short else Verdict.ALL

    def _ends_on_continuum(self) -> bool:
        goal, (*_, before, last) = self.goal, self.state.pool.listed
        is_tied = last.value <= before.ceiling + goal.tie(last.value)
        return goal.has_continuous and is_tied and self._isolator.polisher.is_on_continuum(last)


def _current_checkpoint(checkpoint: str, form: Form) -> str:
    """A file beside the checkpoint, for the search that is under way. One of another search is outdated."""
    path = f"{checkpoint}.current"
    try:
        open_checkpoint(path, form)
    except OptionError:
        with contextlib.suppress(OSError):
            os.remove(path)
    return path
