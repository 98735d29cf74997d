"""Turn the prefix token lists of an `.nl` file into Pyomo expressions, without recursion.

Nodes are built directly: Pyomo's overloaded `+` copies operands, which is quadratic on some nestings.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pyomo.core.expr as pe

from pyomo_sbb.ampl import opcodes
from pyomo_sbb.ampl.opcodes import Token

# A Pyomo expression, or a float: operators on constants are evaluated at once.
Node = Any

_FUNCTIONS = {
    13: "floor", 14: "ceil", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin", 42: "log10",
    43: "log", 44: "exp", 45: "cosh", 46: "cos", 47: "atanh", 49: "atan", 50: "asinh", 51: "asin",
    52: "acosh", 53: "acos",
}  # fmt: skip


def _constant(*nodes: Node) -> bool:
    return all(type(node) is float for node in nodes)


def _sum(*terms: Node) -> Node:
    if _constant(*terms):
        return math.fsum(terms)
    return terms[0] if len(terms) == 1 else pe.SumExpression(list(terms))


def _times(a: Node, b: Node) -> Node:
    if type(b) is float:
        a, b = b, a
    if type(a) is float:
        if type(b) is float:
            return a * b
        if b.is_variable_type():
            return pe.MonomialTermExpression((a, b))
    return pe.ProductExpression((a, b))


def _negate(a: Node) -> Node:
    return -a if type(a) is float else pe.NegationExpression((a,))


def _minus(a: Node, b: Node) -> Node:
    return _sum(a, _negate(b))


def _divide(a: Node, b: Node) -> Node:
    if type(b) is float and b == 0:
        raise ZeroDivisionError("division by zero")
    return a / b if _constant(a, b) else pe.DivisionExpression((a, b))


def _power(a: Node, b: Node) -> Node:
    return math.pow(a, b) if _constant(a, b) else pe.PowExpression((a, b))


def _function(name: str, a: Node) -> Node:
    return float(getattr(math, name)(a)) if type(a) is float else getattr(pe, name)(a)


def _logistic(a: Node) -> Node:
    """As one function of `a`, it gets that function's envelope, and cannot overflow."""
    if type(a) is float:
        return math.exp(min(a, 0.0)) / (1.0 + math.exp(-abs(a)))
    return _sum(0.5, _times(0.5, _function("tanh", _times(0.5, a))))


def _compare(relation: Callable[[Node, Node], Any], a: Node, b: Node) -> Node:
    """A truth value is the number 1 or 0, so that logical operators need no nodes of their own."""
    if _constant(a, b):
        return float(relation(a, b))
    if relation is operator.eq:
        condition = pe.EqualityExpression((a, b))
    else:
        condition = pe.InequalityExpression((a, b), relation is operator.lt)
    return pe.Expr_ifExpression((condition, 1.0, 0.0))


def _if(test: Node, then: Node, otherwise: Node) -> Node:
    if type(test) is float:
        return then if test else otherwise
    if type(test) is pe.Expr_ifExpression and _constant(*test.args[1:]):
        condition, when_true, when_false = test.args
        return pe.Expr_ifExpression(
            (condition, then if when_true else otherwise, then if when_false else otherwise)
        )
    return pe.Expr_ifExpression((pe.EqualityExpression((test, 0.0)), otherwise, then))


def _count(*tests: Node) -> Node:
    return _sum(*(_if(test, 1.0, 0.0) for test in tests))


def _any(*tests: Node) -> Node:
    return _compare(operator.le, 1.0, _count(*tests))


def _all(*tests: Node) -> Node:
    return _compare(operator.le, float(len(tests)), _count(*tests))


def _merge_extrema(tokens: list[Token]) -> list[Token]:
    """Rewrite max(max(a, b), c) as max(a, b, c), and min likewise, so that a chain can be balanced."""
    merged: list[Any] = []
    parents = [-1]  # for each operand still to come, the position of its operator in `merged`
    for token in tokens:
        parent = parents.pop()
        if not isinstance(token, tuple):
            merged.append(token)
            continue
        code, count = token
        if code in (opcodes.MIN, opcodes.MAX) and parent >= 0 and merged[parent][0] == code:
            merged[parent] = (code, merged[parent][1] + count - 1)
        else:
            parent = len(merged)
            merged.append(token)
        parents += [parent] * count
    return merged


