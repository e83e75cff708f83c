"""Numbers the ids of one column in order of appearance.

Arrow's dictionary encoding does this for the first million rows, so that a small upload never waits for the
compiler. For the rest it would take most of the time that an upload does.
"""

import secrets
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rmfnl.reading.values.cells import joined
from rmfnl.reading.values.words import WORD, Bytes, padded, word_at
from rmfnl.solver.kernels.arrays import Array, Numbers, Offsets
from rmfnl.solver.kernels.compiling import inline, kernel
from rmfnl.solver.kernels.simd import address, at, prefetch

# Room is made for every id of a batch to be new, so a smaller batch keeps the table in the cache.
BATCH = 1 << 15
COMPILED_FROM = 1 << 20
# Integers below this are looked up in an array, which takes 4 bytes for each up to the largest.
LOOKED_UP = 1 << 24
PREFETCHED_ROWS = 16
MULTIPLIER = 0x5851F42D4C957F2D


class Numbering:
    """Numbers Arrow arrays of strings, chunked or not, of which none is null or empty.

    Integers from 0 to below `LOOKED_UP` stand for their text, which is made only when one first appears.
    """

    def __init__(self) -> None:
        self._rows = 0
        self._known: dict[str, int] = {}
        self._table: CompiledNumbering | None = None
        self._of_integers: Numbers = np.zeros(0, np.int32)  # One more than each number, or 0 if unknown.

    @property
    def count(self) -> int:
        return self._table.count if self._table else len(self._known)

    def numbers(self, ids: Any, *, is_large: bool = False) -> Numbers:
        """`is_large` says that millions are to come."""
        if pa.types.is_integer(ids.type):
            return self._look_up(ids.to_numpy())
        self._rows += len(ids)
        if self._rows < COMPILED_FROM and self._table is None and not is_large:
            encoded, known = joined(ids).dictionary_encode(), self._known
            numbers = [known.setdefault(text, len(known)) for text in encoded.dictionary.to_pylist()]
            return np.array(numbers, np.int32).take(np.asarray(encoded.indices))
        if self._table is None:
            self._table = CompiledNumbering()
            self._table.numbers(pa.array(list(self._known), pa.string()))
            self._known.clear()
        return self._table.numbers(ids)

    def ids(self) -> list[str]:
        return self._table.ids() if self._table else list(self._known)

    def _look_up(self, integers: Array) -> Numbers:
        if (highest := int(integers.max())) >= len(known := self._of_integers):
            self._of_integers = np.zeros(1 << highest.bit_length(), np.int32)
            self._of_integers[: len(known)] = known
        places = integers.astype(np.intp, copy=False)
        if not (found := self._of_integers.take(places)).all():
            new = pc.unique(pa.array(places[found == 0]))
            self._of_integers[new.to_numpy()] = self.numbers(new.cast(pa.string())) + 1
            found = self._of_integers.take(places)
        return found - 1


