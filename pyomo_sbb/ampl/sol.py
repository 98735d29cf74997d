"""Write the `.sol` file through which AMPL, Pyomo and JuMP read a solver's answer."""

import os
from collections.abc import Mapping, Sequence
from enum import IntEnum
from numbers import Integral
from pathlib import Path

from pyomo_sbb.ampl.header import Header
from pyomo_sbb.ampl.parse import Target

_USUAL_OPTIONS = (1, 1, 0)
_REAL = 4
# In the order of their result codes, which run from 400 with a solution and from 470 without one.
_LIMITS = ("time limit", "node limit", "memory limit", "interrupted", "stalled")
_WITHOUT_SOLUTION = 70
# After any limit, JuMP withholds the point from its user unless the message holds these words.
_USABLE_IN_JUMP = "time limit, feasible solution"


class ResultCode(IntEnum):
    """The first `solve_result_num` of each of AMPL's ranges. A solver may add up to 99 for detail."""

    SOLVED = 0
    UNCERTAIN = 100
    INFEASIBLE = 200
    UNBOUNDED = 300
    LIMIT = 400
    FAILURE = 500


_PROVEN = {
    "optimal": (ResultCode.SOLVED, "optimal solution"),
    "infeasible": (ResultCode.INFEASIBLE, "infeasible problem"),
    "unbounded": (ResultCode.UNBOUNDED, "unbounded problem, feasible solution"),
}


def verdict(status: str, has_solution: bool) -> tuple[int, str]:
    """The result code, and the words of AMPL's own solvers."""
    if status in _PROVEN:
        return _PROVEN[status]
    code = ResultCode.LIMIT + _LIMITS.index(status)
    if not has_solution:
        return code + _WITHOUT_SOLUTION, f"{status}, no solution"
    words = f"{status}, feasible solution"
    return code, words if words == _USABLE_IN_JUMP else f"{words} (to JuMP: {_USABLE_IN_JUMP})"


def write_sol(
    path: str | os.PathLike[str],
    header: Header,
    message: str,
    code: int,
    primals: Sequence[float] | None = None,
    duals: Sequence[float] | None = None,
    suffixes: Mapping[tuple[str, Target], Mapping[int, float]] | None = None,
    objective: int = 0,
) -> None:
    """Write the answer to the `.nl` file with this header; values are in its column and row order.

    The file is text, which callers accept in answer to a binary `.nl` file too. Suffixes are written
    only if the header asks for them.
    """
    primals = () if primals is None else primals
    duals = () if duals is None else duals
    if len(primals) not in (0, header.columns) or len(duals) not in (0, header.rows):
        raise ValueError(
            f"{len(primals)} primal and {len(duals)} dual values do not fit "
            f"{header.columns} variables and {header.rows} constraints"
        )
    # Callers decode the file as their locale has it. An empty line ends the message, so none may be inside.
    message = message.encode("ascii", "backslashreplace").decode()
    lines: list[object] = [line for line in message.splitlines() if line.strip()] or [" "]
    options = header.options if len(header.options) >= 2 else _USUAL_OPTIONS
    tolerance = [] if header.bound_tolerance is None else [header.bound_tolerance]
    # The tolerance is announced by overstating the number of options by two.
    lines += ["", "Options", len(options) + 2 * len(tolerance), *options]
    lines += [header.rows, len(duals), header.columns, len(primals), *tolerance]
    lines += [float(value) for value in (*duals, *primals)]
    lines.append(f"objno {objective} {int(code)}")
    for (name, target), values in (suffixes or {}).items():
        if values and header.wants_suffixes:
            integral = all(isinstance(value, Integral) for value in values.values())
            kind = int(target) + (0 if integral else _REAL)
            lines += [f"suffix {kind} {len(values)} {len(name.encode()) + 1} 0 0", name]
            lines += [
                f"{i} {int(value) if integral else float(value)}" for i, value in sorted(values.items())
            ]
    Path(path).write_text("".join(f"{line}\n" for line in lines), encoding="utf-8", newline="\n")
