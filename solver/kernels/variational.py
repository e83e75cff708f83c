"""Half a step of the variational fit: refit one side's rows with the other side fixed.

A row's approximate posterior has means u and variances s, and its partners' have v and z. Each cell's
expected squared error is e² = r² + (u² + s)·z + s·v², where r = rating − u·v. The loss is concave in
e², so its slopes ω give a quadratic upper bound. With prior means m and precisions α, the bound has

    −gradient g = Σ ω r v − (Σ ω z) u − α(u − m)        Hessian H = Σ ω vvᵀ + diag(Σ ω z + α)

The best variances are 1 / diag(H), which also precondition the conjugate gradients that move the means.
"""

from typing import NamedTuple

from rmfnl.solver.kernels import loss as losses
from rmfnl.solver.kernels.arrays import BLOCK, LANES, LINE_FLOATS, Doubles, Floats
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
from rmfnl.solver.kernels.strips import store_some

# The workspace starts with these vectors, each as wide as a belief.
(
    PRIOR_PRECISIONS,
    FREE,
    RESIDUAL_SUM,
    SQUARES,
    PARTNER_VARIANCE,
    MOMENTS,
    NEGATIVE_GRADIENT,
    DIRECTION,
    CHANGE,
    HESSIAN_PRODUCT,
    VECTORS,
) = range(11)
# A row is read in strips of so many cells. The next strip's partners are prefetched a few cache lines in each
# loop, since memory cannot keep up with one loop that asks for all of them.
STRIP = 32
# Adding and subtracting this rounds vanishing factors to zero before they reach the slow denormal numbers.
_FLUSH = 1e-6
_PARTIAL_SUMS = STRIP * LANES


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


def workspace_size(cells: int, width: int) -> int:
    """Return the number of floats that `refit_beliefs` needs for rows of up to so many cells."""
    return VECTORS * width + cells + LANES


@kernel
def refit_beliefs(
    first: int,
    last: int,
    observed: CompressedRows,
    weights: Floats,
    own: Beliefs,
    other: Beliefs,
    step: Step,
    results: Results,
    workspace: Floats,
) -> float:
    """Refit rows `first:last` in place, and return their loss beforehand. Empty `weights` are all 1."""
    width = own.moments.shape[2]
    work, partners, sums = address(workspace), address(other.moments), address(results.sums)
    slopes, weighted, errors = at(work, VECTORS * width), scratch(STRIP), scratch(STRIP)
    loss, evidence, floor = losses.unpack(step.loss), step.evidence, step.floor
    for k in range(width):
        work[PRIOR_PRECISIONS * width + k], work[FREE * width + k] = step.prior_precisions[k], step.free[k]
    summed = 0.0
    for row in range(first, last):
        start = observed.starts[row]
        count = observed.starts[row + 1] - start
        columns = at(address(observed.columns), start)
        belief = at(address(own.moments), row * 2 * width)
        for k in range(0, width, LANES):
            store(work, MOMENTS * width + k, load(belief, k) * load(belief, k) + load(belief, width + k))
            store(work, RESIDUAL_SUM * width + k, splat(0))
            store(work, SQUARES * width + k, splat(0))
            store(work, PARTNER_VARIANCE * width + k, splat(0))
        squares = splat(0)
        for strip in range(0, count, STRIP):
            size, cell, here = min(STRIP, count - strip), start + strip, at(columns, strip)
            _predict(weighted, errors, belief, at(work, MOMENTS * width), partners, width, here, size)
            # In short loops, the processor can overlap the long chains of roots and divisions.
            for n in range(0, size, LANES):
                residual = load(address(observed.values), cell + n) - load(weighted, n)
                precision = own.precisions[row] * gather(address(other.precisions), at(here, n))
                store(errors, n, square_root(precision * (residual * residual + floor + load(errors, n))))
                store(weighted, n, residual)
                store(slopes, strip + n, precision)
            for n in range(0, size, LANES):
                trust, residual = losses.weight(load(errors, n), loss), load(weighted, n)
                weight = evidence * (load(address(weights), cell + n) if len(weights) else splat(1))
                slope = keep(weight * load(slopes, strip + n) * trust, size - n)
                squares += keep(slope * (residual * residual + floor), size - n)
                store(slopes, strip + n, slope)
                store(weighted, n, slope * residual)
                if len(results.trust):
                    store_some(address(results.trust), cell + n, trust, size - n)
            if step.scored:
                costs = splat(0)
                for n in range(0, size, LANES):
                    weight = load(address(weights), cell + n) if len(weights) else splat(1)
                    costs += keep(weight * losses.value(load(errors, n), loss), size - n)
                summed += evidence * total(costs)
            _add_moments(work, weighted, at(slopes, strip), partners, width, here, size)
        gaps = at(address(results.gaps), (row - first) * width)
        _begin(work, belief, gaps, width)
        quadratic_term = _descend(work, slopes, partners, columns, count, step.directions, width)
        moved = _finish(work, belief, gaps, step.stretch, step.blend, width)
        results.errors[row] = max(total(squares) + moved + step.stretch**2 * quadratic_term, 0)
        for k in range(0, width, LANES):
            gap, variance = load(gaps, k), load(belief, width + k)
            accumulate(sums, k, gap * gap + variance)
            accumulate(sums, width + k, losses.log_of_sum(variance + (1 - load(work, FREE * width + k)), 0))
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
def _begin(work: Pointer, row: Pointer, prior_means: Pointer, width: int) -> None:
    """Set up conjugate gradients. MOMENTS becomes 1 / diag(H), and 0 for a factor that is held."""
    for k in range(0, width, LANES):
        precision = load(work, PRIOR_PRECISIONS * width + k)
        partner_variance = load(work, PARTNER_VARIANCE * width + k)
        u = load(row, k)
        negative_gradient = (
            load(work, RESIDUAL_SUM * width + k)
            - partner_variance * u
            - precision * (u - load(prior_means, k))
        )
        scaling = load(work, FREE * width + k) / (
            load(work, SQUARES * width + k) + partner_variance + precision
        )
        store(work, MOMENTS * width + k, scaling)
        store(work, NEGATIVE_GRADIENT * width + k, negative_gradient)
        store(work, DIRECTION * width + k, scaling * negative_gradient)
        store(work, CHANGE * width + k, splat(0))


