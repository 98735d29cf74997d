"""HiGHS's mixed-integer solver. Its bound cannot be recomputed, so it gets only well-scaled problems."""

import math
from typing import Any, NamedTuple

import highspy
import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.highs import LpRows
from pyomo_sbb.engines.scaling import Columns, scale_columns, scale_rows
from pyomo_sbb.form.form import Rows
from pyomo_sbb.jit import Bools, Floats, Ints
from pyomo_sbb.tune import T

INF = math.inf
_Model = highspy.HighsModelStatus
_TRUSTED = (
    _Model.kOptimal,
    _Model.kInterrupt,
    _Model.kTimeLimit,
    _Model.kSolutionLimit,
    _Model.kObjectiveBound,
)
_SETTINGS = {
    "output_flag": False,
    "parallel": "off",
    "mip_improving_solution_save": True,
    "small_matrix_value": 1e-11,
}


class MipAnswer(NamedTuple):
    bound: float  # on the points below the cutoff
    points: list[Floats]  # by variable, the best last
    nodes: int = 0


def solve_mip(
    variables: Ints,
    cost: Floats,
    offset: float,
    rows: Rows,
    lower: Floats,
    upper: Floats,
    integer: Bools,
    cutoff: float,
    gaps: tuple[float, float],
    node_limit: int,
    clock: Clock,
    start: Floats | None = None,
) -> MipAnswer:
    """Minimize cost @ z[variables] + offset to the relative and absolute `gaps`."""
    count, height, entries = len(variables), len(rows.lower), len(rows.matrix.value)
    place = np.full(len(lower), -1)
    place[variables] = np.arange(count)
    columns = Columns(variables, place, np.ones(count), *np.zeros((5, count)))
    scale_columns(columns, lower, upper, False)
    out = LpRows(
        np.zeros(height + 1, np.int32), np.zeros(entries, np.int32), np.zeros(entries), *np.zeros((2, height))
    )
    end = scale_rows(rows, height, columns, out, np.zeros(height), 0)
    highs = highspy._core._Highs()
    settings = {"mip_rel_gap": gaps[0], "mip_abs_gap": gaps[1], "mip_max_nodes": node_limit}
    for name, value in (
        _SETTINGS | settings | T.mipopts | {"objective_bound": cutoff, "time_limit": clock.remaining()}
    ).items():
        highs.setOptionValue(name, value)
    by_rows, minimize = 2, 1
    status = highs.passModel(
        *(count, height, end, by_rows, minimize, offset, cost, columns.solver_lower, columns.solver_upper),
        *(
            out.lower,
            out.upper,
            out.start,
            out.column[:end],
            out.value[:end],
            integer[variables].astype(np.int32),
        ),
    )
    if status == highspy.HighsStatus.kError:
        return MipAnswer(-INF, [])

    def poll(kind: int, message: str, output: Any, reply: Any, data: Any) -> None:
        reply.user_interrupt = clock.expired()

    highs.setCallback(poll, None)
    highs.startCallback(highspy.cb.HighsCallbackType.kCallbackMipInterrupt)
    highs.run()
    outcome, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
    found = [saved.col_value for saved in highs.getSavedMipSolutions()]
    points = []
    for values in found + ([solution.col_value] if solution.value_valid and not found else []):
        points.append(np.zeros(len(lower)))
        points[-1][variables] = values
    bound = cutoff if outcome == _Model.kInfeasible else info.mip_dual_bound if outcome in _TRUSTED else -INF
    return MipAnswer(
        min(bound, cutoff) if not math.isnan(bound) else -INF, points, max(info.mip_node_count, 0)
    )
