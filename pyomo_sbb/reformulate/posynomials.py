"""Write a geometric program in the logarithms of its variables, where it is convex (2.1.4).

A product of powers becomes the exponential of a sum. The whole model must follow: a variable that stayed in
use beside its logarithm would bring the nonconvexity back.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.curves import Curve
from pyomo_sbb.form.draft import Linear, Row
from pyomo_sbb.form.form import CURVED, PRODUCT, QUOTIENT, SQUARE, SUM, VARIABLE
from pyomo_sbb.form.radius import ALLOWED, FAR, excess, image, negated, plus, times
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.reformulate.affine import Affine, accumulate, single
from pyomo_sbb.reformulate.algebra import Algebra

INF = math.inf
_Solved = list[tuple[int, Affine]]
_EXP, _LOG = Curve("exp"), Curve("log")


class Logarithms(NamedTuple):
    """z[of[i]] = log(z[variables[i]]), among a form's original variables."""

    variables: Ints = np.zeros(0, np.int64)
    of: Ints = np.zeros(0, np.int64)

    def take(self, z: Floats) -> None:
        z[self.of] = np.log(np.maximum(z[self.variables], 1e-300))

    def undo(self, z: Floats) -> None:
        z[self.variables] = np.exp(z[self.of])


class _Inequality(NamedTuple):
    """The sum of `smaller` is at most the one term of `larger`. The key None stands for the number 1."""

    smaller: dict[int | None, float]
    larger: tuple[int | None, float]


def in_logarithms(
    algebra: Algebra, objective: Affine, solved: _Solved
) -> tuple[Affine, _Solved, dict[int, int]]:
    """Rewrites the draft's rows. Returns the objective, the way back, and the logarithm of each variable."""
    draft = algebra.draft
    if (PRODUCT not in draft.op and QUOTIENT not in draft.op) or (
        len(objective[0]) > 1 and min(objective[0].values()) < 0
    ):
        return objective, solved, {}
    bounded = [
        j
        for j, op in enumerate(draft.op)
        if op != VARIABLE and (draft.lower[j] > -INF or draft.upper[j] < INF)
    ]
    program = _Program(algebra)
    inequalities = program.inequalities(
        [*draft.rows, *(Row({j: 1.0}, draft.lower[j], draft.upper[j]) for j in bounded)]
    )
    if inequalities is None or not program.takes(objective[0]) or not program.is_worth_rewriting():
        return objective, solved, {}
    if program.may_have_ray(objective[0], inequalities):
        return objective, solved, {}
    for j in bounded:
        draft.lower[j], draft.upper[j] = -INF, INF
    algebra.guards.clear()  # every term is defined where the variables are positive
    draft.rows = [program.row(inequality) for inequality in inequalities]
    solved = [*((j, single(j)) for j in program.variables), *solved]
    return program.rewritten(objective), [(j, program.rewritten(a)) for j, a in solved], program.replaced


