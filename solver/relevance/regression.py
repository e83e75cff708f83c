"""Each item's column of the pattern X, regressed on its neighbours' columns.

For item j with neighbours N, the weights b ≥ 0 minimise ‖Xⱼ − X_N b‖² + Σ (penalty + DROPOUT ‖Xᵢ‖²) bᵢ².
That is the problem of EASE (Steck, 2019, arXiv:1905.03375), restricted to a neighbourhood and, as in SLIM
(Ning and Karypis, 2011, doi:10.1109/ICDM.2011.134), to weights that are not negative.

It needs the cosines among N. Where neither of two items lists the other, theirs is below that of either's
farthest neighbour, and is taken to be a little less. Without negative weights that guess cannot make the
descent diverge, and every weight is a reason that can be shown.
"""

from collections.abc import Sequence

import numpy as np

from rmfnl.solver.kernels.arrays import LANES, LINE_FLOATS, Floats, Numbers, Offsets, factor_matrix
from rmfnl.solver.kernels.compiling import inline, kernel
from rmfnl.solver.kernels.simd import Pointer, address, at, load, minimum, prefetch, store
from rmfnl.solver.relevance.batches import Progress, cut
from rmfnl.solver.relevance.neighbours import Neighbours
from rmfnl.solver.relevance.tiles import SIDE, mirror, put_cells

# The ridge penalty that dropout induces grows with a column's squared length, by this factor.
DROPOUT = 0.25
# The estimate of an unlisted cosine, as a share of its bound. Zero would cost a fifth of the NDCG.
UNLISTED = 0.85
MOST_SWEEPS = 30
# Sweeps end when one moves the weights by less than this share of their sum.
TOLERANCE = 0.04
# Steps are damped. Neighbours are correlated, so with full steps the first would take too much weight.
_STEP = np.float32(0.6)
_NEIGHBOURS_PER_TASK = 1 << 16


def regress(
    neighbours: Neighbours, targets: Numbers, penalties: Sequence[float], progress: Progress, share: float
) -> tuple[Floats, int]:
    """Return each penalty's weight for every cell of `neighbours`, and how many targets there was time for.

    The targets' neighbours' neighbours should have been found. The order within rows is changed.
    """
    sizes, bounds = neighbours.sizes, neighbours.bounds
    rows, owned = (neighbours.starts, neighbours.numbers, neighbours.cosines), np.empty_like(sizes)
    progress.stage.pool.map(
        lambda run: _put_owned_first(run.start, run.stop, *rows, sizes, bounds, owned),
        cut(sizes, _NEIGHBOURS_PER_TASK),
    )
    found = np.zeros((len(penalties), len(neighbours.numbers)), np.float32)
    known = *rows, sizes, owned, bounds, neighbours.norms, np.array(penalties, np.float32), TOLERANCE
    width = int(sizes.max())

    def work(run: slice) -> None:
        # A spare cache line keeps the entries of a column from competing for one set of the cache.
        _regress(
            targets[run],
            *known,
            factor_matrix(width + SIDE, width + LINE_FLOATS),
            factor_matrix(4, width),
            found,
        )

    costs = (1 + len(penalties)) * (sizes[targets] + 16.0) ** 2 / 2
    return found, progress.map(work, costs, share, len(sizes))


