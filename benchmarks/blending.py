"""The thirteen blending problems of Table 3.1 in Liberti's thesis (2004), in two formulations.

The figures are those published by Haverly (1978); Foulds, Haugland and Jörnsten (1992); Ben-Tal, Eiger
and Gershovitz (1994); and Adhya, Tawarmalani and Sahinidis (1999). The thesis calls Adhya 1 to 4
"example 1" to "example 4". Every pool feeds every product; a bypass stream is a pool with one input.
"""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo


@dataclass(frozen=True)
class Input:
    cost: float
    qualities: tuple[float, ...]
    cap: float | None = None


@dataclass(frozen=True)
class Product:
    price: float
    demand: float
    max_qualities: tuple[float, ...]


@dataclass(frozen=True)
class Problem:
    name: str
    pools: tuple[tuple[Input, ...], ...]
    products: tuple[Product, ...]
    optimum: float


def _foulds(name: str, grades: tuple[tuple[int, ...], ...]) -> Problem:
    """Foulds 3 to 5 share their products and eleven grades of input, and differ in each pool's grades."""
    pools = tuple(tuple(Input(20 - g, ((10 + g) / 10,)) for g in pool) for pool in grades)
    products = tuple(Product(20 - k / 2, 1, ((21 + k) / 20,)) for k in range(16))
    return Problem(name, pools, products, -8)


