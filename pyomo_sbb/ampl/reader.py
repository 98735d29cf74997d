"""Build a Pyomo model from an `.nl` file."""

import os
from collections import defaultdict
from math import inf
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.mpec import Complementarity, complements

from pyomo_sbb.ampl.expressions import ExpressionBuilder, Node
from pyomo_sbb.ampl.header import Refusal
from pyomo_sbb.ampl.opcodes import Token
from pyomo_sbb.ampl.parse import SOS_SUFFIXES, NlFile, Target, parse_nl
from pyomo_sbb.ampl.tokens import NlError

__all__ = ["NlError", "build_model", "read_nl"]

# Kept free of suffixes even where the file gives the model no such component.
_COMPONENTS = ("objective", "other_objectives", "defined", "shared", "complements", "sos1", "sos2", "dual")


def read_nl(path: str | os.PathLike[str]) -> pyo.ConcreteModel:
    """Read a text or binary `.nl` file as a model with variables `x`, constraints `c` and an `objective`.

    `x` and `c` are indexed by the names in the `.col` and `.row` files beside it, or else by position.
    A file that is malformed, truncated, unsupported or too large raises `NlError`.
    """
    with PauseGC():
        return build_model(parse_nl(path))


def build_model(nl: NlFile) -> pyo.ConcreteModel:
    """The model of a parsed file: column j is `x[nl.column_keys[j]]`, and row i `c[nl.row_keys[i]]`."""
    model = pyo.ConcreteModel(name=nl.path.stem)
    columns = _add_columns(model, nl)
    variables = columns + [None] * nl.header.defined

    def name(node: Node) -> Node:
        if model.component("shared") is None:
            model.shared = pyo.Expression(pyo.NonNegativeIntegers)
        return model.shared.add(len(model.shared), node)

    builder = ExpressionBuilder(variables, name)

    def build(place: str, linear: dict[int, float], tokens: list[Token]) -> Node:
        try:
            return builder.build(linear, tokens)
        except (ArithmeticError, ValueError) as error:
            raise Refusal(f"{nl.path}, {place}: the expression is undefined ({error})", nl.header) from None
        except NotImplementedError as error:
            raise Refusal(f"{nl.path}, {place}: {error} is not supported", nl.header) from None

    if nl.defined:
        model.defined = pyo.Expression(pyo.NonNegativeIntegers)
    for index, (linear, tokens) in nl.defined.items():
        number = index - len(columns)
        variables[index] = model.defined.add(number, build(f"defined variable {number}", linear, tokens))

    bodies = []
    for i, key in enumerate(nl.row_keys):
        body = build(f"constraint {key!r}", nl.row_linear.get(i, {}), nl.row_expressions[i])
        # Pyomo rejects a relation between plain numbers, and the row may be what makes the model infeasible.
        bodies.append(name(body) if type(body) is float else body)
    rows = _add_rows(model, nl, bodies, columns)

    goals = [
        build(f"objective {key!r}", nl.objective_linear.get(i, {}), nl.objective_expressions[i])
        for i, key in enumerate(nl.objective_keys)
    ]
    objectives = _add_objectives(model, nl, goals)
    _add_ordered_sets(model, nl, columns)
    _add_suffixes(model, nl, (columns, rows, objectives, [model]))
    return model


def _finite(bound: float) -> float | None:
    return bound if -inf < bound < inf else None


def _add_columns(model: pyo.ConcreteModel, nl: NlFile) -> list[Any]:
    header = nl.header
    model.x = pyo.Var(nl.column_keys)
    columns = list(model.x.values())
    for column, (lower, upper) in zip(columns, nl.column_bounds, strict=True):
        column.bounds = (_finite(lower), _finite(upper))
    for index, value in nl.primal_start.items():
        columns[index].set_value(value, skip_validation=True)
    # The format marks integers only by position: they close each group of columns.
    groups = [
        *zip(_nonlinear_group_ends(nl), header.nonlinear_integers, [pyo.Integers] * 3, strict=True),
        (header.columns - header.linear_integers, header.linear_binaries, pyo.Binary),
        (header.columns, header.linear_integers, pyo.Integers),
    ]
    for end, count, domain in groups:
        for column in columns[end - count : end]:
            column.domain = domain
    return columns


def _nonlinear_group_ends(nl: NlFile) -> tuple[int, int, int]:
    """Where the columns end that are nonlinear in both, only in rows, and only in objectives."""
    both, in_rows, in_objectives = nl.header.nonlinear
    if any(nl.header.nonlinear_integers[1:]) and not nl.defined and both < min(in_rows, in_objectives):
        # AMPL's count for the objectives includes the columns that are only in rows. Some versions of JuMP
        # leave those out and may swap the two groups; the expressions then reach beyond both counts.
        row_end, objective_end = (
            1 + max((t for tokens in part.values() for t in tokens if type(t) is int), default=-1)
            for part in (nl.row_expressions, nl.objective_expressions)
        )
        total = in_rows + in_objectives - both
        if (row_end, objective_end) in ((in_rows, total), (total, in_objectives)):
            return both, row_end, objective_end
    return both, in_rows, max(in_rows, in_objectives)


