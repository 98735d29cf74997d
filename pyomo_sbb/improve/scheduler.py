"""Upper bounds (step 4): which ways of finding a feasible point are worth their cost now."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.values import is_integral
from pyomo_sbb.improve.by_local_solver import FromCalmPoint, FromRelaxedPoint, FromStart
from pyomo_sbb.improve.by_lps import BySuccessiveLps, WithIntegersFixed
from pyomo_sbb.improve.heuristic import Heuristic, Visit
from pyomo_sbb.improve.relaxed_point import RelaxedPoint
from pyomo_sbb.improve.toolbox import Toolbox
from pyomo_sbb.jit import Floats
from pyomo_sbb.tree.tree import Region

# In the order in which they get their turn.
HEURISTICS: tuple[Callable[[Toolbox], Heuristic], ...] = (
    RelaxedPoint,
    FromStart,
    FromCalmPoint,
    WithIntegersFixed,
    BySuccessiveLps,
    FromRelaxedPoint,
)
# Budgets are multiplied by this while there is no incumbent and where the relaxation's integers are whole,
# and divided by it where they are not.
_EAGER = 3.0


@dataclass(slots=True)
class _Account:
    heuristic: Heuristic
    work: float = 0.0
    wins: int = 0


class Scheduler:
    def __init__(self, tools: Toolbox) -> None:
        self.tools = tools
        heuristics = [make(tools) for make in HEURISTICS]
        self._accounts = [_Account(heuristic) for heuristic in heuristics if heuristic.applies()]

    def improve(self, region: Region, box: Box, x: Floats, bounding_work: float) -> None:
        """Look for a point from the relaxation's solution x, until one settles the region."""
        tools, incumbent = self.tools, self.tools.incumbent
        integral = is_integral(x, tools.relaxation.integers)
        if tools.has_integers:
            bounding_work *= _EAGER if integral else 1 / _EAGER
        visit = Visit(region, box, x, integral, bounding_work * (_EAGER if incumbent.x is None else 1.0))
        for account in self._accounts:
            if account.work > account.heuristic.budget(visit) * (1 + math.sqrt(account.wins)):
                continue
            work, cutoff = tools.work, incumbent.cutoff
            account.heuristic.run(visit)
            account.work += tools.work - work
            account.wins += incumbent.value < cutoff
            if region.bound >= incumbent.cutoff:
                return
            if incumbent.x is not None:
                visit = visit._replace(allowance=bounding_work)

    def polish(self) -> None:
        """Move the incumbent to the local optimum near it: a gap of 1e-4 lets its values be 1e-2 off."""
        tools = self.tools
        z = tools.incumbent.lifted()
        if z is None or tools.incumbent.is_local_optimum or not (box := tools.rounding.fix(z, tools.box)):
            return
        if tools.is_linear_once_fixed:
            tools.restrict(z, box)
        elif tools.options.local_solves != "off":
            tools.descend(z, box, near=True)
