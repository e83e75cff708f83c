"""Each item's nearest neighbours, by the cosine between the columns of a users × items pattern X.

A row of XᵀX costs one addition for each choice of each of the item's users. Most of those fall among the
most chosen items, so that corner of the matrix is added up first, as a triangle, which halves its cost.
"""

import numpy as np

from rmfnl.solver.data.sorting import starts_among
from rmfnl.solver.kernels.arrays import CACHE_LINE, LINE_FLOATS, Array, Doubles, Floats, Numbers, Offsets
from rmfnl.solver.kernels.compiling import inline, kernel
from rmfnl.solver.kernels.simd import Pointer, address, at, prefetch
from rmfnl.solver.kernels.sparse import CompressedRows, starts_of
from rmfnl.solver.relevance.batches import Progress
from rmfnl.solver.relevance.highest import pick_highest
from rmfnl.solver.relevance.histories import LONGEST_HISTORY
from rmfnl.solver.relevance.pattern import DENSE_FROM, Pattern, corner_of
from rmfnl.solver.relevance.tiles import WORD, add_bits, add_cells

# An item has a neighbour for each of its users and this many more, so that the cost follows the ratings.
SPARE = 32
# A small catalogue can afford more: its items share out this many.
SPARE_IN_ALL = 1_000_000
# A user's row is fetched from main memory while so many others are added.
_AHEAD = 4
# The bits of so many users stay in the nearest cache.
_USERS_AT_ONCE = 32
# Reaching a user's row costs about as much as so many additions.
_CELL_COST = 15


def most_neighbours(cells: int, items: int, most: int) -> int:
    """Return how many neighbours all the items can have together."""
    return min(cells + items * _spare(items), items * min(most, items))


