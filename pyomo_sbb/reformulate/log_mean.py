"""The logarithmic mean `(a - b) / log(a / b)`, as `b * logmean(a / b)`.

That is concave where a and b are positive, and has the limit on the diagonal, where the quotient is 0 / 0.
"""

from pyomo_sbb.form.curves import Curve
from pyomo_sbb.form.form import QUOTIENT, VARIABLE
from pyomo_sbb.form.radius import image, over, plus, raised, times
from pyomo_sbb.reformulate.affine import Affine, proportion, scaled, single
from pyomo_sbb.reformulate.algebra import Algebra, moderate
from pyomo_sbb.reformulate.monomials import Monomial, as_monomial, written

_LOG, _EXP, _LOGMEAN = map(Curve, ("log", "exp", "logmean"))
_MOST_STEPS = 16


def in_product(algebra: Algebra, i: int, j: int, exponent: float) -> Affine | None:
    """i * j**exponent, if a logarithmic mean or its inverse is among the factors."""
    if not algebra.has_logarithms or (
        exponent > 0 and algebra.draft.op[i] == algebra.draft.op[j] == VARIABLE
    ):
        return None
    monomial = as_monomial(algebra, (i, 1.0), (j, exponent), most=_MOST_STEPS)
    for log, p in monomial.exponents.items() if monomial else ():
        if monomial and abs(p) == 1 and (found := _as_log_ratio(algebra, log)):
            a, b, log_scale = found
            difference = algebra.residues.added(_flat(algebra, a), _flat(algebra, b), -1.0)
            for k, q in monomial.exponents.items():
                if q == -p and (scale := proportion(algebra.definition(k), difference)):
                    rest = {other: r for other, r in monomial.exponents.items() if other not in (log, k)}
                    factor = times(monomial.scale, raised(over(scale, log_scale), q))
                    mean = algebra.product(b, algebra.function(_LOGMEAN, algebra.quotient(a, b)))
                    value = written(algebra, Monomial(factor, rest))
                    return (algebra.product if q > 0 else algebra.quotient)(value, mean)
    return None


def _as_log_ratio(algebra: Algebra, j: int) -> tuple[Affine, Affine, float] | None:
    """(a, b, c) with j = c * log(a / b)."""
    draft = algebra.draft
    if algebra.curve_of(j) == _LOG:
        inner, constant = algebra.definition(draft.left[j])
        if len(inner) != 1 or constant or draft.op[ratio := next(iter(inner))] != QUOTIENT:
            return None
        return single(draft.left[ratio], inner[ratio]), single(draft.right[ratio]), 1.0
    linear, constant = algebra.definition(j)
    if len(linear) != 2 or any(algebra.curve_of(k) != _LOG for k in linear):
        return None
    (top, c), (bottom, other) = linear.items()
    if plus(c, other) or not moderate(scale := _EXP.at(shift := over(constant, c))[0]):
        return None
    return single(draft.left[top], image(scale, scale, shift)), single(draft.left[bottom]), c


def _flat(algebra: Algebra, a: Affine) -> Affine:
    ((j, scale),) = a[0].items()
    return scaled(algebra.definition(j), scale)
