"""Half a step of reweighted alternating least squares: refit one side's rows with the other side fixed.

For a row with factors and bias u, and partners v (extended by a 1 for the bias), the weights ω at the
current residuals r give a quadratic upper bound on the objective with

    negative gradient g = Σ ω r v − λu        Hessian H = Σ ω vvᵀ + λ

Two steps of preconditioned conjugate gradients descend on it. They take three passes over the row's cells:
one for g, and one for t = p·v along each direction p.
"""

from typing import NamedTuple

from rmfnl.solver.kernels import loss as losses
from rmfnl.solver.kernels.arrays import LANES, LINE_FLOATS, Doubles, Floats, Offsets
from rmfnl.solver.kernels.compiling import inline, kernel
from rmfnl.solver.kernels.simd import (
    Pointer,
    address,
    at,
    gather,
    keep,
    load,
    prefetch,
    scratch,
    splat,
    store,
    total,
)
from rmfnl.solver.kernels.sparse import CompressedRows
from rmfnl.solver.kernels.strips import STRIP, add_rows, dots, end_of_tile

PASSES = 3
# A row's vectors in the workspace. Each has the factors' width, and eight more lanes of which the first is
# for the bias. SUM collects a pass's Σ over the cells, and the eight lanes after it Σ ω or Σ ωt².
DIRECTION, GRADIENT, SCALING, CHANGE, SUM, VECTORS = range(6)


class Unknowns(NamedTuple):
    """One side's `factors` (rows, width) and `biases` (rows,)."""

    factors: Floats
    biases: Floats


class HalfStep(NamedTuple):
    """What all the rows' refits share.

    A row's λ is `regularization` times its entry in `shares` (rows,). `mean_squares` (width + 1,) holds the
    mean square of each of the other side's factors, followed by 1, or by 0 to keep the biases fixed. The
    preconditioner is Σω · mean_squares + λ. The change is multiplied by `relaxation`, which lowers the bound
    for any value between 0 and 2.
    """

    offset: float
    shares: Floats
    regularization: float
    bias_regularization: float
    mean_squares: Floats
    loss: Floats
    relaxation: float
    scored: bool


class _Partners(NamedTuple):
    factors: Pointer
    biases: Pointer
    width: int


class _CellPointers(NamedTuple):
    """From some cell onwards: the columns and ratings, and the workspace's r, ω and t."""

    columns: Pointer
    values: Pointer
    residuals: Pointer
    weights: Pointer
    projections: Pointer


def workspace_size(rows: int, cells: int, width: int) -> int:
    """The number of floats that `refit_rows` needs for a group of this size."""
    return rows * (VECTORS * (width + LANES) + LANES) + 3 * (cells + rows * LANES)


@kernel
def refit_rows(
    groups: Offsets,
    tile: int,
    observed: CompressedRows,
    own: Unknowns,
    other: Unknowns,
    step: HalfStep,
    workspace: Floats,
    cursors: Offsets,
    sums: Doubles,
) -> None:
    """Refit rows `groups[0]:groups[-1]` in place.

    A group's rows take each pass together, `tile` columns at a time, so that the other side's factors are
    read from cache however many there are. `cursors` has room for each row of the largest group.
    `sums` (width + 3,) gains Σ share · u² for each factor and, if `step.scored`, the loss, Σ ω r and Σ ω.
    """
    starts = address(observed.starts)
    factors, biases = address(own.factors), address(own.biases)
    shares = address(step.shares)
    mean_squares = address(step.mean_squares)
    work = address(workspace)
    width = own.factors.shape[1]
    column_count = len(other.factors)
    loss = losses.unpack(step.loss)
    partners = _Partners(address(other.factors), address(other.biases), width)
    stride = VECTORS * (width + LANES) + LANES
    for group in range(len(groups) - 1):
        first, last = groups[group], groups[group + 1]
        room = starts[last] - starts[first] + (last - first) * LANES
        r = at(work, (last - first) * stride - starts[first])
        cells = _CellPointers(
            address(observed.columns), address(observed.values), r, at(r, room), at(r, 2 * room)
        )
        for pass_number in range(PASSES):
            last_pass = pass_number == PASSES - 1
            for edge in range(tile, column_count + tile, tile):
                for row in range(first, last):
                    n = row - first
                    state = at(work, n * stride)
                    if edge == tile:
                        cursors[n] = starts[row]
                        _clear_sums(state, width)
                    elif row + 1 < last:
                        _prefetch_cells(_from(cells, cursors[n + 1], n + 1), pass_number)
                    start, stop = cursors[n], starts[row + 1]
                    cursors[n] = end = (
                        stop if edge >= column_count else end_of_tile(cells.columns, start, stop, edge, LANES)
                    )
                    here = _from(cells, start, n)
                    if pass_number == 0:
                        u = at(factors, row * width)
                        _weigh(here, end - start, partners, state, u, step.offset + biases[row], loss)
                    else:
                        _project(here, end - start, partners, state, not last_pass)
            for row in range(first, last):
                state = at(work, (row - first) * stride)
                u = at(factors, row * width)
                penalty = step.regularization * shares[row]
                if pass_number == 0:
                    _begin(state, u, biases[row], penalty, step.bias_regularization, mean_squares, width)
                    continue
                length = step.relaxation * _advance(state, penalty, step.bias_regularization, width)
                if step.scored:
                    here = _from(cells, starts[row], row - first)
                    count = starts[row + 1] - starts[row]
                    _move_residuals(here, count, length)
                    if last_pass:
                        _score(here, count, loss, at(address(sums), width))
                if last_pass:
                    biases[row] += _apply(state, u, step.relaxation, width)
                    for k in range(width):
                        sums[k] += shares[row] * u[k] * u[k]


