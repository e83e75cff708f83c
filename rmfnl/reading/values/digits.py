"""Numbers that are only digits and perhaps a point, read faster than Arrow reads them."""

import numpy as np

from rmfnl.reading.values.cells import Texts, joined
from rmfnl.reading.values.words import Bytes
from rmfnl.solver.kernels.arrays import Doubles, Numbers, frozen
from rmfnl.solver.kernels.compiling import kernel

# A smaller batch is not worth a wait for the compiler.
FEWEST_ROWS = 1 << 16
# So many digits are exact in double precision, as their power of ten is. The quotient then rounds correctly.
_LONGEST = 15
_ZERO, _POINT = ord("0"), ord(".")


def plain_numbers(texts: Texts) -> Doubles | None:
    """The numbers of a large batch of strings, or None if it is small or holds anything else."""
    if len(texts) < FEWEST_ROWS or texts.null_count:
        return None
    _, offsets, characters = (texts := joined(texts)).buffers()
    ends = frozen(np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset), np.int32)
    text, numbers = frozen(np.frombuffer(characters or b"", np.uint8), np.uint8), np.empty(len(texts))
    return numbers if _read(text, ends, numbers) else None


@kernel
def _read(text: Bytes, ends: Numbers, numbers: Doubles) -> bool:
    for row in range(len(numbers)):
        start, end = ends[row], ends[row + 1]
        if not 0 < end - start <= _LONGEST:
            return False
        whole = divisor = 0
        for place in range(start, end):
            byte = int(np.int64(text[np.uint32(place)]))
            if _ZERO <= byte <= _ZERO + 9:
                whole, divisor = 10 * whole + byte - _ZERO, 10 * divisor
            elif byte == _POINT and not divisor and place > start:
                divisor = 1
            else:
                return False
        numbers[row] = whole / divisor if divisor else whole
    return True
