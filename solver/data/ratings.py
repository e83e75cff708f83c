"""The solver's input: ratings to learn from, and held-out pairs to score."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from rmfnl.solver.data.checks import HEAVIEST, checked_cells, checked_times, checked_weights, refuse_ratings
from rmfnl.solver.data.ids import Id, Ids, in_order, number_column
from rmfnl.solver.data.items import Description, ItemTable
from rmfnl.solver.data.repeats import Repeats
from rmfnl.solver.data.sorting import count_numbers, gathered, renumber, sort_cells, starts_among
from rmfnl.solver.data.table import Table
from rmfnl.solver.errors import InputError
from rmfnl.solver.kernels.arrays import Array, Doubles, Floats, Numbers, Offsets, frozen
from rmfnl.solver.kernels.threads import Pool, available_threads

Duplicates = Literal["last", "latest", "mean", "sum", "error"]

_FEWEST_FOR_THREADS = 100_000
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
    `later_dropped` counts the repeated pairs of which `duplicates="last"` kept an earlier, other rating.
    `table` is None unless the upload was a matrix.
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
    table: Table | None = None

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
        is_log: bool = False,
        in_place: bool = False,
    ) -> Self:
        """Read dictionary-encoded columns. The dictionaries may hold unused or repeated ids.

        In a log, whose values are all 1, `duplicates="sum"` adds up the weights and leaves the values.
        `in_place` saves time and memory for a caller who has no more use for the arrays and no unused id.
        """
        if duplicates not in get_args(Duplicates):
            raise InputError(f"duplicates must be last, latest, mean, sum or error, not {duplicates!r}.")
        rows, columns, ratings = checked_cells(user_ids, item_ids, user_numbers, item_numbers, values)
        if not len(ratings):
            raise InputError("There are no ratings.")
        refuse_ratings(~np.isfinite(ratings), ratings)
        given = _Columns(ratings, checked_times(times, len(rows)), checked_weights(weights, len(rows)))
        if duplicates == "latest" and given.times is None:
            raise InputError(
                "duplicates=latest needs the ratings' times; name their column with time_column."
            )
        with Pool(available_threads() if len(rows) > _FEWEST_FOR_THREADS else 1) as pool:
            (users, user_map), (items, item_map) = pool.map(
                lambda side: renumber(side[0], None if in_place else side[1]),
                ((user_ids, rows), (item_ids, columns)),
            )
        cells = sort_cells(rows, columns, user_map, item_map, in_place=in_place and duplicates != "error")
        if (repeats := Repeats.among(cells)) is None:
            kept = given.taken(cells.order, in_place)
            return cls(users, items, cells.starts, cells.item_numbers, **kept._asdict())
        if duplicates == "error":
            first, second = repeats.first()
            raise InputError(
                f"Ratings {first + 1} and {second + 1} are both for user {user_ids[rows[first]]!r} and item "
                f"{item_ids[columns[first]]!r}; set duplicates to last, latest, mean or sum to accept that."
            )
        cells = repeats.merged
        kept, later_dropped = given.merged(repeats, duplicates, is_log, in_place)
        return cls(
            users,
            items,
            cells.starts,
            cells.item_numbers,
            duplicates=len(rows) - len(cells.order),
            later_dropped=later_dropped,
            **kept._asdict(),
        )

    def select(self, cells: Array) -> Self:
        """Return the cells that a mask picks. Users and items keep their numbers, even with no cells left."""
        return replace(
            self,
            starts=starts_among(frozen(cells, np.bool_), self.starts),
            item_numbers=self.item_numbers[cells],
            values=self.values[cells],
            times=_picked(self.times, cells),
            weights=_picked(self.weights, cells),
        )

    def with_items(self, described: Mapping[str, Description]) -> Self:
        """Return the ratings with an item table. Described items that nobody has rated join `items`."""
        items = in_order([*self.items, *described])
        numbers = self.item_numbers if items == self.items else items.numbers(self.items)[self.item_numbers]
        return replace(self, items=items, item_numbers=numbers, item_table=ItemTable.of(items, described))

    def with_table(self, table: Table) -> Self:
        """Return the ratings with the table that they came from. Its empty rows join `users`, or `items`."""
        own = self.users if table.rows_are == "user" else self.items
        if len(table.rows) == len(own):
            return replace(self, table=table)
        ids = in_order([*own, *table.rows])
        if table.rows_are == "item":
            described = self.item_table and ItemTable.of(ids, self.item_table.described(own))
            numbers = ids.numbers(own)[self.item_numbers]
            return replace(self, items=ids, item_numbers=numbers, item_table=described, table=table)
        counts = np.zeros(len(ids) + 1, np.int64)
        counts[ids.numbers(own) + 1] = self.user_counts
        return replace(self, users=ids, starts=counts.cumsum(), table=table)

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
        rows, columns, ratings = checked_cells(user_ids, item_ids, user_numbers, item_numbers, values)
        refuse_ratings(np.isinf(ratings), ratings)
        users, user_map = renumber(user_ids, rows)
        items, item_map = renumber(item_ids, columns)
        return cls(users, items, user_map[rows], item_map[columns], ratings)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"<Holdout: {len(self)} pairs>"


class _Columns(NamedTuple):
    """What each row holds beside its user and its item."""

    values: Doubles
    times: Doubles | None
    weights: Doubles | None

    def taken(self, rows: Array, in_place: bool) -> "_Columns":
        """`in_place`, the times overwrite the given values."""
        values = gathered(self.values, rows)
        times = None if self.times is None else gathered(self.times, rows, self.values if in_place else None)
        return _Columns(values, times, None if self.weights is None else gathered(self.weights, rows))

    def merged(
        self, repeats: Repeats, duplicates: Duplicates, is_log: bool, in_place: bool
    ) -> tuple["_Columns", int]:
        """Return one row for each cell, and the number of pairs that thereby lose a later rating."""
        order = repeats.merged.order
        last = order[repeats.cells]
        latest = last if self.times is None else repeats.latest(self.times)
        if duplicates == "last":
            later_dropped = int(np.count_nonzero(self.values[last] != self.values[latest]))
            return self.taken(order, in_place), later_dropped
        order[repeats.cells] = latest
        kept = self.taken(order, in_place and duplicates == "latest")
        if duplicates == "sum" and is_log:
            weights = np.ones(len(order)) if kept.weights is None else kept.weights
            counts = repeats.sizes if self.weights is None else repeats.sum(self.weights)
            weights[repeats.cells] = np.minimum(counts, HEAVIEST)
            return kept._replace(weights=weights), 0
        if duplicates in ("mean", "sum"):
            merged = (
                repeats.sum(self.values) if duplicates == "sum" else repeats.mean(self.values, self.weights)
            )
            kept.values[repeats.cells] = merged
            if kept.weights is not None and self.weights is not None:
                kept.weights[repeats.cells] = repeats.mean(self.weights)
        return kept, 0


def _picked(column: Array | None, cells: Array) -> Any:
    return None if column is None else column[cells]
