"""The `sbb` command, AMPL's protocol and `pyomo solve`."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.opt import ReaderFactory
from small_models import fence, hard, infeasible, unbounded

from pyomo_sbb.cli import main
from pyomo_sbb.options import DECLARED

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("sbb_options", raising=False)
    monkeypatch.setenv("PYTHONPATH", f"{ROOT}{os.pathsep}{ROOT / 'tests'}")


def write(model, names=True):
    model.write("model.nl", io_options={"symbolic_solver_labels": names})
    return "model.nl"


def as_json(capsys, *words):
    code = main([*words, "--json"])
    return code, json.loads(capsys.readouterr().out)


def test_table_and_solution_by_name(capsys):
    assert main([write(fence()), "--duals"]) == 0
    log, _, solution = capsys.readouterr().out.partition("Solution:")
    assert "incumbent" in log and "Optimal" in log
    values = dict(line.split() for line in solution.splitlines() if line.startswith(" "))
    assert {k: float(v) for k, v in values.items()} == pytest.approx({"x": 2, "y": 1, "fence": 1}, abs=1e-2)


def test_quiet_stub_without_names(capsys):
    write(fence(), names=False)
    assert main(["-q", "model"]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("Optimal") and "  x[1]  " in printed


def test_help_lists_every_option(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    printed = capsys.readouterr().out
    for name, option in DECLARED.items():
        assert (f"--{name.replace('_', '-')} " in printed) == option.metadata["kind"].textual


@pytest.mark.parametrize(
    ("build", "words", "status", "code", "number"),
    [
        (fence, [], "optimal", 0, 0),
        (infeasible, [], "infeasible", 3, 200),
        (unbounded, [], "unbounded", 4, 300),
        (lambda: hard()[0], ["node_limit=1"], "node limit", 5, 401),
        (fence, ["time_limit=0"], "time limit", 6, 470),
    ],
)
def test_exit_codes_json_and_result_codes(build, words, status, code, number, capsys):
    found, report = as_json(capsys, write(build()), *words)
    assert (found, report["status"]) == (code, status)
    assert (report["variables"] is None) == (report["objective"] is None) == (code in (3, 6))
    assert main(["model", "-AMPL", *words]) == 0
    assert ReaderFactory("sol")("model.sol").solver.id == number


def test_diagnosis_uses_the_files_names(capsys):
    assert as_json(capsys, write(infeasible()))[1]["diagnosis"] == {
        "conflicting_constraints": ["fence", "far"],
        "conflicting_bounds": ["y >= 0"],
    }


def test_flags_override_words_and_words_the_environment(capsys, monkeypatch):
    path = write(hard()[0])
    monkeypatch.setenv("sbb_options", 'rel_gap = 1e-5 node_limit 3 preset="default"')
    assert as_json(capsys, path)[1]["nodes"] == 3
    assert as_json(capsys, path, "node_limit=2")[1]["nodes"] == 2
    assert as_json(capsys, "--node-limit", "1", path, "node_limit=2")[1]["nodes"] == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["model.nl", "relgap=1"], "nearest valid one is 'rel_gap'"),
        (["model.nl", "--time-limt", "1"], "nearest valid one is 'time_limit'"),
        (["model.nl", "--rel-gap", "wide"], "'rel_gap' must be"),
        (["model.nl", "rel_gap"], "lacks a value"),
        (["missing.nl"], "missing.nl"),
        (["cut.nl"], "cut.nl, line"),
        (["choice.nl"], "Expr_if"),
    ],
)
def test_bad_input_gets_one_line(words, message, capsys):
    m = fence()
    Path("cut.nl").write_text(Path(write(m)).read_text()[:-30])
    m.area.expr = pyo.Expr_if(m.x <= 1, m.x, m.y)
    m.write("choice.nl")
    assert main(words) == 2
    out, error = capsys.readouterr()
    assert not out and message in error and error.count("\n") == 1
    assert as_json(capsys, *words)[1]["status"] == "error"


def test_a_refused_model_gets_a_sol_file():
    m = fence()
    m.area.expr = pyo.Expr_if(m.x <= 1, m.x, m.y)
    assert main([write(m), "-AMPL"]) == 0
    assert "objno 0 500" in Path("model.sol").read_text()


@pytest.mark.parametrize(
    ("bounds", "sides", "target", "expected"),
    [
        ((0, None), 1, (2, 3), (0, 3)),
        ((0, None), 1, (3, 2), (3, 0)),
        ((0, None), 1, (-1, -1), (0, 0)),
        ((None, 1), 2, (-3, 1), (-3, 0)),
        ((None, 1), 2, (0, -3), (1, -3)),
        ((0, 4), 3, (1, 3), (0, 3)),
        ((0, 4), 3, (1, -4), (4, -4)),
        ((0, 4), 3, (2, 1), (2, 0)),
        ((None, None), 0, (2, 3), (2, 0)),
    ],
)
def test_complementarity_rows_are_solved(bounds, sides, target, expected, capsys):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=bounds), pyo.Var()
    m.row = pyo.Constraint(expr=m.y <= 777)
    m.f = pyo.Objective(expr=(m.x - target[0]) ** 2 + (m.y - target[1]) ** 2)
    path = Path(write(m))
    # Pyomo cannot write every kind, so the row is made to complement x, the first column, in the file.
    path.write_text(path.read_text().replace("\n1 777", f"\n5 {sides} 1"))
    code, report = as_json(capsys, str(path), "rel_gap=1e-7")
    assert code == 0
    assert (report["variables"]["x"], report["variables"]["y"]) == pytest.approx(expected, abs=2e-3)


@pytest.mark.skipif(os.name == "nt", reason="the stand-in for the installed command is a shell script")
def test_pyomo_calls_it_as_an_ampl_solver(tmp_path):
    command = tmp_path / "sbb"
    command.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m pyomo_sbb "$@"\n')
    command.chmod(0o755)
    m = fence()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = pyo.SolverFactory("asl:sbb", executable=str(command)).solve(m, options={"rel_gap": 1e-6})
    assert pyo.check_optimal_termination(results)
    assert (m.x.value, m.y.value, m.dual[m.fence]) == pytest.approx((2, 1, 1), abs=2e-3)


def test_pyomo_solve():
    Path("model.py").write_text("from small_models import fence\nmodel = fence()\n")
    # The import stands in for the entry point, which `.ci/run` tries on the installed wheel.
    code = "import pyomo_sbb.plugin.pyomo_command, pyomo.scripting.pyomo_main as pyomo; pyomo.main()"
    flags = ["--solver=sbb", "--solver-options=rel_gap=1e-6", "--solver-suffix=dual", "--results-format=json"]
    subprocess.run([sys.executable, "-c", code, "solve", *flags, "model.py"], check=True)
    solution = json.loads(Path("results.json").read_text())["Solution"][1]
    assert solution["Objective"]["area"]["Value"] == pytest.approx(2, rel=1e-6)
    assert solution["Constraint"]["fence"]["Dual"] == pytest.approx(1, abs=1e-3)