def _add_rows(model: pyo.ConcreteModel, nl: NlFile, bodies: list[Node], columns: list[Any]) -> list[Any]:
    model.c = pyo.Constraint([key for i, key in enumerate(nl.row_keys) if i not in nl.complements])
    if nl.complements:
        model.complements = Complementarity([nl.row_keys[i] for i in nl.complements])
    rows = []
    for i, (key, body, (lower, upper)) in enumerate(zip(nl.row_keys, bodies, nl.row_bounds, strict=True)):
        if i in nl.complements:
            row = model.complements[key]
            row.set_value(_complementarity(nl, i, body, columns))
        elif lower == upper:
            row = model.c.add(key, body == lower)
        elif lower == -inf:
            row = model.c.add(key, body <= upper)  # a free row too: Pyomo rejects (None, body, None)
        else:
            row = model.c.add(key, (lower, body, _finite(upper)))
        rows.append(row)
    return rows


def _complementarity(nl: NlFile, row: int, body: Node, columns: list[Any]) -> Any:
    index, sides = nl.complements[row]
    column, (lower, upper) = columns[index], nl.column_bounds[index]
    if (sides & 1 and lower == -inf) or (sides & 2 and upper == inf):
        raise NlError(
            f"{nl.path}, constraint {nl.row_keys[row]!r}: "
            f"it complements a bound that variable {nl.column_keys[index]!r} does not have"
        )
    if sides == 1:
        return complements(body >= 0, column >= lower)
    if sides == 2:
        return complements(body <= 0, column <= upper)
    if sides == 3:
        return complements(pyo.inequality(lower, column, upper), body)
    return complements(body == 0, column)


def _add_objectives(model: pyo.ConcreteModel, nl: NlFile, goals: list[Node]) -> list[Any]:
    if not goals:
        return []
    senses = [pyo.maximize if nl.maximize[i] else pyo.minimize for i in range(len(goals))]
    model.objective = pyo.Objective(expr=goals[0], sense=senses[0])
    objectives = [model.objective]
    if len(goals) > 1:
        model.other_objectives = pyo.Objective(nl.objective_keys[1:])
        for key, goal, sense in zip(nl.objective_keys[1:], goals[1:], senses[1:], strict=True):
            objectives.append(model.other_objectives.add(key, goal))
            objectives[-1].sense = sense
        model.other_objectives.deactivate()
    return objectives


def _add_ordered_sets(model: pyo.ConcreteModel, nl: NlFile, columns: list[Any]) -> None:
    """A negative `sosno` marks type 2. `sos` marks the type 2 sets of AMPL's piecewise-linear terms."""
    levels: dict[int, dict[tuple[str, float], list[tuple[float, int]]]] = {}
    for marker, reference in (("sosno", "ref"), ("sos", "sosref")):
        weights = nl.suffixes.get((reference, Target.COLUMN), {})
        for index, number in nl.suffixes.get((marker, Target.COLUMN), {}).items():
            if number:
                sets = levels.setdefault(2 if marker == "sos" or number < 0 else 1, defaultdict(list))
                sets[marker, number].append((weights.get(index, 0), index))  # writers leave out zeros
    for level, sets in levels.items():
        component = pyo.SOSConstraint(range(len(sets)), sos=level, rule=lambda *_: pyo.SOSConstraint.Skip)
        model.add_component(f"sos{level}", component)
        for position, members in enumerate(sets.values()):
            members.sort()
            shift = min(members[0][0], 0)  # Pyomo rejects negative weights, and only their order matters
            component.add(position, [columns[j] for _, j in members], [w - shift for w, _ in members])


def _add_suffixes(model: pyo.ConcreteModel, nl: NlFile, owners: tuple[list[Any], ...]) -> None:
    if nl.dual_start:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
        model.dual.update((owners[Target.ROW][i], value) for i, value in nl.dual_start.items())
    entries: dict[str, list[tuple[Any, float]]] = defaultdict(list)
    for (name, target), values in nl.suffixes.items():
        if name not in SOS_SUFFIXES:
            entries[name] += [(owners[target][index], value) for index, value in values.items()]
    for name, pairs in entries.items():
        integral = all(type(value) is int for _, value in pairs)
        suffix = pyo.Suffix(
            direction=pyo.Suffix.EXPORT, datatype=pyo.Suffix.INT if integral else pyo.Suffix.FLOAT
        )
        while name in _COMPONENTS or hasattr(model, name):
            name = f"suffix_{name}"
        model.add_component(name, suffix)
        suffix.update(pairs)
