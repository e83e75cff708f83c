"""What each user chose, cut to a bounded length, and how much each choice says about the next."""

from collections.abc import Callable, Sequence
from itertools import repeat
from zlib import crc32

import numpy as np

from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.data.sorting import starts_among
from rmfnl.solver.kernels.arrays import Array, Doubles, Floats, Numbers, Offsets, frozen
from rmfnl.solver.kernels.compiling import kernel
from rmfnl.solver.kernels.sparse import CompressedRows, starts_of
from rmfnl.solver.kernels.threads import Pool
from rmfnl.solver.relevance.batches import cut
from rmfnl.solver.relevance.highest import pick_highest
from rmfnl.solver.relevance.liking import Scale

# A history costs the fit its length squared, so a longer one is cut to its latest so many.
LONGEST_HISTORY = 500
# Products of smaller weights could round to zero in single precision.
_NEGLIGIBLE = 1e-12
_CELLS_PER_TASK = 1 << 16
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
# The cut is by one key: the milliseconds before the user's latest rating, and then a lot for equal times.
_LONGEST_AGO = 2**43 - 1
_LOT_BITS = 18


class Histories:
    """Users' choices: the ratings that have any weight, without the oldest of a long history.

    Where the cut falls among ratings of one time, a hash of the ids decides, the same in every fit.
    `rows` holds the roots of the ratings' weights, or no values at all if the ratings have no weights.
    """

    def __init__(self, ratings: Ratings, pool: Pool, users: Offsets | None = None) -> None:
        """There is a row for each of `users`, or else for every user."""
        self._ratings, self._pool = ratings, pool
        self._users = users = np.arange(len(ratings.users)) if users is None else users
        self._tasks = cut(ratings.user_counts[users], _CELLS_PER_TASK)
        self._kept = np.ones(len(ratings), bool) if ratings.weights is None else ratings.weights > _NEGLIGIBLE
        counts = np.diff(
            ratings.starts if ratings.weights is None else starts_among(self._kept, ratings.starts)
        )
        if len(long := users[counts[users] > LONGEST_HISTORY]):
            own, items = (
                fingerprints([ratings.users[user] for user in long.tolist()]),
                fingerprints(ratings.items),
            )
            times = frozen([] if ratings.times is None else ratings.times, np.float64)
            cells = ratings.starts, ratings.item_numbers, times, self._kept
            pool.map(lambda run: _cut(long[run], own[run], items, *cells), cut(counts[long], _CELLS_PER_TASK))
        self._starts = starts_of(np.minimum(counts[users], LONGEST_HISTORY))
        columns, weights = (
            self._column(np.int32, lambda cells, _: ratings.item_numbers[cells]),
            ratings.weights,
        )
        roots = (
            np.zeros(0)
            if weights is None
            else self._column(np.float32, lambda cells, _: weights[cells] ** 0.5)
        )
        self.rows = CompressedRows.of(self._starts, columns, roots)

    def weighted(self, scale: Scale, recency: float, emphasis: float) -> CompressedRows:
        """Return how much each choice counts towards its user's list."""
        ratings = self._ratings

        def weigh(cells: Offsets, starts: Offsets) -> Array:
            ages = np.zeros(len(cells), np.float32)
            if recency and ratings.times is not None:
                _count_later(starts, np.fmax(ratings.times[cells], -np.inf), ages)
            z_scores = scale.standardized(ratings.values[cells]).astype(np.float32)
            weights = influence(ages, z_scores, recency, emphasis)
            return weights if ratings.weights is None else weights * ratings.weights[cells] ** 0.5

        return CompressedRows.of(self._starts, self.rows.columns, self._column(np.float32, weigh))

    def _column(self, dtype: type, values_of: Callable[[Offsets, Offsets], Array]) -> Array:
        """Return a value for each choice. `values_of` gets some rows' cells and the rows' starts."""
        column: Array = np.empty(self._starts[-1], dtype)

        def fill(run: slice) -> None:
            starts = self._starts[run.start : run.stop + 1]
            cells = _kept_cells(self._users[run], self._ratings.starts, self._kept, starts[-1] - starts[0])
            column[starts[0] : starts[-1]] = values_of(cells, starts - starts[0])

        self._pool.map(fill, self._tasks)
        return column


