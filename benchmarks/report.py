"""Sum up judged runs as Markdown tables and as a performance profile."""

import math
import statistics
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.judge import FAILED, SOLVED, WRONG
from benchmarks.worker import Measurement

NODE_SHIFT = 10


@dataclass(frozen=True)
class Record:
    instance: str
    verdict: str
    reason: str
    seconds: float  # the time limit, unless the instance was solved
    measurement: Measurement
    gaps: tuple[float, float] | None = None  # of the point and the bound, where a value is known


# By solver or setting; each list has the same instances in the same order.
Records = dict[str, list[Record]]


def shifted_mean(values: Iterable[float], shift: float) -> float:
    return statistics.geometric_mean([value + shift for value in values]) - shift


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def summary(records: Records, shift: float) -> str:
    """Times are compared with the first entry's. Nodes are averaged over the instances that all solved."""
    times = {name: shifted_mean((r.seconds for r in runs), shift) for name, runs in records.items()}
    common = [all(r.verdict == SOLVED for r in column) for column in zip(*records.values(), strict=True)]
    rows = []
    for name, runs in records.items():
        count = Counter(r.verdict for r in runs)
        nodes = [r.measurement.run.nodes for r, solved in zip(runs, common, strict=True) if solved]
        rows.append(
            [
                *(name, f"{count[SOLVED]} of {len(runs)}", count[WRONG], count[FAILED]),
                *(f"{times[name]:.3f}", f"{times[name] / next(iter(times.values())):.2f}"),
                f"{shifted_mean(nodes, NODE_SHIFT):.1f}" if nodes else "-",
                f"{max(r.measurement.megabytes for r in runs):.0f}",
            ]
        )
    return _table(["", "solved", "wrong", "failed", "mean seconds", "ratio", "mean nodes", "peak MB"], rows)


def gaps(records: Records) -> str:
    """Over the instances with a known value."""
    rows = []
    for name, runs in records.items():
        judged = [r.gaps for r in runs if r.gaps]
        points = sum(
            r.measurement.run.objective is not None and r.verdict not in (WRONG, FAILED) for r in runs
        )
        means = [f"{statistics.mean(column):.1%}" for column in zip(*judged, strict=True)] or ["-", "-"]
        rows.append([name, f"{points} of {len(runs)}", *means])
    return _table(["", "with a point", "point gap", "bound gap"], rows)


def phases(runs: list[Record]) -> str:
    """The total is mostly the hardest instances'; the mean counts each instance alike."""
    timed = [r.measurement.phases for r in runs if r.measurement.phases]
    total: Counter[str] = Counter()
    mean: Counter[str] = Counter()
    for seconds in timed:
        total.update(seconds)
        mean.update({phase: part / sum(seconds.values()) / len(timed) for phase, part in seconds.items()})
    rows = [
        (phase, f"{part / total.total():.1%}", f"{mean[phase]:.1%}") for phase, part in total.most_common()
    ]
    return _table(["phase", "share of all time", "mean share of a solve"], rows)


def ratios(records: Records) -> dict[str, list[float]]:
    """For each solved instance, its time over the fastest solver's, in rising order."""
    best = [
        min((r.seconds for r in column if r.verdict == SOLVED), default=math.inf)
        for column in zip(*records.values(), strict=True)
    ]
    return {
        name: sorted(r.seconds / least for r, least in zip(runs, best, strict=True) if r.verdict == SOLVED)
        for name, runs in records.items()
    }


def draw_profile(records: Records, title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure, curves = Figure(figsize=(6, 4), layout="constrained"), ratios(records)
    ax, right = figure.subplots(), 1.5 * max((r for curve in curves.values() for r in curve), default=1.0)
    for name, curve in curves.items():
        shares = [k / len(records[name]) for k in range(len(curve) + 1)]
        ax.step([1, *curve, right], [*shares, shares[-1]], where="post", label=name)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, right), ylim=(0, 1.02), title=title)
    ax.set(xlabel="time over the fastest solver's", ylabel="share of instances solved")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")
    figure.savefig(path, dpi=120)
