import math

import numpy as np
import pyomo.environ as pyo
import pytest
from transformed import move_to, random_model

from benchmarks.blending import PROBLEMS, p_formulation
from pyomo_sbb.api import LocalAnswer, LpAnswer, LpStatus, StandardForm


def ordered(form, point):
    return point[[variable.index() for variable in form.variables]]


@pytest.mark.parametrize("seed", range(15))
def test_a_feasible_point_satisfies_the_arrays_the_triplets_and_the_relaxation(seed):
    model, points = random_model(seed, functions=True)
    form = StandardForm(model)
    x = ordered(form, points[0])
    z = form.lift(x)
    move_to(model, points[0])
    assert form.sign * z[form.objective] == pytest.approx(pyo.value(model.goal))
    for rows in (form, form.relaxation(), form.relaxation(x - 0.01, x + 0.02)):
        activity = rows.matrix.dense() @ z
        assert (rows.row_lower - 1e-7 <= activity).all() and (activity <= rows.row_upper + 1e-7).all()
        assert (rows.lower - 1e-9 <= z).all() and (z <= rows.upper + 1e-9).all()
    defined = {k: z[i] * z[j] for i, j, k in form.products} | {k: z[i] / z[j] for i, j, k in form.quotients}
    defined |= {k: z[i] ** z[j] for i, j, k in form.general_powers} | {
        k: z[i] ** p for i, k, p in form.powers
    }
    defined |= {k: getattr(math, name, abs)(z[i]) for i, k, name in form.functions}
    assert z[list(defined)] == pytest.approx(list(defined.values()))
    assert len(defined) + len(form.row_lower) - len(form.constraints) == len(z) - form.n_original


@pytest.mark.parametrize("seed", range(15))
def test_values_are_pyomos_and_derivatives_match_differences(seed):
    model, points = random_model(seed, functions=True)
    form = StandardForm(model)
    x, weights = ordered(form, points[0]), np.random.default_rng(seed).normal(size=len(form.constraints))
    move_to(model, points[0])
    goal, bodies = form.values(x)
    assert [goal, *bodies] == pytest.approx([pyo.value(model.goal), *(c() for c in form.constraints)])

    def differences(function):
        return np.transpose([(function(x + h) - function(x - h)) / 2e-7 for h in 1e-7 * np.eye(len(x))])

    close = {"rel": 1e-4, "abs": 1e-4}
    assert form.gradient(x) == pytest.approx(differences(lambda x: form.values(x)[0]), **close)
    assert form.jacobian(x).dense() == pytest.approx(differences(lambda x: form.values(x)[1]), **close)
    second = differences(lambda x: 2 * form.gradient(x) + weights @ form.jacobian(x).dense())
    assert form.hessian(x, weights, 2).dense() == pytest.approx(np.tril(second), **close)


def linprog(cost, matrix, row_lower, row_upper, lower, upper):
    """SciPy's answer, and the duals by row."""
    optimize = pytest.importorskip("scipy.optimize")
    limits = np.concatenate([row_upper, -row_lower])
    finite, duals = np.isfinite(limits), np.zeros(len(limits))
    answer = optimize.linprog(
        cost, np.vstack([matrix, -matrix])[finite], limits[finite], bounds=np.transpose([lower, upper])
    )
    duals[finite] = answer.ineqlin.marginals if answer.success else 0
    return answer, duals[: len(matrix)] - duals[len(matrix) :]


def test_the_relaxation_gives_the_root_bound():
    lp = StandardForm(p_formulation(PROBLEMS[0])).relaxation()
    assert linprog(lp.cost, lp.matrix.dense(), *lp[2:])[0].fun == pytest.approx(-1740)


def test_wrong_arguments_are_named():
    form = StandardForm(p_formulation(PROBLEMS[0]))
    with pytest.raises(ValueError, match=r"'x' must have the shape \(9,\)"):
        form.lift([1, 2])
    with pytest.raises(ValueError, match=r"bounds of 'f\[0,0\]'"):
        form.relaxation(np.ones(9), np.zeros(9))


def test_an_lp_solver_of_ones_own_proves_the_optimum():
    solves = []

    class Scipy:
        def __init__(self, clock):
            pass

        def load(self, cost, lower, upper, rows, basis):
            self.matrix, self.limits = np.zeros((0, len(cost))), np.zeros((2, 0))
            self.set_cost(cost)
            self.set_bounds(lower, upper)
            self.add_rows(rows)

        def add_rows(self, rows):
            new = np.zeros((len(rows.lower), len(self.cost)))
            np.add.at(new, (np.repeat(np.arange(len(new)), np.diff(rows.start)), rows.column), rows.value)
            self.matrix = np.vstack([self.matrix, new])
            self.limits = np.hstack([self.limits, [rows.lower, rows.upper]])

        def set_bounds(self, lower, upper):
            self.box = lower.copy(), upper.copy()

        def set_cost(self, cost):
            self.cost = cost.copy()

        def solve(self, cutoff, iteration_limit, careful):
            answer, duals = linprog(self.cost, self.matrix, *self.limits, *self.box)
            solves.append(answer.success)
            if answer.success:
                return LpAnswer(LpStatus.OPTIMAL, answer.x, duals)
            # The duals of the least total violation are a ray.
            slack, (lower, upper) = np.eye(len(self.matrix)), self.box
            ones = np.ones(2 * len(slack))
            _, ray = linprog(
                *(np.append(0 * self.cost, ones), np.hstack([self.matrix, slack, -slack]), *self.limits),
                *(np.append(lower, 0 * ones), np.append(upper, np.inf * ones)),
            )
            return LpAnswer(LpStatus.INFEASIBLE, duals=ray)

        def basis(self, without):
            return None

    model = p_formulation(PROBLEMS[0])
    results = pyo.SolverFactory("sbb").solve(model, options={"lp_solver": Scipy, "node_limit": 200})
    pyo.assert_optimal_termination(results)
    assert any(solves) and pyo.value(model.objective) == pytest.approx(-400, rel=1e-4)


def test_a_local_solver_of_ones_own_is_called_and_not_believed():
    problems = []

    def stay_at_upper_bounds(problem, iteration_limit, clock):
        problems.append(problem)
        return LocalAnswer(problem.upper.copy())

    model = p_formulation(PROBLEMS[0])
    options = {"local_solver": stay_at_upper_bounds, "local_solves": "always", "lp_heuristics": False}
    pyo.assert_optimal_termination(pyo.SolverFactory("sbb").solve(model, options=options))
    assert problems and pyo.value(model.objective) == pytest.approx(-400, rel=1e-4)
