"""Copy Pyomo expressions into a literal form, operation by operation and without recursion.

Nothing is reordered or simplified, so the copy evaluates to what Pyomo itself computes. Every point
is judged on that copy before it counts as feasible.
"""

import functools
import math
import reprlib
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.curves import Curve
from pyomo_sbb.form.draft import Draft
from pyomo_sbb.form.form import CURVED, FLOOR, POWER, PRODUCT, QUOTIENT, SQUARE, VARIABLE
from pyomo_sbb.form.functions import FUNCTIONS
from pyomo_sbb.form.radius import image, inexact, negated, over, plus, radius, raised, times

# A coefficient times a variable of the draft. A constant is a multiple of the variable `one`.
Value = tuple[float, int]
# The bulk of most models, which needs no screening.
_PLAIN = {nodes.SumExpression, nodes.LinearExpression, nodes.ProductExpression, nodes.NegationExpression}
_Monomial, _NUMBERS = nodes.MonomialTermExpression, (float, int)
_STEPS_PER_CHECK = 4096


class Unsupported(Exception):
    """What is wrong with an expression, and what to do; the caller adds the component's name."""

    def naming(self, component: Any) -> IncompatibleModelError:
        kind = component.ctype.__name__.removeprefix("I")  # pyomo.kernel's types are IConstraint and so on
        return IncompatibleModelError(f"{kind} '{component.name}' {self}")


def as_float(value: Any) -> float:
    """An array with one element counts as that element, since a fitted model returns its numbers so."""
    return float(value.item() if isinstance(value, np.ndarray) and value.size == 1 else value)


def number(value: Any, what: str, infinite: bool = False, owner: Any = None) -> float:
    """`value` as a float; NaN, and infinity unless allowed, are refused.

    The name of `owner` fills the braces in `what`. Names are slow to make, so only a refusal asks for it.
    """
    try:
        result = as_float(value)
        if math.isfinite(result) or (infinite and not math.isnan(result)):
            return result
        fault = f"is {result}. Correct the data so that it is a finite number."
    except (TypeError, ValueError, OverflowError):
        fault = f"is not a real number ({reprlib.repr(value)}). Correct the data."
    raise Unsupported(f"has {what if owner is None else what.format(owner)} that {fault}")


