"""The two products on which the kernels over compressed rows are built.

Both take a *strip*, which is up to 64 consecutive cells of one row, and work in blocks of eight cells. A
row's last block runs on into the next row's cells, or into the padding after the last row, so callers ignore
or zero those lanes. A cell's *partner* is the other side's row of factors that its column picks.
"""

from rmfnl.solver.kernels.arrays import LANES, LINE_FLOATS
from rmfnl.solver.kernels.compiling import inline, kernel
from rmfnl.solver.kernels.simd import (
    Pointer,
    Vector,
    at,
    load,
    load_first,
    prefetch,
    splat,
    store,
    store_first,
    totals,
)

# A strip's partner rows are still in the first-level cache when the second product needs them.
STRIP = 64
# Loops are compiled separately for this width, that of the default rank, and for a width of one vector.
# Unrolling them fully saves a third of their time.
USUAL_WIDTH = 32

Partners = tuple[Pointer, Pointer, Pointer, Pointer, Pointer, Pointer, Pointer, Pointer]


@kernel
def dots(out: Pointer, vector: Pointer, matrix: Pointer, width: int, columns: Pointer, count: int) -> None:
    """out[n] = vector · matrix[columns[n]] for n below `count`, rounded up to whole blocks.

    `vector` is (width,) and `matrix` is (columns, width).
    """
    if width == USUAL_WIDTH:
        _dots(out, vector, matrix, USUAL_WIDTH, columns, count)
    elif width == LANES:
        _dots(out, vector, matrix, LANES, columns, count)
    else:
        _dots(out, vector, matrix, width, columns, count)


@kernel
def add_rows(
    out: Pointer, x: Pointer, matrix: Pointer, width: int, columns: Pointer, count: int, ahead: int
) -> None:
    """out += Σ x[n] · matrix[columns[n]] for n below `count`; `x` is zero from there to its block's end.

    `out` is (width,) and `matrix` is (columns, width). Unless `ahead` is 0, the rows that are needed that
    many cells further on are prefetched.
    """
    if width == USUAL_WIDTH:
        _add_rows(out, x, matrix, USUAL_WIDTH, columns, count, ahead)
    elif width == LANES:
        _add_rows(out, x, matrix, LANES, columns, count, 0)
    else:
        _add_rows(out, x, matrix, width, columns, count, ahead)


@inline
def partner_rows(matrix: Pointer, width: int, columns: Pointer) -> Partners:
    """Return the rows of `matrix` that eight cells' columns pick."""
    return (
        at(matrix, columns[0] * width),
        at(matrix, columns[1] * width),
        at(matrix, columns[2] * width),
        at(matrix, columns[3] * width),
        at(matrix, columns[4] * width),
        at(matrix, columns[5] * width),
        at(matrix, columns[6] * width),
        at(matrix, columns[7] * width),
    )


@inline
def _dots(out: Pointer, vector: Pointer, matrix: Pointer, width: int, columns: Pointer, count: int) -> None:
    for n in range(0, count, LANES):
        rows = partner_rows(matrix, width, at(columns, n))
        a = b = c = d = e = f = g = h = splat(0)
        for k in range(0, width, LANES):
            part = load(vector, k)
            a += part * load(rows[0], k)
            b += part * load(rows[1], k)
            c += part * load(rows[2], k)
            d += part * load(rows[3], k)
            e += part * load(rows[4], k)
            f += part * load(rows[5], k)
            g += part * load(rows[6], k)
            h += part * load(rows[7], k)
        store(out, n, totals((a, b, c, d, e, f, g, h)))


@inline
def _add_rows(
    out: Pointer, x: Pointer, matrix: Pointer, width: int, columns: Pointer, count: int, ahead: int
) -> None:
    for n in range(0, count, LANES):
        if ahead:
            for m in range(LANES):
                fetch_row(matrix, width, columns[n + ahead + m])
        rows = partner_rows(matrix, width, at(columns, n))
        a, b, c, d, e, f, g, h = x[n], x[n + 1], x[n + 2], x[n + 3], x[n + 4], x[n + 5], x[n + 6], x[n + 7]
        for k in range(0, width, LANES):
            low = a * load(rows[0], k) + b * load(rows[1], k) + c * load(rows[2], k) + d * load(rows[3], k)
            high = e * load(rows[4], k) + f * load(rows[5], k) + g * load(rows[6], k) + h * load(rows[7], k)
            store(out, k, load(out, k) + (low + high))


@inline
def fetch_row(matrix: Pointer, width: int, row: int) -> None:
    """Start moving the first two cache lines of a row into the cache; the hardware follows on from there."""
    prefetch(at(matrix, row * width))
    prefetch(at(matrix, row * width + LINE_FLOATS))


@inline
def end_of_tile(columns: Pointer, cell: int, stop: int, edge: int, step: int) -> int:
    """Return the end of the runs of `step` cells that begin before the tile's edge."""
    while cell < stop and columns[cell] < edge:
        cell += step
    return min(cell, stop)


@inline
def store_some(out: Pointer, offset: int, vector: Vector, count: int) -> None:
    """Store the first `count` lanes only, as the cells after them may be another thread's."""
    if count >= LANES:
        store(out, offset, vector)
    else:
        store_first(out, offset, vector, count)


@inline
def load_some(cells: Pointer, offset: int, count: int) -> Vector:
    """Load the first `count` lanes only, as the array may end there, and zeros in the rest."""
    if count >= LANES:
        return load(cells, offset)
    return load_first(cells, offset, count)
