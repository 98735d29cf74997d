"""A point that moves one variable at a time, with only the terms and rows that this affects recomputed.

Row i is the node `size + i`, after the form's variables.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.curves import jet
from pyomo_sbb.form.form import CURVED, POWER, PRODUCT, QUOTIENT, SQUARE, SUM, Form, Rows, Sparse, Terms
from pyomo_sbb.form.values import lift
from pyomo_sbb.jit import Bools, Floats, Ints, helper

# The entries of `Walk.counts`.
BROKEN, STEPS, _WAITING, _CHANGED = range(4)
_TOLERANCE = 1e-7


class Walk(NamedTuple):
    terms: Terms
    rows: Rows
    users: Sparse  # of each variable, with its coefficient where the user is a sum or a row; rows come last
    weight: Floats  # of each row's violation
    value: Floats  # by node
    violation: Floats  # the weighted sum, alone in an array
    broken: Ints  # the broken rows
    place: Ints  # of each row among those, or -1
    waiting: Ints  # a heap of the variables to recompute
    is_waiting: Bools
    pending: Floats  # what a waiting sum has gained
    changed: Ints  # the nodes that have changed since the last `keep`
    old: Floats  # their values then, by node, and else NaN
    counts: Ints


def walk_on(form: Form) -> Walk:
    """Its point is undefined until `move_to`."""
    rows, sums, terms, size = form.conditions, form.terms.sums, form.nonlinear, form.size
    left, right, height = form.terms.left[terms], form.second[terms], rows.matrix.height
    users = Sparse.from_entries(
        size,
        np.concatenate([left, right[right != left], sums.column, rows.matrix.column]),
        np.concatenate([terms, terms[right != left], sums.entry_rows(), size + rows.matrix.entry_rows()]),
        np.concatenate([np.zeros(len(terms) + (right != left).sum()), sums.value, rows.matrix.value]),
    )
    sizes = np.bincount(rows.matrix.entry_rows(), abs(rows.matrix.value), height)
    return Walk(
        form.terms,
        rows,
        users,
        weight=rows.matrix.lengths / np.maximum(sizes, 1e-300),
        value=np.zeros(size + height),
        violation=np.zeros(1),
        broken=np.zeros(height, np.int64),
        place=np.zeros(height, np.int64),
        waiting=np.zeros(size, np.int64),
        is_waiting=np.zeros(size, np.bool_),
        pending=np.zeros(size),
        changed=np.zeros(size + height, np.int64),
        old=np.full(size + height, np.nan),
        counts=np.zeros(4, np.int64),
    )


def move_to(walk: Walk, form: Form, x: Floats) -> None:
    z = np.nan_to_num(lift(form, x), posinf=0.0, neginf=0.0)
    activity = walk.rows.matrix.times(z)
    walk.value[:] = np.append(z, activity)
    misses = np.maximum(walk.rows.lower - activity, activity - walk.rows.upper)
    broken = np.flatnonzero(misses > _TOLERANCE)
    walk.place[:] = -1
    walk.broken[: len(broken)], walk.place[broken] = broken, np.arange(len(broken))
    walk.counts[BROKEN], walk.violation[0] = len(broken), walk.weight[broken] @ misses[broken]


@helper
def breach(walk: Walk, i: int, activity: float) -> float:
    """Row i's weighted violation at this activity."""
    miss = max(walk.rows.lower[i] - activity, activity - walk.rows.upper[i])
    return walk.weight[i] * miss if miss > _TOLERANCE else 0.0


@helper
def _set(walk: Walk, node: int, value: float) -> None:
    i = node - len(walk.terms.op)
    if i >= 0:
        now = breach(walk, i, value)
        walk.violation[0] += now - breach(walk, i, walk.value[node])
        if now > 0.0 and walk.place[i] < 0:
            walk.broken[walk.counts[BROKEN]], walk.place[i] = i, walk.counts[BROKEN]
            walk.counts[BROKEN] += 1
        elif now == 0.0 and walk.place[i] >= 0:
            walk.counts[BROKEN] -= 1
            last = walk.broken[walk.counts[BROKEN]]
            walk.broken[walk.place[i]], walk.place[last] = last, walk.place[i]
            walk.place[i] = -1
    walk.value[node] = value


@helper
def _change(walk: Walk, node: int, value: float) -> None:
    if math.isnan(walk.old[node]):
        walk.old[node], walk.changed[walk.counts[_CHANGED]] = walk.value[node], node
        walk.counts[_CHANGED] += 1
    _set(walk, node, value)


@helper
def _push(walk: Walk, j: int) -> None:
    heap, k = walk.waiting, walk.counts[_WAITING]
    walk.counts[_WAITING], walk.is_waiting[j] = k + 1, True
    while k > 0 and heap[(k - 1) >> 1] > j:
        heap[k], k = heap[(k - 1) >> 1], (k - 1) >> 1
    heap[k] = j


@helper
def _pop(walk: Walk) -> int:
    heap, count = walk.waiting, walk.counts[_WAITING] - 1
    first, last, k = heap[0], heap[count], 0
    walk.counts[_WAITING], walk.is_waiting[first] = count, False
    while 2 * k + 1 < count:
        child = 2 * k + 1
        child += child + 1 < count and heap[child + 1] < heap[child]
        if last <= heap[child]:
            break
        heap[k], k = heap[child], child
    heap[k] = last
    return first


@helper
def _term(terms: Terms, j: int, value: Floats) -> float:
    op, x = terms.op[j], value[terms.left[j]]
    if op == CURVED:
        curve = terms.curves[terms.right[j]]
        return jet(curve, x + 0.0)[0]
    y = value[terms.right[j]]
    return (
        x * y
        if op == PRODUCT or op == SQUARE
        else x / y
        if op == QUOTIENT
        else x**y
        if op == POWER
        else np.floor(x)
    )


@helper
def shift(walk: Walk, j: int, step: float) -> bool:
    """Add to an original variable. False if a term is then undefined, after which the move must be undone."""
    terms, size, defined = walk.terms, len(walk.terms.op), True
    value = walk.value[j] + step
    while True:
        defined &= abs(value) < math.inf
        gain = value - walk.value[j]
        if defined and gain != 0.0:
            _change(walk, j, value)
            walk.counts[STEPS] += 1 + walk.users.start[j + 1] - walk.users.start[j]
            for k in range(walk.users.start[j], walk.users.start[j + 1]):
                user = walk.users.column[k]
                if user >= size:
                    _change(walk, user, walk.value[user] + gain * walk.users.value[k])
                elif terms.op[user] == SUM or _term(terms, user, walk.value) != walk.value[user]:
                    walk.pending[user] += gain * walk.users.value[k]
                    if not walk.is_waiting[user]:
                        _push(walk, user)
        if not walk.counts[_WAITING]:
            return defined
        j = _pop(walk)
        value = walk.value[j] + walk.pending[j] if terms.op[j] == SUM else _term(terms, j, walk.value)
        walk.pending[j] = 0.0


@helper
def keep(walk: Walk) -> None:
    for k in range(walk.counts[_CHANGED]):
        walk.old[walk.changed[k]] = math.nan
    walk.counts[_CHANGED] = 0


@helper
def undo(walk: Walk) -> None:
    """Return to the point of the last `keep`."""
    for k in range(walk.counts[_CHANGED]):
        _set(walk, walk.changed[k], walk.old[walk.changed[k]])
    keep(walk)
