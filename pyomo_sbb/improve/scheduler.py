"""Upper bounds (step 4): which ways of finding a feasible point are worth their cost now."""

import functools
import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from pyomo_sbb.engines.ipopt import Style
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.values import is_integral
from pyomo_sbb.improve.annealing import Annealing
from pyomo_sbb.improve.by_local_solver import FromCalmPoint, FromRelaxedPoint, FromStart, FromStartAsWritten
from pyomo_sbb.improve.by_lps import BySuccessiveLps, WithFactorsFixed, WithIntegersFixed
from pyomo_sbb.improve.by_mip import OuterApproximation, Pump, Undercover
from pyomo_sbb.improve.contraction import Contraction
from pyomo_sbb.improve.diving import Dive
from pyomo_sbb.improve.heuristic import Heuristic, Visit
from pyomo_sbb.improve.multistart import BasinHopping, Multistart
from pyomo_sbb.improve.neighbourhoods import Neighbourhoods
from pyomo_sbb.improve.relaxed_point import RelaxedPoint
from pyomo_sbb.improve.toolbox import Toolbox
from pyomo_sbb.jit import Floats
from pyomo_sbb.tree.tree import Region

_Maker = Callable[[Toolbox], Heuristic]
# These work from a region's LP solution, each on its own budget, in this order.
AT_NODES: tuple[_Maker, ...] = (
    RelaxedPoint,
    FromStart,
    FromCalmPoint,
    WithIntegersFixed,
    WithFactorsFixed,
    BySuccessiveLps,
    FromRelaxedPoint,
)
# These take longer, and have one budget between them. Among equals the earlier one runs.
SEARCHES: tuple[_Maker, ...] = (
    FromStartAsWritten,
    Annealing,
    Contraction,
    Neighbourhoods,
    OuterApproximation,
    Dive,
    Undercover,
    Pump,
    Multistart,
    BasinHopping,
)
# Budgets at nodes are multiplied by this while there is no incumbent and where the relaxation's integers are
# whole, and divided by it where they are not.
_EAGER = 3.0
# They grow only with the root of the bounding work, once that is this many times what it was at the last
# clear gain, and the second number more.
_FRESH, _LEAST_FRESH = 1.5, 2e4
# Without integers they keep growing in full while the incumbent is this far from the bound.
_DOUBTFUL_GAP = 0.2
# Searches wait for this much bounding work, in which most small models close.
_WAIT = 1.5e5
# They come before a root LP that is expected to take this much work, counted up to the second number.
_SLOW_ROOT, _MOST_EXPECTED = 3e5, 6e5
# Their share beside the bounding work: without an incumbent, and with a gap of nothing and of 100%.
_SHARE_WITHOUT_POINT, _LEAST_SHARE, _WIDE_GAP_SHARE = 4.0, 0.08, 0.5
# A win earns them as much work again as they have spent, up to this share. Of that they get the second
# number with no gap, and all from the third on.
_MOST_SHARE, _NARROW_GAP_SHARE, _WIDE_GAP = 1.2, 0.25, 0.3
# Their budget shrinks, down to the second share, as the bound closes up to the first share of the gap while
# the work grows over so many checkpoints.
_FAST_CLOSING, _LEAST_PATIENCE, _CHECKPOINTS, _CHECKPOINT_GROWTH = 0.2, 0.15, 4, 1.25
# A win must gain this share of the gap, or of the objective if that is less.
_WIN = 1e-3
# Beyond this much bounding work, their budget grows only with its root.
_LONG_SEARCH = 3e7
# One run may take this share of all work so far, within these limits.
_EFFORT_SHARE, _LEAST_EFFORT, _MOST_EFFORT = 0.25, 3e4, 1e7
_RUN_WORK = 500  # charged to every search, so that none that does nothing keeps the turn


@dataclass(slots=True)
class _Account:
    heuristic: Heuristic
    work: float = 0.0
    wins: int = 0


