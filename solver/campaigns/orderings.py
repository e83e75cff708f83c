"""Ways to order all ratings, such that a campaign's fall close together."""

from typing import NamedTuple

import numpy as np

from rmfnl.solver.campaigns.profiles import Profiles
from rmfnl.solver.campaigns.scale import sample
from rmfnl.solver.campaigns.votes import Votes
from rmfnl.solver.kernels.arrays import Array, Doubles, Numbers, Offsets, frozen
from rmfnl.solver.kernels.compiling import kernel

BIN_BITS = 16
_BINS = 1 << BIN_BITS
# The times that a date can show: the years 1 to 9999.
_EARLIEST, _LATEST = -62_135_510_400, 253_402_214_400


class Ordering(NamedTuple):
    """`bins` has places, or −1 for none. `edges[b]` is the share of all ratings before bin b.

    The order in time has a bin for each cell. Any other has one for each user, `users` to give each cell's,
    and a `trait`, which says what the accounts at the start have in common.
    """

    bins: Array
    edges: Doubles
    trait: str | None = None
    users: Array | None = None

    def bins_of(self, cells: Array) -> Array:
        """Return some cells' places."""
        return self.bins[cells if self.users is None else self.users[cells]]


def by_profile(votes: Votes, profiles: Profiles) -> list[Ordering]:
    """Return orderings that start with the accounts whose items are least related, least known and fewest."""
    return [
        _by_user(votes, profiles.coherence, "rate the least related items"),
        _by_user(votes, profiles.popularity, "rate the most obscure items"),
        _by_user(votes, votes.ratings.user_counts, "have the fewest ratings"),
    ]


def _by_user(votes: Votes, figure: Array, trait: str) -> Ordering:
    """Only the accounts that gave the first third of all ratings have a place. The rest are not odd."""
    sizes = votes.ratings.user_counts
    ranks = np.unique(figure, return_inverse=True)[1]
    reached = np.cumsum(np.bincount(ranks, sizes))[ranks] / len(votes.ratings)
    bins = (reached * (_BINS - 1)).astype(np.int32)
    edges = _edges(np.bincount(bins, sizes, _BINS))
    return Ordering(frozen(np.where(reached <= 1 / 3, bins, -1), np.int32), edges, trait, votes.users)


def by_time(votes: Votes) -> Ordering | None:
    """Return the order in time, or None if the ratings have no times that differ."""
    if (times := votes.ratings.times) is None:
        return None
    dated = np.sort(sample(votes.ratings, times))
    dated = dated[is_date(dated)]
    if not len(dated):
        return None
    # A few placeholders, such as 1970, must not squeeze the real times into one bin.
    first, last = np.quantile(dated, [0.001, 0.999])
    if first == last:
        return None
    bins = votes.pattern.transposed(lambda piece: _time_bins(times[piece], first, last), np.int32)
    return Ordering(bins, _edges(_count_bins(bins)))


@kernel
def _time_bins(times: Doubles, first: float, last: float) -> Numbers:
    bins = np.empty(len(times), np.int32)
    for cell in range(len(times)):
        place = (min(max(times[cell], first), last) - first) / (last - first) * (_BINS - 1)
        bins[cell] = np.int32(place if (times[cell] >= _EARLIEST) & (times[cell] <= _LATEST) else -1.0)
    return bins


@kernel
def _count_bins(bins: Numbers) -> Offsets:
    counts = np.zeros(_BINS + 1, np.int64)
    for place in bins:
        counts[np.uint32(place + 1)] += 1
    return counts[1:]


def is_date(times: Doubles) -> Array:
    """Return which times are known and can be written as a date."""
    return (times >= _EARLIEST) & (times <= _LATEST)


def _edges(counts: Array) -> Doubles:
    return np.append(0, np.cumsum(counts) / counts.sum())
