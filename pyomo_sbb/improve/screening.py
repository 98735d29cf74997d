"""Before a local solve with fixed integers, see by a few LPs whether they could beat the incumbent at all."""

import functools
import math

from pyomo_sbb.bound.bounding import Bounder, Effort, WarmStart
from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tree.witness import Witness

_EFFORT = Effort(rounds=10, gain=0.1, stalls=2)
# It may spend this share of the work on what it has let pass, and all that it has saved.
_SHARE = 0.3


class Screening:
    """`work` is in the units of `LinearProgram.work`."""

    def __init__(self, relaxation: Relaxation, witness: Witness, options: Options, clock: Clock) -> None:
        self._make = functools.partial(Bounder, relaxation, witness, options, clock)
        self.warm: WarmStart | None = None  # at first the root's
        self.work, self._passed, self._refused = 0.0, 0, 0

    @functools.cached_property
    def _bounder(self) -> Bounder:
        return self._make()

    def start_within(self, x: Floats, box: Box, cutoff: float, solves_work: float) -> Floats | None:
        """Where to start a solve in this box; None if it holds no point below the cutoff.

        `solves_work` has been spent on the earlier ones.
        """
        if self.warm is None or self.work > solves_work * (_SHARE + self._refused / max(self._passed, 1)):
            self._passed += 1
            return x
        bounder = self._bounder
        bounder.load(self.warm, box)
        solution = bounder.solve(box, cutoff, _EFFORT)
        if math.isfinite(solution.bound):
            self.warm = bounder.warm_start(solution)
        self.work = bounder.lp.work
        if solution.bound >= cutoff:
            self._refused += 1
            return None
        self._passed += 1
        return x if solution.x is None else box.nearest(solution.x)
