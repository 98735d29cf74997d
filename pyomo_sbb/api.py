"""What ooOPS offers its clients (5.4.1): the standard form, values and derivatives, and relaxations.

The types for an LP solver or local solver of one's own are here too. See docs/api.md.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.highs import LpAnswer, LpRows, LpSolver
from pyomo_sbb.engines.highs import Status as LpStatus
from pyomo_sbb.engines.ipopt import LocalAnswer, LocalProblem, LocalSolver
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.derivatives import MAX_ENTRIES, Derivatives, TooDense
from pyomo_sbb.form.form import CURVED, FLOOR, POWER, PRODUCT, QUOTIENT, SQUARE, Rows, Sparse, row_sums
from pyomo_sbb.form.values import lift
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.reformulate.standardize import Rules, standardize
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tighten.fbbt import Propagator

__all__ = [
    "Entries",
    "LinearRelaxation",
    "LocalAnswer",
    "LocalProblem",
    "LocalSolver",
    "LpAnswer",
    "LpRows",
    "LpSolver",
    "LpStatus",
    "StandardForm",
]


class Entries(NamedTuple):
    """A sparse matrix by coordinates, each of which occurs once."""

    row: Ints
    column: Ints
    value: Floats
    shape: tuple[int, int]

    def dense(self) -> Floats:
        matrix = np.zeros(self.shape)
        matrix[self.row, self.column] = self.value
        return matrix


class LinearRelaxation(NamedTuple):
    """Minimize cost @ z subject to row_lower <= matrix @ z <= row_upper and lower <= z <= upper."""

    cost: Floats
    matrix: Entries
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats


class StandardForm:
    """Smith's standard form (5.3)-(5.9) of a model as it is now; later changes to the model are not seen.

    It minimizes z[objective], which is `sign` times the model's objective. x is the first `n_original`
    entries of z: `variables`, then any binaries that express SOS constraints.
    """

    def __init__(self, model: Any) -> None:
        translation = translate(model, Clock())
        self._literal = translation.literal
        form = self._form = standardize(self._literal, Rules(), Clock()).form
        self._propagator = Propagator(form)
        self.variables, self.constraints = translation.variables, translation.constraints
        self.n_original, self.objective, self.sign = form.n_original, form.objective, translation.sign
        self.lower, self.upper = self._propagator.ranges(form.box)
        self.integer = form.integer & (np.arange(form.size) < form.n_original)
        self.matrix = _entries(form.linear.matrix, form.size)
        self.row_lower, self.row_upper = form.linear.lower.copy(), form.linear.upper.copy()

        self.products: list[tuple[int, int, int]] = []
        self.quotients: list[tuple[int, int, int]] = []
        self.general_powers: list[tuple[int, int, int]] = []
        self.powers: list[tuple[int, int, float]] = []
        self.functions: list[tuple[int, int, str]] = []
        binary = {PRODUCT: self.products, QUOTIENT: self.quotients, POWER: self.general_powers}
        for k, (op, i, j) in enumerate(zip(*(part.tolist() for part in form.terms[:3]), strict=True)):
            if op in binary:
                binary[op].append((i, j, k))
            elif op == SQUARE or (op == CURVED and form.curves[j].name == "power"):
                self.powers.append((i, k, 2.0 if op == SQUARE else form.curves[j].parameters[0]))
            elif op in (CURVED, FLOOR):
                self.functions.append((i, k, "floor" if op == FLOOR else form.curves[j].name))

    def lift(self, x: ArrayLike) -> Floats:
        """z, given x. A term that is undefined there is not finite."""
        return lift(self._form, _vector(x, self.n_original, "x"))

    def values(self, x: ArrayLike) -> tuple[float, Floats]:
        """The model's objective and the body of each of `constraints`."""
        values = self._outputs.times(lift(self._literal, _vector(x, self.n_original, "x")))
        return float(values[-1]), values[:-1]

    def gradient(self, x: ArrayLike) -> Floats:
        """That of the model's objective."""
        d = self._at(x)
        last = d.jacobian_rows == len(self.constraints)
        return row_sums(d.jacobian_columns[last], d.jacobian()[last], self.n_original)

    def jacobian(self, x: ArrayLike) -> Entries:
        """That of the bodies of `constraints`. Its pattern is the same at every point."""
        d, height = self._at(x), len(self.constraints)
        kept = d.jacobian_rows < height
        return Entries(
            d.jacobian_rows[kept], d.jacobian_columns[kept], d.jacobian()[kept], (height, self.n_original)
        )

    def hessian(self, x: ArrayLike, multipliers: ArrayLike, objective_factor: float = 1.0) -> Entries:
        """The lower triangle, for objective_factor * objective + multipliers @ bodies."""
        weights = np.append(_vector(multipliers, len(self.constraints), "multipliers"), objective_factor)
        d, n = self._at(x), self.n_original
        return Entries(d.hessian_rows.copy(), d.hessian_columns.copy(), d.hessian(weights), (n, n))

    def relaxation(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> LinearRelaxation:
        """The linear relaxation of 5.5.2 for lower <= x <= upper. The model's own bounds are the default."""
        form, n = self._form, self.n_original
        low, high = form.lower.copy(), form.upper.copy()
        low[:n] = low[:n] if lower is None else _vector(lower, n, "lower")
        high[:n] = high[:n] if upper is None else _vector(upper, n, "upper")
        if len(empty := np.flatnonzero(~(low <= high) | (low == np.inf) | (high == -np.inf))):
            j = empty[0]
            name = self.variables[j].name if j < len(self.variables) else f"x[{j}]"
            raise ValueError(f"The bounds of '{name}', {low[j]} and {high[j]}, leave it no value.")
        with np.errstate(all="ignore"):
            box = self._propagator.ranges(Box(low, high))
            relaxation = Relaxation(form, box)
            rows = relaxation.rows(relaxation.initial(), box)
            low, high = box
        # The solver takes the objective's definition as its cost, and has no row for it.
        definition = form.rows.matrix.height + np.flatnonzero(form.sums == form.objective)
        rows = Rows.stack([rows, form.linear.take(definition)])
        rows = rows.take(np.flatnonzero((rows.lower > -np.inf) | (rows.upper < np.inf)))
        cost = (np.arange(form.size) == form.objective).astype(np.float64)
        return LinearRelaxation(cost, _entries(rows.matrix, form.size), rows.lower, rows.upper, low, high)

    @functools.cached_property
    def _outputs(self) -> Sparse:
        bodies = self._literal.rows.matrix.take(np.arange(len(self.constraints)))
        return Sparse.stack([bodies, Sparse.from_rows([{self._literal.objective: self.sign}])])

    @functools.cached_property
    def _derivatives(self) -> Derivatives:
        try:
            return Derivatives(self._literal, self._outputs)
        except TooDense:
            raise ValueError(f"The model's derivatives have more than {MAX_ENTRIES:,} entries.") from None

    def _at(self, x: ArrayLike) -> Derivatives:
        self._derivatives.move_to(_vector(x, self.n_original, "x"))
        return self._derivatives


def _vector(given: ArrayLike, length: int, name: str) -> Floats:
    vector = np.array(given, np.float64)
    if vector.shape != (length,):
        raise ValueError(f"'{name}' must have the shape ({length},), not {vector.shape}.")
    return vector


def _entries(matrix: Sparse, width: int) -> Entries:
    keys, slot = np.unique(matrix.entry_rows() * width + matrix.column, return_inverse=True)
    values = row_sums(slot, matrix.value, len(keys))
    rows, columns = np.divmod(keys[values != 0], width)
    return Entries(rows, columns, values[values != 0], (matrix.height, width))
