"""Products between factor matrices and the observed cells, for rows `first:last` of compressed rows."""

import numpy as np

from rmfnl.solver.kernels import loss as losses
from rmfnl.solver.kernels.arrays import BLOCK, LANES, Floats, Numbers, Offsets
from rmfnl.solver.kernels.compiling import kernel
from rmfnl.solver.kernels.simd import address, at, gather, keep, load, load_block, scratch, store, total
from rmfnl.solver.kernels.strips import STRIP, dots, end_of_tile, fetch_row, load_some, store_some


@kernel
def subtract_predictions(
    first: int,
    last: int,
    starts: Offsets,
    columns: Numbers,
    values: Floats,
    own: Floats,
    own_biases: Floats,
    other: Floats,
    other_biases: Floats,
    offset: float,
    out: Floats,
) -> None:
    """out = values − offset − own bias − other bias − own row · other row.

    `own` is (rows, width), `other` is (columns, width), and `values` and `out` are (cells,).
    """
    width = own.shape[1]
    products = scratch(STRIP)
    for row in range(first, last):
        u = at(address(own), row * width)
        base = np.float32(offset + own_biases[row])
        stop = starts[row + 1]
        for start in range(starts[row], stop, STRIP):
            end = min(start + STRIP, stop)
            dots(products, u, address(other), width, at(address(columns), start), end - start)
            for cell in range(start, end, LANES):
                biases = base + gather(address(other_biases), at(address(columns), cell))
                r = load_some(address(values), cell, end - cell) - biases - load(products, cell - start)
                store_some(address(out), cell, r, end - cell)


@kernel
def multiply(
    groups: Offsets,
    tile: int,
    starts: Offsets,
    columns: Numbers,
    values: Floats,
    cap: float,
    other: Floats,
    out: Floats,
) -> None:
    """`out` (rows, width) += the sparse matrix times `other` (columns, width), for whole blocks of width.

    Values are capped at ±`cap`, and are all 1 if there are none. A group reads `tile` columns at a time.
    """
    width, limit = other.shape[1], np.float32(cap)
    partners, numbers, entries = address(other), address(columns), address(values)
    cursors = starts[groups[0] : groups[-1]].copy()
    for group in range(len(groups) - 1):
        for edge in range(tile, len(other) + tile, tile):
            for row in range(groups[group], groups[group + 1]):
                first = cursors[row - groups[0]]
                cursors[row - groups[0]] = stop = end_of_tile(numbers, first, starts[row + 1], edge, STRIP)
                for start in range(first, stop, STRIP):
                    for k in range(0, width, BLOCK):
                        summed = load_block(address(out), row * width + k)
                        for cell in range(start, min(start + STRIP, stop)):
                            fetch_row(at(partners, k), width, numbers[cell + STRIP // 2])
                            entry = max(min(entries[cell], limit), -limit) if len(values) else np.float32(1)
                            summed += entry * load_block(partners, numbers[cell] * width + k)
                        store(address(out), row * width + k, summed)


@kernel
def apply_loss(first: int, last: int, residuals: Floats, packed_loss: Floats, slopes: Floats) -> float:
    """Write the loss's `slopes` at cells `first:last` of `residuals`, both (cells,), and return Σ loss(r)."""
    loss = losses.unpack(packed_loss)
    summed = 0.0
    for cell in range(first, last, LANES):
        r = load_some(address(residuals), cell, last - cell)
        store_some(address(slopes), cell, losses.slope(r, loss), last - cell)
        summed += total(keep(losses.value(r, loss), last - cell))
    return summed