def _spare(items: int) -> int:
    return max(SPARE, SPARE_IN_ALL // items)


class Neighbours:
    """Item j's neighbours and their cosines are the first `sizes[j]` cells of row j, and zeros follow.

    No item that a row leaves out has a cosine above `bounds[j]`. Rows are empty until they are `found`.
    """

    def __init__(self, pattern: Pattern, most: int) -> None:
        self.order, self.norms = pattern.order, pattern.norms
        counts = np.empty(len(self.order), np.int64)
        counts[self.order] = np.diff(pattern.columns.starts)
        self.starts = starts_of(
            np.minimum(counts + _spare(len(counts)), min(most, len(counts))) * (counts > 0)
        )
        self.numbers = np.zeros(self.starts[-1], np.int32)
        self.cosines = np.zeros(self.starts[-1], np.float32)
        self.sizes = np.zeros(len(counts), np.int32)
        self.bounds = np.ones(len(counts), np.float32)
        self.exact = True
        self.found = np.zeros(len(counts), bool)

    @property
    def rows(self) -> CompressedRows:
        """The neighbours and their cosines."""
        return CompressedRows.of(self.starts, self.numbers, self.cosines)

    def find(self, pattern: Pattern, progress: Progress, share: float, wanted: Array | None = None) -> bool:
        """Fill the rows of the items in a mask, or of all. Return whether there was time to do so.

        If the time ends within the triangle, the items that it has reached get neighbours among themselves,
        and the rows are not `exact`.
        """
        counts, cells = np.diff(pattern.columns.starts), len(pattern.columns.columns)
        chosen, dense = int(np.count_nonzero(counts)), 8 * pattern.bits.shape[1]
        # About how many additions a cell takes for the ranks before each one.
        before = pattern.columns.starts * (pattern.usual_length / max(cells, 1))
        before = np.maximum(before - before[dense], 0) + DENSE_FROM * np.minimum(
            np.arange(len(before)), dense
        )
        planned = min(corner_of(cells), chosen) if wanted is None else 0
        triangle = np.empty(planned * (planned - 1) // 2, np.float32)
        part = share * (pattern.columns.starts[planned] / max(cells, 1)) ** 2 * 0.7
        costs = (counts * (before[:-1] + _CELL_COST))[:planned]
        corner = progress.map(lambda run: _add_triangle(run.start, run.stop, pattern, triangle), costs, part)
        self.exact = corner == planned
        items = chosen if self.exact else corner
        ranks = np.flatnonzero((~self.found if wanted is None else wanted & ~self.found)[self.order[:items]])
        additions = counts * (before[items] - before[corner] * (np.arange(len(counts)) < corner))
        beyond = pattern.rows
        if 0 < corner < items:
            far = beyond.columns >= corner
            roots = beyond.values[far] if len(beyond.values) else beyond.values
            beyond = CompressedRows.of(starts_among(far, beyond.starts), beyond.columns[far], roots)
        known = pattern, triangle, corner, beyond, additions, 1 / self.norms[self.order[:items]]
        lists = self.starts, self.numbers, self.cosines, self.sizes, self.bounds

        def work(run: slice) -> None:
            _find(ranks[run], *known, *lists)
            self.found[self.order[ranks[run]]] = True

        costs = additions + _CELL_COST * counts * (corner < items) + 4 * np.minimum(additions + corner, items)
        return progress.map(work, costs[ranks], share - part, items) == len(ranks) and self.exact


@kernel
def _add_triangle(first: int, last: int, pattern: Pattern, triangle: Floats) -> None:
    """Add up rows `first:last` of XᵀX below the diagonal."""
    (starts, ranks, roots), (column_starts, users, own_roots) = pattern.rows, pattern.columns
    row, dense = np.zeros(len(column_starts) + WORD, np.float32), 8 * pattern.bits.shape[1]
    ones = np.ones(LONGEST_HISTORY, np.float32)
    for target in range(first, last):
        row[:target] = 0
        _add_dense(address(row), pattern, target, min(target, dense))
        for cell in range(column_starts[target], column_starts[target + 1] if target >= dense else 0):
            user, value = _visit(
                address(users), cell, len(users), address(starts), address(ranks), address(pattern.shares)
            )
            value *= own_roots[cell] if len(roots) else np.float32(1)
            start, end = starts[user], starts[user + 1]
            values = at(address(roots), start) if len(roots) else address(ones)
            add_cells(address(row), at(address(ranks), start), values, end - start, value, target)
        for rank in range(target):
            triangle[np.uint64(target * (target - 1) // 2 + rank)] = row[rank]


@kernel
def _find(
    targets: Offsets,
    pattern: Pattern,
    triangle: Floats,
    corner: int,
    beyond: CompressedRows,
    additions: Doubles,
    inverse_norms: Floats,
    list_starts: Offsets,
    numbers: Numbers,
    cosines: Floats,
    sizes: Numbers,
    bounds: Floats,
) -> None:
    """Complete each target's row of XᵀX, and keep its highest cosines. `beyond` is X past the triangle."""
    (column_starts, users, own_roots), order = pattern.columns, pattern.order
    row, nearness = np.zeros(len(inverse_norms), np.float32), np.empty(len(inverse_norms), np.float32)
    touched, ones = np.empty(len(row) + 1, np.int32), np.ones(LONGEST_HISTORY, np.float32)
    for target in targets:
        if target < corner:
            (starts, ranks, roots), known = beyond, corner
            for rank in range(target):
                row[rank] = triangle[np.uint64(target * (target - 1) // 2 + rank)]
            for rank in range(target + 1, corner):
                row[np.uint64(rank)] = triangle[np.uint64(rank * (rank - 1) // 2 + target)]
        else:
            (starts, ranks, roots), known = pattern.rows, 8 * pattern.bits.shape[1]
            _add_dense(address(row), pattern, target, known)
        # Noting which entries are touched costs more than reading them all, unless they are few.
        few, count = 3 * additions[target] < len(row) - known, np.uint64(known)
        for cell in range(column_starts[target], column_starts[target + 1] if known < len(row) else 0):
            user, value = _visit(
                address(users), cell, len(users), address(starts), address(ranks), address(pattern.shares)
            )
            value *= own_roots[cell] if len(roots) else np.float32(1)
            start, end = starts[user], starts[user + 1]
            for other in range(np.uint64(start), np.uint64(end if few else start)):
                touched[count] = ranks[other]
                count += np.uint64(row[np.uint32(ranks[other])] == 0)
            values = at(address(roots), start) if len(roots) else address(ones)
            add_cells(address(row), at(address(ranks), start), values, end - start, value)
        row[target] = 0
        known, count = (known, count) if few else (len(row), np.uint64(len(row)))
        for entry in range(known):
            nearness[entry], row[entry] = row[entry] * inverse_norms[entry], 0
        for entry in range(np.uint64(known), count):
            rank = np.uint32(touched[entry])
            nearness[entry], row[rank] = row[rank] * inverse_norms[rank], 0

        item = order[target]
        first, width = list_starts[item], list_starts[item + 1] - list_starts[item]
        sizes[item] = pick_highest(nearness[:count].view(np.int32), width, numbers[first:])
        bound = np.float32(sizes[item] == width)
        for cell in range(np.uint64(first), np.uint64(first + sizes[item])):
            entry = np.uint32(numbers[cell])
            numbers[cell] = order[entry if entry < known else np.uint32(touched[entry])]
            cosines[cell] = nearness[entry] * inverse_norms[target]
            bound = min(bound, cosines[cell])
        bounds[item] = bound


@inline
def _add_dense(row: Pointer, pattern: Pattern, target: int, ranks: int) -> None:
    """Add the target's products with so many of the ranks that are kept as bits, in whole words."""
    bits, stride, users = address(pattern.bits), pattern.bits.shape[1], address(pattern.columns.columns)
    end = pattern.columns.starts[target + 1]
    for first in range(pattern.columns.starts[target], end if ranks else 0, _USERS_AT_ONCE):
        count = min(end - first, _USERS_AT_ONCE)
        for cell in range(first + count, min(first + 2 * count, end)):
            for line in range(0, ranks // 8 + CACHE_LINE, CACHE_LINE):
                prefetch(at(bits, users[cell] * stride + line))
        for rank in range(0, ranks, WORD):
            add_bits(
                at(row, rank), at(bits, rank // 8), stride, address(pattern.shares), at(users, first), count
            )


@inline
def _visit(
    users: Pointer, cell: int, cells: int, starts: Pointer, ranks: Pointer, shares: Pointer
) -> tuple[np.uint32, np.float32]:
    """Return a cell's user and their share, and start fetching what later cells need from main memory."""
    later = users[min(cell + 2 * _AHEAD, cells - 1)]
    prefetch(at(starts, later))
    prefetch(at(shares, later))
    for line in range(3):
        prefetch(at(ranks, starts[users[min(cell + _AHEAD, cells - 1)]] + line * LINE_FLOATS))
    return np.uint32(users[cell]), shares[users[cell]]
