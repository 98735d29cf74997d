"""Feasibility-based bounds tightening (5.2.4.2): interval propagation through rows and terms."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.curves import narrow
from pyomo_sbb.form.form import CURVED, FLOOR, PRODUCT, QUOTIENT, SQUARE, Form, Radii, Rows, Sparse, Terms
from pyomo_sbb.form.radius import ALLOWED, INTEGER_SLACK, allowance, round_up
from pyomo_sbb.form.rounding import (
    CROSSING,
    INF,
    LARGEST,
    ULP,
    add_down,
    div_down,
    divide,
    exceeds,
    mul_down,
    multiply,
    power,
)
from pyomo_sbb.jit import Bools, Ints, Matrix, helper, kernel

# A bound is worth passing on when it cuts this share off its interval.
_WORTHWHILE = 0.01
# Propagation can creep on for ever, so it stops after the work of this many passes over the form.
_PASSES = 12
# What an argument lacks to reach a step of floor may be rounding if its relative size is below this.
_SHORT_OF_STEP = 1e-12
_NO_ROOM = 1e-14
EVERYTHING = np.zeros(0, np.int64)  # in place of a list of changed variables

# The columns of `_Network.found`. While a row is read, the rest hold the least value of each term and the
# least sum of the later terms, with their radii.
_VARIABLE, _LOW, _HIGH, _OWN, _OWN_RADIUS, _LATER, _LATER_RADIUS = range(7)


class _Network(NamedTuple):
    """Constraint i is linear row i; constraint `rows + j` is the term that defines variable j."""

    watchers: Sparse  # the constraints on each variable
    order: Ints  # all constraints, operands before their users
    radii: Radii  # of the linear rows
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
            Radii.or_zeros(form.linear_radii, matrix),
            form.integer,
            np.zeros(len(order) + 1, np.int64),
            np.zeros(height + form.size, np.bool_),
            np.zeros((max(3, matrix.lengths.max(initial=0)) + 1, 7)),
            np.zeros((0, 2)),
        )
        self._single = np.zeros(1, np.int64)

    def tighten(self, box: Box, changed: Ints = EVERYTHING) -> bool:
        """Shrink the box in place, starting from the variables that have changed. False if it is empty."""
        return _propagate(self.form.terms, self.linear, self._network, box, changed, False) < 0

    def restrict(self, box: Box, variable: int, low: float, high: float) -> bool:
        """Narrow one variable of a propagated box, and pass that on. False if it leaves the box empty."""
        self._single[0] = variable
        return box.restrict(variable, low, high) and self.tighten(box, self._single)

    def ranges(self, box: Box, within: bool = False) -> Box:
        """The range of each added variable over the original variables' box, whatever the rows say.

        The added variables' own bounds count only if the ranges are to be `within` them.
        """
        box, n = box.copy(), self.form.n_original
        if not within:
            box.lower[n:], box.upper[n:] = -INF, INF
        network = self._network._replace(order=self._defining)
        _propagate(self.form.terms, self.linear, network, box, EVERYTHING, True)
        return box

    def trace(self, box: Box) -> list[tuple[int, int]] | None:
        """Each (constraint, variable tightened) on the way to an empty box; None if it is not empty.

        The last pair is the constraint that failed, with -1.
        """
        log = np.full((_PASSES * (len(self._network.watchers.column) + self.form.size) + 1000, 2), -1.0)
        network = self._network._replace(reason=log)
        failed = _propagate(self.form.terms, self.linear, network, box.copy(), EVERYTHING, False)
        steps = [(int(i), int(j)) for i, j in log[log[:, 0] >= 0].tolist()]
        return None if failed < 0 else [*steps, (failed, -1)]


@helper
def _least(v: float, excess: float, bound: float) -> tuple[float, float]:
    """v * bound from below, and its radius."""
    if abs(bound) == INF:
        return mul_down(v, bound), 0.0
    return mul_down(v, bound), (allowance(v) + excess) * abs(bound) + abs(v) * allowance(bound)


@helper
def _solved(total: float, radius: float, room: float, v: float, excess: float, integer: bool) -> float:
    """The least x with |v| * x >= total, for any numbers within their radii.

    The result has the allowance of any number in a form, so only the radius beyond that moves it. Rounding
    alone moves it neither off zero nor across it, where roots and poles would magnify the error. The part of
    the radius that the row itself declares, its `room`, does.
    """
    if abs(total) < INF:
        beyond = radius + abs(total) * ((allowance(v) + 2.0 * excess) / abs(v) - ALLOWED)
        if beyond > 0.0:
            stays_positive = total >= 0.0 and room <= _NO_ROOM * min(abs(v), 1.0)
            total = max(add_down(total, -beyond), 0.0 if stays_positive else -INF)
    least = div_down(total, abs(v))
    # A large coefficient leaves an integer less slack: 50 <= 1e8 * b needs b = 1.
    return round_up(least, INTEGER_SLACK / abs(v)) if integer and abs(v) > 1.0 else least


@helper
def _note(found: Matrix, k: int, j: int, low: float, high: float) -> None:
    found[k, _VARIABLE], found[k, _LOW], found[k, _HIGH] = j, low, high


@helper
def _from_row(rows: Rows, i: int, net: _Network, box: Box) -> int:
    """The bounds that row i implies. Their number, or -1 if the row cannot hold."""
    start, column, value = rows.matrix
    first, count, found, excess = start[i], start[i + 1] - start[i], net.found, net.radii.entries
    least = most = widest = least_size = most_size = 0.0
    room = net.radii.limits[i]
    for k in range(first, first + count):
        a, b = value[k] * box.lower[column[k]], value[k] * box.upper[column[k]]
        a, b = min(a, b), max(a, b)
        least, most, widest = least + a, most + b, max(widest, b - a)
        least_size, most_size = max(least_size, abs(a)), max(most_size, abs(b))
        if excess[k] > 0.0:
            room += excess[k] / abs(value[k]) * max(abs(a) if a > -INF else 0.0, abs(b) if b < INF else 0.0)
    low, high = rows.lower[i], rows.upper[i]
    if least - high > room + CROSSING * max(1.0, least_size) or low - most > room + CROSSING * max(
        1.0, most_size
    ):
        return -1
    if low == INF or high == -INF or exceeds(low - room, high + room):
        return -1
    # A term gains nothing from a limit that leaves room for its whole range.
    spare_above, spare_below = high - least if high < INF else INF, most - low if low > -INF else INF
    if (high == INF or spare_above >= widest < INF) and (low == -INF or spare_below >= widest < INF):
        return 0
    for k in range(count):
        _note(found, k, column[first + k], -INF, INF)
    # Sums from both ends give each variable the activity of the others without a subtraction.
    for side in range(2):
        sign, limit, spare = (1.0, high, spare_above) if side == 0 else (-1.0, -low, spare_below)
        if limit == INF or spare >= widest < INF:
            continue
        total = radius = 0.0
        for k in range(count - 1, -1, -1):
            j, v = column[first + k], sign * value[first + k]
            found[k, _LATER], found[k, _LATER_RADIUS] = total, radius
            own, own_radius = _least(v, excess[first + k], box.lower[j] if v > 0.0 else box.upper[j])
            found[k, _OWN], found[k, _OWN_RADIUS] = own, own_radius
            total, radius = add_down(total, own), radius + own_radius
        total, radius = -limit, allowance(limit) + net.radii.limits[i]
        for k in range(count):
            j, v = column[first + k], sign * value[first + k]
            if v != 0.0 and not spare >= abs(v) * (box.upper[j] - box.lower[j]) < INF:
                others, others_radius = add_down(total, found[k, _LATER]), radius + found[k, _LATER_RADIUS]
                # With x signed as v is, -x >= bound.
                bound = _solved(others, others_radius, room, v, excess[first + k], net.integer[j])
                found[k, _HIGH if v > 0.0 else _LOW] = -bound if v > 0.0 else bound
            total, radius = add_down(total, found[k, _OWN]), radius + found[k, _OWN_RADIUS]
    return count


@helper
def _square(xl: float, xu: float, wl: float, wu: float) -> tuple[float, float, float, float]:
    """Tighten x and w for w = x * x."""
    inner = math.sqrt(max(wl, 0.0)) * (1.0 - 2.0 * ULP)
    outer = math.sqrt(max(wu, 0.0)) * (1.0 + 2.0 * ULP)
    near, far = max(xl, -xu, 0.0), max(-xl, xu)
    low, high = inner if exceeds(xl, -inner) else -outer, -inner if exceeds(inner, xu) else outer
    if low > high:  # only rounding can let the image meet w's interval
        low, high = -INF, INF
    return low, high, mul_down(near, near), -mul_down(-far, far)


@helper
def _floor(xl: float, xu: float, wl: float, wu: float) -> tuple[float, float, float, float]:
    """Tighten x and w for w = floor(x)."""
    end = -add_down(-wu, -1.0)
    if abs(end) < 2.0**52:  # the step's right end is open
        end -= max(abs(end) * ULP / 2.0, 1e-300)
    top = min(np.floor(xu + _SHORT_OF_STEP * abs(xu)), np.ceil(xu))
    return wl, end, np.floor(xl), top


@helper
def _from_term(terms: Terms, w: int, integer: Bools, box: Box, found: Matrix) -> int:
    """The bounds that the term for w implies, w's own first. Their number, or -1 if it cannot hold."""
    lower, upper = box
    op, x = terms.op[w], terms.left[w]
    y = x if op == CURVED else terms.right[w]
    wl, wu, xl, xu, yl, yu = lower[w], upper[w], lower[x], upper[x], lower[y], upper[y]
    # An integer steps past an end of its interval at which the term is undefined.
    if op == QUOTIENT and integer[y]:
        yl, yu = yl + (yl == 0.0), yu - (yu == 0.0)
    if op == CURVED:
        c = terms.curves[terms.right[w]]
        for k in range(c.pieces + 1 if integer[x] else 0):
            xl, xu = xl + c.pole[k] * (xl == c.knots[k]), xu - c.pole[k] * (xu == c.knots[k])
        if xl > xu:
            return -1
        # A curve can magnify its operand's radius, and its inverse that of its value.
        xl, xu, wl, wu = narrow(
            c, xl - allowance(xl), xu + allowance(xu), wl - allowance(wl), wu + allowance(wu)
        )
    elif op == SQUARE:
        xl, xu, wl, wu = _square(xl, xu, wl, wu)
    elif op == FLOOR:
        xl, xu, wl, wu = _floor(xl, xu, wl, wu)
    elif op == PRODUCT or op == QUOTIENT:
        if op == QUOTIENT:  # read as x = w * y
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
        wl, wu = power(xl, xu, yl, yu)
        if np.ceil(yl) > yu:  # a negative base needs a whole exponent
            xl = 0.0
    if xl > xu + CROSSING or wl > wu or exceeds(wl, upper[w]) or exceeds(lower[w], wu):
        return -1
    _note(found, 0, w, wl, wu)
    _note(found, 1, x, xl, xu)
    _note(found, 2, y, yl, yu)
    return 3


