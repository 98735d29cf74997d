"""Read a Pyomo model into columns and rows, without rounding.

Each number is the float that Pyomo holds. A part without variables is the float that Pyomo computes for it.
"""

import math
from collections.abc import Iterator
from typing import Any

from flint import fmpq
from pyomo.common.numeric_types import native_types
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core import Constraint, Objective, SOSConstraint, Var, maximize, value
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.kernel.base import ICategorizedObject
from pyomo.core.kernel.constraint import IConstraint
from pyomo.core.kernel.objective import IObjective
from pyomo.core.kernel.sos import ISOS
from pyomo.core.kernel.variable import IVariable

from pyomo_sbb.checker import model as columns
from pyomo_sbb.checker.curves import CURVES
from pyomo_sbb.checker.exact import INF, UNIT, ZERO, exact
from pyomo_sbb.checker.model import ONE, Linear, Model, Row, Term, combine, constant
from pyomo_sbb.plugin.screen import screen

_KERNEL = {Constraint: IConstraint, Objective: IObjective, SOSConstraint: ISOS, Var: IVariable}


def read(source: Any) -> Model:
    blocks, reader = screen(source), _Reader()  # which refuses any other kind of active component
    model, objectives = reader.model, list(_active(blocks, Objective))
    if len(objectives) > 1:
        raise IncompatibleModelError("The model has several active objectives. Deactivate all but one.")
    component, goal = None, Linear()
    try:
        for component in objectives:
            goal, model.sign = reader.walk(component.expr), -1 if component.sense == maximize else 1
        model.objective = model.add_sum(combine([(fmpq(model.sign), goal)]))
        for component in _active(blocks, Constraint):
            if hasattr(component, "_complementarity"):
                raise ValueError("it is a complementarity")
            lower, body, upper = component.to_bounded_expression()
            reader.require(component, _limit(lower, -INF), reader.walk(body), _limit(upper, INF))
        for component in _active(blocks, SOSConstraint):
            reader.require_ordered_set(component)
        for component in _active(blocks, Var):  # one that nothing uses may still have no value to take
            is_ordinary = component.is_continuous() or component.is_integer()
            if is_ordinary and not (component.fixed and component.value is None):
                reader.walk(component)
    except (ArithmeticError, ValueError, TypeError) as error:
        name = getattr(component, "name", "the model")
        raise IncompatibleModelError(f"A certificate cannot cover '{name}': {error}.") from None
    return model


def _active(blocks: list[Any], ctype: Any) -> Iterator[Any]:
    for block in blocks:
        if isinstance(block, ICategorizedObject):
            yield from block.components(_KERNEL[ctype], active=True, descend_into=False)
        else:
            yield from block.component_data_objects(ctype, active=True, descend_into=False)


def _float(given: Any) -> float:
    number = value(given) if hasattr(given, "is_expression_type") else given
    return float(number.item() if hasattr(number, "item") else number)  # as of an array with one element


def _limit(given: Any, default: float) -> float:
    limit = default if given is None else _float(given)
    if math.isnan(limit):
        raise ValueError("a limit is not a number")
    return limit


def _number(linear: Linear) -> fmpq | None:
    return linear.get(ONE, ZERO) if linear.keys() <= {ONE} else None


