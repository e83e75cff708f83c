"""Growing a few accounts into a block: the accounts, and the items on which they vote together.

By chance, an account rates an item in proportion to its own size and the item's popularity. It hits the item
as often as others do, times its own generosity. A member hits each target at the block's rate, and hardly
ever misses.
"""

from typing import NamedTuple

import numpy as np

from rmfnl.solver.campaigns.scale import ZONES, Band
from rmfnl.solver.campaigns.statistics import surprise
from rmfnl.solver.campaigns.votes import Habits, Votes
from rmfnl.solver.kernels.arrays import Array, Doubles, Offsets
from rmfnl.solver.kernels.compiling import kernel
from rmfnl.solver.kernels.sparse import CompressedRows


class Block(NamedTuple):
    """`hits` are the members' open hits on the targets.

    `agreement` is the share of hits among the ratings whose authors would be members if they were hits. So no
    rating has a say in whether it is counted, and choosing members by their hits does not inflate it.
    """

    members: Array
    targets: Array
    hits: Array
    agreement: float


def grow(votes: Votes, band: Band, members: Array) -> tuple[Block | None, Array]:
    """Choose targets and members in turn. Returns the block, if one holds, and the last targets tried."""
    config, block, targets = votes.config, None, np.empty(0, np.intp)
    for _ in range(config.rounds):
        if not 2 < len(members) <= config.largest_share * votes.accounts:
            return None, targets
        targets, hits, _ = _choose_targets(votes, band, members)
        if len(targets) < 2:
            return None, targets
        block = _choose_members(votes, band, targets, hits, len(members))
        if np.array_equal(block.members, members) or block.agreement < config.loose_agreement:
            break
        members = block.members
    return block, targets


def propensities(votes: Votes, band: Band, users: Array, apart_from: Habits | None = None) -> Array:
    """Return, for some users, the share of an item's hits that would be theirs by chance."""
    habits = votes.habits(band, users, apart_from)
    generosity = (habits.hits + 2) / (habits.expected + 2)
    shares: Array = votes.ratings.user_counts[users] * generosity / len(votes.ratings)
    return shares


def near_misses(votes: Votes, band: Band, block: Block) -> int:
    """Count the members' misses on other items that would be targets if one such miss were a hit.

    A few people who have rated much always agree on some items. Counting these too undoes that selection.
    """
    items, _, misses = _choose_targets(votes, band, block.members, forgiven=1)
    return int(misses[~np.isin(items, block.targets)].sum())


def _choose_targets(
    votes: Votes, band: Band, members: Array, forgiven: int = 0
) -> tuple[Array, Array, Array]:
    """Return the items that the members hit far beyond chance and against the rest, and the hits and misses.

    For the choice, up to `forgiven` of the members' misses on each item count as hits.
    """
    own, share = votes.tallies_of(members), float(propensities(votes, band, members).sum())
    agreement = votes.config.loose_agreement
    items = _stand_out(own, votes.tallies, band.first, band.last, forgiven, agreement, share, len(members))
    hits = band.total(own[items])
    return items, hits, own[items].sum(axis=1) - hits


@kernel
def _stand_out(
    own: Offsets,
    tallies: Offsets,
    first: int,
    last: int,
    forgiven: int,
    agreement: float,
    share: float,
    size: int,
) -> Offsets:
    """Return the targets of `size` members with the tallies `own`, who would give a `share` of any hits."""
    items, count = np.empty(len(tallies), np.int64), 0
    for item in range(len(tallies)):
        hits = rated = all_hits = total = 0
        for zone in range(ZONES):
            rated, total = rated + own[item, zone], total + tallies[item, zone]
            if first <= zone <= last:
                hits, all_hits = hits + own[item, zone], all_hits + tallies[item, zone]
        counted, others = min(hits + forgiven, rated), (all_hits - hits + 0.5) / (total - rated + 2)
        if (hits > 0) & (counted >= max(agreement * rated, 2)) & (counted / rated >= others + agreement / 2):
            items[count] = item
            count += surprise(float(counted), share * (all_hits + forgiven), float(size)) > np.log(
                len(tallies)
            )
    return items[:count]


