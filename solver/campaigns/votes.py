"""The ratings as the search sees them: by user and by item, each in its zone of the scale."""

from copy import copy
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from solver.campaigns.scale import BANDS, ZONES, Band, Scale
from solver.data.ratings import Ratings
from solver.kernels.arrays import Array, Offsets


class Group(NamedTuple):
    """Hits that were found to be coordinated, and a sentence that says why."""

    band: Band
    cells: Array
    reason: str


class Habits(NamedTuple):
    """For each user: their ratings, their hits, and the hits that others would have given the same items."""

    ratings: Array
    hits: Array
    expected: Array

    def leaning(self, users: Array) -> float:
        """Return by how much these users' share of hits exceeds other people's, or 0 if it does not."""
        return max(0.0, float(np.mean((self.hits - self.expected)[users] / (self.ratings[users] + 2))))


class Votes:
    """A cell is `open` until a campaign claims it. `tallies` counts each item's open cells in each zone."""

    def __init__(self, ratings: Ratings, scale: Scale) -> None:
        self.ratings = ratings
        self.scale = scale
        self.users = ratings.user_numbers()
        self.items = ratings.item_numbers
        self.zones = scale.zones(ratings.values)
        self.open = np.ones(len(ratings), bool)
        self.accounts = int(np.count_nonzero(ratings.user_counts))
        self.pattern = self._matrix(np.ones(len(ratings), np.float32))
        index = self.pattern.indices.dtype
        self._by_item = self._matrix(np.arange(len(ratings), dtype=index)).tocsc()
        self.tallies = _tally(self.items, self.zones, len(ratings.items))
        user_tallies = _tally(self.users, self.zones, len(ratings.users))
        counts = np.maximum(ratings.item_counts, 1)
        self.shares = {band: (band.count(self.tallies) / counts).astype(np.float32) for band in BANDS}
        self._habits = {
            band: Habits(ratings.user_counts, band.count(user_tallies), self.pattern @ self.shares[band])
            for band in BANDS
        }

    def _matrix(self, entries: Array) -> csr_array:
        starts = self.ratings.starts
        # SciPy would otherwise copy the item numbers to the starts' wider type.
        starts = starts.astype(np.int32) if len(entries) < 2**31 else starts
        return csr_array((entries, self.items, starts), (len(self.ratings.users), len(self.ratings.items)))

    def by_users(self, users: Array) -> Array:
        """Return the open cells of some users."""
        cells = _spans(self.ratings.starts, users)
        return cells[self.open[cells]]

    def of_items(self, items: Array, *, claimed: bool = False) -> Array:
        """Return the open cells of some items, and if asked the claimed ones too."""
        cells: Array = self._by_item.data[_spans(self._by_item.indptr, items)].astype(np.intp)
        return cells if claimed else cells[self.open[cells]]

    def hits(self, band: Band, cells: Array) -> Array:
        """Return those of the cells that are in the band."""
        return cells[band.holds(self.zones[cells])]

    def habits(self, band: Band, apart_from: Array | None = None) -> Habits:
        """Return every user's habits, leaving out some cells."""
        whole = self._habits[band]
        if apart_from is None:
            return whole
        users, size = self.users[apart_from], len(whole.ratings)
        return Habits(
            whole.ratings - np.bincount(users, minlength=size),
            whole.hits - np.bincount(users, band.holds(self.zones[apart_from]), size),
            np.maximum(
                whole.expected - np.bincount(users, self.shares[band][self.items[apart_from]], size), 0
            ),
        )

    def copy(self) -> Self:
        """Return the same votes with claims of their own, for another thread."""
        twin = copy(self)
        twin.open = self.open.copy()
        twin.tallies = self.tallies.copy()
        return twin

    def claim(self, cells: Array) -> None:
        """Close open cells to the rest of the search."""
        self.open[cells] = False
        np.subtract.at(self.tallies, (self.items[cells], self.zones[cells]), 1)


def _tally(numbers: Array, zones: Array, size: int) -> Offsets:
    keys = numbers * np.int64(ZONES)
    keys += zones
    return np.bincount(keys, minlength=size * ZONES).reshape(size, ZONES)


def _spans(starts: Array, rows: Array) -> Array:
    """Return the positions in some of a compressed matrix's rows."""
    sizes = starts[rows + 1] - starts[rows]
    return np.repeat(starts[rows] - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
