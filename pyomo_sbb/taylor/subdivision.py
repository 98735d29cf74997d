"""Best-first subdivision of the inputs' box, bounded by Taylor models. It solves no LP."""

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import CURVED, QUOTIENT, Form
from pyomo_sbb.form.radius import INTEGER_SLACK, round_up
from pyomo_sbb.form.rounding import INF
from pyomo_sbb.jit import Bools, Floats, Matrix, helper, kernel, scratch
from pyomo_sbb.taylor.lagrangian import bound_and_narrow
from pyomo_sbb.taylor.plan import Plan
from pyomo_sbb.taylor.sweep import Sweep, run_sweep

# A row of the heap: the box's bound, the input to split next, the lower bounds and the upper bounds.
_BOUND, _SPLIT, _ENDS = range(3)
_TOO_SMALL = -1.0  # in place of an input
_FIRST_ROOM, _MOST_NUMBERS = 256, 2**22
_FINEST_SHARE, _FINEST_WIDTH = 1e-11, 1e-14
# Every input takes this share of all blame, so that none stays wide for ever.
_COMMON_BLAME = 0.05
# The work of one sweep: its own, for each coefficient of each entry, for a curve, and for a composite's step.
_SWEEP_WORK, _ENTRY_WORK, _CURVE_WORK, _STEP_WORK = 0.5, 0.005, 0.4, 0.15
_BLOCK_ENTRIES, _MATRIX_ENTRIES = 30, 6  # a block counts so many entries for each equation, and each pair


class Subdivision:
    """The box must hold every point that matters, and bound the plan's inputs."""

    def __init__(self, form: Form, plan: Plan, box: Box, objective: int) -> None:
        self._form, self._sweep, self.inputs = form, Sweep.of(form, plan, box, objective), plan.inputs
        lower, upper = box.lower[plan.inputs], box.upper[plan.inputs]
        self._heap, self._count = np.zeros((_FIRST_ROOM, _ENDS + 2 * len(lower))), 1
        self._heap[0] = [-INF, 0, *lower, *upper]
        self._widths, self._integer = upper - lower, form.integer[plan.inputs]
        self.guess = np.zeros(form.size)  # near the best point that the last `refine` came across
        op, entries = form.terms.op, len(form.linear.matrix.column) + 4 * len(form.nonlinear)
        sizes = np.diff(plan.start)
        entries += int((_BLOCK_ENTRIES * sizes + _MATRIX_ENTRIES * sizes**2)[sizes > 1].sum())
        self.split_work = 2 * (
            _SWEEP_WORK
            + _ENTRY_WORK * entries * self._sweep.models.coefficients.shape[1]
            + _CURVE_WORK * ((op == CURVED) | (op == QUOTIENT)).sum()
            + _STEP_WORK * form.terms.curves["steps"][form.terms.right[op == CURVED]].sum()
        )

    @property
    def bound(self) -> float:
        """Of the points that have not been cut off."""
        return float(self._heap[0, _BOUND]) if self._count else INF

    @property
    def is_stuck(self) -> bool:
        return self._heap[0, _SPLIT] == _TOO_SMALL or self._count * self._heap.shape[1] > _MOST_NUMBERS

    def limit_to(self, box: Box) -> None:
        """Take on the bounds that have been found meanwhile."""
        lower, upper = self._sweep.limits.first(self._form.size)
        np.maximum(lower, box.lower, out=lower)
        np.minimum(upper, box.upper, out=upper)

    def refine(self, splits: int, cutoff: float) -> None:
        """Split the lowest boxes. Points from the cutoff up are lost."""
        if self._count + splits >= len(self._heap):
            self._heap = np.concatenate([self._heap, np.zeros((self._count + splits, self._heap.shape[1]))])
        self.guess[self._sweep.objective] = INF
        self._count = _refine(
            self._sweep, self._heap, self._count, splits, cutoff, self._widths, self._integer, self.guess
        )

    def bound_at(self, z: Floats, slack: Floats) -> float:
        """The least bound among the boxes that hold the point, to within its slack."""
        boxes, k = self._heap[: self._count], len(self.inputs)
        x, slack = z[self.inputs], slack[self.inputs]
        holds = (boxes[:, _ENDS : _ENDS + k] <= x + slack) & (x - slack <= boxes[:, _ENDS + k :])
        return float(boxes[holds.all(axis=1), _BOUND].min(initial=INF))


