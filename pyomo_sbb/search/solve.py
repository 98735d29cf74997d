"""Solve a literal form: reformulate it, search, and say what was proven."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from pyomo_sbb.clock import Clock, Stopped
from pyomo_sbb.form.form import Form, uncrossed
from pyomo_sbb.form.values import LARGE_LIMIT, lift, violation
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.search.checkpoint import Checkpoint, open_checkpoint
from pyomo_sbb.search.checkpoint_file import Saved
from pyomo_sbb.search.components import NODES_BEFORE, solve_apart
from pyomo_sbb.search.incumbent import Incumbent
from pyomo_sbb.search.milp import HighsSearch, suits_highs
from pyomo_sbb.search.monitor import Monitor, Observer
from pyomo_sbb.search.parallel.coordinator import Coordinator, check_portable, is_parallel
from pyomo_sbb.search.problem import Problem, reformulate
from pyomo_sbb.search.ray import has_improving_ray, is_origin
from pyomo_sbb.search.result import Result, Status, stop_reason
from pyomo_sbb.search.search import Search
from pyomo_sbb.search.witness import check_answer
from pyomo_sbb.tighten.fbbt import Propagator

INF = math.inf
# The effort spent on looking for a point that is feasible only within the tolerance.
_SECOND_LOOK_NODES = 1000
# A point that breaks no row by more than this share of the tolerance holds but for rounding.
_EXACT_SHARE = 1e-3
# A point is polished unless the bound is within these shares of its objective, or of the absolute gap.
_POLISHED, _POLISHED_SHARE = 1e-8, 0.01


def solve(
    literal: Form, start: Floats, options: Options, clock: Clock, observer: Observer | None = None
) -> Result:
    """`start` holds the user's values, NaN where there is none, and so does `options.debug_point`."""
    check_portable(options)
    with np.errstate(all="ignore"):
        saved = None if options.checkpoint is None else open_checkpoint(options.checkpoint, literal)
        literal = uncrossed(literal)
        try:
            problem = reformulate(literal, options, clock)
            result = _solve(problem, start, options, clock, observer, saved)
            if result.x is not None and problem.has_lost(result.x):  # the point outranks the rewrites
                options = dataclasses.replace(
                    options, presolve=False, simplify=False, convexity=False, mixing=False
                )
                result = _solve(reformulate(literal, options, clock), result.x, options, clock, observer)
        except Stopped:
            return Result(stop_reason(clock))
        if result.nodes <= 1 and _may_be_infeasible_as_written(literal, result, options):
            result = _within_tolerance(literal, start, result, options, clock, observer, saved)
        if options.debug_point is not None:
            check_answer(literal, options.debug_point, result.bound)
        return result


def _solve(
    problem: Problem,
    start: Floats,
    options: Options,
    clock: Clock,
    observer: Observer | None,
    saved: Saved | None = None,
    slack: float = 0.0,
) -> Result:
    clock.enter("set-up")
    form, incumbent = problem.form, Incumbent(problem, options)
    checkpoint = Checkpoint(saved, problem, incumbent, options, slack) if saved else None
    monitor = Monitor(incumbent, options, clock, observer, checkpoint)
    if checkpoint:
        checkpoint.restore_incumbent()
    given = not np.isnan(start).all()
    if given:
        incumbent.offer(np.nan_to_num(start), complete=True)
    propagator, lower, upper = Propagator(form), form.lower.copy(), form.upper.copy()
    if not (((lower <= upper) & (lower < INF) & (upper > -INF)).all() and propagator.tighten(lower, upper)):
        # A feasible point outranks the proof.
        status = Status.INFEASIBLE if incumbent.x is None else Status.STALLED
        return Result(status, incumbent.x, incumbent.objective, INF if incumbent.x is None else -INF)
    if checkpoint and checkpoint.finished:
        return _conclude(incumbent, monitor.bound, 0, None)
    if suits_highs(form, lower, upper, options) and not (checkpoint and checkpoint.has_tree):
        highs = HighsSearch()
        highs.run(form, (lower, upper), incumbent, monitor, options, clock)
        if checkpoint:
            checkpoint.save()
        result = _conclude(incumbent, monitor.bound, highs.nodes, monitor.stopped_by)
        if result.status is not Status.STALLED:
            return result
    try:
        clock.check()
        search = monitor.search = Search(problem, propagator, (lower, upper), incumbent, options, clock)
    except Stopped:
        return _conclude(incumbent, monitor.bound, 0, stop_reason(clock))
    search.heuristics.start = problem.standardized.extend(np.nan_to_num(start)) if given else None
    with _driver(problem, search, monitor) as proceed:
        search.run(lambda: not search.nodes and monitor.proceed())
        if _is_unbounded(search, problem.literal):
            return Result(Status.UNBOUNDED, incumbent.x, incumbent.objective, -INF, search.nodes)
        if checkpoint:
            checkpoint.resume(search)
        if options.components and not (checkpoint and checkpoint.has_tree):
            search.run(lambda: search.nodes < NODES_BEFORE and monitor.proceed())
            if len(search.tree) and monitor.proceed():
                solve_apart(search, monitor, solve)
        search.run(proceed)
    clock.enter("heuristics")
    close = max(_POLISHED * abs(incumbent.value), _POLISHED_SHARE * incumbent.gap(0.0))
    if not clock.expired() and incumbent.value - search.bound > close:
        search.heuristics.polish()
    if checkpoint:
        checkpoint.save()
    result = _conclude(incumbent, monitor.bound, search.nodes, monitor.stopped_by)
    if result.status is Status.STALLED and incumbent.discarded_too_much and incumbent.x is not None:
        spare = options.node_limit and max(options.node_limit - search.nodes, 0)
        options = dataclasses.replace(options, node_limit=spare)
        result = _solve(problem, incumbent.x, options, clock, observer, saved, slack)
        result.nodes += search.nodes
        return result
    result.empty = not search.relaxed_point_found
    if _is_unbounded(search, problem.literal):
        result.status = Status.UNBOUNDED
    elif result.status not in (Status.OPTIMAL, Status.INFEASIBLE):
        n = problem.literal.n_original
        result.unbounded = [j for j in _without_bounds(form, lower, upper, result.bound == -INF) if j < n]
        if len(search.tree) and (box := search.tree.box(min(search.tree.regions(), key=lambda r: r.bound))):
            result.weakest = box[0][:n], box[1][:n]
    return result


