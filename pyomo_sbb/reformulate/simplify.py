"""Identities that turn a model's terms into ones with tighter relaxations."""

import math

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.curves import Curve
from pyomo_sbb.form.draft import Draft
from pyomo_sbb.form.form import PRODUCT, QUOTIENT, SQUARE, SUM, VARIABLE
from pyomo_sbb.form.radius import absorbs, excess, image, minus, negated, over, plus, radius, times
from pyomo_sbb.reformulate.affine import Affine, scaled, single
from pyomo_sbb.reformulate.algebra import Algebra, moderate

_LOG, _ABS, _EXP = Curve("log"), Curve("abs"), Curve("exp")
_PARITY = {"cos": 1.0, "sin": -1.0, "abs": 1.0, "cosh": 1.0, "tanh": -1.0}
# Longer products of binaries, and longer sums, are left as written.
_LONGEST = 12
# A shift beyond this would cost too many digits when a term is rewritten around it.
_LARGEST_SHIFT = 1e3


def _exponent(p: float, q: float) -> float:
    """p + q, which is whole if only rounding keeps it from that."""
    total = plus(p, q)
    return float(total if minus(total, round(total)) else round(total))


class Simplifier(Algebra):
    """Each identity holds wherever the terms it replaces are defined, and those stay as guards."""

    def __init__(self, draft: Draft, split_odd_powers: bool = False, clock: Clock | None = None) -> None:
        super().__init__(draft, split_odd_powers, clock)
        self._binaries: dict[int, frozenset[int]] = {
            j: frozenset([j])
            for j, integer in enumerate(draft.integer)
            if integer and draft.lower[j] >= 0 and draft.upper[j] <= 1
        }

    def as_power(self, j: int) -> tuple[int, float]:
        """A base and an exponent that give variable j."""
        if self.draft.op[j] == SQUARE:
            return self.draft.left[j], 2.0
        curve = self.curve_of(j)
        return (self.draft.left[j], curve.parameters[0]) if curve and curve.name == "power" else (j, 1.0)

    def multiply(self, i: int, j: int) -> Affine:
        if i in self._binaries and j in self._binaries:
            factors = self._binaries[i] | self._binaries[j]
            if len(factors) <= _LONGEST:
                return single(self._conjunction(sorted(factors)))
        if i != j and self.draft.op[i] == self.draft.op[j] == VARIABLE:
            return super().multiply(i, j)
        simpler = self._combine(i, j) or self._combine(j, i) or self._spread(i, j) or self._spread(j, i)
        return simpler or super().multiply(i, j)

    def _conjunction(self, binaries: list[int]) -> int:
        """A product of binaries, in one order so that its partial products are shared."""
        w = binaries[0]
        for count, j in enumerate(binaries[1:], 2):
            w = self.term(PRODUCT, min(w, j), max(w, j), integer=True)
            self._binaries[w] = frozenset(binaries[:count])
        return w

    def _combine(self, i: int, j: int) -> Affine | None:
        """i * j as one term, if there is one."""
        draft = self.draft
        (base, p), (other, q) = self.as_power(i), self.as_power(j)
        if base == other and not (self.split_odd_powers and (p + q) % 2 == 1):
            return self.raise_to(base, _exponent(p, q))
        if draft.op[j] <= SUM:
            return None
        curve = self.curve_of(j)
        if curve in (_LOG, _ABS) and draft.left[j] == i:
            return single(self.curve(Curve("xlogx" if curve == _LOG else "xabsx"), i))
        if curve == _ABS and self._are_opposite(i, draft.left[j]):  # `function` has turned the argument
            return single(self.curve(Curve("xabsx"), draft.left[j]), -1.0)
        if curve == _EXP == self.curve_of(i):
            exponents = self.definition(draft.left[i]), self.definition(draft.left[j])
            return self.function(_EXP, self.residues.added(*exponents))
        if draft.op[j] == QUOTIENT and draft.right[j] == i:
            return single(draft.left[j])
        if draft.op[j] == PRODUCT and not self.split_odd_powers:
            for near, far in ((draft.left[j], draft.right[j]), (draft.right[j], draft.left[j])):
                if self.as_power(near)[0] == base and draft.op[far] != PRODUCT:
                    return self.product(
                        self.raise_to(base, _exponent(p, self.as_power(near)[1])), single(far)
                    )
        return None

    def _are_opposite(self, i: int, j: int) -> bool:
        a, b = self.definition(i), self.definition(j)
        return a == scaled(b, -1.0) and not any(map(excess, (*a[0].values(), a[1], *b[0].values(), b[1])))

    def _spread(self, i: int, j: int) -> Affine | None:
        """i * j with the sum j multiplied out, if that exposes a function of one variable."""
        draft = self.draft
        if draft.op[j] != SUM or not 0 < len(draft.sums[j][0]) <= _LONGEST:
            return None
        inner, outer = self.definition(j), self.definition(i)
        if len(inner[0]) == 1 and inner[0].keys() == outer[0].keys():
            return self._parabola(outer, inner)
        if draft.op[i] == SUM and len(outer[0]) == 1:
            return None
        polynomial = all(self.as_power(k)[0] == self.as_power(i)[0] for k in inner[0])
        if not polynomial and not any(self._is_entropy(i, k) for k in inner[0]):
            return None
        total = self.product(single(i), ({}, inner[1]))
        for k, v in inner[0].items():
            total = self.residues.added(total, self._combine(i, k) or super().multiply(i, k), v)
        return total

    def _is_entropy(self, i: int, j: int) -> bool:
        """Whether j is log(i), log(i / y) or log(y / i)."""
        draft, argument = self.draft, self.draft.left[j]
        ratio = draft.op[argument] == QUOTIENT and i in (draft.left[argument], draft.right[argument])
        return self.curve_of(j) == _LOG and (argument == i or ratio)

    def _parabola(self, a: Affine, b: Affine) -> Affine | None:
        """(p x + r) * (q x + s) as a square."""
        ((x, p),), (q,) = a[0].items(), b[0].values()
        r, s = over(a[1], p), over(b[1], q)
        middle, half = times(plus(r, s), 0.5), times(minus(r, s), 0.5)
        # Rounding the middle of two close, large roots would move them.
        faithful = abs(middle) <= max(4 * abs(half), _LARGEST_SHIFT) or r - middle == half
        if not (faithful and abs(half) <= _LARGEST_SHIFT and moderate(p * q)) or x in self._binaries:
            return None
        square, _ = self.power(({x: 1.0}, middle), 2.0)
        return scaled((square, negated(times(half, half))), times(p, q))

    def divide(self, i: int, j: int) -> Affine:
        (base, p), (other, q) = self.as_power(i), self.as_power(j)
        if base == other:
            self.raise_to(base, -1.0)  # as a guard
            return self.raise_to(base, _exponent(p, -q))
        top, bottom = self.definition(i), self.definition(j)
        if top[0] and top[0].keys() == bottom[0].keys():
            ratios = {over(v, bottom[0][k]) for k, v in top[0].items()}
            ratio = ratios.pop()
            near = abs(bottom[1]) <= _LARGEST_SHIFT * min(map(abs, bottom[0].values()))
            if not ratios and near and moderate(ratio):
                rest = minus(top[1], times(ratio, bottom[1]))
                return self.residues.added(({}, ratio), self.raise_to(j, -1.0), rest)
        return super().divide(i, j)

    def function(self, curve: Curve, a: Affine) -> Affine:
        """An even or odd function takes its argument with one sign, so that f(x - y) and f(y - x) meet."""
        if len(a[0]) == 1 and a[0].keys() <= self._binaries.keys() and (line := self._chord(curve, a)):
            return line
        if a[0] and curve.name in _PARITY and a[0][min(a[0])] < 0:
            return scaled(super().function(curve, scaled(a, -1.0)), _PARITY[curve.name])
        return super().function(curve, a)

    def _chord(self, curve: Curve, a: Affine) -> Affine | None:
        """A function of one binary is the line through its two values, if it has both."""
        ((b, step),), values = a[0].items(), []
        for x in (a[1], plus(a[1], step)):
            value, slope, _ = curve.at(x + 0.0)
            if not math.isfinite(value) or (radius(x) and not math.isfinite(slope)):
                return None
            values.append(image(value, slope, x))
        off, on = values
        return None if absorbs(off, on) else self.residues.cleared(({b: minus(on, off)}, off))

    def raise_to(self, j: int, p: float) -> Affine:
        if j in self._binaries and p > 0:
            return single(j)
        base, q = self.as_power(j)
        if q != 1 and p not in (0, 1) and abs(p * q) < 1e3:
            if p % 1 == 0 or q % 1 != 0 or self.draft.lower[base] >= 0:
                if p < 0 or q < 0:
                    super().raise_to(base, -1.0)  # as a guard
                return super().raise_to(base, p * q)
            if q == 2 and p == 0.5:
                return self.function(_ABS, single(base))
        return super().raise_to(j, p)
