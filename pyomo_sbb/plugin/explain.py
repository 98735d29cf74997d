"""Put the search's diagnosis into the model's own names."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.drive.diagnosis import INTEGER, LOWER, ROW, UPPER, Member, Shares, find_conflict, share_gap
from pyomo_sbb.form.curves import COMPOSITE
from pyomo_sbb.form.form import CURVED, FLOOR, POWER, PRODUCT, QUOTIENT, SQUARE, SUM, Form
from pyomo_sbb.jit import Floats
from pyomo_sbb.plugin.translate import Translation
from pyomo_sbb.plugin.walker import Walker
from pyomo_sbb.tree.result import Result, Status

# Lists of names or of [name, share] pairs. Plain data, fit for JSON and YAML.
Diagnosis = dict[str, list[Any]]
Namer = Callable[[Any], str]

_MOST_SHARES, _LEAST_SHARE = 5, 0.001
# A term is written out to this depth, with this many parts of each sum.
_DEPTH, _PARTS = 4, 4
_SYMBOLS = {PRODUCT: "*", QUOTIENT: "/", POWER: "**"}


def explain(translation: Translation, result: Result, clock: Clock, name: Namer) -> Diagnosis:
    if result.status is Status.INFEASIBLE:
        conflict = find_conflict(translation.literal, result.nodes <= 1, clock)
        return _conflict(translation, conflict, name) if conflict else {}
    shares = share_gap(translation.literal, result.weakest, clock)
    return _gap(translation, shares, name) if shares else {}


def _conflict(translation: Translation, conflict: list[Member], name: Namer) -> Diagnosis:
    sources, constraints, bounds = [*translation.sources, translation.objective], [], []
    for kind, k in conflict:
        if kind == ROW and hasattr(sources[k], "fixed"):
            bounds += [_fact(sources[k], _broken(sources[k]), name), _fixing(sources[k], name)]
        elif kind == ROW and sources[k] is not None:
            constraints.append(name(sources[k]))
            if hasattr(sources[k], "to_bounded_expression"):
                walker = Walker(Clock())  # Pyomo's own would expand shared expressions
                walker.walk(sources[k].to_bounded_expression()[1])
                bounds += [_fixing(variable, name) for variable in walker.fixed]
        elif kind != ROW and k < len(translation.variables):
            bounds.append(_fact(translation.variables[k], kind, name))
    return {
        "conflicting_constraints": list(dict.fromkeys(constraints)),
        "conflicting_bounds": list(dict.fromkeys(bounds)),
    }


def _broken(fixed: Any) -> int:
    """Which part of its domain a fixed variable's value breaks."""
    if fixed.has_lb() and fixed.value < fixed.lb:
        return LOWER
    return UPPER if fixed.has_ub() and fixed.value > fixed.ub else INTEGER


def _fact(variable: Any, kind: int, name: Namer) -> str:
    if kind == INTEGER:
        return f"{name(variable)} is integer"
    return f"{name(variable)} " + (f">= {variable.lb:.10g}" if kind == LOWER else f"<= {variable.ub:.10g}")


def _fixing(variable: Any, name: Namer) -> str:
    return f"{name(variable)} is fixed at {variable.value:.10g}"


def _gap(translation: Translation, shares: Shares, name: Namer) -> Diagnosis:
    sources, variables = [*translation.sources, translation.objective], translation.variables

    def variable(j: int) -> str:
        return name(variables[j]) if j < len(variables) else "(SOS choice)"

    return {
        "gap_constraints": _largest(shares.rows, lambda i: name(sources[i])),
        "gap_terms": _largest(shares.terms, lambda j: _text(shares.form, j, variable, _DEPTH)),
        "gap_variables": _largest(shares.variables[: len(variables)], variable),
    }


def _largest(shares: Floats, name: Callable[[int], str]) -> list[Any]:
    order = np.argsort(-shares, kind="stable")[:_MOST_SHARES].tolist()
    return [[name(k), round(float(shares[k]), 3)] for k in order if shares[k] >= _LEAST_SHARE]


def _text(form: Form, j: int, variable: Callable[[int], str], depth: int) -> str:
    """Variable j of a standard form as a formula."""
    if j < form.n_original or not depth:
        return variable(j) if j < form.n_original else "..."
    op, left, right = (int(part[j]) for part in form.terms[:3])

    def inner(k: int) -> str:
        return _text(form, k, variable, depth - 1)

    def operand(k: int) -> str:
        bare = k < form.n_original or (form.terms.op[k] == CURVED and "**" not in inner(k))
        return inner(k) if bare else f"({inner(k)})"

    if op == SUM:
        row = list(form.terms.sums.row(j).items())
        parts = [{1.0: "", -1.0: "-"}.get(v, f"{v:.4g}*") + inner(k) for k, v in row[:_PARTS]]
        parts += ["..."] * (len(row) > _PARTS)
        parts += [f"{form.terms.constant[j]:.4g}"] * bool(form.terms.constant[j] or not row)
        return " + ".join(parts).replace("+ -", "- ")
    if op in _SYMBOLS:
        return operand(left) + _SYMBOLS[op] + operand(right)
    if op == FLOOR:
        return f"floor({inner(left)})"
    function, parameters = ("power", (2,)) if op == SQUARE else form.curves[right]
    if function == "power":
        return f"{operand(left)}**{parameters[0]:g}"
    return f"{'function' if function == COMPOSITE else function}({inner(left)})"
