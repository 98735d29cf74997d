import itertools

import networkx as nx
import numpy as np
import pytest
from transformed import random_model

from pyomo_sbb.clock import Clock, Stopped
from pyomo_sbb.form.matching import Matching
from pyomo_sbb.form.values import lift
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.reformulate import unified
from pyomo_sbb.reformulate.rank import pivots
from pyomo_sbb.reformulate.reduction import multiplied, per_variable
from pyomo_sbb.reformulate.standardize import Rules, standardize


def oracle(neighbours):
    """The rows that some maximum matching leaves unmatched, by networkx."""

    def matched(rows):
        graph = nx.Graph((("row", i), ("column", j)) for i in rows for j in neighbours[i])
        top = [node for node in graph if node[0] == "row"]
        return len(nx.bipartite.hopcroft_karp_matching(graph, top))

    size = matched(neighbours)
    return sorted(i for i in neighbours if matched(neighbours.keys() - {i}) == size)


def sparse_rows(rng, height, width):
    return {
        i: {j: float(rng.normal()) for j in rng.choice(width, rng.integers(1, 4), replace=False).tolist()}
        for i in range(height)
    }


def dense(rows, width):
    return np.array([[row.get(j, 0.0) for j in range(width)] for row in rows.values()])


def random_system(seed):
    rng = np.random.default_rng(seed)
    width = int(rng.integers(4, 8))
    rows = sparse_rows(rng, rng.integers(1, width), width - 1)
    rows = {i: rows[i] for i in pivots(rows, Clock())}
    partners = {}
    for x, y in rng.integers(width, size=(rng.integers(1, 12), 2)).tolist():
        partners.setdefault(x, set()).add(y)
        partners.setdefault(y, set()).add(x)
    graph = {
        (i, y): {frozenset((x, y)) for x in row if x not in partners.get(y, ())}
        for (i, row), y in itertools.product(rows.items(), range(width))
    }
    return rows, partners, width, graph


@pytest.mark.parametrize("seed", range(30))
def test_dilations_agree_with_networkx(seed):
    rng = np.random.default_rng(seed)
    rows = sparse_rows(rng, rng.integers(2, 12), 10)
    matching = Matching(rows)
    for count in (0, 1, 3, 2, 5):
        removed = set(rng.choice(10, count, replace=False).tolist())
        assert matching.dilation_without(removed) == oracle({i: rows[i].keys() - removed for i in rows})


@pytest.mark.parametrize("seed", range(60))
def test_the_lazy_unified_graph_agrees_with_the_whole_one(seed, monkeypatch):
    rows, partners, width, graph = random_system(seed)
    expected = oracle(graph)
    assert unified.dilation(rows, partners, width, Clock()) == expected
    # With many equalities it may find less, but what it finds is a dilation.
    monkeypatch.setattr(unified, "_MOST_EQUALITIES", 0)
    found = unified.dilation(rows, partners, width, Clock())
    assert found == oracle({node: graph[node] for node in found})


def test_the_unified_search_heeds_the_clock():
    with pytest.raises(Stopped):
        unified.dilation({0: {0: 1.0, 1: 1.0}}, {0: {0}, 1: {1}}, 2, Clock(0))


def test_a_long_augmenting_path_needs_no_recursion():
    rows = {i: [i, i + 1] for i in range(20_000)}
    assert Matching(rows).dilation_without({0}) == []
    assert len(Matching(rows).dilation_without({0, 20_000})) == 20_000


@pytest.mark.parametrize("least", [0, 1e-4])
@pytest.mark.parametrize("seed", range(20))
def test_pivots_form_a_regular_matrix_of_full_rank(seed, least):
    rng = np.random.default_rng(seed)
    matrix = dense(sparse_rows(rng, 7, 9), 9)
    matrix = np.vstack([matrix, 0.1 * matrix[0] + 0.7 * matrix[1], matrix[2] - matrix[3] / 3, matrix[4]])
    chosen = pivots(
        {i: {j: v for j, v in enumerate(row) if v} for i, row in enumerate(matrix)}, Clock(), least
    )
    square = matrix[np.ix_(list(chosen), list(chosen.values()))]
    assert len(chosen) == np.linalg.matrix_rank(matrix) == np.linalg.matrix_rank(square)


def test_nearly_dependent_rows_give_one_pivot_to_solve_with():
    rows = {0: {0: 1.0, 1: 1.0}, 1: {0: 1.0, 1: 1.0 + 1e-7}}
    assert len(pivots(rows, Clock())) == 2
    assert len(pivots(rows, Clock(), 1e-4)) == 1


@pytest.mark.parametrize("find", [per_variable, unified.unified])
@pytest.mark.parametrize("rules", [Rules(), Rules(simplify=True, convexity=True)])
def test_no_reduction_constraint_excludes_a_feasible_point(find, rules):
    count = 0
    for seed in range(30):
        model, points = random_model(seed, functions=seed % 3 == 0)
        translation = translate(model, Clock())
        form = standardize(translation.literal, rules, Clock()).form
        form = multiplied(form, list(find(form, Clock())))
        count += form.n_implied
        for point in points:
            z = lift(form, point[[variable.index() for variable in translation.variables]])
            assert form.rows.matrix.times(z)[form.n_stated :] == pytest.approx(0, abs=1e-8)
    assert count > 100
