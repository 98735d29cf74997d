"""What a way of finding feasible points looks like to the scheduler."""

import math
from typing import NamedTuple, Protocol

from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Floats
from pyomo_sbb.tree.tree import Region

# Budgets that make the scheduler run a heuristic, or pass it over, whatever it has spent.
INSIST, PASS = math.inf, -math.inf
# A heuristic's usual share of the work spent on bounding.
SHARE = 0.1


class Visit(NamedTuple):
    """A region whose relaxation has just been solved."""

    region: Region
    box: Box
    x: Floats  # the relaxation's solution
    is_integral: bool
    # The work spent on bounding so far, weighted by how promising and how needed a point is here.
    allowance: float
    is_solved: bool = True  # false before the root's LP, when x is merely a point of the box
    effort: float = 0.0  # for a search: about how much work this run may take


class Heuristic(Protocol):
    """It is made from a `Toolbox`, through which it offers its points and is charged for its work."""

    name: str  # as the log and the results give it

    def applies(self) -> bool:
        """Whether it suits this model and these options at all."""

    def budget(self, visit: Visit) -> float:
        """It runs if it has spent no more than this in all, which the scheduler raises by its wins.

        Searches have one budget between them, and this is only the weight of each.
        """

    def run(self, visit: Visit) -> None: ...