class Scheduler:
    def __init__(self, tools: Toolbox, proven: Callable[[], float]) -> None:
        """`proven` gives the search's bound."""
        self.tools, self._proven, self._at_nodes = tools, proven, self._open(AT_NODES, tools)
        # The searches' work: in all, before there was a point, and from then up to their last win.
        self._searched = self._before_point = self._earned = 0.0
        self.work_elsewhere = 0.0  # on bounds, by workers that leave the searches to this process
        self._next_look = _WAIT if tools.options.point_searches else math.inf
        self._expected, self._cutoff, self._fresh_until = 0.0, math.inf, math.inf
        self._bounds: deque[tuple[float, float]] = deque(maxlen=_CHECKPOINTS)  # with the work until then

    @staticmethod
    def _open(makers: Iterable[_Maker], tools: Toolbox) -> list[_Account]:
        return [_Account(heuristic) for make in makers if (heuristic := make(tools)).applies()]

    @functools.cached_property
    def _searches(self) -> list[_Account]:
        return self._open(SEARCHES, self.tools)

    def leave_out_searches(self) -> None:
        self._next_look = math.inf

    def improve(self, region: Region, box: Box, x: Floats, bounding_work: float) -> None:
        """Look for a point from the relaxation's solution x, until one settles the region."""
        tools, incumbent = self.tools, self.tools.incumbent
        integral = is_integral(x, tools.relaxation.integers)
        if incumbent.cutoff < self._cutoff - _WIN * abs(incumbent.cutoff) or incumbent.x is None:
            self._cutoff, self._fresh_until = incumbent.cutoff, _LEAST_FRESH + _FRESH * bounding_work
        allowance = min(bounding_work, math.sqrt(bounding_work * self._fresh_until))
        if tools.has_integers:
            allowance *= _EAGER if integral else 1 / _EAGER
        elif incumbent.value - region.bound > _DOUBTFUL_GAP * abs(region.bound):
            allowance = bounding_work
        visit = Visit(region, box, x, integral, allowance * (_EAGER if incumbent.x is None else 1.0))
        for account in self._at_nodes:
            if account.work <= account.heuristic.budget(visit) * (1 + math.sqrt(account.wins)):
                cutoff = incumbent.cutoff
                self._run(account, visit)
                account.wins += incumbent.value < cutoff
                if region.bound >= incumbent.cutoff:
                    return
                if incumbent.x is not None:
                    visit = visit._replace(allowance=allowance)
        self.search(visit, bounding_work)

    def offer_if_whole(self, x: Floats) -> None:
        """For a solution that cuts have moved since `improve` saw it."""
        if is_integral(x, self.tools.relaxation.integers):
            self.tools.incumbent.seeker = RelaxedPoint.name
            self.tools.incumbent.offer(x)

    def search(self, visit: Visit, bounding_work: float) -> None:
        """Let the searches catch up with the work on bounds."""
        bounding_work += self.work_elsewhere
        if bounding_work > self._next_look:
            self._search(visit, max(bounding_work, self._expected))

    def before_root(self, region: Region, box: Box, expected_work: float) -> None:
        """A root LP that is expected to take long must wait for the searches' share of that work."""
        if expected_work > _SLOW_ROOT and self._next_look < math.inf:
            self._expected = min(expected_work, _MOST_EXPECTED)
            self._search(Visit(region, box, box.nearest(0.0), False, 0.0, is_solved=False), self._expected)

    def _run(self, account: _Account, visit: Visit) -> float:
        tools, work = self.tools, self.tools.work
        tools.incumbent.seeker = account.heuristic.name
        account.heuristic.run(visit)
        account.work += tools.work - work
        return tools.work - work

    def _search(self, visit: Visit, bounding_work: float) -> None:
        incumbent, bound = self.tools.incumbent, min(self._proven(), visit.region.bound)
        while self._searched <= self._budget(bounding_work, bound):
            if self.tools.clock.expired() or visit.region.bound >= incumbent.cutoff:
                return
            effort = min(max(_EFFORT_SHARE * (bounding_work + self._searched), _LEAST_EFFORT), _MOST_EFFORT)
            visit, value = visit._replace(effort=effort), incumbent.value
            weights = [(account, account.heuristic.budget(visit)) for account in self._searches]
            ready = [(account, weight * (1 + account.wins)) for account, weight in weights if weight > 0]
            if not ready:
                break
            account, _ = min(ready, key=lambda pair: (pair[0].work + _LEAST_EFFORT) / pair[1])
            account.work += _RUN_WORK
            self._searched += _RUN_WORK + self._run(account, visit)
            if value == math.inf:
                self._before_point = self._searched
            if value - incumbent.value > _WIN * min(abs(incumbent.value), incumbent.value - bound):
                account.wins, self._earned = (
                    account.wins + 1,
                    max(self._searched - self._before_point, effort),
                )
        self._next_look = bounding_work + _WAIT / 10

    def _budget(self, work: float, bound: float) -> float:
        value = self.tools.incumbent.value
        work = min(work, math.sqrt(work * _LONG_SEARCH))
        if value == math.inf:
            return _SHARE_WITHOUT_POINT * work
        gap = min((value - bound) / (abs(value) + 1e-300), 1.0)
        share = _LEAST_SHARE + gap * (_WIDE_GAP_SHARE - _LEAST_SHARE) + self.tools.hopelessness
        most = _MOST_SHARE * min(_NARROW_GAP_SHARE + gap / _WIDE_GAP + self.tools.hopelessness, 1.0)
        # A search whose bound is rising fast will soon find its own points, and needs the time.
        patience = max(1 - self._closing(work, bound) / _FAST_CLOSING, _LEAST_PATIENCE)
        return self._before_point + patience * min(share * work + 2 * self._earned, most * work)

    def _closing(self, work: float, bound: float) -> float:
        """The share of the gap that the bound has closed in about the later half of the work."""
        if not self._bounds or work > _CHECKPOINT_GROWTH * self._bounds[-1][0]:
            self._bounds.append((work, bound))
        _, earlier = self._bounds[0]
        gap = self.tools.incumbent.value - earlier
        return (bound - earlier) / gap if 0 < gap < math.inf else 0.0

    def polish(self) -> None:
        """Move the incumbent to the local optimum near it: a gap of 1e-4 lets its values be 1e-2 off."""
        tools = self.tools
        z = tools.incumbent.lifted()
        if z is None or tools.incumbent.is_local_optimum or not (box := tools.rounding.fix(z, tools.box)):
            return
        tools.incumbent.seeker = "polishing"
        if tools.is_linear_once_fixed:
            tools.restrict(z, box)
        elif tools.options.local_solves != "off":
            tools.descend(z, box, Style.NEAR)
