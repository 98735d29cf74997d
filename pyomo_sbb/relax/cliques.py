"""Clique cuts: of some values of binaries that exclude each other in pairs, at most one is taken."""

import numpy as np

from pyomo_sbb.form.draft import Linear
from pyomo_sbb.form.form import Rows, Sparse
from pyomo_sbb.jit import Bools, Floats, Ints, kernel

_LEAST_VIOLATION, _SMALLEST = 0.02, 3
_MOST_STARTS = 300


class Cliques:
    """The literal 2 * j + v says that the binary j has the value v."""

    def __init__(self, first: Ints, second: Ints) -> None:
        """Each literal of `first` excludes the one beside it in `second`."""
        self._literals, ends = np.unique(np.concatenate([first, second]), return_inverse=True)
        count = len(self._literals)
        tails, heads = np.divmod(np.unique(ends * count + np.roll(ends, len(first))), count)
        self._graph = Sparse.from_entries(count, tails, heads, np.zeros(len(tails)))

    @staticmethod
    def of(implied: Rows, binary: Bools) -> "Cliques | None":
        """From the bounds that probing has found: rows `sign * x + a * b <= limit`."""
        pairs, is_one = implied.matrix.column.reshape(-1, 2), implied.matrix.value.reshape(-1, 2) > 0
        literals = (2 * pairs + is_one)[binary[pairs].all(axis=1)]
        return Cliques(*literals.T) if len(literals) >= _SMALLEST else None

    def separate(self, x: Floats) -> Rows | None:
        variables, is_one = np.divmod(self._literals, 2)
        values = np.where(is_one, x[variables], 1 - x[variables])
        starts = np.flatnonzero((values > _LEAST_VIOLATION) & (values < 1 - _LEAST_VIOLATION))
        met, members = np.zeros(len(values), np.int64), np.zeros(len(values), np.int64)
        cliques: dict[tuple[int, ...], None] = {}
        for start in starts[np.argsort(-values[starts], kind="stable")[:_MOST_STARTS]].tolist():
            if size := _grow_violated_clique(self._graph, values, start, met, members):
                cliques[tuple(sorted(self._literals[members[:size]].tolist()))] = None
        rows: list[Linear] = []
        for clique in cliques:
            rows.append({})
            for j, value in (divmod(literal, 2) for literal in clique):
                rows[-1][j] = rows[-1].get(j, 0.0) + 2.0 * value - 1.0
        limits = [1.0 - sum(literal % 2 == 0 for literal in clique) for clique in cliques]
        return Rows(Sparse.from_rows(rows), np.full(len(rows), -np.inf), np.array(limits)) if rows else None


@kernel
def _grow_violated_clique(graph: Sparse, values: Floats, start: int, met: Ints, members: Ints) -> int:
    """Add the literal with the largest value, in turn. Returns the size, or 0 if the clique holds."""
    candidates = graph.column[graph.start[start] : graph.start[start + 1]]
    for j in candidates:
        met[j] = 0
    node, size, total = start, 0, 0.0
    while node >= 0:
        members[size], size, total = node, size + 1, total + values[node]
        for j in graph.column[graph.start[node] : graph.start[node + 1]]:
            met[j] += 1
        node = -1
        for j in candidates:
            if met[j] == size and (node < 0 or values[j] > values[node]):
                node = j
    return size if size >= _SMALLEST and total > 1.0 + _LEAST_VIOLATION else 0
