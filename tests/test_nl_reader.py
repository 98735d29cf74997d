import codecs
import io
import math
import tracemalloc

import pyomo.environ as pyo
import pytest
from nl_samples import objective_file, rich_model, to_binary, write
from pyomo.mpec import Complementarity, complements
from pyomo.opt import ReaderFactory, TerminationCondition

from pyomo_sbb.ampl import tokens
from pyomo_sbb.ampl.parse import Target, parse_nl
from pyomo_sbb.ampl.reader import NlError, read_nl
from pyomo_sbb.ampl.sol import ResultCode, write_sol


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "model.nl").write_bytes(data)
        return read_nl(tmp_path / "model.nl")

    return read


@pytest.fixture
def text(tmp_path):
    return write(rich_model(), tmp_path / "rich.nl").read_bytes()


@pytest.fixture
def named(tmp_path):
    return write(rich_model(), tmp_path / "named.nl", names=True)


def listing(model):
    stream = io.StringIO()
    model.pprint(stream)
    return stream.getvalue()


def test_a_model_survives_the_round_trip_by_name(named):
    original, m = rich_model(), read_nl(named)
    assert {key: (v.bounds, v.value, v.is_integer()) for key, v in m.x.items()} == {
        v.name: (v.bounds, v.value, v.is_integer()) for v in original.component_data_objects(pyo.Var)
    }
    assert len(m.c) == 4
    for row in original.component_data_objects(pyo.Constraint):
        copy = m.c[row.name]
        assert (copy.lslack(), copy.uslack()) == pytest.approx((row.lslack(), row.uslack()))
        assert copy.equality == row.equality
    assert pyo.value(m.objective) == pytest.approx(pyo.value(original.profit))
    assert m.objective.sense == pyo.maximize


def test_suffixes_duals_and_ordered_sets(named):
    m = read_nl(named)
    assert m.priority[m.x["switch"]] == 9
    assert (m.scale[m.c["equal"]], m.scale[m.objective], m.scale[m]) == (0.5, 2.5, 3.5)
    assert m.dual[m.c["below"]] == -1.5
    assert [v.index() for v in m.sos2[0].get_variables()] == ["weight[1]", "weight[2]", "weight[0]"]


def test_a_model_that_was_read_can_be_written_again(read, text, tmp_path):
    first = read(text)
    second = read_nl(write(first, tmp_path / "again.nl"))
    assert pyo.value(second.objective) == pytest.approx(pyo.value(first.objective))
    assert len(second.sos2) == 1


def test_defined_variables_stay_named(read, text):
    m = read(text)
    assert list(m.c) == [0, 1, 2, 3]
    assert any(m.c[1].body.args[0].args[0] is e for e in m.defined.values())


@pytest.mark.parametrize(
    "change",
    [
        lambda data: to_binary(data, "<"),
        lambda data: to_binary(data, ">") + b"\r\n\n",
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: codecs.BOM_UTF8 + data,
        lambda data: data.decode().encode("utf-16"),
        lambda data: data + b"\n \r\n\t",
    ],
    ids=["little-endian", "big-endian", "crlf", "bom", "utf-16", "blank lines"],
)
def test_the_encoding_changes_nothing(read, text, change):
    assert listing(read(change(text))) == listing(read(text))


def test_name_files_may_come_from_windows(named):
    expected = listing(read_nl(named))
    for path in (named.with_suffix(".row"), named.with_suffix(".col")):
        path.write_bytes(codecs.BOM_UTF8 + path.read_bytes().replace(b"\n", b"\r\n") + b"\r\n")
    assert listing(read_nl(named)) == expected


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("a\n", "1 names where the .nl file has 2"),
        ("a\nb\nc\n", "3 names"),
        ("a\na\n", "line 2: .* repeated"),
    ],
)
def test_names_that_do_not_fit_are_refused(read, tmp_path, names, message):
    (tmp_path / "model.col").write_text(names)
    with pytest.raises(NlError, match=f"model.col.*{message}"):
        read(objective_file("v0"))


FUNCTIONS = {
    13: math.floor, 14: math.ceil, 15: abs, 37: math.tanh, 38: math.tan, 39: math.sqrt, 40: math.sinh,
    41: math.sin, 42: math.log10, 43: math.log, 44: math.exp, 45: math.cosh, 46: math.cos, 47: math.atanh,
    49: math.atan, 50: math.asinh, 51: math.asin, 53: math.acos,
}  # fmt: skip

