"""A column of numbers that grows a batch at a time."""

import numpy as np
from numpy.typing import DTypeLike

from rmfnl.solver.kernels.arrays import Array

# Room that is never written takes no memory, so large steps save copies. A system may refuse a vast one.
_FAST_GROWTH, _FAST_UNTIL, _GROWTH = 128, 1 << 25, 4


class Growing:
    """Not a bytearray: NumPy asks for huge pages, which are faster to fill and to read out of order."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._room = self.values = np.empty(0, dtype)

    def __len__(self) -> int:
        return len(self.values)

    def add(self, values: Array) -> None:
        start, end = len(self), len(self) + len(values)
        if end > len(self._room):
            self._room = np.empty(max(min(_FAST_GROWTH * end, _FAST_UNTIL), _GROWTH * end), self.values.dtype)
            self._room[:start] = self.values
        self._room[start:end] = values
        self.values = self._room[:end]