class Walker:
    def __init__(self, clock: Clock) -> None:
        self.clock, self.draft = clock, Draft()
        self.one = self.draft.add_sum([], [], 1.0)
        self.variables: list[Any] = []
        self.fixed: list[Any] = []
        # By id; the nodes are kept so that no id is used twice.
        self._values: dict[int, Value] = {}
        self._nodes: list[Any] = []
        self._steps = 0

    def step(self, count: int = 1) -> None:
        """Count small pieces of work, and look at the clock now and then."""
        self._steps += count
        if self._steps > _STEPS_PER_CHECK:
            self._steps = 0
            self.clock.check()

    def place(self, variable: Any) -> int:
        """The draft's variable for one of `variables`."""
        return self._values[id(variable)][1]

    def knows(self, variable: Any) -> bool:
        return id(variable) in self._values

    def walk(self, root: Any) -> Value:
        known = self._values
        stack: list[tuple[Any, Any, list[Value]]] = []
        node, arguments, results = None, iter((root,)), []  # type: Any, Any, list[Value]
        while True:
            for child in arguments:
                kind = child.__class__
                if kind is VarData:
                    results.append(known.get(id(child)) or self._variable(child))
                elif kind is _Monomial and (pair := child.args)[0].__class__ in _NUMBERS:
                    factor, j = known.get(id(pair[1])) or self._leaf(pair[1])
                    scale = pair[0]
                    if scale.__class__ is not float or scale - scale:  # the latter unless it is finite
                        scale = number(scale, "a coefficient")
                    if factor != 1:
                        number(scale := times(scale, factor), "a coefficient")
                    results.append((scale, j))
                elif kind in native_numeric_types:
                    results.append((number(child, "a coefficient"), self.one))
                elif id(child) in known:
                    results.append(known[id(child)])
                elif kind not in _PLAIN and (
                    kind in native_types
                    or not hasattr(child, "is_expression_type")
                    or not child.is_expression_type()
                ):
                    results.append(self._leaf(child))
                else:
                    if kind not in _PLAIN:
                        _screen(child)
                    stack.append((node, arguments, results))
                    node, arguments, results = child, iter(child.args), []
                    break
            else:
                self.step(len(results))
                if not stack:
                    return results[0]
                value = known[id(node)] = self._operation(node, results)
                self._nodes.append(node)
                node, arguments, results = stack.pop()
                results.append(value)

    def _leaf(self, leaf: Any) -> Value:
        if isinstance(leaf, bool):
            return float(leaf), self.one
        if leaf.__class__ in native_types or not getattr(leaf, "is_numeric_type", bool)():
            raise Unsupported(
                f"uses '{getattr(leaf, 'name', leaf)}' as a number, which it is not. Use a numeric Var."
            )
        if leaf.is_variable_type():
            return self._variable(leaf)
        given = leaf(exception=False)
        if given is None:
            raise Unsupported(f"uses the parameter '{leaf.name}', which has no value. Give it one.")
        value = self._values[id(leaf)] = (
            number(given, "the parameter '{}' with a value", owner=leaf),
            self.one,
        )
        self._nodes.append(leaf)
        return value

    def _variable(self, leaf: Any) -> Value:
        if not leaf.fixed:
            self.variables.append(leaf)
            self.step()
            value = 1.0, self.draft.add_term(VARIABLE, 0, 0)
        elif leaf.value is None:
            raise Unsupported(f"uses '{leaf.name}', which is fixed without a value. Give it one or unfix it.")
        else:
            self.fixed.append(leaf)
            value = number(leaf.value, "the fixed variable '{}' with a value", owner=leaf), self.one
        self._values[id(leaf)] = value
        return value

    def node(self, value: Value) -> int:
        """The variable that holds `value`."""
        return value[1] if value[0] == 1 else self.draft.add_sum([value[1]], [value[0]], 0.0)

    def _operation(self, node: Any, args: list[Value]) -> Value:
        if node.__class__ not in _PLAIN and node.is_named_expression_type():
            return args[0]
        one = self.one
        if (not args or args[0][1] == one) and all(j == one for _, j in args):
            if (constant := _fold(node, [c for c, _ in args])) is not None:
                return constant, one
        if isinstance(node, nodes.SumExpression):
            scales, columns = zip(*args, strict=True)
            return 1.0, self.draft.add_sum(list(columns), list(scales), 0.0)
        if isinstance(node, nodes.NegationExpression):
            return negated(args[0][0]), args[0][1]
        if isinstance(node, nodes.ProductExpression):
            a, b = args if args[0][1] == one else args[::-1]
            if a[1] == one:
                return (times(a[0], b[0]), b[1]) if abs(b[0]) == 1 else (a[0], self.node(b))
            return 1.0, self.draft.add_term(PRODUCT, self.node(b), self.node(a))
        if isinstance(node, nodes.DivisionExpression):
            if args[1] == (0.0, one) and not _has_variables(node.args[1]):
                raise Unsupported("divides by a parameter that is zero. Correct the data.")
            return self._term(QUOTIENT, *args)
        if isinstance(node, nodes.PowExpression):
            return self._power(args[0], args[1][0]) if args[1][1] == one else self._term(POWER, *args)
        if isinstance(node, nodes.UnaryFunctionExpression):
            return self._function(node.getname(), args[0])
        raise Unsupported(
            _ADVICE.get(
                node.getname(), f"uses '{node.getname()}', which sbb cannot bound. Rewrite it algebraically."
            )
        )

    def _term(self, op: int, a: Value, b: Value | None = None) -> Value:
        left = self.node(a)
        return 1.0, self.draft.add_term(op, left, left if b is None else self.node(b))

    def _curve(self, curve: Curve, a: Value) -> Value:
        return 1.0, self.draft.add_term(CURVED, self.node(a), self.draft.curve_index(curve))

    def _power(self, a: Value, p: float) -> Value:
        if p in (0, 1):
            return a if p else (1.0, self.one)
        return self._term(SQUARE, a) if p == 2 else self._curve(Curve("power", (p,)), a)

    def _function(self, name: str, a: Value) -> Value:
        if name == "sqrt":
            return self._power(a, 0.5)
        if name in ("floor", "ceil"):
            sign = 1.0 if name == "floor" else -1.0
            return sign, self._term(FLOOR, (times(sign, a[0]), a[1]))[1]
        if name not in FUNCTIONS:
            raise Unsupported(
                f"uses the function '{name}', which sbb does not know. Rewrite it algebraically."
            )
        return self._curve(Curve(name), a)


