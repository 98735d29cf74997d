"""Feasibility-based bounds tightening (5.2.4.2): interval propagation through rows and terms."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.curves import narrow
from pyomo_sbb.form.form import CURVED, FLOOR, PRODUCT, QUOTIENT, SQUARE, Form, Rows, Sparse, Terms
from pyomo_sbb.form.rounding import (
    CROSSING,
    INF,
    ULP,
    add_down,
    div_down,
    divide,
    exceeds,
    mul_down,
    multiply,
    power,
)
from pyomo_sbb.jit import Bools, Floats, Ints, Matrix, helper, kernel

# A bound is worth passing on when it cuts this share off its interval.
_WORTHWHILE = 0.01
# A bound within this of an integer rounds to it.
_INTEGER_SLACK = 1e-6
# Each constraint is visited about this often at most, since propagation can creep on for ever.
_VISITS = 12
EVERYTHING = -1


class _Network(NamedTuple):
    """Constraint i is linear row i; constraint `rows + j` is the term that defines variable j."""

    watchers: Sparse  # the constraints on each variable
    order: Ints  # all constraints, operands before their users
    integer: Bools
    queue: Ints
    queued: Bools
    found: Matrix  # the (variable, lower, upper) that one constraint implies
    reason: Matrix  # empty, or a log of (constraint, variable) for each tightening


class Propagator:
    def __init__(self, form: Form) -> None:
        self.form, self.linear = form, form.linear
        matrix, nonlinear, added = self.linear.matrix, form.nonlinear, np.arange(form.n_original, form.size)
        height = matrix.height
        variables = np.concatenate(
            [matrix.column, nonlinear, form.terms.left[nonlinear], form.second[nonlinear]]
        )
        constraints = np.concatenate([matrix.entry_rows(), *[height + nonlinear] * 3])
        self._defining = height + added
        self._defining[form.sums - form.n_original] = np.arange(form.rows.matrix.height, height)
        order = np.concatenate([self._defining, np.arange(form.rows.matrix.height)])
        self._network = _Network(
            Sparse.from_entries(form.size, variables, constraints, np.zeros(len(variables))),
            order,
            form.integer,
            np.zeros(len(order) + 1, np.int64),
            np.zeros(height + form.size, np.bool_),
            np.zeros((max(3, matrix.lengths.max(initial=0)) + 1, 5)),
            np.zeros((0, 2)),
        )

    def tighten(self, lower: Floats, upper: Floats, changed: int = EVERYTHING) -> bool:
        """Shrink the box in place, starting from one changed variable if given. False if it is empty."""
        return _propagate(self.form.terms, self.linear, self._network, lower, upper, changed, False) < 0

    def ranges(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The range of each added variable over the original variables' box, whatever the rows say."""
        lower, upper, n = lower.copy(), upper.copy(), self.form.n_original
        lower[n:], upper[n:] = -INF, INF
        network = self._network._replace(order=self._defining)
        _propagate(self.form.terms, self.linear, network, lower, upper, EVERYTHING, True)
        return lower, upper

    def trace(self, lower: Floats, upper: Floats) -> list[tuple[int, int]] | None:
        """Each (constraint, variable tightened) on the way to an empty box; None if it is not empty.

        The last pair is the constraint that failed, with -1.
        """
        log = np.full((_VISITS * (len(self._network.watchers.column) + self.form.size) + 1000, 2), -1.0)
        network = self._network._replace(reason=log)
        failed = _propagate(
            self.form.terms, self.linear, network, lower.copy(), upper.copy(), EVERYTHING, False
        )
        steps = [(int(i), int(j)) for i, j in log[log[:, 0] >= 0].tolist()]
        return None if failed < 0 else [*steps, (failed, -1)]


@helper
def _from_row(rows: Rows, i: int, lower: Floats, upper: Floats, found: Matrix) -> int:
    """The bounds that row i implies. Their number, or -1 if the row cannot hold."""
    start, column, value = rows.matrix
    first, count = start[i], start[i + 1] - start[i]
    least = most = widest = least_size = most_size = 0.0
    for k in range(first, first + count):
        a, b = value[k] * lower[column[k]], value[k] * upper[column[k]]
        a, b = min(a, b), max(a, b)
        least, most, widest = least + a, most + b, max(widest, b - a)
        least_size, most_size = max(least_size, abs(a)), max(most_size, abs(b))
    low, high = rows.lower[i], rows.upper[i]
    if least - high > CROSSING * max(1.0, least_size) or low - most > CROSSING * max(1.0, most_size):
        return -1
    if low == INF or high == -INF or exceeds(low, high):
        return -1
    if (high == INF or high - least >= widest < INF) and (low == -INF or most - low >= widest < INF):
        return 0
    # Sums from both ends give each variable the activity of the others without a subtraction.
    found[count, 3] = found[count, 4] = 0.0
    for k in range(count - 1, -1, -1):
        j, v = column[first + k], value[first + k]
        found[k, 1] = mul_down(v, lower[j] if v > 0.0 else upper[j])
        found[k, 2] = mul_down(-v, upper[j] if v > 0.0 else lower[j])
        found[k, 3], found[k, 4] = (
            add_down(found[k + 1, 3], found[k, 1]),
            add_down(found[k + 1, 4], found[k, 2]),
        )
    least, most = -high, low
    for k in range(count):
        v = value[first + k]
        # -(v x) and v x are at least these.
        a, b = (
            div_down(add_down(least, found[k + 1, 3]), abs(v)),
            div_down(add_down(most, found[k + 1, 4]), abs(v)),
        )
        least, most = add_down(least, found[k, 1]), add_down(most, found[k, 2])
        found[k, 0], found[k, 1], found[k, 2] = column[first + k], b if v > 0.0 else a, -a if v > 0.0 else -b
    return count


