"""Judge a solver's answer against the values in a `.solu` file."""

import math
from dataclasses import dataclass
from pathlib import Path

import pyomo.environ as pyo

from benchmarks.scip import Run

SOLVED, OPEN, WRONG, FAILED = "solved", "open", "WRONG", "FAILED"
# Published values are rounded, and a point may gain a little from its feasibility tolerance.
_RELATIVE, _ABSOLUTE = 2e-4, 1e-4
_FEASIBILITY = 1e-5
_NOISE = 2e-5  # a distance from a published value that counts as none


@dataclass
class Known:
    """Values are in the model's own sense."""

    value: float | None = None  # of the best known point
    bound: float | None = None
    infeasible: bool = False


def read_solu(path: Path) -> dict[str, Known]:
    """Read the tags =opt=, =best=, =bestdual= and =inf=; others say nothing that can be checked."""
    known: dict[str, Known] = {}
    for number, line in enumerate(path.read_text(encoding="utf-8-sig").splitlines(), 1):
        tag, *rest = line.split() or [""]
        try:
            if tag == "=inf=":
                known[rest[0]] = Known(infeasible=True)
            if tag in ("=opt=", "=best="):
                known.setdefault(rest[0], Known()).value = float(rest[1])
            if tag in ("=opt=", "=bestdual="):
                known.setdefault(rest[0], Known()).bound = float(rest[1])
        except (IndexError, ValueError):
            raise ValueError(f"{path}, line {number}: cannot read {line!r}") from None
    return known


def verdict(run: Run, known: Known, maximize: bool, rel_gap: float = 1e-4) -> tuple[str, str]:
    """One of the four verdicts, and the reason for a bad one."""
    sign = -1 if maximize else 1

    def better(a: float | None, b: float | None, gap: float = 0.0) -> bool:
        if a is None or b is None:
            return False
        return sign * (b - a) > _ABSOLUTE + (_RELATIVE + gap) * max(abs(a), abs(b))

    if run.status.startswith("failed"):
        return FAILED, run.status
    faults = {
        "its point breaks the model": run.status == "bad point",
        "a point for an infeasible model": known.infeasible and run.objective is not None,
        "infeasible, but a point is known": run.status == "infeasible" and known.value is not None,
        "unbounded, but a bound is known": run.status == "unbounded"
        and (known.infeasible or known.bound is not None),
        "its objective beats the known bound": better(run.objective, known.bound),
        "its bound cuts off the known point": better(known.value, run.bound),
        "optimal without a point": run.status == "optimal" and run.objective is None,
        "optimal, but a better point is known": run.status == "optimal"
        and better(known.value, run.objective, rel_gap),
    }
    for reason, found in faults.items():
        if found:
            return WRONG, reason
    return SOLVED if run.status in ("optimal", "infeasible", "unbounded") else OPEN, ""


def gaps(run: Run, known: Known, maximize: bool) -> tuple[float, float]:
    """How far the point and the bound are from the best known value, from 0 to 1. A missing one counts 1."""

    def distance(value: float | None, sign: float) -> float:
        if value is None or known.value is None:
            return 1.0
        size = max(abs(value), abs(known.value), _NOISE)
        return min(1.0, max(0.0, sign * (value - known.value) - _NOISE) / size)

    sign = -1 if maximize else 1
    return distance(run.objective, sign), distance(run.bound, -sign)


def point_holds(model: pyo.ConcreteModel, objective: float, tolerance: float = _FEASIBILITY) -> bool:
    """Whether Pyomo's own evaluation accepts the model's values, and gives this objective."""

    def within(value: float, lower: float | None, upper: float | None) -> bool:
        return math.isfinite(value) and all(
            sign * (limit - value) <= max(tolerance, _FEASIBILITY) * max(1.0, abs(limit))
            for sign, limit in ((1, lower), (-1, upper))
            if limit is not None
        )

    variables = [v for v in model.component_data_objects(pyo.Var) if v.value is not None]
    rows = model.component_data_objects(pyo.Constraint, active=True)
    goals = model.component_data_objects(pyo.Objective, active=True)
    try:
        return (
            all(within(v.value, v.lb, v.ub) and not (v.is_integer() and v.value % 1) for v in variables)
            and all(within(row.body(), row.lb, row.ub) for row in rows)
            and all(within(goal(), objective, objective) for goal in goals)
        )
    except (ArithmeticError, ValueError, TypeError):
        return False
