"""Local solves: from the user's start, from where little cancels, and from the relaxation's solution."""

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.values import lift
from pyomo_sbb.improve.heuristic import INSIST, PASS, SHARE, Visit
from pyomo_sbb.improve.toolbox import Toolbox

# When rounding blurs the incumbent's objective, better points are sought this near to a calm point.
_REACHES = (1e1, 1e3, 1e5)
_DEAR_SOLVE = 2e6  # work


class FromStart:
    name = "Ipopt from the start"

    def __init__(self, tools: Toolbox) -> None:
        self._tools, self._done = tools, False

    def applies(self) -> bool:
        tools = self._tools
        return tools.options.local_solves != "off" and not (tools.local_is_costly and tools.prefers_lps)

    def budget(self, visit: Visit) -> float:
        start = self._tools.start
        if self._done or start is None or not start.is_given or (start.is_solved and start.point is not None):
            return PASS
        return INSIST

    def run(self, visit: Visit) -> None:
        tools, self._done = self._tools, True
        assert tools.start is not None
        tools.round_and_descend(
            tools.problem.standardized.extend(np.nan_to_num(tools.start.values)), tools.box
        )


class FromStartAsWritten:
    """What plain Ipopt does, for a model that was too small to get it first of all."""

    name = "Ipopt from the start"

    def __init__(self, tools: Toolbox) -> None:
        self._tools = tools

    def applies(self) -> bool:
        return self._tools.options.local_solves != "off" and len(self._tools.problem.literal.nonlinear) > 0

    def budget(self, visit: Visit) -> float:
        tools, start = self._tools, self._tools.start
        if start is None or start.is_solved:
            return PASS
        if start.is_given:
            return INSIST
        # Zeros are often a singular start, so one solve from inside the box comes first.
        waits = tools.incumbent.x is not None and tools.local.estimate > max(visit.effort, _DEAR_SOLVE)
        return PASS if waits else 0.9

    def run(self, visit: Visit) -> None:
        tools = self._tools
        assert tools.start is not None
        tools.start = tools.start._replace(is_solved=True)
        tools.as_written.solve_from(
            tools.start.values, lambda point: tools.incumbent.offer(point, complete=True)
        )


class FromCalmPoint:
    """Where the terms are small, they cancel with little error."""

    name = "Ipopt"

    def __init__(self, tools: Toolbox) -> None:
        self._tools, self._reaches = tools, list(_REACHES)

    def applies(self) -> bool:
        return self._tools.options.local_solves != "off"

    def budget(self, visit: Visit) -> float:
        return INSIST if self._tools.incumbent.is_blurred and self._reaches else PASS

    def run(self, visit: Visit) -> None:
        tools, form = self._tools, self._tools.relaxation.form
        calm = tools.problem.standardized.extend(tools.as_written.calm_point)
        centre = tools.box.nearest(np.nan_to_num(lift(form, calm)))
        units = np.where(np.arange(form.size) < form.n_original, form.units, np.inf)
        while tools.incumbent.is_blurred and self._reaches:
            radius = self._reaches.pop(0) * units
            part = Box(tools.box.nearest(centre - radius), tools.box.nearest(centre + radius))
            tools.round_and_descend(visit.x, part)


class FromRelaxedPoint:
    name = "Ipopt"

    def __init__(self, tools: Toolbox) -> None:
        self._tools, self._always = tools, tools.options.local_solves == "always"

    def applies(self) -> bool:
        tools = self._tools
        return self._always or (tools.options.local_solves == "auto" and not tools.is_linear_once_fixed)

    def budget(self, visit: Visit) -> float:
        tools = self._tools
        if self._always:
            return INSIST
        # Where LPs serve, a first local solve waits until it is small beside the search.
        waits = tools.prefers_lps and (tools.incumbent.x is not None or tools.local_is_costly)
        return SHARE * visit.allowance - (tools.local.estimate / 2 if waits else 0.0)

    def run(self, visit: Visit) -> None:
        tools, region = self._tools, visit.region
        if not self._is_known(visit):
            within_region = self._always or (region.depth and not tools.has_integers)
            region.local_point = tools.round_and_descend(visit.x, visit.box if within_region else tools.box)

    def _is_known(self, visit: Visit) -> bool:
        """Section 5.3.2: a split of an added variable, or one that keeps the solution, changes nothing."""
        region, point = visit.region, visit.region.local_point
        if self._always and region.depth and region.branched >= self._tools.relaxation.form.n_original:
            return True
        if point is None or (self._tools.has_integers and not self._always):
            return False
        return visit.box.first(len(point)).holds(point)