@helper
def _from_term(terms: Terms, w: int, lower: Floats, upper: Floats, found: Matrix) -> int:
    """The bounds that the term for w implies. Their number, or -1 if it cannot hold."""
    op, x = terms.op[w], terms.left[w]
    y = x if op == CURVED else terms.right[w]
    wl, wu, xl, xu, yl, yu = lower[w], upper[w], lower[x], upper[x], lower[y], upper[y]
    if op == CURVED:
        xl, xu, wl, wu = narrow(terms.curves[terms.right[w]], xl, xu, wl, wu)
    elif op == SQUARE:
        inner = math.sqrt(max(wl, 0.0)) * (1.0 - 2.0 * ULP)
        outer = math.sqrt(max(wu, 0.0)) * (1.0 + 2.0 * ULP)
        near, far = max(xl, -xu, 0.0), max(-xl, xu)
        wl, wu = mul_down(near, near), -mul_down(-far, far)
        xl, xu = inner if exceeds(xl, -inner) else -outer, -inner if exceeds(inner, xu) else outer
        if xl > xu:  # only rounding can let the image meet w's interval
            xl, xu = -INF, INF
    elif op == FLOOR:
        wl, wu, xl, xu = np.floor(xl), np.floor(xu), wl, -add_down(-wu, -1.0)
        if abs(xu) < 2.0**52:  # the step's right end is open
            xu -= max(abs(xu) * ULP / 2.0, 1e-300)
    elif op == PRODUCT or op == QUOTIENT:
        if op == QUOTIENT:  # x = w * y
            wl, wu, xl, xu = xl, xu, wl, wu
        # Where w can be zero, to within rounding, a factor that can be zero leaves the other free.
        nonzero = wl > CROSSING or wu < -CROSSING
        if op == QUOTIENT or nonzero or not yl <= 0.0 <= yu:
            xl, xu = divide(wl, wu, yl, yu, xl, xu)
        if xl <= xu and (nonzero or not xl <= 0.0 <= xu):
            yl, yu = divide(wl, wu, xl, xu, yl, yu)
        if xl > xu or yl > yu:
            return -1
        wl, wu = multiply(xl, xu, yl, yu)
        if op == QUOTIENT:
            wl, wu, xl, xu = xl, xu, wl, wu
    else:
        if np.ceil(yl) > yu:
            xl = 0.0
        wl, wu = power(lower[x], xu, yl, yu)
    if xl > xu + CROSSING or wl > wu or exceeds(wl, upper[w]) or exceeds(lower[w], wu):
        return -1
    found[0, 0], found[0, 1], found[0, 2] = w, wl, wu
    found[1, 0], found[1, 1], found[1, 2] = x, xl, xu
    found[2, 0], found[2, 1], found[2, 2] = y, yl, yu
    return 3


@kernel
def _propagate(
    terms: Terms, rows: Rows, net: _Network, lower: Floats, upper: Floats, changed: int, forward: bool
) -> int:
    """Returns the constraint that proves the box empty, or -1. `forward` computes only the terms' ranges."""
    queue, queued, found, height = net.queue, net.queued, net.found, len(rows.lower)
    watch_start, watcher, _ = net.watchers
    seeds = net.order if changed < 0 else watcher[watch_start[changed] : watch_start[changed + 1]]
    head = tail = logged = 0
    for i in seeds:
        if not queued[i]:
            queue[tail], queued[i] = i, True
            tail += 1
    failed, visits = -1, _VISITS * len(queue) + 200
    while head != tail:
        i = queue[head]
        head = head + 1 if head + 1 < len(queue) else 0
        queued[i] = False
        visits -= 1
        if failed >= 0 or visits < 0:
            continue
        count = (
            _from_row(rows, i, lower, upper, found)
            if i < height
            else _from_term(terms, i - height, lower, upper, found)
        )
        if count < 0 and not forward:
            failed = i
        for k in range(count):
            if forward and k != (count - 1 if i < height else 0):
                continue
            j, low, high = int(found[k, 0]), found[k, 1], found[k, 2]
            old_low, old_high = lower[j], upper[j]
            if not (low > old_low or high < old_high):
                continue
            if net.integer[j]:
                low = np.ceil(low - _INTEGER_SLACK - 1e-13 * abs(low))
                high = np.floor(high + _INTEGER_SLACK + 1e-13 * abs(high))
                if (
                    max(low, old_low) - min(high, old_high) > 0.5 + 1e-9 * min(abs(low), abs(high))
                    and not forward
                ):
                    failed = i
                    break
            # What crosses here has crossed by rounding.
            low = min(low, old_high) if low > old_low else old_low
            high = max(high, low) if high < old_high else old_high
            lower[j], upper[j] = low, high
            if logged < len(net.reason) and (low > old_low or high < old_high):
                net.reason[logged, 0], net.reason[logged, 1] = i, j
                logged += 1
            gain = (low - old_low if low > old_low else 0.0) + (old_high - high if high < old_high else 0.0)
            size = old_high - old_low if old_high - old_low < INF else 1.0 + min(abs(low), abs(high))
            signed = (
                (old_low <= 0.0 < low)
                or (high < 0.0 <= old_high)
                or (low == 0.0 > old_low)
                or (high == 0.0 < old_high)
            )
            if not forward and (signed or (gain > _WORTHWHILE * size and gain > 1e-10)):
                for other in watcher[watch_start[j] : watch_start[j + 1]]:
                    if not queued[other] and (other != i or i >= height or net.integer[j]):
                        queue[tail], queued[other] = other, True
                        tail = tail + 1 if tail + 1 < len(queue) else 0
    return failed
