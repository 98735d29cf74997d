"""What a search for several solutions returns."""

import enum
from dataclasses import dataclass, field

from pyomo_sbb.jit import Floats
from pyomo_sbb.tree.result import Result


class Verdict(enum.Enum):
    ALL = enum.auto()  # no other solution exists, within the `solution_gap` if there is one
    BEST = enum.auto()  # no other one beats the last
    MORE = enum.auto()  # all were wanted, and there are more than the list holds
    CONTINUUM = enum.auto()  # the same, since they are not isolated
    FLAT = enum.auto()  # a continuum of optima is listed once for its integers
    INTEGERS = enum.auto()  # no other integers do better, but the listed ones may have other solutions
    UNPROVEN = enum.auto()

    @property
    def is_complete(self) -> bool:
        return self in (Verdict.ALL, Verdict.BEST)


@dataclass
class Listing(Result):
    solutions: list[tuple[Floats, float]] = field(default_factory=list)  # best first, so x and value lead
    verdict: Verdict = Verdict.UNPROVEN
