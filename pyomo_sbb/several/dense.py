"""A small literal form's rows and objective at a point, with dense derivatives."""

import numpy as np

from pyomo_sbb.form.derivatives import Derivatives, TooDense
from pyomo_sbb.form.form import Form, Sparse
from pyomo_sbb.jit import Floats, Ints

# Beyond this many continuous variables, or rows, dense linear algebra takes longer than it saves.
MOST_VARIABLES, _MOST_ROWS = 300, 3000


class Dense:
    """The outputs are the rows, and then the objective."""

    def __init__(self, literal: Form) -> None:
        objective = Sparse.selecting(np.array([literal.objective]))
        self._derivatives = Derivatives(literal, Sparse.stack([literal.rows.matrix, objective]))
        self._size = literal.n_original

    @staticmethod
    def of(literal: Form) -> "Dense | None":
        is_free = ((literal.lower < literal.upper) & ~literal.integer)[: literal.n_original]
        if is_free.sum() > MOST_VARIABLES or literal.rows.matrix.height > _MOST_ROWS:
            return None
        try:
            return Dense(literal)
        except TooDense:
            return None

    def move_to(self, x: Floats) -> Floats:
        """Set the point, and return the outputs' values there."""
        return self._derivatives.move_to(x)

    def jacobian(self, variables: Ints) -> Floats:
        derivatives = self._derivatives
        matrix = np.zeros((derivatives.outputs.height, len(variables) + 1))
        columns = self._places(variables)[derivatives.jacobian_columns]
        matrix[derivatives.jacobian_rows, columns] = derivatives.jacobian()
        return matrix[:, :-1]

    def hessian(self, weights: Floats, variables: Ints) -> Floats:
        """That of the weighted sum of the outputs."""
        derivatives, places = self._derivatives, self._places(variables)
        matrix = np.zeros((len(variables) + 1, len(variables) + 1))
        i, j = places[derivatives.hessian_rows], places[derivatives.hessian_columns]
        matrix[i, j] = matrix[j, i] = derivatives.hessian(weights)
        return matrix[:-1, :-1]

    def _places(self, variables: Ints) -> Ints:
        """All other variables share a last place, which is cut off."""
        places = np.full(self._size, len(variables))
        places[variables] = np.arange(len(variables))
        return places