_ADVICE = {
    "Expr_if": (
        "uses Expr_if, which sbb cannot bound. Model the choice with a Disjunction or a binary variable."
    ),
    "max": "uses max on variables. Write max(a, b) as (a + b + abs(a - b)) / 2.",
    "min": "uses min on variables. Write min(a, b) as (a + b - abs(a - b)) / 2.",
}


def _screen(node: Any) -> None:
    if isinstance(node, nodes.NumericExpression | nodes.SumExpression) and not isinstance(
        node, nodes.Expr_ifExpression
    ):
        if "ExternalFunction" in node.__class__.__name__:
            raise Unsupported(
                f"calls the external function '{node.getname()}', which sbb cannot bound. "
                "Write it algebraically."
            )
    elif node.is_named_expression_type():
        if node.expr is None:
            raise Unsupported(f"uses the expression '{node.name}', which is empty. Give it a value.")
        if getattr(node, "ctype", type).__name__ == "Integral":
            raise Unsupported(
                f"uses the integral '{node.name}'. Discretize the model with a dae transformation."
            )
    elif _has_variables(node):
        raise Unsupported(
            _ADVICE["Expr_if"]
            if isinstance(node, nodes.Expr_ifExpression)
            else f"uses '{node.getname()}' as a number, which sbb cannot bound. Rewrite it algebraically."
        )


def _has_variables(node: Any) -> bool:
    return node.__class__ not in native_types and node.is_potentially_variable()


def _fold(node: Any, arguments: list[float]) -> float | None:
    """The value of an operation on constants; None if fixed variables leave it undefined (infeasible)."""
    try:
        value = number(node._apply_operation(arguments), "a constant part")
    except (ArithmeticError, ValueError, Unsupported):
        if _has_variables(node):
            return None
        # The node is shown by its operands' values: written out, shared parts could be of any length.
        operands = ", ".join([f"{argument:g}" for argument in arguments[:4]] + ["..."] * (len(arguments) > 4))
        raise Unsupported(
            f"has a constant part, {node.getname()}({operands}), with no finite value. Correct the data."
        ) from None
    return inexact(value, _radius(node, arguments))


def _radius(node: Any, arguments: list[float]) -> float:
    """That of a constant operation's value, which itself stays as Pyomo computes it."""
    if isinstance(node, nodes.SumExpression):
        return radius(functools.reduce(plus, arguments, 0.0))
    if isinstance(node, nodes.NegationExpression):
        return radius(*arguments)
    if isinstance(node, nodes.ProductExpression):
        return radius(times(*arguments))
    if isinstance(node, nodes.DivisionExpression) and abs(arguments[1]) > radius(arguments[1]):
        return radius(over(*arguments))
    if isinstance(node, nodes.PowExpression) and arguments[0]:
        return radius(raised(*arguments))
    if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in (*FUNCTIONS, "sqrt"):
        curve = Curve("power", (0.5,)) if node.getname() == "sqrt" else Curve(node.getname())
        return radius(image(*curve.at(float(arguments[0]))[:2], arguments[0]))
    return 0.0
