"""Pairs of user and item that occur in more than one row."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rmfnl.solver.data.sorting import Sorted, compacted
from rmfnl.solver.kernels.arrays import Array, Doubles, Offsets


@dataclass(frozen=True)
class Repeats:
    """Pair p was given in the rows `rows[heads[p] : heads[p] + sizes[p]]`, which rise.

    `merged` has one cell for each pair of the upload, with its last row. Pair p is its cell `cells[p]`.
    """

    rows: Array
    heads: Offsets
    sizes: Offsets
    merged: Sorted
    cells: Offsets

    @classmethod
    def among(cls, given: Sorted) -> Self | None:
        """Find them, in memory that follows their number. Every user must have a cell.

        If there are any, `given` is overwritten.
        """
        is_edge = np.empty(len(given.order) + 1, np.bool_)
        np.not_equal(given.item_numbers[1:], given.item_numbers[:-1], out=is_edge[1:-1])
        is_edge[given.starts] = True
        is_first, is_last = is_edge[:-1], is_edge[1:]
        if is_last.all():
            return None
        members = np.flatnonzero(~(is_first & is_last))
        ends = np.flatnonzero(is_last[members]) + 1
        sizes = np.diff(ends, prepend=0)
        cells = members[ends - 1] - np.cumsum(sizes - 1)
        return cls(given.order[members], ends - sizes, sizes, compacted(given, is_last), cells)

    def first(self) -> tuple[int, int]:
        """Return the first two rows of the pair that is the first to be repeated."""
        head = self.heads[self.rows[self.heads + 1].argmin()]
        return int(self.rows[head]), int(self.rows[head + 1])

    def latest(self, times: Doubles) -> Array:
        """Return each pair's row with the latest time: the last of equals, and any time before none."""
        known = np.nan_to_num(times[self.rows], nan=-np.inf)
        newest = known == np.repeat(np.maximum.reduceat(known, self.heads), self.sizes)
        return np.maximum.reduceat(np.where(newest, self.rows, 0), self.heads)

    def sum(self, column: Array) -> Doubles:
        return np.add.reduceat(column[self.rows], self.heads)

    def mean(self, column: Array, weights: Array | None = None) -> Doubles:
        """Return each pair's mean. Where all its weights are 0, they count alike."""
        shares = np.ones(len(self.rows)) if weights is None else weights[self.rows] + np.float64(1e-300)
        shares /= np.repeat(np.add.reduceat(shares, self.heads), self.sizes)
        values = column[self.rows]
        means = np.add.reduceat(values * shares, self.heads)
        # Rounding must not take the mean of equal values off them.
        lowest = np.minimum.reduceat(values, self.heads)
        return np.asarray(np.clip(means, lowest, np.maximum.reduceat(values, self.heads)))
