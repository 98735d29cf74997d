"""The local solver interface, and Ipopt behind it."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.derivatives import Derivatives
from pyomo_sbb.form.form import row_sums
from pyomo_sbb.jit import Floats, Ints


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
        self.near = False  # whether the start is known to be close to a local optimum
        self._at: bytes | None = None
        self._weights = np.zeros(len(row))

    def whole(self, x: Floats) -> Floats:
        """All original variables, given the free ones."""
        self._point[self._free] = x
        return self._point

    def _move_to(self, x: Floats) -> Floats:
        if (key := x.tobytes()) != self._at:
            self._at, self._values = key, self._derivatives.move_to(self.whole(x))
        return self._values

    def objective(self, x: Floats) -> float:
        return self._move_to(x)[-1]

    def constraints(self, x: Floats) -> Floats:
        return self._move_to(x)[self._rows]

    def gradient(self, x: Floats) -> Floats:
        self._move_to(x)
        return _finite(
            row_sums(self._gradient_columns, self._derivatives.jacobian()[self._in_gradient], len(x))
        )

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._jacobian

    def jacobian(self, x: Floats) -> Floats:
        self._move_to(x)
        return _finite(self._derivatives.jacobian()[self._in_jacobian])

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._hessian

    def hessian(self, x: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        self._move_to(x)
        self._weights[self._rows], self._weights[-1] = multipliers, objective_factor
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


_SETTINGS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # a user's ipopt.opt is meant for their own runs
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
    "mumps_pivot_order": 0,  # AMD; the automatic choice may be a randomized one
}
# Not `bound_mult_init_method=mu-based`: Ipopt 3.14 crashes with it when a first slack is tiny.
_NEAR = {
    "mu_strategy": "monotone",
    "mu_init": 1e-6,
    "bound_push": 1e-7,
    "bound_frac": 1e-7,
    "bound_mult_init_val": 1e-3,
}
_CONVERGED = (0, 1)


class _Callbacks:
    def __init__(self, problem: LocalProblem, stop: Callable[[], bool]) -> None:
        self._problem, self._stop, self.iterations = problem, stop, 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def intermediate(self, *_: Any) -> bool:
        self.iterations += 1
        return not self._stop()


def ipopt(problem: LocalProblem, iteration_limit: int, clock: Clock) -> LocalAnswer:
    import cyipopt  # slow to import, and many solves do without it

    callbacks = _Callbacks(problem, clock.expired)
    row_lower, row_upper = problem.row_lower, problem.row_upper
    if (row_lower == row_upper).sum() >= len(problem.start):
        # Ipopt refuses more equalities than variables, and ignores the cost when they are as many.
        row_lower, row_upper = row_lower - 1e-8, row_upper + 1e-8
    solver = cyipopt.Problem(
        len(problem.start), len(row_lower), callbacks, problem.lower, problem.upper, row_lower, row_upper
    )
    for name, value in (_SETTINGS | (_NEAR if problem.near else {}) | {"max_iter": iteration_limit}).items():
        with contextlib.suppress(TypeError):  # another build may lack a MUMPS option
            solver.add_option(name, value)
    x, info = solver.solve(problem.start)
    return LocalAnswer(x, callbacks.iterations, info["mult_g"] if info["status"] in _CONVERGED else None)
