"""Before a large model is reformulated, find the point that plain Ipopt would."""

from dataclasses import replace

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.form import PRODUCT, Form
from pyomo_sbb.improve.as_written import AsWritten
from pyomo_sbb.improve.by_local_solver import FromStartAsWritten
from pyomo_sbb.improve.local import entries
from pyomo_sbb.options import Options
from pyomo_sbb.tree.incumbent import Incumbent
from pyomo_sbb.tree.problem import Problem
from pyomo_sbb.tree.result import Observer, Snapshot
from pyomo_sbb.tree.start import Start

# A model with fewer entries may be closed in less time than Ipopt takes. Its turn comes in the search.
_LARGE = 10_000
_CHEAP = 1e8  # flops in a factorization


def with_first_point(
    literal: Form, start: Start, options: Options, clock: Clock, observer: Observer | None
) -> Start:
    """The start, with the better of the user's own point and Ipopt's if the model accepts one."""
    if entries(literal) < _LARGE:
        return start
    clock.enter("heuristics")
    incumbent = Incumbent(Problem.as_written(literal), replace(options, abs_gap=0.0))  # it closes no gap
    if observer:
        incumbent.on_improvement = lambda: observer(
            Snapshot(clock.elapsed(), 0, 0, incumbent.objective, -np.inf, incumbent.x, incumbent.method)
        )
    if start.is_given:
        incumbent.offer(np.nan_to_num(start.values), complete=True)
    if options.local_solves == "off" or not len(literal.nonlinear):
        return Start(start.values, incumbent.x, incumbent.objective, is_solved=True)
    # Where every term is a product, zeros are a saddle that takes Ipopt long to leave, and LPs do better.
    can_wait = not start.is_given and bool((literal.terms.op[literal.nonlinear] == PRODUCT).all())
    local, incumbent.seeker = AsWritten(literal, options, clock), FromStartAsWritten.name
    local.solve_from(
        start.values, lambda x: incumbent.offer(x, complete=True), _CHEAP if can_wait else np.inf
    )
    return Start(start.values, incumbent.x, incumbent.objective, is_solved=local.work > 0 or not can_wait)
