"""Compile the kernels ahead of the first job."""

import numpy as np

from rmfnl.solver.campaigns.search import find_campaigns
from rmfnl.solver.data.ratings import Holdout, Ratings
from rmfnl.solver.fitting import fit
from rmfnl.solver.kernels.threads import Pool
from rmfnl.solver.objective.stage import Stage
from rmfnl.solver.relevance.histories import LONGEST_HISTORY, Histories
from rmfnl.solver.settings import Settings


def warm_up() -> None:
    """Compile or load every kernel of the default method. Processes forked afterwards inherit them."""
    warm_up_default()
    _search_for_campaigns()
    # A history that is too long is cut by a kernel of its own.
    many = np.arange(LONGEST_HISTORY + 1)
    Histories(Ratings.from_columns(0 * many, many, many), Pool())
    for settings in (Settings(init="spectral"), Settings(init="greedy", rank=1), Settings(ordered=True)):
        _fit(settings.filled(max_iterations=1, relevance=False, campaigns="off"))


def warm_up_default() -> None:
    """Compile or load only what star ratings need when they come with no settings."""
    _fit(Settings(model="variational"))


def _search_for_campaigns() -> None:
    """A campaign with times takes the search through all of its kernels."""
    users, items = np.divmod(np.arange(6000), 40)
    paid = (users < 20) & (items < 8)
    values = np.where(paid, 5, np.where(items < 8, 1, users * items % 5 + 1))
    kept = paid | ((users * 7 + items * 3) % 11 < 2)
    ratings = Ratings.from_columns(users[kept], items[kept], values[kept], times=1e9 + users[kept])
    find_campaigns(ratings, Settings(campaigns="discount"), Stage())


def _fit(settings: Settings) -> None:
    users, items = np.divmod(np.arange(1440), 12)
    values = np.round(2 * np.sin(users) * np.cos(items) + np.sin(users * items))
    kept = (users + items) % 3 > 0
    ratings = Ratings.from_columns(users[kept], items[kept], values[kept])
    fit(ratings, settings, holdout=Holdout.from_columns(users, items, values), threads=1).model.predict(0, 0)