class _Reader:
    def __init__(self) -> None:
        self.model = Model()
        self._seen: dict[int, tuple[Any, Linear]] = {}  # by id; the node is kept so that none is used twice

    def require(self, component: Any, lower: float, body: Linear, upper: float) -> None:
        rows = self.model.rows
        self.model.constraints.append(columns.Constraint(component, lower, body, upper))
        if lower == INF or upper == -INF:
            rows.append(Row({ONE: -UNIT}))
            return
        if lower > -INF:
            rows.append(Row(combine([(UNIT, body), (-exact(lower), {ONE: UNIT})]), lower == upper))
        if lower != upper < INF:
            rows.append(Row(combine([(-UNIT, body), (exact(upper), {ONE: UNIT})])))

    def require_ordered_set(self, sos: Any) -> None:
        """One binary for each run of `level` members allows that run alone to be nonzero."""
        items = sos.items() if isinstance(sos, ICategorizedObject) else sos.get_items()
        members = [self.walk(x) for x, _ in sorted(items, key=lambda item: _limit(item[1], 0.0))]
        model, runs = self.model, len(members) - sos.level + 1
        if runs > 1:
            binaries = [model.add(Term("variable"), True, 0.0, 1.0) for _ in range(runs)]
            model.variables |= dict.fromkeys(binaries)
            model.ordered_sets.append((binaries, members))
            self.require(sos, 1.0, dict.fromkeys(binaries, UNIT), 1.0)
            for k, member in enumerate(members):
                barred = {ONE: UNIT} | dict.fromkeys(binaries[max(0, k - sos.level + 1) : k + 1], -UNIT)
                self.require(sos, 0.0, {model.product(model.column(member), model.column(barred)): UNIT}, 0.0)

    def walk(self, root: Any) -> Linear:
        """Operands first, from left to right, and without recursion."""
        seen, stack = self._seen, [(root, False)]
        while stack:
            node, is_ready = stack.pop()
            if is_ready:
                seen[id(node)] = node, self._operation(node, [seen[id(arg)][1] for arg in node.args])
            elif id(node) in seen:
                continue
            elif node.__class__ in native_types or not node.is_potentially_variable():
                seen[id(node)] = node, constant(exact(_float(node)))
            elif node.is_variable_type():
                seen[id(node)] = node, self._variable(node)
            elif node.is_expression_type():
                stack += [(node, True), *((arg, False) for arg in reversed(node.args))]
            else:
                raise ValueError(f"'{node}' is not a number")
        return seen[id(root)][1]

    def _variable(self, x: Any) -> Linear:
        if not x.is_numeric_type():
            raise ValueError(f"'{x.name}' is not a number")
        lower, upper, integer = _limit(x.lb, -INF), _limit(x.ub, INF), not x.is_continuous()
        if integer and not x.is_integer():
            values = sorted(x.domain) if x.domain.isfinite() else []
            if not values or values != list(range(int(values[0]), int(values[0]) + len(values))):
                raise ValueError(f"the domain of '{x.name}' has gaps")
        if x.fixed:
            given = _float(x.value)
            linear = constant(exact(given))
            if integer and given % 1:
                self.require(x, float(round(given)), linear, float(round(given)))
            if not lower <= given <= upper:
                self.require(x, lower, linear, upper)
            return linear
        if lower == INF or upper == -INF:
            lower, upper = 1.0, -1.0  # as empty, and finite
        column = self.model.add(Term("variable"), integer, lower, upper)
        self.model.variables[column] = x
        return {column: UNIT}

    def _operation(self, node: Any, args: list[Linear]) -> Linear:
        if node.is_named_expression_type():
            return args[0]
        if isinstance(node, nodes.SumExpression):
            return combine((UNIT, arg) for arg in args)
        if isinstance(node, nodes.NegationExpression):
            return combine([(-UNIT, args[0])])
        if isinstance(node, nodes.ProductExpression):
            return self._product(*args)
        if isinstance(node, nodes.DivisionExpression):
            return self._quotient(*args)
        if isinstance(node, nodes.PowExpression):
            return self._power(*args)
        name = node.getname()
        if isinstance(node, nodes.UnaryFunctionExpression):
            if name == "sqrt":
                return self._power(args[0], {ONE: fmpq(1, 2)})
            if name == "ceil":
                return combine([(-UNIT, self._term("floor", combine([(-UNIT, args[0])])))])
            if name == "floor" or name in CURVES:
                return self._term(name, args[0])
        raise ValueError(f"it uses '{name}'")

    def _term(self, kind: str, *args: Linear, data: fmpq | None = None) -> Linear:
        return {self.model.apply(kind, *map(self.model.column, args), data=data): UNIT}

    def _product(self, a: Linear, b: Linear) -> Linear:
        """Multiplied out, unless both factors have several columns."""
        if len(a) - (ONE in a) > 1 and len(b) - (ONE in b) > 1:
            a, b = {self.model.column(a): UNIT}, {self.model.column(b): UNIT}
        return combine((p, {self._pair(i, j): q}) for i, p in a.items() for j, q in b.items())

    def _pair(self, i: int, j: int) -> int:
        i, j = min(i, j), max(i, j)
        if i != ONE and self.model.terms[j] == Term("log", (i,)):  # bounded near zero, unlike its factor
            return self.model.apply("xlogx", i)
        return self.model.product(i, j)

    def _quotient(self, a: Linear, b: Linear) -> Linear:
        if divisor := _number(b):
            return combine([(1 / divisor, a)])
        if (dividend := _number(a)) is not None:
            return combine([(dividend, self._term("power", b, data=-UNIT))])
        if len(a) == 1:
            ((j, scale),) = a.items()
            return combine([(scale, self._term("quotient", {j: UNIT}, b))])
        return self._term("quotient", a, b)

    def _power(self, a: Linear, b: Linear) -> Linear:
        if (p := _number(b)) is None:
            return self._term("pow", a, b)
        if p in (0, 1):
            return a if p else {ONE: UNIT}
        if p == 2:
            a = a if len(a) <= 1 else {self.model.column(a): UNIT}
            return self._product(a, a)
        return self._term("power", a, data=p)
