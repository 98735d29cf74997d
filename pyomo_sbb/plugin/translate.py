"""Read a Pyomo model into a literal form, refusing whatever is active and cannot be handled."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core import Constraint, Objective, SOSConstraint, Var, maximize, value
from pyomo.core.expr.numeric_expr import NumericExpression
from pyomo.core.kernel.base import ICategorizedObject

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.draft import Row
from pyomo_sbb.form.form import PRODUCT, Form
from pyomo_sbb.form.radius import DATA, inexact, radius, times
from pyomo_sbb.jit import Floats
from pyomo_sbb.plugin.screen import screen
from pyomo_sbb.plugin.walker import Unsupported, Walker, as_float, number

# Bounds this large are the customary way of writing "none".
_NO_BOUND = 1e308
# An integer's bound may miss a whole number by this much, or by rounding.
_INTEGER_BOUND_SLACK = 1e-9


@dataclass(frozen=True)
class Translation:
    """Original variable j of `literal` is `variables[j]`, and row i is `constraints[i]`.

    Further original variables are the binaries that select within SOS sets. Further rows serve those
    sets, or state that a fixed variable lies within its domain; `sources` names every row's component.
    """

    literal: Form
    variables: list[Any]
    constraints: list[Any]
    sources: list[Any]
    objective: Any  # None if the model has none
    sign: float  # the form minimizes sign * objective
    start: Floats  # the variables' values, NaN where there is none


def translate(model: Any, clock: Clock, sos: bool = True) -> Translation:
    """With `sos` false, SOS constraints are passed over, for callers that leave them in place."""
    blocks = screen(model)
    objective, sign = active_objective(model, blocks)
    walker = Walker(clock)
    draft, constraints = walker.draft, list(_active(blocks, Constraint))
    sources, component = list(constraints), objective
    try:
        scale, j = (0.0, walker.one) if objective is None else walker.walk(objective)
        goal = draft.add_sum([j], [times(sign, scale)], 0.0)
        for component in constraints:
            lower, body, upper = _sides(component)
            scale, j = walker.walk(body)
            draft.rows.append(
                Row({j: scale}, _row_limit(walker, lower, -math.inf), _row_limit(walker, upper, math.inf))
            )
        sets = []
        for component in _active(blocks, SOSConstraint) if sos else ():
            sets.append((component, _members(walker, component)))
        for component in _active(blocks, Var):
            walker.step()
            if not walker.knows(component) and _needs_attention(component):
                walker.walk(component)
        for component in walker.variables:
            walker.step()
            j = walker.place(component)
            draft.lower[j], draft.upper[j], draft.integer[j] = _domain(component)
        for component in walker.fixed:
            walker.step()
            given = as_float(component.value)
            if (nearest := _nearest_allowed(component, given)) != given:
                draft.rows.append(Row({walker.one: given}, nearest, nearest))
                sources.append(component)
    except Unsupported as error:
        raise error.naming(component) from None
    start = [_start(variable) for variable in walker.variables]
    for component, members in sets:
        clock.check()
        start += _select(walker, members, component.level)
        sources += [component] * (len(draft.rows) - len(sources))
    clock.check()
    return Translation(
        draft.freeze(goal)[0],
        walker.variables,
        constraints,
        sources,
        objective,
        sign,
        np.array(start, np.float64),
    )


def active_objective(model: Any, blocks: list[Any] | None = None) -> tuple[Any, float]:
    """The objective or None, and the sign that makes it one to minimize."""
    objectives = list(_active(blocks or screen(model), Objective))
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise IncompatibleModelError(
            f"The model has several active objectives ({names}). Deactivate all but one."
        )
    objective = objectives[0] if objectives else None
    sign = -1.0 if objective is not None and objective.sense == maximize else 1.0
    return objective, sign


def _active(blocks: list[Any], ctype: Any) -> Iterator[Any]:
    seen = set()
    for block in blocks:
        if isinstance(block, ICategorizedObject):
            found = block.components(_kernel_type(ctype), active=True, descend_into=False)
        else:
            found = block.component_data_objects(ctype, active=True, descend_into=False)
        for component in found:
            if id(component) not in seen:  # a Reference shows a component twice
                seen.add(id(component))
                yield component


def _kernel_type(ctype: Any) -> Any:
    from pyomo.core.kernel import constraint, objective, sos, variable

    return {
        Constraint: constraint.IConstraint,
        Objective: objective.IObjective,
        SOSConstraint: sos.ISOS,
        Var: variable.IVariable,
    }[ctype]


def _sides(constraint: Any) -> tuple[Any, Any, Any]:
    if hasattr(constraint, "_complementarity"):
        raise Unsupported(
            "is a complementarity that 'mpec.nl' marked for AMPL solvers. Use 'mpec.simple_nonlinear'."
        )
    try:
        lower, body, upper = constraint.to_bounded_expression()
    except ValueError:
        raise Unsupported("is a range with a variable limit. Write it as two constraints.") from None
    if body is None:
        raise Unsupported("has no expression. Give it one or deactivate it.")
    return lower, body, upper


def _limit(limit: Any, default: float) -> float:
    if limit is None:
        return default
    if limit.__class__ in (float, int):
        if -_NO_BOUND < limit < _NO_BOUND:
            return float(limit)
    else:
        try:
            given = value(limit, exception=False)
        except (ArithmeticError, ValueError, TypeError):
            given = None
        if (limit := _constant(limit) if given is None else given) is None:
            raise Unsupported("has a limit without a value. Give each parameter in it a valid one.")
    result = number(limit, "a limit", infinite=True)
    return math.copysign(math.inf, result) if abs(result) >= _NO_BOUND else result


def _constant(expression: Any) -> float | None:
    """Pyomo's own evaluation of a function fails on a parameter that holds an array."""
    walker = Walker(Clock())
    with contextlib.suppress(Unsupported):
        scale, j = walker.walk(expression)
        return scale if j == walker.one else None
    return None


