"""Half a step of the variational fit: refit one side's rows with the other side fixed.

A row's approximate posterior has means u and variances s, and its partners' have v and z. Each cell's
expected squared error is e² = r² + (u² + s)·z + s·v², where r = rating − u·v. The loss is concave in
e², so its slopes ω give a quadratic upper bound. With prior means m and precisions α, the bound has

    −gradient g = Σ ω r v − (Σ ω z) u − α(u − m)        Hessian H = Σ ω vvᵀ + diag(Σ ω z + α)

The best variances are 1 / diag(H), which also precondition the conjugate gradients that move the means.
"""

from typing import NamedTuple

import numpy as np

from rmfnl.solver.kernels import loss as losses
from rmfnl.solver.kernels.arrays import BLOCK, LANES, LINE_FLOATS, Doubles, Floats, Offsets
from rmfnl.solver.kernels.compiling import inline, kernel
from rmfnl.solver.kernels.simd import (
    Pointer,
    Vector,
    accumulate,
    address,
    at,
    fold,
    gather,
    keep,
    load,
    load_block,
    prefetch,
    scratch,
    splat,
    square_root,
    store,
    total,
    totals,
)
from rmfnl.solver.kernels.sparse import CompressedRows
from rmfnl.solver.kernels.strips import end_of_tile, store_some

# Each row of a group has these vectors in the workspace, as wide as a belief. The last holds running sums.
(
    RESIDUAL_SUM,
    SQUARES,
    PARTNER_VARIANCE,
    MOMENTS,
    NEGATIVE_GRADIENT,
    DIRECTION,
    CHANGE,
    HESSIAN_PRODUCT,
    SUMS,
    VECTORS,
) = range(10)
# Within SUMS, as lanes to be added up: Σ ω r², the curvature along the direction, and ΔᵀHΔ for the CHANGE Δ.
SQUARED_ERRORS, CURVATURE, QUADRATIC_TERM = range(0, 3 * LANES, LANES)
# A row is read in strips of so many cells. The next strip's partners are prefetched a few cache lines in each
# loop, since memory cannot keep up with one loop that asks for all of them.
STRIP = 32
# Adding and subtracting this rounds vanishing factors to zero before they reach the slow denormal numbers.
_FLUSH = 1e-6
_PARTIAL_SUMS = STRIP * LANES
# Room to align a row's part of the workspace, and to write its last slopes as a whole vector.
_SLACK = 2 * LANES


class Beliefs(NamedTuple):
    """`moments` is (rows, 2, width): means, then variances. `precisions` are factors on 1 / noise²."""

    moments: Floats
    precisions: Floats


class Step(NamedTuple):
    """`free` is 1 for a factor to refit and 0 for one to hold. `blend` scales the new variances.

    Every weight is multiplied by `evidence`, and `floor` is added to each squared error. The change is
    multiplied by `stretch`, which lowers the bound for any value between 0 and 2.
    The loss is summed only if `scored`.
    """

    prior_precisions: Floats
    free: Floats
    loss: Floats
    evidence: float
    floor: float
    blend: float
    stretch: float
    directions: int
    scored: bool


class Results(NamedTuple):
    """For a run of rows: Σ ω e² after the move, and `gaps`, which go in as m and come out as u − m.

    `sums` (2, width) gains Σ (u − m)² + s and Σ log s. `trust` gets each cell's slope, unless it is empty.
    """

    errors: Floats
    gaps: Floats
    sums: Doubles
    trust: Floats


class _Inputs(NamedTuple):
    """What every row reads, as pointers. `weights` and `trust` are used only if their flags are set."""

    columns: Pointer
    values: Pointer
    weights: Pointer
    trust: Pointer
    partners: Pointer
    partner_precisions: Pointer
    prior_precisions: Pointer
    free: Pointer
    width: int
    has_weights: bool
    has_trust: bool
    loss: losses.Parameters
    evidence: float
    floor: float
    scored: bool


def workspace_size(rows: int, cells: int, width: int) -> int:
    """Return the number of floats that `refit_beliefs` needs for a group of this size."""
    return rows * (VECTORS * width + _SLACK) + cells


