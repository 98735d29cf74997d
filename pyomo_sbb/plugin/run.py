"""One solve, from a Pyomo model to an outcome in its terms. Both solver interfaces wrap this."""

import contextlib
import dataclasses
import functools
import gc
import math
import operator
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TextIO

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_sbb.clock import Clock, Stopped
from pyomo_sbb.collector import paused_collector
from pyomo_sbb.drive.solve import solve
from pyomo_sbb.engines.scheduler import SCHEDULER
from pyomo_sbb.jit import prepare
from pyomo_sbb.options import Options
from pyomo_sbb.plugin.certificate import certify, read_exactly, solve_seconds
from pyomo_sbb.plugin.explain import Namer, explain
from pyomo_sbb.plugin.loader import DUAL_SUFFIXES, import_suffixes
from pyomo_sbb.plugin.log import Log, listing
from pyomo_sbb.plugin.multipliers import multipliers
from pyomo_sbb.plugin.outcome import Outcome
from pyomo_sbb.plugin.progress import Progress
from pyomo_sbb.plugin.solutions import add_solutions, visible
from pyomo_sbb.plugin.translate import Translation, active_objective, translate
from pyomo_sbb.several.solve import solve_for_several
from pyomo_sbb.tree.result import Result, Snapshot, Status, stop_reason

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
# Duals and the diagnosis may together run over by this many seconds and this share of the solve.
_GRACE, _GRACE_SHARE = 0.5, 0.05


def run(
    model: Any,
    options: Options,
    streams: list[TextIO],
    name: Namer = operator.attrgetter("name"),
    is_auxiliary: Callable[[Any], bool] = lambda _: False,
) -> Outcome:
    """`name` gives the name under which to report a component. An auxiliary variable is not the user's."""
    prepare()  # any compiling comes before the clock starts
    clock, log, history = Clock(solve_seconds(options)), Log(streams), list[Progress]()
    translation, known = None, Result(Status.MEMORY_LIMIT)

    def observe(snapshot: Snapshot) -> None:
        assert translation is not None
        known.nodes, known.bound = snapshot.nodes, snapshot.bound
        if snapshot.x is not None:
            known.x, known.value = snapshot.x, snapshot.value
        if snapshot.seconds > 1 and collecting:
            gc.enable()
        progress = _progress(translation, snapshot)
        history.append(dataclasses.replace(progress, values=None))
        log.row(progress)
        if options.callback and options.callback(progress):
            clock.interrupted = True

    with _interruptible(clock), paused_collector() as collecting, SCHEDULER:
        try:
            translation = translate(model, clock)
        except Stopped:
            result, exact = Result(stop_reason(clock)), None
        else:
            exact = read_exactly(model, options)
            log.open(translation)
            core = dataclasses.replace(options, debug_point=_debug_point(translation, options.debug_point))
            try:
                if options.solutions > 1:
                    shown = visible(translation, is_auxiliary)
                    result = solve_for_several(
                        translation.literal, translation.start, shown, core, clock, observe
                    )
                else:
                    result = solve(translation.literal, translation.start, core, clock, observe)
            except MemoryError:  # the search's state is not whole, but what it has reported holds
                result = known
        outcome = _outcome(model, translation, result, clock, history, name)
        outcome.suffixes = import_suffixes(model)
        if translation:
            with contextlib.suppress(MemoryError):
                _follow_up(outcome, translation, result, options, clock, name)
        certify(model, exact, outcome, options, clock)
        if options.solutions > 1:
            add_solutions(outcome, result, options)
        clock.enter("")
        outcome.seconds, outcome.phases = clock.elapsed(), dict(clock.phases)
    log.close(outcome)
    outcome.log = "\n".join(log.lines) + "\n"
    return outcome


def _follow_up(
    outcome: Outcome, translation: Translation, result: Result, options: Options, clock: Clock, name: Namer
) -> None:
    """Add the diagnosis, and the duals if a suffix asks for them."""
    grace = _GRACE + _GRACE_SHARE * clock.elapsed()
    limit = 0.0 if clock.interrupted else clock.deadline - time.perf_counter()
    overtime = Clock(limit + grace)
    if result.status not in (Status.OPTIMAL, Status.UNBOUNDED):
        clock.enter("diagnosis")
        outcome.diagnosis = explain(translation, result, Clock(min(grace, overtime.remaining())), name)
    if (x := result.x) is not None and result.status is not Status.UNBOUNDED:
        literal = translation.literal
        if any(suffix.local_name in DUAL_SUFFIXES for suffix in outcome.suffixes):
            clock.enter("duals")
            found = multipliers(literal, x, options, overtime, may_move=options.solutions == 1)
            outcome.multipliers = lambda: found
            if found is None:
                outcome.message += " No duals were found that hold at this point."
            elif found.better:
                point, value = found.better
                bound = min(value, result.bound)
                snapshot = Snapshot(clock.elapsed(), result.nodes, 0, value, bound, point, "polishing")
                last = _progress(translation, snapshot)
                outcome.values, outcome.incumbent, outcome.bound = last.values, last.incumbent, last.bound
                outcome.history.append(dataclasses.replace(last, values=None))
        else:
            outcome.multipliers = functools.cache(
                lambda: multipliers(literal, x, options, Clock(options.time_limit))
            )


def _progress(translation: Translation, snapshot: Snapshot) -> Progress:
    seconds, nodes, open_nodes, value, bound, x, method = snapshot
    incumbent = translation.sign * value + 0.0 if value < math.inf else None
    bound = translation.sign * bound + 0.0
    return Progress(seconds, nodes, open_nodes, incumbent, bound, _values(translation, x), method)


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
    model: Any,
    translation: Translation | None,
    result: Result,
    clock: Clock,
    history: list[Progress],
    name: Namer,
) -> Outcome:
    sign = translation.sign if translation else active_objective(model)[1]
    variables = translation.variables if translation else []
    unbounded = [name(variables[j]) for j in result.unbounded if j < len(variables)]
    message = _MESSAGES[result.status]
    if at_poles := [name(variables[j]) for j in result.at_poles if j < len(variables)]:
        message += f" Bound these variables away from where a term becomes infinite: {listing(at_poles)}."
    if unbounded:
        message += (
            f" These variables lack a bound, and the gap may not close without one: {listing(unbounded)}."
        )
    incumbent = None if result.x is None else sign * result.value + 0.0
    last = Progress(clock.elapsed(), result.nodes, 0, incumbent, sign * result.bound + 0.0)
    values = _values(translation, result.x) if translation else None
    return Outcome(
        status=result.status,
        message=message,
        maximize=sign < 0,
        incumbent=incumbent,
        bound=last.bound,
        nodes=result.nodes,
        seconds=last.seconds,
        values=values,
        translation=translation,
        history=[*history, last],
        unbounded_variables=unbounded,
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
