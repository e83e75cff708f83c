"""Compile the kernels ahead of the first job."""

import numpy as np

from solver.data.ratings import Holdout, Ratings
from solver.fitting import fit
from solver.settings import Settings


def warm_up() -> None:
    """Compile or load every kernel of the default method. Processes forked afterwards inherit them."""
    users, items = np.divmod(np.arange(600), 20)
    values = np.sin(users) * np.cos(items) + np.sin(users * items)
    ratings, holdout = Ratings.from_columns(users, items, values), Holdout.from_columns(users, items, values)
    for settings in (Settings(), Settings(init="spectral", max_iterations=1)):
        fit(ratings, settings, holdout=holdout, threads=1).model.predict(0, 0)