# At v0 = 0.5, v1 = 2 and v2 = -7.26.
VALUES = {
    **{f"o{code} v0": function(0.5) for code, function in FUNCTIONS.items()},
    "o52 v1": math.acosh(2),
    "o0 v0 v1": 2.5,
    "o1 v0 v1": -1.5,
    "o2 v1 n70000": 140000,
    "o3 v0 v1": 0.25,
    "o4 v2 v1": -1.26,
    "o5 v0 v1": 0.25,
    "o6 v1 v0": 1.5,
    "o6 v0 v1": 0,
    "o11 5 v0 n3 v2 v1 n-1": -7.26,
    "o12 3 v0 o12 2 v2 v1 o11 2 n9 v0": 2,
    "o16 v0": -0.5,
    "o35 o22 v1 n2 v0 v2": -7.26,
    "o35 o23 v1 n2 v0 v2": 0.5,
    "o35 o24 v1 n2 v0 v2": 0.5,
    "o35 o28 v1 v0 v0 v2": 0.5,
    "o35 o29 v1 n2 v0 v2": -7.26,
    "o35 o30 v1 n2 v0 v2": -7.26,
    "o35 o20 o22 v1 v0 o22 v0 v1 n3 n4": 3,
    "o35 o21 o22 v1 v0 o22 v0 v1 n3 n4": 4,
    "o35 o34 o22 v1 v0 n3 n4": 3,
    "o35 o70 3 o22 v0 v1 o22 v2 v1 n1 n3 n4": 3,
    "o35 o71 3 o22 v1 v0 o22 v1 v2 n0 n3 n4": 4,
    "o35 o72 o22 v0 v1 o22 v1 v0 n1 n3 n4": 4,
    "o35 o73 o22 v1 v0 o22 v1 v2 n3 n4": 3,
    "o48 v0 v2": math.atan2(0.5, -7.26),
    "o48 v2 n0": -math.pi / 2,
    "o48 n0 v2": math.pi,
    "o54 3 v0 v1 n1": 3.5,
    "o55 v2 v1": -3,
    "o57 v2 n1": -7.3,
    "o58 v2 n1": -7.2,
    "o59 3 o22 v0 v1 o22 v2 v1 o22 v1 v0": 2,
    "o64 3 n-1 n-3 n2 n1 n5 v1": 7,
    "o64 3 n-1 n-3 n2 n1 n5 v2": -1.74,
    "o76 v1 n3": 8,
    "o77 v0": 0.25,
    "o78 n3 v1": 9,
    "o79 v2": 1 / (1 + math.exp(7.26)),
    **{f"o80 v2 n{p}": -(7.26**p) for p in (-1.5, 0.5, 1, 1.5, 2, 3)},
    "o80 v1 n0.5": math.sqrt(2),
}


@pytest.mark.parametrize("expression", VALUES)
def test_operators_on_variables_and_on_constants(read, expression):
    start = (0.5, 2, -7.26)
    folded = expression.replace("v0", "n0.5").replace("v1", "n2").replace("v2", "n-7.26")
    variable = objective_file(expression, start)
    for data in (variable, to_binary(variable, ">"), objective_file(folded, start)):
        assert pyo.value(read(data).objective) == pytest.approx(VALUES[expression])


def test_if_then_else_becomes_expr_if(read):
    m = read(objective_file("o35 o23 v0 n1 v0 v1"))
    assert str(m.objective.expr) == str(pyo.Expr_if(m.x[0] <= 1.0, m.x[0], m.x[1]))


def test_deep_expressions_need_no_recursion(read):
    m = read(objective_file("o16 o0 n1 " * 25_000 + "v0"))
    node, depth = m.objective.expr, 0
    while node.is_expression_type():
        node, depth = node.args[-1], depth + 1
    assert depth == 50_000


def test_a_chain_of_maxima_is_balanced(read):
    start = [(7 * j) % 60 for j in range(60)]
    m = read(objective_file("".join(f"o12 2 v{j} " for j in range(59)) + "v59", start))
    assert pyo.value(m.objective) == 59


