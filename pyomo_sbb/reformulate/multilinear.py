"""Multiply out a polynomial in which no variable meets itself, unless it is binary."""

from pyomo_sbb.form.form import PRODUCT, SQUARE, SUM, Form, numbers
from pyomo_sbb.form.radius import plus, times

# By the set of original variables in each monomial, its coefficient with its radius.
Polynomial = dict[frozenset[int], float]

_MOST_STEPS = 300_000
# No table could hold a longer monomial, and the partial products of one take memory by its square.
_HIGHEST_DEGREE = 24


def multilinear_objective(form: Form) -> Polynomial | None:
    """None unless every term of the form is multilinear, and the expansion is of moderate length."""
    n, terms = form.n_original, form.terms
    op, left, right = (part.tolist() for part in terms[:3])
    if not {SUM, PRODUCT, SQUARE}.issuperset(op[n:]):
        return None
    binaries = {j for j in range(n) if form.integer[j] and form.lower[j] >= 0 and form.upper[j] <= 1}
    start, columns = terms.sums.start.tolist(), terms.sums.column.tolist()
    values, constants = numbers(terms.sums, form.sum_radii, terms.constant)
    expanded: list[Polynomial] = [{frozenset([j]): 1.0} for j in range(n)]
    steps = 0
    for j in range(n, form.size):
        if op[j] == SUM:
            parts = [
                ({frozenset[int](): values[k]}, expanded[columns[k]]) for k in range(start[j], start[j + 1])
            ]
        else:
            parts = [(expanded[left[j]], expanded[right[j]])]
        if (steps := steps + sum(len(a) * len(b) for a, b in parts)) > _MOST_STEPS:
            return None
        total: Polynomial = {frozenset(): constants[j]} if op[j] == SUM else {}
        if not all(_add_product(total, a, b, binaries) for a, b in parts):
            return None
        expanded.append(total)
    return expanded[form.objective]


def _add_product(total: Polynomial, a: Polynomial, b: Polynomial, binaries: set[int]) -> bool:
    for first, p in a.items():
        for second, q in b.items():
            monomial = first | second
            if not first & second <= binaries or len(monomial) > _HIGHEST_DEGREE:
                return False
            total[monomial] = plus(total.get(monomial, 0.0), times(p, q))
    return True
