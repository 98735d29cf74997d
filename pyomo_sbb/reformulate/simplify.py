"""Identities that turn a model's terms into ones with tighter relaxations."""

import math
from collections.abc import Callable

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.curves import Curve
from pyomo_sbb.form.draft import Draft
from pyomo_sbb.form.form import PRODUCT, QUOTIENT, SQUARE, SUM, VARIABLE
from pyomo_sbb.form.radius import (
    FAR,
    absorbs,
    excess,
    image,
    minus,
    negated,
    over,
    plus,
    radius,
    raised,
    times,
)
from pyomo_sbb.reformulate import exponentials, log_mean, phasors
from pyomo_sbb.reformulate.affine import Affine, keeps_digits, scaled, single
from pyomo_sbb.reformulate.algebra import Algebra, moderate

_LOG, _ABS, _EXP, _SATURATION, _HYPOT = map(Curve, ("log", "abs", "exp", "saturation", "hypot"))
_PARITY = {"cos": 1.0, "sin": -1.0, "abs": 1.0, "cosh": 1.0, "tanh": -1.0, "hypot": 1.0}
# Longer products of binaries, and longer sums, are left as written.
_LONGEST = 12
# A square is completed around a centre up to this many times the variable's range away. Further out it would
# cost too many digits, and the same curvature is shown without a centre.
_FARTHEST_CENTRE = 1e3
_MOST_FACTORS = 6  # of a product that is regrouped
_SEVERAL = -1  # as the source of a variable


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
        self._sources: list[int] = []
        # Linear functions of the parts of complex numbers, each in terms of those parts.
        self.phasors: dict[int, Affine] = {}

    def _source(self, j: int) -> int:
        """The one original variable that j depends on."""
        draft, sources = self.draft, self._sources
        for k in range(len(sources), j + 1):
            found = {k} if draft.op[k] == VARIABLE else {sources[i] for i in draft.operands(k)}
            sources.append(found.pop() if len(found) == 1 else _SEVERAL)
        return sources[j]

    def multiply(self, i: int, j: int) -> Affine:
        if i in self._binaries and j in self._binaries:
            factors = self._binaries[i] | self._binaries[j]
            if len(factors) <= _LONGEST:
                return single(self._conjunction(sorted(factors)))
        if self.phasors and (expanded := phasors.rectangular(self, self.phasors, i, j)):
            return expanded
        if i != j and self.draft.op[i] == self.draft.op[j] == VARIABLE:
            return super().multiply(i, j)
        return (
            self._of_binaries(i, j)
            or self._combine(i, j)
            or self._combine(j, i)
            or phasors.polar(self, i, j)
            or log_mean.in_product(self, i, j, 1.0)
            or self._spread(i, j)
            or self._spread(j, i)
            or self._regrouped(i, j, self.product)
            or self._regrouped(j, i, self.product)
            or super().multiply(i, j)
        )

    def holds_only_binaries(self, j: int, most: int) -> bool:
        """Whether j is a sum of so many binaries at most."""
        columns = self.draft.sums[j][0] if self.draft.op[j] == SUM else []
        return 0 < len(columns) <= most and all(k in self._binaries for k in columns)

    def _of_binaries(self, i: int, j: int) -> Affine | None:
        """With two binaries in all, the expansion is the convex hull."""
        if not (self.holds_only_binaries(i, 2) and self.holds_only_binaries(j, 2)):
            return None
        a, b = self.definition(i), self.definition(j)
        return self.expanded(a, b) if len(a[0] | b[0]) <= 2 and keeps_digits(a) and keeps_digits(b) else None

    def _regrouped(self, i: int, j: int, apply: Callable[[Affine, Affine], Affine]) -> Affine | None:
        """Apply j to the factor of i that depends on the same variable, as in (x * y) / (1 + x)."""
        if self.draft.op[i] != PRODUCT or self.split_odd_powers or (source := self._source(j)) == _SEVERAL:
            return None
        path, found = self._way_to(source, i, _MOST_FACTORS), None
        if len(path) > 1:
            found = apply(single(path[-1]), single(j))
            for product, part in zip(path[-2::-1], path[:0:-1], strict=True):
                found = self.product(
                    found, single(self.draft.left[product] + self.draft.right[product] - part)
                )
        return found

    def _way_to(self, source: int, j: int, depth: int) -> list[int]:
        """The products from j down to a factor with this source, and that factor."""
        if self._source(j) == source:
            return [j]
        for k in self.draft.operands(j) if self.draft.op[j] == PRODUCT and depth else ():
            if path := self._way_to(source, k, depth - 1):
                return [j, *path]
        return []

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
        if q == -1 and (ratio := self._ratio(i, other)):
            return ratio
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
        if ratio := exponentials.log_ratio(self, inner[0], i):  # the relative entropy stays whole
            v, *_ = [inner[0].pop(k) for k in ratio]
            (quotient,) = super().divide(i, draft.left[ratio[1]])[0]
            total = self.residues.added(total, super().multiply(i, self.curve(_LOG, quotient)), v)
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
        if not moderate(p * q) or x in self._binaries:
            return None
        width = self.draft.upper[x] - self.draft.lower[x]
        reach = _FARTHEST_CENTRE * (width if width < FAR else 1.0)
        # Rounding the middle of two close, large roots would move them.
        faithful = abs(middle) <= max(4 * abs(half), reach) or r - middle == half
        if faithful and abs(half) <= reach:
            square, _ = self.power(({x: 1.0}, middle), 2.0)
            return scaled((square, negated(times(half, half))), times(p, q))
        r, s = sorted(
            (r, s), key=lambda root: abs(root + min(max(0.0, self.draft.lower[x]), self.draft.upper[x]))
        )
        nearer = single(self.variable(({x: 1.0}, r)))
        return scaled(self.residues.added(self.power(nearer, 2.0), nearer, minus(s, r)), times(p, q))

    def divide(self, i: int, j: int) -> Affine:
        (base, p), (other, q) = self.as_power(i), self.as_power(j)
        if base == other:
            self.raise_to(base, -1.0)  # as a guard
            return self.raise_to(base, _exponent(p, -q))
        if self.curve_of(j) == _EXP:
            return self.product(single(i), self.raise_to(j, -1.0))
        return (
            self._ratio(i, j)
            or log_mean.in_product(self, i, j, -1.0)
            or self._regrouped(i, j, self.quotient)
            or super().divide(i, j)
        )

    def _ratio(self, i: int, j: int) -> Affine | None:
        """(a u + b) / (u + c) as one term. It starts from the smaller of its values at 0 and at infinity."""
        top, bottom = self.definition(i), self.definition(j)
        if not top[0] or top[0].keys() != bottom[0].keys():
            return None
        ratios = {over(v, bottom[0][k]) for k, v in top[0].items()}
        at_infinity = ratios.pop()
        if ratios or not moderate(at_infinity):
            return None
        if moderate(bottom[1]) and abs(at_zero := over(top[1], bottom[1])) < abs(at_infinity):
            u = {k: over(v, bottom[1]) for k, v in bottom[0].items()}
            return self.residues.added(
                ({}, at_zero), self.function(_SATURATION, (u, 0.0)), minus(at_infinity, at_zero)
            )
        rest = minus(top[1], times(at_infinity, bottom[1]))
        return self.residues.added(({}, at_infinity), self.raise_to(j, -1.0), rest)

    def function(self, curve: Curve, a: Affine) -> Affine:
        """An even or odd function takes its argument with one sign, so that f(x - y) and f(y - x) meet."""
        if len(a[0]) == 1 and a[0].keys() <= self._binaries.keys() and (line := self._chord(curve, a)):
            return line
        if a[0] and (simpler := exponentials.of_function(self, curve, a)):
            return simpler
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
        if self.draft.op[j] != VARIABLE and p not in (0, 1):
            simpler = self._of_binaries(j, j) if p == 2 else None
            if simpler := simpler or exponentials.of_power(self, j, p) or self._smooth_abs(j, p):
                return simpler
        base, q = self.as_power(j)
        if q != 1 and p not in (0, 1) and abs(p * q) < 1e3:
            if p % 1 == 0 or q % 1 != 0 or self.draft.lower[base] >= 0:
                if p < 0 or q < 0:
                    super().raise_to(base, -1.0)  # as a guard
                return super().raise_to(base, p * q)
            if q == 2 and p == 0.5:
                return self.function(_ABS, single(base))
        return super().raise_to(j, p)

    def _smooth_abs(self, j: int, p: float) -> Affine | None:
        """The root of a u**2 + c."""
        linear, c = self.definition(j)
        if p != 0.5 or len(linear) != 1 or not (c > 0 and moderate(c)):
            return None
        ((square, a),) = linear.items()
        if self.draft.op[square] != SQUARE or not (a > 0 and moderate(a)):
            return None
        u = single(self.draft.left[square], raised(over(a, c), 0.5))
        return scaled(self.function(_HYPOT, u), raised(c, 0.5))
