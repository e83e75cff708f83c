"""The ratings as the search sees them: by user and by item, each in its zone of the scale."""

from copy import copy
from typing import NamedTuple, Self

import numpy as np

from rmfnl.solver.campaigns.config import SearchConfig
from rmfnl.solver.campaigns.pattern import Pattern, runs
from rmfnl.solver.campaigns.scale import BANDS, ZONES, Band, Scale
from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.kernels.arrays import Array, Doubles, Floats, Offsets, frozen
from rmfnl.solver.kernels.compiling import kernel
from rmfnl.solver.kernels.sparse import CompressedRows
from rmfnl.solver.kernels.threads import Pool


class VoteGroup(NamedTuple):
    """Hits that are no accident, and a sentence that says why. A burst was found by its times."""

    band: Band
    cells: Array
    reason: str
    is_burst: bool = False


class Habits(NamedTuple):
    """For each user: their ratings, their hits, and the hits that others would have given the same items."""

    ratings: Array
    hits: Array
    expected: Array


class Votes:
    """Cells are numbered as in `pattern`, and each is open until it is `claimed` for a campaign.

    `tallies` counts each item's open cells in each zone, and `all_habits` has every user's for each band.
    """

    def __init__(self, ratings: Ratings, scale: Scale, config: SearchConfig, pool: Pool) -> None:
        self.config = config
        self.ratings = ratings
        self.scale = scale
        self.pattern = Pattern(ratings, pool)
        self.accounts = int(np.count_nonzero(ratings.user_counts))
        self._pool = pool
        zones = np.empty(len(ratings), np.int8)

        def zones_of(piece: slice) -> Array:
            zones[piece] = scale.zones(ratings.values[piece])
            return zones[piece]

        self.users, self.zones = self.pattern.users, self.pattern.transposed(zones_of, np.int8)
        self.rows = CompressedRows(ratings.starts, ratings.item_numbers, frozen(zones, np.int8))
        self.columns = CompressedRows(self.pattern.starts, self.users, self.zones)
        self.claimed, self._claimed_in_rows = np.zeros((2, len(ratings)), bool)
        self.tallies = self.sum_by_zone(self.columns).astype(np.int64)
        counts = np.maximum(ratings.item_counts, 1)
        self.shares = {band: (band.total(self.tallies) / counts).astype(np.float32) for band in BANDS}
        user_tallies = self.sum_by_zone(self.rows)
        expected = self.pattern.sum_by_user(np.column_stack(list(self.shares.values())))
        self.all_habits = {
            band: Habits(ratings.user_counts, band.total(user_tallies), column.copy())
            for band, column in zip(BANDS, expected.T, strict=True)
        }

    def by_users(self, users: Array) -> Array:
        """Return the open cells of some users."""
        cells = self.pattern.cells_of(_spans(self.ratings.starts, users))
        return cells[~self.claimed[cells]]

    def of_items(self, items: Array) -> Array:
        """Return the open cells of some items."""
        cells = _spans(self.columns.starts, items)
        return cells[~self.claimed[cells]]

    def values_of(self, cells: Array) -> Doubles:
        """Return some cells' ratings."""
        return self.ratings.values[self.pattern.originals(cells)]

    def tallies_of(self, users: Array) -> Offsets:
        """Count some users' open cells of each item in each zone."""
        tallies = np.zeros((len(self.ratings.items), ZONES), np.int64)
        _count_by_item(self.rows, self._claimed_in_rows, users.astype(np.int64), tallies)
        return tallies

    def sum_by_zone(self, lines: CompressedRows, weights: Doubles | None = None) -> Doubles:
        """Count the cells of each of `rows` or `columns` in each zone. `weights` go by the other side."""
        sums = np.zeros((len(lines.starts) - 1, ZONES))
        self._pool.map(
            lambda run: _sum_by_zone(lines, run.start, run.stop, weights, sums), runs(lines.starts)
        )
        return sums

    def hits(self, band: Band, cells: Array) -> Array:
        """Return those of the cells that are in the band."""
        return cells[band.holds(self.zones[cells])]

    def habits_on(self, band: Band, items: Array) -> Habits:
        """Return what every user has among the open cells of some items."""
        sums = np.zeros((len(self.ratings.users), 3), np.float32)
        _add_habits(self.columns, self.claimed, items, band.first, band.last, self.shares[band], sums)
        return Habits(*sums.T)

    def habits(self, band: Band, users: Array, apart_from: Habits | None = None) -> Habits:
        """Return the habits of some users, leaving out what `habits_on` has found."""
        whole = Habits(*(column[users] for column in self.all_habits[band]))
        if apart_from is None:
            return whole
        return Habits(
            *(np.maximum(own - part[users], 0) for own, part in zip(whole, apart_from, strict=True))
        )

    def usual_share(self, band: Band, members: Array, items: Array, others_share: float) -> float:
        """Return the share of hits to expect of `members` on `items`, from their other ratings.

        Someone who gives more hits than others is expected to here too: by as many, or at the same odds.
        """
        habits = self.habits(band, members, self.habits_on(band, items))
        share = min(max(others_share, 0.01), 0.99)
        # Two imagined ratings like the others' keep a short history from counting for much.
        own, expected = ((hits + 2 * share) / (habits.ratings + 2) for hits in (habits.hits, habits.expected))
        expected = np.minimum(expected, 0.999)
        odds = share / (1 - share) * own / (1 - own) * (1 - expected) / expected
        return max(others_share, share + float(np.mean(own - expected)), float(np.mean(odds / (1 + odds))))

    def copy(self) -> Self:
        """Return the same votes for another thread, to make claims of its own. None may be made yet."""
        twin = copy(self)
        twin.claimed, twin._claimed_in_rows = np.zeros((2, len(self.ratings)), bool)
        twin.tallies = self.tallies.copy()
        return twin

    def claim(self, cells: Array) -> None:
        """Close open cells to the rest of the search."""
        self.claimed[cells] = self._claimed_in_rows[self.pattern.originals(cells)] = True
        np.subtract.at(self.tallies, (self.pattern.items_of(cells), self.zones[cells]), 1)


