"""One solve, from a Pyomo model to an outcome in its terms. Both solver interfaces wrap this."""

import contextlib
import dataclasses
import gc
import math
import signal
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TextIO

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_sbb.clock import Clock, Stopped
from pyomo_sbb.options import Options
from pyomo_sbb.plugin.log import Log
from pyomo_sbb.plugin.progress import Progress
from pyomo_sbb.plugin.translate import Translation, active_objective, translate
from pyomo_sbb.search.result import Result, Snapshot, Status
from pyomo_sbb.search.solve import solve

_MESSAGES = {
    Status.OPTIMAL: "Optimal: the gap is closed.",
    Status.INFEASIBLE: "Infeasible: no point satisfies the constraints.",
    Status.UNBOUNDED: "Unbounded: the objective improves without limit along a ray.",
    Status.TIME_LIMIT: "Stopped at the time limit.",
    Status.NODE_LIMIT: "Stopped at the node limit.",
    Status.MEMORY_LIMIT: "Stopped at the memory limit.",
    Status.INTERRUPTED: "Interrupted.",
    Status.STALLED: "The gap is open, and splitting regions further will not close it.",
}
_MOST_NAMES = 10


@dataclass
class Outcome:
    """Objective values are in the model's own sense."""

    status: Status
    message: str
    maximize: bool
    incumbent: float | None
    bound: float
    nodes: int
    seconds: float
    values: Any  # a ComponentMap from variables to values; None without a solution
    translation: Translation | None
    phases: dict[str, float]
    history: list[Progress]
    unbounded_variables: list[Any] = field(default_factory=list)
    log: str = ""


def run(model: Any, options: Options, streams: list[TextIO]) -> Outcome:
    clock, log, history = Clock(options.time_limit), Log(streams), []
    translation = None

    def observe(snapshot: Snapshot) -> None:
        assert translation is not None
        if snapshot.seconds > 1 and collecting:
            gc.enable()
        progress = _progress(translation, snapshot)
        history.append(dataclasses.replace(progress, values=None))
        log.row(progress)
        if options.callback and options.callback(progress):
            clock.interrupted = True

    with _interruptible(clock), _paused_collector() as collecting:
        try:
            translation = translate(model, clock)
        except Stopped:
            result = Result(Status.INTERRUPTED if clock.interrupted else Status.TIME_LIMIT)
        else:
            log.open(translation)
            core = dataclasses.replace(options, debug_point=_debug_point(translation, options.debug_point))
            result = solve(translation.literal, translation.start, core, clock, observe)
        clock.enter("")
        outcome = _outcome(model, translation, result, clock, history)
    log.close(outcome)
    outcome.log = "\n".join(log.lines) + "\n"
    return outcome


def _progress(translation: Translation, snapshot: Snapshot) -> Progress:
    seconds, nodes, open_nodes, value, bound, x = snapshot
    incumbent = translation.sign * value + 0.0 if value < math.inf else None
    return Progress(
        seconds, nodes, open_nodes, incumbent, translation.sign * bound + 0.0, _values(translation, x)
    )


def _values(translation: Translation, x: Any) -> Any:
    return None if x is None else ComponentMap(zip(translation.variables, x.tolist(), strict=False))


def _debug_point(translation: Translation, point: Any) -> Any:
    if point is None:
        return None
    given = {id(variable): value for variable, value in point.items()}
    x = np.full(translation.literal.n_original, np.nan)
    x[: len(translation.variables)] = [given.get(id(variable), np.nan) for variable in translation.variables]
    return x


def _outcome(
    model: Any, translation: Translation | None, result: Result, clock: Clock, history: list[Progress]
) -> Outcome:
    sign = translation.sign if translation else active_objective(model)[1]
    variables = translation.variables if translation else []
    unbounded = [variables[j] for j in result.unbounded if j < len(variables)]
    message = _MESSAGES[result.status]
    if unbounded:
        names = ", ".join(variable.name for variable in unbounded[:_MOST_NAMES])
        more = f" and {len(unbounded) - _MOST_NAMES} more" if len(unbounded) > _MOST_NAMES else ""
        message += f" These variables lack a bound, and the gap may not close without one: {names}{more}."
    incumbent = None if result.x is None else sign * result.value + 0.0
    last = Progress(clock.elapsed(), result.nodes, 0, incumbent, sign * result.bound + 0.0)
    values = _values(translation, result.x) if translation else None
    return Outcome(
        *(result.status, message, sign < 0, incumbent, last.bound, result.nodes, last.seconds, values),
        *(translation, dict(clock.phases), [*history, last], unbounded),
    )


@contextlib.contextmanager
def _interruptible(clock: Clock) -> Iterator[None]:
    """Let Ctrl-C stop the search at its next check, where its state is whole. A second one aborts."""
    previous = signal.getsignal(signal.SIGINT)
    if (
        threading.current_thread() is not threading.main_thread()
        or previous is not signal.default_int_handler
    ):
        yield
        return

    def stop(*_: Any) -> None:
        clock.interrupted = True
        signal.signal(signal.SIGINT, previous)

    signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


@contextlib.contextmanager
def _paused_collector() -> Iterator[bool]:
    """Translation makes enough objects to set off a full garbage collection, which outlasts a small solve."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield collecting
    finally:
        if collecting:
            gc.enable()
