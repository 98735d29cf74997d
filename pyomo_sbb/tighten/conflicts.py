"""Conflict analysis by dual proofs (Witzig, Berthold and Heinz, 2017).

The duals that prune a region sum the LP's rows into one row that the region breaks. Summed from rows that
hold in the root's box, that row holds everywhere. Propagating it prunes other regions without an LP.
"""

from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Rows
from pyomo_sbb.form.radius import ALLOWED, DATA, FAR, INTEGER_SLACK, SIGN_MARGIN, round_up
from pyomo_sbb.form.rounding import CROSSING, INF
from pyomo_sbb.jit import Bools, Floats, Ints, Ints32, helper, kernel
from pyomo_sbb.relax.recipes import Recipes
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.relax.rows import for_root

_MOST_PROOFS, _LONGEST = 3000, 64
# A proof is forgotten after this many propagations in which it did nothing.
_PATIENCE = 1500
# A weight this small beside the largest is the LP solver's noise.
_NOISE = 1e-13


class _Proofs(NamedTuple):
    """Proof k is sum(value * z[variable]) >= limit[k], over `length[k]` entries from k * _LONGEST on."""

    variable: Ints32
    value: Floats
    length: Ints
    limit: Floats
    idle: Ints


class _Sum(NamedTuple):
    """A weighted sum of rows, by variable."""

    value: Floats
    size: Floats  # of the terms that went into each value


class Conflicts:
    def __init__(self, relaxation: Relaxation, root: Box) -> None:
        """`root` must hold every region that is learnt from or propagated."""
        self._relaxation, self._form, self.root = relaxation, relaxation.form, root
        self._proofs = _Proofs(
            variable=np.empty(_MOST_PROOFS * _LONGEST, np.int32),
            value=np.empty(_MOST_PROOFS * _LONGEST),
            length=np.empty(_MOST_PROOFS, np.int64),
            limit=np.empty(_MOST_PROOFS),
            idle=np.empty(_MOST_PROOFS, np.int64),
        )
        self.count = 0
        size = self._form.size
        self._sum, self._moved = _Sum(np.zeros(size), np.zeros(size)), np.zeros(size, np.int64)
        self._is_moved = np.zeros(size, np.bool_)

    def learn(self, recipes: Recipes, duals: Floats, box: Box, cutoff: float) -> None:
        """From the LP of these rows on this box. `cutoff` is infinite if the duals are a ray."""
        form, relaxation = self._form, self._relaxation
        used = np.empty(len(duals), np.int64)
        used = used[: _weighty(duals, used)]
        rows, _ = relaxation.write(for_root(form.terms, recipes[used], box, self.root), self.root)
        limit = _add_up(rows, duals[used], self._sum)
        if cutoff < INF:
            limit += _add_objective(form.cost, relaxation.offset, form.objective, self._sum)
        self.count += _store(
            self._sum, limit, form.objective, cutoff, box, self.root, self._proofs, self.count
        )
        if self.count == _MOST_PROOFS:
            self.count -= 1
            _replace(self._proofs, int(self._proofs.idle.argmax()), self.count)

    def propagate(self, box: Box) -> Ints | None:
        """Shrink the box in place. Returns the variables that have moved, or None if it is empty."""
        self.count, moved = _apply_proofs(
            self._proofs, self.count, self._form.integer, box, self._moved, self._is_moved
        )
        return None if moved < 0 else self._moved[:moved]


@kernel
def _weighty(duals: Floats, out: Ints) -> int:
    largest, count = 0.0, 0
    for weight in duals:
        largest = max(largest, abs(weight))
    for i in range(len(duals)):
        if _NOISE * largest < abs(duals[i]) < INF:
            out[count] = i
            count += 1
    return count


@kernel
def _add_up(rows: Rows, weights: Floats, total: _Sum) -> float:
    """Write the sum of the weighted rows, and return the least that it can be."""
    start, column, value = rows.matrix
    limit = size = 0.0
    for i in range(len(weights)):
        side = rows.lower[i] if weights[i] > 0.0 else rows.upper[i]
        if abs(side) < INF:
            limit, size = limit + weights[i] * side, size + abs(weights[i] * side)
            for k in range(start[i], start[i + 1]):
                total.value[column[k]] += weights[i] * value[k]
                total.size[column[k]] += abs(weights[i] * value[k])
    return limit - SIGN_MARGIN * ALLOWED * size


