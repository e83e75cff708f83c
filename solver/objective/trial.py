"""A fit of part of the ratings, by which settings are chosen and quality is measured."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from solver.data.ratings import Ratings
from solver.kernels.arrays import Array
from solver.objective.predictor import Predictor

FEWEST_RATINGS = 100
MOST_HELD_OUT = 100_000
# Larger uploads are tried on a sample of users: this many ratings or a fifth, whichever is more.
TRIED_WHOLE = 2_000_000
MOST_LATEST = 5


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
    def of(cls, ratings: Ratings, seed: int) -> Self:
        """Hold out a tenth of the ratings, or a fifth of fewer than 2,000, and at most MOST_HELD_OUT."""
        generator = np.random.default_rng([seed, 1])
        share = min(max(TRIED_WHOLE / len(ratings), 0.2), 1.0)
        if share < 1:
            sampled = generator.random(len(ratings.users)) < share
            sampled[generator.choice(np.flatnonzero(ratings.user_counts))] = True
            ratings = ratings.select(np.repeat(sampled, ratings.user_counts))
        wanted = int(min((0.2 if len(ratings) < 2000 else 0.1) * len(ratings), MOST_HELD_OUT))
        held = np.zeros(len(ratings), bool)
        held[generator.integers(0, len(ratings), wanted)] = True
        random = ratings.select(held)
        late = _latest(ratings, wanted // 2, generator)
        if late is None:
            return cls(ratings.select(~held), random, random, share)
        return cls(ratings.select(~(held | late)), random, ratings.select(late), share)


class Trial(NamedTuple):
    """A split, and the rating model of its training part in the caller's units."""

    split: Split
    predictor: Predictor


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
