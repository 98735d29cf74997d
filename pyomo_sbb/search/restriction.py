"""Fix one factor of every product. What remains is an LP whose solutions satisfy the model."""

import heapq
from collections import defaultdict

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.lp import LinearProgram, Solution
from pyomo_sbb.form.form import PRODUCT, QUOTIENT
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.options import Options
from pyomo_sbb.relax.recipes import MCCORMICK, OVER, POOLED, UNDER, join, recipes
from pyomo_sbb.relax.relaxation import Relaxation


class Restriction:
    """`covers` are the sets of variables to fix in turn; none if the model has other nonlinear terms."""

    def __init__(self, relaxation: Relaxation, options: Options, clock: Clock) -> None:
        self._relaxation, form = relaxation, relaxation.form
        terms = relaxation.terms[relaxation.enforced[relaxation.terms] > 0]
        op, left, right = form.terms.op[terms], form.terms.left[terms], form.second[terms]
        self._paired = terms[(op == PRODUCT) | (op == QUOTIENT)]
        loose = ~(form.integer[right] | (form.integer[left] & (op != QUOTIENT)))
        self.covers: list[Ints] = []
        self.terms = terms
        if not relaxation.gradients and ((op == PRODUCT) | (op == QUOTIENT) | ~loose).all():
            forced = set(right[loose & (op == QUOTIENT)].tolist())
            edges = list(
                zip(
                    left[loose & (op == PRODUCT)].tolist(),
                    right[loose & (op == PRODUCT)].tolist(),
                    strict=True,
                )
            )
            first = _cover(edges, forced, set())
            second = _cover(edges, forced, first)
            self.covers = [
                np.array(sorted(cover), np.int64)
                for cover in ([first] if first == second else [first, second])
            ]
        self._options, self._clock = options, clock
        self._lp: LinearProgram | None = None
        self._bases = [None, None]

    @property
    def work(self) -> float:
        return self._lp.work if self._lp else 0.0

    def solve(self, which: int, point: Floats, lower: Floats, upper: Floats) -> Solution:
        """The LP with cover `which` fixed at the point, in a box in which the integers are fixed already."""
        relaxation, form, cover = self._relaxation, self._relaxation.form, self.covers[which]
        if self._lp is None:
            self._lp = LinearProgram(relaxation.columns, form.size, self._clock, self._options.lp_solver)
            rows = relaxation.linear_rows
            stated = recipes(POOLED, rows[(rows < form.n_stated) | (rows >= form.rows.matrix.height)])
            self._recipes = join(
                [stated, *(recipes(MCCORMICK, self._paired, side) for side in (UNDER, OVER))]
            )
        lower, upper = lower.copy(), upper.copy()
        lower[cover] = upper[cover] = np.minimum(np.maximum(point[cover], lower[cover]), upper[cover])
        self._lp.load(
            relaxation.cost,
            relaxation.offset,
            *relaxation.write(self._recipes, lower, upper),
            lower,
            upper,
            self._bases[which],
        )
        solution = self._lp.solve(iteration_limit=1000 + 10 * self._lp.height)
        self._bases[which] = self._lp.basis(np.zeros(0, np.int32))
        return solution


def _cover(edges: list[tuple[int, int]], forced: set[int], avoid: set[int]) -> set[int]:
    """A small vertex cover, greedily by degree, that takes from `avoid` only where it must."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    for a, b in edges:
        if a not in forced and b not in forced:
            neighbours[a].add(b)
            neighbours[b].add(a)
    cover = set(forced)
    queue = [(j in avoid, -len(others), j) for j, others in neighbours.items()]
    heapq.heapify(queue)
    while queue:
        avoided, degree, j = heapq.heappop(queue)
        if -degree > len(neighbours[j]):
            heapq.heappush(queue, (avoided, -len(neighbours[j]), j))
        elif degree:
            cover.add(j)
            for other in neighbours.pop(j):
                neighbours[other].discard(j)
    return cover
