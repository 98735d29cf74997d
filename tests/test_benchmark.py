"""The benchmark of a folder judges and sums up correctly."""

import json

import pytest
from small_models import fence, infeasible

from benchmarks import judge, report, run, scip
from benchmarks.judge import Known
from benchmarks.scip import Run
from benchmarks.worker import Measurement, Worker
from pyomo_sbb.options import DECLARED, SWITCH, Options, parse_options


@pytest.fixture
def folder(tmp_path):
    fence().write(str(tmp_path / "fence.nl"))
    infeasible().write(str(tmp_path / "none.nl"))
    (tmp_path / "known.solu").write_text("=opt= fence 2\n\n=inf= none\n=unkn= other\n")
    return tmp_path


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("status", "objective", "bound", "proven", "word"),
    [
        ("optimal", 10.001, 10, True, "solved"),
        ("optimal", 11, 11, True, "WRONG"),
        ("optimal", 11, 9, True, "WRONG"),
        ("optimal", 9, 9, True, "WRONG"),
        ("optimal", 9, 9, False, "solved"),
        ("timelimit", 12, 8, True, "open"),
        ("timelimit", 12, 11, False, "WRONG"),
        ("infeasible", None, None, False, "WRONG"),
        ("unbounded", None, None, True, "WRONG"),
        ("bad point", 10, 10, True, "WRONG"),
        ("failed: its process died", None, None, True, "FAILED"),
    ],
)
def test_verdict(status, objective, bound, proven, word, sign):
    answer = Run(status, objective and sign * objective, bound and sign * bound, 1, 1.0)
    assert judge.verdict(answer, Known(sign * 10, sign * 10 if proven else None), sign < 0)[0] == word


def test_a_point_is_checked_on_the_model():
    m = fence()
    m.x.value, m.y.value = 2, 1
    assert judge.point_holds(m, 2) and not judge.point_holds(m, 2.1)
    m.x.value = 3
    assert not judge.point_holds(m, 3)


def test_means_and_profile():
    def record(verdict, seconds):
        return report.Record("", verdict, "", seconds, Measurement(Run("", 0, 0, 5, seconds)))

    records = {
        "a": [record("solved", 1), record("solved", 7)],
        "b": [record("solved", 3), record("open", 15)],
    }
    assert report.ratios(records) == {"a": [1, 1], "b": [3]}
    assert "| b | 1 of 2 | 0 | 0 | 7.000 | 2.33 | 5.0 |" in report.summary(records, shift=1)


def test_ablations_cover_every_switch():
    settings = run.ablations().values()
    assert all(parse_options(setting) != Options() for setting in settings)
    on = {name for name, option in DECLARED.items() if option.metadata["kind"] is SWITCH and option.default}
    assert on <= {name for setting in settings for name in setting}


def test_a_folder_with_a_false_value_and_a_broken_file(folder, capsys):
    fence().write(str(folder / "false.nl"))
    (folder / "more.solu").write_text("=best= false 3\n")
    (folder / "broken.nl").write_text("g3\n")
    files = ["--profile", str(folder / "profile.png"), "--save", str(folder / "runs.json")]
    assert run.main([str(folder), "--solvers", "sbb", *files]) == 1
    printed = capsys.readouterr().out
    assert "| sbb | 2 of 4 | 1 | 1 |" in printed and "| translation |" in printed
    assert "WRONG: sbb on false" in printed
    assert (folder / "profile.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((folder / "runs.json").read_text())["sbb"][2]["instance"] == "fence"


def test_ablation_table(folder, capsys):
    assert run.main([str(folder), "--ablation", "presolve"]) == 0
    printed = capsys.readouterr().out
    assert "| default | 2 of 2 |" in printed and "| presolve=off | 2 of 2 |" in printed


@pytest.mark.skipif(not scip.available(), reason="needs pyscipopt")
def test_scip_and_a_worker_that_dies(folder):
    with Worker("scip") as worker:
        assert worker.solve(folder / "none.nl", 10, {}).run.status == "infeasible"
        worker._process.kill()
        assert worker.solve(folder / "fence.nl", 10, {}).run.status == "failed: its process died"
        assert worker.solve(folder / "fence.nl", 10, {}).run.objective == pytest.approx(2, rel=1e-4)