@kernel
def _refine(
    sweep: Sweep,
    heap: Matrix,
    count: int,
    splits: int,
    cutoff: float,
    widths: Floats,
    integer: Bools,
    guess: Floats,
) -> int:
    """Returns the new count of boxes."""
    k, parent, child = len(widths), scratch(), scratch()
    lower, upper = child[_ENDS : _ENDS + k], child[_ENDS + k : _ENDS + 2 * k]
    for _ in range(splits):
        if not count or heap[0, _BOUND] >= cutoff or heap[0, _SPLIT] == _TOO_SMALL:
            break
        count = _pop(heap, count, parent)
        i = int(parent[_SPLIT])
        middle = 0.5 * parent[_ENDS + i] + 0.5 * parent[_ENDS + k + i]
        for side in range(2):
            for p in range(heap.shape[1]):
                child[p] = parent[p]
            if side == 0:
                upper[i] = np.floor(middle) if integer[i] else middle
            else:
                lower[i] = np.floor(middle) + 1.0 if integer[i] else middle
            if _is_left(sweep, integer, lower, upper) and run_sweep(sweep, lower, upper):
                child[_BOUND] = max(child[_BOUND], bound_and_narrow(sweep, cutoff, lower, upper))
                if child[_BOUND] < cutoff and _is_left(sweep, integer, lower, upper):
                    child[_SPLIT] = _input_to_split(sweep.blame, widths, lower, upper)
                    count = _push(heap, count, child)
                    _note_centre(sweep, guess)
    return count


@helper
def _is_left(sweep: Sweep, integer: Bools, lower: Floats, upper: Floats) -> bool:
    """Cut the box to the inputs' limits and to whole ends, and say whether anything remains."""
    for i in range(len(lower)):
        j = sweep.plan.inputs[i]
        lower[i], upper[i] = max(lower[i], sweep.limits.lower[j]), min(upper[i], sweep.limits.upper[j])
        if integer[i]:
            lower[i], upper[i] = round_up(lower[i], INTEGER_SLACK), -round_up(-upper[i], INTEGER_SLACK)
        if lower[i] > upper[i]:
            return False
    return True


@helper
def _input_to_split(blame: Floats, widths: Floats, lower: Floats, upper: Floats) -> float:
    common, best, choice = 1e-300, 0.0, _TOO_SMALL
    for i in range(len(widths)):
        common += _COMMON_BLAME * blame[i]
    for i in range(len(widths)):
        width = upper[i] - lower[i]
        score = (blame[i] / common + 1.0) * width / widths[i]
        if score > best and width > _FINEST_SHARE * abs(upper[i]) + _FINEST_WIDTH:
            best, choice = score, i
    return choice


@helper
def _note_centre(sweep: Sweep, guess: Floats) -> None:
    """Keep the swept box's centre if it promises a lower objective than the guess."""
    m, value = sweep.models, sweep.models.radius[sweep.objective]
    for i in range(m.inputs):
        value -= m.coefficients[sweep.objective, m.inputs + i + 1]
    if (value + m.coefficients[sweep.objective, 0]) < guess[sweep.objective]:
        for j in range(len(guess)):
            guess[j] = m.coefficients[j, 0]
            for i in range(m.inputs):
                guess[j] -= m.coefficients[j, m.inputs + i + 1]
        guess[sweep.objective] += m.radius[sweep.objective]


@helper
def _push(heap: Matrix, count: int, row: Floats) -> int:
    at = count
    while at > 0 and heap[(at - 1) // 2, _BOUND] > row[_BOUND]:
        at = _move(heap, (at - 1) // 2, at)
    for p in range(heap.shape[1]):
        heap[at, p] = row[p]
    return count + 1


@helper
def _pop(heap: Matrix, count: int, row: Floats) -> int:
    for p in range(heap.shape[1]):
        row[p] = heap[0, p]
    at, last = 0, count - 1
    while 2 * at + 1 < last:
        child = 2 * at + 1
        if child + 1 < last and heap[child + 1, _BOUND] < heap[child, _BOUND]:
            child += 1
        if heap[child, _BOUND] >= heap[last, _BOUND]:
            break
        at = _move(heap, child, at)
    _move(heap, last, at)
    return last


@helper
def _move(heap: Matrix, source: int, target: int) -> int:
    for p in range(heap.shape[1]):
        heap[target, p] = heap[source, p]
    return source
