"""The local solver interface, and Ipopt behind it."""

import contextlib
import enum
import functools
import logging
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.derivatives import Derivatives
from pyomo_sbb.form.form import row_sums
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.memory import room_under_ulimit


class Style(enum.Enum):
    QUICK = enum.auto()  # few iterations on a problem that has been reformulated
    NEAR = enum.auto()  # from a start that is close to a local optimum
    USUAL = enum.auto()  # as Ipopt runs when a user calls it
    STEADY = enum.auto()  # slower than QUICK, but less easily lost where constraints are degenerate


class Aim(NamedTuple):
    """Minimize weight * objective + tilt @ x instead, with `tilt` by original variable."""

    weight: float
    tilt: Floats


class LocalProblem:
    """Minimize the last output of `derivatives` over the free variables, with limits on the chosen rows.

    The methods are those that cyipopt asks of a problem; x holds the free variables alone.
    """

    def __init__(
        self,
        derivatives: Derivatives,
        point: Floats,
        free: Ints,
        box: Box,
        rows: Ints,
        row_lower: Floats,
        row_upper: Floats,
    ) -> None:
        d = self._derivatives = derivatives
        self._point, self._free, self._rows = point.copy(), free, rows
        self.start, self.lower, self.upper = point[free], box.lower[free], box.upper[free]
        self.row_lower, self.row_upper = row_lower[rows], row_upper[rows]
        column, row = np.full(len(point), -1), np.full(d.outputs.height, -1)
        column[free], row[rows] = np.arange(len(free)), np.arange(len(rows))
        i, j = row[d.jacobian_rows], column[d.jacobian_columns]
        self._in_jacobian = np.flatnonzero((i >= 0) & (j >= 0))
        self._jacobian = i[self._in_jacobian], j[self._in_jacobian]
        self._in_gradient = np.flatnonzero((d.jacobian_rows == len(row) - 1) & (j >= 0))
        self._gradient_columns = j[self._in_gradient]
        i, j = column[d.hessian_rows], column[d.hessian_columns]
        self._in_hessian = np.flatnonzero((i >= 0) & (j >= 0))
        self._hessian = i[self._in_hessian], j[self._in_hessian]
        self.entries = len(self._in_jacobian) + len(self._in_hessian)
        self.style, self._aim = Style.QUICK, Aim(1.0, np.zeros(len(free)))
        self.on_first_feasible: Callable[[Floats], object] | None = None
        self.best_iterate: Floats | None = None  # of all original variables, among the feasible iterates
        self._best_objective = np.inf
        self._at: bytes | None = None
        self._weights = np.zeros(len(row))

    def note_feasible(self, objective: float) -> None:
        """The point last evaluated is an iterate that meets the rows."""
        if self.best_iterate is None and self.on_first_feasible:
            self.on_first_feasible(self._point)
        if objective < self._best_objective:
            self.best_iterate, self._best_objective = self._point.copy(), objective

    def aim_at(self, aim: Aim) -> None:
        self._aim = Aim(aim.weight, aim.tilt[self._free])

    def whole(self, x: Floats) -> Floats:
        """All original variables, given the free ones."""
        self._point[self._free] = x
        return self._point

    def _move_to(self, x: Floats) -> Floats:
        if (key := x.tobytes()) != self._at:
            self._at, self._values = key, self._derivatives.move_to(self.whole(x))
        return self._values

    def objective(self, x: Floats) -> float:
        return self._aim.weight * self._move_to(x)[-1] + self._aim.tilt @ x

    def constraints(self, x: Floats) -> Floats:
        return self._move_to(x)[self._rows]

    def gradient(self, x: Floats) -> Floats:
        self._move_to(x)
        own = row_sums(self._gradient_columns, self._derivatives.jacobian()[self._in_gradient], len(x))
        return _finite(self._aim.weight * own + self._aim.tilt)

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._jacobian

    def jacobian(self, x: Floats) -> Floats:
        self._move_to(x)
        return _finite(self._derivatives.jacobian()[self._in_jacobian])

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._hessian

    def hessian(self, x: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        self._move_to(x)
        self._weights[self._rows], self._weights[-1] = multipliers, self._aim.weight * objective_factor
        return _finite(self._derivatives.hessian(self._weights)[self._in_hessian])


def _finite(values: Floats) -> Floats:
    """Ipopt's linear solver can crash on entries that are not finite."""
    return values if values @ values < 1e100 else np.nan_to_num(values).clip(-1e50, 1e50)


class LocalAnswer(NamedTuple):
    """Nothing here is trusted: the point counts only if the model accepts it."""

    x: Floats | None
    iterations: int = 0
    multipliers: Floats | None = None  # of the rows in f + multipliers @ g, if the solve converged


class LocalSolver(Protocol):
    def __call__(self, problem: LocalProblem, iteration_limit: int, clock: Clock) -> LocalAnswer: ...


_QUIET = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # a user's ipopt.opt is meant for their own runs
}
# The point must hold as it is returned, so the bounds are not relaxed.
_USUAL: dict[str, Any] = {
    "constr_viol_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 0.0,
    "mumps_pivot_order": 6,  # AMD that sets dense rows aside; the automatic choice may be a randomized one
}
_QUICK: dict[str, Any] = {
    "tol": 1e-8,
    "constr_viol_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_iter": 4,
    "bound_relax_factor": 1e-10,  # some interior is needed, but beyond a bound a term may be undefined
    "mu_strategy": "adaptive",
    "mu_oracle": "loqo",
    "bound_push": 1e-3,
    "bound_frac": 1e-3,
    "min_refinement_steps": 0,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mumps_mem_percent": 100,
    "mumps_pivot_order": 0,  # AMD
}
# Not `bound_mult_init_method=mu-based`: Ipopt 3.14 crashes with it when a first slack is tiny.
_NEAR = {
    "mu_strategy": "monotone",
    "mu_init": 1e-6,
    "bound_push": 1e-7,
    "bound_frac": 1e-7,
    "bound_mult_init_val": 1e-3,
}
_SETTINGS = {Style.QUICK: _QUICK, Style.NEAR: _QUICK | _NEAR, Style.USUAL: _USUAL}
_SETTINGS[Style.STEADY] = _QUICK | {"mu_strategy": "monotone"}
_CONVERGED, _REGULAR_MODE, _FEASIBLE = (0, 1), 0, 1e-6
_OVERTIME = 0.2  # seconds
# By the least size of the system. Unscaled, MUMPS puts off so many pivots that one factorization can take
# seconds. METIS leaves it fewer, larger fronts, whose number rules its time.
_BY_SIZE: dict[int, dict[str, Any]] = {
    500: {"mumps_pivot_order": 6, "mumps_scaling": 77, "mumps_permuting_scaling": 7},
    5000: {"mumps_pivot_order": 5, "min_refinement_steps": 0},
}
# Bytes of address space, about twice what was measured: for the libraries and the buffer that BLAS takes at
# its first call, for any solve, and for each entry of the derivatives.
_ROOM_TO_START, _ROOM_TO_SOLVE, _ROOM_PER_ENTRY = 350e6, 2e6, 3e3
_has_started = False


