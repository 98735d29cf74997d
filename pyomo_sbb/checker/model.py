"""A model as columns and linear rows, with exact coefficients.

Column 0 is the number 1. Every other one is a variable, or is defined by earlier columns. A feasible point
gives each column a value, and these satisfy every bound and row.
"""

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from flint import fmpq

from pyomo_sbb.checker.curves import CURVES, Curve, power
from pyomo_sbb.checker.exact import INF, UNIT, ZERO

ONE = 0
# Coefficients by column, none of them zero.
Linear = dict[int, fmpq]


class Row(NamedTuple):
    """linear >= 0, or linear == 0."""

    linear: Linear
    equality: bool = False


class Term(NamedTuple):
    """How a column is defined: `kind` is one of the following, or a key of `CURVES`.

    variable; sum, of `data`; product, quotient and pow (x ** y), of two operands; floor; power (x ** data).
    """

    kind: str
    operands: tuple[int, ...] = ()
    data: Any = None

    @property
    def curve(self) -> Curve | None:
        return power(self.data) if self.kind == "power" else CURVES.get(self.kind)


class Constraint(NamedTuple):
    """As the user stated it, for judging a point."""

    component: Any
    lower: float
    body: Linear
    upper: float


def combine(parts: Iterable[tuple[fmpq, Linear]]) -> Linear:
    """The weighted sum."""
    total: Linear = {}
    for weight, linear in parts:
        for j, a in linear.items():
            total[j] = total[j] + weight * a if j in total else weight * a
    return {j: a for j, a in total.items() if a}


def constant(value: fmpq) -> Linear:
    return {ONE: value} if value else {}


class Model:
    """It minimizes the column `objective`, which is `sign` times the user's objective."""

    def __init__(self) -> None:
        self.terms = [Term("sum", data={ONE: UNIT})]
        self.lower, self.upper, self.integer = [1.0], [1.0], [True]
        self.rows: list[Row] = []
        self.constraints: list[Constraint] = []
        self.variables: dict[int, Any] = {}  # the user's, by column; None for a binary of an SOS set
        self.ordered_sets: list[tuple[list[int], list[Linear]]] = []  # the binaries and members of each
        self.objective, self.sign = ONE, 1
        self.products: dict[tuple[int, int], int] = {}  # the lesser operand comes first
        self._known: dict[Any, int] = {}

    def add(self, term: Term, integer: bool = False, lower: float = -INF, upper: float = INF) -> int:
        self.terms.append(term)
        self.lower.append(lower)
        self.upper.append(upper)
        self.integer.append(integer)
        return len(self.terms) - 1

    def add_sum(self, linear: Linear) -> int:
        whole = all(self.integer[j] and a.q == 1 for j, a in linear.items())
        column = self.add(Term("sum", tuple(linear), linear), whole)
        self.rows.append(Row({column: -UNIT} | linear, True))
        return column

    def column(self, linear: Linear) -> int:
        """The column that equals `linear`. Like the methods below, it adds one only if there is none."""
        if len(linear) == 1 and UNIT in linear.values():
            return next(iter(linear))
        key = tuple((j, int(linear[j].p), int(linear[j].q)) for j in sorted(linear))
        if key not in self._known:
            self._known[key] = self.add_sum(linear)
        return self._known[key]

    def product(self, i: int, j: int) -> int:
        i, j = min(i, j), max(i, j)
        if i == ONE:
            return j
        if (i, j) not in self.products:
            self.products[i, j] = self.add(Term("product", (i, j)), self.integer[i] and self.integer[j])
        return self.products[i, j]

    def apply(self, kind: str, *operands: int, data: fmpq | None = None) -> int:
        """Any other term. A point at which it is undefined is not feasible from then on."""
        term = Term(kind, operands, data)
        if term in self._known:
            return self._known[term]
        column = self._known[term] = self.add(term, kind == "floor")
        x = operands[0]
        if curve := term.curve:
            self.lower[x] = max(self.lower[x], curve.domain[0])
            self.upper[x] = min(self.upper[x], curve.domain[1])
        elif kind == "quotient":
            self.rows.append(Row({self.product(column, operands[1]): UNIT, x: -UNIT}, True))
        elif kind == "floor":
            fraction = {x: UNIT, column: -UNIT}
            self.rows += [Row(fraction), Row(combine([(UNIT, {ONE: UNIT}), (-UNIT, fraction)]))]
        return column

    def linearized(self, a: Linear, b: Linear) -> Linear:
        """a * b in the columns of its products. Raises KeyError if one that does not cancel is missing."""
        pairs: dict[tuple[int, int], fmpq] = {}
        for i, p in a.items():
            for j, q in b.items():
                pair = (i, j) if i <= j else (j, i)
                pairs[pair] = pairs[pair] + p * q if pair in pairs else p * q
        total: Linear = {}
        for pair, p in pairs.items():
            if p:
                k = pair[1] if pair[0] == ONE else self.products[pair]
                total[k] = total.get(k, ZERO) + p
        return {k: p for k, p in total.items() if p}

    def fingerprint(self) -> str:
        """It only makes the refusal of another model's certificate quick; no proof rests on it."""
        parts = self.terms, self.lower, self.upper, self.integer, self.rows, self.objective, self.sign
        return hashlib.sha256(repr(parts).encode()).hexdigest()
