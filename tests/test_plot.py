"""The plots draw the right numbers."""

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from small_models import fence, infeasible

from pyomo_sbb import plot


def lines(ax):
    return {line.get_label(): line.get_data() for line in ax.lines}


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_bounds_end_at_the_optimum(factory):
    drawn = lines(plot.bounds(factory("sbb").solve(fence()), Figure().subplots()))
    assert (drawn["incumbent"][1][-1], drawn["bound"][1][-1]) == pytest.approx((2, 2), rel=2e-4)


def test_bounds_of_an_infeasible_model_are_blank():
    ax = plot.bounds(pyo.SolverFactory("sbb").solve(infeasible()), Figure().subplots())
    assert np.isnan(lines(ax)["incumbent"][1]).all()


@pytest.mark.parametrize(("method", "at_zero"), [("envelope", -0.25), ("bilinear", -0.5), ("alpha", -1)])
def test_relaxations_of_a_cube(method, at_zero):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 1))
    ax = plot.envelope(m.x**3, Figure().subplots(), odd_power=method)
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert (y[abs(x) < 1e-9].min(), y[abs(x) < 1e-9].max()) == pytest.approx((at_zero, -at_zero))
    assert np.interp([0, 0.8], *lines(ax)["envelopes"]) == pytest.approx([-0.25, 0.512])
    assert ("convex relaxation" in lines(ax)) == (method != "envelope")


def test_a_term_that_cannot_be_drawn_is_refused():
    m = fence()
    m.free = pyo.Var()
    for term in (m.x * m.y, m.free**2, pyo.log(m.x), 1 / (m.x - 1.2345)):
        with pytest.raises(ValueError, match="must"):
            plot.envelope(term, Figure().subplots())
