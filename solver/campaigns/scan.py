"""A scan statistic for single items: raters who come at one time, or have one odd profile, and vote as one.

The windows are listed without a look at how anyone voted. So each gets an exact test against the item's other
raters, and the false-alarm rate is shared out among them by a weighted Bonferroni correction.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from rmfnl.solver.campaigns.orderings import Ordering
from rmfnl.solver.campaigns.scale import BANDS
from rmfnl.solver.campaigns.statistics import odds
from rmfnl.solver.campaigns.votes import VoteGroup, Votes
from rmfnl.solver.campaigns.windows import MOST_ITEMS, Limits, Window, judge_windows, sort_keys
from rmfnl.solver.kernels.threads import Pool

_BAND_ZONES = np.array([(band.first, band.last) for band in BANDS])


def find_crowds(votes: Votes, orderings: Sequence[Ordering], pool: Pool) -> list[VoteGroup]:
    """Return the crowds that vote as one, the most significant first. They may overlap."""
    cuts = np.flatnonzero(np.diff(votes.columns.starts[:-1] // votes.config.batch_ratings)) + 1
    borders = sorted({*cuts.tolist(), *range(0, len(votes.tallies), MOST_ITEMS), len(votes.tallies)})
    batches = pool.map(partial(_scan, votes, orderings), pairwise(borders))
    crowds: list[tuple[float, VoteGroup]] = []
    for ordering, results in zip(orderings, zip(*batches, strict=True), strict=True):
        weight = max(sum(weight for weight, _ in results), 1)
        crowds += _significant(votes, ordering, [each for _, found in results for each in found], weight)
    crowds.sort(key=lambda crowd: (crowd[1].band.wide, crowd[0]))
    return [group for _, group in crowds]


def _scan(
    votes: Votes, orderings: Sequence[Ordering], items: tuple[int, int]
) -> list[tuple[float, list[Window]]]:
    """For each ordering, return the weight of some items' windows, and those that could be significant."""
    limits, results = Limits(*(getattr(votes.config, name) for name in Limits._fields)), []
    for ordering in orderings:
        by_user = ordering.users is not None
        keys = sort_keys(votes.columns, votes.claimed, *items, ordering.bins, by_user)
        keys.sort()
        results.append(
            judge_windows(keys, items[0], votes.tallies, _BAND_ZONES, ordering.edges, by_user, limits)
        )
    return results


def _significant(
    votes: Votes, ordering: Ordering, windows: list[Window], weight: float
) -> Iterator[tuple[float, VoteGroup]]:
    """Yield the windows that stand apart, with no overlap, each after its log p-value as corrected."""
    tried: dict[tuple[int, int], list[Window]] = {}
    for window in sorted(windows):
        chance = window.chance + math.log(weight / window.weight)
        others = tried.setdefault((window.band, window.item), [])
        if chance <= votes.config.log_level and not any(
            other.first <= window.last and window.first <= other.last for other in others
        ):
            others.append(window)
            if group := _as_group(votes, ordering, window):
                yield chance, group


def _as_group(votes: Votes, ordering: Ordering, window: Window) -> VoteGroup | None:
    """Return the window's hits if they are far enough from the item's other ratings."""
    band, item, trait = BANDS[window.band], np.array([window.item]), ordering.trait
    cells = votes.of_items(item)
    bins = ordering.bins_of(cells)
    inside = (bins >= window.first) & (bins <= window.last)
    hits, size, others = votes.hits(band, cells[inside]), np.count_nonzero(inside), cells[~inside]
    if not votes.config.is_plausible(len(hits), votes.accounts) or not len(others):
        return None
    # Beside a campaign the hits stop. Beside a lucky stretch of an honest crowd they go on.
    edges = ordering.edges
    start, end, places = edges[window.first], edges[window.last + 1], edges[bins[~inside]]
    beside = others[(bins[~inside] >= 0) & (places >= 2 * start - end) & (places <= 2 * end - start)]
    if len(votes.hits(band, beside)) > len(hits) / votes.config.crowding:
        return None
    other_hits = len(votes.hits(band, others))
    usual = votes.usual_share(band, votes.users[hits], item, other_hits / len(others))
    # Odd profiles are evidence in themselves, so for them a wide band needs no more than a narrow one.
    if len(hits) / size - usual < votes.config.least_contrast(band.wide and not trait):
        return None
    who = f"the {size:,} raters who {trait}" if trait else f"{size:,} ratings in one burst"
    reason = (
        f"On one item, {len(hits):,} of {who} went this way, against {other_hits:,} of the other "
        f"{len(others):,}. The chance of such a split is {odds(window.chance)}."
    )
    return VoteGroup(band, hits, reason, is_burst=not trait)