@kernel
def refit_beliefs(
    groups: Offsets,
    tile: int,
    observed: CompressedRows,
    weights: Floats,
    own: Beliefs,
    other: Beliefs,
    step: Step,
    results: Results,
    workspace: Floats,
) -> float:
    """Refit rows `groups[0]:groups[-1]` in place, and return their loss beforehand. Empty `weights` are 1.

    A group's rows take each pass over the cells together, `tile` columns at a time, so that partners are read
    from the cache however many there are. Strips are never cut, so tiles do not change the beliefs.
    """
    width, breadth, starts = own.moments.shape[2], len(other.moments), address(observed.starts)
    inputs = _Inputs(
        address(observed.columns), address(observed.values), address(weights), address(results.trust),
        address(other.moments), address(other.precisions), address(step.prior_precisions), address(step.free),
        width, len(weights) > 0, len(results.trust) > 0,
        losses.unpack(step.loss), step.evidence, step.floor, step.scored,
    )  # fmt: skip
    cursors, summed = np.empty(groups[-1] - groups[0], np.int64), 0.0
    for group in range(len(groups) - 1):
        first, last = groups[group], groups[group + 1]
        for number in range(step.directions + 1):
            for edge in range(tile, breadth + tile, tile):
                for row in range(first, last):
                    # In the workspace, each row's vectors are followed by a slope for each of its cells.
                    cells_before = (starts[row] - starts[first]) & -LANES
                    work = at(address(workspace), (row - first) * (VECTORS * width + _SLACK) + cells_before)
                    slopes = at(work, VECTORS * width - starts[row])
                    belief = at(address(own.moments), row * 2 * width)
                    start, end = starts[row] if edge == tile else cursors[row - first], starts[row + 1]
                    if edge < breadth:
                        cursors[row - first] = end = end_of_tile(inputs.columns, start, end, edge, STRIP)
                    if number:
                        _multiply_by_hessian(inputs, work, slopes, start, end, number < step.directions)
                    else:
                        if edge == tile:
                            _clear(work, belief, width)
                        summed += _weigh(inputs, work, slopes, start, end, belief, own.precisions[row])
                    if edge < breadth:
                        continue
                    gaps = at(address(results.gaps), (row - groups[0]) * width)
                    if number:
                        _advance(work, width)
                    else:
                        _begin(inputs, work, belief, gaps)
                    if number < step.directions:
                        _aim(inputs, work)
                    else:
                        sums = address(results.sums)
                        results.errors[row] = _finish(
                            inputs, work, belief, gaps, sums, step.stretch, step.blend
                        )
    return summed


@inline
def _clear(work: Pointer, row: Pointer, width: int) -> None:
    """Set the sums to zero, and MOMENTS to the row's u² + s."""
    for k in range(0, width, LANES):
        store(work, MOMENTS * width + k, load(row, k) * load(row, k) + load(row, width + k))
        for vector in (RESIDUAL_SUM, SQUARES, PARTNER_VARIANCE, CHANGE, SUMS):
            store(work, vector * width + k, splat(0))


@inline
def _weigh(
    inputs: _Inputs, work: Pointer, slopes: Pointer, start: int, end: int, row: Pointer, row_precision: float
) -> float:
    """Write the slopes of a row's cells `start:end`, add to its sums, and return their loss if scored."""
    partners, width, loss, floor = inputs.partners, inputs.width, inputs.loss, inputs.floor
    weighted, errors = scratch(STRIP), scratch(STRIP)
    squares, summed = load(work, SUMS * width + SQUARED_ERRORS), 0.0
    for cell in range(start, end, STRIP):
        size, here = min(STRIP, end - cell), at(inputs.columns, cell)
        _predict(weighted, errors, row, at(work, MOMENTS * width), partners, width, here, size)
        # In short loops, the processor can overlap the long chains of roots and divisions.
        for n in range(0, size, LANES):
            residual = load(inputs.values, cell + n) - load(weighted, n)
            precision = row_precision * gather(inputs.partner_precisions, at(here, n))
            store(errors, n, square_root(precision * (residual * residual + floor + load(errors, n))))
            store(weighted, n, residual)
            store(slopes, cell + n, precision)
        for n in range(0, size, LANES):
            trust, residual = losses.weight(load(errors, n), loss), load(weighted, n)
            weight = inputs.evidence * (load(inputs.weights, cell + n) if inputs.has_weights else splat(1))
            slope = keep(weight * load(slopes, cell + n) * trust, size - n)
            squares += keep(slope * (residual * residual + floor), size - n)
            store(slopes, cell + n, slope)
            store(weighted, n, slope * residual)
            if inputs.has_trust:
                store_some(inputs.trust, cell + n, trust, size - n)
        if inputs.scored:
            costs = splat(0)
            for n in range(0, size, LANES):
                weight = load(inputs.weights, cell + n) if inputs.has_weights else splat(1)
                costs += keep(weight * losses.value(load(errors, n), loss), size - n)
            summed += inputs.evidence * total(costs)
        _add_moments(work, weighted, at(slopes, cell), partners, width, here, size)
    store(work, SUMS * width + SQUARED_ERRORS, squares)
    return summed


