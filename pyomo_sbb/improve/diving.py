"""Dives on the continuous relaxation: solve it locally, fix some integers with propagation, and repeat."""

import math
from collections.abc import Iterator

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.values import lift
from pyomo_sbb.improve.heuristic import PASS, Visit
from pyomo_sbb.improve.toolbox import Toolbox
from pyomo_sbb.jit import Floats, Ints

_WHOLE = 1e-3  # an interior point method leaves integers this far from whole
_BATCH_SHARE = 0.3  # of the fractional variables, fixed between two solves
_MOST_BACKTRACKS, _MOST_SOLVES = 3, 25
_CHEAP_SOLVE, _DEAR_SOLVE = 3e4, 2e5  # work
_DEAREST = 2  # no dive starts while one solve would take this many times the effort
_KEPT_SHARES = 0.3, 0.8  # of the incumbent's nonzero integers, in a dive that starts from it
_NOISE = 0.3  # in the order of later dives


class Dive:
    name = "dive"

    def __init__(self, tools: Toolbox) -> None:
        self._tools, self._integers, self._runs = tools, tools.relaxation.integers, 0
        self._steps: Iterator[bool] | None = None

    def applies(self) -> bool:
        tools = self._tools
        return tools.has_integers and tools.options.local_solves != "off" and len(tools.relaxation.terms) > 0

    def budget(self, visit: Visit) -> float:
        tools = self._tools
        if tools.local.estimate > _DEAREST * visit.effort or not (
            len(tools.relaxation.loose) or self._runs < 2 or self._steps
        ):
            return PASS
        return 1.0 if tools.local.last_work < _CHEAP_SOLVE else 0.3

    def run(self, visit: Visit) -> None:
        """A dive that outlasts the effort goes on at the next turn."""
        tools, limit = self._tools, self._tools.work + visit.effort
        self._steps = self._steps or self._dive(visit)
        while tools.work < limit and not tools.clock.expired():
            if not next(self._steps, False):
                self._steps = None
                return

    def _dive(self, visit: Visit) -> Iterator[bool]:
        tools, box, backtracks = self._tools, self._tools.box, 0
        self._runs += 1
        if self._runs == 1:
            x = tools.relaxed_optimum
        elif self._runs % 3 and (best := tools.incumbent.lifted()) is not None:
            chosen = tools.random.permutation(self._integers[best[self._integers] != 0])
            kept = chosen[: int(tools.random.uniform(*_KEPT_SHARES) * len(chosen))]
            box = tools.restricted(kept, best[kept], best[kept])
            x = tools.solve_relaxed(best, box)
        else:
            x = tools.solve_relaxed(
                visit.x if self._runs % 2 else tools.random_point(box, box.nearest(0.0)), box
            )
        batch_share, rounds_up = _BATCH_SHARE, self._runs % 4 != 0
        for _ in range(_MOST_SOLVES):
            yield True
            if x is None or self._is_hopeless(x):
                return
            if not len(order := self._fractional(x, box, rounds_up)):
                break
            # Where a solve is dear, the dive must be short.
            share = batch_share * min(1 + tools.local.last_work / _DEAR_SOLVE, 1 / _BATCH_SHARE)
            batch = order[: math.ceil(share * len(order))]
            smaller = self._fixed(batch, x, box, rounds_up)
            point = tools.solve_relaxed(x, smaller) if smaller else None
            if point is None and (backtracks := backtracks + 1) <= _MOST_BACKTRACKS:
                yield True
                # The first choice alone may do, and else it goes the other way.
                batch_share /= 2
                smaller = self._fixed(batch[:1], x, box, rounds_up, flipped=len(batch) == 1)
                point = tools.solve_relaxed(x, smaller) if smaller else None
            if point is None or smaller is None:
                break
            x, box = point, smaller
        if x is not None:
            tools.complete(lift(tools.relaxation.form, x))

    def _is_hopeless(self, x: Floats) -> bool:
        form = self._tools.relaxation.form
        return lift(form, x)[form.objective] >= self._tools.incumbent.cutoff

    def _fractional(self, x: Floats, box: Box, rounds_up: bool) -> Ints:
        """In the order in which to fix them."""
        integers = self._integers[box.widths[self._integers] > 0]
        fraction = x[integers] % 1
        distance = np.minimum(fraction, 1 - fraction)
        rank = 1 - fraction if rounds_up else distance
        rank = rank + (self._runs > 1) * _NOISE * self._tools.random.random(len(rank))
        order = np.argsort(rank, kind="stable")
        return integers[order[distance[order] > _WHOLE]]

    def _fixed(self, batch: Ints, x: Floats, box: Box, rounds_up: bool, flipped: bool = False) -> Box | None:
        for j in batch.tolist():
            if box.lower[j] < box.upper[j]:
                up = (rounds_up or x[j] % 1 > 0.5) != flipped
                # A value just inside the chosen integer leaves the other side as the second choice.
                value = math.floor(x[j]) + (1 - _WHOLE if up else _WHOLE)
                if not (rounded := self._tools.rounding.round(j, value, box)):
                    return None
                box = rounded
        return box