def test_alternating_extrema_grow_linearly(read):
    assert len(read(objective_file("o11 2 v0 o12 2 v1 " * 200 + "v0")).shared) == 399


def test_further_objectives_are_deactivated(read):
    m = read(objective_file("v0", segments="O1 1\nv1\n").replace(b" 2 0 1 ", b" 2 0 2 "))
    assert list(m.component_data_objects(pyo.Objective, active=True)) == [m.objective]
    assert (pyo.value(m.other_objectives[1].expr), m.other_objectives[1].sense) == (2, pyo.maximize)


ROWS = (
    b"g3 1 1 0\n 1 3 0 0 1\n 0 0\n 0 0\n 0 0 0\n 0 0 0 1\n 0 0 0 0 0\n 1 0\n 0 0\n 0 0 0 0 0\n"
    b"C0\nn2\nC1\nn0\nC2\nn0\nr\n1 1\n4 0\n3\nb\n0 -Infinity 3\nk0\nJ1 0\nJ2 1\n0 1\n"
)


def test_constant_and_free_rows_without_an_objective(read):
    m = read(ROWS)
    assert m.component("objective") is None
    assert (m.c[0].slack(), m.c[1].slack()) == (-1, 0)
    assert (m.c[2].lb, m.c[2].ub, m.x[0].bounds) == (None, None, (None, 3))


def test_an_undefined_constant_is_reported_by_row_name(read, tmp_path):
    (tmp_path / "model.row").write_text("heat\nmass\ncost\n")
    with pytest.raises(NlError, match="constraint 'heat': the expression is undefined"):
        read(ROWS.replace(b"n2\n", b"o43\nn-1\n"))


@pytest.mark.parametrize(
    ("counts", "row", "goal", "integers"),
    [
        ("1 3 0", "o77 v0", "o2 v1 v2", [0, 2]),
        ("1 2 0", "o77 v0", "o2 v1 v2", [0, 2]),
        ("2 1 0", "o2 v1 v2", "o77 v0", [0, 2]),
        ("2 3 0", "o2 v0 v1", "o77 v2", [1, 2]),
    ],
    ids=["ampl", "jump", "jump, swapped", "ampl, two in the row"],
)
def test_nonlinear_integers_are_found_by_position(read, counts, row, goal, integers):
    data = objective_file(goal, (1, 1, 1), "C0\n" + row.replace(" ", "\n") + "\nr\n1 4\n").split(b"\n")
    data[1], data[4], data[6] = b"3 1 1 0 0", counts.encode(), b"0 0 0 1 1"
    assert [j for j, v in read(b"\n".join(data)).x.items() if v.is_integer()] == integers


def test_both_spellings_of_ordered_sets(read):
    segments = "S4 2 sosno\n0 3\n1 3\nS0 1 ref\n1 -2.5\nS0 2 sos\n2 2\n3 2\nS4 1 sosref\n2 1.5\n"
    m = read(objective_file("v0", (0, 0, 0, 0), segments))
    assert [(v.index(), w) for v, w in m.sos1[0].get_items()] == [(1, 0), (0, 2.5)]
    assert [(v.index(), w) for v, w in m.sos2[0].get_items()] == [(3, 0), (2, 1.5)]


def test_a_suffix_does_not_replace_a_component(read):
    m = read(objective_file("v0", segments="S0 1 x\n1 4\nS0 1 name\n0 5\n"))
    assert (m.suffix_x[m.x[1]], m.suffix_name[m.x[0]]) == (4, 5)


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        (lambda x, y: complements(y >= 1, x >= 2), ["0 <= x[2]", "2.0 <= x[0]"]),
        (lambda x, y: complements(y >= 1, x <= 2), ["x[2] <= 0", "x[0] <= 2.0"]),
    ],
)
def test_complementarity_rows(tmp_path, condition, expected):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.objective = pyo.Objective(expr=m.x + m.y)
    m.pair = Complementarity(expr=condition(m.x, m.y))
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    copy = read_nl(write(m, tmp_path / "mpec.nl"))
    (pair,) = copy.complements.values()
    assert [" ".join(str(side).split()) for side in pair._args] == expected


