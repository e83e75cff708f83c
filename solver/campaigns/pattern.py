"""Who rated what, by user and by item, and sums over it that threads share."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.kernels.arrays import LANES, Array, Floats, Numbers, Offsets, factor_matrix, frozen
from rmfnl.solver.kernels.compiling import kernel
from rmfnl.solver.kernels.layout import count_columns
from rmfnl.solver.kernels.simd import address, at, load, prefetch, splat, store
from rmfnl.solver.kernels.sparse import rows_of, starts_of
from rmfnl.solver.kernels.threads import Pool

# A pass over the ratings is cut into at most so many tasks, one for every so many ratings.
_MOST_TASKS, _LEAST_TASK = 8, 1 << 17
# What is computed for this many ratings stays in the cache.
_PIECE = 1 << 15
# A cell's new place is fetched this many cells ahead.
_AHEAD = 24


class Pattern:
    """The search numbers the cells by item and then by user: item i has `starts[i]:starts[i + 1]`.

    `users` has each cell's user.
    """

    def __init__(self, ratings: Ratings, pool: Pool) -> None:
        self._ratings, self._pool = ratings, pool
        # Each part has a counter for every item, so there are few parts where the items are many.
        cuts = runs(ratings.starts, max(_LEAST_TASK, 16 * len(ratings.items)))
        self._parts = [slice(ratings.starts[run.start], ratings.starts[run.stop]) for run in cuts]
        counts = np.zeros((len(cuts), len(ratings.items)), np.int64)
        pool.map(
            lambda part: count_columns(ratings.item_numbers[self._parts[part]], counts[part]),
            range(len(cuts)),
        )
        self.starts = frozen(starts_of(counts.sum(axis=0)), np.int64)
        # Where each part's cells of each item begin.
        self._firsts = self.starts[:-1] + counts.cumsum(axis=0) - counts
        self.users = self.transposed(self._users_of, np.int32)

    def _users_of(self, piece: slice) -> Numbers:
        starts = self._ratings.starts
        first, last = rows_of(starts, np.array([piece.start, piece.stop - 1]))
        sizes = np.diff(starts[first : last + 2].clip(piece.start, piece.stop))
        return np.repeat(np.arange(first, last + 1, dtype=np.int32), sizes)

    def transposed(self, values_of: Callable[[slice], Array], dtype: type) -> Array:
        """Return a value for each cell. `values_of` gives those of a stretch in the ratings' own order."""
        ratings = self._ratings
        result: Array = np.empty(len(ratings), dtype)

        def move(number: int) -> None:
            part, free = self._parts[number], self._firsts[number].copy()
            for first in range(part.start, part.stop, _PIECE):
                piece = slice(first, min(first + _PIECE, part.stop))
                _scatter(ratings.item_numbers[piece], values_of(piece), free, result)

        self._pool.map(move, range(len(self._parts)))
        return frozen(result, dtype)

    def items_of(self, cells: Array) -> Offsets:
        """Return some cells' items."""
        return rows_of(self.starts, cells)

    def originals(self, cells: Array) -> Offsets:
        """Return where some cells are in the ratings."""
        users = self.users[cells].astype(np.int64)
        return _find(self._ratings.starts, self._ratings.item_numbers, users, self.items_of(cells))

    def cells_of(self, originals: Array) -> Offsets:
        """Return the cells that are at some places in the ratings."""
        items = self._ratings.item_numbers[originals].astype(np.int64)
        return _find(self.starts, self.users, items, rows_of(self._ratings.starts, originals))

    def sum_by_user(self, table: Array) -> Floats:
        """Add up, for each user, their items' rows of `table`."""
        return self._sums(self._ratings.starts, self._ratings.item_numbers, table)

    def sum_by_item(self, table: Array) -> Floats:
        """Add up, for each item, its users' rows of `table`."""
        return self._sums(self.starts, self.users, table)

    def _sums(self, starts: Offsets, columns: Numbers, table: Array) -> Floats:
        width = table.shape[1]
        padded, sums = factor_matrix(len(table), width), factor_matrix(len(starts) - 1, width)
        padded[:, :width] = table
        # The arrays go in the tasks, since a busy pool may keep the function for a while after the call.
        tasks = [(run.start, run.stop, starts, columns, padded, sums) for run in runs(starts)]
        self._pool.map(lambda task: _sum(*task), tasks)
        return sums[:, :width]


def runs(starts: Offsets, least: int = _LEAST_TASK) -> list[range]:
    """Cut compressed rows into runs of about equally many cells, as tasks for threads."""
    count = min(starts[-1] // least + 1, _MOST_TASKS)
    cuts = np.searchsorted(starts, np.arange(count) * starts[-1] // count).tolist()
    return [range(first, last) for first, last in pairwise([*cuts, len(starts) - 1])]


# In these kernels an index is unsigned, which spares numba's test for one that counts from the end.


@kernel
def _scatter(items: Numbers, values: Array, free: Offsets, out: Array) -> None:
    """Write each value to its item's next `free` place in `out`."""
    for cell in range(len(items)):
        prefetch(at(address(out), free[np.uint32(items[min(cell + _AHEAD, len(items) - 1)])]))
        item = np.uint32(items[cell])
        out[np.uint64(free[item])] = values[cell]
        free[item] += 1


@kernel
def _find(starts: Offsets, columns: Numbers, rows: Offsets, wanted: Offsets) -> Offsets:
    """Return the places of some pairs of a row and a column, which all exist, by bisection."""
    places = np.empty(len(rows), np.int64)
    for pair in range(len(rows)):
        place, size = starts[rows[pair]], starts[rows[pair] + 1] - starts[rows[pair]]
        while size > 1:
            place += size // 2 * (columns[place + size // 2] <= wanted[pair])
            size -= size // 2
        places[pair] = place
    return places


@kernel
def _sum(first: int, last: int, starts: Offsets, columns: Numbers, table: Floats, out: Floats) -> None:
    """Set rows `first:last` of `out` to the sums of their columns' rows of `table`."""
    width, numbers = table.shape[1], address(columns)
    for row in range(first, last):
        for offset in range(0, width, LANES):
            summed = splat(0.0)
            for cell in range(starts[row], starts[row + 1]):
                summed += load(address(table), numbers[cell] * width + offset)
            store(address(out), row * width + offset, summed)
