"""HiGHS's mixed-integer solver."""

import math
import queue
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.highs import empty_rows, pass_model
from pyomo_sbb.engines.scaling import Columns, scale_columns, scale_rows
from pyomo_sbb.engines.scheduler import SCHEDULER, new_highs
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Rows
from pyomo_sbb.jit import Bools, Floats, Ints

INF = math.inf
_Model, _Event = highspy.HighsModelStatus, highspy.cb.HighsCallbackType
_BOUNDED = (_Model.kOptimal, _Model.kInterrupt, _Model.kTimeLimit, _Model.kSolutionLimit)
_COMPLETE = (_Model.kOptimal, _Model.kInfeasible, _Model.kObjectiveBound)
_SETTINGS = {"parallel": "off", "small_matrix_value": 1e-11}
_Listener = Callable[[int, Any], bool]  # of an event and its data; returns whether to go on


class Mip(NamedTuple):
    """Minimize cost @ z[variables] + offset."""

    variables: Ints
    cost: Floats
    offset: float
    rows: Rows
    box: Box
    integer: Bools


class MipAnswer(NamedTuple):
    nodes: int = 0
    bound: float = -INF  # as HiGHS claims it
    pivots: int = 0
    is_complete: bool = False  # whether the search ended by itself


def solve_mip(
    mip: Mip,
    settings: dict[str, Any],
    clock: Clock,
    found: Callable[[Floats], object],
    proceed: Callable[[int, float], bool],
    start: Floats | None = None,
) -> MipAnswer:
    """`found` gets each point, and `proceed` the nodes and the bound so far."""
    variables, height, size = mip.variables, len(mip.rows.lower), len(mip.integer)
    columns, out = Columns.of(variables, np.ones(size)), empty_rows(height, len(mip.rows.matrix.value))
    scale_columns(columns, mip.box, False)
    end = scale_rows(mip.rows, height, columns, out, np.zeros(height), 0)
    rows = out._replace(column=out.column[:end], value=out.value[:end])
    highs = new_highs()
    for name, value in (_SETTINGS | settings | {"time_limit": clock.remaining()}).items():
        highs.setOptionValue(name, value)
    box, integer = Box(columns.solver_lower, columns.solver_upper), mip.integer[variables].astype(np.int32)
    if not pass_model(highs, mip.cost, mip.offset, box, rows, integer):
        return MipAnswer()
    if start is not None:
        highs.setSolution(len(variables), np.arange(len(variables), dtype=np.int32), start[variables])

    def report(values: Any) -> None:
        z = np.zeros(size)
        z[variables] = values
        found(z)

    def listen(event: int, output: Any) -> bool:
        if event == int(_Event.kCallbackMipInterrupt):
            return proceed(output.mip_node_count, output.mip_dual_bound)
        report(output.mip_solution)
        return True

    with SCHEDULER:
        (_run if SCHEDULER.claim() else _run_apart)(highs, listen)
    outcome, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
    if solution.value_valid:
        report(solution.col_value)
    bound = INF if outcome == _Model.kInfeasible else info.mip_dual_bound if outcome in _BOUNDED else -INF
    nodes, pivots = max(info.mip_node_count, 0), max(info.simplex_iteration_count, 0)
    return MipAnswer(nodes, -INF if math.isnan(bound) else bound, pivots, outcome in _COMPLETE)


def _run(highs: Any, listen: _Listener) -> None:
    errors: list[BaseException] = []

    def call(event: int, message: str, output: Any, reply: Any, data: Any) -> None:
        try:
            goes_on = not errors and listen(event, output)
        except BaseException as error:  # raised again below, since HiGHS cannot be unwound
            errors.append(error)
            goes_on = False
        if event == int(_Event.kCallbackMipInterrupt):
            reply.user_interrupt = not goes_on

    highs.setCallback(call, None)
    highs.startCallback(_Event.kCallbackMipInterrupt)
    highs.startCallback(_Event.kCallbackMipImprovingSolution)
    highs.run()
    if errors:
        raise errors[0]


def _run_apart(highs: Any, listen: _Listener) -> None:
    """Run HiGHS in a new thread, for a scheduler of its own, and listen in this one.

    On the user's scheduler it would give tasks to the workers, and wait forever for those lost in a fork.
    """
    events, replies = queue.SimpleQueue[Any](), queue.SimpleQueue[bool]()
    abandoned, errors = threading.Event(), list[BaseException]()

    def relay(event: int, output: Any) -> bool:
        events.put((event, output))
        return not abandoned.is_set() and replies.get()

    def work() -> None:
        try:
            with SCHEDULER:
                SCHEDULER.claim()
                _run(highs, relay)
        except BaseException as error:  # raised again in the calling thread
            errors.append(error)
        events.put(None)

    thread = threading.Thread(target=work, name="sbb-highs", daemon=True)
    try:
        thread.start()
        while (heard := events.get()) is not None:
            replies.put(listen(*heard))
    finally:
        abandoned.set()
        replies.put(False)
        if thread.is_alive():
            thread.join()
    if errors:
        raise errors[0]
