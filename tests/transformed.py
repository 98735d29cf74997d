"""Random models with known feasible points, and ways to judge what a transformation made of them."""

import io
import math

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.repn import generate_standard_repn

import pyomo_sbb  # noqa: F401 (registers the transformations)

FUNCTIONS = [
    *(pyo.exp, pyo.sin, pyo.cos, pyo.atan, pyo.tanh, pyo.sinh, pyo.cosh, pyo.asinh, abs, pyo.floor, pyo.ceil),
    *(lambda a: a**3, lambda a: a**4, lambda a: a**5, lambda a: 2**a, lambda a: 1 / (a + 0.1)),
    *(lambda a: pyo.log(a + 1.5), lambda a: pyo.sqrt(a + 1.5), lambda a: (a + 1.5) ** 1.5),
    *(lambda a: pyo.asin(a / 1.5), lambda a: (a + 1.5) ** a),
]


def apply(name, model, **options):
    return pyo.TransformationFactory(name).apply_to(model, **options)


def printed(model):
    text = io.StringIO()
    model.pprint(ostream=text)
    return text.getvalue()


def active(model, ctype=pyo.Constraint):
    return list(model.component_data_objects(ctype, active=True))


def violation(model):
    """The most by which the variables' values break an active constraint or a bound."""
    sides = [(c.lb, pyo.value(c.body), c.ub) for c in active(model)]
    sides += [(v.lb, v.value, v.ub) for v in active(model, pyo.Var) if v.value is not None]
    excess = [low - v for low, v, _ in sides if low is not None]
    return max([0, *excess, *(v - high for _, v, high in sides if high is not None)])


def objective(model):
    (goal,) = active(model, pyo.Objective)
    return pyo.value(goal)


def is_linear(model):
    parts = [c.body for c in active(model)] + [goal.expr for goal in active(model, pyo.Objective)]
    return all(pyo.polynomial_degree(part) in (0, 1) for part in parts)


def move_to(model, point):
    """Give x these values, and each added variable that of its expression."""
    model.x.set_values(dict(enumerate(point.tolist())), skip_validation=True)
    for block in active(model, pyo.Block):
        for w in block.w.values():
            w.set_value(pyo.value(block.stands_for(w)), skip_validation=True)


def random_model(seed, functions=False):
    """A model, and points that are feasible in it. Some of its equalities are dependent."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 7))
    matrix = rng.integers(-3, 4, (rng.integers(1, n), n)) * (rng.random(n) < 0.8) * 1.0
    centre = rng.uniform(-0.6, 0.6, n)
    free = np.linalg.svd(matrix)[2][np.linalg.matrix_rank(matrix) :]
    steps = rng.normal(size=(4, len(free))) @ free
    points = centre + 0.6 * steps / abs(steps).max(axis=1, keepdims=True)
    matrix = np.vstack([matrix, matrix[0], 0.3 * matrix[0] - 0.7 * matrix[-1]])

    m = pyo.ConcreteModel()
    bounds = np.transpose([points.min(0) - rng.uniform(0.01, 1, n), points.max(0) + rng.uniform(0.01, 1, n)])
    m.x = pyo.Var(range(n), bounds=dict(enumerate(map(tuple, bounds.tolist()))))
    if seed % 5 == 0:
        m.x[0].setub(None)
    m.c = pyo.ConstraintList()
    for row in matrix[matrix.any(axis=1)]:
        m.c.add(sum(float(a) * m.x[j] for j, a in enumerate(row) if a) == float(row @ centre))

    def term():
        x, y, z = (m.x[j] for j in rng.integers(n, size=3).tolist())
        if functions and rng.random() < 0.5:
            return FUNCTIONS[rng.integers(len(FUNCTIONS))](x) * (y if rng.random() < 0.3 else 1)
        return [x * y, x * y, x * y, x**2, x * (y + 2 * z), x * y * z, x / (y + 3), x / y][rng.integers(8)]

    def expression():
        return sum(int(rng.choice([-2, -1, 1, 3])) * term() for _ in range(rng.integers(1, 2 * n)))

    for body in [expression() for _ in range(3)]:
        values = []
        for point in points:
            move_to(m, point)
            values.append(pyo.value(body))
        m.c.add((min(values) - 1e-9, body, max(values) + 1e-9))
    m.goal = pyo.Objective(expr=expression(), sense=pyo.maximize if seed % 2 else pyo.minimize)
    return m, points


def determined_values(model, block):
    """Solve the block's equalities for its variables, one definition or one linear system at a time.

    Returns False if they leave a variable open: then a feasible point need not map back.
    """
    unknown, equalities = ComponentSet(block.w.values()), [c for c in active(block) if c.equality]
    for variable in active(model, pyo.Var):
        variable.fixed = variable not in unknown
    while unknown:
        columns, matrix, side = list(unknown), [], []
        place = {id(v): k for k, v in enumerate(columns)}
        for constraint in equalities + [c for c in active(model) if c.equality and c.parent_block() is model]:
            repn = generate_standard_repn(constraint.body, quadratic=False)
            if repn.is_linear():
                matrix.append(np.zeros(len(columns)))
                matrix[-1][[place[id(v)] for v in repn.linear_vars]] = repn.linear_coefs
                side.append(constraint.ub - repn.constant)
        inverse = np.linalg.pinv(np.array(matrix), 1e-11)
        settled = np.flatnonzero(np.diag(inverse @ np.array(matrix)) > 1 - 1e-9)
        if not len(settled):
            break
        for k in settled:
            columns[k].fix(float(inverse[k] @ side), skip_validation=True)
            unknown.remove(columns[k])
    model.unfix_all_vars()
    return not unknown


def highs_bound(model, solver="highs"):
    results = pyo.SolverFactory(solver).solve(model, load_solutions=False)
    if results.solver.termination_condition == pyo.TerminationCondition.infeasible:
        return math.inf
    pyo.assert_optimal_termination(results)
    model.solutions.load_from(results)
    return objective(model)


def global_optimum(model, **options):
    pyo.assert_optimal_termination(
        pyo.SolverFactory("sbb").solve(model, options={"time_limit": 20, **options})
    )
    return objective(model)
