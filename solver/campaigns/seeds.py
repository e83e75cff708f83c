"""Where to start looking for lockstep: pairs of items whose hits come from the same accounts."""

import numpy as np

from rmfnl.solver.campaigns.scale import Band
from rmfnl.solver.campaigns.votes import Votes
from rmfnl.solver.kernels.arrays import Array, Doubles, Numbers, Offsets
from rmfnl.solver.kernels.compiling import kernel
from rmfnl.solver.kernels.simd import address, at, prefetch
from rmfnl.solver.kernels.sparse import CompressedRows, starts_of

# A user's row is fetched this many users ahead.
_AHEAD = 6


def seed_pairs(votes: Votes, band: Band) -> Array:
    """Return rows of an item and its closest partner, the items with the most surprising partners first."""
    # A large user's row is filled with the hits that fewest others would have given.
    order = np.argsort(votes.shares[band], kind="stable")
    sizes = np.minimum(votes.all_habits[band].hits, votes.config.hits_per_user).astype(np.int64)
    pairing = float(sizes @ (sizes - 1)) / max(sizes.sum(), 1) ** 2
    logarithms = np.log(np.arange(1, votes.ratings.item_counts.max() + 1))
    partners, scores = _score_partners(
        votes.columns,
        order,
        band.first,
        band.last,
        starts_of(sizes),
        sizes.astype(np.int16),
        pairing,
        logarithms,
    )
    ranks = np.flatnonzero(scores)
    ranks = ranks[np.argsort(-scores[ranks].round(6), kind="stable")]
    return np.column_stack([order[ranks], order[partners[ranks]]])


@kernel
def _score_partners(
    columns: CompressedRows,
    order: Offsets,
    first: int,
    last: int,
    starts: Offsets,
    room: Array,
    pairing: float,
    logarithms: Doubles,
) -> tuple[Numbers, Doubles]:
    """Return each item's most surprising partner, and all its partners' surprise beyond the search's cost.

    Items are taken in `order`, and known by their place in it. Each is paired with the earlier ones in its
    users' rows, and then added to those rows, which lie at `starts` and have `room` for so many more.
    Items with a and b hits share a Poisson number of accounts by chance, with mean `pairing` × a × b.
    `logarithms` are those of 1, 2, 3 and so on.
    """
    count = len(order)
    partners, scores, best = np.zeros(count, np.int32), np.zeros(count), np.zeros(count)
    sizes, shared, met = np.zeros(count, np.int32), np.zeros(count, np.int64), np.zeros(count, np.int32)
    rows, users = np.empty(starts[-1], np.uint32), np.zeros(len(logarithms) + _AHEAD + 1, np.uint32)
    cost, log_pairing, zero = np.log(count), np.log(pairing), 0
    for item in range(count):
        size = found = 0
        for cell in range(np.uint64(columns.starts[order[item]]), np.uint64(columns.starts[order[item] + 1])):
            user, zone = np.uint32(columns.columns[cell]), columns.values[cell]
            users[np.uint64(size)] = user
            size += (room[user] > 0) & (first <= zone) & (zone <= last)
        for place in range(size):
            ahead = at(address(rows), starts[users[place + _AHEAD]])
            prefetch(ahead)
            prefetch(at(ahead, 16))
            user = users[place]
            end = starts[user + 1] - room[user]
            for cell in range(np.uint64(starts[user]), np.uint64(end)):
                other = rows[cell]
                shared[other] = both = max(shared[other], zero) + 1
                if both == zero + 3:
                    met[found] = other
                    found += 1
            rows[end] = item
            room[user] -= 1
        sizes[item] = size
        for other in met[:found]:
            both, mean = shared[other] - zero, pairing * size * sizes[other]
            log_mean = log_pairing + logarithms[size - 1] + logarithms[sizes[other] - 1]
            excess = both * (logarithms[both - 1] - log_mean) - both + mean - cost
            if (excess > 0) & (both > 2 * mean):
                for one, partner in ((item, np.int64(other)), (np.int64(other), item)):
                    scores[one] += excess
                    # Of equal partners the first item wins, whichever account led to it.
                    if excess > best[one] or (excess == best[one] and partner < partners[one]):
                        best[one], partners[one] = excess, partner
        # The next item's counts start above all of these, which spares clearing them.
        zero += size
    return partners, scores
