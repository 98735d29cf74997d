"""The outline of the relaxation of an objective in one variable, for drawing."""

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.lp import LinearProgram
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Form
from pyomo_sbb.form.values import lift
from pyomo_sbb.jit import Floats, Matrix
from pyomo_sbb.options import Options
from pyomo_sbb.reformulate.standardize import Rules, standardize
from pyomo_sbb.relax.recipes import Recipes, join
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tighten.fbbt import Propagator


def outline(literal: Form, points: Floats, options: Options) -> tuple[Matrix, Matrix]:
    """The least and most that the first LP allows at each point, and the same with tangents there."""
    clock = Clock()
    rules = Rules(simplify=options.simplify, split_odd_powers=options.odd_power == "bilinear")
    form = standardize(literal, rules, clock).form
    box = form.box.copy()
    Propagator(form).tighten(box)
    relaxation = Relaxation(form, box, alpha=options.odd_power == "alpha")
    lp, first = LinearProgram(relaxation.columns, form.units, clock), relaxation.initial()

    def extent(recipes: Recipes, x: float) -> list[float]:
        low, high, ends = box.lower.copy(), box.upper.copy(), []
        low[0] = high[0] = x
        for sign in (1.0, -1.0):
            lp.load(sign * relaxation.cost, 0.0, *relaxation.write(recipes, box), Box(low, high))
            ends.append(relaxation.offset + sign * lp.solve().bound)
        return ends

    with np.errstate(all="ignore"):
        linear = [extent(first, x) for x in points]
        convex = [extent(join([first, relaxation.tangents(lift(form, x))]), x[0]) for x in points[:, None]]
    return np.array(linear).T, np.array(convex).T
