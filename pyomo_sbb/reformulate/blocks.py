"""Group items that are connected through the keys they share."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence


def blocks(items: Sequence[Iterable[Hashable]]) -> list[list[int]]:
    """The items' positions, by connected group. Small solves cannot afford to import networkx for this."""
    holders: dict[Hashable, list[int]] = defaultdict(list)
    for position, keys in enumerate(items):
        for key in keys:
            holders[key].append(position)
    seen, groups = [False] * len(items), []
    for first in range(len(items)):
        if not seen[first]:
            seen[first], group = True, [first]
            for position in group:
                for key in items[position]:
                    for other in holders.pop(key, ()):
                        if not seen[other]:
                            seen[other] = True
                            group.append(other)
            groups.append(sorted(group))
    return groups