def _row_limit(walker: Walker, limit: Any, default: float) -> float:
    """A limit that is computed from parameters has the radius of that computation."""
    result = _limit(limit, default)
    if isinstance(limit, NumericExpression):
        with contextlib.suppress(Unsupported):
            return inexact(result, radius(walker.walk(limit)[0]))
    return result


def _bounds(variable: Any) -> tuple[float, float]:
    try:
        lower, upper = variable.bounds
    except (ArithmeticError, ValueError, TypeError):  # the slower way says what is wrong
        lower, upper = variable.lower, variable.upper
    return _limit(lower, -math.inf), _limit(upper, math.inf)


def _nearest_allowed(fixed: Any, given: float) -> float:
    """The value nearest to the given one that a fixed variable's bounds and integrality allow."""
    low, high = _bounds(fixed)
    whole = float(round(given)) if given % 1 and fixed.is_integer() else given
    return low if whole < low else high if whole > high else whole


def _domain(variable: Any) -> tuple[float, float, bool]:
    low, high = _bounds(variable)
    if variable.is_continuous():
        return low, high, False
    if not variable.is_integer():
        values = sorted(variable.domain) if variable.domain.isfinite() else []
        if not values or values[0] % 1 or values != list(range(int(values[0]), int(values[0]) + len(values))):
            raise Unsupported(
                f"has the domain '{variable.domain}', which is neither an interval nor consecutive integers. "
                "Express it by an integer variable and a constraint."
            )
    return _least_integer(low), 0.0 - _least_integer(-high), True


def _least_integer(bound: float) -> float:
    if not bound % 1 > 0:  # whole or infinite
        return bound + 0.0
    return float(math.ceil(bound - max(_INTEGER_BOUND_SLACK, DATA * abs(bound))))


def _needs_attention(variable: Any) -> bool:
    """Whether a variable in no constraint has an empty domain, or a value outside its domain."""
    if variable.fixed:
        given = _start(variable)
        return not math.isnan(given) and _nearest_allowed(variable, given) != given
    if not (variable.is_continuous() or variable.is_integer()):
        return False
    low, high, integer = _domain(variable)
    given = _start(variable)
    return low > high or given < low or given > high or (integer and given % 1 > 0)


def _start(variable: Any) -> float:
    if variable.value is None:
        return math.nan
    try:
        given = as_float(variable.value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
    return given if math.isfinite(given) else math.nan


def _members(walker: Walker, sos: Any) -> list[tuple[int, float]]:
    """The draft's variable and the given value of each member, in the order of their weights."""
    items = sos.items() if isinstance(sos, ICategorizedObject) else sos.get_items()
    ordered = sorted(items, key=lambda item: _limit(item[1], 0.0))
    return [(walker.node(walker.walk(variable)), _start(variable)) for variable, _ in ordered]


def _select(walker: Walker, members: list[tuple[int, float]], level: int) -> list[float]:
    """Let one binary for each run of `level` members allow that run alone to be nonzero.

    The products need no big M, so unbounded members are fine. Returns the binaries' starting values.
    """
    draft, count = walker.draft, len(members) - level + 1
    if count < 2:
        return []
    binaries = [draft.add_variable(0.0, 1.0, True) for _ in range(count)]
    draft.rows.append(Row(dict.fromkeys(binaries, 1.0), 1.0, 1.0))
    for k, (member, _) in enumerate(members):
        allowing = binaries[max(0, k - level + 1) : k + 1]
        barred = draft.add_sum(allowing, [-1.0] * len(allowing), 1.0)
        draft.rows.append(Row({draft.add_term(PRODUCT, member, barred): 1.0}, 0.0, 0.0))
    first = next((k for k, (_, given) in enumerate(members) if abs(given) > 0), 0)
    return [float(k == min(first, count - 1)) for k in range(count)]
