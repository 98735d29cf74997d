"""Find mixing balances, and restate them by the shares of their inflows.

In `q * outflow == sum(c[i] * inflow[i])`, with outflow equal to the total inflow, q is an average of the
c[i] wherever anything flows. If q only ever multiplies those flows, its value is irrelevant where nothing
does. So it can be taken to be `sum(c[i] * share[i])` everywhere. That turns a pooling problem's
p-formulation into its q-formulation, which reduction constraints complete to the far tighter pq.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.draft import Linear, Row
from pyomo_sbb.form.form import PRODUCT, SUM, VARIABLE
from pyomo_sbb.form.radius import excess, minus, negated, over, plus, times
from pyomo_sbb.jit import Floats
from pyomo_sbb.reformulate.affine import Affine, accumulate, single
from pyomo_sbb.reformulate.algebra import Algebra

# Shares need a product for each inflow where qualities need one for each quality; beyond this ratio
# the larger relaxation does not repay its cost.
_MOST_SHARES_PER_QUALITY = 3


class Mixer(NamedTuple):
    inflows: Linear  # their weighted sum is the total flow
    outflows: Linear  # so is theirs
    qualities: dict[int, list[float]]  # for each quality variable, its value in each inflow
    shares: list[int]  # the new variables; none if only the qualities' bounds were tightened

    def complete(self, z: Floats) -> None:
        """Set the shares and qualities of a point from its flows."""
        flows = np.maximum(z[list(self.inflows)], 0.0) * list(self.inflows.values())
        shares = flows / flows.sum() if flows.sum() > 0 else np.full(len(flows), 1 / len(flows))
        if self.shares:
            z[self.shares] = shares
        for q, values in self.qualities.items():
            z[q] = shares @ values if self.shares else np.clip(z[q], min(values), max(values))


def restate_mixers(
    algebra: Algebra, objective: Affine
) -> tuple[Affine, list[Mixer], list[tuple[int, Affine]]]:
    """Rewrites the draft's rows. Returns the objective, the mixers, and the qualities that were removed."""
    draft = algebra.draft
    found = _find(algebra)
    if not found:
        return objective, [], []
    partners = _partners(algebra, objective)
    mixers, solved, dropped, products = [], [], set(), {}
    for mixer, rows in found:
        flows = mixer.inflows.keys() | mixer.outflows.keys()
        for q, values in list(mixer.qualities.items()):
            uses = partners.get(q)
            idle = uses and all(_vanishes(algebra.definition(y), flows) for y in uses.values())
            if not idle or max(draft.lower[q], min(values)) > min(draft.upper[q], max(values)):
                del mixer.qualities[q]
        covered = all(
            draft.lower[q] <= min(c) and max(c) <= draft.upper[q] for q, c in mixer.qualities.items()
        )
        if not mixer.qualities:
            continue
        mixers.append(mixer)
        if not covered or len(mixer.inflows) > _MOST_SHARES_PER_QUALITY * len(mixer.qualities):
            for q, values in mixer.qualities.items():
                draft.lower[q] = max(draft.lower[q], min(c - excess(c) for c in values))
                draft.upper[q] = min(draft.upper[q], max(c + excess(c) for c in values))
            continue
        if len(mixer.inflows) > 1:
            _add_shares(algebra, mixer)
        for q, values in mixer.qualities.items():
            average = (dict(zip(mixer.shares, values, strict=True)), 0.0) if mixer.shares else ({}, values[0])
            solved.append((q, average))
            dropped.add(rows[q])
            for w, y in (partners[q] or {}).items():
                products[w] = single(y, average[1])
                for share, value in average[0].items():
                    products[w] = algebra.residues.added(products[w], algebra.multiply(share, y), value)
    draft.rows = [row for i, row in enumerate(draft.rows) if i not in dropped]
    for row in draft.rows:
        row.linear, residue = _substituted(algebra, row.linear, products)
        row.lower, row.upper = minus(row.lower, residue), minus(row.upper, residue)
    cost, residue = _substituted(algebra, objective[0], products)
    return (cost, plus(objective[1], residue)), mixers, solved


def _add_shares(algebra: Algebra, mixer: Mixer) -> None:
    draft = algebra.draft
    mixer.shares.extend(draft.add_variable(0.0, 1.0, False) for _ in mixer.inflows)
    draft.rows.append(Row(dict.fromkeys(mixer.shares, 1.0), 1.0, 1.0))
    for share, (f, weight) in zip(mixer.shares, mixer.inflows.items(), strict=True):
        part = algebra.product(single(share), (mixer.outflows, 0.0))
        linear, constant = algebra.residues.added(part, single(f), negated(weight))
        draft.rows.append(Row(linear, negated(constant), negated(constant)))


