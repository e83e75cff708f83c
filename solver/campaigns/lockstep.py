"""Lockstep: accounts that pick the same items and vote as one on them, against everyone else."""

import numpy as np

from rmfnl.solver.campaigns.blocks import Block, grow, near_misses, propensities
from rmfnl.solver.campaigns.scale import Band
from rmfnl.solver.campaigns.statistics import log_choose, odds, surprise
from rmfnl.solver.campaigns.votes import VoteGroup, Votes
from rmfnl.solver.kernels.arrays import Array


def find_lockstep(votes: Votes, band: Band, seeds: Array) -> tuple[list[VoteGroup], Array]:
    """Grow each seed, and claim the hits of the blocks that are unanimous and no accident.

    Returns those, and a mask of the users in any block that is no accident, even if it agrees only loosely.
    """
    groups, in_blocks = [], np.zeros(len(votes.ratings.users), bool)
    failures, tried = 0, np.zeros(len(votes.tallies), bool)
    for pair in seeds:
        if failures == votes.config.patience:
            break
        if tried[pair].all():
            continue
        block, targets = grow(votes, band, np.flatnonzero(votes.habits_on(band, pair).hits == 2))
        tried[targets] = tried[pair] = True
        failures += 1
        if (
            block
            and (agreement := _agreement(votes, band, block))
            and (why := _beyond_chance(votes, band, block))
        ):
            failures, in_blocks[block.members] = 0, True
            if agreement >= votes.config.agreement:
                votes.claim(block.hits)
                groups.append(VoteGroup(band, block.hits, why))
    return groups, in_blocks


def _agreement(votes: Votes, band: Band, block: Block) -> float | None:
    """Return the members' share of hits, or None unless it is far above others' and their own habits."""
    config, hits = votes.config, len(block.hits)
    if block.agreement < config.loose_agreement or not config.is_plausible(
        len(block.members), votes.accounts
    ):
        return None
    # One imagined miss keeps a handful of ratings from passing as unanimous.
    agreement = hits / (hits / block.agreement + near_misses(votes, band, block) + 1)
    on_targets, tallies = votes.habits_on(band, block.targets), votes.tallies[block.targets].sum(axis=0)
    others = tallies.sum() - on_targets.ratings[block.members].sum(dtype=float)
    others_share = (band.total(tallies) - on_targets.hits[block.members].sum(dtype=float)) / max(others, 1)
    usual_share = votes.usual_share(band, block.members, block.targets, others_share)
    least = config.least_contrast(band.wide)
    if agreement - others_share >= least and (1 - agreement) * config.fewer_misses <= 1 - usual_share:
        least /= 2
    return agreement if agreement >= max(config.loose_agreement, usual_share + least) else None


def _beyond_chance(votes: Votes, band: Band, block: Block) -> str | None:
    """Return why a block is no accident, or None if it may be one."""
    config, members, targets = votes.config, len(block.members), len(block.targets)
    on_targets = votes.habits_on(band, block.targets)
    rated = on_targets.ratings[block.members].sum(dtype=float)
    shares = votes.ratings.user_counts[block.members] / len(votes.ratings)
    if rated < config.selectivity * _expected(shares, votes.ratings.item_counts[block.targets]):
        return None
    shares = propensities(votes, band, block.members, on_targets)
    expected = _expected(shares, band.total(votes.tallies[block.targets]))
    # The correction for multiple testing: a union bound over every block that the search could have picked.
    blocks = _log_subsets(len(votes.tallies), targets) + _log_subsets(votes.accounts, members)
    chance = blocks - surprise(float(len(block.hits)), expected, float(members * targets))
    if chance > config.log_level:
        return None
    return (
        f"They act in lockstep: {members:,} accounts gave {len(block.hits):,} such ratings to the same "
        f"{targets:,} items, where accounts like them would give {expected:,.1f}. The chance that "
        f"any such group arises by accident is {odds(chance)}."
    )


def _expected(shares: Array, counts: Array) -> float:
    """Return Σ min(1, share × count) over all pairs of a user's share and an item's count."""
    counts = np.sort(counts)
    below = np.searchsorted(counts, 1 / shares)
    return float(np.sum(shares * np.append(0, np.cumsum(counts))[below] + len(counts) - below))


def _log_subsets(total: int, size: int) -> float:
    """Return the log number of subsets of one size, times size², so that the bounds for all sizes add up."""
    return float(log_choose(float(total), float(size)) + 2 * np.log(size))
