"""Whether an account's items look chosen by a person or drawn by a program. The values play no part."""

import numpy as np

from rmfnl.solver.campaigns.statistics import surprise
from rmfnl.solver.campaigns.votes import Votes
from rmfnl.solver.kernels.arrays import Array


class Profiles:
    """Two scores for each user. Each is about 0 for one way of drawing at random, and higher for people.

    coherence   how much more alike the user's items are than items drawn in proportion to their popularity
    popularity  how much better known they are than items drawn uniformly

    An item with `bestseller_ratings` or more is a bestseller.
    """

    def __init__(self, votes: Votes) -> None:
        self._votes = votes
        counts = np.maximum(votes.ratings.item_counts, 1)
        ordered, share = np.sort(counts), votes.config.bestseller_share
        self.bestseller_ratings = min(
            ordered[np.searchsorted(np.cumsum(ordered), (1 - share) * ordered.sum())],
            share / 2 * votes.accounts,
        )
        # Capped, so that a few bestsellers cannot hide a random choice.
        logarithms = np.log(np.minimum(counts, self.bestseller_ratings))
        self._item_popularity = (logarithms - logarithms.mean()).astype(np.float32)
        embedding = _item_embedding(votes, counts)
        by_item = np.column_stack([self._item_popularity, np.square(embedding).sum(axis=1)])
        popularity, alone = votes.pattern.sum_by_user(by_item).T
        popularity = popularity / np.maximum(votes.ratings.user_counts, 1)
        sums = votes.pattern.sum_by_user(embedding)
        together = np.einsum("ij,ij->i", sums, sums)
        # Rounding keeps the order of sums, which follows the accounts' numbers, from breaking ties.
        self.popularity = popularity.round(3)
        self.coherence = ((together - alone) / np.maximum(alone, 1e-9)).round(2)

    def generated(self, hits: Array) -> Array:
        """Return the authors of some hits whose other items look drawn at random, if too many for chance."""
        votes, config = self._votes, self._votes.config
        members, owners = np.unique(votes.users[hits], return_inverse=True)
        sizes = votes.ratings.user_counts[members]
        fillers = sizes - np.bincount(owners)
        # In a short history the targets would hide how obscure the rest is.
        of_targets = np.bincount(owners, self._item_popularity[votes.pattern.items_of(hits)])
        popularity = (self.popularity[members] * sizes - of_targets) / np.maximum(fillers, 1)
        found = np.zeros(len(members), bool)
        for everyone, own in ((self.coherence, self.coherence[members]), (self.popularity, popularity)):
            limits = self._limits(everyone, members, fillers)
            judged = limits > config.least_score
            unusual = judged & (own < limits)
            count, trials = float(unusual.sum()), float(judged.sum())
            crowded = fillers[unusual].sum() > config.crowding * config.unusual_share * fillers.sum()
            if crowded and surprise(count, config.unusual_share * trials, trials) > -config.log_level:
                found |= unusual
        accounts: Array = members[found]
        return accounts

    def _limits(self, scores: Array, members: Array, lengths: Array) -> Array:
        """Return the score below which each member is unusual for so short a history, or 0 if none is."""
        config = self._votes.config
        scores, sizes = np.delete(scores, members), np.delete(self._votes.ratings.user_counts, members)
        classes = np.where(lengths >= config.shortest_history, np.log2(np.maximum(lengths, 1)).astype(int), 0)
        limits = np.zeros(len(members))
        for each in np.unique(classes[classes > 0]):
            # Accounts within a factor of two in size, and shorter ones if those are too few.
            shorter = np.sort(sizes[(sizes > 0) & (sizes < 2 ** (each + 1))])
            if len(shorter) >= config.fewest_peers:
                shortest = min(2**each, shorter[-config.fewest_peers])
                peers = scores[(sizes >= shortest) & (sizes <= shorter[-1])]
                # A group with a milder taste than most is still nearer to them than to a random draw.
                limits[classes == each] = min(np.quantile(peers, config.unusual_share), np.median(peers) / 2)
        return limits


def _item_embedding(votes: Votes, counts: Array) -> Array:
    """Return (items, rank) coordinates, close for items that the same people choose, popularity aside.

    This is subspace iteration towards the pattern's correspondence analysis.
    """
    root = np.sqrt(counts)[:, None]
    popularity = np.linalg.qr(np.vander(np.log(counts), 3) * root)[0]

    def without_popularity(places: Array) -> Array:
        remainder: Array = places - popularity @ (popularity.T @ (places * root)) / root
        return remainder

    per_rating = 1 / np.maximum(votes.ratings.user_counts, 1).astype(np.float32)[:, None]
    places = np.random.default_rng(0).normal(size=(len(counts), votes.config.rank))
    for _ in range(3):
        basis = np.linalg.qr(without_popularity(places) * root)[0] / root
        people = votes.pattern.sum_by_user(basis) * per_rating
        places = votes.pattern.sum_by_item(people) / (counts + votes.config.reliable_ratings)[:, None]
    places = without_popularity(places)
    lengths = np.maximum(np.linalg.norm(places, axis=1), 1e-12)
    places *= (np.sqrt(counts / (counts + votes.config.reliable_ratings)) / lengths)[:, None]
    return without_popularity(places).astype(np.float32)
