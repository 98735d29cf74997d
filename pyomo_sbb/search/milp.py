"""Hand a mixed-integer linear model to HiGHS's own tree search.

Its bound cannot be recomputed from duals, so it gets only models whose scaling its tolerances can bear.
"""

import math

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.mip import Mip, solve_mip
from pyomo_sbb.form.form import Form
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.search.incumbent import Incumbent
from pyomo_sbb.search.monitor import Monitor

_SMALLEST, _LARGEST = 1e-4, 1e6
_WIDEST_RATIO = 1e6


def suits_highs(form: Form, lower: Floats, upper: Floats, options: Options) -> bool:
    if len(form.nonlinear) or not form.integer[: form.n_original].any() or not options.highs_mip:
        return False
    if options.lp_solver or options.debug_point is not None:
        return False
    limits = abs(
        np.concatenate([form.rows.lower, form.rows.upper, lower[: form.n_original], upper[: form.n_original]])
    )
    for values in (form.rows.matrix.value, form.terms.sums.value):
        sizes = abs(values) if len(values) else np.ones(1)
        if sizes.min() < max(_SMALLEST, sizes.max() / _WIDEST_RATIO) or sizes.max() > _LARGEST:
            return False
    return bool((limits[limits < math.inf] <= _LARGEST).all())


class HighsSearch:
    open_nodes = stuck = 0

    def __init__(self) -> None:
        self.nodes, self.bound = 0, -math.inf

    def run(
        self,
        form: Form,
        box: tuple[Floats, Floats],
        incumbent: Incumbent,
        monitor: Monitor,
        options: Options,
        clock: Clock,
    ) -> None:
        """`box` is the propagated one that `suits_highs` has judged."""

        def proceed(nodes: int, bound: float) -> bool:
            self.nodes, self.bound = nodes, min(bound, incumbent.value)
            return monitor.proceed()

        clock.enter("bounding")
        monitor.search = self
        rows = form.linear.take(
            np.flatnonzero(np.append(np.full(form.rows.matrix.height, -1), form.sums) != form.objective)
        )
        variables = np.flatnonzero(np.arange(form.size) != form.objective)
        offset = float(form.terms.constant[form.objective])
        # A vast bound misleads HiGHS's presolve even where the rows imply a moderate one.
        lower, upper = (
            np.where(np.isfinite(stated) & (abs(stated) > _LARGEST), implied, stated)
            for stated, implied in zip((form.lower, form.upper), box, strict=True)
        )
        mip = Mip(variables, form.cost[variables], offset, rows, lower, upper, form.integer)
        settings = {"mip_rel_gap": min(options.rel_gap, 1.0) / 2, "mip_abs_gap": options.abs_gap / 2}
        settings["mip_feasibility_tolerance"] = min(max(options.feasibility_tol / 10, 1e-9), 1e-7)
        if monitor.proceed():
            nodes, bound = solve_mip(mip, settings, clock, incumbent.offer, proceed, incumbent.lifted())
            self.nodes = max(nodes, 1)
            # A bound that a checked point refutes shows that HiGHS went wrong.
            self.bound = bound if bound <= incumbent.value + incumbent.gap(incumbent.value) else -math.inf
            monitor.proceed()