PROBLEMS = (
    Problem(
        "Haverly 1",
        ((Input(6, (3,)), Input(16, (1,))), (Input(10, (2,)),)),
        (Product(9, 100, (2.5,)), Product(15, 200, (1.5,))),
        -400,
    ),
    Problem(
        "Haverly 2",
        ((Input(6, (3,)), Input(16, (1,))), (Input(10, (2,)),)),
        (Product(9, 600, (2.5,)), Product(15, 200, (1.5,))),
        -600,
    ),
    Problem(
        "Haverly 3",
        ((Input(6, (3,)), Input(13, (1,))), (Input(10, (2,)),)),
        (Product(9, 100, (2.5,)), Product(15, 200, (1.5,))),
        -750,
    ),
    Problem(
        "Foulds 2",
        (
            (Input(6, (3,)), Input(16, (1,))),
            (Input(3, (3.5,)), Input(13, (1.5,))),
            (Input(10, (2,)),),
            (Input(7, (2.5,)),),
        ),
        (Product(9, 100, (2.5,)), Product(15, 200, (1.5,)), Product(6, 100, (3,)), Product(12, 200, (2,))),
        -1100,
    ),
    _foulds(
        "Foulds 3",
        (
            (0, 1, 2, 3),
            (1, 2, 3, 4),
            (2, 3, 4, 5),
            (3, 4, 5, 6),
            (4, 5, 6, 7),
            (5, 6, 7, 8),
            (6, 7, 8, 9),
            (7, 8, 9, 10),
        ),
    ),
    _foulds(
        "Foulds 4",
        (
            (0, 3, 6, 9),
            (1, 4, 7, 10),
            (1, 2, 4, 5),
            (2, 3, 5, 6),
            (2, 4, 5, 7),
            (3, 5, 6, 8),
            (3, 6, 7, 8),
            (4, 7, 8, 9),
        ),
    ),
    _foulds(
        "Foulds 5",
        (
            (0, 1, 2, 3, 7, 8, 9, 10),
            (1, 2, 3, 4, 6, 7, 8, 9),
            (3, 4, 5, 6, 7, 8, 9, 10),
            (0, 1, 2, 3, 4, 5, 6, 7),
        ),
    ),
    Problem(
        "Ben-Tal 4",
        ((Input(6, (3,)), Input(15, (1,), cap=50), Input(16, (1,))), (Input(10, (2,)),)),
        (Product(9, 100, (2.5,)), Product(15, 200, (1.5,))),
        -450,
    ),
    Problem(
        "Ben-Tal 5",
        ((Input(6, (3, 1)), Input(16, (1, 3)), Input(15, (1.2, 5)), Input(12, (1.5, 2.5))),) * 3
        + ((Input(10, (2, 2.5)),),),
        (
            Product(18, 100, (2.5, 2)),
            Product(15, 200, (1.5, 2.5)),
            Product(19, 100, (2, 2.6)),
            Product(16, 100, (2, 2)),
            Product(14, 100, (2, 2)),
        ),
        -3500,
    ),
    Problem(
        "Adhya 1",
        (
            (Input(7, (1, 6, 4, 0.5)), Input(3, (4, 1, 3, 2))),
            (Input(2, (4, 5.5, 3, 0.9)), Input(10, (3, 3, 3, 1)), Input(5, (1, 2.7, 4, 1.6))),
        ),
        (
            Product(16, 10, (3, 3, 3.25, 0.75)),
            Product(25, 25, (4, 2.5, 3.5, 1.5)),
            Product(15, 30, (1.5, 5.5, 3.9, 0.8)),
            Product(10, 10, (3, 4, 4, 1.8)),
        ),
        -549.8031,
    ),
    Problem(
        "Adhya 2",
        (
            (Input(7, (1, 6, 4, 0.5, 5, 9)), Input(3, (4, 1, 3, 2, 4, 4))),
            (
                Input(2, (4, 5.5, 3, 0.9, 7, 10)),
                Input(10, (3, 3, 3, 1, 3, 4)),
                Input(5, (1, 2.7, 4, 1.6, 3, 7)),
            ),
        ),
        (
            Product(16, 10, (3, 3, 3.25, 0.75, 6, 5)),
            Product(25, 25, (4, 2.5, 3.5, 1.5, 7, 6)),
            Product(15, 30, (1.5, 5.5, 3.9, 0.8, 7, 6)),
            Product(10, 10, (3, 4, 4, 1.8, 8, 6)),
        ),
        -549.8031,
    ),
    Problem(
        "Adhya 3",
        (
            (Input(7, (1, 6, 4, 0.5, 5, 9)), Input(3, (4, 1, 3, 2, 4, 4))),
            (
                Input(2, (4, 5.5, 3, 0.9, 7, 10)),
                Input(10, (3, 3, 3, 1, 3, 4)),
                Input(5, (1, 2.7, 4, 1.6, 3, 7)),
            ),
            (
                Input(5, (1.8, 2.7, 4, 3.5, 6.1, 3)),
                Input(9, (5, 1, 1.7, 2.9, 3.5, 2.9)),
                Input(11, (3, 3, 3, 1, 5, 2)),
            ),
        ),
        (
            Product(16, 10, (3, 3, 3.25, 0.75, 6, 5)),
            Product(25, 25, (4, 2.5, 3.5, 1.5, 7, 6)),
            Product(15, 30, (1.5, 5.5, 3.9, 0.8, 7, 6)),
            Product(10, 10, (3, 4, 4, 1.8, 8, 6)),
        ),
        -561.0447,
    ),
    Problem(
        "Adhya 4",
        (
            (
                Input(15, (0.5, 1.9, 1.3, 1)),
                Input(7, (1.4, 1.8, 1.7, 1.6)),
                Input(4, (1.2, 1.9, 1.4, 1.4)),
                Input(5, (1.5, 1.2, 1.7, 1.3)),
            ),
            (
                Input(6, (1.6, 1.8, 1.6, 2)),
                Input(3, (1.2, 1.1, 1.4, 2)),
                Input(5, (1.5, 1.5, 1.5, 1.5)),
                Input(5, (1.4, 1.6, 1.2, 1.6)),
            ),
        ),
        (
            Product(10, 15, (1.2, 1.7, 1.4, 1.7)),
            Product(25, 25, (1.4, 1.3, 1.8, 1.4)),
            Product(30, 10, (1.3, 1.3, 1.9, 1.9)),
            Product(6, 20, (1.2, 1.1, 1.7, 1.6)),
            Product(10, 15, (1.6, 1.9, 2, 2.5)),
        ),
        -877.6457,
    ),
)


def _network(problem: Problem, formulation: str) -> pyo.ConcreteModel:
    """What both formulations share: the sets, the flows x from pools to products, and the demands (3.30)."""
    products = problem.products
    m = pyo.ConcreteModel(name=f"{problem.name} ({formulation})")
    m.pools = pyo.Set(initialize=range(len(problem.pools)))
    m.products = pyo.Set(initialize=range(len(products)))
    m.qualities = pyo.Set(initialize=range(len(products[0].max_qualities)))
    m.inputs = pyo.Set(initialize=list(_inputs(problem)), dimen=2)
    m.x = pyo.Var(m.pools, m.products, bounds=lambda _, j, k: (0, products[k].demand))
    m.demand = pyo.Constraint(m.products, rule=lambda m, k: _delivered(m, k) <= products[k].demand)
    return m


def _inputs(problem: Problem) -> dict[tuple[int, int], Input]:
    """Input i of pool j, by (i, j)."""
    return {(i, j): stream for j, pool in enumerate(problem.pools) for i, stream in enumerate(pool)}


