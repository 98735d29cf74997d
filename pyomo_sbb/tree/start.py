"""What a search is given to begin with."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.jit import Floats
from pyomo_sbb.tree.result import Result


class Start(NamedTuple):
    """Both arrays are of the literal form's original variables."""

    values: Floats  # the user's, NaN where there is none
    point: Floats | None = None  # a feasible one, which has been reported already
    objective: float = math.inf
    is_solved: bool = False  # whether plain Ipopt has had its turn from the values

    def after(self, result: Result) -> "Start":
        """For another search that follows this one's."""
        return (
            self
            if result.x is None
            else self._replace(values=result.x, point=result.x, objective=result.value)
        )

    @property
    def is_given(self) -> bool:
        return not np.isnan(self.values).all()
