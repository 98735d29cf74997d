"""What `tee` and `logfile` show."""

import math
from typing import Any, TextIO

from pyomo_sbb.plugin.outcome import Outcome
from pyomo_sbb.plugin.progress import Progress, relative_gap
from pyomo_sbb.plugin.translate import Translation
from pyomo_sbb.version import __version__

_HEADER = f"{'time':>9} {'nodes':>9} {'open':>8} {'incumbent':>16} {'bound':>16} {'gap':>8}"
# New incumbents closer together than this share a line.
_SHORTEST_PAUSE = 0.05
_MOST_NAMES = 10
_HEADINGS = {
    "conflicting_constraints": "These constraints conflict",
    "conflicting_bounds": "The conflict involves these bounds",
    "gap_constraints": "Most of the gap is in these constraints",
    "gap_terms": "It comes from these terms",
    "gap_variables": "Tighter bounds on these variables would help most",
}


def show(line: str, stream: TextIO) -> None:
    """Letters that the stream's encoding lacks, as a Windows console's lacks Greek, become escapes."""
    try:
        stream.write(line + "\n")
    except UnicodeEncodeError:
        stream.write(line.encode("ascii", "backslashreplace").decode() + "\n")
    stream.flush()


class Log:
    def __init__(self, streams: list[TextIO]) -> None:
        self._streams = streams
        self.lines: list[str] = []
        self._last = -math.inf
        self._withheld: Progress | None = None

    def _write(self, line: str) -> None:
        self.lines.append(line)
        for stream in self._streams:
            show(line, stream)

    def open(self, translation: Translation) -> None:
        form = translation.literal
        goal = (
            "find a feasible point"
            if translation.objective is None
            else "minimize"
            if translation.sign > 0
            else "maximize"
        )
        integers = int(form.integer[: len(translation.variables)].sum())
        self._write(f"sbb {__version__}: {goal}")
        self._write(
            f"{len(translation.variables)} variables ({integers} integer), "
            f"{len(translation.constraints)} constraints, {len(form.nonlinear)} nonlinear terms"
        )
        self._write("")
        self._write(_HEADER)

    def row(self, progress: Progress, always: bool = False) -> None:
        self._withheld = progress
        if always or progress.values is None or progress.seconds > self._last + _SHORTEST_PAUSE:
            self._last, self._withheld = progress.seconds, None
            self._write(
                f"{progress.seconds:8.2f}s {progress.nodes:9d} {progress.open_nodes:8d} "
                f"{_number(progress.incumbent):>16} {_number(progress.bound):>16} {_percent(progress.gap):>8}"
                + ("" if progress.values is None else f" * {progress.method}")
            )

    def close(self, outcome: Outcome) -> None:
        if self._withheld:
            self.row(self._withheld, always=True)
        for line in ("", *closing_summary(outcome)):
            self._write(line)


def closing_summary(outcome: Outcome) -> list[str]:
    gap = relative_gap(outcome.incumbent, outcome.bound)
    return [
        outcome.message,
        f"objective {_number(outcome.incumbent)}, bound {_number(outcome.bound)}, gap {_percent(gap)}",
        f"{outcome.nodes} node{'' if outcome.nodes == 1 else 's'} in {outcome.seconds:.2f} s",
        *(
            f"{_HEADINGS[key]}: {listing([_entry(entry) for entry in entries])}"
            for key, entries in outcome.diagnosis.items()
            if entries
        ),
    ]


def timing(outcome: Outcome) -> list[str]:
    return [f"{seconds:10.3f} seconds required for {phase}" for phase, seconds in outcome.phases.items()]


def listing(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def _entry(entry: Any) -> str:
    return entry if isinstance(entry, str) else f"{entry[0]} ({entry[1]:.1%})"


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value + 0.0:.9g}"


def _percent(gap: float) -> str:
    return f"{gap:.2%}" if gap < 100 else "-"