class ExpressionBuilder:
    """Builds expressions over `variables`. `name` wraps a subexpression in a named Expression."""

    def __init__(self, variables: Sequence[Node], name: Callable[[Node], Node]) -> None:
        self._variables = variables
        self._name = name
        self._operators: dict[int, Callable[..., Node]] = {
            0: _sum,
            1: _minus,
            2: _times,
            3: _divide,
            4: self._remainder,
            5: _power,
            6: lambda a, b: self._extremum(1.0, _minus(a, b), 0.0),
            opcodes.MIN: partial(self._extremum, -1.0),
            opcodes.MAX: partial(self._extremum, 1.0),
            15: abs,
            16: _negate,
            20: _any,
            21: _all,
            22: partial(_compare, operator.lt),
            23: partial(_compare, operator.le),
            24: partial(_compare, operator.eq),
            28: lambda a, b: _compare(operator.le, b, a),
            29: lambda a, b: _compare(operator.lt, b, a),
            30: lambda a, b: _if(_compare(operator.eq, a, b), 0.0, 1.0),
            34: lambda a: _if(a, 0.0, 1.0),
            35: _if,
            48: self._atan2,
            opcodes.SUM: _sum,
            55: lambda a, b: self._to_digits(0.0, _divide(a, b), 0.0),
            57: partial(self._to_digits, 0.5),
            58: partial(self._to_digits, 0.0),
            opcodes.COUNT: _count,
            opcodes.PIECEWISE: self._piecewise,
            opcodes.ALL: _all,
            opcodes.ANY: _any,
            72: _if,
            73: lambda a, b: _compare(operator.eq, _count(a), _count(b)),
            76: _power,
            77: lambda a: _power(a, 2.0),
            78: _power,
            79: _logistic,
            80: self._signed_power,
            **{code: partial(_function, function) for code, function in _FUNCTIONS.items()},
        }

    def build(self, linear: dict[int, float], tokens: list[Token]) -> Node:
        """The sum of both parts. Raises ArithmeticError or ValueError if a constant in it is undefined."""
        variables = self._variables
        terms = [_times(weight, variables[index]) for index, weight in linear.items() if weight]
        nonlinear = self._nonlinear(tokens)
        if type(nonlinear) is not float or nonlinear:
            terms.append(nonlinear)
        if len(terms) > 1 and all(type(term) in (float, pe.MonomialTermExpression) for term in terms):
            return pe.LinearExpression(terms)
        return _sum(*terms)

    def _nonlinear(self, tokens: list[Token]) -> Node:
        if any(type(token) is tuple and token[0] in (opcodes.MIN, opcodes.MAX) for token in tokens):
            tokens = _merge_extrema(tokens)
        stack: list[Node] = []
        for token in reversed(tokens):
            if isinstance(token, tuple):
                code, count = token
                node = self._operators[code](*[stack.pop() for _ in range(count)])
                if type(node) is float and not math.isfinite(node):
                    raise OverflowError("a constant overflows")
                stack.append(node)
            else:
                stack.append(self._variables[token] if isinstance(token, int) else token)
        return stack[0]

    def _shared(self, node: Node) -> Node:
        """Name an operand that is used twice, so that walkers can tell it is shared."""
        if type(node) is float or node.is_variable_type() or node.is_named_expression_type():
            return node
        return self._name(node)

    def _extremum(self, sign: float, *operands: Node) -> Node:
        """The maximum (sign 1) or minimum (sign -1), as (a + b ± |a - b|) / 2 over a balanced tree."""
        level = [node for node in operands if type(node) is not float]
        if constants := [node for node in operands if type(node) is float]:
            level.append(max(constants) if sign > 0 else min(constants))
        while len(level) > 1:
            level = [self._shared(node) for node in level]
            winners = [
                _times(0.5, _sum(a, b, _times(sign, abs(_minus(a, b)))))
                for a, b in zip(level[::2], level[1::2], strict=False)
            ]
            level = winners + level[2 * len(winners) :]
        return level[0]

    def _to_digits(self, shift: float, a: Node, digits: Node) -> Node:
        """Truncate (shift 0) or round (shift 0.5) to a number of decimal places."""
        scale = self._shared(_power(10.0, digits))
        a = self._shared(_times(scale, a))
        down, up = _function("floor", _sum(a, shift)), _function("ceil", _minus(a, shift))
        return _divide(_if(_compare(operator.le, 0.0, a), down, up), scale)

    def _remainder(self, a: Node, b: Node) -> Node:
        a, b = self._shared(a), self._shared(b)
        return _minus(a, _times(b, self._to_digits(0.0, _divide(a, b), 0.0)))

    def _atan2(self, y: Node, x: Node) -> Node:
        if _constant(y, x):
            return math.atan2(y, x)
        y, x = self._shared(y), self._shared(x)
        # Unlike atan(y / x), this is defined everywhere but at the origin.
        angle = _function("acos", _divide(x, _function("sqrt", _sum(_power(x, 2.0), _power(y, 2.0)))))
        return _times(_if(_compare(operator.le, 0.0, y), 1.0, -1.0), angle)

    def _signed_power(self, a: Node, p: Node) -> Node:
        """sign(a) * |a|^p, in a form that is defined at zero if p is positive."""
        if type(p) is not float:
            raise NotImplementedError("signpow with a variable exponent")
        if p % 2 == 1:
            return _power(a, p)
        a = self._shared(a)
        if 0 < p < 1:
            above, below = _times(0.5, _sum(abs(a), a)), _times(0.5, _minus(abs(a), a))
            return _minus(_power(above, p), _power(below, p))
        return _times(a, abs(a) if p == 2 else _power(abs(a), p - 1))

    def _piecewise(self, *operands: Node) -> Node:
        """Slopes and breakpoints alternate, and the argument comes last. The term is zero at zero."""
        if not _constant(*operands[:-1]):
            raise ValueError("the slopes and breakpoints of a piecewise-linear term must be constants")
        slopes, breakpoints, a = operands[:-1:2], operands[1:-1:2], self._shared(operands[-1])
        terms = [_times((slopes[0] + slopes[-1]) / 2, a)]
        for left, point, right in zip(slopes, breakpoints, slopes[1:], strict=False):
            terms.append(_times((right - left) / 2, _minus(abs(_minus(a, point)), abs(point))))
        return _sum(*terms)
