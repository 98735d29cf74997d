"""Local solves of the model as it is written, for points that only its reformulation accepts.

A rewrite widens a row by its radius, and a substitution can magnify a row's tolerance. The search's points
then miss the model's own rows by a little.
"""

import functools

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.form import Form
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.search.local import LocalSearch
from pyomo_sbb.tighten.fbbt import Propagator


class AsWritten:
    def __init__(self, literal: Form, options: Options, clock: Clock) -> None:
        self._literal, self._options, self._clock = literal, options, clock
        self.work = 0.0

    @functools.cached_property
    def _propagator(self) -> Propagator:
        return Propagator(self._literal)

    @functools.cached_property
    def _local(self) -> LocalSearch:
        return LocalSearch(self._literal, self._propagator, self._options, self._clock)

    def mended(self, x: Floats) -> Floats | None:
        """A local optimum beside x, with the same integers."""
        literal = self._literal
        lower, upper = literal.lower.copy(), literal.upper.copy()
        integers = np.flatnonzero(literal.integer[: literal.n_original])
        lower[integers] = upper[integers] = x[integers]
        if not self._propagator.tighten(lower, upper):
            return None
        point = self._local.solve(x, lower, upper, near=True)
        self.work = self._local.work
        return point