@contextlib.contextmanager
def _driver(problem: Problem, search: Search, monitor: Monitor) -> Iterator[Callable[[], bool]]:
    """What the search asks before each node below the root."""
    if is_parallel(search.options):
        with contextlib.closing(Coordinator(problem, search, monitor)) as coordinator:
            yield coordinator.proceed
    else:
        yield monitor.proceed


def _is_unbounded(search: Search, literal: Form) -> bool:
    points = [x for x in (search.incumbent.first, search.incumbent.x) if x is not None]
    return (
        search.bound == -INF
        and any(is_origin(literal, x, search.options.feasibility_tol) for x in points)
        and has_improving_ray(search.form, search.options, search.clock)
    )


def _conclude(incumbent: Incumbent, bound: float, nodes: int, stopped_by: Status | None) -> Result:
    bound = min(bound, incumbent.value)
    if incumbent.x is None:
        status = Status.INFEASIBLE if bound == INF else stopped_by
    else:
        status = Status.OPTIMAL if incumbent.value - bound <= incumbent.gap(incumbent.value) else stopped_by
    return Result(
        status or Status.STALLED, incumbent.x, incumbent.objective, min(bound, incumbent.objective), nodes
    )


def _without_bounds(form: Form, lower: Floats, upper: Floats, everything: bool) -> list[int]:
    """The original variables under nonlinear terms that lack a bound; failing that, optionally any such."""
    under, free = np.zeros(form.size, np.bool_), np.isinf(upper - lower)[: form.n_original]
    under[form.terms.left[form.nonlinear]] = under[form.second[form.nonlinear]] = True
    start, column, _ = form.terms.sums
    for j in form.sums[::-1].tolist() if free.any() else ():
        if under[j]:
            under[column[start[j] : start[j + 1]]] = True
    found = np.flatnonzero(free & under[: form.n_original])
    return (np.flatnonzero(free) if everything and not len(found) else found).tolist()


def _may_be_infeasible_as_written(literal: Form, result: Result, options: Options) -> bool:
    """Whether the search has proven nothing about points that, like its own, need the tolerance."""
    if result.x is None:
        return result.status is Status.INFEASIBLE
    if result.status is Status.STALLED:
        return not result.nodes
    needed = violation(literal.rows, lift(literal, result.x)) / options.feasibility_tol
    return result.status is Status.OPTIMAL and result.empty and needed > _EXACT_SHARE


def _within_tolerance(
    literal: Form,
    start: Floats,
    first: Result,
    options: Options,
    clock: Clock,
    observer: Observer | None,
    saved: Saved | None,
) -> Result:
    """Solve with half the tolerance added to every row, or as much as the point of the `first` look needs.

    Data such as `x == 0.3333333` with `3 * x == 1` is infeasible in exact terms and not in its author's.
    """
    slack = options.feasibility_tol / 2
    if first.x is not None:
        start, slack = first.x, max(slack, violation(literal.rows, lift(literal, first.x)))
    low, high = (slack * np.maximum(1, abs(limit).clip(0, 1e300) / LARGE_LIMIT) for limit in literal.rows[1:])
    rows = literal.rows._replace(lower=literal.rows.lower - low, upper=literal.rows.upper + high)
    limit = _SECOND_LOOK_NODES if options.node_limit is None else min(options.node_limit, _SECOND_LOOK_NODES)
    try:
        problem = reformulate(dataclasses.replace(literal, rows=rows), options, clock)
        problem = dataclasses.replace(problem, literal=literal)
        result = _solve(problem, start, dataclasses.replace(options, node_limit=limit), clock, observer)
        if result.status is Status.NODE_LIMIT and result.x is not None:
            return _solve(problem, result.x, options, clock, observer, saved, slack)
    except Stopped:
        return Result(stop_reason(clock), first.x, first.value)
    if result.status is Status.NODE_LIMIT and limit != options.node_limit:
        result.status = Status.STALLED
    return first if result.status is first.status is Status.INFEASIBLE else result
