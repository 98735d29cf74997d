"""Multiply out products of complex numbers, so that the cones of `relax/minors.py` find their terms.

Power flow is the common case. Its textbook forms nest sums in products, as `v[i] * sum(v[j] * (g * cos(t) +
b * sin(t)))` does, or multiply voltages by currents.
"""

import math

from pyomo_sbb.form.curves import Curve
from pyomo_sbb.form.form import PRODUCT, SUM, VARIABLE
from pyomo_sbb.form.radius import image, negated, radius, times
from pyomo_sbb.reformulate.affine import Affine, scaled, single
from pyomo_sbb.reformulate.algebra import Algebra

_SIN, _COS = Curve("sin"), Curve("cos")
MOST_PARTS = 60  # of a sum that is multiplied out
_DEEPEST = 4

# The moduli and the sine or cosine in a product.
_Factors = tuple[tuple[int, ...], tuple[int, ...]]


def rectangular(algebra: Algebra, phasors: dict[int, Affine], i: int, j: int) -> Affine | None:
    """i * j, if both are linear in the real and imaginary parts that `phasors` lead to."""
    a, b = (
        in_parts(algebra, phasors, algebra.definition(i)),
        in_parts(algebra, phasors, algebra.definition(j)),
    )
    if i == j or a is None or b is None or (a, b) == (single(i), single(j)):
        return None
    return algebra.expanded(a, b)


def in_parts(algebra: Algebra, phasors: dict[int, Affine], a: Affine) -> Affine | None:
    if not a[0].keys() <= phasors.keys():
        return None
    total: Affine = {}, a[1]
    for j, v in a[0].items():
        total = algebra.residues.added(total, phasors[j], v)
    return total if len(total[0]) <= MOST_PARTS else None


def polar(algebra: Algebra, i: int, j: int) -> Affine | None:
    """i * j as a sum of terms `(x * y) * cos(t)` and `(x * y) * sin(t)`, if it has any of them."""
    if not (algebra.draft.has_curve(_SIN) or algebra.draft.has_curve(_COS)):
        return None
    parts = _product(_multiplied_out(algebra, i, _DEEPEST), _multiplied_out(algebra, j, _DEEPEST))
    if not parts or not any(len(set(moduli)) == 2 and waves for (moduli, waves), _ in parts):
        return None
    total: Affine = {}, 0.0
    for (moduli, waves), scale in parts:
        size: Affine = single(*moduli) if len(moduli) == 1 else ({}, 1.0)
        size = Algebra.multiply(algebra, *moduli) if len(moduli) == 2 else size
        if not waves:
            total = algebra.residues.added(total, size, scale)
            continue
        unshifted, residue = _without_phase(algebra, *waves)
        total = algebra.residues.added(total, scaled(size, scale), residue)
        for wave, v in unshifted.items():
            term = Algebra.multiply(algebra, next(iter(size[0])), wave) if moduli else single(wave)
            total = algebra.residues.added(total, scaled(term, v), scale)
    return total


def _multiplied_out(algebra: Algebra, j: int, depth: int) -> list[tuple[_Factors, float]] | None:
    draft = algebra.draft
    if draft.op[j] == VARIABLE:
        return None if draft.integer[j] else [(((j,), ()), 1.0)]
    if algebra.curve_of(j) in (_SIN, _COS):
        return [(((), (j,)), 1.0)]
    if depth and draft.op[j] == PRODUCT:
        return _product(*(_multiplied_out(algebra, k, depth - 1) for k in draft.operands(j)))
    if not depth or draft.op[j] != SUM or len(draft.sums[j][0]) > MOST_PARTS:
        return None
    linear, constant = algebra.definition(j)
    parts: list[tuple[_Factors, float]] = [(((), ()), constant)] * bool(constant or radius(constant))
    for k, v in linear.items():
        if (own := _multiplied_out(algebra, k, depth - 1)) is None:
            return None
        parts += [(factors, times(v, scale)) for factors, scale in own]
    return parts


def _product(
    a: list[tuple[_Factors, float]] | None, b: list[tuple[_Factors, float]] | None
) -> list[tuple[_Factors, float]] | None:
    """None unless one side is a single term, and no term has more than two moduli and one wave."""
    if a is None or b is None or min(len(a), len(b)) != 1:
        return None
    parts = [((x[0] + y[0], x[1] + y[1]), times(u, v)) for x, u in a for y, v in b]
    return parts if all(len(moduli) <= 2 and len(waves) <= 1 for (moduli, waves), _ in parts) else None


def _without_phase(algebra: Algebra, wave: int) -> Affine:
    """The sine or cosine of t + c, in those of t."""
    angle, phase = algebra.definition(algebra.draft.left[wave])
    if not (phase and angle) or (len(angle) == 1 and algebra.draft.integer[next(iter(angle))]):
        return single(wave)
    sin, cos = math.sin(phase), math.cos(phase)
    sin, cos = image(sin, cos, phase), image(cos, sin, phase)
    by_cos, by_sin = (cos, negated(sin)) if algebra.curve_of(wave) == _COS else (sin, cos)
    total = algebra.residues.added(({}, 0.0), algebra.function(_COS, (angle, 0.0)), by_cos)
    return algebra.residues.added(total, algebra.function(_SIN, (angle, 0.0)), by_sin)