class _Callbacks:
    def __init__(self, problem: LocalProblem, clock: Clock) -> None:
        self._problem, self._clock, self.iterations = problem, clock, 0
        self._last = clock.elapsed()
        self.error: BaseException | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def hessian(self, x: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        """cyipopt raises again what any other callback has raised, but drops what this one does."""
        try:
            return self._problem.hessian(x, multipliers, objective_factor)
        except BaseException as error:
            self.error = error
            return np.zeros(len(self._problem.hessianstructure()[0]))

    def intermediate(self, mode: int, _: int, objective: float, infeasibility: float, *rest: Any) -> bool:
        if self.error:
            return False
        self.iterations += 1
        if mode == _REGULAR_MODE and infeasibility <= _FEASIBLE:
            self._problem.note_feasible(objective)
        # An iteration cannot be interrupted, and the next may take as long as the last.
        before, self._last = self._last, self._clock.elapsed()
        return not self._clock.expired() and self._last - before < self._clock.remaining() + _OVERTIME


@functools.cache
def _solver_class() -> Any:
    import cyipopt  # slow to import, and many solves do without it

    class Solver(cyipopt.Problem):
        def __setattr__(self, name: str, value: Any) -> None:
            """A signal's exception can strike before `hessian` has entered its `try`.

            cyipopt then assigns `sys.exc_info()` to an attribute that its own class does not have.
            """
            if name.endswith("__exception"):
                self.callbacks.error = value[1]
            else:
                super().__setattr__(name, value)

    return Solver


@functools.cache
def _warn_of_ulimit() -> None:
    logging.getLogger("pyomo_sbb").warning(
        "The limit on memory (ulimit -v or -d) leaves no room for Ipopt, so sbb may find worse points."
    )


def ipopt(problem: LocalProblem, iteration_limit: int, clock: Clock) -> LocalAnswer:
    global _has_started
    needed = _ROOM_TO_SOLVE + _ROOM_PER_ENTRY * problem.entries + (0 if _has_started else _ROOM_TO_START)
    if needed > room_under_ulimit():  # it would crash, and take the solution with it
        _warn_of_ulimit()
        return LocalAnswer(None)
    callbacks = _Callbacks(problem, clock)
    row_lower, row_upper = problem.row_lower, problem.row_upper
    if (row_lower == row_upper).sum() >= len(problem.start) + (problem.style is Style.USUAL):
        # Ipopt refuses more equalities than variables, and ignores the cost when they are as many.
        row_lower, row_upper = row_lower - 1e-8, row_upper + 1e-8
    solver = _solver_class()(
        len(problem.start), len(row_lower), callbacks, problem.lower, problem.upper, row_lower, row_upper
    )
    solver.callbacks = callbacks
    settings = _QUIET | _SETTINGS[problem.style] | {"max_iter": iteration_limit}
    for least, more in _BY_SIZE.items():
        if min(len(problem.start) + len(row_lower), problem.entries) > least:
            settings |= more
    for name, value in settings.items():
        with contextlib.suppress(TypeError):  # another build may lack a MUMPS option
            solver.add_option(name, value)
    x, info = solver.solve(problem.start)
    if callbacks.error:
        raise callbacks.error
    _has_started |= callbacks.iterations > 1
    return LocalAnswer(x, callbacks.iterations, info["mult_g"] if info["status"] in _CONVERGED else None)
