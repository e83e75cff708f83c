"""Lockstep: accounts that pick the same items and vote as one on them, against everyone else."""

from collections.abc import Iterator

import numpy as np

from solver.campaigns import standards
from solver.campaigns.blocks import Block, appetite, grow
from solver.campaigns.orders import Order
from solver.campaigns.profiles import Profiles
from solver.campaigns.scale import Band
from solver.campaigns.votes import Group, Votes
from solver.campaigns.wording import odds
from solver.kernels.arrays import Array

# The search of a band ends after so many seeds in a row have led nowhere.
_PATIENCE = 8
_AGREEMENT = 0.9
# Members rate the targets at least this many times as often as accounts of their size.
_CHOOSINESS = 1.5
# Items are a series if outsiders also rate them together, this many times as often as by chance.
_SERIES = 4
_BURST_SHARE = 0.1


def find_lockstep(
    votes: Votes, band: Band, seeds: Array, profiles: Profiles, time: Order | None
) -> Iterator[Group]:
    """Grow each seed, and claim the hits of the blocks that are campaigns."""
    failures, tried = 0, np.zeros(len(votes.tallies), bool)
    for pair in seeds:
        if failures == _PATIENCE:
            return
        if tried[pair].all():
            continue
        members = np.intersect1d(
            *(votes.users[votes.hits(band, votes.of_items(item))] for item in pair[:, None])
        )
        block, targets = grow(votes, band, members)
        tried[targets] = tried[pair] = True
        reason = block and _reason(votes, band, block)
        if block and reason and not _could_be_fans(votes, band, block, profiles, time):
            failures = 0
            votes.claim(block.hits)
            yield Group(band, block.hits, reason)
        else:
            failures += 1


def _reason(votes: Votes, band: Band, block: Block) -> str | None:
    """Return why a block is no accident, or None if it may be one or is too mild."""
    if block.agreement < _AGREEMENT or not standards.plausible_size(len(block.members), votes.accounts):
        return None
    own = np.isin(votes.users[block.cells], block.members)
    rated, others = int(own.sum()), block.cells[~own]
    hits, other_hits = len(block.hits), len(votes.hits(band, others))
    leaning = votes.habits(band, block.cells).leaning(block.members)
    if block.agreement - other_hits / max(len(others), 1) - leaning < standards.least_contrast(band):
        return None
    if standards.log_chance(hits, rated, hits + other_hits, len(block.cells)) > standards.LOG_LEVEL:
        return None
    shares = votes.ratings.user_counts[block.members] / len(votes.ratings)
    usual = _expected(shares, votes.ratings.item_counts[block.targets])
    pairs = len(block.members) * len(block.targets)
    item_choices = _log_choices(len(votes.tallies), len(block.targets))
    if (
        rated < _CHOOSINESS * usual
        or item_choices - standards.surprise(rated, usual, pairs) > standards.LOG_LEVEL
    ):
        return None
    expected = _expected(
        appetite(votes, band, block.cells)[block.members], band.count(votes.tallies[block.targets])
    )
    # A union bound over every block that the search could have picked.
    choices = item_choices + _log_choices(votes.accounts, len(block.members))
    log_chance = choices - float(standards.surprise(hits, expected, pairs))
    if log_chance > standards.LOG_LEVEL:
        return None
    return (
        f"They act in lockstep: {len(block.members):,} accounts gave {hits:,} such ratings to the same "
        f"{len(block.targets):,} items, where accounts like them would give {expected:,.1f}. The chance that "
        f"any such group arises by accident is {odds(log_chance)}."
    )


def _expected(shares: Array, counts: Array) -> float:
    """Return Σ min(1, share × count) over all pairs of a user's share and an item's count."""
    counts = np.sort(counts)
    below = np.searchsorted(counts, 1 / shares)
    return float(np.sum(shares * np.append(0, np.cumsum(counts))[below] + len(counts) - below))


def _log_choices(total: int, size: int) -> float:
    """Return the log number of subsets of one size, times size², so that the bounds for all sizes add up."""
    return float(standards.log_choose(total, size) + 2 * np.log(size))


def _could_be_fans(votes: Votes, band: Band, block: Block, profiles: Profiles, time: Order | None) -> bool:
    """Fans may love a series, or mix four stars with five. It then takes a second sign to accuse them."""
    mixed = band.wide and not standards.same_rating(votes.ratings.values[block.hits])
    series = _is_series(votes, band, block)
    if not mixed and not series:
        return False
    if mixed and series:
        return True
    bare = votes.habits(band, block.cells).ratings == 0
    # Where most of the targets' other raters have no history either, having none is no sign.
    others = np.setdiff1d(votes.users[block.cells], block.members)
    if bare[block.members].mean() - bare[others].mean() >= 0.5 and not series:
        return False
    return not len(profiles.made_up(block.members)) and not (time and _is_burst(block, time))


def _is_series(votes: Votes, band: Band, block: Block) -> bool:
    misses = block.cells[~band.holds(votes.zones[block.cells])]
    by_user, by_item = (np.unique(side[misses], return_counts=True)[1] for side in (votes.users, votes.items))
    sizes = votes.ratings.user_counts.astype(np.float64)
    expected = (len(misses) ** 2 - by_item @ by_item) * (sizes @ (sizes - 1)) / len(votes.ratings) ** 2
    return bool(by_user @ (by_user - 1) >= _SERIES * (expected + 2))


def _is_burst(block: Block, time: Order) -> bool:
    """Whether four fifths of the hits fall in a short stretch, which is not the targets' opening."""
    bins, all_bins = time.bins[block.hits], time.bins[block.cells]
    if (bins < 0).mean() > 0.5:
        return False
    first, last = np.quantile(bins[bins >= 0], [0.1, 0.9]).astype(int)
    earlier = np.count_nonzero((all_bins >= 0) & (all_bins < first)) - np.count_nonzero(
        (bins >= 0) & (bins < first)
    )
    return bool(
        time.edges[last + 1] - time.edges[first] <= _BURST_SHARE and earlier >= 3 * len(block.targets)
    )
