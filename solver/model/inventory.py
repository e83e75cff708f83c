"""What a model's lists need, prepared once."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from rmfnl.solver.kernels.arrays import Doubles, Numbers
from rmfnl.solver.model.eligibility import Eligibility
from rmfnl.solver.model.index import Found, Index, lengths_of
from rmfnl.solver.model.model import Model
from rmfnl.solver.relevance.recommender import Recommender


class Inventory:
    """`by_rating` searches by item bias + vector · item factors.

    `recommender` is None if the model has no relevance model.
    """

    def __init__(self, model: Model) -> None:
        self._user_factors, items = model.user_factors, len(model.items)
        usual = float(lengths_of(model.user_factors).mean())
        self.by_rating = Index.of(
            model.item_factors, np.ones(items), model.item_biases, model.ratings.item_counts, usual
        )
        self.ids = tuple(model.items)
        self.titles: tuple[str | None, ...] = (None,) * items
        if table := model.ratings.item_table:
            self.titles = tuple(description.title for description in table.descriptions)
        self.tagged = table.tagged if table else {}
        self.eligibility = Eligibility(model.ratings)
        self.recommender = None
        if model.relevance:
            discounted = model.campaigns.discounted if model.campaigns else np.empty(0, np.int64)
            self.recommender = Recommender(model.relevance, model.ratings, model.predictor, discounted)

    @cached_property
    def average_user(self) -> Doubles:
        """The mean of the users' factors."""
        mean: Doubles = self._user_factors.mean(axis=0, dtype=np.float64)
        return mean

    def nearest(self, item: int, n: int, barred: Numbers) -> Found:
        """Search by cosine, which is 0 where either item's factors are all zero."""
        index = self._by_cosine
        return index.best(index.factors[item] * index.scales[item], n, barred)

    @cached_property
    def _by_cosine(self) -> Index:
        lengths = lengths_of(factors := self.by_rating.factors)
        inverses = 1 / np.where(lengths > 0, lengths, np.inf)
        return Index.of(factors, inverses, np.zeros(len(factors)), self.by_rating.counts, 1.0)


_inventories: WeakKeyDictionary[Model, Inventory] = WeakKeyDictionary()


def inventory_of(model: Model) -> Inventory:
    """Return the model's inventory, which is built on first use and lives as long as the model."""
    return _inventories.get(model) or _inventories.setdefault(model, Inventory(model))
