import pytest
from transformed import apply, global_optimum

from benchmarks import scip, thesis, thesis_figures
from benchmarks.blending import PROBLEMS, p_formulation
from benchmarks.thesis_models import detailed_example, odd_power, semi_separable, sparse_network, two_squares
from pyomo_sbb.form.curves import tangent_ratio

BY_NAME = {problem.name: problem for problem in PROBLEMS}


def test_table_3_1():
    assert (
        tuple(thesis.statistics(p_formulation(problem)) for problem in PROBLEMS) == thesis_figures.TABLE_3_1
    )


def test_table_4_1():
    assert tuple(f"{tangent_ratio(k):.10f}" for k in range(1, 11)) == thesis_figures.TABLE_4_1


def test_section_3_4():
    m = detailed_example()
    expected = global_optimum(m.clone(), reduction_constraints="off")
    report = apply("reduction_constraints", m)
    found = {(z.name, c.name) for c, z in report.multiplications}
    assert found == {
        (f"z[{j}]", f"c[{i}]") for j, rows in enumerate(thesis_figures.SECTION_3_4, 1) for i in rows
    }
    assert (report.constraints, report.new_products, report.products_after) == (21, 3, 3)
    assert global_optimum(m) == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize(("method", "counts"), [("per_variable", (0, 0, 2)), ("unified", (2, 1, 1))])
def test_problem_3_34(method, counts):
    m = two_squares()
    report = apply("reduction_constraints", m, method=method)
    assert (report.constraints, report.new_products, report.products_after) == counts
    assert global_optimum(m, preset="smith", reduction_constraints=method) == pytest.approx(0.5, rel=1e-4)


def test_the_solver_uses_the_unified_method():
    def nodes(method):
        m = two_squares()
        m.objective.set_value(m.x[1] - m.x[1] ** 2 + m.x[2] ** 2 - m.x[2])  # zero wherever x1 + x2 = 1
        return thesis.solve(m, preset="smith", reduction_constraints=method, node_limit=20).nodes

    assert nodes("unified") == 1 < nodes("per_variable")


def test_example_2_1_1():
    assert global_optimum(semi_separable(), preset="smith", rel_gap=1e-8) == pytest.approx(
        -1056.6875, abs=1e-4
    )


@pytest.mark.parametrize(
    ("name", "plain", "reduced"),
    [
        ("Haverly 1", -1740, -566.67),
        ("Haverly 2", -3000, -1150),
        ("Foulds 2", -4576.36, -1200),
        ("Foulds 3", -95.33, -8),
        ("Ben-Tal 5", -6100, -3500),
        ("Adhya 1", -1160.26, -991.25),
    ],
)
def test_root_bounds(name, plain, reduced):
    assert thesis.root_bound(p_formulation(BY_NAME[name])) == pytest.approx(plain, abs=0.005)
    for eliminate in (False, True):
        apply("reduction_constraints", m := p_formulation(BY_NAME[name]), eliminate=eliminate)
        assert thesis.root_bound(m) == pytest.approx(reduced, abs=0.005)


@pytest.mark.parametrize("name", ["Haverly 1", "Haverly 2", "Haverly 3", "Ben-Tal 4"])
def test_reduction_constraints_save_nodes_as_in_table_3_2(name):
    off, on = (
        thesis.solve(p_formulation(BY_NAME[name]), preset="smith", reduction_constraints=method)
        for method in ("off", "per_variable")
    )
    assert (off.objective, on.objective) == pytest.approx((BY_NAME[name].optimum,) * 2, rel=1e-4)
    assert on.nodes < off.nodes


def test_the_envelope_saves_nodes_as_in_table_4_3():
    nodes = {"envelope": 0, "bilinear": 0}
    for kind in nodes:
        for k in range(1, 15):
            run = thesis.solve(odd_power(k), preset="smith", odd_power=kind)
            assert run.objective == pytest.approx(thesis.odd_power_optimum(k), rel=1e-4)
            nodes[kind] += run.nodes
    assert nodes["envelope"] < nodes["bilinear"]


@pytest.mark.skipif(not scip.available(), reason="needs pyscipopt")
def test_scip_finds_the_same_optimum_after_elimination():
    apply("reduction_constraints", m := p_formulation(BY_NAME["Haverly 3"]))
    assert scip.solve_model(m, 20).objective == pytest.approx(-750, rel=2e-4)


@pytest.mark.parametrize("method", ["per_variable", "unified"])
def test_the_sparse_network_has_one_constraint_for_each_pool(method):
    report = apply("reduction_constraints", sparse_network(1000), method=method)
    assert (report.products_before, report.constraints, report.products_after) == (1000, 200, 800)
    assert "160 more multipliers" in str(report)


def test_the_command_prints_the_chosen_tables(capsys):
    assert thesis.main(["3.4", "3.34"]) == 0
    output = capsys.readouterr().out
    assert "| reduction constraints | 21 | 21 |" in output and "Table" not in output