@inline
def _totals(vectors: Pointer) -> Vector:
    """The sums of eight consecutive vectors."""
    return totals(_four(vectors) + _four(at(vectors, 4 * LANES)))


@inline
def _four(vectors: Pointer) -> tuple[Vector, Vector, Vector, Vector]:
    return load(vectors, 0), load(vectors, LANES), load(vectors, 2 * LANES), load(vectors, 3 * LANES)


@inline
def _predict(
    means: Pointer,
    variances: Pointer,
    row: Pointer,
    moments: Pointer,
    partners: Pointer,
    width: int,
    columns: Pointer,
    count: int,
) -> None:
    """Write the mean and the variance of each prediction in a strip. `moments` is the row's u² + s."""
    products = scratch(_PARTIAL_SUMS)
    spreads = scratch(_PARTIAL_SUMS)
    for k in range(0, width, BLOCK):
        u, s, second = load_block(row, k), load_block(row, width + k), load_block(moments, k)
        for n in range((count + LANES - 1) & -LANES):
            prefetch(at(partners, columns[n + STRIP] * 2 * width + k))
            partner = at(partners, columns[n] * 2 * width)
            v = load_block(partner, k)
            product, spread = fold(u * v), fold(s * v * v + second * load_block(partner, width + k))
            store(products, n * LANES, product + load(products, n * LANES) if k else product)
            store(spreads, n * LANES, spread + load(spreads, n * LANES) if k else spread)
    for n in range(0, count, LANES):
        store(means, n, _totals(at(products, n * LANES)))
        store(variances, n, _totals(at(spreads, n * LANES)))


@inline
def _add_moments(
    work: Pointer,
    weighted: Pointer,
    slopes: Pointer,
    partners: Pointer,
    width: int,
    columns: Pointer,
    count: int,
) -> None:
    """Add a strip's Σ ω r v, Σ ω v² and Σ ω z to the workspace. `weighted` are ω r."""
    for k in range(0, width, BLOCK):
        residual_sum, squares = (
            load_block(work, RESIDUAL_SUM * width + k),
            load_block(work, SQUARES * width + k),
        )
        for n in range(count):
            v = load_block(partners, columns[n] * 2 * width + k)
            later = at(partners, columns[n + STRIP] * 2 * width + k)
            prefetch(at(later, LINE_FLOATS))
            prefetch(at(later, width))
            residual_sum += weighted[n] * v
            squares += slopes[n] * (v * v)
        store(work, RESIDUAL_SUM * width + k, residual_sum)
        store(work, SQUARES * width + k, squares)
        # A third sum in the same loop would not fit AVX2's sixteen registers.
        partner_variance = load_block(work, PARTNER_VARIANCE * width + k)
        for n in range(count):
            prefetch(at(partners, columns[n + STRIP] * 2 * width + k + width + LINE_FLOATS))
            partner_variance += slopes[n] * load_block(partners, columns[n] * 2 * width + width + k)
        store(work, PARTNER_VARIANCE * width + k, partner_variance)


@inline
def _begin(inputs: _Inputs, work: Pointer, row: Pointer, prior_means: Pointer) -> None:
    """Set up conjugate gradients. MOMENTS becomes 1 / diag(H), and 0 for a factor that is held."""
    width = inputs.width
    for k in range(0, width, LANES):
        precision, u = load(inputs.prior_precisions, k), load(row, k)
        partner_variance = load(work, PARTNER_VARIANCE * width + k)
        negative_gradient = (
            load(work, RESIDUAL_SUM * width + k)
            - partner_variance * u
            - precision * (u - load(prior_means, k))
        )
        scaling = load(inputs.free, k) / (load(work, SQUARES * width + k) + partner_variance + precision)
        store(work, MOMENTS * width + k, scaling)
        store(work, NEGATIVE_GRADIENT * width + k, negative_gradient)
        store(work, DIRECTION * width + k, scaling * negative_gradient)


