"""Make one curve of each subexpression in one variable, so that it has its own envelope (chapter 4)."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.curves import Curve
from pyomo_sbb.form.draft import Draft, Linear, Row
from pyomo_sbb.form.form import CURVED, SQUARE, SUM, VARIABLE, Form
from pyomo_sbb.form.pieces import analyse
from pyomo_sbb.form.radius import excess
from pyomo_sbb.form.tape import Step
from pyomo_sbb.reformulate.algebra import Algebra
from pyomo_sbb.reformulate.subexpressions import Subexpression, Subexpressions

# Gives a box that holds all points of a form, or None if there are none.
BoxFinder = Callable[[Form], Box | None]

_MOST_WORK = 1_000_000  # of the analyses, which is about half a second
_NARROWEST = 1e-6  # beside its ends, of an operand's interval


class _Candidate(NamedTuple):
    """The first of `entries` is to become the curve. In `within`, the others then go."""

    expression: Subexpression
    entries: Linear
    within: Row | int | None  # a row or a sum


def merge_composites(algebra: Algebra, goal: int, kept: list[int], find_box: BoxFinder) -> None:
    """Changes the draft in place. The `kept` variables, with the objective `goal`, keep their values."""
    draft = algebra.draft
    if not _may_have_composites(draft):
        return
    used = [*kept, *(j for row in draft.rows for j in row.linear)]
    found = Subexpressions(algebra, draft.reachable(used).nonzero()[0].tolist(), kept)
    containers: list[Row | int] = [*draft.rows, *(j for j in sorted(found.outer) if draft.op[j] == SUM)]
    found.outer.update(k for j in containers if isinstance(j, int) for k in draft.operands(j))
    live = draft.reachable([*used, *algebra.guards])
    # A group's first term changes its value, so every reader counts: guards too, and sums as they stand.
    readers = Counter([*used, *(k for j in live.nonzero()[0].tolist() for k in draft.operands(j))])
    groups = [candidate for within in containers for candidate in _groups(algebra, found, within, readers)]
    singles = [
        _Candidate(expression, {j: 1.0}, None)
        for j in sorted(found.outer)
        if draft.op[j] > SUM and found.base[j] != j and (expression := found.of({j: 1.0}))
    ]
    if not (groups or singles):
        return
    form, place = draft.freeze(goal, live)
    if box := find_box(form):
        merger = _Merger(algebra, Box(box.lower[place], box.upper[place]))
        merger.merge(groups)
        merger.merge(singles)
        algebra.guards[:] = [j for j in algebra.guards if j not in merger.absorbed]


def _may_have_composites(draft: Draft) -> bool:
    """A quick test, which a model of plain products and squares fails."""
    op, left = draft.op, draft.left
    return any(
        kind == CURVED or (op[left[j]] > SUM if kind == SQUARE else _may_have_one_base(draft, j))
        for j, kind in enumerate(op)
        if kind > SUM
    )


def _may_have_one_base(draft: Draft, term: int) -> bool:
    """Not if its two operands are linear in different variables."""
    op, a, b = draft.op, draft.left[term], draft.right[term]
    if op[a] == op[b] == VARIABLE:
        return False
    left, right = (set(draft.operands(k)) if op[k] == SUM else {k} for k in (a, b))
    return left == right or any(op[k] != VARIABLE for k in left | right)


def _groups(
    algebra: Algebra, found: Subexpressions, within: Row | int, readers: Counter[int]
) -> Iterator[_Candidate]:
    """The terms of a sum that have one base and no other reader."""
    linear = within.linear if isinstance(within, Row) else algebra.definition(within)[0]
    by_base: dict[int, Linear] = defaultdict(dict)
    for j, v in linear.items():
        if algebra.draft.op[j] > SUM and found.base[j] != j and readers[j] == 1 and not excess(v):
            by_base[found.base[j]][j] = v
    for entries in by_base.values():
        entries = dict(sorted(entries.items(), reverse=True))
        if len(entries) > 1 and (expression := found.of(entries)):
            yield _Candidate(expression, entries, within)


class _Merger:
    def __init__(self, algebra: Algebra, box: Box) -> None:
        self._algebra, self._lower, self._upper = algebra, box.lower.tolist(), box.upper.tolist()
        self._work = 0
        self._changed: set[int] = set()
        self.absorbed: set[int] = set()  # terms that a curve's domain keeps defined

    def merge(self, candidates: list[_Candidate]) -> None:
        """Equal tapes share a curve if that can span all their operands."""
        alike: dict[tuple[Step, ...], list[_Candidate]] = defaultdict(list)
        for candidate in candidates:
            low, high = self._lower[operand := candidate.expression.operand], self._upper[operand]
            is_wide = high - low > _NARROWEST * min(abs(low), abs(high))
            if is_wide and self._changed.isdisjoint(candidate.entries):
                alike[candidate.expression.steps].append(candidate)
        for members in alike.values():
            shared = self._curve(members)
            for candidate in members:
                if curve := shared or (len(members) > 1 and self._curve([candidate])):
                    self._replace(candidate, curve)

    def _curve(self, members: list[_Candidate]) -> Curve | None:
        if self._work > _MOST_WORK:
            return None
        self._algebra.clock.check()
        operands = [candidate.expression.operand for candidate in members]
        low, high = min(self._lower[j] for j in operands), max(self._upper[j] for j in operands)
        curve, work = analyse(members[0].expression.steps, low, high)
        self._work += work
        return curve

    def _replace(self, candidate: _Candidate, curve: Curve) -> None:
        draft, (expression, entries, within) = self._algebra.draft, candidate
        w, *others = entries
        draft.op[w], draft.left[w], draft.right[w] = CURVED, expression.operand, draft.curve_index(curve)
        self._changed.update(entries)
        self.absorbed.update(expression.inner)
        if isinstance(within, Row):
            within.linear = {j: v for j, v in within.linear.items() if j not in others}
        elif within is not None:
            linear, constant = self._algebra.definition(within)
            linear = {j: v for j, v in linear.items() if j not in others}
            draft.sums[within] = list(linear), list(linear.values()), constant
