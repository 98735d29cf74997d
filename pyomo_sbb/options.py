"""Every option of the solver, declared once with its type, default and help."""

import dataclasses
import difflib
import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any


class OptionError(ValueError):
    """An unknown option, or a value that its option does not take."""


@dataclass(frozen=True)
class Kind:
    """`convert` raises ValueError for a wrong value. Text is read too, as command lines give nothing else."""

    description: str
    convert: Callable[[Any], Any]
    choices: tuple[str, ...] = ()
    textual: bool = True  # whether a command line can give it


def _number(description: str, accept: Callable[[float], bool], whole: bool = False) -> Kind:
    def convert(value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real | str) or not accept(float(value)):
            raise ValueError
        if whole and float(value) % 1 != 0:
            raise ValueError
        return int(float(value)) if whole else float(value)

    return Kind(description, convert)


def _switch(value: Any) -> bool:
    word = str(value).lower()
    if word not in ("true", "1", "yes", "on", "false", "0", "no", "off"):
        raise ValueError
    return word in ("true", "1", "yes", "on")


def _choice(*choices: str) -> Kind:
    def convert(value: Any) -> str:
        if isinstance(value, bool) and "off" in choices:
            return choices[0] if value else "off"
        return choices[choices.index(value)]

    return Kind("one of " + ", ".join(map(repr, choices)), convert, choices)


def _object(description: str, accept: Callable[[Any], bool]) -> Kind:
    def convert(value: Any) -> Any:
        if not accept(value):
            raise ValueError
        return value

    return Kind(description, convert, textual=False)


SWITCH = Kind("true or false", _switch)
_NONNEGATIVE = _number("a number, at least 0", lambda v: v >= 0)
_GAP = _number("a finite number, at least 0", lambda v: 0 <= v < math.inf)
_POSITIVE = _number("a finite number above 0", lambda v: 0 < v < math.inf)
_COUNT = _number("a whole number, at least 0", lambda v: v >= 0, whole=True)
_AT_LEAST_ONE = _number("a whole number, at least 1", lambda v: v >= 1, whole=True)
_CALLABLE = _object("a callable", callable)
_EXECUTOR = _object("a Dask `Client` or an `Executor`", lambda v: callable(getattr(v, "submit", None)))
_PATH = Kind("a path", os.fsdecode)


def _option(default: Any, kind: Kind, text: str) -> Any:
    return dataclasses.field(default=default, metadata={"kind": kind, "help": text})


