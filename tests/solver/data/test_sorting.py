"""Putting rows in the order of their cells, against NumPy's stable sort."""

import numpy as np
import pytest

from rmfnl.solver import Ratings, packing
from rmfnl.solver.data import sorting


@pytest.mark.parametrize("sorted_by", ["nothing", "user", "cell"])
@pytest.mark.parametrize(
    ("key_bits", "double_bit"),
    [(64, 61), (64, 15), (15, 12)],
    ids=["doubles", "integers", "positions do not fit"],
)
def test_rows_end_in_order_and_repeats_keep_theirs(sorted_by, key_bits, double_bit, monkeypatch):
    monkeypatch.setattr(sorting, "KEY_BITS", key_bits)
    monkeypatch.setattr(sorting, "_DOUBLE_BIT", double_bit)
    monkeypatch.setattr(sorting, "_CHUNK", 32)
    monkeypatch.setattr(sorting, "available_threads", lambda: 3)
    users, items = np.random.default_rng(0).integers(0, 9, (2, 200), np.int32)
    keys = {"nothing": [np.arange(200)], "user": [users], "cell": [items, users]}[sorted_by]
    given = np.lexsort(keys)
    users, items = users[given], items[given]
    unchanged = np.arange(9, dtype=np.int32)
    cells = sorting.sort_cells(users, items, unchanged, unchanged)
    assert np.array_equal(cells.order, np.lexsort([items, users]))
    assert np.array_equal(cells.item_numbers, items[cells.order])
    assert np.array_equal(np.diff(cells.starts), np.bincount(users))
    chosen = np.random.default_rng(1).random(200) < 0.8
    rows = cells.order[chosen]
    kept = sorting.compacted(cells, chosen)
    np.testing.assert_equal(tuple(kept), (np.append(0, np.bincount(users[rows]).cumsum()), items[rows], rows))
    assert np.array_equal(sorting.gathered(np.arange(200) / 2, kept.order), rows / 2)


@pytest.mark.parametrize("duplicates", ["last", "latest", "mean", "sum"])
def test_working_in_place_changes_no_result_and_is_done_only_if_asked(duplicates):
    random, ids = np.random.default_rng(0), list("cab")
    columns = [*random.integers(3, size=(2, 40), dtype=np.int32), *random.random((2, 40))]
    before = [column.copy() for column in columns]

    def packed(in_place):
        options = {"duplicates": duplicates, "times": columns[3], "in_place": in_place}
        ratings = Ratings.from_numbers(ids, ids, *columns[:3], **options)
        return packing.pack(ratings), ratings.later_dropped

    expected = packed(False)
    np.testing.assert_equal(columns, before)
    np.testing.assert_equal(packed(True), expected)
