"""Shrink the operands' intervals around the relaxation's solution, step by step, and descend from the last.

The estimators tighten as the box shrinks, so the LP settles which of its promises to keep a few at a time.
On large pooling problems that ends in better optima than a descent from the first solution.
"""

import functools
from typing import NamedTuple

import numpy as np

from pyomo_sbb.bound.bounding import Bounder, Effort, WarmStart
from pyomo_sbb.improve.heuristic import PASS, Visit
from pyomo_sbb.improve.toolbox import Toolbox
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.tree.witness import Witness

_CUTS = Effort(rounds=3, gain=0.01, stalls=1)
_WIDEST = 1e9
_JITTER = 0.03  # of the rate, once every schedule has had its turn


class _Schedule(NamedTuple):
    rate: float  # the share of an interval that a step keeps
    steps: int
    only_cover: bool  # whether only one factor of each product shrinks


_SCHEDULES = (_Schedule(0.93, 36, False), _Schedule(0.85, 16, False), _Schedule(0.92, 36, True))


class Contraction:
    name = "contraction"

    def __init__(self, tools: Toolbox) -> None:
        self._tools, self._runs = tools, 0
        self._warm: WarmStart | None = None  # that of the first step

    def applies(self) -> bool:
        return (
            self._tools.prefers_lps and not self._tools.has_integers and len(self._tools.relaxation.loose) > 0
        )

    def budget(self, visit: Visit) -> float:
        if not visit.is_solved or visit.region.bound == -np.inf:
            return PASS
        return 4.0 if self._tools.restriction.covers else 0.5

    @functools.cached_property
    def _bounder(self) -> Bounder:
        tools = self._tools
        return Bounder(
            tools.relaxation, Witness(tools.problem, tools.incumbent, None), tools.options, tools.clock
        )

    def run(self, visit: Visit) -> None:
        tools, schedule = self._tools, _SCHEDULES[self._runs % len(_SCHEDULES)]
        if self._runs >= len(_SCHEDULES):
            schedule = schedule._replace(rate=schedule.rate + tools.random.uniform(-_JITTER, _JITTER))
        self._runs, form, terms = self._runs + 1, tools.relaxation.form, tools.relaxation.loose
        variables = np.union1d(form.terms.left[terms], form.second[terms])
        if schedule.only_cover and tools.restriction.covers:
            variables = tools.restriction.covers[0]
        work = self._bounder.lp.work
        x = self._contracted(variables[tools.box.widths[variables] < _WIDEST], schedule)
        tools.other_work += self._bounder.lp.work - work
        if x is not None:
            tools.descend_by_lps(x, tools.box, is_near=True)

    def _contracted(self, variables: Ints, schedule: _Schedule) -> Floats | None:
        tools, bounder, x = self._tools, self._bounder, None
        box, warm = tools.box.copy(), self._warm or bounder.first
        for _ in range(schedule.steps):
            propagated = box.copy()
            if tools.clock.expired() or not tools.propagator.tighten(propagated):
                break
            bounder.load(warm, propagated)
            if (solution := bounder.solve(propagated, np.inf, _CUTS)).x is None:
                break
            x, warm = propagated.nearest(solution.x), bounder.warm_start(solution)
            self._warm = self._warm or warm
            widths = schedule.rate * box.widths[variables]
            low = (x[variables] - widths / 2).clip(box.lower[variables], box.upper[variables] - widths)
            box.lower[variables], box.upper[variables] = low, low + widths
        return x