@dataclass(frozen=True)
class Options:
    time_limit: float | None = _option(None, _NONNEGATIVE, "Seconds of wall time for the whole solve.")
    node_limit: int | None = _option(None, _COUNT, "The most regions to bound.")
    memory_limit: float | None = _option(
        None, _POSITIVE, "Megabytes that the search may add to the process; by default, 80% of what is free."
    )
    rel_gap: float = _option(
        1e-4, _GAP, "Stop when the bound is this close to the best objective, relative to it."
    )
    abs_gap: float | None = _option(
        None,
        _GAP,
        "Stop when the bound is this close to the best objective; by default, when both are zero on the "
        "objective's own scale.",
    )
    feasibility_tol: float = _option(1e-6, _POSITIVE, "How far a solution may break a constraint.")
    solutions: int = _option(1, _AT_LEAST_ONE, "The most distinct solutions to return, best first.")
    solution_distance: float | None = _option(
        None,
        _number("a number above 0", lambda v: v > 0),
        "Solutions with the same integers are distinct if a variable differs by more than this; by default, "
        "by 0.001 times its range, or times max(1, abs(x)) if that is less.",
    )
    solution_gap: float | None = _option(
        None,
        _GAP,
        "List only solutions whose objective is this close to the best; 0 asks for all global optima.",
    )
    threads: int = _option(1, _AT_LEAST_ONE, "The number of processes that search, counting this one.")
    executor: Any = _option(None, _EXECUTOR, "Search on its workers as well as in this process.")
    checkpoint: str | None = _option(
        None, _PATH, "A file to resume from if it exists, and to save the search to."
    )
    checkpoint_interval: float = _option(60.0, _NONNEGATIVE, "Seconds between saves of the checkpoint.")
    certificate: str | None = _option(
        None, _PATH, "A file to write a proof of the result to, which `sbb-verify` checks."
    )
    callback: Callable[[Any], Any] | None = _option(
        None,
        _CALLABLE,
        "Gets a `Progress` at each new incumbent and about once a second; returns true to stop.",
    )

    preset: str = _option(
        "default", _choice("default", "smith"), "'smith' sets the techniques below to the thesis's algorithm."
    )
    presolve: bool = _option(True, SWITCH, "Remove fixed variables and those that a constraint determines.")
    simplify: bool = _option(
        True, SWITCH, "Join terms such as x * log(x) or a polynomial under one envelope."
    )
    composites: bool = _option(True, SWITCH, "Give any subexpression in one variable an envelope of its own.")
    convexity: bool = _option(True, SWITCH, "Find convex quadratics, norms, monomials and perspectives.")
    mixing: bool = _option(True, SWITCH, "Restate mixing balances by the shares of their inflows.")
    logarithms: bool = _option(True, SWITCH, "Solve a geometric program in the logarithms of its variables.")
    dual_fixing: bool = _option(
        True, SWITCH, "In presolve, move a variable to a bound if neither the objective nor a row objects."
    )
    symmetry: bool = _option(
        True, SWITCH, "Order interchangeable variables, so that one of each set of equal optima is left."
    )
    components: bool = _option(True, SWITCH, "Solve independent parts of the model apart.")
    reduction_constraints: str = _option(
        "per_variable", _choice("per_variable", "unified", "off"), "How to find reduction constraints."
    )
    odd_power: str = _option(
        "envelope",
        _choice("envelope", "bilinear", "alpha"),
        "How to relax an odd power whose range holds zero.",
    )
    one_sided: bool = _option(True, SWITCH, "Relax only the side of a term that the model pushes against.")
    separation: bool = _option(
        True, SWITCH, "Add violated estimators and cuts in rounds, and drop idle rows."
    )
    envelopes: bool = _option(True, SWITCH, "Cut quotients and products of three factors by their envelopes.")
    rlt_cuts: bool = _option(True, SWITCH, "Cut with linear constraints times bound factors.")
    probing: bool = _option(
        True, SWITCH, "Try both values of each binary, for bounds, tighter big Ms and perspective cuts."
    )
    integer_cuts: bool = _option(
        True, SWITCH, "Cut the root by mixed-integer rounding, and by odd cycles of products."
    )
    covers: bool = _option(True, SWITCH, "Try lifted knapsack and flow covers beside each rounding cut.")
    cliques: bool = _option(
        True, SWITCH, "Cut by cliques: of binaries that exclude each other, and of products of binaries."
    )
    eigenvector_cuts: bool = _option(True, SWITCH, "Cut by the eigenvectors of a dense matrix of products.")
    newton: bool = _option(
        True, SWITCH, "Bound the free states of square blocks of equations by interval Newton."
    )
    shaving: bool = _option(
        True, SWITCH, "At the root of a nearly square model, cut off the ends that propagation finds empty."
    )
    taylor_models: bool = _option(
        True,
        SWITCH,
        "Where a few inputs determine all else, also search those alone, with second-order bounds.",
    )
    conflicts: bool = _option(True, SWITCH, "Learn rows from the LPs that prune regions, and propagate them.")
    cones: bool = _option(True, SWITCH, "Cut by the second-order cones that rows state and products imply.")
    dynamic_program: bool = _option(
        True, SWITCH, "Minimize a multilinear objective without constraints by eliminating its variables."
    )
    highs_mip: bool = _option(
        True, SWITCH, "Leave a well-scaled mixed-integer linear model to HiGHS's own search."
    )
    fbbt: bool = _option(True, SWITCH, "Feasibility-based bounds tightening in every region.")
    obbt: str = _option(
        "auto",
        _choice("auto", "root", "off"),
        "Optimization-based bounds tightening; 'auto' also runs it in the tree while it pays.",
    )
    growth_bounds: bool = _option(True, SWITCH, "Bound free variables by how fast the terms grow with them.")
    cutoff: bool = _option(
        True, SWITCH, "Let both kinds of tightening discard points that cannot beat the incumbent."
    )
    reduced_cost: bool = _option(True, SWITCH, "Tighten bounds by reduced costs.")
    branching: str = _option(
        "pseudocost", _choice("pseudocost", "smith"), "'smith' splits the term with the largest error."
    )
    disjunctions: bool = _option(
        True, SWITCH, "Split a small group of integers only if none of its values fits the LP's solution."
    )
    diving: bool = _option(True, SWITCH, "Follow a promising child before returning to the best bound.")
    local_solves: str = _option(
        "auto", _choice("auto", "always", "off"), "When to run the local solver; 'auto' gives it a budget."
    )
    lp_heuristics: bool = _option(
        True, SWITCH, "Find points by successive LPs, and by fixing one factor of every product."
    )
    point_searches: bool = _option(
        True, SWITCH, "Look longer for points: multistart, dives, a pump, neighbourhoods and annealing."
    )

    lp_solver: Any = _option(None, _CALLABLE, "Makes an `LpSolver` to use instead of HiGHS.")
    local_solver: Any = _option(None, _CALLABLE, "A `LocalSolver` to use instead of Ipopt.")
    debug_point: Any = _option(
        None,
        _object("a mapping from variables to values", lambda v: hasattr(v, "items")),
        "A feasible point; the solve fails at the first step that wrongly excludes it.",
    )


DECLARED = {field.name: field for field in dataclasses.fields(Options)}

_PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "smith": {
        **{name: False for name, field in DECLARED.items() if field.metadata["kind"] is SWITCH},
        "fbbt": True,
        "reduction_constraints": "off",
        "obbt": "root",
        "branching": "smith",
        "local_solves": "always",
    },
}


def parse_options(given: Mapping[str, Any]) -> Options:
    """Checked options. What is given overrides the preset, and None stands for the default."""
    values = {}
    for name, value in given.items():
        if name not in DECLARED:
            raise OptionError(
                f"Unknown option '{name}'. The nearest valid one is '{nearest(name, DECLARED)}'."
            )
        kind = DECLARED[name].metadata["kind"]
        try:
            if value is not None:
                values[name] = kind.convert(value)
        except (ValueError, TypeError, OverflowError):
            hint = f" The nearest valid value is '{nearest(value, kind.choices)}'." if kind.choices else ""
            raise OptionError(f"Option '{name}' must be {kind.description}, not {value!r}.{hint}") from None
    return Options(**(_PRESETS[values.get("preset", "default")] | values))


def nearest(word: Any, valid: Any) -> str:
    return difflib.get_close_matches(str(word).lower(), valid, n=1, cutoff=0)[0]
