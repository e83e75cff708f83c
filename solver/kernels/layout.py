"""Building the solver's copies of the ratings."""

import numpy as np

from rmfnl.solver.kernels.arrays import LINE_FLOATS, Doubles, Floats, Numbers, Offsets
from rmfnl.solver.kernels.compiling import kernel
from rmfnl.solver.kernels.simd import address, at, prefetch


@kernel
def standardize(
    first: int, last: int, values: Doubles, centre: float, scale: float, limit: float, out: Floats
) -> None:
    """out = (values − centre) / scale within ±limit, for cells `first:last`."""
    source, target, inverse = values[first:last], out[first:last], 1 / scale
    for cell in range(len(source)):
        target[cell] = min(max((source[cell] - centre) * inverse, -limit), limit)


@kernel
def count_columns(columns: Numbers, counts: Offsets) -> None:
    """Add each column's cells to its count."""
    for column in columns:
        counts[np.uint32(column)] += 1


@kernel
def transpose(
    first: int,
    last: int,
    starts: Offsets,
    columns: Numbers,
    values: Floats,
    cursors: Offsets,
    out_rows: Numbers,
    out_values: Floats,
) -> None:
    """Write the cells of rows `first:last` at their columns' cursors."""
    for row in range(first, last):
        for cell in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column = np.uint32(columns[cell])
            place = np.uint64(cursors[column])
            cursors[column] += 1
            out_rows[place], out_values[place] = row, values[cell]
            prefetch(at(address(out_rows), np.int64(place) + LINE_FLOATS))
            prefetch(at(address(out_values), np.int64(place) + LINE_FLOATS))


@kernel
def cut_rows(first: int, last: int, starts: Offsets, columns: Numbers, edges: Offsets, out: Offsets) -> None:
    """out[n, row] = the row's first cell in or beyond column `edges[n]`."""
    for row in range(first, last):
        cell = starts[row]
        for n, edge in enumerate(edges):
            cell += np.searchsorted(columns[cell : starts[row + 1]], edge)
            out[n, row] = cell
