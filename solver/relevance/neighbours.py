"""Each item's nearest neighbours, by the cosine between the columns of a users × items pattern X.

A row of XᵀX costs one addition for each choice of each of the item's users. Most of those fall among the
most chosen items, so that corner of the matrix is added up first, as a triangle, which halves its cost.
"""

import numpy as np

from rmfnl.solver.kernels.arrays import LINE_FLOATS, Array, Doubles, Floats, Numbers, Offsets
from rmfnl.solver.kernels.compiling import inline, kernel
from rmfnl.solver.kernels.simd import Pointer, address, at, prefetch
from rmfnl.solver.kernels.sparse import CompressedRows, starts_of
from rmfnl.solver.relevance.batches import Progress
from rmfnl.solver.relevance.highest import pick_highest
from rmfnl.solver.relevance.pattern import DENSE_FROM, Pattern, corner_of
from rmfnl.solver.relevance.tiles import WORD, add_bits, add_cells

# An item has a neighbour for each of its users and this many more, so that the cost follows the ratings.
SPARE = 32
# A small catalogue can afford more: its items share out this many.
SPARE_IN_ALL = 1_000_000
# A user's row starts to be fetched from main memory while so many others are added.
_AHEAD, _LINES_AHEAD = 4, 5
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
        widths = np.minimum(counts + _spare(len(counts)), min(most, len(counts)))
        self.starts = starts_of(widths * (counts > 0))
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
        counts, dense = np.diff(pattern.columns.starts), 8 * pattern.bits.shape[1]
        chosen, cells = int(np.count_nonzero(counts)), len(pattern.columns.columns)
        # The share of the cells before each rank, and about how many additions those cost each later cell.
        reached = pattern.columns.starts / max(cells, 1)
        before = pattern.usual_length * np.maximum(reached - reached[dense], 0)
        before += DENSE_FROM * np.minimum(np.arange(len(before)), dense)

        planned = min(corner_of(cells), chosen) if wanted is None else 0
        triangle, part = np.empty(planned * (planned - 1) // 2, np.float32), share * reached[planned] ** 2 / 2
        costs = (counts * (before[:-1] + _CELL_COST))[:planned]
        corner = progress.map(lambda run: _add_triangle(run.start, run.stop, pattern, triangle), costs, part)
        self.exact = corner == planned

        items = chosen if self.exact else corner
        ranks = np.flatnonzero((~self.found if wanted is None else wanted & ~self.found)[self.order[:items]])
        additions = counts * (before[items] - before[corner] * (np.arange(len(counts)) < corner))
        beyond = _from_rank(pattern.rows, corner) if 0 < corner < items else pattern.rows
        inverse_norms = np.reciprocal(self.norms[self.order[:items]])
        known = pattern, triangle, corner, beyond, additions, inverse_norms
        lists = self.starts, self.numbers, self.cosines, self.sizes, self.bounds

        def work(run: slice) -> None:
            _find(ranks[run], *known, *lists)
            self.found[self.order[ranks[run]]] = True

        costs = additions + _CELL_COST * counts * (corner < items) + 4 * np.minimum(additions + corner, items)
        return progress.map(work, costs[ranks], share - part, items) == len(ranks) and self.exact


def _from_rank(rows: CompressedRows, rank: int) -> CompressedRows:
    cells = np.flatnonzero(rows.columns >= rank)
    roots = rows.values[cells] if len(rows.values) else rows.values
    return CompressedRows.of(cells.searchsorted(rows.starts), rows.columns[cells], roots)


@kernel
def _add_triangle(first: int, last: int, pattern: Pattern, triangle: Floats) -> None:
    """Add up rows `first:last` of XᵀX below the diagonal."""
    row, dense = np.zeros(len(pattern.order), np.float32), 8 * pattern.bits.shape[1]
    for target in range(first, last):
        row[:target] = 0
        _add_dense(address(row), pattern, target, min(target, dense))
        if target > dense:
            _add_listed(address(row), pattern, pattern.rows, target, target, None)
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
    row, nearness = np.zeros(len(inverse_norms), np.float32), np.empty(len(inverse_norms), np.float32)
    touched, order = np.empty(len(row) + 1, np.int32), pattern.order
    strip, first_column = np.empty((LINE_FLOATS, corner), np.float32), corner
    for target in targets:
        if target < corner:
            rows, known = beyond, corner
            for rank in range(target):
                row[rank] = triangle[np.uint64(target * (target - 1) // 2 + rank)]
            # The rest of the row is a column of the triangle, and a cache line holds those of several rows.
            if not first_column <= target < first_column + LINE_FLOATS:
                first_column = target
                for rank in range(target, corner):
                    line = at(address(triangle), rank * (rank - 1) // 2 + target)
                    for column in range(min(LINE_FLOATS, rank - target)):
                        strip[column, np.uint64(rank)] = line[column]
            for rank in range(np.uint64(target + 1), np.uint64(corner)):
                row[rank] = strip[np.uint64(target - first_column), rank]
        else:
            rows, known = pattern.rows, 8 * pattern.bits.shape[1]
            _add_dense(address(row), pattern, target, known)
        # Noting which entries are touched costs more than reading them all, unless they are few.
        if 3 * additions[target] < len(row) - known:
            noted = at(address(touched), known)
            count = known + _add_listed(address(row), pattern, rows, target, len(row), noted)
        else:
            if known < len(row):
                _add_listed(address(row), pattern, rows, target, len(row), None)
            count = known = len(row)
        row[target] = 0
        for entry in range(known):
            nearness[entry], row[entry] = row[entry] * inverse_norms[entry], 0
        for entry in range(np.uint64(known), np.uint64(count)):
            other = np.uint32(touched[entry])
            nearness[entry], row[other] = row[other] * inverse_norms[other], 0

        item = order[target]
        first, width = list_starts[item], list_starts[item + 1] - list_starts[item]
        sizes[item] = pick_highest(nearness[:count].view(np.int32), width, numbers[first:])
        bound = np.float32(sizes[item] == width)
        for cell in range(np.uint64(first), np.uint64(first + sizes[item])):
            picked = np.uint32(numbers[cell])
            numbers[cell] = order[picked if picked < known else np.uint32(touched[picked])]
            cosines[cell] = nearness[picked] * inverse_norms[target]
            bound = min(bound, cosines[cell])
        bounds[item] = bound


@inline
def _add_dense(row: Pointer, pattern: Pattern, target: int, ranks: int) -> None:
    """Add the target's products with so many of the ranks that are kept as bits, in whole words."""
    bits, stride, shares = address(pattern.bits), pattern.bits.shape[1], address(pattern.shares)
    users, end = address(pattern.columns.columns), pattern.columns.starts[target + 1]
    last_byte, each = (ranks - 1) // WORD * 8 + 7, _USERS_AT_ONCE * WORD // max(ranks, 1) + 1
    for first in range(pattern.columns.starts[target], end if ranks else 0, _USERS_AT_ONCE):
        later = first + _USERS_AT_ONCE
        for rank in range(0, ranks, WORD):
            # The next users' bits are fetched a few at a time, as the processor drops a burst of requests.
            stop = min(later + each, first + 2 * _USERS_AT_ONCE, len(pattern.columns.columns))
            while later < stop:
                own = at(bits, users[later] * stride)
                prefetch(own)
                prefetch(at(own, last_byte // 2))
                prefetch(at(own, last_byte))
                prefetch(at(shares, users[later]))
                later += 1
            count = min(end - first, _USERS_AT_ONCE)
            add_bits(at(row, rank), at(bits, rank // 8), stride, shares, at(users, first), count)


@inline
def _add_listed(
    row: Pointer, pattern: Pattern, rows: CompressedRows, target: int, limit: int, touched: Pointer
) -> int:
    """Add the target's products with the ranks in `rows`, at least those below `limit`.

    Unless `touched` is None, write there the ranks whose entries were zero, and return their number.
    """
    starts, ranks, roots = address(rows.starts), address(rows.columns), address(rows.values)
    users, shares = address(pattern.columns.columns), address(pattern.shares)
    count, last = 0, len(pattern.columns.columns) - 1
    lines = min(2 * len(rows.columns) // (LINE_FLOATS * len(pattern.shares)) + 1, _LINES_AHEAD)
    for cell in range(pattern.columns.starts[target], pattern.columns.starts[target + 1]):
        later, soon = users[min(cell + 2 * _AHEAD, last)], users[min(cell + _AHEAD, last)]
        prefetch(at(starts, later))
        prefetch(at(shares, later))
        for line in range(lines):
            prefetch(at(ranks, min(starts[soon] + line * LINE_FLOATS, starts[soon + 1])))
        first, end, share = starts[users[cell]], starts[users[cell] + 1], shares[users[cell]]
        if touched is not None:
            for other in range(first, end):
                touched[count] = ranks[other]
                count += row[ranks[other]] == 0
        if len(pattern.columns.values):
            add_cells(row, ranks, roots, first, end, share * pattern.columns.values[cell], limit)
        else:
            add_cells(row, ranks, None, first, end, share, limit)
    return count