def influence(ages: Array, z_scores: Array, recency: float, emphasis: float) -> Array:
    """A choice counts for more if the user liked it, and for less with every later one."""
    weights: Array = np.exp(emphasis * z_scores) / (1 + recency * ages)
    return weights


def places_of(histories: CompressedRows, users: Array, items: Array) -> Array:
    """Return where some pairs of a user and an item lie in `histories`, for those that it holds."""
    return _places(histories.starts, histories.columns, frozen(users, np.int64), frozen(items, np.int32))


def fingerprints(ids: Sequence[str]) -> Array:
    """Return 32 bits for each id that look random, and are the same in every fit."""
    encoded = map(str.encode, ids, repeat("utf-8"), repeat("surrogatepass"))
    checksums = np.fromiter(map(crc32, encoded), np.uint64, len(ids))
    # A checksum is linear in the id's bits, and a product's upper half is not.
    return (checksums * _GOLDEN_RATIO >> np.uint64(32)).astype(np.uint32)


@kernel
def _cut(
    users: Offsets,
    user_prints: Array,
    item_prints: Array,
    starts: Offsets,
    items: Numbers,
    times: Doubles,
    kept: Array,
) -> None:
    """Leave each user's latest cells marked in `kept`. `times` may be empty, and no time is the oldest."""
    places = np.empty(LONGEST_HISTORY, np.int32)
    for row, user in enumerate(users):
        first, last = starts[user], starts[user + 1]
        own_times, newest = times[first:last], -np.inf
        for time in own_times:
            newest = time if time > newest else newest
        keys = np.empty(last - first, np.int64)
        for place in range(len(keys)):
            ago = (newest - own_times[place]) * 1000 if len(times) else np.inf
            lateness = _LONGEST_AGO - np.int64(ago) if ago < _LONGEST_AGO else 0
            lot = np.int64(np.uint32(user_prints[row] + item_prints[items[first + place]])) >> 32 - _LOT_BITS
            keys[place] = (lateness + 1 << _LOT_BITS) - lot if kept[first + place] else 0
            kept[first + place] = False
        for place in places[: pick_highest(keys, LONGEST_HISTORY, places)]:
            kept[first + place] = True


@kernel
def _kept_cells(users: Offsets, starts: Offsets, kept: Array, count: int) -> Offsets:
    cells, found = np.empty(count + 1, np.int64), np.uint64(0)
    for user in users:
        for cell in range(np.uint64(starts[user]), np.uint64(starts[user + 1])):
            cells[found] = cell
            found += np.uint64(kept[cell])
    return cells[:count]


@kernel
def _count_later(starts: Offsets, times: Doubles, ages: Floats) -> None:
    """For each cell, count its row's later times. In rows this short that is quicker than a sort."""
    for row in range(len(starts) - 1):
        own = times[starts[row] : starts[row + 1]]
        for place, time in enumerate(own):
            later = 0
            for other in range(len(own)):
                later += own[other] > time
            ages[starts[row] + place] = later


@kernel
def _places(starts: Offsets, columns: Numbers, users: Offsets, items: Numbers) -> Offsets:
    places, count = np.empty(len(users), np.int64), 0
    for pair, item in enumerate(items):
        place, end = starts[users[pair]], starts[users[pair] + 1]
        # A binary search whose steps take no branch.
        left = end - place
        while left > 1:
            place += left // 2 * (columns[np.uint64(place + left // 2)] <= item)
            left -= left // 2
        places[count] = place
        count += place < end and columns[place] == item
    return places[:count]
