"""An order in which to look at users, whether or not a campaign was found."""

import numpy as np

from rmfnl.solver.campaigns.scale import BANDS
from rmfnl.solver.campaigns.votes import Votes
from rmfnl.solver.kernels.arrays import Array

# Means are taken as if there were also this many average ratings.
_PRIOR_RATINGS = 2


def suspicion(votes: Votes) -> Array:
    """Return, from 0 to 1, how far each user is inside a circle of accounts that vote at one extreme.

    Paid raters agree with each other, so their distance from a model says little, and one of them looks
    like any enthusiast. But they keep meeting on their clients' items. So the share of hits is propagated
    two steps over the graph of users and items: from a user's fellow raters, and from theirs in turn.
    """
    sizes, bands = votes.ratings.user_counts, BANDS[:2]
    per_rater = 1 / (votes.ratings.item_counts - 1 + _PRIOR_RATINGS)
    own_weights = votes.sum_by_zone(votes.rows, per_rater)
    # From here on there is a column for each band.
    hits = np.column_stack([band.total(votes.tallies) for band in bands])
    prior = _PRIOR_RATINGS * hits.sum(axis=0) / len(votes.ratings)

    def others_mean(item_totals: Array, own_part: Array) -> Array:
        """Average over each user's items a mean over each item's other raters."""
        totals = votes.pattern.sum_by_user((item_totals + prior) * per_rater[:, None])
        means: Array = (totals - own_part + prior) / (sizes + _PRIOR_RATINGS)[:, None]
        return means

    one_step = others_mean(hits, np.column_stack([band.total(own_weights) for band in bands]))
    own_part = one_step * own_weights.sum(axis=1, keepdims=True)
    excesses = [
        two_steps - np.mean(two_steps[sizes > 0])
        for two_steps in others_mean(votes.pattern.sum_by_item(one_step), own_part).T
    ]
    # A circle that sinks also lacks top ratings, so its excess counts twice to make up for that.
    scores = excesses[0] + 2 * np.maximum(excesses[1], 0)
    return np.where(sizes > 0, (1 + scores) / 2, 0).clip(0, 1)
