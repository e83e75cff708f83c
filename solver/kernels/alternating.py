"""Half a step of reweighted alternating least squares: refit one side's rows with the other side fixed.

For a row with factors and bias u, and partners v (extended by a 1 for the bias), the weights ω at the
current residuals r give a quadratic upper bound on the objective with

    downhill g = Σ ω r v − λu        Hessian H = Σ ω vvᵀ + λ

Two steps of preconditioned conjugate gradients descend on it. They take three passes over the row's cells:
one for g, and one for t = p·v along each direction p.
"""

from solver.kernels import loss as losses
from solver.kernels.arrays import LANES, LINE_FLOATS, Doubles, Floats, Numbers, Offsets
from solver.kernels.compiling import inline, kernel
from solver.kernels.simd import (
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
from solver.kernels.strips import STRIP, add_rows, dots

PASSES = 3
# A row's vectors in the workspace. Each has the factors' width, and eight more lanes of which the first is
# for the bias. SUM collects a pass's Σ over the cells, and the eight lanes after it Σ ω or Σ ωt².
DIRECTION, DOWNHILL, SCALING, CHANGE, SUM, VECTORS = range(6)

# The other side's factors, its biases, and the factors' width.
Other = tuple[Pointer, Pointer, int]
# From some cell of a row onwards: the columns and ratings, and the workspace's r, ω and t.
Cells = tuple[Pointer, Pointer, Pointer, Pointer, Pointer]


def workspace_size(rows: int, cells: int, width: int) -> int:
    """The number of floats that `refit_rows` needs for a group of this size."""
    return rows * (VECTORS * (width + LANES) + LANES) + 3 * (cells + rows * LANES)


@kernel
def refit_rows(
    groups: Offsets,
    tile: int,
    starts: Offsets,
    columns: Numbers,
    values: Floats,
    own: Floats,
    own_biases: Floats,
    other_factors: Floats,
    other_biases: Floats,
    offset: float,
    shares: Floats,
    regularization: float,
    bias_penalty: float,
    spread: Floats,
    packed_loss: Floats,
    stretch: float,
    workspace: Floats,
    places: Offsets,
    scored: bool,
    sums: Doubles,
) -> None:
    """Refit rows `groups[0]:groups[-1]` in place.

    A group's rows take each pass together, `tile` columns at a time, so that the other side's factors are
    read from cache however many there are. `spread` is the mean square of each of the other side's
    factors, followed by 1 (or 0 to hold the biases still); the preconditioner is Σω · spread + λ.
    The change is multiplied by `stretch`, which lowers the bound for any value between 0 and 2.
    `places` is room for one cursor a row of the largest group. A row's λ is `regularization` times its share.
    To `sums` are added Σ share · u² for each factor and then, if `scored`, the loss, Σ ω r and Σ ω.
    """
    width, loss = own.shape[1], losses.unpack(packed_loss)
    other, stride = (address(other_factors), address(other_biases), width), VECTORS * (width + LANES) + LANES
    for group in range(len(groups) - 1):
        first, last = groups[group], groups[group + 1]
        room = starts[last] - starts[first] + (last - first) * LANES
        r = at(address(workspace), (last - first) * stride - starts[first])
        cells = (address(columns), address(values), r, at(r, room), at(r, 2 * room))
        for step in range(PASSES):
            for edge in range(tile, len(other_factors) + tile, tile):
                for row in range(first, last):
                    n, stop = row - first, starts[row + 1]
                    state, u = at(address(workspace), n * stride), at(address(own), row * width)
                    if edge == tile:
                        places[n] = starts[row]
                        _clear_sums(state, width)
                    elif row + 1 < last:
                        _fetch(_from(cells, places[n + 1], n + 1), step)
                    start = places[n]
                    end = places[n] = (
                        stop if edge >= len(other_factors) else _reach(cells[0], start, stop, edge)
                    )
                    if step == 0:
                        _weigh(
                            _from(cells, start, n),
                            end - start,
                            other,
                            state,
                            u,
                            offset + own_biases[row],
                            loss,
                        )
                    else:
                        _project(_from(cells, start, n), end - start, other, state, step < PASSES - 1)
            for row in range(first, last):
                n, count = row - first, starts[row + 1] - starts[row]
                state, u = at(address(workspace), n * stride), at(address(own), row * width)
                if step == 0:
                    _begin(
                        state,
                        u,
                        own_biases[row],
                        regularization * shares[row],
                        bias_penalty,
                        address(spread),
                        width,
                    )
                    continue
                length, done = (
                    stretch * _advance(state, regularization * shares[row], bias_penalty, width),
                    step == PASSES - 1,
                )
                if scored:
                    _move_residuals(_from(cells, starts[row], n), count, length)
                    if done:
                        _score(_from(cells, starts[row], n), count, loss, at(address(sums), width))
                if done:
                    own_biases[row] += _apply(state, u, stretch, width)
                    for k in range(width):
                        sums[k] += shares[row] * u[k] * u[k]


@inline
def _from(cells: Cells, cell: int, row: int) -> Cells:
    """The group's cells from one onwards. In the workspace each row is followed by a block of slack."""
    noted = cell + row * LANES
    return (
        at(cells[0], cell),
        at(cells[1], cell),
        at(cells[2], noted),
        at(cells[3], noted),
        at(cells[4], noted),
    )


@inline
def _fetch(cells: Cells, step: int) -> None:
    """Fetch the start of a row's share of a tile, which lies too far off for the hardware to foresee."""
    for n in range(0, 2 * STRIP, LINE_FLOATS):
        prefetch(at(cells[0], n))
        prefetch(at(cells[3], n))
        if step:
            prefetch(at(cells[4], n))
        else:
            prefetch(at(cells[1], n))
            prefetch(at(cells[2], n))


@inline
def _clear_sums(state: Pointer, width: int) -> None:
    for k in range(0, width + 2 * LANES, LANES):
        store(state, SUM * (width + LANES) + k, splat(0))


@inline
def _reach(columns: Pointer, cell: int, stop: int, edge: int) -> int:
    """Pass the blocks that begin before the tile's edge."""
    while cell < stop and columns[cell] < edge:
        cell += LANES
    return min(cell, stop)


@inline
def _weigh(
    cells: Cells, count: int, other: Other, state: Pointer, u: Pointer, base: float, loss: losses.Parameters
) -> None:
    """Note r and ω, and add up Σ ω r v and Σ ω."""
    (columns, values, rs, ws, _), (factors, biases, width) = cells, other
    out, x, pulls, weights = at(state, SUM * (width + LANES)), scratch(STRIP), splat(0), splat(0)
    for start in range(0, count, STRIP):
        size = min(STRIP, count - start)
        dots(at(rs, start), u, factors, width, at(columns, start), size)
        for n in range(start, start + size, LANES):
            r = load(values, n) - base - gather(biases, at(columns, n)) - load(rs, n)
            w = keep(losses.weight(r, loss), count - n)
            store(rs, n, r)
            store(ws, n, w)
            store(x, n - start, w * r)
            pulls, weights = pulls + w * r, weights + w
        add_rows(out, x, factors, width, at(columns, start), size, size)
    store(out, width, load(out, width) + pulls)
    store(out, width + LANES, load(out, width + LANES) + weights)


@inline
def _project(cells: Cells, count: int, other: Other, state: Pointer, go_on: bool) -> None:
    """Note t, and add up Σ ωt² and, if another step follows, Σ ω t v."""
    (columns, _, _, ws, ts), (factors, _, width) = cells, other
    out, x, pulls, squares = at(state, SUM * (width + LANES)), scratch(STRIP), splat(0), splat(0)
    for start in range(0, count, STRIP):
        size = min(STRIP, count - start)
        dots(at(ts, start), state, factors, width, at(columns, start), size)
        for n in range(start, start + size, LANES):
            t = load(ts, n) + state[width]
            wt = load(ws, n) * t
            store(ts, n, t)
            store(x, n - start, wt)
            pulls, squares = pulls + wt, squares + wt * t
        if go_on:
            add_rows(out, x, factors, width, at(columns, start), size, 0)
    store(out, width, load(out, width) + pulls)
    store(out, width + LANES, load(out, width + LANES) + squares)


@inline
def _begin(
    state: Pointer, u: Pointer, bias: float, penalty: float, bias_penalty: float, spread: Pointer, width: int
) -> None:
    """Set up conjugate gradients from the first pass's sums."""
    size = width + LANES
    out = at(state, SUM * size)
    mass = total(load(out, size))
    for k in range(0, size, LANES):
        if k < width:
            downhill = load(out, k) - penalty * load(u, k)
            scaling = 1 / (mass * load(spread, k) + (penalty + 1e-12))
        else:
            downhill = keep(splat(total(load(out, k)) - bias_penalty * bias), 1)
            scaling = splat(spread[k] / (mass + bias_penalty + 1e-12))
        store(state, DIRECTION * size + k, scaling * downhill)
        store(state, DOWNHILL * size + k, downhill)
        store(state, SCALING * size + k, scaling)
        store(state, CHANGE * size + k, splat(0))


@inline
def _advance(state: Pointer, penalty: float, bias_penalty: float, width: int) -> float:
    """Take one conjugate-gradient step, and return its length."""
    size = width + LANES
    downhill, scaling = at(state, DOWNHILL * size), at(state, SCALING * size)
    change, bent = at(state, CHANGE * size), at(state, SUM * size)
    store(bent, width, keep(splat(total(load(bent, width))), 1))
    curvature, before, after = load(bent, size), splat(0), splat(0)
    for k in range(0, size, LANES):
        held = (penalty if k < width else bias_penalty) * load(state, k)
        store(bent, k, load(bent, k) + held)
        curvature += held * load(state, k)
        before += load(scaling, k) * load(downhill, k) * load(downhill, k)
    if not (total(curvature) > 1e-30 and total(before) > 1e-30):
        return 0.0
    length: float = total(before) / total(curvature)
    for k in range(0, size, LANES):
        store(downhill, k, load(downhill, k) - length * load(bent, k))
        store(change, k, load(change, k) + length * load(state, k))
        after += load(scaling, k) * load(downhill, k) * load(downhill, k)
    carry = total(after) / total(before)
    for k in range(0, size, LANES):
        store(state, k, load(scaling, k) * load(downhill, k) + carry * load(state, k))
    return length


@inline
def _move_residuals(cells: Cells, count: int, length: float) -> None:
    """r −= length · t."""
    for n in range(0, count, LANES):
        store(cells[2], n, load(cells[2], n) - length * load(cells[4], n))


@inline
def _score(cells: Cells, count: int, loss: losses.Parameters, score: Pointer) -> None:
    """Add a row's loss, Σ ω r and Σ ω at its new residuals to the score."""
    pulls = weights = splat(0)
    for n in range(0, count, LANES):
        r = load(cells[2], n)
        w = keep(losses.weight(r, loss), count - n)
        pulls, weights = pulls + w * r, weights + w
        score[0] += total(keep(losses.value(r, loss), count - n))
    score[1] += total(pulls)
    score[2] += total(weights)


@inline
def _apply(state: Pointer, u: Pointer, stretch: float, width: int) -> float:
    """Move the factors, and return the bias's change."""
    change = at(state, CHANGE * (width + LANES))
    for k in range(0, width, LANES):
        store(u, k, load(u, k) + stretch * load(change, k))
    return stretch * float(change[width])