@kernel
def _put_owned_first(
    first: int,
    last: int,
    starts: Offsets,
    numbers: Numbers,
    cosines: Floats,
    sizes: Numbers,
    bounds: Floats,
    owned: Numbers,
) -> None:
    """Move to the front of each row, and count, the neighbours whose bounds are no lower than its own.

    If either of two items lists the other, the one with the lower bound does, so only its row need be read.
    """
    for item in range(first, last):
        front = np.uint64(starts[item])
        for cell in range(front, np.uint64(starts[item] + sizes[item])):
            number, cosine = numbers[cell], cosines[cell]
            numbers[cell], cosines[cell] = numbers[front], cosines[front]
            numbers[front], cosines[front] = number, cosine
            front += np.uint64(bounds[np.uint32(number)] >= bounds[item])
        # Reading a few more does no harm, and whole batches are quicker.
        owned[item] = min(-(-(np.int64(front) - starts[item]) // SIDE) * SIDE, sizes[item])


@kernel
def _regress(
    targets: Numbers,
    starts: Offsets,
    numbers: Numbers,
    cosines: Floats,
    sizes: Numbers,
    owned: Numbers,
    bounds: Floats,
    norms: Floats,
    penalties: Floats,
    tolerance: float,
    among: Floats,
    vectors: Floats,
    found: Floats,
) -> None:
    """Fill the targets' cells of `found`. Each penalty's descent starts where the last ended.

    The descent takes every column at unit length, so that XᵀX is the cosines. `among` gets those between the
    sources, and its last column takes what is no source, which is quicker than a branch.
    """
    weights, residuals, steps, guesses = vectors[0], vectors[1], vectors[2], vectors[3]
    matrix, spare, stride = address(among), among.shape[1] - 1, among.shape[1]
    places, keys, sources = (
        np.full(len(norms), spare, np.uint16),
        np.empty(spare, np.int64),
        np.empty(spare, np.uint32),
    )
    bits = cosines.view(np.int32)
    for target in targets:
        size = sizes[target]
        cells = range(np.uint64(starts[target]), np.uint64(starts[target] + size))
        for a, cell in enumerate(cells):
            source = numbers[cell]
            keys[a] = np.int64(bits[cell]) << 32 | source
            # In a large catalogue all that is known of a source comes from main memory.
            prefetch(at(address(bounds), source))
            prefetch(at(address(norms), source))
            prefetch(at(address(owned), source))
            prefetch(at(address(starts), source))
        # The descent is quickest with the nearest first. In lists this short, counting is the quickest sort.
        for a, cell in enumerate(cells):
            source, key, place = np.uint32(numbers[cell]), keys[a], np.uint64(0)
            for b in range(size):
                place += np.uint64(keys[b] > key)
            sources[place], places[source] = source, place
            weights[place], residuals[place], guesses[place] = 0, cosines[cell], UNLISTED * bounds[source]
            for line in (0, LINE_FLOATS):
                prefetch(at(address(numbers), starts[source] + line))
                prefetch(at(address(cosines), starts[source] + line))
        for a in range(size):
            row, guess = at(matrix, a * stride), guesses[a]
            for b in range(0, size, LANES):
                store(row, b, minimum(guess, load(address(guesses), b)))
            first = starts[sources[a]]
            put_cells(
                row,
                address(places),
                at(address(numbers), first),
                at(address(cosines), first),
                owned[sources[a]],
            )
            row[a] = 1
        for a in range(0, size, SIDE):
            for b in range(0, a + 1, SIDE):
                mirror(at(matrix, a * stride + b), at(matrix, b * stride + a), stride)
        for path, penalty in enumerate(penalties):
            for a in range(size):
                steps[a] = _STEP / (1 + DROPOUT + penalty / norms[sources[a]] ** 2)
            _descend(address(weights), address(residuals), address(steps), matrix, stride, size, tolerance)
            for cell in cells:
                source = np.uint32(numbers[cell])
                found[path, cell] = weights[places[source]] * norms[target] / norms[source]
        for a in range(size):
            places[sources[a]] = spare


@inline
def _descend(
    weights: Pointer,
    residuals: Pointer,
    steps: Pointer,
    among: Pointer,
    stride: int,
    size: int,
    tolerance: float,
) -> None:
    """Coordinate descent, which keeps `residuals` at the target's cosines − among · weights."""
    for _ in range(MOST_SWEEPS):
        moved = total = np.float32(0)
        for a in range(size):
            weight = weights[a]
            change = max(residuals[a] * steps[a] + weight * (steps[a] - _STEP), -weight)
            if change != 0:
                weights[a] = weight + change
                for b in range(0, size, LANES):
                    store(residuals, b, load(residuals, b) - change * load(among, a * stride + b))
                moved += abs(change)
                total += weight + change
        if moved <= tolerance * total:
            break
