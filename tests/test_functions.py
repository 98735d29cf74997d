"""Every entry of the function table, and every other kind of term, on sampled boxes."""

import inspect
import math

import numpy as np
import pytest
from sampling import INF, excess, interval, one_term, within

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.curves import Curve, tangent_ratio
from pyomo_sbb.form.form import CURVED, FLOOR, POWER, PRODUCT, QUOTIENT, SQUARE
from pyomo_sbb.form.functions import FUNCTIONS, table_jet
from pyomo_sbb.form.shapes import shapes
from pyomo_sbb.relax.recipes import ENVELOPE, MCCORMICK, OVER, UNDER, join, recipes
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tighten.fbbt import Propagator

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

BOXES = 60
PARAMETERS = {
    "power": [(p,) for p in (3, 4, 5, 21, -1, -2, -3, 0.5, 0.01, 1.5, 1.001, 7.3, -0.5, -2.6)],
    "polynomial": [
        (0, -1, 0, 1),
        (0, 1, 0, 1),
        (0, -4, 6, -4, 1),  # a triple root of the slope
        (0, 0.3, -5, 0, 1),
        (0, 0, 2, 0, -1.05, 0, 1 / 6),
        (0, 1e4, -3, 0, 1e-3, 1),
        (0, -13068, 13132, -6769, 1960, -322, 28, -1, 1e-3),
    ],
}
CURVES = [Curve(name, tuple(map(float, p))) for name in FUNCTIONS for p in PARAMETERS.get(name, [()])]
REFERENCE = {
    "power": lambda x, p: x ** p[0],
    "polynomial": lambda x, p: np.polyval(p[::-1], x),
    "xlogx": lambda x, _: np.where(x == 0, 0, x * np.log(x)),
    "xabsx": lambda x, _: x * abs(x),
    "logistic": lambda x, _: 1 / (1 + np.exp(-x)),
    "softplus": lambda x, _: np.logaddexp(0, x),
    "hypot": lambda x, _: np.hypot(1, x),
    "saturation": lambda x, _: x / (1 + x),
    "logmean": lambda x, _: np.where(x == 1, 1, (x - 1) / np.log(x)),
}
OPERATIONS = {
    PRODUCT: np.multiply,
    QUOTIENT: np.divide,
    POWER: np.power,
    SQUARE: lambda x, _: x * x,
    FLOOR: lambda x, _: np.floor(x),
}
every_curve = pytest.mark.parametrize("curve", CURVES, ids=lambda c: f"{c.name}{list(c.parameters) or ''}")
every_term = pytest.mark.parametrize(
    ("op", "curve"), [(op, None) for op in OPERATIONS] + [(CURVED, curve) for curve in CURVES], ids=str
)


def reference(curve, x):
    """By NumPy, in extended precision where the machine has it."""
    x, name = np.asarray(x, np.longdouble), curve.name
    if name in REFERENCE:
        return REFERENCE[name](x, curve.parameters).astype(float)
    return getattr(np, "arc" + name[1:] if name[0] == "a" and name != "abs" else name)(x).astype(float)


def graph(generator, op, curve):
    """A box, and the columns (x, y, w, objective) of points on the term's graph within it."""
    (xl, xu), (yl, yu) = interval(generator), interval(generator)
    x, y = within(generator, xl, xu), within(generator, yl, yu)
    y = generator.choice(y, len(x))
    y[::2] = y[::2].round().clip(yl, yu)
    w = reference(curve, x) if op == CURVED else OPERATIONS[op](x, y)
    z = np.array([x, y, w, w])[:, np.isfinite(w) & ((abs(w) > 1e-290) | (x == 0) | (op == FLOOR))]
    return np.array([xl, yl, -INF, -INF]), np.array([xu, yu, INF, INF]), z


@every_term
def test_images_and_inverse_images_lose_no_point(op, curve):
    generator, propagator = np.random.default_rng(1), Propagator(one_term(op, curve))
    for _ in range(2 * BOXES):
        lower, upper, z = graph(generator, op, curve)
        if not z.size:
            continue
        a, b = np.sort(generator.choice(z[2], 2))
        lower[2], upper[2] = [(-INF, INF), (a, INF), (-INF, b), (a, b), (a, a)][generator.integers(5)]
        z, box = z[:, (lower[2] <= z[2]) & (z[2] <= upper[2])], (lower.tolist(), upper.tolist())
        assert propagator.tighten(Box(lower, upper)), box
        # A product or quotient is rounded, so that its factors fit it only to within rounding.
        slack = abs(z) * (0 if op in (CURVED, FLOOR) else 1e-15)
        assert (z + slack >= lower[:, None]).all() and (z - slack <= upper[:, None]).all(), box


