"""A search over a model's few inputs, beside the tree. The one with the better bound gets more time."""

import math

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.improve.toolbox import Toolbox
from pyomo_sbb.taylor.misfits import bound_misfits
from pyomo_sbb.taylor.plan import find_plan
from pyomo_sbb.taylor.subdivision import Subdivision
from pyomo_sbb.tree.witness import Witness

INF = math.inf
# Its work beside the tree's: while its bound is the lower one, and while it is not.
_SHARE_BEHIND, _SHARE_AHEAD = 0.15, 12.0
# It starts with this much work for each term, and the first bounds of both searches say little.
_HEAD_START = 40.0
# A turn is at least this share of all before it, and no longer than this much work.
_LEAST_TURN, _LONGEST_TURN = 0.25, 5e4


class InputSearch:
    name = "subdivision"

    def __init__(self, tools: Toolbox, witness: Witness) -> None:
        self._tools, self._witness, self._form = tools, witness, tools.relaxation.form
        self._wanted = tools.options.taylor_models and len(tools.relaxation.loose) > 0
        self._subdivision: Subdivision | None = None
        self._root = tools.box
        self._work = self._tree_work = 0.0
        self._credit = _HEAD_START * len(self._form.nonlinear)
        self.bound = -INF  # of the points that beat the cutoff

    def prepare(self, root: Box) -> None:
        """Narrow the root's box before its first propagation."""
        before = root.copy() if self._witness.active else root
        if self._wanted:
            bound_misfits(self._form, root, self._tools.clock)
        self._witness.check_box("Bounding a misfit", before, root)

    def limit_to(self, root: Box) -> None:
        """The root's box, which holds every point that beats the cutoff."""
        self._root = root.copy() if self._witness.active else root
        if self._subdivision:
            self._subdivision.limit_to(root)
        elif self._wanted:
            if (plan := find_plan(self._form, root)) is None:
                self._wanted = False
            elif np.isfinite(root.widths[plan.inputs]).all():
                self._subdivision = Subdivision(self._form, plan, root, self._form.objective)

    def catch_up(self, tree_bound: float, tree_work: float) -> None:
        if not (subdivision := self._subdivision):
            return
        incumbent, clock = self._tools.incumbent, self._tools.clock
        gained, self._tree_work = tree_work - self._tree_work, tree_work
        self._credit += _SHARE_BEHIND * gained
        bonus = (_SHARE_AHEAD - _SHARE_BEHIND) * gained
        while self.bound < incumbent.cutoff and not (subdivision.is_stuck or clock.expired()):
            if self.bound > tree_bound:
                self._credit, bonus = self._credit + bonus, 0.0
            if self._credit < min(_LEAST_TURN * self._work, _LONGEST_TURN) + subdivision.split_work:
                return
            clock.enter("bounding")
            splits = math.ceil(min(self._credit, _LONGEST_TURN) / subdivision.split_work)
            cutoff = incumbent.use_cutoff()
            subdivision.refine(splits, cutoff)
            self._witness.check_cover(self._root, subdivision.bound_at)
            self._work += splits * subdivision.split_work
            self._credit -= splits * subdivision.split_work
            self.bound = min(subdivision.bound, cutoff)
            if subdivision.guess[self._form.objective] < cutoff:
                self._try(subdivision, self.bound > tree_bound)

    def _try(self, subdivision: Subdivision, is_ahead: bool) -> None:
        tools, incumbent = self._tools, self._tools.incumbent
        tools.clock.enter("heuristics")
        incumbent.seeker, before = self.name, incumbent.cutoff
        z = tools.box.nearest(subdivision.guess)
        is_better = incumbent.offer(z) < before
        if (is_better or is_ahead) and tools.options.local_solves != "off":
            tools.round_and_descend(z, tools.box)
