"""Solves write certificates that are verified, and what is damaged or false is refused."""

import gzip
import json
import math
import random
import re
from pathlib import Path

import certified_models
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from certified_models import OPTIMA, mixture, pooling, wave
from pyomo.contrib.solver.common.factory import SolverFactory

from benchmarks import fuzz_disguised, fuzz_models, fuzz_structured
from benchmarks.fuzz_certificates import FAULTS, judge_certificate
from pyomo_sbb import CertificateError, OptionError, cli, verify
from pyomo_sbb.certify import relaxation
from pyomo_sbb.checker import command, steps, stream
from pyomo_sbb.checker.reading import read
from pyomo_sbb.engines.highs import LpAnswer, Status
from pyomo_sbb.plugin import certificate

INF = math.inf
STORED = Path(__file__).with_name("version_1.certificates")
STEPS = {
    "bounds",
    "image",
    "shave",
    "empty",
    "row",
    "round",
    "sum",
    "product",
    "logarithm",
    "cutoff",
    "split",
    "leaf",
}
REASONS = {"lower", "upper", "times", "multiple", "square", "chord", "line"}


def solve(model, path, **options):
    """What the result says of the certificate, its message, and the verdict."""
    solver = pyo.SolverFactory("sbb").solve(model, options={"certificate": path} | options).solver
    verdict = verify(model, path)
    assert (solver.certificate["status"], solver.certificate["objective"]) == (
        verdict.status,
        verdict.objective,
    )
    return solver.certificate, solver.message, verdict


def load(path):
    return [json.loads(line) for line in gzip.decompress(path.read_bytes()).splitlines()]


def save(path, lines):
    path.write_bytes(gzip.compress("".join(json.dumps(line) + "\n" for line in lines).encode(), 1))
    return path


def stored(build):
    return STORED / f"{build.__name__}.gz"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof"


@pytest.mark.parametrize("build", OPTIMA)
def test_an_optimum_is_proven(build, path):
    reported, message, verdict = solve(model := build(), path)
    assert (verdict.status, reported["weakened"]) == ("optimal", False)
    assert message.endswith("The certificate proves it.")
    assert OPTIMA[build] * (1 + 2e-4) <= verdict.bound <= OPTIMA[build]
    assert verdict.objective == pytest.approx(pyo.value(model.objective))
    assert all(x.value == value for x, value in verdict.point.items())
    assert [p.name for p in path.parent.iterdir()] == ["proof"]


def test_no_lp_of_a_proof_may_run_for_ever(monkeypatch, path):
    allowed = []

    class Cycling(relaxation.Highs):
        def solve(self, *_):
            allowed.append(self._clock.remaining())
            return LpAnswer(Status.FAILED)

    monkeypatch.setattr(relaxation, "Highs", Cycling)
    reported, _, verdict = solve(pooling(), path, node_limit=20)
    assert allowed and max(allowed) < INF
    assert reported["weakened"] and verdict.bound <= OPTIMA[pooling]


def test_certificates_of_version_1_are_still_verified():
    assert all(verify(build(), stored(build)).status == "optimal" for build in OPTIMA)
    text = b"".join(gzip.decompress(stored(build).read_bytes()) for build in OPTIMA).decode()
    assert set(re.findall(r'\["([a-z]+)"', text)) >= STEPS | REASONS


SHAPES = [f"{name}(x)" for name in fuzz_models.FUNCTIONS if name not in ("acosh", "tan")]
SHAPES += [
    "acosh(x + 1)",
    "tan(x)",
    "x*log(x)",
    "x*abs(x)",
    "x**3",
    "x**-2",
    "(x + 1)**y",
    "2**x",
    "x/(1 + x)",
    "y/(x + 2)",
]
SHAPES += ["1/(1 + exp(-x))", "log(1 + exp(x))", "sqrt(1 + x*x)", "(x + 1)/log(x + 2)", "x**4 - x**3 + x"]


