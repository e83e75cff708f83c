"""Putting rows into the order of cells: by user, then by item, then as they were given.

Nothing here is compiled by numba, so a service that has just been installed accepts ratings at once.
Arrays are reused where possible, since getting new memory takes as long as most of these steps.
"""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rmfnl.solver.data.ids import Ids, in_order
from rmfnl.solver.kernels.arrays import Array, Doubles, Numbers, Offsets
from rmfnl.solver.kernels.threads import Pool, available_threads

_CHUNK = 1 << 16
KEY_BITS = 64
# With this bit set and none above it, keys are normal doubles in the same order, which sort a third faster.
_DOUBLE_BIT = 61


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


def gathered(values: Doubles, positions: Array, spare: Doubles | None = None) -> Doubles:
    """Return `values[positions]` for positions known to be valid, in the memory of `spare` if given."""
    result = _reused(spare, len(positions), np.float64)
    _in_chunks(lambda chunk: values.take(positions[chunk], out=result[chunk], mode="clip"), len(result))
    return result


def _reused(spare: Array | None, count: int, dtype: DTypeLike) -> Array:
    if spare is None:
        return np.empty(count, dtype)
    (start := spare[:count]).flags.writeable = True
    return start


def compacted(cells: Sorted, chosen: Array) -> Sorted:
    """Return the cells that a mask picks, which are most, in the memory of those given."""

    def compact(column: Array) -> Array:
        end = 0
        for start in range(0, len(column), _CHUNK):
            kept = column[start : start + _CHUNK][chosen[start : start + _CHUNK]]
            column[end : end + len(kept)] = kept
            end += len(kept)
        return column[:end]

    with Pool(available_threads()) as pool:
        item_numbers, order = pool.map(compact, cells[1:])
    return Sorted(cells.starts - np.flatnonzero(~chosen).searchsorted(cells.starts), item_numbers, order)


def renumber(ids: Sequence[str], numbers: Numbers | None) -> tuple[Ids, Numbers]:
    """Return the ids in use, in order, and each old number's new one. Without `numbers`, all are in use."""
    used = np.arange(len(ids)) if numbers is None else np.flatnonzero(count_numbers(numbers, len(ids)))
    names = tuple(map(ids.__getitem__, used.tolist()))
    ordered = in_order(names)
    renumbered = np.zeros(len(ids), np.int32)
    renumbered[used] = np.arange(len(used)) if ordered == Ids(names) else ordered.numbers(names)
    return ordered, renumbered


def sort_cells(
    users: Numbers, items: Numbers, user_map: Numbers, item_map: Numbers, *, in_place: bool = False
) -> Sorted:
    """Sort one key a row, which holds its user, its item and, if there is room, its position.

    NumPy sorts plain integers with vector instructions, many times faster than it finds their order.
    `in_place`, the result overwrites `users` and `items`.
    """
    item_bits = int(item_map.max()).bit_length()
    row_bits = len(users).bit_length()
    if (bits := int(user_map.max()).bit_length() + item_bits + row_bits) > KEY_BITS:
        row_bits = 0
    as_doubles = bits <= _DOUBLE_BIT
    firsts = np.arange(int(user_map.max()) + 1, dtype=np.uint64) << (item_bits + row_bits)
    firsts |= as_doubles << _DOUBLE_BIT
    user_keys = firsts[user_map]
    item_keys = item_map.astype(np.uint64) << row_bits
    keys = np.empty(len(users), np.uint64)

    def pack(chunk: slice) -> None:
        user_keys.take(users[chunk], out=keys[chunk], mode="clip")
        keys[chunk] |= item_keys.take(items[chunk], mode="clip")
        if row_bits:
            keys[chunk] |= np.arange(chunk.start, chunk.stop, dtype=np.uint64)

    _in_chunks(pack, len(keys))
    if row_bits:
        _sort(keys.view(np.float64) if as_doubles else keys)
        is_narrow = row_bits < 32
        order = _reused(
            users if in_place and is_narrow else None, len(keys), np.int32 if is_narrow else np.int64
        )
    else:
        order = keys.argsort(kind="stable")
        keys = keys[order]
    item_numbers = _reused(items if in_place else None, len(keys), np.int32)

    def unpack(chunk: slice) -> None:
        item_numbers[chunk] = keys[chunk] >> row_bits & (1 << item_bits) - 1
        if row_bits:
            order[chunk] = keys[chunk] & (1 << row_bits) - 1

    _in_chunks(unpack, len(keys))
    return Sorted(np.append(keys.searchsorted(firsts), len(keys)), item_numbers, order)


def _sort(keys: Array) -> None:
    """Sort in place. Splitting at the median is far quicker than sorting, and gives each thread a part."""

    def halves(part: Array) -> list[Array]:
        part.partition(middle := len(part) // 2)
        return np.split(part, [middle])

    with Pool(available_threads()) as pool:
        parts = [keys]
        while len(parts) < pool.size and len(parts[0]) > _CHUNK:
            parts = list(chain.from_iterable(pool.map(halves, parts)))
        pool.map(np.ndarray.sort, parts)


def _in_chunks(action: Callable[[slice], object], count: int) -> None:
    """A chunk's temporary arrays stay in the cache, and threads wait on memory side by side."""
    with Pool(available_threads()) as pool:
        pool.map(action, [slice(start, min(start + _CHUNK, count)) for start in range(0, count, _CHUNK)])


def starts_among(chosen: Array, starts: Offsets) -> Offsets:
    """Return where each user's cells start, once only the cells that a mask picks are left."""
    counts = np.zeros(len(starts), np.int64)
    filled = np.flatnonzero(np.diff(starts))
    counts[filled + 1] = np.add.reduceat(chosen, starts[filled], dtype=np.int32)
    return counts.cumsum()
