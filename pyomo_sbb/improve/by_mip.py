"""Points from mixed-integer linear stand-ins that need no incumbent: RENS, Undercover, and the pump."""

import functools

import numpy as np

from pyomo_sbb.engines.ipopt import Aim
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import POWER, PRODUCT, Rows, Sparse
from pyomo_sbb.form.radius import INTEGER_SLACK
from pyomo_sbb.form.values import lift
from pyomo_sbb.improve.heuristic import PASS, Visit
from pyomo_sbb.improve.restriction import covers
from pyomo_sbb.improve.stand_in import Found, Linear
from pyomo_sbb.improve.toolbox import Toolbox
from pyomo_sbb.jit import Floats, Ints

_COMPLETED = 2  # of the points that one solve finds, the best few
_MOST_EXCLUDED = 30
_PUMP_PRICE, _OBJECTIVE_SHARE = 3.0, 0.1


def try_points(tools: Toolbox, found: Found) -> None:
    """Complete a stand-in's best points, and let it learn from them."""
    completed = 0
    for z in found.points:
        if completed == _COMPLETED or tools.clock.expired():
            break
        tools.stand_in.learn(z, tools.promising)
        completed += tools.complete(z)


def distance_row(binaries: Ints, z: Floats, least: float, most: float) -> Rows:
    """Limits on how many of the binaries differ from their values in z."""
    ones = z[binaries] > 0.5
    matrix = Sparse(np.array([0, len(binaries)]), binaries, np.where(ones, -1.0, 1.0))
    return Rows(matrix, np.array([least - ones.sum()], float), np.array([most - ones.sum()], float))


class _ByMip:
    def __init__(self, tools: Toolbox) -> None:
        self._tools, self._runs, self._integers = tools, 0, tools.relaxation.integers
        self._tried: list[Rows] = []

    def applies(self) -> bool:
        return self._tools.has_integers and self._tools.options.lp_solver is None

    def _solve(self, linear: Linear, effort: float, cutoff: float = np.inf) -> Found:
        """As `StandIn.solve`, without the values of the binaries that have come out before."""
        if self._tried:
            linear = linear.with_rows(Rows.stack(self._tried[-_MOST_EXCLUDED:]))
        found, relaxation = self._tools.stand_in.solve(linear, effort, cutoff), self._tools.relaxation
        if relaxation.binary[self._integers].all():
            self._tried += [distance_row(self._integers, z, 1, np.inf) for z in found.points[:_COMPLETED]]
        return found


class OuterApproximation(_ByMip):
    """The relaxation with its integers. Every other run keeps those that the LP has whole, which is RENS."""

    name = "outer approximation"

    def budget(self, visit: Visit) -> float:
        return 2.0 if self._tools.incumbent.x is None else 0.5

    def run(self, visit: Visit) -> None:
        tools, box, self._runs = self._tools, self._tools.promising, self._runs + 1
        if self._runs % 2 and visit.is_solved:
            x = visit.x[self._integers]
            box = tools.restricted(self._integers, np.floor(x + INTEGER_SLACK), np.ceil(x - INTEGER_SLACK))
        try_points(tools, self._solve(tools.stand_in.outer(box), visit.effort, tools.incumbent.cutoff))


class Undercover(_ByMip):
    """Fix a cover of the nonconvex terms, which leaves the rest linear (Berthold and Gleixner, 2014)."""

    name = "undercover"

    def applies(self) -> bool:
        return super().applies() and len(self._tools.relaxation.loose) > 0

    @functools.cached_property
    def _covers(self) -> list[Ints]:
        form, terms = self._tools.relaxation.form, self._tools.relaxation.loose
        left, right, is_product = form.terms.left[terms], form.second[terms], form.terms.op[terms] == PRODUCT
        forced = {*right[~is_product].tolist(), *left[form.terms.op[terms] == POWER].tolist()}
        return covers(np.stack([left, right], 1)[is_product].tolist(), forced, self._tools.box.widths)

    def budget(self, visit: Visit) -> float:
        return 0.7

    def run(self, visit: Visit) -> None:
        tools, choices, self._runs = self._tools, self._covers, self._runs + 1
        best = tools.incumbent.lifted()
        z = visit.x if best is None or self._runs // len(choices) % 2 else best
        cover = choices[(self._runs - 1) % len(choices)]
        box = tools.restricted(cover, z[cover], z[cover])
        try_points(
            tools, tools.stand_in.solve(tools.stand_in.outer(box), visit.effort, tools.incumbent.cutoff)
        )


class Pump(_ByMip):
    """Alternate between the nearest point with whole integers, and the nearest that meets the terms."""

    name = "pump"
    _x: Floats | None = None  # where the last run had to stop

    def applies(self) -> bool:
        tools = self._tools
        return super().applies() and tools.options.local_solves != "off" and len(tools.relaxation.terms) > 0

    def budget(self, visit: Visit) -> float:
        return 0.7 if self._tools.incumbent.x is None else PASS

    def run(self, visit: Visit) -> None:
        tools, form, self._runs = self._tools, self._tools.relaxation.form, self._runs + 1
        x, self._x, limit = self._x, None, tools.work + visit.effort
        if x is None and (self._runs > 1 or not visit.is_solved or len(tools.relaxation.loose)):
            x = tools.relaxed_optimum if self._runs <= 2 else tools.solve_relaxed(visit.x, tools.box)
        while not tools.clock.expired():
            z = visit.x if x is None else tools.box.nearest(np.nan_to_num(lift(form, x)))
            found = self._solve(self._nearest(z, tools.promising), visit.effort)
            try_points(tools, found)
            if tools.incumbent.x is not None or not found.points:
                return
            whole = found.points[0]
            if (x := tools.solve_relaxed(whole, tools.box, Aim(0.0, self._pull(whole, tools.box)))) is None:
                return
            tools.stand_in.touch(x)
            if tools.work > limit:
                self._x = x
                return

    def _pull(self, z: Floats, box: Box) -> Floats:
        """The slope of the distance from z, for the integers that have only two values or are at a bound."""
        slope, j = np.zeros(len(z)), self._integers
        slope[j] = (1 - 2 * (z[j] - box.lower[j])).clip(0, 1) - (1 - 2 * (box.upper[j] - z[j])).clip(0, 1)
        return np.nan_to_num(slope)

    def _nearest(self, z: Floats, box: Box) -> Linear:
        linear, size = self._tools.stand_in.linearized(box, z, _PUMP_PRICE), len(z)
        scale = float(abs(linear.cost[:size]) @ abs(z)) or 1.0
        cost = linear.cost / scale * np.sqrt(len(self._integers))
        cost[:size] = _OBJECTIVE_SHARE * cost[:size] + self._pull(z, box)
        return linear._replace(cost=cost)
