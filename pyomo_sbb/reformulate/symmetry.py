"""Break a form's symmetries by ordering rows (Liberti and Ostrowski, 2014; Salvagnin, 2018).

A variable can be made the largest of its orbit, the variables that symmetries take it to. Among the
symmetries that leave it in place, another variable can then be chosen, and so on. That keeps one of each
set of equivalent points, and so the optimum.
"""

from typing import NamedTuple

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.draft import Row
from pyomo_sbb.form.form import Form, row_sums
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.reformulate.automorphisms import Graph

_LARGEST = 200_000  # entries and variables; this also keeps a numbered edge within an integer
_MOST_CONTINUOUS = 200  # variables of a model without integers; a tree on more would not end anyway
_MOST_WORK, _STEP_WORK = 1e7, 10  # in edges visited
# Continuous variables are best ordered in one chain, while a binary that another bounds says little more.
_CHAIN_APPEAL, _BINARY_APPEAL = 2.0, 0.1
_MOST_FAILURES = 3  # in one orbit


class _Step(NamedTuple):
    """`z[image]` is as good a point as z, and has one variable's value in the place of `parent`."""

    parent: int
    image: Ints


class Orbit(NamedTuple):
    leader: int
    steps: dict[int, _Step]  # for each other member, on its way to the leader

    def moved(self) -> set[int]:
        """The variables whose values may change on those ways."""
        images = {id(step.image): step.image for step in self.steps.values()}.values()
        return {j for image in images for j in np.flatnonzero(image != np.arange(len(image))).tolist()}


def canonical(orbits: tuple[Orbit, ...], z: Floats) -> Floats:
    """The point equivalent to z that meets the ordering rows. Both are of the original variables."""
    for leader, steps in orbits:
        j = max((leader, *steps), key=z.__getitem__)
        while j != leader:
            j, z = steps[j].parent, z[steps[j].image]
    return z


def ordering_rows(orbits: tuple[Orbit, ...]) -> list[Row]:
    """Without those that follow from others."""
    rows = []
    for k, (leader, members) in enumerate(orbits):
        implied = {j for later in orbits[k + 1 :] if later.leader in members for j in later.steps}
        rows += [Row({leader: 1.0, j: -1.0}, 0.0, np.inf) for j in members if j not in implied]
    return rows


def find_orbits(form: Form, clock: Clock) -> tuple[Orbit, ...]:
    """Each is under symmetries that leave the earlier leaders in place."""
    n, entries = form.n_original, form.size + len(form.rows.matrix.value) + len(form.terms.sums.value)
    if entries > _LARGEST or (n > _MOST_CONTINUOUS and not form.integer[:n].any()):
        return ()
    if not _has_alike_variables(form):
        return ()
    chain, orbits, appeal = _Chain(form), list[Orbit](), _appeal(form)
    while chain.graph.work < _MOST_WORK and not clock.expired():
        _, cell, sizes = np.unique(chain.colours[:n], return_inverse=True, return_counts=True)
        scores = np.where(sizes[cell] > 1, appeal * sizes[cell], 0.0)
        if not scores[leader := int(scores.argmax())]:
            break
        alike = np.flatnonzero(cell == cell[leader]).tolist()
        if not (orbit := chain.extend(leader, alike)).steps:
            appeal[alike] = 0.0
            continue
        orbits.append(orbit)
        is_binary = form.integer[leader] and form.upper[leader] == 1
        appeal[list(orbit.steps)] *= _BINARY_APPEAL if is_binary else _CHAIN_APPEAL
    return tuple(orbits)


def _has_alike_variables(form: Form) -> bool:
    """A quick look, which spares most small models the graph."""
    n, matrix = form.n_original, form.linear.matrix
    weights = row_sums(matrix.column, abs(matrix.value), form.size)
    operands = np.concatenate([form.terms.left[form.nonlinear], form.second[form.nonlinear]])
    weights += np.pi * row_sums(operands, 1 + weights[np.tile(form.nonlinear, 2)], form.size)
    used = np.flatnonzero(weights[:n])
    traits = zip(weights[used].astype(np.float32).tolist(), form.lower[used], form.upper[used], strict=True)
    return len(set(traits)) < len(used)


def _appeal(form: Form) -> Floats:
    """Only variables that may be branched on are worth ordering."""
    is_split = form.integer.copy()
    is_split[form.terms.left[form.nonlinear]] = is_split[form.second[form.nonlinear]] = True
    is_split[form.terms.sums.column[is_split[form.terms.sums.entry_rows()]]] = True
    return is_split[: form.n_original].astype(np.float64)


class _Chain:
    """The colours and the known symmetries, with the leaders so far held in place."""

    def __init__(self, form: Form) -> None:
        self.graph, self._count = Graph(form), form.n_original
        self.colours = self.graph.first_colours()
        self._leaders: list[int] = []
        # Equal for the variables that belong to the same ones of the orbits so far.
        self._memberships = np.zeros(self._count, np.int64)
        self._images: list[Ints] = []

    def extend(self, leader: int, alike: list[int]) -> Orbit:
        """The leader's orbit among the variables of its colour. If it has one, it is held from now on."""
        graph, orbit, failures = self.graph, Orbit(leader, {}), 0
        self._grow(orbit, self._images)
        source = marked = graph.marked(self.colours, leader)
        for j in alike:
            if j == leader or j in orbit.steps:
                continue
            # A map from the latest member tends to leave the leader in place, and so serves later orbits too.
            target = graph.marked(self.colours, j)
            image = graph.mapping(source, target, _MOST_WORK)
            if image is not None and self._keeps_orbits(image[: self._count]):
                self._images.append(image[: self._count].copy())
                self._grow(orbit, self._images[-1:])
                source = target
            elif (failures := failures + 1) == _MOST_FAILURES or graph.work > _MOST_WORK:
                break
        if orbit.steps:
            self._leaders.append(leader)
            self._memberships[[leader, *orbit.steps]] += self._memberships.max() + 1
            self._memberships = np.unique(self._memberships, return_inverse=True)[1]
            self.colours, self._images = marked, [image for image in self._images if image[leader] == leader]
        return orbit

    def _keeps_orbits(self, image: Ints) -> bool:
        """An orbit may have been found only in part. A map out of that part would undo its order."""
        leaders, memberships = self._leaders, self._memberships
        return image[leaders].tolist() == leaders and np.array_equal(memberships[image], memberships)

    def _grow(self, orbit: Orbit, new: list[Ints]) -> None:
        """Add what the new symmetries reach from the members, and then what all reach from there."""
        queue = [(j, new) for j in (orbit.leader, *orbit.steps)]
        for parent, images in queue:
            self.graph.work += _STEP_WORK * len(images)
            for image in images:
                if (j := int(image[parent])) != orbit.leader and j not in orbit.steps:
                    orbit.steps[j] = _Step(parent, image)
                    queue.append((j, self._images))
