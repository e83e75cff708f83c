"""Putting rows into the order of cells: by user, then by item, then as they were given.

Nothing here is compiled by numba, so a service that has just been installed accepts ratings at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from solver.data.ids import Ids, in_order
from solver.kernels.arrays import Array, Numbers, Offsets

_CHUNK = 1 << 18


class Sorted(NamedTuple):
    """Cell c is the caller's row `order[c]`. The rows of a repeated pair are neighbours."""

    starts: Offsets
    item_numbers: Numbers
    order: Array


def count_numbers(numbers: Numbers, size: int) -> Offsets:
    """Like `np.bincount`, without its 64-bit copy of the whole input."""
    counts = np.zeros(size, np.int64)
    step = max(_CHUNK, size)
    for start in range(0, len(numbers), step):
        counts += np.bincount(numbers[start : start + step], minlength=size)
    return counts


def gathered(values: Array, positions: Array) -> Array:
    """Return `values[positions]` for positions known to be valid, without a 64-bit copy of them."""
    result = np.empty(len(positions), values.dtype)
    for start in range(0, len(positions), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        values.take(positions[chunk], out=result[chunk], mode="clip")
    return result


def renumber(ids: Sequence[str], numbers: Numbers) -> tuple[Ids, Numbers]:
    """Return the ids in use, in order, and each old number's new one."""
    used = np.flatnonzero(count_numbers(numbers, len(ids)))
    names = [ids[number] for number in used.tolist()]
    ordered = in_order(names)
    renumbered = np.zeros(len(ids), np.int32)
    renumbered[used] = ordered.numbers(names)
    return ordered, renumbered


def sort_cells(users: Numbers, items: Numbers, user_map: Numbers, item_map: Numbers) -> Sorted:
    """Sort by item and then by user. SciPy's transposition is a stable counting sort that keeps repeats."""
    count = len(users)
    user_count = int(user_map.max()) + 1
    item_count = int(item_map.max()) + 1
    one_to_a_row = np.arange(count + 1, dtype=np.int32 if count < 2**31 - 1 else np.int64)
    rows, columns = gathered(user_map, users), gathered(item_map, items)
    # Published files often come in this order already.
    if (rows[1:] >= rows[:-1]).all() and ((rows[1:] > rows[:-1]) | (columns[1:] >= columns[:-1])).all():
        starts = np.searchsorted(rows, np.arange(user_count + 1, dtype=rows.dtype))
        return Sorted(starts.astype(np.int64), columns, one_to_a_row[:-1])
    by_item = scipy.sparse.csr_array((rows, columns, one_to_a_row), shape=(count, item_count)).tocsc()
    del rows, columns, one_to_a_row
    by_user = scipy.sparse.csc_array(
        (by_item.indices, by_item.data, by_item.indptr), shape=(user_count, item_count)
    ).tocsr()
    return Sorted(by_user.indptr.astype(np.int64), by_user.indices, by_user.data)


def starts_among(chosen: Array, starts: Offsets) -> Offsets:
    """Return where each user's cells start, once only the cells that a mask picks are left."""
    counts = np.zeros(len(starts), np.int64)
    filled = np.flatnonzero(np.diff(starts))
    counts[filled + 1] = np.add.reduceat(chosen, starts[filled], dtype=np.int32)
    return counts.cumsum()