@every_term
def test_estimators_hold(op, curve):
    generator, form = np.random.default_rng(2), one_term(op, curve)
    propagator, term = Propagator(form), np.array([2])
    for alpha in (False, True)[: 1 + (op == CURVED and curve.name == "power")]:
        relaxation = Relaxation(form, form.box, alpha=alpha)
        for _ in range(BOXES):
            lower, upper, z = graph(generator, op, curve)
            if not z.size:
                continue
            lower, upper = propagator.ranges(Box(lower, upper))
            points = np.concatenate([[-INF, INF, np.nan], generator.choice(z[0], 5)])
            if op in (PRODUCT, QUOTIENT, POWER):
                chosen = [
                    recipes(MCCORMICK, term, side, choice) for side in (UNDER, OVER) for choice in (0, 1)
                ]
            else:
                chosen = [recipes(ENVELOPE, term.repeat(8), side, point=points) for side in (UNDER, OVER)]
            assert excess(relaxation.rows(join(chosen), Box(lower, upper)), z).max() < 1e-15, (lower, upper)


def lines(curve, low, high, side, points):
    """The slopes and intercepts of the lines under the curve (or its negative) that are asked for."""
    form, points = one_term(CURVED, curve), np.array(points, float)
    rows = Relaxation(form, form.box).rows(
        recipes(ENVELOPE, np.full(len(points), 2), side, point=points),
        Box(np.array([low, 0, -INF, -INF]), np.array([high, 0, INF, INF])),
    )
    on_x = np.where(rows.matrix.column == 0, rows.matrix.value, 0.0)
    return -np.bincount(rows.matrix.entry_rows(), on_x, len(points)), rows.lower


def lower_hull(x, y):
    hull = []
    for point in zip(x.tolist(), y.tolist(), strict=True):
        while len(hull) > 1:
            (ax, ay), (bx, by) = hull[-2:]
            if (bx - ax) * (point[1] - ay) > (by - ay) * (point[0] - ax):
                break
            hull.pop()
        hull.append(point)
    return np.transpose(hull)


@every_curve
def test_lines_touch_the_envelope(curve):
    generator, tried = np.random.default_rng(3), 0
    for _ in range(2000):
        low, high = np.sort(generator.uniform(-1, 1, 2) * generator.choice([1, 3, 9]))
        x = np.sort(np.append(np.linspace(low, high, 2001), [0.0] * bool(low < 0 < high)))
        y = reference(curve, x)
        if not abs(np.diff(y) / np.diff(x)).max() < (100 if curve.name in ("tan", "saturation") else 1e7):
            continue
        for side, sign in ((UNDER, 1), (OVER, -1)):
            points = np.append(generator.uniform(low, high, 6), [low, high])
            slope, intercept = lines(curve, low, high, side, points)
            envelope = np.interp(points, *lower_hull(x, sign * y))
            # The grid's hull lies above the envelope by at most the grid's second differences.
            room = abs(np.diff(y, 2)).max() if 0.0 not in x else np.ptp(y) * 1e-4
            assert (slope * points + intercept >= envelope - room - 1e-7 * abs(y).max()).all(), (
                low,
                high,
                side,
            )
        if (tried := tried + 1) == 6:
            return
    pytest.fail("no box lies within the domain")


@pytest.mark.parametrize(
    ("curve", "box", "side", "point", "line"),
    [
        (Curve("power", (3.0,)), (-2, INF), UNDER, 0, (3, -2)),
        (Curve("power", (3.0,)), (-INF, 2), OVER, 0, (-3, -2)),
        (Curve("power", (0.5,)), (0, 4), UNDER, 0, (0.5, 0)),
        (Curve("power", (0.5,)), (1, INF), UNDER, 2, (0, 1)),
        (Curve("power", (-2.0,)), (-1, 1), UNDER, 0.5, (0, 1)),
        (Curve("abs"), (-1, INF), OVER, 0, (-1, -2)),
        (Curve("polynomial", (0.0, 1.0, -2.0, 0.0, 1.0)), (-INF, INF), UNDER, 0, (1, -1)),
        (Curve("atan"), (-INF, INF), UNDER, 3, (0, -math.pi / 2)),
        (Curve("log"), (-5, 2), OVER, 1, (-1, 1)),
    ],
)
def test_lines_over_poles_edges_and_missing_ends(curve, box, side, point, line):
    assert np.ravel(lines(curve, *box, side, [point])) == pytest.approx(line, abs=1e-4)


