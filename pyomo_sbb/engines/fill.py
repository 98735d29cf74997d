"""Guess from its pattern what one factorization of a local solver's linear system costs."""

import numpy as np

from pyomo_sbb.engines.ipopt import LocalProblem
from pyomo_sbb.form.form import Sparse
from pyomo_sbb.jit import Bools, Ints, kernel

# A line with more entries than this many times the root of the size is dense, and is eliminated last.
_DENSE = 10


def factorization_flops(problem: LocalProblem) -> float:
    """That of eliminating a breadth-first search's levels in turn, which a good ordering stays below."""
    n, size = len(problem.start), len(problem.start) + len(problem.row_lower)
    (rows, columns), (first, second) = problem.jacobianstructure(), problem.hessianstructure()
    tails, heads = np.append(n + rows, first), np.append(columns, second)
    graph = Sparse.from_entries(
        size, np.append(tails, heads), np.append(heads, tails), np.zeros(2 * len(tails))
    )
    dense = graph.lengths > _DENSE * np.sqrt(size)
    return _sweep(graph, dense, int(dense.sum()), np.zeros(size, np.int64))


@kernel
def _sweep(graph: Sparse, seen: Bools, dense: int, queue: Ints) -> float:
    flops, head, tail = float(dense) ** 3, 0, 0
    for root in range(len(seen)):
        if seen[root]:
            continue
        seen[root], queue[tail] = True, root
        tail += 1
        while head < tail:
            for k in range(graph.start[queue[head]], graph.start[queue[head] + 1]):
                if not seen[graph.column[k]]:
                    seen[graph.column[k]], queue[tail] = True, graph.column[k]
                    tail += 1
            head += 1
            flops += float(tail - head + dense) ** 2  # the front is what waits in the queue
    return flops
