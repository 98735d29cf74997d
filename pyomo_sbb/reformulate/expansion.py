"""Multiply out a quadratic whose factors are sums, to see a curvature that its writing hides."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.draft import Draft, Linear
from pyomo_sbb.form.form import VARIABLE
from pyomo_sbb.form.radius import absorbs, negated, over, plus, times
from pyomo_sbb.reformulate.affine import Affine, accumulate, single
from pyomo_sbb.reformulate.algebra import Algebra, moderate

# A factor's constant up to this many times its coefficients loses few digits when it is multiplied out.
_PLAIN_CONSTANT = 100.0
_SINGULAR, _LARGEST = 1e-6, 1e30


class Quadratic(NamedTuple):
    """The sum of pairs[i, j] * x[i] * x[j] for i <= j, the linear part and the constant."""

    pairs: dict[tuple[int, int], float]
    linear: Linear
    constant: float


def find_aliases(draft: Draft) -> dict[int, Affine]:
    """The variables that a row ties to one other, each in terms of a variable that has no alias."""
    ties: dict[int, list[tuple[int, float, float, float]]] = defaultdict(list)
    for row in draft.rows:
        if len(row.linear) == 2 and row.lower == row.upper:
            (x, a), (y, b) = row.linear.items()
            if draft.op[x] == draft.op[y] == VARIABLE and moderate(a / b):
                ties[x].append((y, a, b, row.lower))
                ties[y].append((x, b, a, row.lower))
    aliases: dict[int, Affine] = {}
    for root in sorted(ties):
        queue = [] if root in aliases else [(root, 1.0, 0.0)]
        for x, scale, offset in queue:  # x = scale * root + offset
            for y, a, b, limit in ties[x]:
                slope = negated(over(times(a, scale), b))
                if y != root and y not in aliases and moderate(slope):
                    aliases[y] = {root: slope}, over(plus(limit, negated(times(a, offset))), b)
                    queue.append((y, slope, aliases[y][1]))
    return aliases


def unaliased(algebra: Algebra, a: Affine) -> Affine:
    if algebra.aliases.keys().isdisjoint(a[0]):
        return a
    linear: Linear = {}
    constant = a[1]
    for j, v in a[0].items():
        part, offset = algebra.aliases.get(j) or single(j)
        accumulate(linear, part, v)
        constant = plus(constant, times(v, offset))
    return algebra.residues.cleared((linear, constant))


def common_origin(draft: Draft, factors: list[Affine]) -> Linear:
    """A point at which the factors are small, if they are large at zero. Measured from it, little cancels."""
    if all(
        abs(constant) <= _PLAIN_CONSTANT * max(map(abs, linear.values()), default=0.0)
        for linear, constant in factors
    ):
        return {}
    variables = sorted({j for linear, _ in factors for j in linear})
    matrix = np.array([[linear.get(j, 0.0) for j in variables] for linear, _ in factors])
    sizes = abs(matrix).max(axis=0)
    point = (
        np.linalg.lstsq(matrix / sizes, [-constant for _, constant in factors], rcond=_SINGULAR)[0] / sizes
    )
    point = point.clip([draft.lower[j] for j in variables], [draft.upper[j] for j in variables])
    # Single precision makes each an exact number.
    return dict(zip(variables, point.clip(-_LARGEST, _LARGEST).astype(np.float32).tolist(), strict=True))


def value_at(a: Affine, point: Linear) -> float:
    """Variables that the point lacks are zero."""
    linear, value = a
    for j, x in point.items():
        value = plus(value, times(linear[j], x)) if j in linear else value
    return value


def multiplied_out(weights: list[float], factors: list[tuple[Affine, Affine]]) -> Quadratic | None:
    """The weighted sum of the products, with zeros for what cancels. None if a penalty blurs the rest."""
    pairs: dict[tuple[int, int], float] = {}
    linear: Linear = {}
    constant = 0.0
    for weight, ((left, p), (right, q)) in zip(weights, factors, strict=True):
        for i, u in left.items():
            scale = times(weight, u)
            for j, v in right.items():
                key = (i, j) if i < j else (j, i)
                before, added = pairs.get(key, 0.0), times(scale, v)
                if absorbs(before, added):
                    return None
                pairs[key] = plus(before, added)
        accumulate(linear, left, times(weight, q))
        accumulate(linear, right, times(weight, p))
        constant = plus(constant, times(weight, times(p, q)))
    return Quadratic(pairs, linear, constant)
