"""Where to start looking for lockstep: pairs of items whose hits come from the same accounts."""

import numpy as np
from scipy.sparse import csr_array

from solver.campaigns.scale import ZONES, Band
from solver.campaigns.votes import Votes
from solver.kernels.arrays import Array, Doubles, Numbers, Offsets, frozen
from solver.kernels.compiling import kernel

# Only so many of a user's hits are paired, which keeps the cost linear however large the user.
_HITS_PER_USER = 32
_FEWEST_SHARED = 3


def seed_pairs(votes: Votes, band: Band) -> Array:
    """Return rows of an item and its closest partner, the items with the most surprising partners first."""
    by_user = _boldest_hits(votes, band)
    by_item = by_user.tocsc()
    sizes = np.diff(by_user.indptr).astype(np.float64)
    pairing = float(sizes @ (sizes - 1)) / max(by_user.nnz, 1) ** 2
    partners, scores = np.zeros(by_user.shape[1], np.int32), np.zeros(by_user.shape[1])
    rows = frozen(by_user.indptr, np.int64), frozen(by_user.indices, np.int32)
    columns = frozen(by_item.indptr, np.int64), frozen(by_item.indices, np.int32)
    _score_partners(*rows, *columns, pairing, np.log(len(scores)), partners, scores)
    items = np.flatnonzero(scores)
    items = items[np.argsort(-scores[items].round(6), kind="stable")]
    return np.column_stack([items, partners[items]])


def _boldest_hits(votes: Votes, band: Band) -> csr_array:
    """Return each user's hits on the items whose misses lie furthest from the band."""
    zones = np.arange(ZONES)
    misses = votes.tallies * ~band.holds(zones)
    distances = np.abs(zones - (band.first + band.last) / 2)
    boldness = (misses @ distances + 2 * distances[~band.holds(zones)].mean()) / (misses.sum(axis=1) + 2)
    items = np.argsort(-boldness, kind="stable")
    ranks = np.argsort(items)
    cells = np.flatnonzero(band.holds(votes.zones))
    keys = votes.users[cells].astype(np.int64) << 32 | ranks[votes.items[cells]]
    keys.sort()
    sizes = votes.habits(band).hits
    kept = np.arange(len(keys)) - np.repeat(np.cumsum(sizes) - sizes, sizes) < _HITS_PER_USER
    starts = np.append(0, np.cumsum(np.minimum(sizes, _HITS_PER_USER)))
    return csr_array((np.ones(starts[-1], bool), items[keys[kept] & 0xFFFFFFFF], starts), votes.pattern.shape)


@kernel
def _score_partners(
    user_starts: Offsets,
    user_items: Numbers,
    item_starts: Offsets,
    item_users: Numbers,
    pairing: float,
    cost: float,
    partners: Numbers,
    scores: Doubles,
) -> None:
    """Fill in each item's most surprising partner, and all its partners' surprise beyond `cost`.

    Items with a and b hits share a Poisson number of accounts by chance, with mean `pairing` × a × b.
    `partners` and `scores` have one entry for each item, and start at zero.
    """
    shared = np.zeros(len(scores), np.int32)
    met = np.zeros(len(scores) + 1, np.int32)
    for item in range(len(scores)):
        count = 0
        for place in range(item_starts[item], item_starts[item + 1]):
            user = item_users[place]
            for cell in range(user_starts[user], user_starts[user + 1]):
                other = user_items[cell]
                met[count] = other
                count += shared[other] == 0
                shared[other] += 1
        best = 0.0
        rate = pairing * (item_starts[item + 1] - item_starts[item])
        for place in range(count):
            other = met[place]
            both = shared[other]
            shared[other] = 0
            if both < _FEWEST_SHARED or other == item:
                continue
            mean = rate * (item_starts[other + 1] - item_starts[other])
            excess = both * np.log(both / mean) - both + mean - cost if both > 2 * mean else 0.0
            if excess > 0:
                scores[item] += excess
                # Of equal partners the first item wins, whichever account led to it.
                if excess > best or (excess == best and other < partners[item]):
                    best = excess
                    partners[item] = other
