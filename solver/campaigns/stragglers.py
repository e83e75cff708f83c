"""Members that the tests missed: those who rated one target only, or fall just outside a window.

Once a group is known, it says where to look: on its targets, at its time and among profiles like its own.
"""

from collections.abc import Sequence

import numpy as np

from rmfnl.solver.campaigns.orderings import Ordering
from rmfnl.solver.campaigns.votes import VoteGroup, Votes


def with_stragglers(votes: Votes, group: VoteGroup, orderings: Sequence[Ordering]) -> VoteGroup:
    """Claim the open hits that lie among a group's own in some ordering, if hits are crowded there."""
    config, targets, found = votes.config, np.unique(votes.pattern.items_of(group.cells)), group.cells
    for ordering in orderings:
        cells, bins = votes.of_items(targets), ordering.bins_of(found)
        if np.mean(bins >= 0) < config.loose_agreement:
            continue
        # The group's stretch without its strays, and a margin. That by profile starts at the oddest account.
        first, last = np.quantile(bins[bins >= 0], [0.1, 0.9]).astype(int)
        start, end = (
            (0, last + (last - first) // 2) if ordering.trait else (2 * first - last, 2 * last - first)
        )
        start, end = max(start, 0), min(end + 1, len(ordering.edges) - 1)
        places = ordering.bins_of(cells)
        near = cells[(places >= start) & (places < end)]
        hits = votes.hits(group.band, near)
        expected = len(votes.hits(group.band, cells)) * (ordering.edges[end] - ordering.edges[start])
        # Honest raters with odd profiles may be generous too, so among those the hits must be most votes.
        if len(hits) >= max(config.crowding * expected, config.contrast * len(near) if ordering.trait else 0):
            votes.claim(hits)
            found = np.append(found, hits)
    if not (added := len(found) - len(group.cells)):
        return group
    reason = f"{group.reason} A similar time or profile adds {added:,} more, on weaker evidence."
    return group._replace(cells=found, reason=reason)
