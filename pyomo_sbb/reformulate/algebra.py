"""Build nonlinear terms from affine operands, sharing equal subexpressions up to sign and scale."""

import itertools
import math
from collections.abc import Callable

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.curves import Curve
from pyomo_sbb.form.draft import Draft, Linear
from pyomo_sbb.form.form import CURVED, FLOOR, POWER, PRODUCT, QUOTIENT, SQUARE, SUM, VARIABLE
from pyomo_sbb.form.radius import Inexact, excess, image, over, plus, radius, raised, times
from pyomo_sbb.reformulate.affine import Affine, Residues, accumulate, scaled, single

# A factor stays inside its term rather than grow past this, so that no chain of them overflows.
_LARGEST_SCALE = 1e20
_TERMS_PER_CHECK, _SIGN_DEPTH = 16, 3
_LOG = Curve("log")
_NONNEGATIVE = (
    *map(Curve, ("exp", "abs", "cosh", "logistic", "softplus", "hypot", "logmean")),
    Curve("power", (0.5,)),
)


def moderate(scale: float) -> bool:
    return 1 / _LARGEST_SCALE < abs(scale) < _LARGEST_SCALE


def _is_whole(number: float) -> bool:
    return number % 1 == 0 and not excess(number)


def _is_zero(number: float) -> bool:
    """Unlike a residue."""
    return not number and not isinstance(number, Inexact)


def _excesses(a: Affine) -> tuple[float, ...]:
    """For a key: sums with equal numbers are one variable only if their radii agree too."""
    numbers = *a[0].values(), a[1]
    return tuple(filter(None, map(excess, numbers))) if Inexact in map(type, numbers) else ()


