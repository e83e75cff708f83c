"""Generated sites, and the search run on them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.campaigns import simulation
from rmfnl.solver import Ratings, Settings
from rmfnl.solver.campaigns.scale import Scale
from rmfnl.solver.campaigns.search import DEFAULTS, Findings, find_campaigns
from rmfnl.solver.campaigns.votes import Votes
from rmfnl.solver.kernels.threads import Pool
from rmfnl.solver.objective.stage import Stage

site = cache(simulation.site)


class Search(NamedTuple):
    ratings: Ratings
    findings: Findings

    @property
    def named(self):
        return {int(self.ratings.users[user]) for user in self.findings.report.members[:, 1]}

    @property
    def targets(self):
        return {int(self.ratings.items[item]) for item in self.findings.report.targets[:, 1]}

    @property
    def discounted(self):
        """The pairs of a user and an item that are left out."""
        cells = self.findings.report.discounted
        users = np.array(self.ratings.users, int)[self.ratings.user_numbers()[cells]]
        items = np.array(self.ratings.items, int)[self.ratings.item_numbers[cells]]
        return set(zip(users.tolist(), items.tolist(), strict=True))


def votes_of(ratings):
    return Votes(ratings, Scale.of(ratings), DEFAULTS, Pool())


def search(table, *, threads=1, config=DEFAULTS, **settings):
    ratings = table if isinstance(table, Ratings) else simulation.ratings_of(table)
    with Pool(threads) as pool:
        return Search(
            ratings, find_campaigns(ratings, Settings(campaigns="discount", **settings), Stage(pool), config)
        )