def _substituted(algebra: Algebra, linear: Linear, products: dict[int, Affine]) -> Affine:
    if products.keys().isdisjoint(linear):
        return linear, 0.0
    result: Linear = {}
    constant = 0.0
    for j, v in linear.items():
        part, offset = products.get(j) or single(j)
        accumulate(result, part, v)
        constant = plus(constant, times(v, offset))
    return algebra.residues.cleared((result, constant))


def _vanishes(a: Affine, flows: set[int]) -> bool:
    return not a[1] and a[0].keys() <= flows


def _find(algebra: Algebra) -> list[tuple[Mixer, dict[int, int]]]:
    """Each mixer, with the row that defines each of its qualities."""
    draft = algebra.draft
    op = draft.op
    balances: dict[frozenset[int], list[tuple[Linear, Linear]]] = defaultdict(list)
    blends = []
    for i, row in enumerate(draft.rows):
        if row.lower != 0 or row.upper != 0 or not row.linear:
            continue
        terms = [j for j in row.linear if op[j] != VARIABLE]
        if not terms and all(draft.lower[j] >= 0 for j in row.linear):
            sides = [
                {j: times(sign, v) for j, v in row.linear.items() if sign * v > 0} for sign in (1.0, -1.0)
            ]
            balances[frozenset(sides[0])].append((sides[0], sides[1]))
            balances[frozenset(sides[1])].append((sides[1], sides[0]))
        elif terms and all(op[j] == PRODUCT for j in terms):
            blends.append((i, row, terms))
    mixers: dict[tuple, tuple[Mixer, dict[int, int]]] = {}
    taken: set[int] = set()
    for i, row, terms in blends:
        content = {j: negated(v) for j, v in row.linear.items() if op[j] == VARIABLE}
        if len(terms) == len(content) == 1 and not balances:
            continue
        for q in sorted(set.intersection(*({draft.left[w], draft.right[w]} for w in terms)) - taken):
            if op[q] != VARIABLE or draft.integer[q] or not content:
                continue
            total: Affine = ({}, 0.0)
            for w in terms:
                partner = algebra.definition(draft.left[w] + draft.right[w] - q)
                total = algebra.residues.added(total, partner, row.linear[w])
            if (streams := _streams(algebra, total, content, balances)) is not None:
                inflows, outflows, scale = streams
                key = (tuple(inflows.items()), tuple(outflows.items()))
                mixer, rows = mixers.setdefault(key, (Mixer(inflows, outflows, {}, []), {}))
                mixer.qualities[q] = [
                    over(content.get(f, 0.0), times(scale, weight)) for f, weight in inflows.items()
                ]
                rows[q] = i
                taken.add(q)
                break
    # A variable cannot serve as a quality and as a flow.
    flows = {j for mixer, _ in mixers.values() for j in (*mixer.inflows, *mixer.outflows)}
    return [(mixer, rows) for mixer, rows in mixers.values() if flows.isdisjoint(rows)]


def _streams(
    algebra: Algebra,
    total: Affine,
    content: Linear,
    balances: dict[frozenset[int], list[tuple[Linear, Linear]]],
) -> tuple[Linear, Linear, float] | None:
    """The inflows and outflows whose total, times the scale, is `total`."""
    flow, draft = total[0], algebra.draft
    if total[1] or not flow or any(draft.op[j] != VARIABLE or draft.lower[j] < 0 for j in flow):
        return None
    lead = next(iter(flow.values()))
    alone = {j: 1.0 if v == lead else over(v, lead) for j, v in sorted(flow.items())}
    for same, other in (*balances.get(frozenset(flow), ()), (alone, alone)):
        scale, *others = (over(v, same[j]) for j, v in flow.items())
        if not any(minus(scale, ratio) for ratio in others) and other and min(same.values()) > 0:
            for inflows, outflows in ((other, same), (same, other)):
                if content.keys() <= inflows.keys():
                    return inflows, outflows, scale
    return None


def _partners(algebra: Algebra, objective: Affine) -> dict[int, dict[int, int] | None]:
    """For a variable, {product: other factor}; None if it has a use other than in products that rows sum."""
    draft = algebra.draft
    summed = {j for row in draft.rows for j in row.linear} | objective[0].keys()
    live = draft.reachable([*summed, *algebra.guards]).nonzero()[0].tolist()
    operands = {k for j in live for k in draft.operands(j)}
    partners: dict[int, dict[int, int] | None] = dict.fromkeys(summed)
    for w in live:
        plain = draft.op[w] == PRODUCT and w not in operands
        for k in draft.operands(w) if draft.op[w] >= SUM else ():
            if not plain:
                partners[k] = None
            elif (uses := partners.setdefault(k, {})) is not None:
                uses[w] = draft.left[w] + draft.right[w] - k
    return partners
