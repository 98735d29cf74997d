"""The identities of log and exp. Each returns None where it does not apply."""

import math

from pyomo_sbb.form.curves import Curve
from pyomo_sbb.form.draft import Linear
from pyomo_sbb.form.radius import excess, image, negated, over, plus, times
from pyomo_sbb.reformulate.affine import Affine, accumulate, scaled, single
from pyomo_sbb.reformulate.algebra import Algebra, moderate
from pyomo_sbb.reformulate.monomials import as_monomial

_LOG, _EXP, _LOGISTIC, _SOFTPLUS, _SATURATION = map(
    Curve, ("log", "exp", "logistic", "softplus", "saturation")
)
_LARGEST_EXPONENT = 40.0  # of a constant factor


def _log(number: float) -> float:
    return image(math.log(number), 1 / number, number)


def of_function(algebra: Algebra, curve: Curve, a: Affine) -> Affine | None:
    if len(a[0]) != 1:
        return None
    ((j, scale),), constant = a[0].items(), a[1]
    if (
        curve == _EXP
        and algebra.curve_of(j) == _LOG
        and abs(constant) < _LARGEST_EXPONENT
        and not excess(scale)
    ):
        power = algebra.power(single(algebra.draft.left[j]), float(scale))
        return scaled(power, image(math.exp(constant), math.exp(constant), constant))
    if curve == _LOG and (exponent := _shifted_exponent(algebra, a)) and constant > 0:
        return algebra.residues.added(({}, _log(constant)), algebra.function(_SOFTPLUS, exponent))
    if constant or excess(constant):
        return None
    if curve == _SATURATION and (exponent := _shifted_exponent(algebra, (a[0], 1.0))):
        return algebra.function(_LOGISTIC, exponent)
    return _log_of_product(algebra, j, scale) if curve == _LOG else None


def of_power(algebra: Algebra, j: int, p: float) -> Affine | None:
    if algebra.curve_of(j) == _EXP:
        return algebra.function(_EXP, scaled(algebra.definition(algebra.draft.left[j]), p))
    if p == -1 and (exponent := _shifted_exponent(algebra, a := algebra.definition(j))):
        return scaled(algebra.function(_LOGISTIC, scaled(exponent, -1.0)), over(1.0, a[1]))
    return None


def _shifted_exponent(algebra: Algebra, a: Affine) -> Affine | None:
    """The u with a = c * (1 + exp(u)), where c is its constant."""
    if len(a[0]) != 1 or not moderate(a[1]):
        return None
    ((j, scale),) = a[0].items()
    if algebra.curve_of(j) != _EXP or not (moderate(scale) and scale * a[1] > 0):
        return None
    linear, constant = algebra.definition(algebra.draft.left[j])
    return linear, plus(constant, _log(over(scale, a[1])))


def _log_of_product(algebra: Algebra, j: int, scale: float) -> Affine | None:
    """A sum of logarithms, if the factors are positive wherever their product is."""
    monomial = as_monomial(algebra, (j, 1.0))
    if monomial is None or not (moderate(scale) and scale * monomial.scale > 0):
        return None
    if monomial.exponents == {j: 1.0} and scale == 1:
        return _log_of_factor(algebra, j)
    doubtful = [p for k, p in monomial.exponents.items() if not (p % 1 or algebra.is_nonnegative(k))]
    if len(doubtful) > 1 or any(p % 2 == 0 for p in doubtful):
        return None
    linear: Linear = {}
    constant = _log(times(scale, monomial.scale))
    for k, p in monomial.exponents.items():
        part, offset = algebra.function(_LOG, single(k))
        accumulate(linear, part, p)
        constant = plus(constant, times(p, offset))
    return algebra.residues.cleared((linear, constant))


def _log_of_factor(algebra: Algebra, j: int) -> Affine | None:
    if (curve := algebra.curve_of(j)) not in (_EXP, _LOGISTIC):
        return None
    u = algebra.definition(algebra.draft.left[j])
    return u if curve == _EXP else scaled(algebra.function(_SOFTPLUS, scaled(u, -1.0)), -1.0)


def log_ratio(algebra: Algebra, linear: Linear, x: int) -> tuple[int, int] | None:
    """log(x) and another logarithm that this sum takes from it."""
    logs = {algebra.draft.left[k]: k for k in linear if algebra.curve_of(k) == _LOG}
    opposite = [k for k in logs.values() if x in logs and linear[k] == negated(linear[logs[x]])]
    is_exact = opposite and not (excess(linear[logs[x]]) or excess(linear[opposite[0]]))
    return (logs[x], opposite[0]) if is_exact else None
