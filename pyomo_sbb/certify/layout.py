"""The checker's model in floats and arrays, for planning steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_sbb.certify.scribe import approximate
from pyomo_sbb.checker.model import ONE, Linear, Model
from pyomo_sbb.jit import Bools, Floats, Ints

# A bound beyond this is of no use to an LP.
FAR = 1e12


class Entries(NamedTuple):
    """Rows `matrix @ z + constant`, by coordinates in the order of the rows."""

    row: Ints
    column: Ints
    value: Floats
    constant: Floats

    @staticmethod
    def of(linears: Sequence[Linear]) -> "Entries":
        found = [(i, j, approximate(a)) for i, linear in enumerate(linears) for j, a in linear.items()]
        table = np.array(found, np.float64).reshape(-1, 3)
        row, column, value = table[:, 0].astype(np.int64), table[:, 1].astype(np.int64), table[:, 2]
        kept, constant = column != ONE, np.zeros(len(linears))
        constant[row[column == ONE]] = value[column == ONE]
        return Entries(row[kept], column[kept], value[kept], constant)

    def sums(self, parts: Floats) -> Floats:
        """Of each row, given a number for each entry."""
        return np.bincount(self.row, parts, len(self.constant)).astype(np.float64, copy=False)

    def combined(self, weights: Floats, size: int) -> Floats:
        """The coefficients of the rows' weighted sum."""
        return np.bincount(self.column, weights[self.row] * self.value, size).astype(np.float64, copy=False)

    def at(self, z: Floats) -> Floats:
        return self.sums(self.value * z[self.column]) + self.constant

    def above(self, other: "Entries") -> "Entries":
        moved = other._replace(row=other.row + len(self.constant))
        return Entries._make(np.concatenate(parts) for parts in zip(self, moved, strict=True))

    def take(self, kept: Bools) -> "Entries":
        chosen = kept[self.row]
        return Entries(
            (kept.cumsum() - 1)[self.row[chosen]],
            self.column[chosen],
            self.value[chosen],
            self.constant[kept],
        )


class Layout:
    """The nonlinear terms among the given columns."""

    def __init__(self, model: Model, columns: Sequence[int]) -> None:
        terms = model.terms
        self.size, self.integer = len(terms), np.array(model.integer)
        self.nonlinear = [j for j in columns if terms[j].kind not in ("variable", "sum")]
        variables = [j for j in columns if terms[j].kind in ("variable", "floor") and model.integer[j]]
        self.integer_variables = np.array(variables, np.int64)
        self.products = np.array([j for j in self.nonlinear if terms[j].kind == "product"], np.int64)
        self.curves = {j: curve for j in self.nonlinear if (curve := terms[j].curve)}
        # Those with no estimators, which only their images bound.
        self.opaque = [j for j in self.nonlinear if terms[j].kind in ("pow", "floor")]
        self.left, self.right = np.zeros(self.size, np.int64), np.zeros(self.size, np.int64)
        self.is_operand = np.zeros(self.size, np.bool_)
        for j in self.nonlinear:
            self.left[j], self.right[j] = terms[j].operands[0], terms[j].operands[-1]
            if terms[j].kind != "quotient":
                self.is_operand[list(terms[j].operands)] = True
