"""The solver's input: ratings to learn from, and held-out pairs to score."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from solver.data.ids import Id, Ids, in_order, number_column
from solver.data.items import Description, ItemTable
from solver.errors import InputError
from solver.kernels.arrays import Array, Doubles, Floats, Numbers, Offsets, frozen
from solver.kernels.compiling import kernel

Duplicates = Literal["last", "latest", "mean", "error"]
HEAVIEST = 1_000_000

_ARRAYS = {
    "starts": np.int64,
    "item_numbers": np.int32,
    "values": np.float64,
    "times": np.float64,
    "weights": np.float32,
}


@dataclass(frozen=True, eq=False, repr=False)
class Ratings:
    """Observed cells in compressed rows: user u's are `starts[u]:starts[u + 1]`, in item order.

    Ids and cells are sorted, so the order of the caller's rows never changes a model.
    Build one with `from_columns` or `from_sparse`. A user or an item may have no cells.

    `times` are epoch seconds, NaN where a rating has none. A weight of 1 is an ordinary rating.
    `later_dropped` counts the repeated pairs of which `duplicates="last"` kept an earlier rating.
    """

    users: Ids
    items: Ids
    starts: Offsets
    item_numbers: Numbers
    values: Doubles
    duplicates: int = 0
    times: Doubles | None = None
    weights: Floats | None = None
    item_table: ItemTable | None = None
    later_dropped: int = 0

    def __post_init__(self) -> None:
        for name, dtype in _ARRAYS.items():
            if (array := getattr(self, name)) is not None:
                object.__setattr__(self, name, frozen(array, dtype))

    @classmethod
    def from_columns(
        cls,
        users: Iterable[Id],
        items: Iterable[Id],
        values: ArrayLike,
        *,
        duplicates: Duplicates = "last",
        times: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> Self:
        """Read columns of equal length. Ids are text or integers, and times are epoch seconds."""
        user_ids, user_numbers = number_column(users, "user")
        item_ids, item_numbers = number_column(items, "item")
        return cls.from_numbers(
            user_ids,
            item_ids,
            user_numbers,
            item_numbers,
            values,
            duplicates=duplicates,
            times=times,
            weights=weights,
        )

    @classmethod
    def from_sparse(cls, matrix: Any, *, duplicates: Duplicates = "last") -> Self:
        """Read a SciPy sparse matrix: row and column indices are the ids, and a stored zero is a rating."""
        cells = matrix.tocoo()
        return cls.from_columns(cells.row, cells.col, cells.data, duplicates=duplicates)

    @classmethod
    def from_numbers(
        cls,
        user_ids: Sequence[str],
        item_ids: Sequence[str],
        user_numbers: ArrayLike,
        item_numbers: ArrayLike,
        values: ArrayLike,
        *,
        duplicates: Duplicates = "last",
        times: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> Self:
        """Read dictionary-encoded columns. The dictionaries may hold unused or repeated ids."""
        if duplicates not in get_args(Duplicates):
            raise InputError(f"duplicates must be last, latest, mean or error, not {duplicates!r}.")
        rows, columns, ratings = _checked(user_ids, item_ids, user_numbers, item_numbers, values)
        if not len(ratings):
            raise InputError("There are no ratings.")
        _refuse_ratings(~np.isfinite(ratings), ratings)
        times, weights = _checked_extras(len(ratings), times, weights, duplicates)
        users, user_map, starts = _renumber(user_ids, rows)
        items, item_map, item_starts = _renumber(item_ids, columns)
        cell_items, cell_values = np.empty(len(rows), np.int32), np.empty(len(rows))
        spare = np.empty_like(cell_items), np.empty_like(cell_values)
        plain = times is None and weights is None
        # With more columns than the ratings to move, the sort carries the rows' positions instead.
        carried = ratings if plain else frozen(np.arange(len(rows)), np.float64)
        _sort(
            rows, columns, carried, user_map, item_map, starts, item_starts, cell_items, cell_values, *spare
        )
        del spare, carried
        if plain:
            kept = _merge_repeats(starts, cell_items, cell_values, duplicates == "mean")
            result = cls(users, items, starts, cell_items[:kept], cell_values[:kept], len(rows) - kept)
        else:
            order = cell_values.astype(np.intp)
            extras = {"times": _taken(times, order), "weights": _taken(weights, order)}
            result = cls(users, items, starts, cell_items, ratings[order], **extras)._merged(duplicates)
        if result.duplicates and duplicates == "error":
            first, second = _first_repeat(user_map[rows].astype(np.int64) * len(items) + item_map[columns])
            raise InputError(
                f"Ratings {first + 1} and {second + 1} are both for user {user_ids[rows[first]]!r} and item "
                f"{item_ids[columns[first]]!r}; set duplicates to last or mean to accept that."
            )
        return result

    def _merged(self, duplicates: Duplicates) -> Self:
        """Keep one cell of each repeated pair. Repeats are neighbours, in the caller's order."""
        first = np.append(True, self.item_numbers[1:] != self.item_numbers[:-1])
        first[self.starts[:-1]] = True
        if first.all():
            return self
        heads = np.flatnonzero(first)
        sizes = np.diff(heads, append=len(self))
        last = latest = heads + sizes - 1
        if self.times is not None:
            times = np.nan_to_num(self.times, nan=-np.inf)
            newest = times == np.repeat(np.maximum.reduceat(times, heads), sizes)
            latest = np.maximum.reduceat(np.where(newest, np.arange(len(self)), 0), heads)
        chosen = np.zeros(len(self), bool)
        chosen[last if duplicates == "last" else latest] = True
        merged = replace(self.select(chosen), duplicates=len(self) - len(heads))
        if duplicates != "mean":
            return replace(merged, later_dropped=int(np.count_nonzero(~chosen[latest])))
        weights = np.ones(len(self)) if self.weights is None else self.weights + np.float64(1e-300)
        totals = np.add.reduceat(weights, heads)
        values = np.add.reduceat(self.values * (weights / np.repeat(totals, sizes)), heads)
        means = None if self.weights is None else (totals / sizes).astype(np.float32)
        return replace(merged, values=values, weights=means)

    def select(self, cells: Array) -> Self:
        """Return the cells that a mask picks. Users and items keep their numbers, even with no cells left."""
        return replace(
            self,
            starts=_count_before(frozen(cells, np.bool_), self.starts),
            item_numbers=self.item_numbers[cells],
            values=self.values[cells],
            times=_taken(self.times, cells),
            weights=_taken(self.weights, cells),
        )

    def with_items(self, described: Mapping[str, Description]) -> Self:
        """Return the ratings with an item table. Described items that nobody has rated join `items`."""
        items = in_order([*self.items, *described])
        numbers = self.item_numbers if items == self.items else items.numbers(self.items)[self.item_numbers]
        return replace(self, items=items, item_numbers=numbers, item_table=ItemTable.of(items, described))

    @cached_property
    def all_equal(self) -> bool:
        """Whether this is a log of choices: its values say nothing about liking."""
        return not len(self) or bool(self.values.min() == self.values.max())

    @cached_property
    def user_counts(self) -> Offsets:
        """The number of ratings by each user."""
        return np.diff(self.starts)

    @cached_property
    def item_counts(self) -> Offsets:
        """The number of ratings of each item."""
        return count_numbers(self.item_numbers, len(self.items))

    def user_numbers(self) -> Numbers:
        """Return the user of each cell."""
        return np.repeat(np.arange(len(self.users), dtype=np.int32), self.user_counts)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"<Ratings: {len(self)} by {len(self.users)} users of {len(self.items)} items>"