@inline
def _aim(inputs: _Inputs, work: Pointer) -> None:
    """Start the Hessian's product with the direction, and the curvature, at their diagonal terms."""
    width, curvature = inputs.width, splat(0)
    for k in range(0, width, LANES):
        direction = load(work, DIRECTION * width + k)
        held = (load(work, PARTNER_VARIANCE * width + k) + load(inputs.prior_precisions, k)) * direction
        store(work, HESSIAN_PRODUCT * width + k, held)
        curvature += held * direction
    store(work, SUMS * width + CURVATURE, curvature)


@inline
def _multiply_by_hessian(
    inputs: _Inputs, work: Pointer, slopes: Pointer, start: int, end: int, go_on: bool
) -> None:
    """With t = direction·v, add Σ ω t² to CURVATURE and, if `go_on`, Σ ω t v to HESSIAN_PRODUCT."""
    partners, width = inputs.partners, inputs.width
    products, weighted = scratch(_PARTIAL_SUMS), scratch(STRIP)
    curvature = load(work, SUMS * width + CURVATURE)
    for cell in range(start, end, STRIP):
        count, columns = min(STRIP, end - cell), at(inputs.columns, cell)
        for k in range(0, width, BLOCK):
            part = load_block(work, DIRECTION * width + k)
            for n in range((count + LANES - 1) & -LANES):
                product = fold(part * load_block(partners, columns[n] * 2 * width + k))
                store(products, n * LANES, product + load(products, n * LANES) if k else product)
        for n in range(0, count, LANES):
            t = _totals(at(products, n * LANES))
            store(weighted, n, load(slopes, cell + n) * t)
            curvature += load(weighted, n) * t
        for k in range(0, width if go_on else 0, BLOCK):
            summed = load_block(work, HESSIAN_PRODUCT * width + k)
            for n in range(count):
                summed += weighted[n] * load_block(partners, columns[n] * 2 * width + k)
            store(work, HESSIAN_PRODUCT * width + k, summed)
    store(work, SUMS * width + CURVATURE, curvature)


@inline
def _advance(work: Pointer, width: int) -> None:
    """Add a conjugate-gradient step along the direction to CHANGE, and find the next direction."""
    scaling, negative_gradient = at(work, MOMENTS * width), at(work, NEGATIVE_GRADIENT * width)
    direction, change = at(work, DIRECTION * width), at(work, CHANGE * width)
    hessian_product, sums = at(work, HESSIAN_PRODUCT * width), at(work, SUMS * width)
    before = after = splat(0)
    for k in range(0, width, LANES):
        before += load(scaling, k) * load(negative_gradient, k) * load(negative_gradient, k)
    curvature = total(load(sums, CURVATURE))
    if not (curvature > 1e-30 and total(before) > 1e-30):
        return
    length = total(before) / curvature
    store(sums, QUADRATIC_TERM, load(sums, QUADRATIC_TERM) + length * before)
    for k in range(0, width, LANES):
        store(change, k, load(change, k) + length * load(direction, k))
        store(negative_gradient, k, load(negative_gradient, k) - length * load(hessian_product, k))
        after += load(scaling, k) * load(negative_gradient, k) * load(negative_gradient, k)
    carry = total(after) / total(before)
    for k in range(0, width, LANES):
        store(direction, k, load(scaling, k) * load(negative_gradient, k) + carry * load(direction, k))


@inline
def _finish(
    inputs: _Inputs, work: Pointer, row: Pointer, gaps: Pointer, sums: Pointer, stretch: float, blend: float
) -> float:
    """Write the row's new moments and gaps, add to `Results.sums`, and return Σ ω e² after the move."""
    width, free, held = inputs.width, inputs.free, at(work, SUMS * inputs.width)
    errors = load(held, SQUARED_ERRORS) + stretch**2 * load(held, QUADRATIC_TERM)
    for k in range(0, width, LANES):
        change = stretch * load(work, CHANGE * width + k)
        u = (load(row, k) + change + _FLUSH) - _FLUSH
        s, gap = blend * load(work, MOMENTS * width + k), load(free, k) * (u - load(gaps, k))
        partner_variance = load(work, PARTNER_VARIANCE * width + k)
        store(row, k, u)
        store(row, width + k, s)
        store(gaps, k, gap)
        accumulate(sums, k, gap * gap + s)
        accumulate(sums, width + k, losses.log_of_sum(s + (1 - load(free, k)), 0))
        errors += (u * u + s) * partner_variance + s * load(work, SQUARES * width + k)
        penalty = partner_variance + load(inputs.prior_precisions, k)
        errors -= change * (2 * load(work, RESIDUAL_SUM * width + k) + penalty * change)
    summed: float = total(errors)
    return max(summed, 0)
