"""Turn a literal form, which mirrors the model's expression trees, into Smith's standard form (5.2.2.1)."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.draft import Draft, Linear, Row
from pyomo_sbb.form.form import CURVED, POWER, PRODUCT, QUOTIENT, SQUARE, SUM, Form, Sparse, numbers
from pyomo_sbb.form.radius import absorbs, as_written, minus, plus, times
from pyomo_sbb.form.rounding import ULP
from pyomo_sbb.jit import Bools, Floats, Ints, kernel
from pyomo_sbb.reformulate.affine import Affine, single
from pyomo_sbb.reformulate.algebra import Algebra
from pyomo_sbb.reformulate.expansion import find_aliases
from pyomo_sbb.reformulate.least_squares import compress_squares
from pyomo_sbb.reformulate.mixing import Mixer, restate_mixers
from pyomo_sbb.reformulate.nested_squares import restore_squares
from pyomo_sbb.reformulate.polynomials import join_polynomials
from pyomo_sbb.reformulate.posynomials import Logarithms, in_logarithms
from pyomo_sbb.reformulate.presolve import Presolve
from pyomo_sbb.reformulate.quadratics import factor_quadratics
from pyomo_sbb.reformulate.simplify import Simplifier
from pyomo_sbb.reformulate.symmetry import Orbit, canonical

# A sum becomes a variable instead of being copied into its users when it is nested this deep, or is
# shared and this long. That keeps the work linear.
_DEEPEST, _LONGEST = 20, 30
# So does a sum with a coefficient beyond this or its inverse, so that none overflows or vanishes.
_EXTREME = 1e100
# And one that cancels to this share of its constant, if scaling that constant would blur the row's others.
_CANCELLING_SHARE, _BLURRING = 0.01, 1e8
_STEPS_PER_CHECK = 256
_NO_LOGARITHMS = Logarithms()


@dataclass(frozen=True)
class Rules:
    """What to do beyond the thesis. With all off, row i of the result is row i of the literal form."""

    presolve: bool = False
    simplify: bool = False
    convexity: bool = False
    split_odd_powers: bool = False  # x**(2k+1) as x * x**(2k), section 4.6.1
    mixing: bool = False
    logarithms: bool = False
    dual_fixing: bool = False  # as a part of presolve


@dataclass(frozen=True)
class Standardized:
    """A standard form that starts with the literal form's original variables, and the ways there and back."""

    form: Form
    # z[solved[i]] = solutions[i] @ z + offsets[i], in order, for the variables that presolve removed.
    solved: Ints
    solutions: Sparse
    offsets: Floats
    mixers: tuple[Mixer, ...] = ()
    logarithms: Logarithms = _NO_LOGARITHMS
    orbits: tuple[Orbit, ...] = ()  # whose order the search imposes

    def extend(self, x: Floats) -> Floats:
        """The form's original variables, at a point as good as this one of the literal form's."""
        z = np.zeros(self.form.n_original)
        z[: len(x)] = x
        for mixer in self.mixers:
            mixer.complete(z)
        self.logarithms.take(z)
        return canonical(self.orbits, z)

    def restore(self, z: Floats) -> None:
        if len(self.solved):
            _substitute(self.solved, self.solutions, self.offsets, z)

    def restoring_radii(self, z: Floats) -> Floats:
        """How far rounding may move each variable that `restore` computes at this point."""
        radii, sizes = np.zeros(len(z)), self.solutions._replace(value=abs(self.solutions.value))
        _substitute(self.solved, sizes, ULP * sizes.times(abs(z)), radii)
        return radii


@kernel
def _substitute(solved: Ints, solutions: Sparse, offsets: Floats, z: Floats) -> None:
    for i in range(len(solved)):
        total = offsets[i]
        for k in range(solutions.start[i], solutions.start[i + 1]):
            total += solutions.value[k] * z[solutions.column[k]]
        z[solved[i]] = total


