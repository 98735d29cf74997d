"""The LP solver interface, and HiGHS behind it."""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import highspy
import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.scheduler import SCHEDULER, new_highs
from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Floats, Ints, Ints32


class Status(enum.Enum):
    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    STOPPED = enum.auto()  # at a limit, with duals that still give a bound
    FAILED = enum.auto()


class LpRows(NamedTuple):
    """lower <= A x <= upper, with A by rows; `start` has one entry more than there are rows."""

    start: Ints32
    column: Ints32
    value: Floats
    lower: Floats
    upper: Floats


def empty_rows(height: int, entries: int) -> LpRows:
    start, column = np.zeros(height + 1, np.int32), np.zeros(entries, np.int32)
    return LpRows(start, column, np.zeros(entries), lower=np.zeros(height), upper=np.zeros(height))


def pass_model(highs: Any, cost: Floats, offset: float, box: Box, rows: LpRows, integer: Ints32) -> bool:
    """Whether HiGHS accepts the model, to minimize."""
    by_rows, minimize = 2, 1
    status = highs.passModel(
        len(cost),
        len(rows.lower),
        len(rows.value),
        by_rows,
        minimize,
        offset,
        cost,
        box.lower,
        box.upper,
        rows.lower,
        rows.upper,
        rows.start,
        rows.column,
        rows.value,
        integer,
    )
    return status != highspy.HighsStatus.kError


class LpAnswer(NamedTuple):
    """Nothing here is trusted: bounds are recomputed from `duals`, which is a ray when infeasible."""

    status: Status
    x: Floats | None = None
    duals: Floats | None = None  # positive where a row's lower limit binds
    iterations: int = 0


class LpSolver(Protocol):
    """Minimizes cost @ x. Arrays passed in are valid only during the call."""

    def load(self, cost: Floats, lower: Floats, upper: Floats, rows: LpRows, basis: Any) -> None: ...
    def add_rows(self, rows: LpRows) -> None: ...
    def set_bounds(self, lower: Floats, upper: Floats) -> None: ...
    def set_cost(self, cost: Floats) -> None: ...
    def solve(self, cutoff: float, iteration_limit: int, careful: bool) -> LpAnswer: ...
    def basis(self, without: Ints32) -> Any: ...


LpSolverFactory = Callable[[Clock], LpSolver]

_Model = highspy.HighsModelStatus
_STATUS = {
    _Model.kOptimal: Status.OPTIMAL,
    _Model.kInfeasible: Status.INFEASIBLE,
    _Model.kUnbounded: Status.UNBOUNDED,
    _Model.kUnboundedOrInfeasible: Status.UNBOUNDED,
    _Model.kObjectiveBound: Status.STOPPED,
    _Model.kIterationLimit: Status.STOPPED,
    _Model.kTimeLimit: Status.STOPPED,
    _Model.kInterrupt: Status.STOPPED,
    _Model.kUnknown: Status.STOPPED,
}
_DUAL, _PRIMAL = 1, 4
_EQUILIBRATION = 2
# Steepest edge costs a pivot's work for each row to start, so it pays only for long solves of large LPs.
_DEVEX, _STEEPEST_EDGE, _LONG_SOLVE = 1, 2, 300
_SETTINGS = {
    "solver": "simplex",
    "parallel": "off",
    "presolve": "off",
    "simplex_scale_strategy": 0,  # the rows arrive scaled
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-8,
    "small_matrix_value": 1e-11,
    "simplex_initial_condition_check": False,  # every answer is checked anyway
}
# From this many nonzeros on, one solve may last long enough to need watching for an interrupt.
_LARGE = 5000
_MEDIUM = 1000
_REFACTOR_ERROR, _NO_CHECK = 1e-8, -1.0
_STALE = 0.05  # seconds


def _floats(values: list[float]) -> Floats:
    """Twice as fast as `np.array`."""
    return np.fromiter(values, np.float64, len(values))