@inline
def _from(cells: _CellPointers, cell: int, row: int) -> _CellPointers:
    """The group's cells from one onwards. In the workspace each row is followed by a block of slack."""
    slot = cell + row * LANES
    return _CellPointers(
        at(cells.columns, cell),
        at(cells.values, cell),
        at(cells.residuals, slot),
        at(cells.weights, slot),
        at(cells.projections, slot),
    )


@inline
def _prefetch_cells(cells: _CellPointers, pass_number: int) -> None:
    """Prefetch the first of a row's cells in a tile. The hardware prefetcher cannot predict that jump."""
    for n in range(0, 2 * STRIP, LINE_FLOATS):
        prefetch(at(cells.columns, n))
        prefetch(at(cells.weights, n))
        if pass_number:
            prefetch(at(cells.projections, n))
        else:
            prefetch(at(cells.values, n))
            prefetch(at(cells.residuals, n))


@inline
def _clear_sums(state: Pointer, width: int) -> None:
    for k in range(0, width + 2 * LANES, LANES):
        store(state, SUM * (width + LANES) + k, splat(0))


@inline
def _weigh(
    cells: _CellPointers,
    count: int,
    partners: _Partners,
    state: Pointer,
    u: Pointer,
    base: float,
    loss: losses.Parameters,
) -> None:
    """Write r = rating − base − partner's bias − u·v and ω for `count` cells. SUM gains Σ ω r v and Σ ω."""
    width = partners.width
    out = at(state, SUM * (width + LANES))
    weighted = scratch(STRIP)
    weighted_sum = weights = splat(0)
    for start in range(0, count, STRIP):
        size = min(STRIP, count - start)
        dots(at(cells.residuals, start), u, partners.factors, width, at(cells.columns, start), size)
        for n in range(start, start + size, LANES):
            biases = gather(partners.biases, at(cells.columns, n))
            r = load(cells.values, n) - base - biases - load(cells.residuals, n)
            w = keep(losses.weight(r, loss), count - n)
            store(cells.residuals, n, r)
            store(cells.weights, n, w)
            store(weighted, n - start, w * r)
            weighted_sum += w * r
            weights += w
        add_rows(out, weighted, partners.factors, width, at(cells.columns, start), size, size)
    store(out, width, load(out, width) + weighted_sum)
    store(out, width + LANES, load(out, width + LANES) + weights)


