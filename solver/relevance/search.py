"""The best items for each of some users.

score = (prior + Σ over the history of weight × link) × logistic(slope × (prediction − mean))

The second factor is below 1, so only an item whose first factor beats the worst score kept is predicted.
"""

import numpy as np

from solver.kernels.arrays import Doubles, Floats, Numbers, Offsets
from solver.kernels.compiling import inline, kernel
from solver.relevance.heap import EMPTY, offer, take_worst

_BLOCK = 64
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
    chances = np.empty(len(prior) + _BLOCK, np.float32)
    chances[len(prior) :] = -1
    heap = np.empty(n, np.int64)
    for user in range(first, last):
        for item in range(len(prior)):
            chances[item] = prior[item]
        for cell in range(history_starts[user], history_starts[user + 1]):
            source, weight = history_items[cell], history_weights[cell]
            for link in range(np.uint64(link_starts[source]), np.uint64(link_starts[source + 1])):
                chances[np.uint32(link_items[link])] += weight * link_weights[link]
        for item in barred:
            chances[item] = -1
        for cell in range(seen_starts[user], seen_starts[user + 1]):
            chances[seen_items[cell]] = -1

        heap[:] = EMPTY
        base, worst = offset + user_biases[user], np.float32(0)
        for start in range(0, len(prior), _BLOCK):
            # Few blocks hold a contender, and a loop with no branch finds that out many items at a time.
            contenders = False
            for place in range(_BLOCK):
                contenders |= chances[np.uint64(start + place)] > worst
            for item in range(start, start + _BLOCK * contenders):
                if chances[item] > worst:
                    prediction = base + _deviation(user, item, item_biases, user_factors, item_factors)
                    liking = 1 / (1 + np.exp(-max(slope * (prediction - mean), LOWEST_LOGIT)))
                    worst = offer(heap, np.float32(chances[item] * liking), item)

        for place in range(n - 1, -1, -1):
            item, score = take_worst(heap)
            prediction = base + _deviation(user, max(item, 0), item_biases, user_factors, item_factors)
            found[user - first, place, 0] = item
            found[user - first, place, 1] = score
            found[user - first, place, 2] = prediction
    return found


@inline
def _deviation(
    user: int, item: int, item_biases: Doubles, user_factors: Floats, item_factors: Floats
) -> float:
    """The part of a prediction that depends on the item."""
    total: float = item_biases[item]
    for k in range(item_factors.shape[1]):
        total += np.float64(user_factors[user, k]) * item_factors[item, k]
    return total
