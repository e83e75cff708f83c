"""Whether a group that is no accident is a campaign, and whether its ratings should be discounted.

Fans also pick the same items and agree on them. So a group whose vote has an innocent explanation is named
only on a second sign, and a named group is discounted only if an attacker would gain much by its vote.
"""

import numpy as np

from rmfnl.solver.campaigns.orderings import Ordering
from rmfnl.solver.campaigns.profiles import Profiles
from rmfnl.solver.campaigns.scale import Band
from rmfnl.solver.campaigns.statistics import surprise
from rmfnl.solver.campaigns.votes import VoteGroup, Votes
from rmfnl.solver.kernels.arrays import Array


def is_campaign(
    votes: Votes, group: VoteGroup, profiles: Profiles, time: Ordering | None, camps: bool
) -> bool:
    """Tell whether taste cannot explain a group's vote, or a second sign speaks against the group.

    `camps` says that much of the site votes in blocks, so that doing so is ordinary.
    """
    band, hits = group.band, group.cells
    members, targets = np.unique(votes.users[hits]), np.unique(votes.pattern.items_of(hits))
    cells = votes.of_items(targets)
    others = cells[~np.isin(votes.users[cells], members)]
    burst, opening = _timing(votes, group, others, time) if time else (False, False)
    # Fans mix four stars with five, and an item's first audience is its keenest.
    commonest = np.unique(votes.values_of(hits), return_counts=True)[1].max()
    mixed = band.wide and commonest < votes.config.agreement * len(hits)
    series = len(targets) > 1 and _is_series(votes, band, cells, targets)
    explained = camps or mixed or series or (opening and len(targets) == 1)
    if not explained and _is_disputed(votes, band, others):
        return True
    # The second signs: no other ratings where most raters have some, a burst, or generated profiles.
    on_targets = votes.habits_on(band, targets)
    own_bare, others_bare = (
        np.mean(votes.habits(band, users, on_targets).ratings == 0) if len(users) else 0
        for users in (members, np.unique(votes.users[others]))
    )
    return bool(
        (own_bare - others_bare >= votes.config.contrast and not series)
        or (burst and not opening and not group.is_burst)
        or len(profiles.generated(hits))
    )


def is_harmful(votes: Votes, band: Band, hits: Array, profiles: Profiles, generated: bool) -> bool:
    """Tell whether some claimed hits would gain an attacker much. `generated` accounts hold no opinion."""
    targets, added = np.unique(votes.pattern.items_of(hits), return_counts=True)
    counts = votes.tallies[targets].sum(axis=1)
    secure = (counts >= profiles.bestseller_ratings) & (added < votes.config.takeover * (added + counts))
    exposed = targets if band.direction == "sink" else targets[~secure]
    return len(exposed) > 0 and (generated or _is_disputed(votes, band, votes.of_items(exposed)))


def _is_disputed(votes: Votes, band: Band, others: Array) -> bool:
    """Tell whether clearly too few of other people's ratings are on the band's side to share its opinion."""
    against, total = len(others) - len(votes.hits(band.side, others)), len(others)
    expected = (1 - votes.config.consensus) * total
    return bool(
        total and surprise(float(against), expected, float(total)) > -np.log(votes.config.follow_up_level)
    )


def _timing(votes: Votes, group: VoteGroup, others: Array, time: Ordering) -> tuple[bool, bool]:
    """Tell whether four fifths of the hits fall in a short stretch, and whether that is an opening."""
    bins = time.bins_of(group.cells)
    if (bins < 0).mean() > 0.5:
        return False, False
    first, last = np.quantile(bins[bins >= 0], [0.1, 0.9]).astype(int)
    burst = bool(time.edges[last + 1] - time.edges[first] <= votes.config.burst_share)
    misses = time.bins_of(others[~group.band.side.holds(votes.zones[others])])
    earlier = int(np.count_nonzero((misses >= 0) & (misses < first)))
    return burst, burst and earlier < votes.config.opening_ratings * len(
        np.unique(votes.pattern.items_of(group.cells))
    )


def _is_series(votes: Votes, band: Band, cells: Array, targets: Array) -> bool:
    """Whether those who miss one target often rate another, more than on any items about as well known."""
    misses = cells[~band.holds(votes.zones[cells])]
    by_user, by_item = (
        np.unique(side, return_counts=True)[1]
        for side in (votes.users[misses], votes.pattern.items_of(misses))
    )
    counts = votes.ratings.item_counts
    usual = np.median(by_item) if len(by_item) else 0
    alike = (counts >= usual / 2) & (counts <= usual * 2)
    alike[targets] = False
    pairing = max(
        _pairing(votes.ratings.user_counts), _pairing(votes.pattern.sum_by_user(alike[:, None])[:, 0])
    )
    expected = (len(misses) ** 2 - by_item @ by_item) * pairing
    return bool(by_user @ (by_user - 1) >= votes.config.series_lift * (expected + 2))


def _pairing(sizes: Array) -> float:
    """Return the chance that two ratings are one user's, given each user's number of them."""
    sizes = sizes.astype(np.float64)
    return float(sizes @ (sizes - 1) / max(sizes.sum(), 1) ** 2)
