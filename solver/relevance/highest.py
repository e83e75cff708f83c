"""Picking the highest of many values, where so many are wanted that a heap would be slow.

Counting the values above a limit takes vector instructions and no branch, so the limit is found by bisection.
"""

import numpy as np

from rmfnl.solver.kernels.arrays import Array, Floats, Numbers, Offsets
from rmfnl.solver.kernels.compiling import inline, kernel
from rmfnl.solver.kernels.sparse import CompressedRows


@inline
def pick_highest(keys: Array, most: int, places: Numbers) -> int:
    """Write the places of at most `most` keys above zero, in rising order, and return their number.

    The keys are integers, such as the bits of floats that are not negative. The earlier of two equals wins.
    """
    integer = keys.dtype.type
    top = integer(0)
    for place in range(len(keys)):
        top = max(top, keys[place])
    # Keys above `high`, of which there are `sure`, are all picked, and none below `low` is.
    low, high, sure = 1, np.int64(top), 0
    # The limit is seldom far below the top. For floats the first step down is a factor of two.
    step = (high >> 7) + 1
    while low < high and len(keys) > most:
        middle = integer(max(low + (high - low) // 2, high - step))
        step = min(2 * step, high)
        above = integer(0)
        for place in range(len(keys)):
            above = integer(above + (keys[place] > middle))
        if above >= most:
            low = middle + 1
        if above <= most:
            high, sure = middle, above
    count, room = 0, most - sure
    for place in range(len(keys)):
        if keys[place] >= low and (keys[place] > high or room):
            room -= keys[place] <= high
            places[count] = place
            count += 1
    return count


def trimmed(starts: Array, columns: Array, values: Floats, most: int) -> CompressedRows:
    """Keep each row's `most` highest values above zero. The arrays given are shrunk, not copied."""
    starts = starts.astype(np.int64)
    _keep_highest(starts, columns, values, most)
    for array in (columns, values):
        array.resize(starts[-1], refcheck=False)
    return CompressedRows.of(starts, columns, values)


@kernel
def _keep_highest(starts: Offsets, columns: Numbers, values: Floats, most: int) -> None:
    keys, places = values.view(np.int32), np.empty(most, np.int32)
    first = kept = 0
    for row in range(1, len(starts)):
        for place in range(pick_highest(keys[first : starts[row]], most, places)):
            cell = np.uint64(first + places[place])
            columns[np.uint64(kept)], values[np.uint64(kept)] = columns[cell], values[cell]
            kept += 1
        first, starts[row] = starts[row], kept
