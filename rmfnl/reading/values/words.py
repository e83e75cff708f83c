"""Compiled code reads text eight bytes at a time. Texts must have that much room after their end."""

import numpy as np
from numpy.typing import NDArray

from rmfnl.solver.kernels.compiling import inline

WORD = 8

Bytes = NDArray[np.uint8]


def padded(text: bytes | memoryview) -> Bytes:
    padded = np.empty(len(text) + WORD, np.uint8)
    padded[:-WORD], padded[-WORD:] = np.frombuffer(text, np.uint8), 0
    return padded


@inline
def word_at(text: Bytes, start: int) -> int:
    """Eight bytes as one number. With unsigned indices, this compiles to a single load."""
    word = 0
    for place in range(WORD):
        word |= int(np.int64(text[np.uint64(start) + np.uint64(place)])) << 8 * place
    return word


@inline
def put_word(text: Bytes, start: int, word: int) -> None:
    for place in range(WORD):
        text[np.uint64(start) + np.uint64(place)] = word >> 8 * place & 0xFF
