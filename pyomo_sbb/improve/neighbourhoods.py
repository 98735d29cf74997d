"""Free some of the incumbent's integers, and let a mixed-integer linear stand-in choose them again."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_sbb.form.form import Sparse
from pyomo_sbb.improve.by_mip import distance_row, try_points
from pyomo_sbb.improve.heuristic import PASS, Visit
from pyomo_sbb.improve.stand_in import Linear
from pyomo_sbb.improve.toolbox import Toolbox
from pyomo_sbb.jit import Floats, Ints

_FIRST_FREE, _GROWTH = 30, 1.35  # integers, and the factor by which their number follows the outcome
_LOCAL_BRANCHING_SIZE = 6  # times that of other neighbourhoods
_LEAST_FREE = 0.4  # as a share of that number
_FREE_PER_FLIP = 10  # local branching allows one flip in place of so many free integers
# The price of leaving a tangent plane, in turn. Without one the stand-in is the relaxation.
_PRICES = (1.0, 0.0, 10.0)
_MOST_SEEDS, _DIFFUSION_STEPS, _DIFFUSION = 3, 8, 0.3
_EFFORT_SHARE, _EASY_SHARE, _MOST_REPEATS = 0.5, 0.1, 3


@dataclass
class _Kind:
    name: str
    keeps: Callable[
        [Floats, Floats, int], Ints
    ]  # the integers to fix, the surest first, given the incumbent, the LP's x, a size
    size: float = _FIRST_FREE
    work: float = 0.0
    wins: int = 0
    runs: int = 0


class Neighbourhoods:
    name = "neighbourhood"

    def __init__(self, tools: Toolbox) -> None:
        self._tools, self._integers = tools, tools.relaxation.integers
        self._kinds = [
            _Kind("RINS", self._agreeing),
            _Kind("nearby variables", self._far_away),
            _Kind("released choices", self._other_choices),
            _Kind("local branching", self._very_far_away),
        ]

    def applies(self) -> bool:
        return self._tools.has_integers and self._tools.options.lp_solver is None

    def budget(self, visit: Visit) -> float:
        return PASS if self._tools.incumbent.x is None else 2.5

    def run(self, visit: Visit) -> None:
        tools, z = self._tools, self._tools.incumbent.lifted()
        assert z is not None
        kind = min(self._kinds, key=lambda kind: kind.work / (1 + kind.wins))
        work, cutoff, tools.incumbent.seeker = tools.work, tools.incumbent.cutoff, kind.name
        kept, price = kind.keeps(z, visit.x, round(kind.size)), _PRICES[kind.runs % len(_PRICES)]
        box = tools.restricted(kept, z[kept], z[kept])
        # Propagation may leave far fewer integers free than were released.
        while (box.widths[self._integers] > 0).sum() < min(
            kind.size, len(self._integers)
        ) * _LEAST_FREE and len(kept):
            kept = kept[: -max(1, len(kept) // 8)]
            box = tools.restricted(kept, z[kept], z[kept])
        tools.stand_in.touch(z)
        # On a convex model, each repeat has the cuts that the last one lacked.
        for _ in range(1 if len(tools.relaxation.loose) else _MOST_REPEATS):
            linear = tools.stand_in.linearized(box, z, price) if price else tools.stand_in.outer(box)
            found = tools.stand_in.solve(self._around(linear, z, kind), _EFFORT_SHARE * visit.effort, cutoff)
            try_points(tools, found)
            if tools.incumbent.value < cutoff or not (found.points and found.is_complete):
                break
        kind.work, kind.runs = kind.work + tools.work - work + 1, kind.runs + 1
        if tools.incumbent.value < cutoff:
            kind.wins += 1
        if found.is_complete and (not found.points or tools.work - work < _EASY_SHARE * visit.effort):
            kind.size = min(kind.size * _GROWTH, 2 * len(self._integers) + _FIRST_FREE)
        elif tools.incumbent.value >= cutoff:
            kind.size = max(kind.size / _GROWTH, _FREE_PER_FLIP)

    def _around(self, linear: Linear, z: Floats, kind: _Kind) -> Linear:
        """Exclude the incumbent's own binaries, and for local branching those far from them."""
        is_binary = self._tools.relaxation.binary[self._integers]
        most = 1 + kind.size // _FREE_PER_FLIP if kind.keeps == self._very_far_away else math.inf
        return linear.with_rows(distance_row(self._integers[is_binary], z, float(is_binary.all()), most))

    def _agreeing(self, z: Floats, x: Floats, size: int) -> Ints:
        """Those on which the LP agrees best with the incumbent (Danna, Rothberg and Le Pape, 2005)."""
        distance = abs(z - x)[self._integers] + 0.1 * self._tools.random.random(len(self._integers))
        return self._integers[np.argsort(distance)[:-size]]

    def _other_choices(self, z: Floats, _: Floats, size: int) -> Ints:
        """Most of those that are not zero. Where one of several is chosen, that fixes the rest."""
        chosen = self._tools.random.permutation(self._integers[z[self._integers] != 0])
        return chosen[2 + len(chosen) * size // len(self._integers) :]

    def _very_far_away(self, z: Floats, x: Floats, size: int) -> Ints:
        """For local branching (Fischetti and Lodi, 2003), whose row would otherwise be too long for HiGHS."""
        return self._far_away(z, x, _LOCAL_BRANCHING_SIZE * size)

    def _far_away(self, z: Floats, _: Floats, size: int) -> Ints:
        """Those that a diffusion from a few random variables, through rows and terms, reaches least."""
        links, random = self._links, self._tools.random
        heat, rows, lengths = np.zeros(len(z)), links.entry_rows(), np.maximum(links.lengths, 1)
        degrees = np.maximum(np.bincount(links.column, minlength=len(z)), 1)
        heat[random.choice(links.column, random.integers(1, _MOST_SEEDS + 1))] = 1.0
        for _step in range(_DIFFUSION_STEPS):
            heat += (
                _DIFFUSION * np.bincount(links.column, (links.times(heat) / lengths)[rows], len(z)) / degrees
            )
        heat = heat[self._integers] * (1 + 0.1 * random.random(len(self._integers)))
        order = np.lexsort((random.random(len(heat)), heat))
        return self._integers[order[:-size]]

    @functools.cached_property
    def _links(self) -> Sparse:
        """The variables of each row and term, the objective aside."""
        form = self._tools.relaxation.form
        rows = form.linear.matrix.take(np.delete(np.arange(form.linear.matrix.height), form.objective_row))
        terms = np.stack([form.nonlinear, form.terms.left[form.nonlinear], form.second[form.nonlinear]], 1)
        links = Sparse.stack(
            [rows, Sparse(3 * np.arange(len(terms) + 1), terms.ravel(), np.ones(terms.size))]
        )
        links = Sparse.stack([links, Sparse.selecting(self._integers)])
        return links._replace(value=np.ones(len(links.value)))
