"""Read a term as a product of powers, however its parentheses stand, and write one."""

from typing import NamedTuple

from pyomo_sbb.form.form import PRODUCT, QUOTIENT, SUM
from pyomo_sbb.form.radius import excess, raised, times
from pyomo_sbb.reformulate.affine import Affine, single
from pyomo_sbb.reformulate.algebra import Algebra, moderate

_MOST_STEPS = 400
_HIGHEST_EXPONENT = 12  # that is taken into a product


class Monomial(NamedTuple):
    scale: float
    exponents: dict[int, float]


def as_monomial(algebra: Algebra, *powers: tuple[int, float], most: int = _MOST_STEPS) -> Monomial | None:
    """That of the product of these variables, each to its exponent. None if it takes more than `most` steps.

    It equals the product wherever that is defined.
    """
    draft, stack, scale, exponents = algebra.draft, list(powers), 1.0, dict[int, float]()
    for _ in range(most):
        if not stack:
            return Monomial(scale, {j: p for j, p in exponents.items() if p})
        j, p = stack.pop()
        base, q = algebra.as_power(j)
        is_whole = p % 1 == 0 and abs(p) <= _HIGHEST_EXPONENT  # else the factors' signs would matter
        if is_whole and base != j:
            stack.append((base, p * q))
        elif is_whole and draft.op[j] in (PRODUCT, QUOTIENT):
            stack += [(draft.right[j], p if draft.op[j] == PRODUCT else -p), (draft.left[j], p)]
        elif is_whole and (multiple := _multiple(algebra, j)):
            stack.append((multiple[0], p))
            if not moderate(scale := times(scale, raised(multiple[1], p))):
                return None
        elif j in exponents and (p % 1 or exponents[j] % 1):
            return None  # their sum could hide a sign that one of them implies
        else:
            exponents[j] = exponents.get(j, 0.0) + p
    return None


def _multiple(algebra: Algebra, j: int) -> tuple[int, float] | None:
    """The variable that j is a multiple of, and that multiple."""
    if algebra.draft.op[j] != SUM:
        return None
    columns, values, constant = algebra.draft.sums[j]
    is_multiple = len(columns) == 1 and not constant and not excess(constant) and moderate(values[0])
    return (columns[0], values[0]) if is_multiple else None


def written(algebra: Algebra, monomial: Monomial, value: Affine | None = None) -> Affine:
    """The monomial, times `value` if there is one."""
    result = algebra.product(value or ({}, 1.0), ({}, monomial.scale))
    for j, p in sorted(monomial.exponents.items(), key=lambda item: item[1] < 0):
        result = (algebra.product if p > 0 else algebra.quotient)(result, algebra.power(single(j), abs(p)))
    return result