@inline
def _project(
    cells: _CellPointers, count: int, partners: _Partners, state: Pointer, needs_product: bool
) -> None:
    """Write t = p·v for `count` cells. SUM gains the curvature Σ ωt² and, if `needs_product`, Σ ω t v."""
    width = partners.width
    out = at(state, SUM * (width + LANES))
    weighted = scratch(STRIP)
    weighted_sum = squares = splat(0)
    for start in range(0, count, STRIP):
        size = min(STRIP, count - start)
        dots(at(cells.projections, start), state, partners.factors, width, at(cells.columns, start), size)
        for n in range(start, start + size, LANES):
            t = load(cells.projections, n) + state[width]
            wt = load(cells.weights, n) * t
            store(cells.projections, n, t)
            store(weighted, n - start, wt)
            weighted_sum += wt
            squares += wt * t
        if needs_product:
            add_rows(out, weighted, partners.factors, width, at(cells.columns, start), size, 0)
    store(out, width, load(out, width) + weighted_sum)
    store(out, width + LANES, load(out, width + LANES) + squares)


@inline
def _begin(
    state: Pointer,
    u: Pointer,
    bias: float,
    penalty: float,
    bias_penalty: float,
    mean_squares: Pointer,
    width: int,
) -> None:
    """From the first pass's sums, set g, the preconditioner M⁻¹, the direction p = M⁻¹g, and no change."""
    size = width + LANES
    out = at(state, SUM * size)
    total_weight = total(load(out, size))
    for k in range(0, size, LANES):
        if k < width:
            gradient = load(out, k) - penalty * load(u, k)
            scaling = 1 / (total_weight * load(mean_squares, k) + (penalty + 1e-12))
        else:
            gradient = keep(splat(total(load(out, k)) - bias_penalty * bias), 1)
            scaling = splat(mean_squares[k] / (total_weight + bias_penalty + 1e-12))
        store(state, DIRECTION * size + k, scaling * gradient)
        store(state, GRADIENT * size + k, gradient)
        store(state, SCALING * size + k, scaling)
        store(state, CHANGE * size + k, splat(0))


@inline
def _advance(state: Pointer, penalty: float, bias_penalty: float, width: int) -> float:
    """Move the change by α = gᵀM⁻¹g / pᵀHp along p, update g and p, and return α."""
    size = width + LANES
    gradient = at(state, GRADIENT * size)
    scaling = at(state, SCALING * size)
    change = at(state, CHANGE * size)
    hessian_product = at(state, SUM * size)
    store(hessian_product, width, keep(splat(total(load(hessian_product, width))), 1))
    curvature = load(hessian_product, size)
    before = after = splat(0)
    for k in range(0, size, LANES):
        penalized = (penalty if k < width else bias_penalty) * load(state, k)
        store(hessian_product, k, load(hessian_product, k) + penalized)
        curvature += penalized * load(state, k)
        before += load(scaling, k) * load(gradient, k) * load(gradient, k)
    if not (total(curvature) > 1e-30 and total(before) > 1e-30):
        return 0.0
    length: float = total(before) / total(curvature)
    for k in range(0, size, LANES):
        store(gradient, k, load(gradient, k) - length * load(hessian_product, k))
        store(change, k, load(change, k) + length * load(state, k))
        after += load(scaling, k) * load(gradient, k) * load(gradient, k)
    beta = total(after) / total(before)
    for k in range(0, size, LANES):
        store(state, k, load(scaling, k) * load(gradient, k) + beta * load(state, k))
    return length


@inline
def _move_residuals(cells: _CellPointers, count: int, length: float) -> None:
    """r −= length · t."""
    for n in range(0, count, LANES):
        store(cells.residuals, n, load(cells.residuals, n) - length * load(cells.projections, n))


@inline
def _score(cells: _CellPointers, count: int, loss: losses.Parameters, score: Pointer) -> None:
    """Add a row's loss, Σ ω r and Σ ω at its new residuals to the score."""
    weighted_sum = weights = splat(0)
    for n in range(0, count, LANES):
        r = load(cells.residuals, n)
        w = keep(losses.weight(r, loss), count - n)
        weighted_sum += w * r
        weights += w
        score[0] += total(keep(losses.value(r, loss), count - n))
    score[1] += total(weighted_sum)
    score[2] += total(weights)


@inline
def _apply(state: Pointer, u: Pointer, relaxation: float, width: int) -> float:
    """Move the factors, and return the bias's change."""
    change = at(state, CHANGE * (width + LANES))
    for k in range(0, width, LANES):
        store(u, k, load(u, k) + relaxation * load(change, k))
    return relaxation * float(change[width])
