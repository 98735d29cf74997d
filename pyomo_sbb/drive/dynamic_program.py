"""Minimize a multilinear objective over a box by eliminating its variables one at a time.

Such a function is least at a vertex (2.3.1). Eliminating a variable takes a table over the vertices of its
neighbours, so this pays where few variables meet, as along a chain (Crama, Hansen and Jaumard, 1990).
"""

import heapq
import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_sbb.clock import Clock, Stopped
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Form
from pyomo_sbb.form.radius import ALLOWED, FAR, excess
from pyomo_sbb.form.rounding import ULP
from pyomo_sbb.jit import Floats
from pyomo_sbb.reformulate.multilinear import Polynomial, multilinear_objective

_MOST_ENTRIES = 2**24  # of all tables


class Minimum(NamedTuple):
    bound: float
    point: Floats


class _Table(NamedTuple):
    variables: list[int]  # one for each axis, in the order of elimination; index 1 is the upper bound
    values: NDArray[Any]


def minimize_by_tables(form: Form, box: Box, clock: Clock) -> Minimum | None:
    """None if the form has constraints, its tables would be too large, or time runs out."""
    if (
        not len(form.nonlinear)
        or len(form.conditions.lower)
        or (polynomial := multilinear_objective(form)) is None
    ):
        return None
    scopes = _scopes(polynomial)
    if scopes is None or not all(max(-box.lower[j], box.upper[j]) < FAR for j, *_ in scopes):
        return None
    try:
        least, choices = _eliminate(polynomial, scopes, box, clock)
    except Stopped:  # the caller may have a point to report
        return None
    point = box.nearest(0.0)
    is_upper: dict[int, int] = {}
    for (j, *later), choice in choices[::-1]:
        is_upper[j] = int(choice[tuple(is_upper[k] for k in later)])
        point[j] = box[is_upper[j]][j]
    bound = least - _radius(polynomial, box, len(scopes))
    return Minimum(bound, point) if math.isfinite(bound) else None


def _scopes(polynomial: Polynomial) -> list[list[int]] | None:
    """Each variable, fewest neighbours first, followed by those that it has when its turn comes."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    for monomial in polynomial:
        for j in monomial:
            neighbours[j] |= monomial
    queue, entries = sorted((len(near), j) for j, near in neighbours.items()), 0
    scopes: dict[int, set[int]] = {}
    while queue:
        size, j = heapq.heappop(queue)
        if j in scopes or size != len(neighbours[j]):
            continue
        scopes[j], entries = neighbours[j], entries + 2**size
        if entries > _MOST_ENTRIES:
            return None
        for k in scopes[j] - {j}:
            neighbours[k] = (neighbours[k] | scopes[j]) - {j}
            heapq.heappush(queue, (len(neighbours[k]), k))
    turn = {j: position for position, j in enumerate(scopes)}
    return [sorted(scope, key=turn.__getitem__) for scope in scopes.values()]


def _eliminate(
    polynomial: Polynomial, scopes: list[list[int]], box: Box, clock: Clock
) -> tuple[float, list[_Table]]:
    """The least value, and for each variable whether its upper bound is best, given the later ones."""
    turn = {j: position for position, (j, *_) in enumerate(scopes)}
    monomials: dict[int, Polynomial] = defaultdict(dict)
    for monomial, coefficient in polynomial.items():
        monomials[min(monomial, key=turn.__getitem__, default=-1)][monomial] = coefficient
    messages: dict[int, list[_Table]] = defaultdict(list)
    least, choices = float(polynomial[frozenset()]), []
    for scope in scopes:
        clock.check()
        j, *later = scope
        values = _at_vertices(monomials[j], scope, box)
        for variables, table in messages.pop(j, ()):
            values += table.reshape([2 if k in variables else 1 for k in scope])
        choices.append(_Table(scope, values[1] < values[0]))
        if later:
            messages[later[0]].append(_Table(later, values.min(axis=0)))
        else:
            least += float(values.min())
    return least, choices


def _at_vertices(polynomial: Polynomial, scope: list[int], box: Box) -> NDArray[np.float64]:
    values = np.zeros(2 ** len(scope))
    bits = {j: 1 << k for k, j in enumerate(reversed(scope))}
    for monomial, coefficient in polynomial.items():
        values[sum(map(bits.__getitem__, monomial))] = coefficient
    for j in scope:
        # Along this axis, from the parts without and with the variable to the values at its two bounds.
        pairs = values.reshape(-1, 2, bits[j])
        at_upper = pairs[:, 0] + box.upper[j] * pairs[:, 1]
        if box.lower[j]:
            pairs[:, 0] += box.lower[j] * pairs[:, 1]
        pairs[:, 1] = at_upper
    return values.reshape([2] * len(scope))


def _radius(polynomial: Polynomial, box: Box, count: int) -> float:
    """What rounding, in the data and in tables for `count` variables, may have added to a value."""
    reach, total = np.maximum(-box.lower, box.upper).tolist(), 0.0
    for monomial, coefficient in polynomial.items():
        share = (1 + len(monomial)) * ALLOWED + 4 * count * ULP
        total += (excess(coefficient) + share * abs(coefficient)) * math.prod(reach[j] for j in monomial)
    return total
