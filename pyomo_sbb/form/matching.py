"""Maximum matchings of rows to columns, and the dilations that they reveal (3.3.3)."""

from collections.abc import Callable, Collection, Container, Iterable, Mapping


class Matching:
    """A maximum matching in the bipartite graph that joins each row to its columns."""

    def __init__(self, rows: Mapping[int, Collection[int]]) -> None:
        self._columns = rows.__getitem__
        self.row_of: dict[int, int] = {}
        self._unmatched = [i for i in rows if not augment(self._columns, self.row_of, i, (), set(), {})]

    def dilation_without(self, removed: Collection[int]) -> list[int]:
        """The rows that alternating paths reach from unmatched rows, once these columns are removed.

        Only the rows that lose their match are searched from, and the matching is then restored.
        """
        undo: dict[int, int | None] = {}
        dilation: set[int] = set()
        for i in [*self._unmatched, *(self.row_of[j] for j in removed if j in self.row_of)]:
            augment(self._columns, self.row_of, i, removed, dilation, undo)
        for j, owner in undo.items():
            if owner is None:
                del self.row_of[j]
            else:
                self.row_of[j] = owner
        return sorted(dilation)


def augment(
    columns: Callable[[int], Iterable[int]],
    row_of: dict[int, int],
    root: int,
    removed: Container[int],
    dead: set[int],
    undo: dict[int, int | None],
) -> bool:
    """Figure 3.2, breadth first. A failure adds the rows visited to `dead`: no later path can use them."""
    came_from: dict[int, tuple[int, int] | None] = {root: None}
    queue = [root]
    for i in queue:
        for j in columns(i):
            if j in removed:
                continue
            owner = row_of.get(j)
            if owner is None:
                for row, column in _path(came_from, i, j):
                    undo.setdefault(column, row_of.get(column))
                    row_of[column] = row
                return True
            if owner not in came_from and owner not in dead:
                came_from[owner] = i, j
                queue.append(owner)
    dead.update(queue)
    return False


def _path(came_from: Mapping[int, tuple[int, int] | None], i: int, j: int) -> Iterable[tuple[int, int]]:
    edge: tuple[int, int] | None = i, j
    while edge is not None:
        yield edge
        edge = came_from[edge[0]]