class Algebra:
    """The terms of section 5.2.2.1, exactly as the model writes them."""

    def __init__(self, draft: Draft, split_odd_powers: bool = False, clock: Clock | None = None) -> None:
        self.draft, self.clock = draft, clock or Clock()
        self.split_odd_powers, self.residues = split_odd_powers, Residues(draft)
        # Terms that are not defined everywhere restrict the model even if nothing uses their value.
        self.guards: list[int] = []
        # Rewrites a sum before it becomes a variable.
        self.regroup: Callable[[Affine], Affine] = lambda a: a
        # Variables that the rows tie to another, once the rows are known.
        self.aliases: dict[int, Affine] = {}
        self._terms: dict[tuple[int, int, int], int] = {}
        self._sums: dict[tuple, int] = {}
        self._copies: dict[int, int] = {}
        self._directions: dict[tuple, tuple[int, float]] = {}

    def definition(self, j: int) -> Affine:
        if self.draft.op[j] != SUM:
            return single(j)
        columns, values, constant = self.draft.sums[j]
        return dict(zip(columns, values, strict=True)), constant

    def curve_of(self, j: int) -> Curve | None:
        return self.draft.curves[self.draft.right[j]] if self.draft.op[j] == CURVED else None

    @property
    def has_logarithms(self) -> bool:
        return self.draft.has_curve(_LOG)

    def as_power(self, j: int) -> tuple[int, float]:
        """A base and an exponent that give variable j."""
        if self.draft.op[j] == SQUARE:
            return self.draft.left[j], 2.0
        curve = self.curve_of(j)
        return (self.draft.left[j], curve.parameters[0]) if curve and curve.name == "power" else (j, 1.0)

    def is_nonnegative(self, j: int, depth: int = _SIGN_DEPTH) -> bool:
        """By the declared bounds and the kinds of term."""
        draft = self.draft
        if draft.lower[j] >= 0 or draft.op[j] == SQUARE or self.curve_of(j) in _NONNEGATIVE:
            return True
        if not depth or draft.op[j] == VARIABLE:
            return False
        if draft.op[j] == SUM:
            linear, least = self.definition(j)
            for k, v in linear.items():
                floor = (
                    0.0 if draft.op[k] != VARIABLE and self.is_nonnegative(k, depth - 1) else draft.lower[k]
                )
                least = plus(least, times(v, draft.upper[k] if v < 0 else floor))
            return least >= 0 and not excess(least)
        keeps_signs = draft.op[j] in (PRODUCT, QUOTIENT) or self.as_power(j)[0] != j
        return keeps_signs and all(self.is_nonnegative(k, depth - 1) for k in draft.operands(j))

    def variable(self, a: Affine) -> int:
        """The variable that equals `a`."""
        key = (tuple(sorted(a[0].items())), a[1], _excesses(a))
        if key not in self._sums:
            linear, constant = self.regroup(a)
            if len(linear) == 1 and _is_zero(constant) and 1.0 in linear.values() and not key[2]:
                return next(iter(linear))
            self._sums[key] = self.new_sum((linear, constant))
        return self._sums[key]

    def copy(self, j: int) -> int:
        """Another variable that equals j."""
        if j not in self._copies:
            self._copies[j] = self.new_sum(single(j))
        return self._copies[j]

    def new_sum(self, a: Affine) -> int:
        linear, constant = a
        integer = self.draft.integer
        whole = _is_whole(constant) and all(integer[j] and _is_whole(v) for j, v in linear.items())
        return self.draft.add_sum(list(linear), list(linear.values()), constant, whole)

    def factor(self, a: Affine) -> tuple[int, float]:
        """A variable and a scale whose product equals `a`."""
        linear, constant = a
        if len(linear) == 1 and not constant and not isinstance(constant, Inexact):
            ((j, scale),) = linear.items()
            return (j, scale) if moderate(scale) else (self.variable(a), 1.0)
        items = sorted(linear.items())
        if not items or not all(moderate(v) for _, v in items):
            return self.variable(a), 1.0
        lead = items[0][1]
        key = (tuple([(j, v / lead) for j, v in items]), constant / lead, _excesses(a))
        if key not in self._directions:
            self._directions[key] = self.variable(a), lead
        j, first_lead = self._directions[key]
        return j, 1.0 if lead == first_lead else over(lead, first_lead)

    def term(self, op: int, left: int, right: int, integer: bool = False, total: bool = True) -> int:
        key = (op, left, right)
        if (j := self._terms.get(key)) is None:
            j = self._terms[key] = self.draft.add_term(op, left, right, integer)
            if not j % _TERMS_PER_CHECK:
                self.clock.check()
            if not total:
                self.guards.append(j)
        return j

    def curve(self, curve: Curve, j: int, integer: bool = False) -> int:
        return self.term(CURVED, j, self.draft.curve_index(curve), integer, curve.total)

    def product(self, a: Affine, b: Affine) -> Affine:
        if not a[0] or not b[0]:
            return self._times(b, a[1]) if not a[0] else self._times(a, b[1])
        (i, p), (j, q) = self.factor(a), self.factor(b)
        return scaled(self.multiply(i, j), times(p, q))

    def expanded(self, a: Affine, b: Affine) -> Affine:
        """a * b, multiplied out."""
        linear: Linear = {}
        constant = times(a[1], b[1])
        accumulate(linear, a[0], b[1])
        accumulate(linear, b[0], a[1])
        for (i, u), (j, v) in itertools.product(a[0].items(), b[0].items()):
            part, offset = self.multiply(i, j)
            accumulate(linear, part, times(u, v))
            constant = plus(constant, times(offset, times(u, v)))
        return self.residues.cleared((linear, constant))

    def _times(self, a: Affine, scale: float) -> Affine:
        if not scale:
            return self.residues.added(({}, 0.0), a, scale)
        if a[0] and not moderate(scale):
            return single(self.variable(a), scale)
        return scaled(a, scale)

    def multiply(self, i: int, j: int) -> Affine:
        integer = self.draft.integer[i] and self.draft.integer[j]
        left, right = (i, j) if i < j else (j, i)
        return {self.term(SQUARE if i == j else PRODUCT, left, right, integer): 1.0}, 0.0

    def quotient(self, a: Affine, b: Affine) -> Affine:
        if not b[0] and moderate(b[1]):
            return {j: over(v, b[1]) for j, v in a[0].items()}, over(a[1], b[1])
        if not a[0]:
            return self._times(self.power(b, -1.0), a[1])
        (i, p), (j, q) = self.factor(a), self.factor(b)
        return scaled(self.divide(i, j), over(p, q))

    def divide(self, i: int, j: int) -> Affine:
        return single(self.term(QUOTIENT, i, j, total=False))

    def power(self, a: Affine, p: float) -> Affine:
        j, scale = self.factor(a)
        if (scale < 0 and p % 1) or abs(p * math.log(abs(scale))) > math.log(_LARGEST_SCALE):
            j, scale = self.variable(a), 1.0
        return scaled(self.raise_to(j, p), 1.0 if scale == 1 else raised(scale, p))

    def raise_to(self, j: int, p: float) -> Affine:
        if p in (0, 1):
            return single(j) if p else ({}, 1.0)
        integer = self.draft.integer[j] and p > 0 and p % 1 == 0
        if p == 2:
            return single(self.term(SQUARE, j, j, integer))
        if self.split_odd_powers and p > 0 and p % 2 == 1:
            even = next(iter(self.raise_to(j, p - 1)[0]))
            return single(self.term(PRODUCT, j, even, integer))
        return single(self.curve(Curve("power", (p,)), j, integer))

    def function(self, curve: Curve, a: Affine) -> Affine:
        if not a[0]:
            value, slope, _ = curve.at(a[1] + 0.0)
            if math.isfinite(value):
                return {}, image(value, slope, a[1])
        if curve.name == "power":
            return self.power(a, curve.parameters[0])
        j = self.variable(a)
        return single(self.curve(curve, j, curve.name == "abs" and self.draft.integer[j]))

    def general_power(self, a: Affine, b: Affine) -> Affine:
        if not b[0]:
            return self.function(Curve("power", (b[1],)), a)
        if not a[0] and a[1] > 0:
            return self.function(Curve("exp"), self._times(b, image(math.log(a[1]), 1 / a[1], a[1])))
        if self._is_positive(a):
            return self.function(Curve("exp"), self.product(b, self.function(_LOG, a)))
        # The logarithm would lose a base of zero, and a negative one with a whole exponent.
        return single(self.term(POWER, self.variable(a), self.variable(b), total=False))

    def _is_positive(self, a: Affine) -> bool:
        """Whether the declared bounds keep `a` above zero by more than rounding."""
        draft, least = self.draft, a[1]
        for j, v in a[0].items():
            nonnegative = draft.op[j] == SQUARE or self.curve_of(j) in _NONNEGATIVE
            least = plus(least, times(v, draft.upper[j] if v < 0 else 0.0 if nonnegative else draft.lower[j]))
        return least > radius(least)

    def floor(self, a: Affine) -> Affine:
        j = self.variable(a)
        return single(j if self.draft.integer[j] else self.term(FLOOR, j, j, integer=True))
