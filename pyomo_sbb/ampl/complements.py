"""Build a file's model with its complementarity rows as exact mixed-integer constraints."""

import dataclasses
import math

import pyomo.environ as pyo

from pyomo_sbb.ampl.parse import NlFile
from pyomo_sbb.ampl.reader import build_model


def build_solvable_model(nl: NlFile) -> pyo.ConcreteModel:
    """As `build_model`, but every row is in `c`.

    A row that complements a variable may be positive only at the variable's lower bound and negative only
    at its upper one. A binary says whether the variable is at that bound. Products with it need no big M,
    and a tolerance on them is one on the row or the bound itself, not on their product.
    """
    model = build_model(dataclasses.replace(nl, complements={}))
    for i, (j, sides) in nl.complements.items():
        row, column = model.c[nl.row_keys[i]], model.x[nl.column_keys[j]]
        block = pyo.Block(concrete=True)
        model.add_component(f"complement {i}", block)
        block.body, block.at_bound = pyo.Var(), pyo.Var((1, -1), domain=pyo.Binary)
        block.rules = pyo.ConstraintList()
        row.set_value(row.body - block.body == 0)
        for side, sign, bound in zip((1, 2), (1, -1), nl.column_bounds[j], strict=True):
            if sides & side and math.isfinite(bound):
                block.rules.add(sign * (column - bound) * block.at_bound[sign] <= 0)
                block.rules.add(sign * block.body * (1 - block.at_bound[sign]) <= 0)
            else:
                block.rules.add(sign * block.body <= 0)
    return model
