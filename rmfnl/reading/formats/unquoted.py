"""Splitting text that has no quotes, as most large exports are, in under half the time that Arrow takes."""

from typing import Any

import numpy as np
import pyarrow as pa
from numba.cpython.unsafe.numbers import trailing_zeros

from rmfnl.reading.values.words import WORD, Bytes, padded, put_word, word_at
from rmfnl.solver.kernels.arrays import Numbers, Offsets
from rmfnl.solver.kernels.compiling import inline, kernel

# Each wanted column gets room for the whole text.
MOST_COLUMNS = 8
_LINE_FEED = ord("\n")
_ONES = 0x0101010101010101


def split_unquoted(data: bytes, mark: str, width: int, wanted: list[int]) -> list[Any] | None:
    """The wanted columns, or None unless the text ends a line and every line has `width` fields."""
    distinct = sorted(set(wanted))
    if not data.endswith(b"\n") or width < 2 or len(distinct) > MOST_COLUMNS:
        return None
    places = np.full(width, -1)
    places[distinct] = range(len(distinct))
    texts = _reused((len(distinct), len(data) + WORD), np.uint8)
    ends = _reused((len(distinct), len(data) // width + 2), np.int32)
    if (rows := _split(padded(data), ord(mark), places, texts, ends)) < 0:
        return None
    buffers = ((ends[at, : rows + 1], texts[at, : ends[at, rows]]) for at in places[wanted])
    return [pa.StringArray.from_buffers(rows, *map(pa.py_buffer, pair)) for pair in buffers]


def _reused(shape: tuple[int, int], dtype: Any) -> Any:
    """Arrow's allocator keeps large blocks for the next call, where NumPy's gives them back."""
    return np.ndarray(shape, dtype, pa.allocate_buffer(shape[0] * shape[1] * np.dtype(dtype).itemsize))


@inline
def _matches(word: int, byte: int) -> int:
    """A number whose lowest set bit is in the first byte that equals `byte`, or 0 if none does."""
    differences = word ^ byte * _ONES
    return (differences - _ONES) & ~differences & _ONES << 7


@kernel
def _split(text: Bytes, mark: int, places: Offsets, texts: Bytes, ends: Numbers) -> int:
    """Copy field f of each line to row `places[f]` of `texts`, unless that is -1. Return the lines, or -1."""
    start = rows = 0
    ends[:, 0] = 0
    while start < len(text) - WORD:
        for field, place in enumerate(places):
            own = max(place, 0)
            end, size = ends[own, rows], WORD
            while size == WORD:
                word = word_at(text, start)
                size = trailing_zeros(_matches(word, mark) | _matches(word, _LINE_FEED)) >> 3
                if place >= 0:
                    put_word(texts[own], end, word)
                start, end = start + size, end + size
            if (text[start] == _LINE_FEED) != (field == len(places) - 1):
                return -1
            if place >= 0:
                ends[own, rows + 1] = end
            start += 1
        rows += 1
    return rows
