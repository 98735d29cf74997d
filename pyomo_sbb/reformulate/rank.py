"""Numerical rank of sparse rows, by Gaussian elimination with threshold pivoting."""

import heapq
from collections import defaultdict
from collections.abc import Mapping

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.draft import Linear

# An entry this small beside the terms that made it has cancelled.
_CANCELLED = 1e-10
# A pivot must be at least this share of its row's largest entry.
_THRESHOLD = 0.1


def independent_rows(rows: Mapping[int, Linear], clock: Clock) -> list[int]:
    return sorted(pivots(rows, clock))


def pivots(rows: Mapping[int, Linear], clock: Clock) -> dict[int, int]:
    """A pivot column for each of a largest set of independent rows; together they form a regular matrix."""
    rest = {i: dict(row) for i, row in rows.items()}
    holders: dict[int, set[int]] = defaultdict(set)
    for i, row in rest.items():
        for j in row:
            holders[j].add(i)
    chosen: dict[int, int] = {}

    def retire(i: int, column: int) -> Linear:
        chosen[i] = column
        for j in rest[i]:
            holders[j].remove(i)
            if len(holders[j]) == 1:
                lone.append(j)
        return rest.pop(i)

    lone = [j for j in holders if len(holders[j]) == 1]
    shortest = [(len(row), i) for i, row in rest.items()]
    heapq.heapify(shortest)
    while shortest:
        # A column in one row alone is a pivot that costs no elimination.
        while lone:
            if len(holders[column := lone.pop()]) == 1:
                (i,) = holders[column]
                if abs(rest[i][column]) >= _CANCELLED**0.5 * max(map(abs, rest[i].values())):
                    retire(i, column)
        length, i = heapq.heappop(shortest)
        if not length or len(rest.get(i, ())) != length:
            continue
        clock.check()
        least = _THRESHOLD * max(map(abs, rest[i].values()))
        column = min((j for j, v in rest[i].items() if abs(v) >= least), key=lambda j: len(holders[j]))
        pivot_row = retire(i, column)
        for other in sorted(holders[column]):
            row = rest[other]
            ratio = row[column] / pivot_row[column]
            for j, v in pivot_row.items():
                row[j] = row.get(j, 0.0) - ratio * v
                holders[j].add(other)
                if abs(row[j]) <= _CANCELLED * abs(ratio * v):
                    del row[j]
                    holders[j].remove(other)
            heapq.heappush(shortest, (len(row), other))
    return chosen
