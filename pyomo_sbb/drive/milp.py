"""Hand a mixed-integer linear model to HiGHS's own tree search.

Its bound cannot be recomputed from duals, so it gets only models whose scaling its tolerances can bear.
"""

import math

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.mip import Mip, solve_mip
from pyomo_sbb.engines.scaling import power_of_two
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Form
from pyomo_sbb.options import Options
from pyomo_sbb.search.monitor import Monitor
from pyomo_sbb.tree.incumbent import Incumbent

_SMALLEST, _LARGEST = 1e-4, 1e6
_WIDEST_RATIO = 1e6
# HiGHS's tolerances are absolute, so costs outside this range are scaled until the least is near 1.
_PLAIN_COSTS = 1e-2, 1e6
_MOST_NODES = 2**31 - 1  # that HiGHS can be told


def suits_highs(form: Form, box: Box, options: Options) -> bool:
    if len(form.nonlinear) or not form.integer[: form.n_original].any() or not options.highs_mip:
        return False
    if options.lp_solver or options.debug_point is not None:
        return False
    limits = abs(
        np.concatenate(
            [form.rows.lower, form.rows.upper, box.lower[: form.n_original], box.upper[: form.n_original]]
        )
    )
    in_objective = form.terms.sums.entry_rows() == form.objective
    definitions = form.terms.sums.value / np.where(in_objective, _cost_unit(form), 1.0)
    for values in (form.rows.matrix.value, definitions):
        sizes = abs(values) if len(values) else np.ones(1)
        if sizes.min() < max(_SMALLEST, sizes.max() / _WIDEST_RATIO) or sizes.max() > _LARGEST:
            return False
    return bool((limits[limits < math.inf] <= _LARGEST).all())


def _cost_unit(form: Form) -> float:
    sizes = abs(form.cost[form.cost != 0])
    if not len(sizes) or (_PLAIN_COSTS[0] <= sizes.min() and sizes.max() <= _PLAIN_COSTS[1]):
        return 1.0
    return power_of_two(float(sizes.min()))


class HighsSearch:
    open_nodes = stuck = 0

    def __init__(self) -> None:
        self.nodes, self.bound = 0, -math.inf

    def run(
        self,
        form: Form,
        box: Box,
        incumbent: Incumbent,
        monitor: Monitor,
        options: Options,
        clock: Clock,
    ) -> None:
        """`box` is the propagated one that `suits_highs` has judged."""

        unit, tolerance = _cost_unit(form), min(max(options.feasibility_tol / 10, 1e-9), 1e-7)

        def trusted(bound: float) -> float:
            """HiGHS prunes within its tolerance of the incumbent, which is more than some gaps allow."""
            relative = options.abs_gap is None and not incumbent.zero and form.cost.any()
            return unit * (bound - tolerance if relative else bound)

        def proceed(nodes: int, bound: float) -> bool:
            self.nodes, self.bound = nodes, min(trusted(bound), incumbent.value)
            return monitor.proceed()

        clock.enter("bounding")
        monitor.search, incumbent.seeker = self, "HiGHS"
        linear = form.widened(box)
        rows = linear.take(np.delete(np.arange(linear.matrix.height), form.objective_row))
        variables = np.flatnonzero(np.arange(form.size) != form.objective)
        offset = -float(linear.upper[form.objective_row])
        # A vast bound misleads HiGHS's presolve even where the rows imply a moderate one.
        lower, upper = (
            np.where(np.isfinite(stated) & (abs(stated) > _LARGEST), implied, stated)
            for stated, implied in zip((form.lower, form.upper), box, strict=True)
        )
        mip = Mip(
            variables, form.cost[variables] / unit, offset / unit, rows, Box(lower, upper), form.integer
        )
        settings = {
            "mip_rel_gap": min(options.rel_gap, 1.0) / 2,
            "mip_abs_gap": (options.abs_gap or 0.0) / unit / 2,
            "mip_feasibility_tolerance": tolerance,
        }
        if options.node_limit is not None:  # HiGHS may dive through many nodes before it next asks
            settings["mip_max_nodes"] = min(options.node_limit, _MOST_NODES)
        if monitor.proceed():
            answer = solve_mip(mip, settings, clock, incumbent.offer, proceed, incumbent.lifted())
            incumbent.trust_zero()
            self.nodes, bound = max(answer.nodes, 1), trusted(answer.bound)
            # A bound that a checked point refutes shows that HiGHS went wrong.
            self.bound = bound if bound <= incumbent.value + incumbent.gap(incumbent.value) else -math.inf
            monitor.proceed()
