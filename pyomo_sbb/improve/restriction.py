"""Fix one factor of every product. What remains is an LP whose solutions satisfy the model."""

import functools
from collections import defaultdict

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.lp import LinearProgram
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import PRODUCT, QUOTIENT, Rows, Sparse
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.options import Options
from pyomo_sbb.relax.relaxation import Relaxation


class Restriction:
    def __init__(self, relaxation: Relaxation, widths: Floats, options: Options, clock: Clock) -> None:
        self._relaxation, self._options, self._clock, form = relaxation, options, clock, relaxation.form
        terms = form.nonlinear[relaxation.needed[form.nonlinear] > 0]
        op, left, right = form.terms.op[terms], form.terms.left[terms], form.second[terms]
        paired, quotient = (op == PRODUCT) | (op == QUOTIENT), op == QUOTIENT
        loose = ~(form.integer[right] | (form.integer[left] & ~quotient))
        self.needs_only_integers = not loose.any()
        self._possible, self._widths = not (loose & ~paired).any(), widths
        self._edges, self._forced = np.stack([left, right], 1)[loose & ~quotient], right[loose & quotient]
        # As w = x * y.
        self._products = (
            np.where(quotient, left, terms)[paired],
            np.where(quotient, terms, left)[paired],
            right[paired],
        )
        self._lp: LinearProgram | None = None

    @functools.cached_property
    def covers(self) -> list[Ints]:
        """The sets of variables to fix, besides the integers; none if other terms would stay nonlinear."""
        return (
            covers(self._edges.tolist(), set(self._forced.tolist()), self._widths) if self._possible else []
        )

    @property
    def work(self) -> float:
        return self._lp.work if self._lp else 0.0

    def _prepare(self) -> LinearProgram:
        self._linear, cost = self._relaxation.model_rows(), self._relaxation.form.cost
        columns = np.unique(
            np.concatenate([self._linear.matrix.column, *self._products, np.flatnonzero(cost)])
        )
        self._cost = cost[columns]
        return LinearProgram(columns, self._relaxation.form.units, self._clock, self._options.lp_solver)

    def solve(self, cover: Ints, point: Floats, box: Box) -> Floats | None:
        """The best point with the cover fixed at `point`, in a box in which the integers are fixed."""
        lp = self._lp = self._lp or self._prepare()
        box, (w, x, y) = box.copy(), self._products
        box.lower[cover] = box.upper[cover] = box.nearest(point)[cover]
        fixed, other = np.where(box.widths[y] <= box.widths[x], [y, x], [x, y])
        values = np.stack([np.ones(len(w)), -box.lower[fixed]], 1).ravel()
        matrix, zeros = (
            Sparse(2 * np.arange(len(w) + 1), np.stack([w, other], 1).ravel(), values),
            np.zeros(len(w)),
        )
        rows = Rows.stack([self._linear, Rows(matrix, zeros, zeros)])
        lp.load(self._cost, 0.0, rows, len(rows.lower), box)
        z = lp.guess()
        return None if z is None else box.nearest(z)


def covers(edges: list[list[int]], forced: set[int], widths: Floats) -> list[Ints]:
    """The two sides of the graph of products, the narrower first; where it is not bipartite they overlap.

    The narrow side tends to hold shares and qualities, and any values of those leave the LP feasible.
    """
    neighbours: dict[int, list[int]] = defaultdict(list)
    for a, b in edges:
        if a not in forced and b not in forced:
            neighbours[a].append(b)
            neighbours[b].append(a)
    covers, side = (set(forced), set(forced)), {}
    for first in neighbours:
        if first not in side:
            side[first], members = 0, [first]
            for j in members:
                fresh = [k for k in dict.fromkeys(neighbours[j]) if k not in side]
                side.update(dict.fromkeys(fresh, 1 - side[j]))
                members += fresh
            halves = [[j for j in members if side[j] == k] for k in (0, 1)]
            both = [j for j in members if any(side[k] == side[j] and k < j for k in neighbours[j])]
            for cover, half in zip(covers, sorted(halves, key=lambda half: widths[half].max()), strict=True):
                cover.update(half, both)
    return [np.array(sorted(cover), np.int64) for cover in covers[: 1 + (covers[0] != covers[1])]]
