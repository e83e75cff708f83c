"""Passes over one block of the matrix for the surrogate's dual, which has a variable x for each cell.

A block is a run of rows and a run of columns. Blocks that share neither run at the same time.
"""

from typing import Any

import numpy as np

from solver.kernels.arrays import LANES, LINE_FLOATS, Floats, Numbers, Offsets
from solver.kernels.compiling import inline, kernel
from solver.kernels.simd import (
    Pointer,
    Vector,
    address,
    at,
    load,
    maximum,
    minimum,
    prefetch,
    splat,
    store,
    total,
)
from solver.kernels.strips import USUAL_WIDTH, fetch_row

# The first row, and where each row's cells in the block begin and end.
Block = tuple[int, Offsets, Offsets]
# One side of the surrogate: factors U; their change D before the proximal map; the biases' change; and
# per row the step a, the biases' step, ‖U‖², and the proximal map's thresholds above and below zero.
Side = tuple[Floats, Floats, Floats, Floats]
Pointers = tuple[Pointer, Pointer, Pointer, Pointer]
Span = tuple[int, int]
AHEAD, ROWS_AHEAD = 6, 2
STEP, BIAS_STEP, NORM, ABOVE, BELOW, FIELDS = range(6)
ZERO, TINY = np.float32(0), np.float32(1e-30)


@inline
def _span(block: Block, n: int) -> Span:
    return block[1][n], block[2][n]


@inline
def _fetch_cells(block: Block, n: int, cells: Pointer) -> None:
    """Fetch the start of a later row's cells, since rows lie too far apart for the hardware to foresee."""
    start, stop = _span(block, min(n + ROWS_AHEAD, len(block[1]) - 1))
    for cell in range(start, min(stop + LINE_FLOATS - 1, start + 4 * LINE_FLOATS), LINE_FLOATS):
        prefetch(at(cells, cell))


@kernel
def add_margins(
    block: Block, columns: Numbers, values: Floats, row_sums: Floats, column_sums: Floats
) -> None:
    """Add each cell's value to its row's and its column's sum."""
    for n in range(len(block[1])):
        _fetch_cells(block, n, address(columns))
        _fetch_cells(block, n, address(values))
        summed = ZERO
        for cell in range(*_span(block, n)):
            summed += values[cell]
            column_sums[np.uint32(columns[cell])] += values[cell]
        row_sums[block[0] + n] += summed


@inline
def _pointers(side: Side) -> Pointers:
    return address(side[0]), address(side[1]), address(side[2]), address(side[3])


@inline
def _row(side: Pointers, row: int, width: int) -> Pointers:
    return at(side[0], row * width), at(side[1], row * width), at(side[2], row), at(side[3], row * FIELDS)


@inline
def _push(amount: float, user: Pointers, item: Pointers, width: int) -> None:
    """Carry a change in one cell's x into both sides' changes."""
    (u, du, db, user_terms), (v, dv, dc, item_terms) = user, item
    user_amount, item_amount = user_terms[STEP] * amount, item_terms[STEP] * amount
    for k in range(0, width, LANES):
        store(du, k, load(du, k) + user_amount * load(v, k))
        store(dv, k, load(dv, k) + item_amount * load(u, k))
    db[0] += user_terms[BIAS_STEP] * amount
    dc[0] += item_terms[BIAS_STEP] * amount


@inline
def _fetch(items: Pointers, column: int, width: int) -> None:
    """Callers stay within their block: fetching another thread's rows would take them from its cache."""
    fetch_row(items[0], width, column)
    fetch_row(items[1], width, column)


@kernel
def add_duals(block: Block, columns: Numbers, x: Floats, users: Side, items: Side) -> None:
    """Dᵢ += aᵢ Σⱼ x Vⱼ and Dⱼ += cⱼ Σᵢ x Uᵢ, and likewise for the biases."""
    width, js, xs = users[0].shape[1], address(columns), address(x)
    all_users, all_items = _pointers(users), _pointers(items)
    for n in range(len(block[1])):
        _fetch_cells(block, n, js)
        _fetch_cells(block, n, xs)
        user, span = _row(all_users, block[0] + n, width), _span(block, n)
        if width == USUAL_WIDTH:
            _add_row(span, js, xs, user, all_items, USUAL_WIDTH)
        else:
            _add_row(span, js, xs, user, all_items, width)


@inline
def _add_row(span: Span, columns: Pointer, x: Pointer, user: Pointers, items: Pointers, width: int) -> None:
    for cell in range(*span):
        _fetch(items, columns[min(cell + AHEAD, span[1] - 1)], width)
        _push(x[cell], user, _row(items, columns[cell], width), width)


@inline
def _change(factors: Vector, change: Vector, row: Pointer) -> Vector:
    """The change that remains after the proximal map: a soft threshold, a projection, or both."""
    moved = factors + change
    return maximum(moved - row[ABOVE], 0) + minimum(moved + row[BELOW], 0) - factors


@kernel
def sweep_duals(
    block: Block,
    columns: Numbers,
    residuals: Floats,
    slopes: Floats,
    epsilon: float,
    proximal: bool,
    x: Floats,
    users: Side,
    items: Side,
) -> None:
    """Minimise the dual over each cell's x in turn, keeping the changes D in step.

    x ← clip(x + (e − εx/w) / (aᵢ‖Vⱼ‖² + cⱼ‖Uᵢ‖² + ε/w), ±w), where e is the linearised residual.
    """
    width, all_users, all_items = users[0].shape[1], _pointers(users), _pointers(items)
    cells, eps = (address(columns), address(residuals), address(slopes), address(x)), np.float32(epsilon)
    for n in range(len(block[1])):
        _fetch_cells(block, n, cells[0])
        for floats in cells[1:]:
            _fetch_cells(block, n, floats)
        user, span = _row(all_users, block[0] + n, width), _span(block, n)
        if width == USUAL_WIDTH and not proximal:
            _sweep_row(span, cells, eps, False, user, all_items, USUAL_WIDTH)
        else:
            _sweep_row(span, cells, eps, proximal, user, all_items, width)


@inline
def _sweep_row(
    span: Span, cells: Pointers, epsilon: Any, proximal: bool, user: Pointers, items: Pointers, width: int
) -> None:
    (columns, residuals, slopes, x), (u, du, db, mine) = cells, user
    for cell in range(*span):
        _fetch(items, columns[min(cell + AHEAD, span[1] - 1)], width)
        item = v, dv, dc, its = _row(items, columns[cell], width)
        left = right = splat(0)
        for k in range(0, width, LANES):
            left += (_change(load(u, k), load(du, k), mine) if proximal else load(du, k)) * load(v, k)
            right += (_change(load(v, k), load(dv, k), its) if proximal else load(dv, k)) * load(u, k)
        e, w = residuals[cell] - dc[0] - db[0] - total(left + right), slopes[cell]
        curvature = mine[STEP] * its[NORM] + its[STEP] * mine[NORM] + mine[BIAS_STEP] + its[BIAS_STEP]
        new = min(max((x[cell] * curvature + e) * (w / (w * curvature + epsilon + TINY)), -w), w)
        amount, x[cell] = new - x[cell], new
        _push(amount, user, item, width)
