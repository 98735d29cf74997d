"""Find the subexpressions of a draft that depend on one variable, and write them as tapes."""

from collections import Counter, defaultdict
from typing import NamedTuple

from pyomo_sbb.form.draft import Linear
from pyomo_sbb.form.form import CURVED, PRODUCT, QUOTIENT, SQUARE, SUM
from pyomo_sbb.form.formula import Formula, Register, can_compose
from pyomo_sbb.form.radius import excess, minus, times
from pyomo_sbb.form.tape import MOST_STEPS, Step
from pyomo_sbb.reformulate.affine import Affine, proportion
from pyomo_sbb.reformulate.algebra import Algebra


class Subexpression(NamedTuple):
    operand: int
    steps: tuple[Step, ...]
    inner: list[int]  # the variables between the operand and the result


class Subexpressions:
    """Each variable is a function of its `base`, which is the variable itself if it has several arguments."""

    def __init__(self, algebra: Algebra, live: list[int], kept: list[int]) -> None:
        """The `live` variables are in use, and the `kept` ones also outside rows and definitions."""
        self._algebra, self._draft = algebra, algebra.draft
        self.base: dict[int, int] = {}
        self.uses = Counter([*kept, *(j for row in self._draft.rows for j in row.linear)])
        self.outer = set(self.uses)  # those that something with another base uses
        self._sums: dict[int, Affine] = {}  # each in terms of functions of its base
        self._bases_over: dict[frozenset[int], list[int]] = defaultdict(list)  # the sums among them
        for j in live:
            self.base[j] = base = self._find_base(j)
            operands = set(self._operands(j))
            self.uses.update(operands)
            self.outer.update(operands if base == j else ())

    def _operands(self, j: int) -> list[int]:
        return list(self._sums[j][0] if j in self._sums else self._draft.operands(j))

    def _find_base(self, j: int) -> int:
        draft, op = self._draft, self._draft.op[j]
        if op == SUM:
            return self._base_of_sum(j)
        is_composable = PRODUCT <= op <= SQUARE or (
            op == CURVED and can_compose(draft.curves[draft.right[j]])
        )
        bases = {self.base[k] for k in draft.operands(j)}
        return bases.pop() if is_composable and len(bases) == 1 and not draft.integer[j] else j

    def _base_of_sum(self, j: int) -> int:
        linear, constant = definition = self._algebra.definition(j)
        if excess(constant) or any(map(excess, linear.values())):
            return j
        bases = {self.base[k] for k in linear}
        if len(bases) == 1:
            self._sums[j] = definition
            return bases.pop()
        # A sum that is a base may stand multiplied out in this one.
        for base in [*(k for k in bases if self._draft.op[k] == SUM), *self._bases_over[frozenset(linear)]]:
            whole, offset = self._algebra.definition(base)
            part = {k: v for k, v in linear.items() if self.base[k] != base}
            if (ratio := proportion((part, 0.0), (whole, 0.0))) and base not in linear:
                rest = minus(constant, times(ratio, offset))
                if not (excess(rest) or excess(ratio)):
                    self._sums[j] = {k: v for k, v in linear.items() if k not in part} | {base: ratio}, rest
                    return base
        self._bases_over[frozenset(linear)].append(j)
        return j

    def of(self, entries: Linear) -> Subexpression | None:
        """The sum of these functions of one base, over its first coefficient. None if nothing is gained."""
        draft, base = self._draft, self.base[next(iter(entries))]
        inner, waiting, operand, terms = list[int](), set(entries), base, 0
        while waiting != {base}:
            if len(inner) > MOST_STEPS:
                return None
            j = max(waiting - {base})
            if (
                inner
                and len(waiting) == 1
                and (self._is_affine(j) or self.uses[j] > self._uses_in(inner, j, entries))
            ):
                operand = j
                break
            inner.append(j)
            terms += draft.op[j] != SUM
            waiting = waiting - {j} | set(self._operands(j))
        is_quadratic = all(
            draft.op[j] == SUM or (draft.op[j] == SQUARE and self._is_affine(draft.left[j])) for j in inner
        )
        is_single = terms == 1 and not any(draft.op[j] in (PRODUCT, QUOTIENT) for j in inner)
        # A function of a quotient may be part of a perspective, which is cut whole.
        if is_quadratic or is_single or draft.op[operand] == QUOTIENT:
            return None
        steps = self._tape(operand, inner[::-1], entries)
        return Subexpression(operand, steps, inner) if len(steps) <= MOST_STEPS else None

    def _uses_in(self, inner: list[int], j: int, entries: Linear) -> int:
        return sum(j in self._operands(k) for k in inner) + (j in entries)

    def _is_affine(self, j: int) -> bool:
        base = self.base[j]
        return j == base or (j in self._sums and self._sums[j][0].keys() == {base})

    def _tape(self, operand: int, inner: list[int], entries: Linear) -> tuple[Step, ...]:
        draft, formula = self._draft, Formula()
        value = {operand: formula.variable}
        for j in inner:
            if draft.op[j] == SUM:
                value[j] = _combination(value, self._sums[j])
            elif draft.op[j] == CURVED:
                value[j] = value[draft.left[j]].through(draft.curves[draft.right[j]])
            else:
                apply = Register.over if draft.op[j] == QUOTIENT else Register.times
                value[j] = apply(value[draft.left[j]], value[draft.right[j]])
        lead = next(iter(entries.values()))
        result = _combination(value, ({j: v / lead for j, v in entries.items()}, 0.0))
        return tuple(formula.steps[: result.number])


def _combination(value: dict[int, Register], a: Affine) -> Register:
    (first, scale), *others = a[0].items()
    total, scale, constant = value[first], float(scale), float(a[1])
    for j, v in others:
        total, scale, constant = total.combined(scale, value[j], float(v), constant), 1.0, 0.0
    return total.scaled(scale, constant)
