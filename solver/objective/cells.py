"""The observed cells as the kernels read them, and how work on them is cut into tasks.

Every cut depends on the data alone. So sums are always taken in the same order, and one seed gives one
model on any number of threads.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self, TypeVar

import numpy as np

from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.data.units import Units, robust_size, sample
from rmfnl.solver.kernels import dual, layout, products
from rmfnl.solver.kernels.arrays import BLOCK, LANES, Array, Floats, Numbers, Offsets, factor_matrix, frozen
from rmfnl.solver.kernels.sparse import CompressedRows
from rmfnl.solver.kernels.strips import STRIP
from rmfnl.solver.kernels.threads import Pool
from rmfnl.solver.objective.factors import Factors

Result = TypeVar("Result")

# Kernels read and prefetch whole blocks of columns, also past the last cell.
PADDING = STRIP + LANES
# A task should take much longer than the 0.1 ms needed to wake a thread.
TASK_CELLS = 25_000
# Factors up to the first size fit the L3 cache. Larger ones are read in tiles that fit the L2 cache.
CACHED_BYTES, TILE_BYTES = 2**25, 2**19
# With fewer of an average row's cells in a tile, moving from row to row costs more than the tile saves.
TILE_CELLS = 48
# A group reads all the tiles in each pass, so it needs this many cells for each column to repay that.
CELLS_PER_COLUMN = 6
TILED_TASK_CELLS = 2**22
TILED_ROWS = 4096
# Values are capped at this many robust deviations, so that their squares stay far from float32's limit.
FARTHEST = 1e6


class Groups(NamedTuple):
    """The row numbers that bound some groups of rows, and the most rows and cells in one of them."""

    bounds: Offsets
    most_rows: int
    most_cells: int


def padded(count: int, dtype: type) -> Array:
    """Return room for a value per cell, followed in memory by zeros."""
    room: Array = np.empty(count + PADDING, dtype)
    room[count:] = 0
    return room[:count]


def even_cuts(starts: Offsets, parts: int) -> Offsets:
    """Return the `parts + 1` row numbers that cut compressed rows into runs of about equally many cells."""
    return _cuts(starts, np.linspace(0, 1, parts + 1))


def _cuts(starts: Offsets, shares: Array) -> Offsets:
    cuts: Offsets = np.searchsorted(starts, (shares * starts[-1]).astype(np.int64))
    cuts[-1] = len(starts) - 1
    return cuts


def _nonempty(cuts: Offsets) -> list[tuple[int, int]]:
    return [(first, last) for first, last in pairwise(cuts.tolist()) if first < last]


@dataclass(frozen=True, eq=False)
class Rows:
    """The `CompressedRows` of a matrix `breadth` columns wide, and their division into tasks.

    `columns` and `values` come from `padded`.
    """

    starts: Offsets
    columns: Numbers
    values: Floats
    breadth: int
    _powers: dict[float, Floats] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def compressed(self) -> CompressedRows:
        """The cells as kernels take them."""
        return CompressedRows(self.starts, self.columns, self.values)

    @cached_property
    def counts(self) -> Offsets:
        """The number of cells in each row."""
        return np.diff(self.starts)

    @cached_property
    def tasks(self) -> list[tuple[int, int]]:
        """Ranges of rows, each smaller than the last, so that threads finish at about the same time."""
        left = np.linspace(1, 0, max(int((len(self.values) / TASK_CELLS) ** 0.5 * 2) - 1, 1) + 1) ** 2
        return _nonempty(_cuts(self.starts, 1 - left))

    def owners(self) -> Offsets:
        """Return the row of each cell."""
        return np.repeat(np.arange(len(self)), self.counts)

    def runs(self, parts: int) -> list[tuple[int, int]]:
        """Return at most so many runs of rows, with about equally many cells."""
        return _nonempty(even_cuts(self.starts, parts))

    def powers(self, exponent: float) -> Floats:
        """Return each row's count to a power, with empty rows counted as 1."""
        if exponent not in self._powers:
            self._powers[exponent] = np.maximum(self.counts, 1, dtype=np.float32) ** np.float32(exponent)
        return self._powers[exponent]

    def tiling(self, row_bytes: int) -> tuple[int, list[Groups]]:
        """Return how many columns' factors to read at a time, and each task cut into groups of rows.

        When the columns' factors fit the cache, or rows are short, each row is a group, so that its passes
        follow each other closely. Otherwise they are large, so that many rows use a tile while it is cached.
        """
        tile = max(TILE_BYTES // row_bytes, TILE_CELLS * self.breadth * len(self) // max(len(self.values), 1))
        if self.breadth * row_bytes > CACHED_BYTES and tile < self.breadth:
            groups = self._large_groups
            if max(task.most_cells for task in groups) >= CELLS_PER_COLUMN * self.breadth:
                return tile, groups
        return self.breadth, self._small_groups

    @cached_property
    def _small_groups(self) -> list[Groups]:
        return [
            Groups(np.arange(first, last + 1), 1, int(self.counts[first:last].max()))
            for first, last in self.tasks
        ]

    @cached_property
    def _large_groups(self) -> list[Groups]:
        groups = []
        for first, last in self.runs(max(len(self.values) // TILED_TASK_CELLS, 8)):
            cuts = np.append(np.arange(first, last, TILED_ROWS), last)
            groups.append(Groups(cuts, min(last - first, TILED_ROWS), int(np.diff(self.starts[cuts]).max())))
        return groups

    def multiply(self, values: Floats, other: Floats, pool: Pool, cap: float = np.inf) -> Floats:
        """Return the matrix that has these values in its cells, capped in size, times a dense one.

        No values at all stand for ones.
        """
        width = other.shape[1]
        if spare := -width % BLOCK:
            other = np.pad(other, ((0, 0), (0, spare)))
        out = factor_matrix(len(self), width + spare)
        tile, tasks = self.tiling(other.strides[0])
        pool.map(
            lambda task: products.multiply(
                task.bounds, tile, self.starts, self.columns, values, cap, other, out
            ),
            tasks,
        )
        return np.ascontiguousarray(out[:, :width])

    def transposed(self, pool: Pool) -> "Rows":
        """Return the same cells by column."""
        runs = self.runs(min(pool.size, len(self.tasks)))
        pieces = [
            frozen(self.columns[self.starts[first] : self.starts[last]], np.int32) for first, last in runs
        ]
        counts = np.zeros((len(runs), self.breadth), np.int64)
        pool.map(lambda n: layout.count_columns(pieces[n], counts[n]), range(len(runs)))
        starts = np.concatenate([[0], counts.sum(axis=0).cumsum()])
        cursors = starts[:-1] + counts.cumsum(axis=0) - counts
        rows, values = padded(len(self.values), np.int32), padded(len(self.values), np.float32)
        pool.map(
            lambda n: layout.transpose(
                *runs[n], self.starts, self.columns, self.values, cursors[n], rows, values
            ),
            range(len(runs)),
        )
        return Rows(starts, rows, values, len(self))


class Cells:
    """Standardised ratings by user and by item. Other per-cell arrays follow the order of `by_user`."""

    def __init__(self, by_user: Rows, units: Units, pool: Pool) -> None:
        self.by_user = by_user
        self.by_item = by_user.transposed(pool)
        self.units = units
        self.pool = pool

    @classmethod
    def of(cls, ratings: Ratings, units: Units, pool: Pool) -> Self:
        """Lay out ratings for a fit in these units."""
        columns, values = padded(len(ratings), np.int32), padded(len(ratings), np.float32)
        rows = Rows(ratings.starts.copy(), columns, values, len(ratings.items))
        limit = np.inf if units.scale == 1 else FARTHEST

        def fill(run: tuple[int, int]) -> None:
            first, last = rows.starts[list(run)]
            columns[first:last] = ratings.item_numbers[first:last]
            layout.standardize(first, last, ratings.values, *units, limit, values)

        pool.map(fill, rows.tasks)
        return cls(rows, units, pool)

    def __len__(self) -> int:
        return len(self.by_user.values)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of users and items."""
        return len(self.by_user), len(self.by_item)

    @cached_property
    def size(self) -> float:
        """The robust size of the values: about 1 if they are standardised."""
        return robust_size(sample(self.by_user.values)) or 1.0

    def residuals(self, factors: Factors, values: Floats | None = None, rows: Rows | None = None) -> Floats:
        """Return the ratings, or other values per cell, less the factors' predictions."""
        rows = self.by_user if rows is None else rows
        values = rows.values if values is None else values
        sides = (factors.users, factors.user_biases), (factors.items, factors.item_biases)
        own, other = sides[::-1] if rows is self.by_item else sides
        out = np.empty(len(values), np.float32)
        self.pool.map(
            lambda run: products.subtract_predictions(
                *run, rows.starts, rows.columns, values, *own, *other, factors.offset, out
            ),
            rows.tasks,
        )
        return out

    def map_slices(self, function: Callable[[int, int], Result]) -> list[Result]:
        """Call `function(first, last)` on runs of cells that together cover them all."""
        starts = self.by_user.starts
        return self.pool.map(lambda run: function(starts[run[0]], starts[run[1]]), self.by_user.tasks)

    def map_blocks(self, function: Callable[[dual.Block], Result]) -> list[Result]:
        """Call a function on each block of the matrix; calls that overlap in time share no row or column."""
        return [result for stratum in self._strata for result in self.pool.map(function, stratum)]

    def margins(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the sums of a value per cell over each user and over each item."""
        users, items = (np.zeros(size, np.float32) for size in self.shape)
        self.map_blocks(lambda block: dual.add_margins(block, self.by_user.columns, values, users, items))
        return users, items

    @cached_property
    def _strata(self) -> list[list[dual.Block]]:
        # More blocks feed more threads, but cut each row into shorter pieces.
        parts = next(n for n in (16, 8, 4, 2, 1) if len(self) >= n**3 * TASK_CELLS or n == 1)
        rows = self.by_user
        edges = even_cuts(self.by_item.starts, parts)
        cuts = np.empty((parts + 1, len(rows)), np.int64)
        self.pool.map(
            lambda run: layout.cut_rows(*run, rows.starts, rows.columns, edges, cuts), rows.runs(parts)
        )
        grid = [
            [dual.Block(first, begins[first:last], ends[first:last]) for begins, ends in pairwise(cuts)]
            for first, last in pairwise(even_cuts(rows.starts, parts).tolist())
        ]
        return [[grid[n][(n + shift) % parts] for n in range(parts)] for shift in range(parts)]