def standardize(literal: Form, rules: Rules, clock: Clock) -> Standardized:
    draft, n = Draft(), literal.n_original
    draft.add_variables(literal.lower[:n].tolist(), literal.upper[:n].tolist(), literal.integer[:n].tolist())
    algebra = (Simplifier if rules.simplify else Algebra)(draft, rules.split_odd_powers, clock)

    def regroup(a: Affine, wanted: float = 0.0) -> Affine:
        if not (isinstance(algebra, Simplifier) and (len(a[0]) > 1 or algebra.aliases)):
            return a
        ops = set(map(draft.op.__getitem__, a[0]))
        if SQUARE in ops and PRODUCT in ops and rules.convexity:
            a = restore_squares(algebra, a)
        if CURVED in ops and not rules.split_odd_powers:
            a = join_polynomials(algebra, a)
        if SQUARE in ops and rules.convexity:
            a = compress_squares(algebra, a)
        if (SQUARE in ops or PRODUCT in ops) and rules.convexity:
            a = factor_quadratics(algebra, a, wanted)
        return a

    algebra.regroup = regroup
    clock.check()
    translation = _Translation(literal, algebra, rules.presolve, clock)
    objective = translation.values[literal.objective]
    matrix, *limits = literal.rows
    start, columns = matrix.start.tolist(), matrix.column.tolist()
    values, lower, upper = numbers(matrix, literal.row_radii, *limits)
    for i in range(matrix.height):
        if not i % _STEPS_PER_CHECK:
            clock.check()
        linear, constant = translation.add(columns[start[i] : start[i + 1]], values[start[i] : start[i + 1]])
        linear, constant = algebra.residues.cleared((as_written(linear), constant))
        draft.rows.append(Row(linear, minus(lower[i], constant), minus(upper[i], constant)))
    solved: list[tuple[int, Affine]] = []
    mixers: list[Mixer] = []
    if rules.mixing and PRODUCT in draft.op:
        objective, mixers, solved = restate_mixers(algebra, objective)
    if rules.presolve:
        clock.check()
        presolve = Presolve(algebra, objective, rules.dual_fixing)
        presolve.run(clock)
        objective, solved = (presolve.cost, presolve.offset), presolve.solved[::-1] + solved
    logarithms: dict[int, int] = {}
    if rules.logarithms and not mixers:
        objective, solved, logarithms = in_logarithms(algebra, objective, solved)
    if rules.simplify and max(draft.op, default=SUM) >= PRODUCT:
        algebra.aliases = find_aliases(draft) if rules.convexity else {}
        for row in draft.rows:
            if max(map(draft.op.__getitem__, row.linear), default=SUM) <= SUM:
                continue
            clock.check()
            wanted = math.isinf(row.lower) - math.isinf(row.upper)
            row.linear, constant = regroup((row.linear, 0.0), wanted)
            row.lower, row.upper = minus(row.lower, constant), minus(row.upper, constant)
        objective = regroup(objective, 1.0)
    clock.check()
    goal = algebra.new_sum(objective)
    used = [goal, *algebra.guards, *(j for _, (rest, _) in solved for j in rest)]
    used += [j for row in draft.rows for j in row.linear]
    used += [j for j in range(n, goal) if draft.lower[j] > -math.inf or draft.upper[j] < math.inf]
    form, place = draft.freeze(goal, draft.reachable(used))
    solutions = Sparse.from_rows([rest for _, (rest, _) in solved])
    return Standardized(
        form,
        np.array([j for j, _ in solved], np.int64),
        solutions._replace(column=place[solutions.column]),
        np.array([offset for _, (_, offset) in solved], np.float64),
        tuple(mixer._replace(shares=place[mixer.shares].tolist()) for mixer in mixers),
        Logarithms(place[list(logarithms)], place[list(logarithms.values())]),
    )


class _Translation:
    """The value of each of a literal form's variables, as an affine function of the draft's."""

    def __init__(self, literal: Form, algebra: Algebra, fold_fixed: bool, clock: Clock) -> None:
        self.algebra, terms, n = algebra, literal.terms, literal.n_original
        self.values: list[Affine] = [({j: 1.0}, 0.0) for j in range(n)]
        fixed = (literal.lower == literal.upper) & np.isfinite(literal.lower) & fold_fixed
        for j in np.flatnonzero(fixed).tolist():
            self.values[j] = {}, float(literal.lower[j])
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
                clock.check()
            if plain[j] and not self._wild:
                first, last = start[j], start[j + 1]
                linear = dict(zip(columns[first:last], coefficients[first:last], strict=True))
                if len(linear) == last - first and 0.0 not in linear.values():
                    self.values.append((linear, constants[j]))
                    self._depth[j] = 1
                    continue
            if (
                op[j] == PRODUCT
                and left[j] < n
                and right[j] < n
                and self.values[left[j]][0]
                and self.values[right[j]][0]
            ):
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