@dataclass(frozen=True, eq=False, repr=False)
class Holdout:
    """Pairs to predict, in the caller's order and with ids of their own. NaN marks a pair with no rating."""

    users: Ids
    items: Ids
    user_numbers: Numbers
    item_numbers: Numbers
    values: Doubles

    @classmethod
    def from_columns(cls, users: Iterable[Id], items: Iterable[Id], values: ArrayLike | None = None) -> Self:
        """Read columns of equal length. Ids are text or integers."""
        user_ids, user_numbers = number_column(users, "user")
        item_ids, item_numbers = number_column(items, "item")
        values = np.full(len(user_numbers), np.nan) if values is None else values
        return cls.from_numbers(user_ids, item_ids, user_numbers, item_numbers, values)

    @classmethod
    def from_numbers(
        cls,
        user_ids: Sequence[str],
        item_ids: Sequence[str],
        user_numbers: ArrayLike,
        item_numbers: ArrayLike,
        values: ArrayLike,
    ) -> Self:
        """Read dictionary-encoded columns. The dictionaries may hold unused or repeated ids."""
        rows, columns, ratings = _checked(user_ids, item_ids, user_numbers, item_numbers, values)
        _refuse_ratings(np.isinf(ratings), ratings)
        users, user_map, _ = _renumber(user_ids, rows)
        items, item_map, _ = _renumber(item_ids, columns)
        return cls(users, items, user_map[rows], item_map[columns], ratings)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"<Holdout: {len(self)} pairs>"


def _checked(
    user_ids: Sequence[str], item_ids: Sequence[str], users: ArrayLike, items: ArrayLike, values: ArrayLike
) -> tuple[Numbers, Numbers, Doubles]:
    """Check what the kernels, which have no bounds checks, rely on."""
    try:
        rows, columns, ratings = frozen(users, np.int32), frozen(items, np.int32), frozen(values, np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"Ratings must be numbers: {error}.") from None
    if ratings.ndim != 1 or not rows.shape == columns.shape == ratings.shape:
        raise InputError(
            f"The columns must be flat and of one length, but there are {rows.size} users, "
            f"{columns.size} items and ratings of shape {ratings.shape}."
        )
    for name, ids, numbers in (("user", user_ids, rows), ("item", item_ids, columns)):
        if len(numbers) and numbers.view(np.uint32).max() >= len(ids):
            raise InputError(f"The {name} numbers must lie between 0 and {len(ids) - 1}.")
    return rows, columns, ratings


