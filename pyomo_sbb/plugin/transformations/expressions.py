"""Pyomo expressions for the terms of a standard form."""

import operator
from collections.abc import Iterable
from typing import Any

from pyomo.core import expr
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from pyomo_sbb.form.form import CURVED, FLOOR, POWER, PRODUCT, QUOTIENT, SQUARE, SUM, VARIABLE, Form

_BINARY = {PRODUCT: operator.mul, QUOTIENT: operator.truediv, POWER: operator.pow}


def tidy(number: float) -> float:
    """A whole number as an int, which prints better."""
    return int(number) if abs(number) < 1e15 and number % 1 == 0 else number


def linear(z: Any, entries: Iterable[tuple[int, float]], constant: float = 0.0) -> Any:
    """The sum of value * z[j] and the constant, where z holds variables."""
    parts = [z[j] if v == 1 else MonomialTermExpression((tidy(v), z[j])) for j, v in entries]
    if constant or not parts:
        parts.append(tidy(constant))
    return parts[0] if len(parts) == 1 else LinearExpression(parts)


class Definitions:
    """The terms of a form in lists, which are quicker than arrays to read one by one."""

    def __init__(self, form: Form) -> None:
        self.op, self.left, self.right = (part.tolist() for part in form.terms[:3])
        self._start, self._columns, self._values = (part.tolist() for part in form.terms.sums)
        self.constant, self._curves = form.terms.constant.tolist(), form.curves

    def operands(self, j: int) -> list[int]:
        if self.op[j] <= SUM:
            return self._columns[self._start[j] : self._start[j + 1]]
        return [self.left[j]] if self.op[j] == CURVED else [self.left[j], self.right[j]]

    def entries(self, j: int) -> Iterable[tuple[int, float]]:
        return zip(self.operands(j), self._values[self._start[j] : self._start[j + 1]], strict=True)

    def under(self, roots: Iterable[int]) -> list[int]:
        """The roots and all that their definitions use, operands before their users."""
        seen = set(roots)
        queue = list(seen)
        for j in queue:
            for k in self.operands(j):
                if k not in seen:
                    seen.add(k)
                    queue.append(k)
        return sorted(seen)

    def term(self, j: int, z: Any) -> Any:
        """The nonlinear term that defines variable j, with z[k] for each operand k."""
        op, x = self.op[j], z[self.left[j]]
        if op in _BINARY:
            return _BINARY[op](x, z[self.right[j]])
        if op == SQUARE:
            return x**2
        if op == FLOOR:
            return expr.floor(x)
        name, parameters = self._curves[self.right[j]]
        if name == "power":
            return x ** tidy(parameters[0])
        return abs(x) if name == "abs" else getattr(expr, name)(x)


class Tracer:
    """Called with an added variable, gives the expression that it stands for, in the modeller's variables."""

    def __init__(self, definitions: Definitions, originals: list[Any], added: Any) -> None:
        self._definitions, self._originals, self._added = definitions, originals, added

    def __call__(self, variable: Any) -> Any:
        if not self._owns(variable) or variable.is_indexed():
            raise ValueError(f"'{variable}' is not one of the variables in '{self._added.name}'.")
        return self.expression(len(self._originals) + variable.index() - 1)

    def _owns(self, variable: Any) -> bool:
        return hasattr(variable, "parent_component") and variable.parent_component() is self._added

    def expression(self, root: int) -> Any:
        definitions, z = self._definitions, {}
        for j in definitions.under([root]):
            if definitions.op[j] == VARIABLE:
                # An earlier transformation may have added it.
                variable = self._originals[j]
                earlier = getattr(variable.parent_block(), "stands_for", None)
                z[j] = (
                    earlier(variable) if isinstance(earlier, Tracer) and earlier._owns(variable) else variable
                )
            elif definitions.op[j] == SUM:
                parts = [tidy(v) * z[k] for k, v in definitions.entries(j)]
                z[j] = sum(parts) + tidy(definitions.constant[j])
            else:
                z[j] = definitions.term(j, z)
        return z[root]
