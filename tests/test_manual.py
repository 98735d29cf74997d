"""The examples and the manual's snippets run, and print what their comments say."""

import re
import runpy
from pathlib import Path

import cyipopt
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sbb import cli
from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.ipopt import LocalProblem
from pyomo_sbb.form.derivatives import Derivatives
from pyomo_sbb.form.form import Sparse
from pyomo_sbb.plugin.translate import translate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXPECTED = {
    "pooling": ["Optimal", "objective 400"],
    "equation_of_state": [" 9 bar: Z = 0.8362, vapour", "11 bar: Z = 0.0382, liquid"],
    "kinetic_fit": ["k1 = 0.47, k2 = 2.05, misfit 0.0085", "k1 = 2.39, k2 = 0.40, misfit 0.0005"],
    "surrogate": ["-0.860, at (0.63, -1.48)"],
    "reactor_network": ["objective 0.3888", "would add 0.07"],
    "steady_states": ["3 solutions, proven complete", "324.5 K", "350.0 K", "369.7 K"],
    "process_selection": [
        "big-M: build large, at a cost of 32.04",
        "GDPopt: build large, at a cost of 32.04",
    ],
}


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(path, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    for text in EXPECTED[path.stem]:
        assert text in printed


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_snippets(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "__main__"}
    for snippet in snippets(page):
        exec(compile(snippet, page.name, "exec"), names)
        printed = capsys.readouterr().out
        for promised in re.findall(r"^\s*print\(.*\)  # (.*)$", snippet, re.MULTILINE):
            assert promised in printed


def plain_ipopt(model):
    """Its objective and the variables' values, from the model's own start."""
    translation = translate(model, Clock())
    form, (matrix, low, high) = translation.literal, translation.literal.rows
    derivatives = Derivatives(form, Sparse.stack([matrix, Sparse.from_rows([{form.objective: 1.0}])]))
    start, free, rows = np.nan_to_num(translation.start), np.arange(form.n_original), np.arange(len(low))
    problem = LocalProblem(derivatives, start, free, form.box, rows, low, high)
    solver = cyipopt.Problem(len(free), len(rows), problem, problem.lower, problem.upper, low, high)
    x, info = solver.solve(problem.start)
    assert info["status"] == 0
    return info["obj_val"], {
        variable.name: value for variable, value in zip(translation.variables, x, strict=True)
    }


def test_ipopt_stops_where_the_readme_says():
    names = {}
    exec(snippets(PAGES[0])[0].partition("results =")[0], names)
    assert round(plain_ipopt(names["m"])[0], 4) == -0.2155


def test_ipopt_stops_where_the_kinetic_example_says():
    example = runpy.run_path(str(ROOT / "examples/kinetic_fit.py"))
    values, claimed = plain_ipopt(example["build"]())[1], example["IPOPT_STOPS_AT"]
    assert {name: round(values[name], 3) for name in claimed} == claimed


def test_one_reactor_comes_as_close_as_the_example_says():
    model = runpy.run_path(str(ROOT / "examples/reactor_network.py"))["build"]()
    model.volume[1].fix(0)
    pyo.SolverFactory("sbb").solve(model)
    assert 0.998 < model.product() / 0.38881 < 0.999


def test_options_page_is_current():
    generator = runpy.run_path(str(ROOT / "docs/generate_options.py"))
    assert generator["PAGE"].read_text(encoding="utf-8") == generator["page"](), "run `make docs`"


def test_exit_codes_in_the_manual_are_those_of_the_help(capsys):
    with pytest.raises(SystemExit):
        cli.main(["--help"])
    listed = re.findall(r"^  (\d+) +(.*)$", capsys.readouterr().out.partition("exit codes:")[2], re.MULTILINE)
    page = (ROOT / "docs/command-line.md").read_text(encoding="utf-8").replace("`", "").lower()
    assert len(listed) == 8
    for code, meaning in listed:
        assert f"| {code} | {meaning.lower()}" in page
