"""Write each of a literal form's variables and rows in the variables of a draft."""

import math

import numpy as np

from pyomo_sbb.form.draft import Linear, Row
from pyomo_sbb.form.form import CURVED, POWER, PRODUCT, QUOTIENT, SQUARE, SUM, Form, numbers
from pyomo_sbb.form.radius import absorbs, as_written, minus, plus, times
from pyomo_sbb.jit import Bools
from pyomo_sbb.reformulate.affine import Affine, single
from pyomo_sbb.reformulate.algebra import Algebra

# A sum becomes a variable instead of being copied into its users when it is nested this deep, or is
# shared and this long. That keeps the work linear.
_DEEPEST, _LONGEST = 20, 30
# So does a sum with a coefficient beyond this or its inverse, so that none overflows or vanishes.
_EXTREME = 1e100
# And one that cancels to this share of its constant, if scaling that constant would blur the row's others.
_CANCELLING_SHARE, _BLURRING = 0.01, 1e8
_STEPS_PER_CHECK = 256


class Translation:
    """The value of each of a literal form's variables, as an affine function of the draft's."""

    def __init__(self, literal: Form, algebra: Algebra, fold_fixed: bool, equals: dict[int, Affine]) -> None:
        """The variables in `equals` give way to their values there."""
        self.algebra, terms, n = algebra, literal.terms, literal.n_original
        self.values: list[Affine] = [({j: 1.0}, 0.0) for j in range(n)]
        fixed = (literal.lower == literal.upper) & np.isfinite(literal.lower) & fold_fixed
        for j in np.flatnonzero(fixed).tolist():
            self.values[j] = {}, float(literal.lower[j])
        for j, value in equals.items():
            self.values[j], fixed[j] = value, True
        is_plain = (~fixed).tolist()
        self._shared = (np.bincount(terms.sums.column, minlength=literal.size) > 1).tolist()
        self._depth = [0] * literal.size
        sizes = abs(terms.sums.value)
        self._wild = bool(((sizes > _EXTREME) | ((sizes < 1 / _EXTREME) & (sizes > 0))).any())
        op, left, right = (part.tolist() for part in terms[:3])
        start, columns = terms.sums.start.tolist(), terms.sums.column.tolist()
        coefficients, constants = numbers(terms.sums, literal.sum_radii, terms.constant)
        plain = _plain_sums(literal, fixed).tolist()
        for j in range(n, literal.size):
            if not j % _STEPS_PER_CHECK:
                algebra.clock.check()
            if plain[j] and not self._wild:
                first, last = start[j], start[j + 1]
                linear = dict(zip(columns[first:last], coefficients[first:last], strict=True))
                if len(linear) == last - first and 0.0 not in linear.values():
                    self.values.append((linear, constants[j]))
                    self._depth[j] = 1
                    continue
            if op[j] == PRODUCT and left[j] < n and right[j] < n and is_plain[left[j]] and is_plain[right[j]]:
                # The commonest term has nothing to factor, and cannot overflow.
                self.values.append(algebra.multiply(left[j], right[j]))
                self._depth[j] = 1
                continue
            if op[j] == SUM:
                parts = columns[start[j] : start[j + 1]]
                linear, constant = self.add(parts, coefficients[start[j] : start[j + 1]])
                self.values.append((linear, plus(constant, constants[j])))
            else:
                parts = [left[j]] if op[j] == CURVED else [left[j], right[j]]
                self.values.append(self._term(literal, op[j], left[j], right[j]))
            if not math.isfinite(self.values[j][1]):
                self.values[j] = self._undefined()
            self._depth[j] = 1 + max(map(self._depth.__getitem__, parts), default=0)
            if self._depth[j] > _DEEPEST and self.values[j][0]:
                self._settle(j)

    def rows(self, literal: Form) -> list[Row]:
        (matrix, *limits), algebra, rows = literal.rows, self.algebra, []
        start, columns = matrix.start.tolist(), matrix.column.tolist()
        values, lower, upper = numbers(matrix, literal.row_radii, *limits)
        for i in range(matrix.height):
            if not i % _STEPS_PER_CHECK:
                algebra.clock.check()
            linear, constant = self.add(columns[start[i] : start[i + 1]], values[start[i] : start[i + 1]])
            linear, constant = algebra.residues.cleared((as_written(linear), constant))
            rows.append(Row(linear, minus(lower[i], constant), minus(upper[i], constant)))
        return rows

    def _term(self, literal: Form, op: int, left: int, right: int) -> Affine:
        algebra, a = self.algebra, self.values[left]
        if op == CURVED:
            return algebra.function(literal.curves[right], a)
        if op == SQUARE:
            return algebra.power(a, 2.0) if a[0] else algebra.product(a, a)
        binary = {PRODUCT: algebra.product, QUOTIENT: algebra.quotient, POWER: algebra.general_power}
        if op not in binary:
            return algebra.floor(a)
        b = self.values[right]
        result = binary[op](a, b)
        if not (a[0] and b[0]) and _extreme(1.0, *result):
            return single(algebra.variable(result))
        return result

    def _undefined(self) -> Affine:
        """A constant that overflows has no value at any point, like 1 / 0."""
        return self.algebra.power(({}, 0.0), -1.0)

    def _settle(self, j: int) -> None:
        self.values[j], self._depth[j] = single(self.algebra.variable(self.values[j])), 0

    def add(self, parts: list[int], coefficients: list[float]) -> Affine:
        total: Linear = {}
        constant = 0.0
        values, depth, wild = self.values, self._depth, self._wild
        for j, scale in zip(parts, coefficients, strict=True):
            linear, offset = values[j]
            if depth[j] and (
                (len(linear) > _LONGEST and self._shared[j])
                or (abs(scale) != 1 and scale and _extreme(scale, linear, offset))
                or (abs(scale * offset) > _BLURRING and self._cancels(linear, offset))
            ):
                self._settle(j)
                linear, offset = self.values[j]
            if wild and linear and scale and not 1 / _EXTREME < abs(scale) < _EXTREME:
                inner = single(self.algebra.variable((linear, offset)), scale)
                (linear, offset), scale = single(self.algebra.variable(inner)), 1.0
            if offset or offset.__class__ is not float:
                constant = plus(constant, times(scale, offset))
            if not total and scale == 1.0 and scale.__class__ is float:
                total = dict(linear)
                continue
            for k, v in linear.items():
                v = scale if v == 1.0 and v.__class__ is float else times(scale, v)
                if k not in total:
                    total[k] = v
                else:
                    self._merge(total, k, v)
        if not math.isfinite(constant):
            return self._undefined()
        return self.algebra.residues.cleared((total, constant))

    def _cancels(self, linear: Linear, offset: float) -> bool:
        """Whether the sum is small beside its constant throughout the box, like `year - 2024`."""
        draft = self.algebra.draft
        ends = [[v * draft.lower[j], v * draft.upper[j]] for j, v in linear.items()]
        totals = (offset + sum(map(pick, ends)) for pick in (min, max))
        return bool(linear) and all(abs(total) < _CANCELLING_SHARE * abs(offset) for total in totals)

    def _merge(self, total: Linear, j: int, amount: float) -> None:
        """Add to a coefficient. A small cost beside a large penalty goes to a copy of the variable."""
        if absorbs(total[j], amount):
            amount, total[j] = sorted((total[j], amount), key=abs)
            j = self.algebra.copy(j)
        total[j] = plus(total.get(j, 0.0), amount)


def _plain_sums(literal: Form, fixed: Bools) -> Bools:
    """The sums of nothing but original variables that stay."""
    sums = literal.terms.sums
    others = sums.entry_rows()[(sums.column >= literal.n_original) | fixed[sums.column]]
    plain = (literal.terms.op == SUM) & np.isfinite(literal.terms.constant)
    plain[others] = False
    return plain


def _extreme(scale: float, linear: Linear, offset: float) -> bool:
    """Whether scaling would come near to overflow or underflow."""
    sizes = [abs(scale * v) for v in linear.values()]
    return bool(sizes) and not (min(sizes) > 1 / _EXTREME and max(*sizes, abs(scale * offset)) < _EXTREME)