def _delivered(m: pyo.ConcreteModel, k: int) -> Any:
    return sum(m.x[j, k] for j in m.pools)


def _revenue(m: pyo.ConcreteModel, problem: Problem) -> Any:
    return sum(product.price * _delivered(m, k) for k, product in enumerate(problem.products))


def p_formulation(problem: Problem) -> pyo.ConcreteModel:
    """The thesis's (3.27)-(3.32), in input flows f, pool qualities q and product flows x."""
    m = _network(problem, "p")
    inputs, pools, products = _inputs(problem), problem.pools, problem.products
    total = sum(product.demand for product in products)

    def quality_range(_: pyo.ConcreteModel, j: int, w: int) -> tuple[float, float]:
        values = [stream.qualities[w] for stream in inputs.values()]
        return min(values), max(values)

    def outflow(j: int) -> Any:
        return sum(m.x[j, k] for k in m.products)

    def mass_balance(m: pyo.ConcreteModel, j: int) -> Any:  # (3.28)
        return sum(m.f[i, j] for i in range(len(pools[j]))) - outflow(j) == 0

    def quality_balance(m: pyo.ConcreteModel, j: int, w: int) -> Any:  # (3.29)
        # The product stays undistributed: reduction constraints are to recover what that loses.
        inflow = sum(stream.qualities[w] * m.f[i, j] for i, stream in enumerate(pools[j]))
        return m.q[j, w] * outflow(j) - inflow == 0

    def specification(m: pyo.ConcreteModel, k: int, w: int) -> Any:  # (3.31)
        content = sum(m.q[j, w] * m.x[j, k] for j in m.pools)
        return content - products[k].max_qualities[w] * _delivered(m, k) <= 0

    m.f = pyo.Var(m.inputs, bounds={ij: (0, total if s.cap is None else s.cap) for ij, s in inputs.items()})
    m.q = pyo.Var(m.pools, m.qualities, bounds=quality_range)
    m.mass_balance = pyo.Constraint(m.pools, rule=mass_balance)
    m.quality_balance = pyo.Constraint(m.pools, m.qualities, rule=quality_balance)
    m.specification = pyo.Constraint(m.products, m.qualities, rule=specification)
    cost = sum(stream.cost * m.f[ij] for ij, stream in inputs.items())
    m.objective = pyo.Objective(expr=cost - _revenue(m, problem))  # (3.27)
    return m


def pq_formulation(problem: Problem) -> pyo.ConcreteModel:
    """The pq-formulation, in each input's share y of its pool, product flows x and path flows v = y x."""
    m = _network(problem, "pq")
    inputs, pools, products = _inputs(problem), problem.pools, problem.products
    total = sum(product.demand for product in products)

    def drawn(i: int, j: int) -> Any:
        return sum(m.v[i, j, k] for k in m.products)

    def specification(m: pyo.ConcreteModel, k: int, w: int) -> Any:
        content = sum(stream.qualities[w] * m.v[i, j, k] for (i, j), stream in inputs.items())
        return content - products[k].max_qualities[w] * _delivered(m, k) <= 0

    m.y = pyo.Var(m.inputs, bounds=(0, 1))
    m.v = pyo.Var(m.inputs, m.products, bounds=lambda _, i, j, k: (0, products[k].demand))
    m.shares = pyo.Constraint(m.pools, rule=lambda m, j: sum(m.y[i, j] for i in range(len(pools[j]))) == 1)
    m.path = pyo.Constraint(
        m.inputs, m.products, rule=lambda m, i, j, k: m.v[i, j, k] == m.y[i, j] * m.x[j, k]
    )
    m.specification = pyo.Constraint(m.products, m.qualities, rule=specification)
    capped = [ij for ij, stream in inputs.items() if stream.cap is not None]
    m.supply = pyo.Constraint(capped, rule=lambda _, i, j: drawn(i, j) <= inputs[i, j].cap)
    # These two families are redundant in the model and tighten its relaxation; they turn q into pq.
    m.path_balance = pyo.Constraint(
        m.pools, m.products, rule=lambda m, j, k: sum(m.v[i, j, k] for i in range(len(pools[j]))) == m.x[j, k]
    )
    m.pool_capacity = pyo.Constraint(m.inputs, rule=lambda m, i, j: drawn(i, j) <= total * m.y[i, j])
    cost = sum(stream.cost * drawn(i, j) for (i, j), stream in inputs.items())
    m.objective = pyo.Objective(expr=cost - _revenue(m, problem))
    return m