@inline
def _descend(
    work: Pointer, slopes: Pointer, partners: Pointer, columns: Pointer, count: int, steps: int, width: int
) -> float:
    """Take conjugate-gradient steps, which add up to a CHANGE Δ. Return ΔᵀHΔ."""
    scaling = at(work, MOMENTS * width)
    negative_gradient = at(work, NEGATIVE_GRADIENT * width)
    direction = at(work, DIRECTION * width)
    change = at(work, CHANGE * width)
    hessian_product = at(work, HESSIAN_PRODUCT * width)
    quadratic_term: float = total(splat(0))
    for left in range(steps, 0, -1):
        curvature = splat(0)
        before = splat(0)
        for k in range(0, width, LANES):
            held = (
                load(work, PARTNER_VARIANCE * width + k) + load(work, PRIOR_PRECISIONS * width + k)
            ) * load(direction, k)
            store(hessian_product, k, held)
            curvature += held * load(direction, k)
            before += load(scaling, k) * load(negative_gradient, k) * load(negative_gradient, k)
        for strip in range(0, count, STRIP):
            size = min(STRIP, count - strip)
            curvature += _multiply_by_hessian(
                hessian_product,
                direction,
                at(slopes, strip),
                partners,
                width,
                at(columns, strip),
                size,
                left > 1,
            )
        if not (total(curvature) > 1e-30 and total(before) > 1e-30):
            break
        length = total(before) / total(curvature)
        quadratic_term += length * total(before)
        after = splat(0)
        for k in range(0, width, LANES):
            store(change, k, load(change, k) + length * load(direction, k))
            store(negative_gradient, k, load(negative_gradient, k) - length * load(hessian_product, k))
            after += load(scaling, k) * load(negative_gradient, k) * load(negative_gradient, k)
        carry = total(after) / total(before)
        for k in range(0, width, LANES):
            store(direction, k, load(scaling, k) * load(negative_gradient, k) + carry * load(direction, k))
    return quadratic_term


@inline
def _multiply_by_hessian(
    hessian_product: Pointer,
    direction: Pointer,
    slopes: Pointer,
    partners: Pointer,
    width: int,
    columns: Pointer,
    count: int,
    go_on: bool,
) -> Vector:
    """With t = direction·v, return a strip's Σ ω t². If `go_on`, add Σ ω t v to `hessian_product`."""
    products = scratch(_PARTIAL_SUMS)
    for k in range(0, width, BLOCK):
        part = load_block(direction, k)
        for n in range((count + LANES - 1) & -LANES):
            product = fold(part * load_block(partners, columns[n] * 2 * width + k))
            store(products, n * LANES, product + load(products, n * LANES) if k else product)
    weighted = scratch(STRIP)
    curvature = splat(0)
    for n in range(0, count, LANES):
        t = _totals(at(products, n * LANES))
        store(weighted, n, load(slopes, n) * t)
        curvature += load(weighted, n) * t
    for k in range(0, width if go_on else 0, BLOCK):
        summed = load_block(hessian_product, k)
        for n in range(count):
            summed += weighted[n] * load_block(partners, columns[n] * 2 * width + k)
        store(hessian_product, k, summed)
    return curvature


@inline
def _finish(work: Pointer, row: Pointer, gaps: Pointer, stretch: float, blend: float, width: int) -> float:
    """Write the row's new moments and gaps. Return the change from Σ ω r² to Σ ω e², without its ΔᵀHΔ."""
    errors = splat(0)
    for k in range(0, width, LANES):
        change = stretch * load(work, CHANGE * width + k)
        u = (load(row, k) + change + _FLUSH) - _FLUSH
        s = blend * load(work, MOMENTS * width + k)
        partner_variance = load(work, PARTNER_VARIANCE * width + k)
        store(row, k, u)
        store(row, width + k, s)
        store(gaps, k, load(work, FREE * width + k) * (u - load(gaps, k)))
        errors += (u * u + s) * partner_variance + s * load(work, SQUARES * width + k)
        penalty = partner_variance + load(work, PRIOR_PRECISIONS * width + k)
        errors -= change * (2 * load(work, RESIDUAL_SUM * width + k) + penalty * change)
    moved: float = total(errors)
    return moved
