"""Each item's nearest neighbours, by the cosine between the columns of a users × items pattern."""

import numpy as np

from solver.kernels.arrays import Floats, Numbers, Offsets
from solver.kernels.compiling import kernel
from solver.relevance.heap import clear, offer, take_worst
from solver.relevance.sparse import Sparse


class Neighbours:
    """Row j of `numbers` lists item j's neighbours, nearest first, and the same row of `cosines` theirs.

    A row is padded with -1 and 0, and is all padding until `find` is called for it.
    """

    def __init__(self, pattern: Sparse, items: int, most: int) -> None:
        by_item = pattern.matrix(items).tocsc()
        self._by_user = pattern
        self._by_item = Sparse.from_matrix(by_item)
        self.norms = np.sqrt(by_item.power(2).sum(axis=0), dtype=np.float32)
        self._inverse_norms = np.reciprocal(np.where(self.norms > 0, self.norms, np.inf), dtype=np.float32)
        self.numbers = np.full((items, min(most, items)), -1, np.int32)
        self.cosines = np.zeros(self.numbers.shape, np.float32)
        lengths = np.diff(pattern.starts).astype(np.float64)
        usual_length = (lengths**2).sum() / max(lengths.sum(), 1)
        # About how many additions each row takes.
        self.costs = np.diff(self._by_item.starts) * usual_length

    def find(self, items: Numbers) -> None:
        """Fill these items' rows. Threads may do so for different items at once."""
        _find(items, *self._by_item, *self._by_user, self._inverse_norms, self.numbers, self.cosines)


@kernel
def _find(
    targets: Numbers,
    item_starts: Offsets,
    item_users: Numbers,
    item_values: Floats,
    user_starts: Offsets,
    user_items: Numbers,
    user_values: Floats,
    inverse_norms: Floats,
    numbers: Numbers,
    cosines: Floats,
) -> None:
    """Add up each target's row of XᵀX, and keep the entries of highest cosine."""
    row = np.zeros(len(inverse_norms), np.float32)
    touched = np.empty(len(row), np.int32)
    heap = np.empty(numbers.shape[1], np.int64)
    for target in targets:
        additions = 0
        for cell in range(item_starts[target], item_starts[target + 1]):
            additions += user_starts[item_users[cell] + 1] - user_starts[item_users[cell]]
        # Noting which entries are touched costs more than reading them all, unless they are few.
        few, count = additions < len(row), 0
        for cell in range(item_starts[target], item_starts[target + 1]):
            user, value = item_users[cell], item_values[cell]
            first, last = np.uint64(user_starts[user]), np.uint64(user_starts[user + 1])
            if few:
                for other in range(first, last):
                    touched[count] = user_items[other]
                    count += row[np.uint32(user_items[other])] == 0
            for other in range(first, last):
                row[np.uint32(user_items[other])] += value * user_values[other]
        row[target] = 0

        clear(heap)
        worst = np.float32(0)
        for entry in range(count if few else len(row)):
            item = np.uint32(touched[entry] if few else entry)
            nearness = row[item] * inverse_norms[item]
            row[item] = 0
            if nearness > worst:
                worst = offer(heap, nearness, np.int64(item))
        for rank in range(len(heap) - 1, -1, -1):
            numbers[target, rank], nearness = take_worst(heap)
            cosines[target, rank] = nearness * inverse_norms[target]