@pytest.mark.parametrize("k", [1, 2, 3, 7])
@pytest.mark.parametrize(("a", "b"), [(-1, 1), (-1.2, 1.1), (-2, 0.5), (-0.3, 1.5)])
def test_odd_powers_have_the_rows_of_table_4_2(k, a, b):
    n, r = 2 * k + 1, tangent_ratio(k)
    assert (n - 1) * r**n - n * r ** (n - 1) + 1 == pytest.approx(0, abs=1e-14) and -1 < r < 0
    big_r, chord = (r**n - 1) / (r - 1), (b**n - a**n) / (b - a)
    for side, sign, near, far in ((UNDER, 1, a, b), (OVER, -1, b, a)):
        if sign * r * near < sign * far:
            expected = [
                (big_r * near ** (n - 1), near**n * (1 - big_r)),
                (n * far ** (n - 1), (1 - n) * far**n),
            ]
        else:
            expected = [(chord, a**n - chord * a)] * 2
        found = np.transpose(lines(Curve("power", (float(n),)), a, b, side, [near, far]))
        assert found == pytest.approx(sign * np.array(expected), rel=1e-9, abs=1e-11)


@every_curve
def test_values_and_derivatives(curve):
    points, step = np.random.default_rng(4).uniform(-3, 3, 100), 1e-6
    points = points[np.isfinite(reference(curve, points - 0.01) + reference(curve, points + 0.01))]
    points = points[abs(points) > 0.05]
    before, here, after = (np.array([curve.at(x + h) for x in points]) for h in (-step, 0, step))
    assert len(points) > 10
    assert here[:, 0] == pytest.approx(reference(curve, points), rel=1e-11)
    assert here[:, 1:] == pytest.approx((after - before)[:, :2] / (2 * step), rel=1e-5, abs=1e-5)


def test_compiled_functions_have_distinct_names():
    """Kernels cached by different processes are linked by name."""
    functions = [table_jet]
    for function in functions:
        functions += filter(callable, inspect.getclosurevars(function).nonlocals.values())
    assert len({function.__qualname__ for function in functions}) == len(functions) > len(FUNCTIONS)


@every_curve
def test_shapes_hold_over_the_box(curve):
    generator, form = np.random.default_rng(5), one_term(CURVED, curve)
    for _ in range(BOXES):
        low, high = np.sort(generator.normal(size=2) * 3)
        shape = shapes(form, Box(np.array([low, 0, -INF, -INF]), np.array([high, 0, INF, INF])))
        y = reference(curve, np.linspace(low, high, 50))
        assert np.isfinite(y).all() or not shape.defined[2]
        noise = 1e-12 * np.nanmax(abs(y), initial=0)
        assert not (shape.by_left[2] * np.diff(y) < -noise).any()
        assert not (shape.bend[2] * np.diff(y, 2) < -noise).any()


@every_curve
def test_intervals_are_tight(curve):
    generator, propagator = np.random.default_rng(6), Propagator(one_term(CURVED, curve))
    for _ in range(BOXES):
        low, high = np.sort(generator.normal(size=2) * 3)
        x = np.linspace(low, high, 2001)
        y = reference(curve, x)
        if not abs(np.diff(y)).max() < 0.01 * np.ptp(y):
            continue
        room = abs(np.diff(y)).max()
        limit = generator.choice(y[1:-1])
        lower, upper = np.array([low, 0, limit, -INF]), np.array([high, 0, INF, INF])
        assert propagator.tighten(Box(lower, upper))
        assert upper[2] <= y.max() + room
        near = x[y >= limit - room]
        assert near.min() - (x[1] - x[0]) <= lower[0] and upper[0] <= near.max() + (x[1] - x[0])
