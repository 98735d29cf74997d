"""The rows that are in the LP of every region."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from pyomo_sbb.certify.layout import Entries
from pyomo_sbb.certify.scribe import Scribe
from pyomo_sbb.checker.exact import ZERO, exact
from pyomo_sbb.checker.model import ONE
from pyomo_sbb.checker.region import UPPER
from pyomo_sbb.checker.steps import SIDES
from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Bools, Ints


class FixedRows(NamedTuple):
    """Each is `steady + bound * moving`, since the product of a row with a bound moves with that bound."""

    reasons: list[Any]
    equality: Bools
    steady: Entries
    moving: Entries  # with the same pattern
    bounds: Ints  # positions in the lower bounds followed by the upper ones

    @staticmethod
    def of(scribe: Scribe, reasons: list[Any]) -> "FixedRows":
        model = scribe.model
        equality, steady, moving, bounds = [], [], [], []
        for reason in reasons:
            match reason:
                case ["times", i, [name, k]]:
                    linear, side = model.rows[i].linear, SIDES[name]
                    a, b = (
                        model.linearized(linear, {k: exact(side)}),
                        {j: -side * a for j, a in linear.items()},
                    )
                    equality.append(False)
                    bounds.append(k + (side == UPPER) * len(model.terms))
                case _:
                    (a, is_equality), b = scribe.proof.row(reason), {}
                    equality.append(is_equality)
                    bounds.append(ONE)
            pattern = dict.fromkeys(a | b, ZERO)
            steady.append(pattern | a)
            moving.append(pattern | b)
        return FixedRows(
            reasons,
            np.array(equality, np.bool_),
            Entries.of(steady),
            Entries.of(moving),
            np.array(bounds, np.int64),
        )

    def rows(self, box: Box) -> Entries:
        rows, moving, bounds = self.steady, self.moving, np.append(box.lower, box.upper)[self.bounds]
        return rows._replace(
            value=rows.value + moving.value * bounds[rows.row],
            constant=rows.constant + moving.constant * bounds,
        )

    def above(self, other: "FixedRows") -> "FixedRows":
        return FixedRows(
            self.reasons + other.reasons,
            np.append(self.equality, other.equality),
            self.steady.above(other.steady),
            self.moving.above(other.moving),
            np.append(self.bounds, other.bounds),
        )

    def take(self, kept: Bools) -> "FixedRows":
        reasons = list(itertools.compress(self.reasons, kept))
        return FixedRows(
            reasons, self.equality[kept], self.steady.take(kept), self.moving.take(kept), self.bounds[kept]
        )
