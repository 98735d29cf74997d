"""Take the steps of a proof by the checker's rules, and write down those that hold."""

import gzip
import json
import math
from collections.abc import Iterable
from typing import Any, BinaryIO

import numpy as np
from flint import fmpq

from pyomo_sbb.checker.model import Linear, Model
from pyomo_sbb.checker.region import LOWER, UPPER, Reach, Region
from pyomo_sbb.checker.steps import Proof
from pyomo_sbb.checker.stream import LONGEST_LINE
from pyomo_sbb.checker.verdict import Invalid
from pyomo_sbb.form.box import Box

# A list of [weight, reason], as the format has it.
Reasons = list[list[Any]]
NAMES = {LOWER: "lower", UPPER: "upper"}
_ENCODE = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode
_COMPRESSION, _LINES_PER_WRITE = 4, 256
# An image that gains less than this share of the range is not passed on, unless it leaves zero.
_NOTABLE = 0.05
# The format allows a fraction 4,000 digits above and below the line.
_MOST_BITS = 13_000


def number(q: fmpq) -> float | str:
    """A rational as the format writes it. One that is too long is rounded."""
    near = approximate(q)
    if q.height_bits() > _MOST_BITS or near.as_integer_ratio() == (q.p, q.q):
        return near
    return f"{q.p}/{q.q}"


def approximate(q: fmpq) -> float:
    try:
        return int(q.p) / int(q.q)
    except OverflowError:
        return 1e300 if q > 0 else -1e300


def pairs(linear: Linear) -> list[list[Any]]:
    return [[number(a), j] for j, a in linear.items()]


class Lines:
    """One gzip member. A file may hold several, one after the other."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = gzip.GzipFile("", "wb", _COMPRESSION, file, mtime=0)
        self._held: list[str] = []

    def write(self, line: str) -> None:
        self._held.append(line + "\n")
        if len(self._held) >= _LINES_PER_WRITE:
            self._flush()

    def _flush(self) -> None:
        self._file.write("".join(self._held).encode("ascii"))
        self._held.clear()

    def close(self) -> None:
        self._flush()
        self._file.close()


class Scribe:
    def __init__(self, model: Model, lines: Lines) -> None:
        self.model, self.proof, self.lines = model, Proof(model), lines
        self.moved: list[tuple[int, int]] = []  # columns and sides, for the caller to read and clear

    @property
    def region(self) -> Region:
        return self.proof.region

    @property
    def is_closed(self) -> bool:
        """Whether a leaf here would leave the proof's bound as it is."""
        region = self.proof.region
        return region.empty or region.lower[self.model.objective] >= self.proof.bound

    def box(self) -> Box:
        return Box(np.array(self.region.lower), np.array(self.region.upper))

    def write(self, value: Any) -> bool:
        line = _ENCODE(value)
        if fits := len(line) < LONGEST_LINE:
            self.lines.write(line)
        return fits

    def take(self, *step: Any) -> bool:
        """Whether the step holds; one that does not leaves no trace."""
        try:
            if len(line := _ENCODE(step)) >= LONGEST_LINE:
                return False
            self.proof.follow(list(step))
        except (Invalid, ValueError):  # the latter for a number that is not finite
            return False
        self.lines.write(line)
        return True

    def reach(self, reasons: Reasons) -> Reach | None:
        try:
            return Reach(self.region, self.proof.derive(reasons).linear)
        except Invalid:
            return None

    def tighten(self, reasons: Reasons, reach: Reach | None, wanted: Iterable[tuple[int, int]]) -> bool:
        """Move the wanted sides as far as the reasons allow, or empty the region. Whether that did any."""
        region = self.region
        if reach is None:
            return False
        if reach.is_negative():
            region.empty |= self.write(["empty", reasons])
            return region.empty
        found = [(j, side, reach.limit(j, side)) for j, side in wanted]
        found = [(j, side, value) for j, side, value in found if self._is_news(j, side, value)]
        if not found or not self.write(["bounds", reasons, [[j, NAMES[side], v] for j, side, v in found]]):
            return False
        for j, side, value in found:
            region.tighten(j, side, value)
            self.moved.append((j, side))
        return True

    def take_image(self, j: int) -> None:
        """Tighten a column by its term's operands."""
        region = self.region
        low, high = region.image(j)
        if low > min(high, region.upper[j]) or high < region.lower[j]:
            self.take("clash", j)
            return
        for side, value in ((LOWER, low), (UPPER, high)):
            if self._is_news(j, side, value):
                self.write(["image", j, NAMES[side], value])
                old, width = region.bound(j, side), region.upper[j] - region.lower[j]
                region.tighten(j, side, value)
                if old == 0 or not side * (value - old) < _NOTABLE * width:
                    self.moved.append((j, side))

    def _is_news(self, j: int, side: int, value: float) -> bool:
        return math.isfinite(value) and side * value > side * self.region.bound(j, side)