def _checked_extras(
    count: int, times: ArrayLike | None, weights: ArrayLike | None, duplicates: Duplicates
) -> tuple[Array | None, Array | None]:
    times, weights = _checked_column(count, times, "time"), _checked_column(count, weights, "weight")
    if times is not None and np.isinf(times).any():
        raise InputError(f"The time in row {np.isinf(times).argmax() + 1} is infinite.")
    if times is not None and np.isnan(times).all():
        times = None
    if duplicates == "latest" and times is None:
        raise InputError("duplicates=latest needs the ratings' times; name their column with time_column.")
    if weights is not None:
        if (bad := ~((weights >= 0) & (weights <= HEAVIEST))).any():
            row = int(bad.argmax())
            raise InputError(
                f"The weight in row {row + 1} is {weights[row]}, but must be between 0 and {HEAVIEST:,}."
            )
        if not weights.any():
            raise InputError("Every weight is 0, so there is nothing to fit.")
    return times, weights


def _checked_column(count: int, column: ArrayLike | None, name: str) -> Doubles | None:
    if column is None:
        return None
    try:
        array = np.asarray(column)
        if array.dtype.kind == "M":
            array = (array - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        array = frozen(array, np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"Each {name} must be a number: {error}.") from None
    if array.shape != (count,):
        raise InputError(f"There are {count} ratings, but the {name}s have the shape {array.shape}.")
    return array


def _taken(column: Array | None, cells: Array) -> Any:
    return None if column is None else column[cells]


def _refuse_ratings(bad: Array, ratings: Doubles) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise InputError(f"The rating in row {row + 1} is {ratings[row]}, but must be a finite number.")


def _renumber(ids: Sequence[str], numbers: Numbers) -> tuple[Ids, Numbers, Offsets]:
    """Return the ids in use, each old number's new one, and where each new number's cells will start."""
    counts = count_numbers(numbers, len(ids))
    used = np.flatnonzero(counts)
    names = [ids[number] for number in used.tolist()]
    ordered = in_order(names)
    renumbered = np.zeros(len(ids), np.int32)
    renumbered[used] = ordered.numbers(names)
    starts = np.zeros(len(ordered) + 1, np.int64)
    np.add.at(starts, renumbered[used] + 1, counts[used])
    return ordered, renumbered, starts.cumsum()


def _first_repeat(keys: Offsets) -> tuple[int, int]:
    repeated = np.ones(len(keys), bool)
    repeated[np.unique(keys, return_index=True)[1]] = False
    second = int(repeated.argmax())
    return int((keys == keys[second]).argmax()), second


@kernel
def count_numbers(numbers: Numbers, size: int) -> Offsets:
    """Like `np.bincount`, without its 64-bit copy of the input."""
    counts = np.zeros(size, np.int64)
    for number in numbers:
        counts[number] += 1
    return counts


@kernel
def _count_before(mask: Array, places: Offsets) -> Offsets:
    """Return how many of the mask's entries are true before each place. Places rise from 0."""
    counts = np.zeros(len(places), np.int64)
    for n in range(1, len(places)):
        counts[n] = counts[n - 1] + np.count_nonzero(mask[places[n - 1] : places[n]])
    return counts


@kernel
def _sort(
    rows: Numbers,
    columns: Numbers,
    values: Doubles,
    user_map: Numbers,
    item_map: Numbers,
    starts: Offsets,
    item_starts: Offsets,
    out_items: Numbers,
    out_values: Doubles,
    spare_users: Numbers,
    spare_values: Doubles,
) -> None:
    """Two stable counting sorts, by item and then by user, so repeats stay in the caller's order."""
    cursor = item_starts.copy()
    for cell in range(len(rows)):
        item = item_map[columns[cell]]
        place = cursor[item]
        cursor[item] = place + 1
        spare_users[place], spare_values[place] = user_map[rows[cell]], values[cell]
    cursor = starts.copy()
    for item in range(len(item_starts) - 1):
        for cell in range(item_starts[item], item_starts[item + 1]):
            place = cursor[spare_users[cell]]
            cursor[spare_users[cell]] = place + 1
            out_items[place], out_values[place] = item, spare_values[cell]


@kernel
def _merge_repeats(starts: Offsets, items: Numbers, values: Doubles, mean: bool) -> int:
    """Close up repeated cells in place, and return how many cells remain."""
    kept = start = run = 0
    for user in range(len(starts) - 1):
        previous = -1
        for cell in range(start, starts[user + 1]):
            if items[cell] != previous:
                previous = items[kept] = items[cell]
                kept, run = kept + 1, 0
            run += 1
            if mean and run > 1:
                values[kept - 1] += values[cell] / run - values[kept - 1] / run
            else:
                values[kept - 1] = values[cell]
        start, starts[user + 1] = starts[user + 1], kept
    return kept
