"""Odd-cycle inequalities for products of binaries (Barahona and Mahjoub 1986; Padberg 1989).

`x + y - 2 x y` is 1 exactly when x and y differ. Around a cycle they differ an even number of times, so
no cycle can differ on an odd set of its edges and agree on all the rest. The inequalities are linear in
each variable, so they hold between 0 and 1 as well, and on any box once it is mapped to that one.
"""

from collections import defaultdict

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import PRODUCT, Rows, Sparse
from pyomo_sbb.form.radius import ALLOWED, SIGN_MARGIN
from pyomo_sbb.jit import Floats, Ints, kernel
from pyomo_sbb.relax.recipes import BOTH
from pyomo_sbb.relax.relaxation import Relaxation

_LEAST_VIOLATION = 0.02
_MOST_NODES = 1500
# The steps of all searches for a path in one round. The next round goes on from other nodes.
_ROUND_STEPS = 1e8


class OddCycles:
    """Cuts for the products `w` of variables that lie between `origin` and `origin + width`."""

    def __init__(self, w: Ints, left: Ints, right: Ints, origin: Floats, width: Floats) -> None:
        self._nodes, ends = np.unique(np.concatenate([left, right]), return_inverse=True)
        others, edges = np.roll(ends, len(w)), np.tile(np.arange(len(w), dtype=np.float64), 2)
        self._graph = Sparse.from_entries(len(self._nodes), ends, others, edges)
        self._origin, self._width = origin[self._nodes], width[self._nodes]
        self._skipped = 0
        # How far each edge's ends differ, as a linear function of its product and its two factors.
        (p, q), (a, b) = origin[[left, right]], width[[left, right]]
        self._columns = np.stack([w, left, right], 1)
        self._slopes = np.stack([-2 / (a * b), (b + 2 * q) / (a * b), (a + 2 * p) / (a * b)], 1)
        self._offsets = -(p * b + q * a + 2 * p * q) / (a * b)
        exact = (p == 0) & (q == 0) & (a == 1) & (b == 1)
        self._doubts = np.where(exact, 0.0, 4 * SIGN_MARGIN * ALLOWED * (1 + abs(p / a)) * (1 + abs(q / b)))

    @staticmethod
    def of(relaxation: Relaxation, box: Box, dense: bool = False) -> "OddCycles | None":
        """For products on the unit box that can form cycles; if `dense`, for any that form many triangles."""
        op, left, right = relaxation.form.terms[:3]
        unit = (box.lower >= 0) & (box.upper <= 1)
        origin, width = np.where(unit, 0.0, box.lower), np.where(unit, 1.0, box.widths)
        usable = unit | (dense & (1e-3 * (1 + abs(origin)) < width) & (width < 1e4))
        w = relaxation.terms[op[relaxation.terms] == PRODUCT]
        w = w[usable[left[w]] & usable[right[w]]]
        nodes = len(np.unique(np.concatenate([left[w], right[w]])))
        if not 0 < nodes <= min(len(w), _MOST_NODES) or (dense and _triangles(left[w], right[w]) < len(w)):
            return None
        relaxation.relaxed[w] = BOTH
        return OddCycles(w, left[w], right[w], origin, width)

    def separate(self, x: Floats) -> Rows | None:
        differ = ((self._slopes * x[self._columns]).sum(1) + self._offsets).clip(0.0, 1.0)
        values, states = (x[self._nodes] - self._origin) / self._width, 2 * len(self._nodes)
        distance, back, queue = np.zeros(states), np.zeros(states, np.int64), np.zeros(states, np.int64)
        path, seen, rows, limits = np.zeros(states, np.int64), set(), [], []
        starts = np.flatnonzero(abs(values - values.round()) > 1e-3)
        spent, starts = 0, np.roll(starts, -self._skipped)
        for start in starts.tolist():
            if spent > _ROUND_STEPS:
                break
            length, work = _shortest_odd_walk(self._graph, differ, start, distance, back, queue, path)
            steps, spent, self._skipped = path[:length], spent + work, self._skipped + 1
            if not len(steps) or (key := frozenset(steps.tolist())) in seen:
                continue
            seen.add(key)
            edges, halves = steps // 2, steps % 2 - 0.5
            row: dict[int, float] = defaultdict(float)
            slopes = self._slopes[edges] * halves[:, None]
            for j, v in zip(self._columns[edges].ravel().tolist(), slopes.ravel().tolist(), strict=True):
                row[j] += v
            rows.append({j: v for j, v in row.items() if v})
            limits.append(
                ((halves > 0).sum() - 1) / 2 - halves @ self._offsets[edges] + self._doubts[edges].sum()
            )
        return Rows(Sparse.from_rows(rows), np.full(len(rows), -np.inf), np.array(limits)) if rows else None


def _triangles(left: Ints, right: Ints) -> int:
    """The triangles of the graph, each counted once for each of its edges."""
    edges, neighbours = list(zip(left.tolist(), right.tolist(), strict=True)), defaultdict(set)
    for a, b in edges:
        neighbours[a].add(b)
        neighbours[b].add(a)
    return sum(len(neighbours[a] & neighbours[b]) for a, b in edges)


@kernel
def _shortest_odd_walk(
    graph: Sparse, differ: Floats, start: int, distance: Floats, back: Ints, queue: Ints, path: Ints
) -> tuple[int, int]:
    """Dijkstra's algorithm on two copies of the graph, where an edge said to differ changes copy.

    Writes the closed walk as 2 * edge + differs. Returns its length, 0 if none is violated, and the work.
    """
    for state in range(len(distance)):
        distance[state] = 1.0 - _LEAST_VIOLATION
    distance[2 * start], queue[0], waiting, state = 0.0, 2 * start, 1, 0
    work = len(distance)
    while waiting:
        nearest = 0
        for k in range(waiting):
            nearest = k if distance[queue[k]] < distance[queue[nearest]] else nearest
        state, waiting = queue[nearest], waiting - 1
        queue[nearest] = queue[waiting]
        work += waiting + 2 * (graph.start[state // 2 + 1] - graph.start[state // 2])
        if state == 2 * start + 1:
            break
        for k in range(graph.start[state // 2], graph.start[state // 2 + 1]):
            edge = int(graph.value[k])
            for differs in range(2):
                # A small toll favours short cycles.
                reached = distance[state] + (1.0 - differ[edge] if differs else differ[edge]) + 0.01
                other = 2 * graph.column[k] + (state + differs) % 2
                if reached < distance[other]:
                    if distance[other] == 1.0 - _LEAST_VIOLATION:
                        queue[waiting] = other
                        waiting += 1
                    distance[other], back[other] = reached, (2 * edge + differs) * len(distance) + state
    if state != 2 * start + 1:
        return 0, work
    length = 0
    while state != 2 * start:
        path[length], state = divmod(back[state], len(distance))
        length += 1
    return length, work
