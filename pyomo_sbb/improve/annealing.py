"""Simulated annealing by flips and swaps, for models whose free variables are all integers.

A move changes one variable by 1, and then mends each row that this breaks by changing another. So it swaps
within a choice of one, and exchanges within an assignment.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import CURVED, SUM, VARIABLE
from pyomo_sbb.improve.heuristic import INSIST, Visit
from pyomo_sbb.improve.toolbox import Toolbox
from pyomo_sbb.improve.walk import BROKEN, STEPS, Walk, breach, keep, move_to, shift, undo, walk_on
from pyomo_sbb.jit import Floats, Ints, helper, kernel

_LONGEST_CHAIN, _MOST_CANDIDATES = 8, 60
# A run cools between these shares of the usual loss of a move, in so many stages.
_HOT, _WARM, _COLD, _STAGES = 0.5, 0.12, 0.01, 30
_STEPS_PER_WORK = 60  # updates of a variable
_STEPS_PER_LOOK = 3_000_000  # between two looks at the clock
_UPHILL = 0.02  # the chance of a move that breaks the rows further, while they are broken


class _State(NamedTuple):
    free: Ints  # the variables that can move
    box: Box
    seed: Ints  # of the random numbers
    moved: Ints  # the variables of the chain so far
    best: Floats  # the best feasible point, with infinity for its objective while there is none


class Annealing:
    name = "annealing"

    def __init__(self, tools: Toolbox) -> None:
        self._tools, self._runs = tools, 0

    def applies(self) -> bool:
        tools, form = self._tools, self._tools.relaxation.form
        columns = tools.relaxation.columns[tools.relaxation.columns < form.n_original]
        return tools.has_integers and not tools.box.widths[columns[~form.integer[columns]]].any()

    def budget(self, visit: Visit) -> float:
        return INSIST if not self._runs else 4.0

    @functools.cached_property
    def _walk(self) -> Walk:
        return walk_on(self._tools.relaxation.form)

    def run(self, visit: Visit) -> None:
        tools, form, box, self._runs = (
            self._tools,
            self._tools.relaxation.form,
            self._tools.box,
            self._runs + 1,
        )
        free = tools.relaxation.integers[box.widths[tools.relaxation.integers] > 0]
        if not len(free):
            return
        seed, best = tools.random.integers(1, 2**62, 1), np.full(form.size, math.inf)
        state = _State(free, box, seed, np.zeros(_LONGEST_CHAIN, np.int64), best)
        known = tools.incumbent.lifted()
        start = box.nearest(np.where(form.integer, visit.x.round(), visit.x)) if known is None else known
        steps = visit.effort * _STEPS_PER_WORK / (_STAGES + 1)
        move_to(self._walk, form, start)
        loss = self._anneal(state, math.inf if self._runs % 2 else 0.0, steps)
        for share in np.geomspace(_HOT if self._runs % 2 else _WARM, _COLD, _STAGES).tolist():
            self._anneal(state, share * loss, steps)
        if best[form.objective] < tools.incumbent.value:
            tools.incumbent.offer(best)

    def _anneal(self, state: _State, temperature: float, steps: float) -> float:
        """Returns the usual loss of a feasible move."""
        tools, form, loss = self._tools, self._tools.relaxation.form, 0.0
        looks = math.ceil(steps / _STEPS_PER_LOOK)
        for _ in range(looks):
            if tools.clock.expired():
                break
            move_to(self._walk, form, self._walk.value)  # sums drift
            loss = _anneal(self._walk, state, form.objective, temperature, int(steps / looks))
            tools.other_work += steps / looks / _STEPS_PER_WORK
        return loss


@helper
def _below(seed: Ints, count: int) -> int:
    """A random whole number, from a linear congruential generator."""
    seed[0] = seed[0] * 6364136223846793005 + 1442695040888963407
    return (((seed[0] >> 33) & 0x7FFFFFFF) * count) >> 31


@helper
def _uniform(seed: Ints) -> float:
    return (_below(seed, 2**30) + 0.5) / 2**30


@helper
def _can_move(walk: Walk, state: _State, j: int, step: float, length: int) -> bool:
    for k in range(length):
        if state.moved[k] == j:
            return False
    return state.box.lower[j] <= walk.value[j] + step <= state.box.upper[j]


@helper
def _harm(walk: Walk, j: int, step: float) -> float:
    """What the step adds to the violation of the rows that hold the variable itself."""
    harm, size = 0.0, len(walk.terms.op)
    for k in range(walk.users.start[j + 1] - 1, walk.users.start[j] - 1, -1):
        i = walk.users.column[k] - size
        if i < 0:
            break
        now = walk.value[size + i]
        harm += breach(walk, i, now + step * walk.users.value[k]) - breach(walk, i, now)
    return harm


@helper
def _mender(walk: Walk, state: _State, length: int) -> tuple[int, float]:
    """A variable, or -1, and its step towards mending one of the broken rows."""
    terms, seed, (start, column, value) = walk.terms, state.seed, walk.rows.matrix
    i = walk.broken[_below(seed, walk.counts[BROKEN])]
    wanted = 1.0 if walk.value[len(terms.op) + i] < walk.rows.lower[i] else -1.0
    count, chosen, chosen_step, least = start[i + 1] - start[i], -1, 0.0, math.inf
    offset = _below(seed, count)
    for k in range(min(count, _MOST_CANDIDATES)):
        entry = start[i] + (offset + k) % count
        j, step = column[entry], wanted if value[entry] > 0.0 else -wanted
        while j >= 0 and terms.op[j] != VARIABLE:  # to one of the variables under it
            if terms.op[j] != SUM:
                j = terms.left[j] if terms.op[j] == CURVED or _below(seed, 2) else terms.right[j]
            elif terms.sums.start[j + 1] > terms.sums.start[j]:
                part = terms.sums.start[j] + _below(seed, terms.sums.start[j + 1] - terms.sums.start[j])
                j, step = terms.sums.column[part], step if terms.sums.value[part] > 0.0 else -step
            else:
                j = -1
        if j >= 0 and _can_move(walk, state, j, step, length):
            walk.counts[STEPS] += walk.users.start[j + 1] - walk.users.start[j] >> 2
            harm = _harm(walk, j, step) + 1e-3 * _uniform(seed)
            if harm < least:
                chosen, chosen_step, least = j, step, harm
    walk.counts[STEPS] += min(count, _MOST_CANDIDATES) >> 1
    return chosen, chosen_step


@kernel
def _anneal(walk: Walk, state: _State, objective: int, temperature: float, steps: int) -> float:
    """Move for so many updates. Returns the geometric mean loss of the feasible moves that lost."""
    seed, logs, losses = state.seed, 0.0, 0
    walk.counts[STEPS] = 0
    while walk.counts[STEPS] < steps:
        walk.counts[STEPS] += 2
        before, broken, violation = walk.value[objective], walk.counts[BROKEN], walk.violation[0]
        if not broken and before < state.best[objective]:
            for j in range(len(state.best)):
                state.best[j] = walk.value[j]
        j, step = state.free[_below(seed, len(state.free))], 2.0 * _below(seed, 2) - 1.0
        if broken and _below(seed, 4):
            j, step = _mender(walk, state, 0)
        elif not _can_move(walk, state, j, step, 0):
            step = -step
        length, defined = 0, True
        while j >= 0 and defined:
            defined, state.moved[length] = shift(walk, j, step), j
            length += 1
            if (
                not walk.counts[BROKEN]
                or length == _LONGEST_CHAIN
                or (broken and walk.violation[0] < violation)
            ):
                break
            j, step = _mender(walk, state, length)
        loss = walk.value[objective] - before
        if broken:
            accepted = walk.violation[0] <= violation or _uniform(seed) < _UPHILL
        else:
            accepted = not walk.counts[BROKEN] and not loss > -temperature * math.log(_uniform(seed))
            if defined and not walk.counts[BROKEN] and loss > 1e-9 * abs(before):
                logs, losses = logs + math.log(loss), losses + 1
        if accepted and defined:
            keep(walk)
        else:
            undo(walk)
    return math.exp(logs / losses) if losses else 0.0