@kernel
def _sum_by_zone(
    lines: CompressedRows, first: int, last: int, weights: Doubles | None, sums: Doubles
) -> None:
    for line in range(first, last):
        for cell in range(np.uint64(lines.starts[line]), np.uint64(lines.starts[line + 1])):
            weight = 1.0 if weights is None else weights[np.uint32(lines.columns[cell])]
            sums[line, np.uint8(lines.values[cell])] += weight


@kernel
def _count_by_item(rows: CompressedRows, claimed: Array, users: Offsets, tallies: Offsets) -> None:
    """Add those of the users' cells that are not `claimed` to `tallies`, which is (items, zones)."""
    for user in users:
        for cell in range(np.uint64(rows.starts[user]), np.uint64(rows.starts[user + 1])):
            tallies[np.uint32(rows.columns[cell]), np.uint8(rows.values[cell])] += not claimed[cell]


@kernel
def _add_habits(
    columns: CompressedRows,
    claimed: Array,
    items: Offsets,
    first: int,
    last: int,
    shares: Floats,
    sums: Floats,
) -> None:
    for item in items:
        for cell in range(np.uint64(columns.starts[item]), np.uint64(columns.starts[item + 1])):
            if not claimed[cell]:
                user = np.uint32(columns.columns[cell])
                sums[user, 0] += 1
                sums[user, 1] += (first <= columns.values[cell]) & (columns.values[cell] <= last)
                sums[user, 2] += shares[item]


def _spans(starts: Array, rows: Array) -> Array:
    """Return the positions in some of a compressed matrix's rows."""
    sizes = starts[rows + 1] - starts[rows]
    positions: Array = np.repeat(starts[rows] - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
    return positions
