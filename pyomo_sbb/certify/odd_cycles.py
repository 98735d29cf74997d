"""Cuts by odd cycles among products of binaries: around a cycle, an even number of neighbours differ."""

import itertools
from typing import Any

import networkx as nx

from pyomo_sbb.certify.layout import Layout
from pyomo_sbb.certify.scribe import Scribe, pairs
from pyomo_sbb.checker.exact import UNIT, ZERO
from pyomo_sbb.checker.model import ONE
from pyomo_sbb.clock import Clock
from pyomo_sbb.jit import Floats

_MOST_CUTS = 100
# A cycle's length is 1 if its cut just holds. Each edge counts a little more, which prefers short ones.
_LONGEST, _EDGE = 0.95, 1e-3
# The bounds whose products sum to "the two differ", and to "they agree".
_CORNERS = {False: (("lower", "upper"), ("upper", "lower")), True: (("lower", "lower"), ("upper", "upper"))}


def odd_cycle_cuts(scribe: Scribe, layout: Layout, z: Floats, clock: Clock) -> list[int]:
    """Add those that z breaks to the proof, and return their rows."""
    region, graph = scribe.region, nx.Graph()
    for w in layout.products.tolist():
        i, j = scribe.model.terms[w].operands
        if i != j and all(layout.integer[k] and (region.lower[k], region.upper[k]) == (0, 1) for k in (i, j)):
            differ = float(z[i] + z[j] - 2 * z[w])
            # A path from a binary to its twin crosses between the two layers an odd number of times.
            for crosses, length in ((False, differ), (True, 1 - differ)):
                for layer in (False, True) if length < _LONGEST else ():
                    graph.add_edge((i, layer), (j, layer != crosses), weight=max(length, 0.0) + _EDGE)
    rows: list[int] = []
    seen = set()
    for i in sorted({i for i, _ in graph if 0 < z[i] < 1}, key=lambda i: (abs(z[i] - 0.5), i)):
        if len(rows) == _MOST_CUTS or clock.expired():
            break
        try:
            length, path = nx.bidirectional_dijkstra(graph, (i, False), (i, True))
        except nx.NetworkXNoPath:
            continue
        edges = frozenset((min(a, b), max(a, b), p != q) for (a, p), (b, q) in itertools.pairwise(path))
        if length < _LONGEST and len(edges) == len(path) - 1 and edges not in seen:
            seen.add(edges)
            if _take(scribe, sorted(edges)):
                rows.append(len(scribe.model.rows) - 1)
    return rows


def _take(scribe: Scribe, edges: list[tuple[int, int, bool]]) -> bool:
    """Half the sum of the edges' rows is whole but for its constant, which rounding takes away."""
    reasons: list[list[Any]] = [
        [0.5, ["times", [a, i], [b, j]]] for i, j, crosses in edges for a, b in _CORNERS[crosses]
    ]
    whole = scribe.proof.derive(reasons).linear
    constant = whole.pop(ONE, ZERO)
    cut = {j: a / 2 for j, a in (whole | {ONE: UNIT * constant.floor()}).items()}
    return scribe.take("round", pairs(cut), reasons, pairs(whole), [])
