"""The best items for each of some users.

score = (prior + Σ over the history of weight × link) × logistic(slope × (prediction − mean))

The second factor is below 1, so only an item whose first factor beats the worst score kept is predicted.
"""

import numpy as np

from rmfnl.solver.kernels.arrays import LANES, LINE_FLOATS, Doubles, Floats, Numbers, Offsets
from rmfnl.solver.kernels.compiling import inline, kernel
from rmfnl.solver.kernels.simd import address, at, lane, load, maximum, prefetch
from rmfnl.solver.relevance.heap import clear, offer, take_worst
from rmfnl.solver.relevance.tiles import add_cells

_BLOCK = 64
_TINY = np.finfo(np.float32).tiny
# Keeps a score within single precision, however low the prediction.
LOWEST_LOGIT = -30.0


@kernel
def best_items(
    first: int,
    last: int,
    n: int,
    barred: Numbers,
    seen_starts: Offsets,
    seen_items: Numbers,
    history_starts: Offsets,
    history_items: Numbers,
    history_weights: Floats,
    link_starts: Offsets,
    link_items: Numbers,
    link_weights: Floats,
    prior: Floats,
    mean: float,
    slope: float,
    offset: float,
    user_biases: Doubles,
    item_biases: Doubles,
    user_factors: Floats,
    item_factors: Floats,
) -> Doubles:
    """Return (item, score, unclipped prediction) for users `first:last` × n places, best first.

    Barred and seen items are left out, and places that nothing fills have item -1.
    """
    found = np.empty((last - first, n, 3))
    peaks = np.empty(len(prior) // _BLOCK + 1, np.float32)
    chances = np.empty(len(peaks) * _BLOCK, np.float32)
    for item in range(len(prior), len(chances)):
        chances[item] = 0
    heap, hopeful = np.empty(n, np.int64), np.empty(_BLOCK, np.int64)
    for user in range(first, last):
        for item in range(len(prior)):
            chances[item] = prior[item]
        sources, link_rows = address(history_items), address(link_starts)
        for cell in range(history_starts[user], history_starts[user + 1]):
            following = link_rows[sources[min(cell + 2, len(history_items) - 1)]]
            for line in range(0, 3 * LINE_FLOATS, LINE_FLOATS):
                prefetch(at(address(link_items), following + line))
                prefetch(at(address(link_weights), following + line))
            start, end = link_rows[sources[cell]], link_rows[sources[cell] + 1]
            add_cells(
                address(chances),
                address(link_items),
                address(link_weights),
                start,
                end,
                history_weights[cell],
            )
        for item in barred:
            chances[item] = 0
        for cell in range(seen_starts[user], seen_starts[user + 1]):
            chances[seen_items[cell]] = 0

        base, worst = offset + user_biases[user], np.float32(0)
        promising = _find_peaks(chances, peaks, heap)
        # The most promising go first, so that few of the rest can still beat the worst kept.
        for floor in (max(promising, _TINY), _TINY):
            for block in range(len(peaks)):
                if peaks[block] < max(floor, worst):
                    continue
                count, least = 0, max(floor, worst)
                for item in range(block * _BLOCK, (block + 1) * _BLOCK):
                    hopeful[np.uint64(count)] = item
                    count += chances[np.uint64(item)] >= least
                for place in range(count):
                    item = hopeful[place]
                    prediction = base + _deviation(user, item, item_biases, user_factors, item_factors)
                    liking = 1 / (1 + np.exp(-max(slope * (prediction - mean), LOWEST_LOGIT)))
                    worst = offer(heap, np.float32(chances[item] * liking), item)
                    chances[item] = 0

        for place in range(n - 1, -1, -1):
            item, score = take_worst(heap)
            prediction = base + _deviation(user, max(item, 0), item_biases, user_factors, item_factors)
            found[user - first, place, 0] = item
            found[user - first, place, 1] = score
            found[user - first, place, 2] = prediction
    return found


@inline
def _find_peaks(chances: Floats, peaks: Floats, heap: Offsets) -> np.float32:
    """Set each block's highest chance, and return a chance that a heapful of items reach. Clears `heap`."""
    clear(heap)
    worst = np.float32(0)
    for block in range(len(peaks)):
        highest = load(address(chances), block * _BLOCK)
        for place in range(LANES, _BLOCK, LANES):
            highest = maximum(highest, load(address(chances), block * _BLOCK + place))
        peak = lane(highest, 0)
        for place in range(1, LANES):
            peak = max(peak, lane(highest, place))
        peaks[block] = peak
        if peaks[block] > worst:
            worst = offer(heap, peaks[block], block)
    clear(heap)
    return worst


@inline
def _deviation(
    user: int, item: int, item_biases: Doubles, user_factors: Floats, item_factors: Floats
) -> float:
    """The part of a prediction that depends on the item."""
    total: float = item_biases[item]
    for k in range(item_factors.shape[1]):
        total += np.float64(user_factors[user, k]) * item_factors[item, k]
    return total
