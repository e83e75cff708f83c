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

_POINTS = 64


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


def propensities(votes: Votes, band: Band, users: Array, apart_from: Habits | None = None) -> Doubles:
    """Return, for some users, the share of an item's hits that would be theirs by chance."""
    return _propensities(users, votes.all_habits[band], apart_from, len(votes.ratings))


@kernel
def _propensities(users: Offsets, whole: Habits, apart_from: Habits | None, total: int) -> Doubles:
    shares = np.empty(len(users))
    for place in range(len(users)):
        user = users[place]
        hits, expected = whole.hits[user], float(whole.expected[user])
        if apart_from is not None:
            hits, expected = hits - apart_from.hits[user], max(expected - apart_from.expected[user], 0.0)
        generosity = (hits + 2) / (expected + 2)
        shares[place] = whole.ratings[user] * generosity / total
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
    shares = propensities(votes, band, raters, on_targets)
    odds = _if_unrated(shares, rates, other_hits, count / votes.accounts)
    members, held, counted = _likely_cells(
        votes.columns, votes.claimed, band.first, band.last, targets, rates, other_hits, agreement,
        on_targets.hits, raters, shares, odds,
    )  # fmt: skip
    return Block(members, targets, held, len(held) / max(counted, 1))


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
    raters: Offsets,
    shares: Doubles,
    odds: Doubles,
) -> tuple[Offsets, Offsets, int]:
    """Find the ratings whose authors would be members if they were hits.

    Returns the authors of the hits among them, those hits, and the number of them all. Only `raters` are
    judged, who have the propensities `shares`. Their ratings are added to their log `odds` of being members.
    """
    numbers, size = np.zeros(len(own_hits), np.int32), 0
    for rater in range(len(raters)):
        numbers[raters[rater]] = rater + 1
    for item in targets:
        size += columns.starts[item + 1] - columns.starts[item]
    # For each rating that is judged: its cell, and by what factor a hit in its place would raise the odds.
    cells, gains, size = np.empty(size, np.int64), np.empty(size), 0
    for place in range(len(targets)):
        start, rate = size, rates[place]
        for cell in range(columns.starts[targets[place]], columns.starts[targets[place] + 1]):
            cells[size] = cell
            size += (not claimed[cell]) & (numbers[columns.columns[cell]] > 0)
        for each in range(start, size):
            rater, zone = numbers[columns.columns[cells[each]]] - 1, columns.values[cells[each]]
            chance = min(shares[rater] * other_hits[place], rate)
            ratio = rate / chance if (first <= zone) & (zone <= last) else 1 - agreement
            odds[rater] += np.log(ratio * (1 - chance) / (1 - rate))
            gains[each] = rate / chance / ratio
    for rater in range(len(raters)):
        odds[rater] = np.exp(odds[rater])
    is_member, held, counted = np.zeros(len(raters), np.bool_), 0, 0
    for each in range(size):
        user, zone = columns.columns[cells[each]], columns.values[cells[each]]
        hit = (first <= zone) & (zone <= last)
        counts = (odds[numbers[user] - 1] * gains[each] > 1) & (own_hits[user] - hit >= 1)
        is_member[numbers[user] - 1] |= counts & hit
        cells[held] = cells[each]
        held, counted = held + (counts & hit), counted + counts
    return raters[is_member], cells[:held].copy(), counted


@kernel
def _if_unrated(shares: Doubles, rates: Doubles, other_hits: Offsets, prior: float) -> Doubles:
    """Return the log odds that users of these propensities are members, had they rated no target.

    It is a smooth function of the propensity, so a few points of it serve for any number of users.
    """
    all_hits, most = 0, 0.0
    for place in range(len(rates)):
        all_hits, most = all_hits + other_hits[place], max(most, rates[place] / other_hits[place])
    least, points, table, odds = 1e-3 / all_hits, np.empty(_POINTS), np.empty(_POINTS), np.empty(len(shares))
    step = np.log(most / least) / (_POINTS - 1)
    for point in range(_POINTS):
        points[point], table[point] = least * np.exp(point * step), np.log(prior)
        for place in range(len(rates)):
            chance = min(points[point] * other_hits[place], rates[place])
            table[point] += np.log((1 - rates[place]) / (1 - chance))
    for user in range(len(shares)):
        share = min(max(shares[user], least), most)
        point = min(int(np.log(share / least) / step), _POINTS - 2)
        slope = (table[point + 1] - table[point]) / (points[point + 1] - points[point])
        odds[user] = table[point] + slope * (share - points[point])
    return odds