@pytest.mark.parametrize("shape", SHAPES)
def test_every_function_is_proven_from_both_sides(shape, path):
    for maximize in (False, True):
        low = 0.1 if shape in ("log(x)", "log10(x)", "x**-2") else -0.9
        case = fuzz_models.Case([low, 1], [0.95, 2], [False, False], [0.5, 1], maximize=maximize)
        case.objective = re.sub(r"\by\b", "x[1]", re.sub(r"\bx\b", "x[0]", f"{shape} - 0.8*x*y + 3"))
        assert solve(case.build(), path)[2].status == "optimal"


def test_infeasibility_is_proven(path):
    m = wave()
    m.below = pyo.Constraint(expr=m.objective.expr <= -11.1)
    m.objective.sense = pyo.maximize
    reported, _, verdict = solve(m, path)
    assert (verdict.status, verdict.bound, verdict.point, reported["weakened"]) == (
        "infeasible",
        -INF,
        None,
        False,
    )
    assert str(verdict) == "infeasible: no point satisfies the constraints exactly"


@pytest.mark.parametrize(
    "limit", [{"node_limit": 3}, {"time_limit": 0}, {"callback": lambda _: True}], ids="".join
)
def test_a_limit_leaves_a_proof_of_a_bound(limit, path):
    reported, message, verdict = solve(certified_models.circles(), path, **limit)
    assert verdict.status == "bound"
    assert verdict.bound >= 0.5  # the optimum
    assert ("proves less" in message) == reported["weakened"]
    assert verdict.bound < 2 or "node_limit" not in limit


def test_a_proof_that_outgrows_its_limit_is_weakened_to_a_smaller_one(path, monkeypatch):
    monkeypatch.setattr(certificate, "_LEAST_NODES", 4)
    monkeypatch.setattr(certificate, "_NODES_PER_NODE", 0)
    m = wave()
    m.y = pyo.Var(bounds=(-12, 12))
    m.objective.set_value(m.objective.expr + m.y * pyo.sin(m.y))
    reported, message, verdict = solve(m, path)
    assert (verdict.status, reported["weakened"]) == ("bound", True)
    assert message.startswith("Optimal") and f"proves less: the bound {verdict.bound:.9g}" in message
    assert verdict.leaves > 1 and -24 < verdict.bound < 2 * OPTIMA[wave]


def test_rounded_duals_on_free_variables_are_repaired(path):
    m = pyo.ConcreteModel()
    x = m.x = pyo.Var(range(3))
    m.a = pyo.Constraint(expr=0.3 * x[0] + 0.7 * x[1] - 0.1 * x[2] == 1)
    m.b = pyo.Constraint(expr=0.9 * x[0] - 0.2 * x[1] + 0.6 * x[2] >= 3)
    m.objective = pyo.Objective(expr=x[0] ** 2 + 0.7 * x[1] ** 2 + 1.3 * x[2] ** 2 - x[0])
    assert solve(m, path)[2].status == "optimal"
    assert re.search(rb'"-?\d+/\d+"', gzip.decompress(path.read_bytes()))


def test_a_bound_that_holds_only_to_rounding_is_left_out(path):
    """In floats the forces do not cancel, so moving all three together gains without limit."""
    m = pyo.ConcreteModel()
    u = m.u = pyo.Var(range(3))
    m.objective = pyo.Objective(
        expr=(u[0] - u[1]) ** 2 + (u[1] - u[2]) ** 2 + 0.1 * u[0] + 0.2 * u[1] - 0.3 * u[2]
    )
    reported, message, verdict = solve(m, path, node_limit=20)
    assert message.startswith("Optimal") and message.endswith("proves less: no bound.")
    assert (verdict.bound, reported["bound"], reported["weakened"]) == (-INF, None, True)


