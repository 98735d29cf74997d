"""Numerical rank of sparse rows, by Gaussian elimination with threshold pivoting."""

import heapq
from collections import defaultdict
from collections.abc import Mapping

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.draft import Linear

# An entry this small beside the terms that made it has cancelled.
_CANCELLED = 1e-10
# A pivot must be at least this share of its row's largest entry; less will do if no other row has its column.
_THRESHOLD, _LONE_THRESHOLD = 0.1, 1e-5


def independent_rows(rows: Mapping[int, Linear], clock: Clock) -> list[int]:
    return sorted(pivots(rows, clock))


def pivots(rows: Mapping[int, Linear], clock: Clock, least: float = 0.0) -> dict[int, int]:
    """A pivot column for each of a largest set of independent rows; together they form a regular matrix.

    With `least` the matrix is also fit to solve with: each pivot is the largest entry of its row, the first
    among equals, and a row is left out if an error of `least` in the rows could grow to its pivot's size.
    """
    threshold, lone_threshold = (1.0, 1.0) if least else (_THRESHOLD, _LONE_THRESHOLD)
    rest = {i: dict(row) for i, row in rows.items()}
    error = dict.fromkeys(rows, least)
    holders: dict[int, set[int]] = defaultdict(set)
    for i, row in rest.items():
        for j in row:
            holders[j].add(i)
    chosen: dict[int, int] = {}

    def retire(i: int, column: int) -> Linear:
        if abs(rest[i][column]) > error[i]:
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
                row = rest[i]
                if abs(row[column]) >= (enough := lone_threshold * max(map(abs, row.values()))):
                    retire(i, next(j for j in row if len(holders[j]) == 1 and abs(row[j]) >= enough))
        if not rest:
            break
        length, i = heapq.heappop(shortest)
        if not length or len(rest.get(i, ())) != length:
            continue
        clock.check()
        enough = threshold * max(map(abs, rest[i].values()))
        column = min((j for j, v in rest[i].items() if abs(v) >= enough), key=lambda j: len(holders[j]))
        pivot_row = retire(i, column)
        for other in sorted(holders[column]) if i in chosen else ():
            row = rest[other]
            ratio = row[column] / pivot_row[column]
            error[other] = max(error[other], abs(ratio) * error[i])
            for j, v in pivot_row.items():
                row[j] = row.get(j, 0.0) - ratio * v
                holders[j].add(other)
                if abs(row[j]) <= _CANCELLED * abs(ratio * v):
                    del row[j]
                    holders[j].remove(other)
            heapq.heappush(shortest, (len(row), other))
    return chosen
