"""Odd-cycle inequalities for products of binaries (Barahona and Mahjoub 1986; Padberg 1989).

`x + y - 2 x y` is 1 exactly when x and y differ. Around a cycle they differ an even number of times, so
no cycle can differ on an odd set of its edges and agree on all the rest. The inequalities are linear in
each variable, so they hold between 0 and 1 as well.
"""

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from pyomo_sbb.form.form import PRODUCT, Rows, Sparse
from pyomo_sbb.jit import Floats, Ints, kernel
from pyomo_sbb.relax.recipes import BOTH

if TYPE_CHECKING:
    from pyomo_sbb.relax.relaxation import Relaxation

_LEAST_VIOLATION = 0.02
_MOST_NODES = 1500


class OddCycles:
    def __init__(self, w: Ints, left: Ints, right: Ints) -> None:
        self._edges = list(zip(w.tolist(), left.tolist(), right.tolist(), strict=True))
        self._w, self._left, self._right = w, left, right
        self._nodes, ends = np.unique(np.concatenate([left, right]), return_inverse=True)
        others, edges = np.roll(ends, len(w)), np.tile(np.arange(len(w), dtype=np.float64), 2)
        self._graph = Sparse.from_entries(len(self._nodes), ends, others, edges)

    @staticmethod
    def of(relaxation: "Relaxation", lower: Floats, upper: Floats) -> "OddCycles | None":
        """None unless the relaxation's products of variables in [0, 1] have enough edges to form cycles."""
        op, left, right = relaxation.form.terms[:3]
        w = relaxation.terms
        w, unit = w[op[w] == PRODUCT], (lower >= 0) & (upper <= 1)
        w = w[unit[left[w]] & unit[right[w]]]
        nodes = len(np.unique(np.concatenate([left[w], right[w]])))
        if not 0 < nodes <= min(len(w), _MOST_NODES):
            return None
        relaxation.relaxed[w] = BOTH
        return OddCycles(w, left[w], right[w])

    def separate(self, x: Floats) -> Rows | None:
        differ = (x[self._left] + x[self._right] - 2 * x[self._w]).clip(0.0, 1.0)
        values, states = x[self._nodes], 2 * len(self._nodes)
        distance, back, queue = np.zeros(states), np.zeros(states, np.int64), np.zeros(states, np.int64)
        path, seen, rows, limits = np.zeros(states, np.int64), set(), [], []
        for start in np.flatnonzero(abs(values - values.round()) > 1e-3).tolist():
            steps = path[
                : _shortest_odd_walk(self._graph, differ, start, distance, back, queue, path)
            ].tolist()
            if not steps or (key := frozenset(steps)) in seen:
                continue
            seen.add(key)
            row: dict[int, float] = defaultdict(float)
            for step in steps:
                (w, a, b), sign = self._edges[step // 2], 1.0 if step % 2 else -1.0
                row[a] += sign / 2
                row[b] += sign / 2
                row[w] -= sign
            rows.append({j: v for j, v in row.items() if v})
            limits.append((sum(step % 2 for step in steps) - 1) / 2)
        return Rows(Sparse.from_rows(rows), np.full(len(rows), -np.inf), np.array(limits)) if rows else None


@kernel
def _shortest_odd_walk(
    graph: Sparse, differ: Floats, start: int, distance: Floats, back: Ints, queue: Ints, path: Ints
) -> int:
    """Dijkstra's algorithm on two copies of the graph, where an edge said to differ changes copy.

    Writes the closed walk as 2 * edge + differs, and returns its length; 0 if none is violated.
    """
    for state in range(len(distance)):
        distance[state] = 1.0 - _LEAST_VIOLATION
    distance[2 * start], queue[0], waiting, state = 0.0, 2 * start, 1, 0
    while waiting:
        nearest = 0
        for k in range(waiting):
            nearest = k if distance[queue[k]] < distance[queue[nearest]] else nearest
        state, waiting = queue[nearest], waiting - 1
        queue[nearest] = queue[waiting]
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
        return 0
    length = 0
    while state != 2 * start:
        path[length], state = divmod(back[state], len(distance))
        length += 1
    return length
