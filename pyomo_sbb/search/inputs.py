"""A search over a model's few inputs, beside the tree. The one with the better bound gets more time."""

import math

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.improve.toolbox import Toolbox
from pyomo_sbb.taylor.misfits import bound_misfits
from pyomo_sbb.taylor.plan import MOST_INPUTS, find_plan
from pyomo_sbb.taylor.subdivision import Subdivision
from pyomo_sbb.tree.witness import Witness

INF = math.inf
# Its work beside the tree's: with the lower bound of the two, with the higher, and with under half the gap.
_SHARE_BEHIND, _SHARE_AHEAD, _SHARE_FAR_AHEAD = 0.1, 0.5, 12.0
# Its share is at least the terms per constraint over this to the power of the inputs, up to a limit.
_GROWTH, _MOST_PRIOR = 5.0, 4.0
_MOST_INPUTS_OF_PRODUCTS = 4  # beyond that, LPs do better on a model without curves
_WAIT_OF_PRODUCTS = 5e3  # of the tree's work, in which the easiest of such models close
# A local solve follows only this many times its expected work.
_WORK_PER_DESCENT = 3.0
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
        self._root, self._needs_plan = tools.box, False
        self._work = self._tree_work = self._descended = self._prior = 0.0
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
        self._needs_plan = self._wanted and not self._subdivision

    def _plan(self) -> None:
        form, root, self._needs_plan = self._form, self._root, False
        most = MOST_INPUTS if len(form.curves) else _MOST_INPUTS_OF_PRODUCTS
        if (plan := find_plan(form, root, most)) is None:
            self._wanted = False
        elif np.isfinite(root.widths[plan.inputs]).all():
            self._subdivision = Subdivision(form, plan, root, form.objective)
            terms = len(form.nonlinear) / (1 + len(plan.spare_rows))
            self._prior = min(terms / _GROWTH ** len(plan.inputs), _MOST_PRIOR)

    def catch_up(self, tree_bound: float, tree_work: float) -> None:
        if self._needs_plan and (len(self._form.curves) or tree_work > _WAIT_OF_PRODUCTS):
            self._plan()
        if not (subdivision := self._subdivision):
            return
        incumbent, clock = self._tools.incumbent, self._tools.clock
        gained, self._tree_work = tree_work - self._tree_work, tree_work
        share = 0.0
        while self.bound < incumbent.cutoff and not (subdivision.is_stuck or clock.expired()):
            if (earned := self._share(tree_bound)) > share:
                self._credit, share = self._credit + (earned - share) * gained, earned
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
                self._try(subdivision)

    def _share(self, tree_bound: float) -> float:
        if self.bound - tree_bound > self._tools.incumbent.cutoff - self.bound:
            return _SHARE_FAR_AHEAD
        return max(self._prior, _SHARE_AHEAD if self.bound > tree_bound else _SHARE_BEHIND)

    def _try(self, subdivision: Subdivision) -> None:
        tools, z = self._tools, self._tools.box.nearest(subdivision.guess)
        tools.clock.enter("heuristics")
        tools.incumbent.seeker = self.name
        tools.incumbent.offer(z)
        if self._work > self._descended + _WORK_PER_DESCENT * tools.local.estimate:
            self._descended = self._work
            if tools.options.local_solves != "off":
                tools.round_and_descend(z, tools.box)
