"""A fit of part of the ratings, by which settings are chosen and quality is measured."""

from dataclasses import dataclass
from typing import NamedTuple, Self
from zlib import crc32

import numpy as np

from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.kernels.arrays import Array, Doubles, Numbers
from rmfnl.solver.objective.predictor import Predictor

FEWEST_RATINGS = 100
# Telling settings apart takes about this many held-out ratings, so a small upload is split several times.
ENOUGH_HELD_OUT = 5000
MOST_HELD_OUT = 100_000
# Larger uploads are tried on a sample of users that has this many ratings. The sampled users keep all of
# theirs, so only the items lose evidence: the sample grows, up to a fifth, until the average item has enough.
TRIED_WHOLE = 2_000_000
ENOUGH_PER_ITEM = 300
MOST_LATEST = 5
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Split:
    """Parts of the ratings, which all keep their numbering. `share` of the users have any cells in them.

    `training` shares no cell with the other two. `random` scores predictions. `latest` scores lists: it is
    the end of some users' histories if there are times, and otherwise the same as `random`.
    """

    training: Ratings
    random: Ratings
    latest: Ratings
    share: float

    @classmethod
    def of(cls, ratings: Ratings, seed: int, *, sparing: bool = False) -> Self:
        """Hold out a tenth of the ratings, or a fifth of fewer than 2,000, and at most MOST_HELD_OUT.

        A `sparing` split never takes more than a tenth, for a matrix that may have few cells to spare.
        """
        generator = np.random.default_rng([seed, 1])
        share = tried_share(ratings)
        if share < 1:
            sampled = generator.random(len(ratings.users)) < share
            sampled[generator.choice(np.flatnonzero(ratings.user_counts))] = True
            ratings = ratings.select(np.repeat(sampled, ratings.user_counts))
        part = 0.2 if len(ratings) < 2000 and not sparing else 0.1
        wanted = max(int(min(part * len(ratings), MOST_HELD_OUT)), 1)
        held = _drawn(ratings, wanted, seed)
        random = ratings.select(held)
        late = _latest(ratings, wanted // 2, generator)
        if late is None:
            return cls(ratings.select(~held), random, random, share)
        return cls(ratings.select(~(held | late)), random, ratings.select(late), share)

    @classmethod
    def folds(cls, ratings: Ratings, seed: int, *, most: int, sparing: bool = False) -> list[Self]:
        """Return independent splits, at most so many, that hold out about ENOUGH_HELD_OUT cells in all."""
        first = cls.of(ratings, seed, sparing=sparing)
        count = min(round(ENOUGH_HELD_OUT / len(first.random)), most)
        return [first, *(cls.of(ratings, fold_seed(seed, n), sparing=sparing) for n in range(1, count))]

    @property
    def pairs(self) -> tuple[Numbers, Numbers]:
        """The user and the item of each cell of `random`."""
        return self.random.user_numbers(), self.random.item_numbers

    @property
    def weights(self) -> Doubles:
        """The weight of each cell of `random`. They are above zero, so that they can be averaged over."""
        given = self.random.weights
        return np.ones(len(self.random)) if given is None else given.astype(np.float64) + 1e-30


class Trial(NamedTuple):
    """A split, and the rating model of its training part in the caller's units."""

    split: Split
    predictor: Predictor


def fold_seed(seed: int, number: int) -> int:
    """Return a seed for one fold that no other fold has, whatever its job's seed."""
    return seed + 2**32 * number


def tried_share(ratings: Ratings) -> float:
    """Return the share of the users whose ratings a search tries."""
    wanted = max(TRIED_WHOLE, min(ENOUGH_PER_ITEM * len(ratings.items), len(ratings) / 5))
    return min(wanted / max(len(ratings), 1), 1.0)


def _drawn(ratings: Ratings, count: int, seed: int) -> Array:
    """Mark `count` cells by a hash of their ids.

    A draw by position would change throughout with one more rating, and the tuned settings with it, which
    would let a few accounts move everyone's lists.
    """
    users, items = (
        np.fromiter((crc32(id.encode(errors="surrogatepass")) for id in ids), np.uint64, len(ids))
        for ids in (ratings.users, ratings.items)
    )
    keys = np.repeat(users << np.uint64(32), ratings.user_counts)
    keys |= items[ratings.item_numbers]
    keys += np.uint64(seed * int(_GOLDEN_RATIO) % 2**64)
    keys *= _GOLDEN_RATIO
    keys ^= keys >> np.uint64(32)
    keys *= _GOLDEN_RATIO
    # The keys are uniform, so the lowest lie below a bound that few others do.
    low = np.flatnonzero(keys < min(2**64 * (count + count // 10) // len(keys), 2**64 - 1))
    low = low if len(low) > count else np.arange(len(keys))
    drawn = np.zeros(len(ratings), bool)
    drawn[low[np.argpartition(keys[low], count)[:count]]] = True
    return drawn


def _latest(ratings: Ratings, most: int, generator: np.random.Generator) -> Array | None:
    """Mark the last third, or MOST_LATEST, of random users' ratings, until about `most` are marked."""
    if ratings.times is None:
        return None
    quotas = np.minimum(ratings.user_counts // 3, MOST_LATEST)
    order = generator.permutation(len(quotas))
    quotas[order[quotas[order].cumsum() > most]] = 0
    cells = np.flatnonzero(np.repeat(quotas > 0, ratings.user_counts))
    if not len(cells):
        return None
    counts, quotas = ratings.user_counts[quotas > 0], quotas[quotas > 0]
    times = np.nan_to_num(ratings.times[cells], nan=-np.inf)
    # Shuffled first, or ties in time would go to the highest item numbers.
    shuffled = generator.permutation(len(cells))
    users = np.repeat(np.arange(len(counts)), counts)
    by_time = shuffled[np.lexsort((times[shuffled], users[shuffled]))]
    from_end = np.repeat(counts.cumsum(), counts) - np.arange(len(cells))
    late = np.zeros(len(ratings), bool)
    late[cells[by_time[from_end <= np.repeat(quotas, counts)]]] = True
    return late
