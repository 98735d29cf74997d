"""The option `certificate`: share the time with the solve, have its result proven, and say how much was."""

import math
import os
from collections.abc import Iterator
from typing import Any

from pyomo_sbb.checker.verdict import MISSING_LIBRARY, Tolerances, Verdict, has_library
from pyomo_sbb.clock import Clock
from pyomo_sbb.options import OptionError, Options
from pyomo_sbb.plugin.outcome import Outcome
from pyomo_sbb.tree.result import Status

# The solve's share of the time limit; the proof has the rest.
_SOLVE_SHARE = 0.4
# The seconds that a proof gets after an interrupt.
_GRACE = 0.5
# With no limit of either kind, a proof is given up after this many nodes, and more for each of the solve's.
_LEAST_NODES, _NODES_PER_NODE = 50_000, 100


def solve_seconds(options: Options) -> float | None:
    """The time limit of the solve itself. It also refuses a certificate that could not be written."""
    if (path := options.certificate) is None:
        return options.time_limit
    if not has_library():
        raise OptionError(MISSING_LIBRARY)
    folder = os.path.dirname(os.path.abspath(path))
    is_file = os.path.basename(path) and (os.path.isfile(path) or not os.path.exists(path))
    if not (is_file and os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise OptionError(f"Option 'certificate' must name a file in a writable folder, not {path!r}.")
    if options.checkpoint is not None and os.path.realpath(options.checkpoint) == os.path.realpath(path):
        raise OptionError("The options 'certificate' and 'checkpoint' must name different files.")
    return None if options.time_limit is None else _SOLVE_SHARE * options.time_limit


def read_exactly(model: Any, options: Options) -> Any:
    """The checker's form of the model, if it is needed. A refusal should come before the solve."""
    if options.certificate is None:
        return None
    from pyomo_sbb.checker.reading import read

    return read(model)


def certify(model: Any, exact: Any, outcome: Outcome, options: Options, clock: Clock) -> None:
    """Write the certificate if one is asked for, and add what it proves to the outcome."""
    if options.certificate is None:
        return
    from pyomo_sbb.certify.prove import Claim, prove

    clock.enter("certificate")
    clock.extend_to(options.time_limit)
    node_limit = math.inf if options.node_limit is None else options.node_limit
    if options.node_limit is None and options.time_limit is None:
        node_limit = _LEAST_NODES + _NODES_PER_NODE * outcome.nodes
    sign = -1 if outcome.maximize else 1
    objective = math.inf if outcome.incumbent is None else sign * outcome.incumbent
    is_closed = outcome.status in (Status.OPTIMAL, Status.INFEASIBLE)
    tolerances = Tolerances(options.feasibility_tol, options.rel_gap, options.abs_gap)
    verdict = prove(
        exact or read_exactly(model, options),
        Claim(outcome.values, objective, sign * outcome.bound, is_closed),
        options.certificate,
        tolerances,
        Clock(_GRACE) if clock.interrupted else clock,
        node_limit,
    )
    shortfalls = list(_shortfalls(outcome, verdict, tolerances))
    outcome.certificate = {
        "status": verdict.status,
        "objective": verdict.objective,
        "bound": verdict.bound if math.isfinite(verdict.bound) else None,
        "weakened": bool(shortfalls),
    }
    proven = "it" if is_closed else _bound(verdict)
    outcome.message += " " + (" ".join(shortfalls) or f"The certificate proves {proven}.")


def _bound(verdict: Verdict) -> str:
    return f"the bound {verdict.bound:.9g}" if math.isfinite(verdict.bound) else "no bound"


def _shortfalls(outcome: Outcome, verdict: Verdict, tolerances: Tolerances) -> Iterator[str]:
    """Where the certificate says less than the outcome, or something else."""
    sign, incumbent = -1 if outcome.maximize else 1, outcome.incumbent
    is_short = sign * verdict.bound < sign * outcome.bound
    if outcome.status is Status.OPTIMAL and incumbent is not None:
        value = incumbent if verdict.objective is None else verdict.objective
        is_short = sign * (value - verdict.bound) > tolerances.gap(value)
    if is_short:
        yield f"The certificate proves less: {_bound(verdict)}."
    if outcome.status is Status.UNBOUNDED:
        yield "The certificate leaves out the ray."
    if incumbent is None:
        return
    if verdict.objective is None:
        yield "The certificate leaves out the solution, which exact arithmetic does not confirm."
    elif not abs(verdict.objective - incumbent) <= tolerances.gap(incumbent):
        yield f"In exact arithmetic, the solution's objective is {verdict.objective:.9g}."
