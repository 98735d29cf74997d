"""The `sbb` command as AMPL and JuMP call it."""

import io
import math
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from nl_samples import objective_file
from pyomo.opt import ReaderFactory
from small_models import fence

from pyomo_sbb.ampl.sol import verdict
from pyomo_sbb.cli import main
from pyomo_sbb.plugin.assignments import read_assignments


@pytest.fixture(autouse=True)
def fence_in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("sbb_options", raising=False)
    fence().write("model.nl")


def answer(*words, path="model.sol"):
    """The result code, and each variable's entries."""
    assert main(words) == 0
    results = ReaderFactory("sol")(path, suffixes=[".*"])
    variables = list(results.solution(0).variable.values()) if len(results.solution) else []
    return results.solver.id, variables


def first_value(*words, **keywords):
    code, variables = answer(*words, **keywords)
    assert code == 0
    return variables[0]["Value"]


def write_objective(tokens, *bounds):
    text = objective_file(tokens, [0] * len(bounds)).decode().partition("\nb\n")[0]
    Path("model.nl").write_text(text + "\nb\n" + "".join(f"0 {low} {high}\n" for low, high in bounds))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (r"checkpoint=runs\a.saved", {"checkpoint": r"runs\a.saved"}),
        (r'a="C:\my runs\" b 2', {"a": "C:\\my runs\\", "b": "2"}),
        ("a = 'it''s' a2=x'y", {"a": "it's", "a2": "x'y"}),
        ("'a=1 b=2' a=3", {"a": "3", "b": "2"}),
    ],
)
def test_options_are_split_as_ampl_splits_them(text, expected):
    assert read_assignments(text) == expected


@pytest.mark.parametrize("word", ['checkpoint="my run.saved"', "checkpoint=my run.saved"])
def test_an_argument_with_a_blank(word):
    assert first_value("model.nl", "-AMPL", 'branching="smith"', word) == pytest.approx(2, abs=0.05)
    assert Path("my run.saved").exists()


@pytest.mark.parametrize(("flag", "shown"), [("-=", "\ntime_limit "), ("-=", "\nwantsol "), ("-?", "-AMPL")])
def test_flags_that_inform(flag, shown, capsys):
    with pytest.raises(SystemExit) as stop:
        main([flag])
    assert stop.value.code == 0 and shown in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "path"),
    [
        (["-s", "model"], "model.sol"),
        (["model", "wantsol=1"], "model.sol"),
        (["model", "-AMPLe", "TimeLim", "9"], "model.sol"),
        (["-o", "other.sol", "model"], "other.sol"),
    ],
)
def test_ways_to_ask_for_a_sol_file(words, path):
    assert first_value(*words, path=path) == pytest.approx(2, abs=0.05)


def test_objno_chooses_the_objective(capsys):
    m = fence()
    m.volume = pyo.Objective(expr=m.x**2 * m.y, sense=pyo.maximize)
    m.write("model.nl")
    assert main(["model", "-AMPL", "objno=2"]) == 0
    *_, x, _, last = Path("model.sol").read_text().partition("\nsuffix")[0].splitlines()
    assert (float(x), last) == (pytest.approx(8 / 3, abs=0.05), "objno 1 0")
    assert main(["model", "objno=3"]) == 2 and "2 objective(s)" in capsys.readouterr().err


@pytest.mark.parametrize("level", [0, 1])
def test_outlev(level, capsys, monkeypatch):
    monkeypatch.setenv("sbb_options", f"outlev={level}")
    assert answer("model", "-AMPL")[0] == 0
    assert ("incumbent" in capsys.readouterr().out) == bool(level)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (objective_file("v0").replace(b" 2 0 1 0 0", b" 2 0 1 0 0 1"), "logical constraints"),
        (objective_file("o74 2 v0 v1"), "alldiff"),
        (objective_file("o80 v0 v1"), "variable exponent"),
        (objective_file("v0", segments="F0 1 -1 gsl_erf\n"), "gsl_erf"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_arrives_in_the_sol_file(data, reason):
    Path("model.nl").write_bytes(data)
    assert main(["model", "-AMPL"]) == 0
    text = Path("model.sol").read_text()
    assert reason in text and text.endswith("objno 0 500\n")


def test_stale_names_are_left_out(capsys):
    Path("model.col").write_text("a\nb\nc\n")
    assert first_value("model", "-AMPL") == pytest.approx(2, abs=0.05)
    assert "names are left out" in capsys.readouterr().err


def test_names_that_the_console_lacks(monkeypatch):
    Path("model.col").write_text("θ\nwidth\n", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["model.nl"]) == 0
    assert rb"\u03b8" in sys.stdout.buffer.getvalue() and b"width" in sys.stdout.buffer.getvalue()


@pytest.mark.parametrize(
    ("tokens", "least"),
    [
        ("o1 o2 n0.1 v0 o79 v0", math.log(4 + math.sqrt(15))),  # where the logistic's slope is 0.1
        ("o0 o77 v0 o80 v0 n1.5", -9 / 16),
        ("o0 o77 v0 o80 v0 n0.5", -(0.25 ** (2 / 3))),
    ],
)
def test_logistic_and_signpow_are_solved(tokens, least):
    write_objective(tokens, (-4, 5))
    assert first_value("model", "-AMPL") == pytest.approx(least, abs=1e-3)


@pytest.mark.parametrize("sense", [1, -1])
def test_the_duals_of_bounds(sense):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, 5)), pyo.Var(bounds=(-3, -2))
    m.f = pyo.Objective(expr=-sense * m.x * m.y, sense=sense)
    m.write("model.nl")
    x, y = answer("model", "-AMPL")[1]
    assert (x["ipopt_zL_out"], y["ipopt_zU_out"]) == pytest.approx((2 * sense, -sense))
    assert x["ipopt_zU_out"] == y["ipopt_zL_out"] == 0


@pytest.mark.parametrize("status", ["time limit", "node limit", "memory limit", "interrupted", "stalled"])
@pytest.mark.parametrize("has_point", [True, False])
def test_jump_gets_the_point_after_any_limit(status, has_point):
    code, words = verdict(status, has_point)
    assert words.startswith(status) and code in (range(400, 405) if has_point else range(470, 475))
    assert ("time limit, feasible solution" in words) == has_point
