"""Solve a literal form: reformulate it, search, and say what was proven."""

from dataclasses import replace

import numpy as np

from pyomo_sbb.clock import Clock, Stopped
from pyomo_sbb.drive.attempt import Attempt
from pyomo_sbb.drive.checkpoint import open_checkpoint
from pyomo_sbb.drive.checkpoint_file import Saved
from pyomo_sbb.drive.first_point import with_first_point
from pyomo_sbb.form.form import Form, uncrossed
from pyomo_sbb.form.values import LARGE_LIMIT, lift, violation
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.parallel.coordinator import check_portable
from pyomo_sbb.tree.problem import reformulate
from pyomo_sbb.tree.result import Observer, Result, Status, stop_reason
from pyomo_sbb.tree.start import Start
from pyomo_sbb.tree.witness import check_answer

# The effort spent on looking for a point that is feasible only within the tolerance.
_SECOND_LOOK_NODES = 1000
# A point that breaks no row by more than this share of the tolerance holds but for rounding.
_EXACT_SHARE = 1e-3


def solve(
    literal: Form, values: Floats, options: Options, clock: Clock, observer: Observer | None = None
) -> Result:
    """`values` are the user's, NaN where there is none, and so are those of `options.debug_point`."""
    check_portable(options)
    with np.errstate(all="ignore"):
        saved = None if options.checkpoint is None else open_checkpoint(options.checkpoint, literal)
        literal = uncrossed(literal)
        start = with_first_point(literal, Start(values), options, clock, observer)
        try:
            problem = reformulate(literal, options, clock)
            result = Attempt(problem, options, clock, observer, saved).run(start, solve)
            if result.x is not None and problem.has_lost(result.x):  # the point outranks the rewrites
                options = replace(
                    options,
                    presolve=False,
                    simplify=False,
                    composites=False,
                    convexity=False,
                    mixing=False,
                    logarithms=False,
                    symmetry=False,
                )
                start = start.after(result)
                problem = reformulate(literal, options, clock)
                result = Attempt(problem, options, clock, observer).run(start, solve)
        except Stopped:
            return Result(stop_reason(clock), start.point, start.objective)
        if result.nodes <= 1 and _may_be_infeasible_as_written(literal, result, options):
            result = _within_tolerance(literal, start, result, options, clock, observer, saved)
        if options.debug_point is not None:
            check_answer(literal, options.debug_point, result.bound)
        return result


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
    start: Start,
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
        start, slack = start.after(first), max(slack, violation(literal.rows, lift(literal, first.x)))
    low, high = (slack * np.maximum(1, abs(limit).clip(0, 1e300) / LARGE_LIMIT) for limit in literal.rows[1:])
    rows = literal.rows._replace(lower=literal.rows.lower - low, upper=literal.rows.upper + high)
    limit = _SECOND_LOOK_NODES if options.node_limit is None else min(options.node_limit, _SECOND_LOOK_NODES)
    try:
        problem = reformulate(replace(literal, rows=rows), options, clock)
        problem = replace(problem, literal=literal)
        result = Attempt(problem, replace(options, node_limit=limit), clock, observer).run(start, solve)
        if result.status is Status.NODE_LIMIT and result.x is not None:
            return Attempt(problem, options, clock, observer, saved, slack).run(start.after(result), solve)
    except Stopped:
        return Result(stop_reason(clock), first.x, first.value)
    if result.status is Status.NODE_LIMIT and limit != options.node_limit:
        result.status = Status.STALLED
    return first if result.status is first.status is Status.INFEASIBLE else result
