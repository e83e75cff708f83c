"""Array types and allocation shared by the solver's modules."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array = NDArray[Any]
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Numbers = NDArray[np.int32]
Offsets = NDArray[np.int64]

LANES, BLOCK = 8, 32
CACHE_LINE = 64
LINE_FLOATS = CACHE_LINE // 4


def frozen(values: ArrayLike, dtype: DTypeLike) -> Array:
    """Return a read-only contiguous view.

    numba compiles a kernel anew for read-only arguments, so data that may come from a mapped file is
    always passed this way.
    """
    view = np.ascontiguousarray(values, dtype).view(np.ndarray)
    view.flags.writeable = False
    return view


def factor_matrix(rows: int, rank: int) -> Floats:
    """Return zeros whose rows are whole vectors wide and which start on a cache line."""
    width = -(-rank // LANES) * LANES
    buffer = np.zeros(rows * width + LINE_FLOATS, np.float32)
    skip = -buffer.ctypes.data % CACHE_LINE // 4
    return buffer[skip : skip + rows * width].reshape(rows, width)
