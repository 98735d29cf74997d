"""What passes between the coordinator and a worker."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_sbb.bound.bounding import WarmStart
from pyomo_sbb.branch.branching import Brancher
from pyomo_sbb.branch.pseudocosts import Origin
from pyomo_sbb.engines.basis import basis_from_bytes, basis_to_bytes
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Rows
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.options import Options
from pyomo_sbb.relax.pool import Pool
from pyomo_sbb.relax.recipes import POOLED, RECIPE, join
from pyomo_sbb.search.search import RootState
from pyomo_sbb.tree.problem import Problem
from pyomo_sbb.tree.tree import Frozen, Region

_NO_ROWS = np.zeros(0, np.int64)
# The places and values of the entries that are not zero.
Nonzeros = tuple[Ints, Floats]


class Setup(NamedTuple):
    """All that a worker needs just once."""

    problem: Problem
    options: Options
    first_box: Box
    root_box: Box
    root: RootState


class PackedRegion(NamedTuple):
    bound: float
    depth: int
    origin: Origin | None
    local_point: Floats | None
    start: int  # its place among the parcel's `starts`, or -1


class PackedStart(NamedTuple):
    recipes: int  # how many
    basis: tuple[bytes, bytes] | None


class Parcel(NamedTuple):
    """What regions carry beside their boxes."""

    regions: list[PackedRegion]
    recipes: bytes  # of all the warm starts, end to end
    starts: list[PackedStart]
    cuts: Rows | None  # the pooled rows that the recipes name and the receiver lacks


class Task(NamedTuple):
    boxes: list[bytes]  # as changes to the root's box
    parcel: Parcel
    point: Floats | None
    pseudo_costs: Nonzeros
    seconds: float  # after which no further region is begun
    time_limit: float
    node_limit: float
    may_last: bool  # whether it may run over its seconds while no other task waits


class Report(NamedTuple):
    """The subtrees that are left. The task's regions are nodes 0 to k - 1, and `changes` are the others'."""

    parents: list[int]
    changes: list[bytes]
    places: list[int]  # the open regions' nodes
    parcel: Parcel
    point: Floats | None  # if it is better than the task's
    method: str  # the one that found it
    is_local_optimum: bool
    pseudo_costs: Nonzeros  # what to add
    discarded: float
    nodes: int
    stuck: int
    work: float  # on bounds
    seconds: float


def pack(regions: Sequence[Region], pool: Pool, known: int) -> tuple[Parcel, Ints]:
    """The parcel, and the numbers of its cuts. The receiver knows the pool's rows below `known`."""
    warm = {id(region.warm): region.warm for region in regions if region.warm}  # siblings share one
    place = {key: k for k, key in enumerate(warm)}
    frozen = [
        w.data if isinstance(w, Frozen) else (w.recipes, basis_to_bytes(w.basis)) for w in warm.values()
    ]
    recipes = join([part for part, _ in frozen])
    own, numbers = (recipes["kind"] == POOLED) & (recipes["target"] >= known), _NO_ROWS
    if own.any():
        numbers, order = np.unique(recipes["target"][own].astype(np.int64), return_inverse=True)
        recipes["target"][own] = known + order
    parcel = Parcel(
        [PackedRegion(r.bound, r.depth, r.origin, r.local_point, place.get(id(r.warm), -1)) for r in regions],
        recipes.tobytes(),
        [PackedStart(len(part), basis) for part, basis in frozen],
        pool.rows.take(numbers) if len(numbers) else None,
    )
    return parcel, numbers


def unpack(parcel: Parcel, regions: Sequence[Region], pool: Pool, shared: int, sent: Ints = _NO_ROWS) -> None:
    """Fill the regions in. The sender's pool has the `shared` rows, then those `sent` to it, then its own."""
    recipes = np.frombuffer(bytearray(parcel.recipes), RECIPE)
    numbers = np.append(sent, pool.add(parcel.cuts)) if parcel.cuts else sent
    if len(numbers):
        own = (recipes["kind"] == POOLED) & (recipes["target"] >= shared)
        recipes["target"][own] = numbers[recipes["target"][own] - shared]
    warm, end = list[Frozen | None](), 0
    for count, basis in parcel.starts:
        # A view would keep the whole parcel in memory.
        warm.append(Frozen(_thaw, (join([recipes[end : end + count]]), basis)))
        end += count
    warm.append(None)
    for region, (bound, depth, origin, point, k) in zip(regions, parcel.regions, strict=True):
        region.bound, region.depth, region.origin = bound, depth, origin
        region.local_point, region.warm = point, warm[k]


def _thaw(recipes: Any, basis: tuple[bytes, bytes] | None) -> WarmStart:
    return WarmStart(recipes, basis and basis_from_bytes(*basis))


def pseudo_costs(brancher: Brancher) -> Floats:
    return np.concatenate([array.ravel() for array in brancher.sums()])


def nonzeros(values: Floats) -> Nonzeros:
    places = np.flatnonzero(values != 0)
    return places, values[places]


def add_pseudo_costs(brancher: Brancher, added: Nonzeros) -> None:
    places, values, start = *added, 0
    for array in brancher.sums():
        part = slice(*np.searchsorted(places, (start, start + array.size)))
        array.flat[places[part] - start] += values[part]
        start += array.size