@kernel
def _add_objective(cost: Floats, offset: float, objective: int, total: _Sum) -> float:
    """Add `z[objective] - cost @ z`, and return the least that it can be."""
    for j in range(len(cost)):
        total.value[j] -= cost[j]
        total.size[j] += abs(cost[j])
    total.value[objective] += 1.0
    total.size[objective] += 1.0
    return offset - SIGN_MARGIN * ALLOWED * abs(offset)


@helper
def _reach(low: float, high: float) -> float:
    return max(abs(low) if abs(low) < FAR else 0.0, abs(high) if abs(high) < FAR else 0.0)


@kernel
def _store(
    total: _Sum, limit: float, objective: int, cutoff: float, box: Box, root: Box, proofs: _Proofs, place: int
) -> bool:
    """Move `total >= limit` to this place. True if it is short and the box breaks it."""
    first, length, most, size = place * _LONGEST, 0, 0.0, abs(limit)
    for j in range(len(total.value)):
        a, summed, low, high = total.value[j], total.size[j], root.lower[j], root.upper[j]
        if summed == 0.0:
            continue
        total.value[j] = total.size[j] = 0.0
        doubt = SIGN_MARGIN * ALLOWED * summed
        if abs(a) <= SIGN_MARGIN * DATA * summed:
            limit -= 2.0 * doubt * _reach(low, high)
            continue
        if j != objective:
            # Measured from one of the variable's bounds, the error in its coefficient has a known sign.
            a += doubt if abs(low) <= abs(high) else -doubt
            limit -= 2.0 * doubt * min(abs(low), abs(high))
        end, local = (high, box.upper[j]) if a > 0.0 else (low, box.lower[j])
        local = cutoff if j == objective else local
        size += abs(a * local)
        if local == end and j != objective:  # the variable has no part in the conflict
            limit -= a * end
            continue
        if length < _LONGEST:
            proofs.variable[first + length], proofs.value[first + length] = j, a
        length, most = length + 1, most + a * local
    proofs.length[place], proofs.idle[place] = length, 0
    proofs.limit[place] = limit - SIGN_MARGIN * ALLOWED * size
    return 0 < length <= _LONGEST and most < proofs.limit[place]


@kernel
def _replace(proofs: _Proofs, k: int, other: int) -> None:
    for e in range(proofs.length[other]):
        proofs.variable[k * _LONGEST + e] = proofs.variable[other * _LONGEST + e]
        proofs.value[k * _LONGEST + e] = proofs.value[other * _LONGEST + e]
    proofs.length[k], proofs.limit[k] = proofs.length[other], proofs.limit[other]
    proofs.idle[k] = proofs.idle[other]


@kernel
def _apply_proofs(
    proofs: _Proofs, count: int, integer: Bools, box: Box, moved: Ints, is_moved: Bools
) -> tuple[int, int]:
    """Returns how many proofs are left, and how many variables have moved; -1 if the box is empty."""
    lower, upper = box
    found, is_empty = 0, False
    for k in range(count - 1, -1, -1):
        first, most, size, widest = k * _LONGEST, 0.0, abs(proofs.limit[k]), 0.0
        for e in range(first, first + proofs.length[k]):
            j, a = proofs.variable[e], proofs.value[e]
            p, q = a * lower[j], a * upper[j]
            most, size, widest = most + max(p, q), size + abs(max(p, q)), max(widest, abs(p - q) * integer[j])
        slack = most - proofs.limit[k] + CROSSING * size
        proofs.idle[k] += 1
        if slack < 0.0:
            proofs.idle[k], is_empty = 0, True
            break
        for e in range(first, first + (proofs.length[k] if slack < widest else 0)):
            j, a = proofs.variable[e], proofs.value[e]
            if not (integer[j] and abs(a) * (upper[j] - lower[j]) > slack):
                continue
            steps = 0.0 - round_up(-slack / abs(a), INTEGER_SLACK)
            if not steps < upper[j] - lower[j]:
                continue
            if a > 0.0:
                lower[j] = upper[j] - steps
            else:
                upper[j] = lower[j] + steps
            proofs.idle[k] = 0
            if not is_moved[j]:
                moved[found], is_moved[j] = j, True
                found += 1
        if proofs.idle[k] > _PATIENCE:
            count -= 1
            _replace(proofs, k, count)
    for j in moved[:found]:
        is_moved[j] = False
    return count, -1 if is_empty else found
