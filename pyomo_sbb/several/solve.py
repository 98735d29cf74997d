"""The option `solutions`: solve as for one optimum, and then list the others."""

import logging
import math
import os
import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyomo_sbb.clock import Clock, Stopped
from pyomo_sbb.drive.checkpoint import open_checkpoint
from pyomo_sbb.drive.checkpoint_file import write
from pyomo_sbb.drive.solve import solve
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Form, uncrossed
from pyomo_sbb.jit import Bools, Floats
from pyomo_sbb.options import Options
from pyomo_sbb.search.monitor import Monitor
from pyomo_sbb.several.domains import keeping_every_point
from pyomo_sbb.several.goal import Goal
from pyomo_sbb.several.isolation import Isolator
from pyomo_sbb.several.listing import Listing, Verdict
from pyomo_sbb.several.polish import within
from pyomo_sbb.several.pool import Pool
from pyomo_sbb.several.search import Enumeration
from pyomo_sbb.several.state import State, from_tables
from pyomo_sbb.tree.incumbent import Incumbent
from pyomo_sbb.tree.result import Observer, Result, Snapshot, Status, stop_reason

# Of the time limit, for polishing the incumbents of a first search that does not end by itself.
_POLISHING_SHARE = 0.05
_SAVING_SHARE = 0.1  # of the time, at most
_log = logging.getLogger("pyomo_sbb")


def solve_for_several(
    literal: Form, values: Floats, visible: Bools, options: Options, clock: Clock, observer: Observer
) -> Listing:
    """Only the `visible` original variables tell solutions apart."""
    tables = {} if options.checkpoint is None else open_checkpoint(options.checkpoint, literal).several
    points: list[Floats] = []

    def observe(snapshot: Snapshot) -> None:
        points.extend([] if snapshot.x is None else [snapshot.x])
        observer(snapshot)

    with clock.holding_back(_POLISHING_SHARE):
        first = solve(literal, values, options, clock, observe)
    alone = Listing(**vars(first), solutions=[] if first.x is None else [(first.x, first.value)])
    if first.x is None or first.status is Status.UNBOUNDED:
        return replace(alone, verdict=Verdict.ALL if first.status is Status.INFEASIBLE else Verdict.UNPROVEN)
    with np.errstate(all="ignore"):
        try:
            enumeration, monitor, saver = _prepare(literal, visible, first, tables, options, clock, observer)
        except Stopped:
            return replace(alone, status=stop_reason(clock))
        enumeration.run(first, points)
        if saver:
            saver.save()
        verdict, solutions = enumeration.verdict(), [entry[:2] for entry in enumeration.state.pool.listed]
    if enumeration.goal.is_system:
        solutions.sort(key=lambda solution: solution[0].tolist())
    x, value = solutions[0]
    return replace(
        alone,
        status=monitor.stopped_by or first.status,
        x=x,
        value=value,
        bound=min(first.bound, value),
        nodes=enumeration.nodes,
        unbounded=first.unbounded or enumeration.unbounded(),
        solutions=solutions,
        verdict=verdict,
    )


def _prepare(
    model: Form,
    visible: Bools,
    first: Result,
    tables: Mapping[str, Floats],
    options: Options,
    clock: Clock,
    observer: Observer,
) -> tuple[Enumeration, Monitor, "_Saver | None"]:
    assert first.x is not None
    literal, n = uncrossed(model), model.n_original
    # A variable that nothing uses would make every solution a continuum.
    is_used = literal.under(
        np.concatenate([literal.rows.matrix.column, literal.nonlinear, [literal.objective]])
    )
    literal = within(literal, Box(*(np.where(is_used, end, first.x) for end in literal.box.first(n))))
    problem = keeping_every_point(literal, options, clock)
    incumbent = Incumbent(problem, replace(options, abs_gap=None))
    incumbent.offer(first.x, complete=True)
    incumbent.trust_zero()
    goal = Goal(literal, options, visible & is_used, first.value, incumbent.zero)
    saver = _Saver(model, first, options) if options.checkpoint else None
    monitor = Monitor(incumbent, options, clock, observer, saver)
    state = from_tables(tables, goal) or State(Pool(goal))
    enumeration = Enumeration(goal, Isolator(goal, problem, clock), state, first, monitor, clock)
    monitor.search = enumeration
    if saver:
        saver.enumeration = enumeration
    return enumeration, monitor, saver


class _Saver:
    """Adds the enumeration's tables to what the first search has saved."""

    floor = -math.inf
    enumeration: Enumeration

    def __init__(self, model: Form, first: Result, options: Options) -> None:
        assert options.checkpoint is not None and first.x is not None
        self._path, self._interval = os.path.realpath(options.checkpoint), options.checkpoint_interval
        self._due, saved = time.perf_counter() + self._interval, open_checkpoint(options.checkpoint, model)
        # With its bound, a search that HiGHS has finished need not be repeated.
        self._saved = saved._replace(bound=max(saved.bound, first.bound), point=first.x)

    def save_if_due(self) -> None:
        if time.perf_counter() >= self._due:
            self.save()

    def save(self) -> None:
        start = time.perf_counter()
        try:
            write(self._path, self._saved._replace(several=self.enumeration.tables()))
        except OSError as error:
            _log.warning("The checkpoint '%s' could not be saved: %s.", self._path, error.strerror)
        now = time.perf_counter()
        self._due = now + max(self._interval, (now - start) / _SAVING_SHARE)
