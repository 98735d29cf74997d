"""When to shave: at the root of a model that its equations nearly determine, as a flowsheet's do."""

import functools

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tighten.shaving import shave
from pyomo_sbb.tighten.shrinkage import shrinkage

# A root is shaved if it has this many operands and equations, and no more variables than a few beyond those.
_MANY, _FEW_FREEDOMS = 20, 3
# That goes on while a round takes this share off the variables that keep the second share of their width.
_CLOSING_IN, _SETTLED = 0.1, 1e-5


class Shaver:
    """Such a box can close in on the solution unit by unit, with the bound unmoved."""

    def __init__(self, propagator: Propagator, relaxation: Relaxation, operands: Ints, clock: Clock) -> None:
        self._propagator, self._relaxation, self._form = propagator, relaxation, propagator.form
        self._operands, self._clock = operands, clock
        self._states: Ints = np.zeros(0, np.int64)
        self._first_widths: Floats = np.zeros(0)
        self.is_closing_in = False  # whether the last round has earned another

    @functools.cached_property
    def applies(self) -> bool:
        form, columns = self._form, self._relaxation.columns
        if len(self._relaxation.integers) or len(self._operands) < _MANY:
            return False
        if not len(form.curves):  # a bilinear model's redundant equations would make it look square
            return False
        (matrix, low, high), added = form.rows.first(form.n_stated), slice(form.n_original, None)
        equations = ((low == high) & (matrix.lengths > 0)).sum() + (form.lower == form.upper)[added].sum()
        free = np.count_nonzero(form.under(columns) & (form.lower < form.upper)[: form.n_original])
        return equations >= _MANY and free - equations <= _FEW_FREEDOMS

    def open_states(self, box: Box) -> Ints:
        """The original variables under terms that have kept some of their width."""
        return self._states[box.widths[self._states] > _SETTLED * self._first_widths]

    def finish_round(self, before: Box, box: Box) -> bool:
        """Shave a box that LPs have tightened since it was `before`. False if it is empty."""
        if not len(self._states):
            self._find_states(before)
        states, propagator = self.open_states(before), self._propagator
        kept = propagator.tighten(box) and shave(propagator, self.open_states(box), box, self._clock)
        self.is_closing_in = shrinkage(states, before, box) > _CLOSING_IN * len(states)
        return kept

    def _find_states(self, box: Box) -> None:
        states = np.flatnonzero(self._form.under(self._operands) & ~box.is_pinned[: self._form.n_original])
        self._states = np.intersect1d(states[np.isfinite(box.widths[states])], self._relaxation.columns)
        self._first_widths = box.widths[self._states]