def test_complementarity_with_a_range(read):
    m = read(ROWS.replace(b"\n3\nb", b"\n5 3 1\nb").replace(b"-Infinity", b"1"))
    assert list(m.c) == [0, 1]
    assert [" ".join(str(side).split()) for side in m.complements[2]._args] == ["1.0 <= x[0] <= 3.0", "x[0]"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "line 1: unexpected end of file"),
        (b"minimize x\n", "line 1: not an .nl file"),
        (objective_file("o74 2 v0 v1"), r"line 12: the operator o74 \(alldiff\) is not supported"),
        (objective_file("o99 v0"), "line 12: o99 is not a known operator"),
        (objective_file("v2"), "line 12: variable 2 is neither declared nor defined"),
        (objective_file("n1,5"), "line 12: expected a number, found '1,5'"),
        (objective_file("n1_5"), "line 12: expected a number"),
        (objective_file("nNaN"), "line 12: expected a finite number"),
        (objective_file("o3 v0 n0"), "objective 0: .*division by zero"),
        (objective_file("v0", segments="F0 1 -1 gsl_erf\n"), "line 11: the imported function 'gsl_erf'"),
        (objective_file("v0", segments="O0 0\nv1\n"), "line 13: segment O0 appears twice"),
        (ROWS.replace(b" 1 3 0 0 1", b" 1 3 0 0 1 1"), "line 2: logical constraints"),
        (ROWS.replace(b"4 0\n", b"5 1 1\n"), "constraint 1: it complements a bound that variable 0"),
        (ROWS[:-1], "line 26: the last line has no line end"),
        (ROWS[: ROWS.index(b"J2")], r"line 24: the file ends with 0 of 1 declared constraint nonzeros"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_give_the_place_and_the_cause(read, data, message):
    with pytest.raises(NlError, match=f"model.nl, {message}"):
        read(data)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b" 2 0 1 0 0", b" 2000000000 0 1 0 0"),
        (b" 2 0 1 0 0", b" 2 2000000000 1 0 0"),
        (b" 0 0 0 0 0\nO", b" 2000000000 0 0 0 0\nO"),
        (b"v0", b"o54\n2000000000"),
        (b"x2", b"x2000000000"),
    ],
)
def test_huge_counts_are_refused_before_anything_is_allocated(read, old, new):
    tracemalloc.start()
    try:
        with pytest.raises(NlError):
            read(objective_file("v0").replace(old, new))
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(tokens, "MAX_BYTES", len(ROWS))
    assert len(read(ROWS).c) == 3
    with pytest.raises(NlError, match="larger than the limit"):
        read(ROWS + b"\n")


def test_a_missing_file(tmp_path):
    with pytest.raises(NlError, match=r"absent\.nl: No such file"):
        read_nl(tmp_path / "absent.nl")


@pytest.mark.parametrize("first_line", [b"g3 1 1 0", b"g3 1 3 0 1e-7", b"g"])
def test_pyomo_reads_the_sol_file(tmp_path, first_line):
    nl, sol = tmp_path / "model.nl", tmp_path / "model.sol"
    nl.write_bytes(ROWS.replace(b"g3 1 1 0", first_line))
    suffixes = {("rc", Target.COLUMN): {0: 0.25}, ("rank", Target.COLUMN): {0: 3}}
    write_sol(sol, parse_nl(nl).header, "sbb\n\ndone", ResultCode.SOLVED, [1 / 3], [1, 2, -3], suffixes)
    results = ReaderFactory("sol")(str(sol), suffixes=["dual", "rc", "rank"])
    assert results.solver.termination_condition == TerminationCondition.optimal
    assert results.solver.message == "sbb; done"
    assert results.solution(0).variable["v0"] == {"Value": 1 / 3, "rc": 0.25, "rank": 3}
    assert results.solution(0).constraint["c2"] == {"Dual": -3}


def test_a_sol_file_has_all_values_or_none(tmp_path):
    nl, sol = tmp_path / "model.nl", tmp_path / "model.sol"
    nl.write_bytes(ROWS)
    header = parse_nl(nl).header
    write_sol(sol, header, "no solution", ResultCode.INFEASIBLE)
    assert ReaderFactory("sol")(str(sol)).solver.termination_condition == TerminationCondition.infeasible
    with pytest.raises(ValueError, match="do not fit"):
        write_sol(sol, header, "", ResultCode.SOLVED, primals=[1, 2])
