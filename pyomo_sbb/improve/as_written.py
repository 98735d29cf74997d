"""Local solves of the model as it is written, without any rewrite."""

import functools
from collections.abc import Callable

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.ipopt import Style
from pyomo_sbb.form.derivatives import Derivatives
from pyomo_sbb.form.form import SUM, Form, Sparse
from pyomo_sbb.improve.local import LocalSearch
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.tighten.fbbt import Propagator

_MOST_DENSE_ENTRIES = 10_000
# A first solve that goes nowhere must leave the search some of the time limit.
_TIME_SHARE, _TIME_SHARE_FROM_ZERO = 0.7, 0.4


class AsWritten:
    def __init__(self, literal: Form, options: Options, clock: Clock) -> None:
        self._literal, self._options, self._clock = literal, options, clock
        self._usual = LocalSearch(literal, None, options, clock)

    @property
    def work(self) -> float:
        return self._usual.work + (self._local.work if "_local" in vars(self) else 0.0)

    def solve_from(
        self, start: Floats, offer: Callable[[Floats], object], most_flops: float = np.inf
    ) -> None:
        """Offer what plain Ipopt finds. `start` is NaN where there is no value; integers stay at theirs."""
        literal, n = self._literal, self._literal.n_original
        box, integers = literal.box.copy(), np.flatnonzero(literal.integer[:n])
        if np.isnan(start[integers]).any() or not (box.lower <= box.upper).all():
            return
        box.lower[integers] = box.upper[integers] = box.first(n).nearest(start.round())[integers]
        self._usual.time_share = _TIME_SHARE_FROM_ZERO if np.isnan(start).all() else _TIME_SHARE
        self._usual.on_first_feasible, self._usual.most_flops = offer, most_flops
        if (point := self._usual.solve(np.nan_to_num(start), box, Style.USUAL)) is not None:
            offer(point)

    @functools.cached_property
    def _propagator(self) -> Propagator:
        return Propagator(self._literal)

    @functools.cached_property
    def _local(self) -> LocalSearch:
        return LocalSearch(self._literal, self._propagator, self._options, self._clock)

    @functools.cached_property
    def calm_point(self) -> Floats:
        """A point at which the operands of the nonlinear terms are small, so that little cancels."""
        literal, n = self._literal, self._literal.n_original
        x = np.clip(0.0, literal.lower[:n], literal.upper[:n])
        operands = np.union1d(literal.terms.left[literal.nonlinear], literal.second[literal.nonlinear])
        operands = operands[literal.terms.op[operands] <= SUM]
        if not 0 < len(operands) * n <= _MOST_DENSE_ENTRIES:
            return x
        derivatives = Derivatives(literal, Sparse.selecting(operands))
        values, slopes = derivatives.move_to(x), np.zeros((len(operands), n))
        slopes[derivatives.jacobian_rows, derivatives.jacobian_columns] = derivatives.jacobian()
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            return x
        return x - np.linalg.lstsq(slopes, values, rcond=None)[0]

    def mended(self, x: Floats) -> Floats | None:
        """A local optimum beside x, with the same integers.

        A rewrite widens a row by its radius, and a substitution can magnify a row's tolerance. The search's
        points then miss the model's own rows by a little.
        """
        literal = self._literal
        box = literal.box.copy()
        integers = np.flatnonzero(literal.integer[: literal.n_original])
        box.lower[integers] = box.upper[integers] = x[integers]
        if not self._propagator.tighten(box):
            return None
        return self._local.solve(x, box, Style.NEAR)
