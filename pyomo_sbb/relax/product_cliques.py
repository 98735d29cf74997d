"""Clique and cut inequalities for products of binaries (Padberg, 1989; Boros and Hammer, 1993).

A sum s of binaries with signs is whole, so `(s - k) (s - k - 1) >= 0` for any whole k. Multiplied out, that
is linear in the binaries and their products. It is linear in each binary too, and so holds between 0 and 1.
"""

import itertools
import math

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.draft import Linear
from pyomo_sbb.form.form import PRODUCT, Rows, Sparse
from pyomo_sbb.jit import Floats, Ints, Matrix, kernel
from pyomo_sbb.relax.relaxation import Relaxation

_MOST_NODES, _LEAST_DEGREE = 400, 6
# Triangles are left to the odd cycles.
_SMALLEST, _LARGEST = 4, 10
_LEAST_VIOLATION = 0.02


class ProductCliques:
    def __init__(self, w: Ints, left: Ints, right: Ints) -> None:
        self._nodes, ends = np.unique(np.concatenate([left, right]), return_inverse=True)
        count, (first, second) = len(self._nodes), ends.reshape(2, -1)
        self._product = np.full((count, count), -1)
        self._product[first, second] = self._product[second, first] = w

    @staticmethod
    def of(relaxation: Relaxation, box: Box) -> "ProductCliques | None":
        """For products on the unit box whose graph is dense."""
        op, left, right = relaxation.form.terms[:3]
        unit, w = (box.lower >= 0) & (box.upper <= 1), relaxation.terms[op[relaxation.terms] == PRODUCT]
        w = w[unit[left[w]] & unit[right[w]]]
        nodes = len(np.union1d(left[w], right[w]))
        if not 0 < nodes <= min(_MOST_NODES, 2 * len(w) / _LEAST_DEGREE):
            return None
        return ProductCliques(w, left[w], right[w])

    def separate(self, x: Floats) -> Rows | None:
        values = x[self._nodes]
        covariance = np.where(self._product >= 0, x[self._product] - np.outer(values, values), np.nan)
        np.fill_diagonal(covariance, values - values**2)
        pull, members, signs = np.zeros(len(values)), np.zeros(_LARGEST, np.int64), np.zeros(_LARGEST)
        cuts: dict[frozenset[int], tuple[Linear, float]] = {}
        for start in np.flatnonzero(covariance.diagonal() > _LEAST_VIOLATION).tolist():
            size = _grow_clique(covariance, values, start, pull, members, signs)
            if size and (key := frozenset(members[:size].tolist())) not in cuts:
                cuts[key] = self._cut(members[:size], signs[:size], values)
        if not cuts:
            return None
        rows, limits = zip(*cuts.values(), strict=True)
        return Rows(Sparse.from_rows(rows), np.array(limits), np.full(len(rows), np.inf))

    def _cut(self, members: Ints, signs: Floats, values: Floats) -> tuple[Linear, float]:
        k, signed = (
            math.floor(signs @ values[members]),
            list(zip(members.tolist(), signs.tolist(), strict=True)),
        )
        row = {int(self._nodes[i]): (1 - (2 * k + 1) * s) / 2 for i, s in signed}
        for (i, s), (j, t) in itertools.combinations(signed, 2):
            w = int(self._product[i, j])
            row[w] = row.get(w, 0.0) + s * t  # a product may be a node as well
        return {j: v for j, v in row.items() if v}, -k * (k + 1) / 2


@kernel
def _grow_clique(
    covariance: Matrix, values: Floats, start: int, pull: Floats, members: Ints, signs: Floats
) -> int:
    """Add the node that keeps the sum's variance least, in turn. Returns the size with the best cut, or 0."""
    for j in range(len(pull)):
        pull[j] = 0.0
    node, sign, variance, mean = start, 1.0, 0.0, 0.0
    best_size, best = 0, 0.0
    for size in range(1, len(members) + 1):
        members[size - 1], signs[size - 1] = node, sign
        variance += covariance[node, node] + 2.0 * sign * pull[node]
        mean += sign * values[node]
        # A whole number with this mean varies at least so much.
        violation = (mean % 1.0) * (1.0 - mean % 1.0) - variance
        if size >= _SMALLEST and violation > max(_LEAST_VIOLATION, best * math.sqrt(size)):
            best_size, best = size, violation / math.sqrt(size)
        for j in range(len(pull)):
            pull[j] += sign * covariance[node, j]
        pull[node], node, least = math.nan, -1, math.inf
        for j in range(len(pull)):
            added = covariance[j, j] - 2.0 * abs(pull[j])
            if added < least and covariance[j, j] > _LEAST_VIOLATION:
                node, least = j, added
        if node < 0:
            break
        sign = -1.0 if pull[node] > 0.0 else 1.0
    return best_size
