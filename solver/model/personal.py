"""The last step of a fit. It changes what single users get, and nothing that users share."""

from dataclasses import replace

import numpy as np

from rmfnl.solver.kernels.arrays import Array
from rmfnl.solver.kernels.sparse import CompressedRows, rows_of, starts_of
from rmfnl.solver.kernels.threads import Pool
from rmfnl.solver.model.foldin import fold_in, trained_taste
from rmfnl.solver.model.model import Model
from rmfnl.solver.model.outliers import distrust_threshold
from rmfnl.solver.relevance.dislikes import Dislikes
from rmfnl.solver.relevance.histories import Histories, places_of

# If the fit distrusts more than this share of the dislikes, they are damage rather than surprising opinions.
_DAMAGED_SHARE = 1 / 3


def personalized(model: Model) -> Model:
    """Give discounted ratings back to their own authors, and keep dislikes from steering lists."""
    authors = np.zeros(len(model.users), bool)
    if model.campaigns is not None:
        authors[rows_of(model.ratings.starts, model.campaigns.discounted)] = True
    if authors.any():
        model = _refitted(model, authors)
    if (relevance := model.relevance) is None:
        return model
    histories = relevance.histories
    if authors.any():
        own = model.ratings.select(np.repeat(authors, model.ratings.user_counts))
        recency = model.settings.relevance_recency or 0.0
        whole = Histories(own, Pool()).weighted(relevance.scale, recency, relevance.emphasis)
        histories = _with_rows(histories, whole, authors)
    dislikes = Dislikes.of(model.ratings)
    histories = _without_dislikes(model, histories, dislikes)
    return replace(model, relevance=replace(relevance, histories=histories, dislikes=dislikes))


def _refitted(model: Model, users: Array) -> Model:
    """Fit the users in a mask to all their ratings, with the items fixed."""
    ratings, biases, factors = model.ratings, model.user_biases.copy(), model.user_factors.copy()
    for user in np.flatnonzero(users).tolist():
        cells = np.arange(ratings.starts[user], ratings.starts[user + 1])
        cells = cells if ratings.weights is None else cells[ratings.weights[cells] > 0]
        biases[user], factors[user] = fold_in(
            model, ratings.item_numbers[cells], ratings.values[cells], trained_taste(model, user)
        )
    return replace(model, user_biases=biases, user_factors=factors)


def _with_rows(old: CompressedRows, new: CompressedRows, replaced: Array) -> CompressedRows:
    """Take the rows in the mask `replaced` from `new`, whose other rows are empty."""
    counts = np.where(replaced, np.diff(new.starts), np.diff(old.starts))
    is_new, kept = np.repeat(replaced, counts), np.repeat(~replaced, np.diff(old.starts))
    columns, values = np.empty(len(is_new), np.int32), np.empty(len(is_new), np.float32)
    columns[is_new], values[is_new] = new.columns, new.values
    columns[~is_new], values[~is_new] = old.columns[kept], old.values[kept]
    return CompressedRows.of(starts_of(counts), columns, values)


def _without_dislikes(model: Model, histories: CompressedRows, dislikes: Dislikes) -> CompressedRows:
    """Set their weights to zero. Where many low values are damage, those still show what the user chose."""
    ratings = model.ratings
    cells = np.flatnonzero(ratings.values < dislikes.mild)
    counts = np.diff(cells.searchsorted(ratings.starts))
    users = np.repeat(np.arange(len(counts)), counts)
    ignored = dislikes.ignored(ratings.values[cells], (ratings.user_counts - counts)[users])
    damaged = ignored & (model.weights[cells] < distrust_threshold(model))
    if model.campaigns is not None:
        damaged &= ~np.isin(cells, model.campaigns.discounted)
    if damaged.sum() > _DAMAGED_SHARE * ignored.sum():
        ignored &= ~damaged
    values = histories.values.copy()
    values[places_of(histories, users[ignored], ratings.item_numbers[cells[ignored]])] = 0
    return CompressedRows.of(histories.starts, histories.columns, values)