class _Program:
    def __init__(self, algebra: Algebra) -> None:
        self._algebra, self._draft = algebra, algebra.draft
        # Each variable, with the sign that its logarithm counts by.
        self._seen: set[tuple[int, float]] = set()
        self._divisors: set[int] = set()
        self._logarithms: dict[int | None, Affine] = {None: ({}, 0.0)}
        self.replaced: dict[int, int] = {}

    def inequalities(self, rows: list[Row]) -> list[_Inequality] | None:
        found = []
        for row in rows:
            for sign, limit in ((1.0, row.upper), (-1.0, negated(row.lower))):
                if limit == INF:
                    continue
                terms: dict[int | None, float] = {j: times(sign, v) for j, v in row.linear.items()}
                terms[None] = negated(limit)
                smaller = {j: v for j, v in terms.items() if v > 0}
                larger = [(j, negated(v)) for j, v in terms.items() if v < 0]
                if any(map(excess, terms.values())) or not all(self._counts(j, 1.0) for j in smaller):
                    return None
                if len(larger) != 1 or not self._counts(larger[0][0], -1.0):
                    return None
                if smaller:
                    found.append(_Inequality(smaller, larger[0]))
        return found

    def takes(self, cost: Linear) -> bool:
        """A posynomial to minimize, or one product of powers to maximize."""
        if len(cost) == 1:
            return all(self._counts(j, math.copysign(1.0, v)) for j, v in cost.items())
        return all(v > 0 and self._counts(j, 1.0) for j, v in cost.items())

    def is_worth_rewriting(self) -> bool:
        draft, seen = self._draft, {j for j, _ in self._seen}
        variables = [j for j in seen if draft.op[j] == VARIABLE]
        is_positive = all(
            draft.lower[j] > 0 or (draft.lower[j] == 0 and j in self._divisors) for j in variables
        )
        return (
            is_positive
            and all(draft.lower[j] <= draft.upper[j] > 0 and draft.lower[j] < FAR for j in variables)
            and all(j in seen or self._is_monomial_of(j, seen) for j in self._algebra.guards)
            and any(draft.op[j] in (PRODUCT, QUOTIENT) for j in seen)
            and 2 * sum(draft.integer[j] for j in variables) < len(variables)
        )

    def _is_monomial_of(self, j: int, positive: set[int]) -> bool:
        """Such a guard is always met, like the `x**0.5` that is left of `x**0.5 * x`."""
        powers = self._powers(j)
        return powers is not None and all(k in positive for k, _ in powers)

    def may_have_ray(self, cost: Linear, inequalities: list[_Inequality]) -> bool:
        """Whether the objective may fall along a line, which could not be proven in logarithms."""
        draft, seen = self._draft, {j for j, _ in self._seen}
        loose = {j for j in seen if draft.op[j] == VARIABLE and draft.upper[j] == INF}
        loose -= {k for j in seen for k in draft.operands(j)}
        held = {j for smaller, (larger, _) in inequalities if larger not in loose for j in smaller}
        return any(v < 0 and j in loose and j not in held for j, v in cost.items())

    def _powers(self, j: int) -> list[tuple[int, float]] | None:
        """The operands of a product of powers, with their exponents."""
        draft, curve = self._draft, self._algebra.curve_of(j)
        op, left, right = draft.op[j], draft.left[j], draft.right[j]
        if op == CURVED:
            return [(left, curve.parameters[0])] if curve and curve.name == "power" else None
        return (
            [(left, 1.0), (right, -1.0 if op == QUOTIENT else 1.0)]
            if op in (PRODUCT, SQUARE, QUOTIENT)
            else None
        )

    def _counts(self, first: int | None, first_sign: float) -> bool:
        """Whether the sign times the variable's logarithm is convex in the original variables' logarithms."""
        draft, stack = self._draft, [] if first is None else [(first, first_sign)]
        while stack:
            j, sign = entry = stack.pop()
            if entry in self._seen:
                continue
            self._seen.add(entry)
            if draft.op[j] == SUM:
                columns, values, constant = draft.sums[j]
                if (
                    sign < 0
                    or min(values, default=0.0) <= 0
                    or constant < 0
                    or any(map(excess, (*values, constant)))
                ):
                    return False
                stack += [(k, 1.0) for k in columns]
            elif draft.op[j] != VARIABLE:
                if (powers := self._powers(j)) is None:
                    return False
                stack += [(k, math.copysign(1.0, sign * p)) for k, p in powers]
                self._note_divisors([k for k, p in powers if p < 0])
        return True

    def _note_divisors(self, stack: list[int]) -> None:
        """A divisor is not zero, and nor is any factor of one."""
        while stack:
            if (j := stack.pop()) not in self._divisors:
                self._divisors.add(j)
                stack += [k for k, _ in (self._powers(j) if self._draft.op[j] > SUM else None) or ()]

    @property
    def variables(self) -> list[int]:
        """Those that give way to their logarithms."""
        draft = self._draft
        return sorted({j for j, _ in self._seen if draft.op[j] == VARIABLE and not draft.integer[j]})

    def rewritten(self, a: Affine) -> Affine:
        linear: Linear = {}
        constant = a[1]
        for j, v in a[0].items():
            is_seen = (j, 1.0) in self._seen or (j, -1.0) in self._seen
            part = self._algebra.function(_EXP, self.logarithm(j)) if is_seen else single(j)
            accumulate(linear, part[0], v)
            constant = plus(constant, times(v, part[1]))
        return self._algebra.residues.cleared((linear, constant))

    def row(self, inequality: _Inequality) -> Row:
        (smaller, (j, v)), residues = inequality, self._algebra.residues
        divisor = self._scaled(j, v)
        exponents = [residues.added(self._scaled(k, weight), divisor, -1.0) for k, weight in smaller.items()]
        if len(exponents) == 1:
            return Row(exponents[0][0], -INF, negated(exponents[0][1]))
        linear, constant = self._sum_of_exponentials(exponents)
        return Row(linear, -INF, plus(1.0, negated(constant)))

    def _scaled(self, j: int | None, weight: float) -> Affine:
        """The logarithm of weight * z[j]."""
        linear, constant = self.logarithm(j)
        return linear, plus(constant, image(math.log(weight), 1 / weight, weight))

    def _sum_of_exponentials(self, exponents: list[Affine]) -> Affine:
        total: Affine = {}, 0.0
        for exponent in exponents:
            total = self._algebra.residues.added(total, self._algebra.function(_EXP, exponent))
        return total

    def logarithm(self, first: int | None) -> Affine:
        if first not in self._logarithms:
            for j in sorted({j for j, _ in self._seen}):  # operands come first
                self._logarithms[j] = self._new_logarithm(j)
        return self._logarithms[first]

    def _new_logarithm(self, j: int) -> Affine:
        algebra, draft = self._algebra, self._draft
        if draft.op[j] == SUM:
            columns, values, constant = draft.sums[j]
            parts: list[tuple[int | None, float]] = [*zip(columns, values, strict=True), (None, constant)]
            return algebra.function(
                _LOG, self._sum_of_exponentials([self._scaled(k, v) for k, v in parts if v])
            )
        if draft.op[j] != VARIABLE:
            total: Affine = {}, 0.0
            for k, p in self._powers(j) or ():
                total = algebra.residues.added(total, self._logarithms[k], p)
            return total
        if draft.integer[j]:
            return algebra.function(_LOG, single(j))
        low, high = (math.log(end) if end else -INF for end in (draft.lower[j], draft.upper[j]))
        self.replaced[j] = draft.add_variable(
            low - ALLOWED * (1 + abs(low)), high + ALLOWED * (1 + abs(high)), False
        )
        return single(self.replaced[j])