class Highs:
    def __init__(self, clock: Clock) -> None:
        self._clock, self._highs = clock, new_highs()
        self._options: dict[str, Any] = {}
        for name, value in _SETTINGS.items():
            self._set(name, value)
        self._columns = self._continuous = np.zeros(0, np.int32)
        self._strategy, self._entries = _DUAL, 0
        self._told = math.inf  # the time that was left when HiGHS was last given its limit
        self._usual_pivots = 0.0
        self._watching = self._loaded = self._warm = False

    def _set(self, name: str, value: Any) -> None:
        if self._options.get(name) != value:
            self._options[name] = value
            self._highs.setOptionValue(name, value)

    def load(self, cost: Floats, lower: Floats, upper: Floats, rows: LpRows, basis: Any) -> None:
        if len(cost) != len(self._columns):
            self._columns = np.arange(len(cost), dtype=np.int32)
            self._continuous = np.zeros(len(cost), np.int32)
        self._entries, self._strategy = len(rows.value), _DUAL
        self._set("simplex_scale_strategy", _SETTINGS["simplex_scale_strategy"])
        self._warm = basis is not None
        self._loaded = pass_model(self._highs, cost, 0.0, Box(lower, upper), rows, self._continuous)
        if basis is not None and self._loaded:
            self._highs.setBasis(basis)

    def add_rows(self, rows: LpRows) -> None:
        self._entries, self._strategy = self._entries + len(rows.value), _DUAL
        status = self._highs.addRows(
            len(rows.lower), rows.lower, rows.upper, len(rows.value), rows.start, rows.column, rows.value
        )
        self._loaded &= status != highspy.HighsStatus.kError

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self._highs.changeColsBounds(len(lower), self._columns, lower, upper)
        self._strategy = _DUAL

    def set_cost(self, cost: Floats) -> None:
        self._highs.changeColsCost(len(cost), self._columns, cost)
        self._strategy = _PRIMAL

    def solve(self, cutoff: float, iteration_limit: int, careful: bool) -> LpAnswer:
        if not self._loaded:
            return LpAnswer(Status.FAILED)
        highs = self._highs
        if careful:
            highs.clearSolver()
            # This holds until the next load: HiGHS would apply the factors that it keeps only in part.
            self._set("simplex_scale_strategy", _EQUILIBRATION)
        self._set("presolve", "on" if self._entries > _LARGE and not (self._warm or careful) else "off")
        self._set("simplex_strategy", _DUAL if careful else self._strategy)
        is_long = self._entries > _LARGE and (not self._warm or self._usual_pivots > _LONG_SOLVE)
        self._set("simplex_dual_edge_weight_strategy", _STEEPEST_EDGE if is_long else _DEVEX)
        self._set("simplex_iteration_limit", iteration_limit)
        self._set("objective_bound", cutoff)
        # A few pivots from a known basis do not stall, and undoing a perturbation would take more.
        may_stall = careful or not self._warm or self._entries > _MEDIUM
        self._set("dual_simplex_cost_perturbation_multiplier", float(may_stall))
        self._set("primal_simplex_bound_perturbation_multiplier", float(may_stall))
        self._set("rebuild_refactor_solution_error_tolerance", _REFACTOR_ERROR if may_stall else _NO_CHECK)
        if self._entries > _LARGE and not self._watching:
            self._watch_clock()
        if self._watching and self._clock.expired():
            return LpAnswer(Status.FAILED)
        # Even a small LP can cycle for seconds. HiGHS counts only its own runs towards its limit.
        if abs((remaining := self._clock.remaining()) - self._told) > _STALE:
            self._told = remaining
            self._set("time_limit", highs.getRunTime() + remaining + _STALE)
        with SCHEDULER:
            SCHEDULER.claim()
            highs.run()
            return self._answer()  # asking for a ray may run HiGHS again

    def _answer(self) -> LpAnswer:
        highs, self._warm = self._highs, True
        status = _STATUS.get(highs.getModelStatus(), Status.FAILED)
        # After an error HiGHS leaves the count unset.
        known, iterations = highs.getInfoValue("simplex_iteration_count")
        iterations = iterations if known == highspy.HighsStatus.kOk else 0
        self._usual_pivots += (iterations - self._usual_pivots) / 4
        if status is Status.INFEASIBLE:
            _, found, ray = highs.getDualRay()
            return LpAnswer(status, None, ray if found else None, iterations)
        solution = highs.getSolution()
        if status is Status.FAILED or not (solution.value_valid and solution.dual_valid):
            return LpAnswer(status if status is Status.UNBOUNDED else Status.FAILED, iterations=iterations)
        return LpAnswer(status, _floats(solution.col_value), _floats(solution.row_dual), iterations)

    def _watch_clock(self) -> None:
        clock = self._clock

        def poll(kind: int, message: str, output: Any, reply: Any, data: Any) -> None:
            reply.user_interrupt = clock.expired()

        self._highs.setCallback(poll, None)
        self._highs.startCallback(highspy.cb.HighsCallbackType.kCallbackSimplexInterrupt)
        self._watching = True

    def _basic_variables(self) -> Ints32 | None:
        """A column's number, or -1 - row for a slack. None without a factorization: asking would crash."""
        if self._highs.getBasisInverseRow(0)[0] != highspy.HighsStatus.kOk:
            return None
        status, basic = self._highs.getBasicVariables()
        return basic if status == highspy.HighsStatus.kOk else None

    def tableau_rows(self, columns: Ints) -> list[Floats]:
        """For each of these columns that is basic, the weights of the rows that sum to its tableau row."""
        basic = self._basic_variables()
        positions = [] if basic is None else np.flatnonzero(np.isin(basic, columns)).tolist()
        return [self._highs.getBasisInverseRow(position)[1] for position in positions]

    def dual_correction(self, residuals: Floats) -> Floats | None:
        """The change of the duals that takes these amounts from the basic columns' reduced costs."""
        if (basic := self._basic_variables()) is None:
            return None
        wanted = np.where(basic >= 0, residuals[basic.clip(0)], 0.0)
        # HiGHS drops entries that are small in absolute terms.
        size = abs(wanted).max(initial=0.0) or 1.0
        status, change = self._highs.getBasisTransposeSolve(wanted / size)
        return change * size if status == highspy.HighsStatus.kOk else None

    def basis(self, without: Ints32) -> Any:
        """The basis once the given slack rows are deleted; the LP must then be loaded again."""
        if len(without):
            self._highs.deleteRows(len(without), without)
        basis = self._highs.getBasis()
        return basis if basis.valid else None
