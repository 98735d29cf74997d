"""Pictures of a solve and of a relaxation. They need matplotlib: install `pyomo_sbb[plot]`."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_sbb.options import parse_options

__all__ = ["bounds", "envelope"]

_CURVE_POINTS, _LP_POINTS = 1001, 201


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Install it, or the extra pyomo_sbb[plot].") from None
    return pyplot.subplots(layout="constrained")[1]


def bounds(results: Any, ax: Any = None) -> Any:
    """Draw the incumbent and the bound over time, from the results of either interface. Returns the axes."""
    source = results.extra_info if hasattr(results, "extra_info") else results.solver
    history = getattr(source, "history", None)
    if not isinstance(history, list):
        raise ValueError("These results hold no history. Pass those of SolverFactory('sbb').solve(model).")
    table = np.array(history, np.float64)  # None becomes NaN
    table[np.isinf(table)] = np.nan
    seconds, _, incumbent, bound = table.T
    ax = _axes(ax)
    ax.fill_between(seconds, incumbent, bound, step="post", color="0.9", label="gap")
    for values, label in ((incumbent, "incumbent"), (bound, "bound")):
        ax.step(seconds, values, where="post", marker=".", label=label)
    ax.set(xlabel="seconds", ylabel="objective", xlim=(0, None))
    ax.legend()
    return ax


def envelope(term: Any, ax: Any = None, odd_power: str = "envelope") -> Any:
    """Draw a Pyomo expression in one bounded variable, its envelopes and its relaxation. Returns the axes.

    The linear relaxation is the one that the search starts from. The convex relaxation, which cuts
    approach, is drawn where it is looser than the envelopes. `odd_power` is the solver's option.
    """
    # Imported here so that drawing `bounds` does not load the kernels.
    from pyomo_sbb.clock import Clock
    from pyomo_sbb.form.values import lift
    from pyomo_sbb.plugin.outline import outline
    from pyomo_sbb.plugin.translate import translate

    options, model = parse_options({"odd_power": odd_power}), pyo.ConcreteModel()
    model.term = pyo.Objective(expr=term)
    translation = translate(model, Clock())
    literal, variables = translation.literal, translation.variables
    if len(variables) != 1 or not -math.inf < literal.lower[0] < literal.upper[0] < math.inf:
        raise ValueError(
            f"'{term}' must have exactly one unfixed variable, with two finite bounds that differ."
        )
    x = np.linspace(literal.lower[0], literal.upper[0], _CURVE_POINTS)
    y = np.array([lift(literal, point)[literal.objective] for point in x[:, None]])
    at = np.linspace(x[0], x[-1], _LP_POINTS)
    linear, convex = outline(literal, at, options)
    if not (np.isfinite(y).all() and np.isfinite(linear).all()):
        raise ValueError(f"'{term}' must be defined and finite between the bounds of '{variables[0].name}'.")
    hull = np.array([_convex_envelope(x, y), -_convex_envelope(x, -y)])

    ax = _axes(ax)
    ax.fill_between(at, *linear, facecolor="#dbe9f6", edgecolor="C0", label="linear relaxation")
    if not np.allclose(convex, [np.interp(at, x, side) for side in hull], rtol=0, atol=5e-3 * np.ptp(y)):
        ax.plot(at, convex.T, "-.", color="C2", label=["convex relaxation", None])
    ax.plot(x, y, color="black", label=str(term))
    ax.plot(x, hull.T, "--", color="C3", label=["envelopes", None])
    ax.set(xlabel=variables[0].name)
    ax.locator_params(nbins=6)
    ax.legend()
    return ax


def _convex_envelope(x: Any, y: Any) -> Any:
    """The lower hull of points in order of x, at each x."""
    hull: list[int] = []
    for k in range(len(x)):
        while len(hull) > 1:
            i, j = hull[-2:]
            if (y[j] - y[i]) * (x[k] - x[i]) < (y[k] - y[i]) * (x[j] - x[i]):
                break
            hull.pop()
        hull.append(k)
    return np.interp(x, x[hull], y[hull])
