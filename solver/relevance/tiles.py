"""Inner loops over 8 or 8 × 8 floats, in forms that LLVM does not find by itself.

A scattered write makes the reads after it wait for its address, so eight reads go before eight writes.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rmfnl.solver.kernels.compiling import inline
from rmfnl.solver.kernels.simd import Pointer, at

SIDE = 8
WORD = SIDE * SIDE

_ROW, _INDEX = ir.VectorType(ir.FloatType(), SIDE), ir.IntType(64)
_PLACES = ir.VectorType(ir.IntType(32), SIDE)
_FUSED = ("contract",)
# The lanes that make a pair of rows' lower and upper results, in each step of a transpose.
_STEPS = (
    (1, [0, 8, 2, 10, 4, 12, 6, 14], [1, 9, 3, 11, 5, 13, 7, 15]),
    (2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
    (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
)


def _rows(builder: Any, tile: Any, stride: Any) -> list[Any]:
    starts = (builder.gep(tile, [builder.mul(stride, _INDEX(row))]) for row in range(SIDE))
    return [builder.bitcast(start, _ROW.as_pointer()) for start in starts]


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    rows = list(rows)
    for gap, *halves in _STEPS:
        for low in (row for row in range(SIDE) if not row & gap):
            pair = rows[low], rows[low + gap]
            rows[low], rows[low + gap] = (builder.shuffle_vector(*pair, _PLACES(lanes)) for lanes in halves)
    return rows


def _mirror(_: Any, tile: Any, opposite: Any, stride: Any) -> Any:
    """tile = maximum(tile, oppositeᵀ), and then opposite = tileᵀ. Rows lie `stride` floats apart."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        places = [_rows(builder, start, values[2]) for start in values[:2]]
        own, other = ([builder.load(row, align=4) for row in rows] for rows in places)
        pairs = zip(own, _transposed(builder, other), strict=True)
        highest = [builder.select(builder.fcmp_ordered("<", a, b), b, a) for a, b in pairs]
        for row, place in zip(highest + _transposed(builder, highest), places[0] + places[1], strict=True):
            builder.store(row, place, align=4)

    return types.void(tile, opposite, types.int64), generate


def _add_bits(_: Any, sums: Any, bits: Any, stride: Any, values: Any, rows: Any, count: Any) -> Any:
    """For each r of rows[:count], add values[r] to sums[:64] where the 8 bytes at bits[r × stride] have a 1.

    The sums stay in registers, and a table turns each byte into a row of zeros and ones.
    """

    def generate(_context: Any, builder: Any, _signature: Any, given: Any) -> None:
        sums, bits, stride, values, rows, count = given
        patterns = [_ROW([float(byte >> bit & 1) for bit in range(SIDE)]) for byte in range(2**SIDE)]
        table = cgutils.global_constant(builder, "bits", ir.ArrayType(_ROW, len(patterns))(patterns))
        places = _rows(builder, sums, _INDEX(SIDE))
        totals = [cgutils.alloca_once_value(builder, builder.load(place, align=4)) for place in places]
        with cgutils.for_range(builder, count) as loop:
            row = builder.zext(builder.load(builder.gep(rows, [loop.index])), _INDEX)
            value = builder.insert_element(_ROW(None), builder.load(builder.gep(values, [row])), _INDEX(0))
            value = builder.shuffle_vector(value, value, _PLACES(None))
            word = builder.gep(bits, [builder.mul(row, stride)])
            found = _looked_up(builder, builder.bitcast(table, _ROW.as_pointer()), _eight(builder, word))
            for pattern, total in zip(found, totals, strict=True):
                term = builder.fmul(builder.load(pattern), value, flags=_FUSED)
                builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)
        for total, place in zip(totals, places, strict=True):
            builder.store(builder.load(total), place, align=4)

    return types.void(sums, bits, types.int64, values, rows, types.int64), generate


def _eight(builder: Any, start: Any) -> list[Any]:
    return [builder.gep(start, [_INDEX(place)]) for place in range(SIDE)]


def _looked_up(builder: Any, table: Any, places: list[Any]) -> list[Any]:
    return [builder.gep(table, [builder.zext(builder.load(place), _INDEX)]) for place in places]


def _add_eight(_: Any, row: Any, columns: Any, values: Any, first: Any, factor: Any) -> Any:
    """row[columns[cells]] += factor × values[cells], for 8 cells whose columns differ. None means ones."""
    weighted = values != types.none

    def generate(_context: Any, builder: Any, _signature: Any, given: Any) -> None:
        row, columns, values, first, factor = given
        places, terms = (
            _looked_up(builder, row, _eight(builder, builder.gep(columns, [first]))),
            [factor] * SIDE,
        )
        if weighted:
            cells = _eight(builder, builder.gep(values, [first]))
            terms = [builder.fmul(builder.load(cell), factor, flags=_FUSED) for cell in cells]
        sums = [
            builder.fadd(builder.load(p), term, flags=_FUSED) for p, term in zip(places, terms, strict=True)
        ]
        for place, total in zip(places, sums, strict=True):
            builder.store(total, place)

    return types.void(row, columns, values, types.int64, types.float32), generate


def _put_eight(_: Any, row: Any, table: Any, keys: Any, values: Any) -> Any:
    """row[table[keys[:8]]] = values[:8]."""

    def generate(_context: Any, builder: Any, _signature: Any, given: Any) -> None:
        places = _looked_up(builder, given[0], _looked_up(builder, given[1], _eight(builder, given[2])))
        for place, value in zip(places, [builder.load(v) for v in _eight(builder, given[3])], strict=True):
            builder.store(value, place)

    return types.void(row, table, keys, values), generate


mirror, add_bits, _add, _put = map(intrinsic, (_mirror, _add_bits, _add_eight, _put_eight))


@inline
def add_cells(
    row: Pointer, columns: Pointer, values: Pointer, cell: int, end: int, factor: float, limit: int = 2**31
) -> None:
    """Add a multiple of cells `cell:end` to a dense row. Rising columns may stop from `limit` on."""
    while cell + SIDE <= end and columns[cell] < limit:
        _add(row, columns, values, cell, factor)
        cell += SIDE
    while cell < end and columns[cell] < limit:
        row[columns[cell]] += factor if values is None else factor * values[cell]
        cell += 1


@inline
def put_cells(row: Pointer, table: Pointer, keys: Pointer, values: Pointer, count: int) -> None:
    """row[table[keys[:count]]] = values[:count]."""
    cell = 0
    while cell + SIDE <= count:
        _put(row, table, at(keys, cell), at(values, cell))
        cell += SIDE
    while cell < count:
        row[np.int64(table[keys[cell]])] = values[cell]
        cell += 1