def test_the_result_says_where_exact_arithmetic_disagrees_on_the_solution(path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0.3, 0.3))
    m.objective = pyo.Objective(expr=pyo.floor(10 * m.x))
    _, message, verdict = solve(m, path)
    assert (pyo.value(m.objective), verdict.objective) == (3, 2)
    assert message.endswith("In exact arithmetic, the solution's objective is 2.")
    m.objective.set_value(1 + pyo.sqrt(10 * m.x - 3))
    reported, message, verdict = solve(m, path)
    assert (verdict.status, verdict.point, reported["weakened"]) == ("bound", None, True)
    assert "leaves out the solution" in message


def test_a_ray_is_left_out(path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.objective = pyo.Objective(expr=m.x)
    reported, message, verdict = solve(m, path)
    assert (verdict.bound, reported["weakened"]) == (-INF, True)
    assert message.endswith("leaves out the ray.")


def test_ordered_sets_fixed_and_idle_variables_and_kernel_blocks(path):
    m = pmo.block()
    m.x = pmo.variable_list(pmo.variable(lb=-1, ub=2) for _ in range(4))
    m.idle, m.fixed = pmo.variable(lb=1.5, domain_type=pmo.IntegerSet), pmo.variable(value=2, fixed=True)
    m.set = pmo.sos2(m.x)
    m.objective = pmo.objective(sum(c * x * m.fixed for c, x in zip((3, 1, -1, -4), m.x, strict=True)))
    verdict = solve(m, path)[2]
    assert (verdict.status, verdict.objective, verdict.point[m.idle]) == ("optimal", -20, 2)


def test_the_tolerances_are_the_checkers_own(path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=1)
    m.need = pyo.Constraint(expr=m.x >= 1.0001)
    m.objective = pyo.Objective(expr=m.x)
    results = SolverFactory("sbb").solve(m, certificate=path, feasibility_tol=1e-3)
    assert (
        results.extra_info.certificate["status"] == verify(m, path, feasibility_tol=1e-3).status == "optimal"
    )
    with pytest.raises(CertificateError, match=r"line 2 \(point\): the point breaks 'need'"):
        verify(m, path)
    assert verify(wave(), stored(wave), rel_gap=1e-6).status == "bound"
    with pytest.raises(ValueError, match="rel_gap"):
        verify(m, path, rel_gap=math.nan)


@pytest.mark.parametrize(
    ("fuzzer", "seeds"), [(fuzz_models, range(12)), (fuzz_disguised, range(4)), (fuzz_structured, range(2))]
)
def test_random_models_are_verified_and_no_false_bound_is(fuzzer, seeds):
    found = [judge_certificate(fuzzer.generate(seed).build(), node_limit=10) for seed in seeds]
    assert not [fault for fault in found if fault[0] in FAULTS]
    assert sum(kind == "proven" for kind, _ in found) > len(seeds) / 2


def is_refused(model, path, lines):
    try:
        verify(model, save(path, lines))
    except CertificateError:
        return True
    return False


def places(lines, *kinds):
    return [k for k, line in enumerate(lines) if k and line[0] in kinds]


@pytest.mark.parametrize("build", OPTIMA)
def test_a_dropped_leaf_or_split_is_refused(build, path):
    model, lines = build(), load(stored(build))
    found = places(lines, "leaf", "split")
    for k in [*random.Random(0).sample(found, min(4, len(found))), found[-1]]:
        assert is_refused(model, path, lines[:k] + lines[k + 1 :])


@pytest.mark.parametrize("build", OPTIMA)
def test_a_raised_bound_is_refused(build, path):
    model, lines = build(), load(stored(build))
    with pytest.raises(CertificateError, match=rf"line {len(lines)} \(claim\): .* prove only"):
        verify(model, save(path, [*lines[:-1], ["claim", math.nextafter(lines[-1][1], INF)]]))
    for false in (OPTIMA[build] + 1e-6, 1e300):
        raised = [
            [line[0], false] if k and line[0] in ("cutoff", "claim") else line for k, line in enumerate(lines)
        ]
        assert is_refused(model, path, raised)
    pick = random.Random(0)
    for k in pick.sample(places(lines, "bounds", "image"), 5):
        step = json.loads(json.dumps(lines[k]))
        claim = step[2][0] if step[0] == "bounds" else step
        claim[-1] = math.nextafter(claim[-1], INF if claim[-2] == "lower" else -INF)
        with pytest.raises(CertificateError, match=rf"line {k + 1} \({step[0]}\): it claims"):
            verify(model, save(path, [*lines[:k], step, *lines[k + 1 :]]))


@pytest.mark.parametrize("build", OPTIMA)
def test_a_changed_weight_is_refused_unless_the_proof_still_holds(build, path):
    model, lines, pick, refused = build(), load(stored(build)), random.Random(1), 0
    sums = [k for k in places(lines, "bounds", "empty") if len(lines[k][1]) > 2]
    for _ in range(8):
        k = pick.choice(sums)
        step = json.loads(json.dumps(lines[k]))
        part = pick.choice(step[1])
        part[0] = float(steps.rational(part[0])) * pick.choice([-1, 0, 0.5, 3, 1e6])
        try:
            assert verify(model, save(path, [*lines[:k], step, *lines[k + 1 :]])).bound <= OPTIMA[build]
        except CertificateError as error:
            refused += str(error).startswith(f"line {k + 1} ")
    assert refused >= 5


def test_a_changed_model_is_refused_even_with_its_fingerprint(path):
    """Each change lets a point beat the bound, and keeps the columns and rows in their places."""
    changes = [
        (pooling, lambda m: m.rows[6].set_value(m.rows[6].body <= 201)),
        (pooling, lambda m: m.objective.set_value(1.01 * m.objective.expr)),
        (wave, lambda m: m.objective.set_value(m.objective.expr - 0.01)),
        (wave, lambda m: setattr(m.objective, "sense", pyo.maximize)),
        (mixture, lambda m: setattr(m.k, "domain", pyo.Reals)),
        (mixture, lambda m: setattr(m.n[0], "domain", pyo.Reals)),
        (mixture, lambda m: m.x.setlb(0.4)),
        (mixture, lambda m: m.knapsack.set_value(m.knapsack.body <= 9)),
    ]
    for build, change in changes:
        change(model := build())
        with pytest.raises(CertificateError, match="line 1: this is the certificate of another model"):
            verify(model, stored(build))
        header, *rest = load(stored(build))
        assert is_refused(model, path, [header | {"model": read(model).fingerprint()}, *rest])


def test_a_cut_or_damaged_file_is_refused(path):
    model, data, pick = pooling(), stored(pooling).read_bytes(), random.Random(0)
    text = gzip.decompress(data)
    for _ in range(20):
        k = pick.randrange(len(data))
        path.write_bytes(data[:k])
        with pytest.raises(CertificateError, match=r"cut short|not a certificate|damaged"):
            verify(model, path)
        damaged = data[:k] + bytes([data[k] ^ 1 << pick.randrange(8)]) + data[k + 1 :]
        path.write_bytes(damaged)
        try:
            verify(model, path)
        except CertificateError:
            continue
        assert gzip.decompress(damaged) == text  # it hit a date in gzip's header, or the like


@pytest.mark.parametrize(
    "line",
    [
        *(
            "null",
            "7",
            "{}",
            "[]",
            '"leaf"',
            '["leaf",1]',
            '["eval","1"]',
            "[" * 100_000,
            "\u00e9",
            '["cutoff",NaN]',
        ),
        *(
            '["cutoff",1e999]',
            '["cutoff",true]',
            '["cutoff",' + "9" * 5000 + "]",
            '["clash",-1]',
            '["clash",99999]',
        ),
        *(
            '["clash",1.0]',
            '["split",1,"middle",0]',
            '["split",1,[],0]',
            '["empty",7]',
            '["empty",[7]]',
            '["sum",7]',
        ),
        *(
            '["empty",[["1/0",0]]]',
            '["empty",[[1,-1]]]',
            '["empty",[[-1,["lower",1]]]]',
            '["empty",[[1,["upper",0]]]]',
        ),
        *('["empty",[[1,["line",1,"lower",0,[]]]]]', '["empty",[[1,["chord",1,0]]]]', '["bounds",[],[[1]]]'),
        *(
            '["empty",[[1,["times",0,0]]]]',
            '["logarithm",1]',
            '["product",1]',
            '["claim",0]',
            '["point",null]',
        ),
    ],
    ids=lambda line: line[:30],
)
def test_a_malformed_line_is_named(line, path):
    lines = gzip.decompress(stored(pooling).read_bytes()).splitlines()
    path.write_bytes(gzip.compress(b"\n".join([*lines[:2], line.encode(), *lines[2:]])))
    with pytest.raises(CertificateError, match=r"^line 3\b"):
        verify(pooling(), path)


def test_foreign_and_oversized_files_are_refused(path, monkeypatch):
    model, (header, point, *rest) = pooling(), load(stored(pooling))
    for data in (b"", b"g3 1 1 0\n", gzip.compress(b"\0" * 10**6), gzip.compress(b'{"format": "other"}\n')):
        path.write_bytes(data)
        with pytest.raises(
            CertificateError, match=r"line 1: (this is not a certificate|the file is cut short)"
        ):
            verify(model, path)
    monkeypatch.setattr(stream, "LONGEST_LINE", 10_000)
    monkeypatch.setattr(steps, "MOST_BOUNDS", 10_000)
    monkeypatch.setattr(steps, "MOST_WORDS", 100_000)
    for lines, fault in (
        ([header | {"version": 2}], "version 2, and this checker reads 1"),
        ([header, point, *rest, ["leaf"]], "nothing may follow"),
        ([header, point, ["cutoff", " " * 10_000]], "oversized"),
        ([header, point, *[["cutoff", 0]] * 50_000], "oversized"),
        ([header, point, *[["split", 1, "lower", k / 999] for k in range(999)]], "too deep"),
        ([header, point, *[["row", [[k, 0]], []] for k in range(9999)]], "too much to hold"),
    ):
        path.write_bytes(gzip.compress("".join(json.dumps(line) + "\n" for line in lines).encode()))
        with pytest.raises(CertificateError, match=fault):
            verify(model, path)


def test_the_commands(path, capsys):
    first, second = (str(path.with_name(name)) for name in ("first.nl", "second.nl"))
    pooling().write(first)
    wave().write(second)
    assert cli.main([first, "--json", f"certificate={path}"]) == 0
    assert json.loads(capsys.readouterr().out)["certificate"]["status"] == "optimal"
    assert command.main([first, str(path)]) == 0
    assert "no feasible point has an objective below -400.0" in capsys.readouterr().out
    assert command.main([second, str(path)]) == 1
    assert "refused: line 1: this is the certificate of another model" in capsys.readouterr().err
    for arguments in ([first, f"{path}.absent"], [str(path), str(path)], [first, str(path), "--rel-gap=-1"]):
        assert command.main(arguments) == 2


def test_a_certificate_that_cannot_be_written_is_refused_before_the_solve(path, monkeypatch):
    model = wave()
    for options in (
        {"certificate": path / "x"},
        {"certificate": path.parent},
        {"certificate": ""},
        {"certificate": path, "checkpoint": path},
    ):
        with pytest.raises(OptionError, match="certificate"):
            pyo.SolverFactory("sbb").solve(model, options=options)
    for module in (certificate, command):
        monkeypatch.setattr(module, "has_library", lambda: False)
    with pytest.raises(OptionError, match=r"pyomo_sbb\[verify\]"):
        pyo.SolverFactory("sbb").solve(model, options={"certificate": path})
    with pytest.raises(ImportError, match=r"pyomo_sbb\[verify\]"):
        verify(model, path)
    assert model.x.value is None and not path.exists()