@helper
def _meet(old_low: float, old_high: float, low: float, high: float, integer: bool) -> tuple[float, float]:
    """The part of the old interval within the new one. Its ends cross only if it has no integer to offer."""
    if integer:
        low, high = round_up(low, INTEGER_SLACK), 0.0 - round_up(-high, INTEGER_SLACK)
        if max(low, old_low) - min(high, old_high) > 0.5 + CROSSING * min(abs(low), abs(high)):
            return INF, -INF
    # What crosses here has crossed by rounding. A NaN leaves the old bound.
    low = min(low, old_high) if low > old_low else old_low
    return low, max(high, low) if high < old_high else old_high


@helper
def _worthwhile(old_low: float, old_high: float, low: float, high: float) -> bool:
    """Whether a tightening cuts off a fair share of the interval, or settles a sign."""
    if old_low <= 0.0 < low or old_low < 0.0 == low or high < 0.0 <= old_high or high == 0.0 < old_high:
        return True
    gain = (low - old_low if low > old_low else 0.0) + (old_high - high if high < old_high else 0.0)
    size = old_high - old_low if old_high - old_low < INF else 1.0 + min(abs(low), abs(high))
    return gain > max(_WORTHWHILE * min(size, LARGEST), 1e-10)


@kernel
def _propagate(terms: Terms, rows: Rows, net: _Network, box: Box, changed: Ints, forward: bool) -> int:
    """Returns the constraint that proves the box empty, or -1. `forward` computes only the terms' ranges."""
    queue, queued, found, height = net.queue, net.queued, net.found, len(rows.lower)
    watch_start, watcher, _ = net.watchers
    head = tail = logged = 0  # the queue is a ring
    for k in range(max(len(changed), 1)):
        seeds = watcher[watch_start[changed[k]] : watch_start[changed[k] + 1]] if len(changed) else net.order
        for i in seeds:
            if not queued[i]:
                queue[tail], queued[i] = i, True
                tail += 1
    # Work is counted in entries, since one long row may be woken again by each of its variables.
    failed, work = -1, _PASSES * (len(watcher) + len(queue)) + 800
    while head != tail:
        i = queue[head]
        head = head + 1 if head + 1 < len(queue) else 0
        queued[i] = False
        if failed >= 0 or work < 0:
            continue  # the queue is left empty for the next call
        if i < height:
            work -= 1 + rows.matrix.start[i + 1] - rows.matrix.start[i]
            count = _from_row(rows, i, net, box)
            defined = count - 1
        else:
            work -= 4
            count, defined = _from_term(terms, i - height, net.integer, box, found), 0
        if count < 0 and not forward:
            failed = i
        for k in range(count):
            j, low, high = int(found[k, _VARIABLE]), found[k, _LOW], found[k, _HIGH]
            old_low, old_high = box.lower[j], box.upper[j]
            if not (low > old_low or high < old_high) or (forward and k != defined):
                continue
            low, high = _meet(old_low, old_high, low, high, net.integer[j])
            if low > high:
                failed = -1 if forward else i
                break
            box.lower[j], box.upper[j] = low, high
            if logged < len(net.reason) and (low > old_low or high < old_high):
                net.reason[logged, 0], net.reason[logged, 1] = i, j
                logged += 1
            if forward or not _worthwhile(old_low, old_high, low, high):
                continue
            for other in watcher[watch_start[j] : watch_start[j + 1]]:
                # A row has nothing to add to its own result, unless that was rounded.
                if not queued[other] and (other != i or i >= height or net.integer[j]):
                    queue[tail], queued[other] = other, True
                    tail = tail + 1 if tail + 1 < len(queue) else 0
    return failed