def _choose_members(votes: Votes, band: Band, targets: Array, hits: Array, count: int) -> Block:
    """Return the block of the users with two hits or more who are likelier members than not."""
    agreement, on_targets = votes.config.agreement, votes.habits_on(band, targets)
    rates = np.minimum(hits / (count + 1), agreement)
    other_hits = band.total(votes.tallies[targets]) - hits + 1
    # A rating counts only beside a hit of its author's.
    raters = np.flatnonzero((on_targets.hits > 0) & (on_targets.ratings > 1))
    shares, ratios = np.zeros((2, len(on_targets.hits)))
    shares[raters] = propensities(votes, band, raters, on_targets)
    ratios[raters] = _if_unrated(shares[raters], rates, other_hits) - np.log(votes.accounts / count)
    held, counted = _likely_cells(
        votes.columns, votes.claimed, band.first, band.last, targets, rates, other_hits, agreement,
        on_targets.hits, shares, ratios,
    )  # fmt: skip
    members = np.zeros(len(shares), bool)
    members[votes.users[held]] = True
    return Block(np.flatnonzero(members), targets, held, len(held) / max(counted, 1))


@kernel
def _likely_cells(
    columns: CompressedRows,
    claimed: Array,
    first: int,
    last: int,
    targets: Offsets,
    rates: Doubles,
    other_hits: Offsets,
    agreement: float,
    own_hits: Array,
    shares: Doubles,
    ratios: Doubles,
) -> tuple[Offsets, int]:
    """Of the ratings whose authors would be members if they were hits, return the hits, and count them all.

    `ratios` are the users' log odds of being members if they had rated no target, and their ratings are added
    here. Only users whose propensity in `shares` is not zero are judged.
    """
    size = 0
    for item in targets:
        size += columns.starts[item + 1] - columns.starts[item]
    # For each rating that is judged: its cell, and by what factor a hit in its place would raise the odds.
    cells, gains, size = np.empty(size, np.int64), np.empty(size), 0
    for place in range(len(targets)):
        start, rate = size, rates[place]
        for cell in range(columns.starts[targets[place]], columns.starts[targets[place] + 1]):
            cells[size] = cell
            size += (not claimed[cell]) & (shares[columns.columns[cell]] > 0)
        for number in range(start, size):
            user, zone = columns.columns[cells[number]], columns.values[cells[number]]
            chance = min(shares[user] * other_hits[place], rate)
            ratio = rate / chance if (first <= zone) & (zone <= last) else 1 - agreement
            ratios[user] += np.log(ratio * (1 - chance) / (1 - rate))
            gains[number] = rate / chance / ratio
    for user in range(len(ratios)):
        if shares[user]:
            ratios[user] = np.exp(ratios[user])
    held = counted = 0
    for number in range(size):
        user, zone = columns.columns[cells[number]], columns.values[cells[number]]
        hit = (first <= zone) & (zone <= last)
        counts = (ratios[user] * gains[number] > 1) & (own_hits[user] - hit >= 1)
        cells[held] = cells[number]
        held, counted = held + (counts & hit), counted + counts
    return cells[:held].copy(), counted


def _if_unrated(shares: Array, rates: Array, other_hits: Array) -> Array:
    """Return each user's log likelihood ratio for having rated no target.

    It is a smooth function of the user's propensity, so a few points of it serve for any number of users.
    """
    least = 1e-3 / other_hits.sum()
    points = least * ((rates / other_hits).max() / least) ** (np.arange(64) / 63)
    chances = np.minimum(points[:, None] * other_hits, rates)
    ratios: Array = np.interp(shares, points, (np.log1p(-rates) - np.log1p(-chances)).sum(axis=1))
    return ratios
