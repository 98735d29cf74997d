"""Points from LPs alone: one LP where the integers make the model linear, and else a succession of them."""

from pyomo_sbb.improve.heuristic import PASS, SHARE, Visit
from pyomo_sbb.improve.toolbox import Toolbox

_FREE_WORK = 5e3
# Fixing factors gets this share of the work, from the depth on at which the relaxation comes close.
_FIXING_SHARE, _LEAST_DEPTH = 0.04, 5


class WithIntegersFixed:
    name = "rounding"

    def __init__(self, tools: Toolbox) -> None:
        self._tools = tools

    def applies(self) -> bool:
        return self._tools.is_linear_once_fixed and self._tools.options.local_solves != "always"

    def budget(self, visit: Visit) -> float:
        return SHARE * visit.allowance

    def run(self, visit: Visit) -> None:
        tools = self._tools
        if fixed := tools.fix_integers(visit.x, tools.box, "LPs"):
            tools.restrict(visit.x, fixed)


class BySuccessiveLps:
    name = "successive LPs"

    def __init__(self, tools: Toolbox) -> None:
        self._tools = tools
        self._share = SHARE * (1 + 2 * tools.hopelessness)

    def applies(self) -> bool:
        tools = self._tools
        return tools.prefers_lps and not tools.is_linear_once_fixed and tools.options.local_solves != "always"

    def budget(self, visit: Visit) -> float:
        return self._share * visit.allowance + _FREE_WORK

    def run(self, visit: Visit) -> None:
        tools, incumbent, x = self._tools, self._tools.incumbent, visit.x
        if not (box := tools.fix_integers(x, tools.box, "LPs")):
            return
        if incumbent.x is None and tools.local_is_costly and tools.hopelessness == 1:
            tools.restrict(x, box)  # a descent may outlast a short time limit
        tools.descend_by_lps(x, box)


class WithFactorsFixed(BySuccessiveLps):
    """One LP is so cheap beside a descent that it can be tried in far more regions."""

    def budget(self, visit: Visit) -> float:
        tools = self._tools
        is_ready = visit.region.depth >= _LEAST_DEPTH and visit.is_integral
        return _FIXING_SHARE * visit.allowance if is_ready and tools.restriction.covers else PASS

    def run(self, visit: Visit) -> None:
        tools, incumbent = self._tools, self._tools.incumbent
        if box := tools.fix_integers(visit.x, tools.box, "fixed factors"):
            before = incumbent.cutoff
            tools.restrict(visit.x, box)
            if incumbent.value < before and (z := incumbent.lifted()) is not None:
                tools.descend_by_lps(z, box, is_near=True)