class CompiledNumbering:
    """Id number n is `text[ends[n]:ends[n + 1]]`, and `slots` is a hash table of (key, number).

    An id shorter than a word is its own key, with its length in the top byte. A longer one has a negative
    hash for a key, and its text is compared too. The key of an empty slot is 0.
    """

    def __init__(self) -> None:
        self.count = 0
        self._text: Bytes = np.empty(0, np.uint8)
        self._ends: Offsets = np.zeros(1, np.int64)
        self._slots: Offsets = np.zeros((0, 2), np.int64)
        # Unknown to the sender, who could otherwise choose ids that all collide.
        self._seed = secrets.randbits(63)

    def numbers(self, ids: Any) -> Numbers:
        numbers, done = np.empty(len(ids), np.int32), 0
        for chunk in ids.chunks if isinstance(ids, pa.ChunkedArray) else [ids]:
            _, offsets, characters = chunk.buffers()
            for start in range(0, len(chunk), BATCH):
                count = min(BATCH, len(chunk) - start)
                ends = np.frombuffer(offsets, np.int32, count + 1, 4 * (chunk.offset + start)).astype(
                    np.int64
                )
                text = padded(characters[ends[0] : ends[-1]])
                self._make_room(count, len(text))
                self._insert(text, ends - ends[0], numbers[done : done + count])
                done += count
        return numbers

    def ids(self) -> list[str]:
        buffers = pa.py_buffer(self._ends), pa.py_buffer(self._text)
        return list(pa.LargeStringArray.from_buffers(self.count, *buffers).to_pylist())

    def _insert(self, text: Bytes, ends: Offsets, numbers: Numbers) -> None:
        keys = _keys(text, ends, self._seed)
        known = self._text, self._ends, self._slots
        self.count = _insert(text, ends, keys, numbers, *known, self.count, self._seed)

    def _make_room(self, ids: int, size: int) -> None:
        used = int(self._ends[self.count])
        if used + size > len(self._text):
            self._text = np.concatenate([self._text[:used], np.empty(used + size, np.uint8)])
        if 2 * (self.count + ids) > len(self._slots):
            known_ends, capacity = self._ends[: self.count + 1], 1 << (self.count + ids).bit_length()
            self._slots, self._ends = np.zeros((2 * capacity, 2), np.int64), np.zeros(capacity + 1, np.int64)
            self.count = 0
            self._insert(self._text, known_ends, np.empty(len(known_ends) - 1, np.int32))


@inline
def _mixed(state: int) -> int:
    state *= MULTIPLIER
    return state ^ (state >> 32) & 0xFFFFFFFF


@kernel
def _keys(text: Bytes, ends: Offsets, seed: int) -> Offsets:
    keys = np.empty(len(ends) - 1, np.int64)
    for row in range(len(keys)):
        start, size = ends[row], ends[row + 1] - ends[row]
        rest = size % WORD
        key = word_at(text, start + size - rest) & (1 << 8 * rest) - 1 | rest << 56
        if size >= WORD:
            key ^= seed
            for place in range(start, start + size - rest, WORD):
                key = _mixed(_mixed(key)) ^ word_at(text, place)
            key = _mixed(key) | -1 << 63
        keys[row] = key
    return keys


@inline
def _same(text: Bytes, start: int, end: int, other: Bytes, other_start: int, other_end: int) -> bool:
    if end - start != other_end - other_start:
        return False
    difference = word_at(text, end - WORD) ^ word_at(other, other_end - WORD)
    for place in range(0, end - start - WORD, WORD):
        difference |= word_at(text, start + place) ^ word_at(other, other_start + place)
    return difference == 0


@kernel
def _insert(
    text: Bytes,
    ends: Offsets,
    keys: Offsets,
    numbers: Numbers,
    known_text: Bytes,
    known_ends: Offsets,
    slots: Offsets,
    count: int,
    seed: int,
) -> int:
    """Fill in each id's number, adding the new ids to the `count` known. Return how many are then known."""
    mask = len(slots) - 1
    homes = np.zeros(len(keys) + PREFETCHED_ROWS, np.int64)
    for row, key in enumerate(keys):
        homes[row] = _mixed(_mixed(key ^ seed)) & mask
    for row, key in enumerate(keys):
        prefetch(at(address(slots), 2 * homes[row + PREFETCHED_ROWS]))
        start, end, slot = ends[row], ends[row + 1], homes[row]
        while slots[slot, 0]:
            number = slots[slot, 1]
            if slots[slot, 0] == key and (
                key > 0 or _same(text, start, end, known_text, known_ends[number], known_ends[number + 1])
            ):
                break
            slot = (slot + 1) & mask
        if not slots[slot, 0]:
            for place in range(end - start):
                known_text[known_ends[count] + place] = text[start + place]
            known_ends[count + 1] = known_ends[count] + end - start
            slots[slot, 0], slots[slot, 1] = key, count
            count += 1
        numbers[row] = slots[slot, 1]
    return count
