"""Data moves one way, and importing the package stays light."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "pyomo_sbb"
# Modules that know nothing of the stages, and that any may use.
TOOLS = {"form", "reformulate", "relax", "engines", "tighten", "taylor"}
BASE = {"clock", "collector", "jit", "memory", "options", "version"}
STEPS = {"tree", "bound", "improve", "branch"}
MAY_IMPORT = {
    "form": set(),
    "reformulate": {"form"},
    "relax": {"form"},
    "engines": {"form"},
    "tighten": {"form", "relax", "engines"},
    "taylor": {"form", "tighten"},
    "tree": {"form", "reformulate", "tighten"},
    "bound": TOOLS | {"tree"},
    "improve": TOOLS | {"tree", "bound"},
    "branch": TOOLS | {"tree", "bound"},
    "search": TOOLS | STEPS,
    "parallel": TOOLS | STEPS | {"search"},
    "drive": TOOLS | STEPS | {"search", "parallel"},
    "several": TOOLS | STEPS | {"search", "parallel", "drive"},
    "plugin": TOOLS | {"tree", "drive", "several", "certify", "checker"},
    "ampl": set(),
    "checker": {"ampl", "plugin"},
    "certify": {"checker", "engines", "form"},
} | {name: set() for name in BASE}
KNOWS_PYOMO = {"plugin", "ampl", "checker"}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_every_folder_has_a_rule():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= MAY_IMPORT.keys()


@pytest.mark.parametrize("part", sorted(MAY_IMPORT))
def test_a_stage_imports_only_earlier_ones(part):
    files = [*PACKAGE.glob(f"{part}/**/*.py"), *PACKAGE.glob(f"{part}.py")]
    assert files
    for path in files:
        for top, *rest in imported(path):
            assert top != "pyomo" or part in KNOWS_PYOMO, f"{path} imports Pyomo"
            assert top not in ("highspy", "cyipopt") or part == "engines", f"{path} bypasses the adapters"
            if top == "pyomo_sbb":
                assert rest and rest[0] in MAY_IMPORT[part] | BASE | {part}, f"{path} imports {rest}"


def test_no_modules_import_each_other_in_a_circle():
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    graph = {
        name: paths.keys() & {".".join(parts[:end]) for parts in imported(path) for end in (-1, None)}
        for name, path in paths.items()
        if not name.startswith("pyomo_sbb.jit")  # a kernel calls the compiler, which must know the helpers
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)


def test_kernels_can_be_compiled_with_only_what_a_wheel_is_built_with():
    def at_top(path):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))

    reached = [path for path in PACKAGE.rglob("*.py") if "\n@kernel\n" in path.read_text(encoding="utf-8")]
    allowed = {"pyomo_sbb", "numpy", "numba", "llvmlite", "highspy", *sys.stdlib_module_names}
    for path in reached:
        for name in at_top(path):
            assert name.split(".")[0] in allowed, f"{path} imports {name}"
            if (module := ROOT / f"{name.replace('.', '/')}.py").exists() and module not in reached:
                reached.append(module)


def test_the_package_and_the_version_flag_load_no_heavy_library():
    code = """
import sys, pyomo_sbb.cli, pyomo_sbb.plot
try:
    pyomo_sbb.cli.main(["-v"])
finally:
    print(sorted(sys.modules.keys() & {"numba", "highspy", "cyipopt", "networkx", "matplotlib"}))
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True)
    assert done.stdout.split()[0] == "sbb"
    assert done.stdout.splitlines()[1] == "[]"
