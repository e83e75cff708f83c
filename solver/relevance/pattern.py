"""The matrix X of who chose what, laid out for finding the products of its columns."""

from typing import NamedTuple, Self

import numpy as np

from rmfnl.solver.data.ids import Ids
from rmfnl.solver.kernels.arrays import LINE_FLOATS, Array, Floats, Numbers, Offsets
from rmfnl.solver.kernels.compiling import kernel
from rmfnl.solver.kernels.simd import address, at, prefetch
from rmfnl.solver.kernels.sparse import CompressedRows, starts_of
from rmfnl.solver.kernels.threads import Pool
from rmfnl.solver.relevance.batches import cut
from rmfnl.solver.relevance.histories import fingerprints
from rmfnl.solver.relevance.tiles import WORD

SKETCH_WIDTH = 16
# Adding a bit costs about this share of adding a listed cell, so items in more of the rows are kept as bits.
DENSE_FROM = 0.07
_MOST_BITS_PER_CELL = 32
_CELLS_PER_TASK = 1 << 16


class Pattern(NamedTuple):
    """X by rows and by columns. A cell is √(its user's share) × the root of its weight, if there are weights.

    Items go by rank, and `order` names them, the most chosen first. Without weights, the first ranks of a
    user's row are in `bits`. The others are listed in `rows`, rising. `norms` go by item, not by rank.
    """

    bits: Array
    rows: CompressedRows
    columns: CompressedRows
    shares: Floats
    order: Numbers
    norms: Floats
    usual_length: float

    @classmethod
    def of(cls, histories: CompressedRows, items: int, pool: Pool) -> Self:
        """`usual_length` is that of a random cell's row."""
        lengths, size, weighted = np.diff(histories.starts), len(histories.columns), len(histories.values) > 0
        shares, usual_length = _shares(lengths), float(lengths @ lengths / max(size, 1))
        tasks = list(enumerate(cut(lengths, _CELLS_PER_TASK + 16 * items)))
        # Row n + 1 counts each item's cells in task n, and then tells where they end.
        ends, squares = np.zeros((len(tasks) + 1, items), np.int64), np.zeros((len(tasks), items), np.float32)

        def count(n: int, users: slice) -> None:
            _count(users.start, users.stop, *histories, shares, ends[n + 1], squares[n])

        pool.map(lambda task: count(*task), tasks)
        counts = ends.sum(axis=0)
        order = np.argsort(-counts, kind="stable").astype(np.int32)
        column_starts = starts_of(counts[order])
        ends[0, order] = column_starts[:-1]
        for n, _ in tasks:
            ends[n + 1] += ends[n]
        dense = 0 if weighted else int(np.count_nonzero(counts * usual_length > DENSE_FROM * size))
        dense = min(dense, _MOST_BITS_PER_CELL * size // len(lengths), corner_of(size)) // WORD * WORD
        bits = np.zeros((len(lengths), dense // 8), np.uint8)
        columns = CompressedRows(column_starts, np.empty(size, np.int32), np.empty_like(histories.values))
        listed = size - column_starts[dense]
        rows = CompressedRows(
            np.empty(len(lengths) + 1, np.int64), np.empty(listed, np.int32), np.empty_like(histories.values)
        )
        firsts = (ends[:, order[dense:]] - column_starts[dense:-1]).sum(axis=1)
        rows.starts[-1] = listed

        def lay_out(n: int, users: slice) -> None:
            _lay_out(users.start, users.stop, histories, order, ends[n], firsts[n], bits, rows, columns)

        pool.map(lambda task: lay_out(*task), tasks)
        layouts = CompressedRows.of(*rows), CompressedRows.of(*columns)
        return cls(bits, *layouts, shares, order, np.sqrt(squares.sum(axis=0)), usual_length)


def corner_of(cells: int) -> int:
    """Return for how many items a triangle of products has three entries for each cell of X."""
    return int((6 * cells) ** 0.5)


def sketch(histories: CompressedRows, users: Ids, items: int, pool: Pool) -> Floats:
    """Project each item's column of X on random signs that follow the users' ids, not their numbers.

    The mean squared difference of two sketches estimates the squared distance between their columns.
    """
    lengths, prints = np.diff(histories.starts), fingerprints(users)
    sizes = np.sqrt(_shares(lengths))[:, None]

    def project(run: slice) -> Floats:
        starts = histories.starts[run.start : run.stop + 1]
        cells = slice(starts[0], starts[-1])
        roots = (
            histories.values[cells] if len(histories.values) else np.ones(starts[-1] - starts[0], np.float32)
        )
        bits = prints[run, None] >> np.arange(SKETCH_WIDTH, dtype=np.uint32) & 1
        rows = CompressedRows.of(starts - starts[0], histories.columns[cells], roots)
        part: Floats = rows.matrix(items).T @ np.where(bits, sizes[run], -sizes[run])
        return part

    tasks = cut(lengths + SKETCH_WIDTH, 4 * _CELLS_PER_TASK + 2 * SKETCH_WIDTH * items)
    return sum(pool.map(project, tasks), np.zeros((items, SKETCH_WIDTH), np.float32))


def _shares(lengths: Offsets) -> Floats:
    """A user counts as 1/√length, so that the busiest do not rule X. The mean over the cells is 1."""
    shares = 1 / np.sqrt(np.maximum(lengths, 1))
    scaled: Floats = (shares * (lengths.sum() / ((shares * lengths).sum() or 1))).astype(np.float32)
    return scaled


@kernel
def _count(
    first: int,
    last: int,
    starts: Offsets,
    items: Numbers,
    roots: Floats,
    shares: Floats,
    counts: Offsets,
    squares: Floats,
) -> None:
    for user in range(first, last):
        share = shares[user]
        for cell in range(np.uint64(starts[user]), np.uint64(starts[user + 1])):
            item = np.uint32(items[cell])
            counts[item] += 1
            squares[item] += share * roots[cell] * roots[cell] if len(roots) else share


@kernel
def _lay_out(
    first: int,
    last: int,
    histories: CompressedRows,
    order: Numbers,
    begins: Offsets,
    listed: int,
    bits: Array,
    rows: CompressedRows,
    columns: CompressedRows,
) -> None:
    """Write some users' cells into the columns from `begins` on, and then into rows from `listed` on."""
    (starts, items, roots), (_, users, column_roots), (row_starts, ranks, row_roots) = (
        histories,
        columns,
        rows,
    )
    ends, dense = begins.copy(), 8 * bits.shape[1]
    for user in range(first, last):
        for cell in range(np.uint64(starts[user]), np.uint64(starts[user + 1])):
            end = np.uint64(ends[np.uint32(items[cell])])
            ends[np.uint32(items[cell])] += 1
            users[end] = user
            prefetch(at(address(users), np.int64(end) + LINE_FLOATS))
            if len(roots):
                column_roots[end] = roots[cell]
    # How many of each user's cells are bits, and then the next free place in their row.
    free = np.zeros(last - first, np.int64)
    for rank in range(dense):
        for user in users[begins[order[rank]] : ends[order[rank]]]:
            bits[np.uint32(user), np.uint32(rank >> 3)] |= 1 << (rank & 7)
            free[np.uint64(user - first)] += 1
    for user in range(first, last):
        length = starts[user + 1] - starts[user] - free[user - first]
        row_starts[user] = free[user - first] = listed
        listed += length
    for rank in range(dense, len(order)):
        for cell in range(np.uint64(begins[order[rank]]), np.uint64(ends[order[rank]])):
            place = np.uint64(free[np.uint64(users[cell] - first)])
            free[np.uint64(users[cell] - first)] += 1
            ranks[place] = rank
            if len(roots):
                row_roots[place] = column_roots[cell]
