"""The option `checkpoint`: save a search, and take a saved one up again.

A file claims that every feasible point has an objective of at least `discarded`, or lies in one of the
regions and has an objective of at least that region's bound. Enlarging a region keeps this true.
"""

import logging
import math
import os
import time

import numpy as np

from pyomo_sbb.drive.checkpoint_file import Saved, Unreadable, read, whole_below, write
from pyomo_sbb.form.fingerprint import fingerprint
from pyomo_sbb.form.form import Form
from pyomo_sbb.jit import Ints
from pyomo_sbb.options import OptionError, Options
from pyomo_sbb.search.search import Search
from pyomo_sbb.tree.incumbent import Incumbent
from pyomo_sbb.tree.problem import Problem
from pyomo_sbb.tree.tree import Region, ancestry

INF = math.inf
_SAVING_SHARE = 0.1  # of the time, at most
_CHANGE = 24  # bytes
_log = logging.getLogger("pyomo_sbb")


def open_checkpoint(path: str, literal: Form) -> Saved:
    """What the file holds. A missing one is created now, so that a wrong path is found before the search."""
    model = fingerprint(literal)
    try:
        if not os.path.exists(path):
            write(os.path.realpath(path), Saved(model))
        saved = read(path)
        if saved.model != model or len(saved.point) not in (0, literal.n_original):
            raise Unreadable("is of another model, or of this one with other data or bounds")
    except OSError as error:
        raise OptionError(f"The checkpoint '{path}' cannot be used: {error.strerror}.") from None
    except Unreadable as reason:
        raise OptionError(f"The checkpoint '{path}' {reason}. It was left as it is.") from None
    return saved


class Checkpoint:
    """`slack` is how far the problem's rows were widened from the model's."""

    def __init__(
        self, saved: Saved, problem: Problem, incumbent: Incumbent, options: Options, slack: float
    ) -> None:
        assert options.checkpoint is not None
        self._path, self._interval = os.path.realpath(options.checkpoint), options.checkpoint_interval
        self._due = time.perf_counter() + self._interval
        self._incumbent, self._size = incumbent, problem.form.size
        self._blank = Saved(saved.model, fingerprint(problem.form, numbered=True), slack)
        self._portable = _portable(problem)
        self._superseded = saved.slack > slack
        self._search: Search | None = None
        # Until the root has been bounded again, the file's regions are the search's state.
        self._waiting: Saved | None = saved if saved.slack == slack else self._blank
        self.floor = self._waiting.bound  # proven by the earlier solves

    def restore_incumbent(self) -> None:
        saved, incumbent = self._waiting, self._incumbent
        assert saved is not None
        if len(saved.point):
            incumbent.seeker = "checkpoint"
            incumbent.offer(saved.point, complete=True)
        if incumbent.cutoff > saved.cutoff and not _closes(incumbent, saved.discarded):
            # What was discarded for a wider gap, or for a point that is now refused, is needed again.
            self._waiting = self._blank._replace(bound=self.floor)

    @property
    def finished(self) -> bool:
        return _closes(self._incumbent, self.floor)

    @property
    def has_tree(self) -> bool:
        return self._waiting is not None and len(self._waiting.nodes) > 1

    def resume(self, search: Search) -> None:
        """Put the saved regions in place of the root's children. Call it once the root has had its turn."""
        saved, children = self._waiting, search.tree.regions()
        assert saved is not None
        if any(not child.depth for child in children):
            return
        if children and (self.has_tree or not len(saved.regions)):
            root, warm = children[0].root(), children[0].warm
            search.tree.clear()
            self._incumbent.abandon(saved.discarded)
            for region in self._regions(saved, root):
                region.warm = warm
                search.tree.push(region)
        self._search, self._waiting = search, None

    def _regions(self, saved: Saved, root: Region) -> list[Region]:
        variables = saved.changes[:, 0]
        same = saved.form == self._blank.form and whole_below(variables, self._size)
        kept = np.full(len(variables), same) | np.isin(
            variables, np.intersect1d(saved.portable, self._portable)
        )
        parents, counts = saved.nodes.astype(np.int64).T
        ends = (_CHANGE * np.append(0, kept.cumsum())[np.append(0, counts.cumsum())]).tolist()
        changes, nodes = saved.changes[kept].tobytes(), [root]
        for k, parent in enumerate(parents.tolist()):
            nodes.append(Region(nodes[parent + 1], changes[ends[k] : ends[k + 1]], root.bound))
        regions = [
            Region(nodes[int(k) + 1], b"", max(bound, root.bound)) for k, bound in saved.regions.tolist()
        ]
        return regions if same else _distinct(regions)

    def save_if_due(self) -> None:
        if time.perf_counter() >= self._due:
            self.save()

    def save(self) -> None:
        """A failure is logged, since it must not cost the solve its answer."""
        start, state = time.perf_counter(), self._state()
        try:
            # The look at the exact rows must not undo a long search of the widened ones.
            if not self._superseded or len(state.nodes) > 1:
                write(self._path, state)
        except OSError as error:
            _log.warning("The checkpoint '%s' could not be saved: %s.", self._path, error.strerror)
        now = time.perf_counter()
        self._due = now + max(self._interval, (now - start) / _SAVING_SHARE)

    def _state(self) -> Saved:
        incumbent, state = self._incumbent, self._waiting
        if state is None:
            assert self._search is not None
            state = self._tree(self._search)
        return state if incumbent.x is None else state._replace(point=incumbent.x)

    def _tree(self, search: Search) -> Saved:
        incumbent, everything = self._incumbent, search.open_regions()
        regions = [region for region in everything if region.bound < incumbent.cutoff]
        pruned = min((region.bound for region in everything if region.bound >= incumbent.cutoff), default=INF)
        nodes, parents, places = ancestry(regions, {None: -1})
        return self._blank._replace(
            cutoff=incumbent.cutoff,
            discarded=incumbent.proven(pruned),
            bound=max(search.bound, self.floor),
            portable=self._portable.astype(np.float64),
            nodes=np.column_stack([parents, [len(node.changes) // _CHANGE for node in nodes]]),
            changes=np.frombuffer(b"".join([node.changes for node in nodes])),
            regions=np.column_stack([places, [region.bound for region in regions]]),
        )


def _portable(problem: Problem) -> Ints:
    """The model's variables whose values the form keeps.

    A reformulation may move a feasible point to one as good, and another form may move it elsewhere. Every
    variable that can move so must be left out here.
    """
    standardized = problem.standardized
    moved = [*standardized.solved.tolist(), *(q for mixer in standardized.mixers for q in mixer.qualities)]
    moved += [j for orbit in standardized.orbits for j in orbit.moved()]
    return np.setdiff1d(np.arange(problem.literal.n_original), moved)


def _distinct(regions: list[Region]) -> list[Region]:
    """Of the regions that only a dropped bound told apart, the one with the lowest bound."""
    lowest: dict[Region, Region] = {}
    for region in sorted(regions, key=lambda region: region.bound):
        node = region
        while not node.changes and node.parent:
            node = node.parent
        lowest.setdefault(node, region)
    return list(lowest.values())


def _closes(incumbent: Incumbent, bound: float) -> bool:
    return bound == INF or (
        incumbent.x is not None and incumbent.value - bound <= incumbent.gap(incumbent.value)
    )
