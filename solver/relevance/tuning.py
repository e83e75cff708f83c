"""Choosing the settings of lists on held-out ratings, and measuring the lists against bestsellers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.kernels.arrays import Array, Doubles, frozen
from rmfnl.solver.kernels.sparse import CompressedRows
from rmfnl.solver.objective.predictor import Predictor
from rmfnl.solver.objective.trial import Split
from rmfnl.solver.relevance.batches import Progress
from rmfnl.solver.relevance.histories import LONGEST_HISTORY, Histories
from rmfnl.solver.relevance.liking import Scale
from rmfnl.solver.relevance.links import LinkFit
from rmfnl.solver.relevance.pattern import Pattern
from rmfnl.solver.relevance.relevance import prior_of
from rmfnl.solver.relevance.search import best_items


class Hyperparameters(NamedTuple):
    """The settings that are tuned, without their prefix. The defaults are near the best on most data."""

    recency: float = 0.0
    regularization: float = 30.0
    popularity: float = 0.01
    steepness: float = 1.5
    emphasis: float = 0.1


# Tried one setting at a time, in this order. The curve is never flat, or lists would fill with the disliked.
CANDIDATES = {
    "recency": (0.05, 0.2, 0.8),
    "regularization": (200.0, 5.0),
    "popularity": (0.001, 0.1),
    "steepness": (1.0, 2.5),
    "emphasis": (0.0, 0.3),
}
# For times that there is no trial to tune on.
USUAL_RECENCY = 0.1
MOST_USERS = 2000
# A list's cost follows its user's ratings. Values start on users with so many in all, or such a share.
_TRIED_RATINGS, _TRIED_SHARE = 150_000, 0.15
# On such a share of those users a value must lead by so many standard errors, and in the end by one on all.
_HURDLES = ((0.25, -0.5), (0.5, 0.0), (1.0, 0.5))
_FEWEST_USERS = 250
# A top ten seldom depends on an item's weaker links, or on links to the rarest items, so tuning has neither.
_MOST_LINKS, _LINKED_SHARE = 64, 0.98
_LENGTH = 10
_DISCOUNTS = 1 / np.log2(np.arange(_LENGTH) + 2)
_USERS_PER_TASK = 125


class Tuned(NamedTuple):
    """The settings, and each held-out user's NDCG@10 under them and for a list of bestsellers."""

    parameters: Hyperparameters
    gains: Doubles
    popular_gains: Doubles


@dataclass
class _Lists:
    """Settings, their model as `best_items` takes it, and the scores of the users that it has had so far.

    `net` is NDCG@10 with a disliked hit costing what a liked one gains.
    """

    parameters: Hyperparameters
    arguments: tuple[Any, ...]
    ndcg: Doubles = field(default_factory=lambda: np.zeros(0))
    net: Doubles = field(default_factory=lambda: np.zeros(0))


class Tuner:
    """Scores lists for a random sample of the `users` who liked something in the held-out part."""

    def __init__(self, split: Split, scale: Scale, progress: Progress) -> None:
        self._training, self._scale, self._progress = split.training, scale, progress
        held = split.latest
        labels = scale.labels(held.values) * (1 if held.weights is None else held.weights > 0)
        liked = held.select(labels > 0).user_counts
        users = np.flatnonzero((liked > 0) & (split.training.user_counts > 0))
        generator = np.random.default_rng([progress.stage.seed, 2])
        self.users = users = generator.permutation(users)[:MOST_USERS]
        self._ideal = np.cumsum(_DISCOUNTS)[np.minimum(liked[users], _LENGTH) - 1]
        verdicts = _rows(held, users, labels).tocoo()
        # Each held-out cell's number, and last a number that no cell has.
        cells = np.ravel_multi_index(verdicts.coords, verdicts.shape)
        self._cells = np.append(cells, len(users) * len(held.items))
        self._verdicts = np.append(verdicts.data, 0)
        seen = _rows(split.training, users)
        if split.latest is not split.random:
            # Ratings held out for the other measure came earlier, so a list would not offer them again.
            seen = seen + (_rows(split.random, users) > _rows(split.latest, users))
        self._seen = frozen(seen.indptr, np.int64), frozen(seen.indices, np.int32)

    def fit_links(self, penalties: Sequence[float], most_neighbours: int, share: float) -> bool:
        """Fit the links that these users' lists follow. Return whether there was time for all."""
        training, pool = self._training, self._progress.stage.pool
        pattern = Pattern.of(Histories(training, pool).rows, len(training.items), pool)
        fit = LinkFit(pattern, most_neighbours, self._progress, 0.5 * share)
        cells = pattern.columns.starts
        fit.targets = fit.targets[: cells.searchsorted(_LINKED_SHARE * cells[-1])]
        del pattern
        sources = np.zeros(len(training.items), bool)
        sources[self._seen[1]] = True
        links = fit.links(penalties, 0.5 * share, sources, _MOST_LINKS)
        self._links, self._norms = dict(zip(penalties, links, strict=True)), fit.norms
        return fit.complete

    def tune(
        self,
        predictor: Predictor,
        start: Hyperparameters,
        candidates: Mapping[str, tuple[float, ...]],
        share: float,
    ) -> Tuned:
        """Tune by coordinate search with the one-standard-error rule."""
        biases = predictor.user_biases[self.users], predictor.item_biases
        factors = predictor.user_factors[self.users], predictor.item_factors
        predictor = Predictor.of(predictor.offset, biases, factors)
        weighted = lru_cache(1)(Histories(self._training, self._progress.stage.pool, self.users).weighted)

        def lists(parameters: Hyperparameters) -> _Lists:
            histories = weighted(self._scale, parameters.recency, parameters.emphasis)
            prior = prior_of(self._norms, parameters.popularity)
            curve = self._scale.mean, self._scale.slope(parameters.steepness)
            links = self._links[parameters.regularization]
            return _Lists(parameters, (*histories, *links, prior, *curve, *predictor))

        costs = np.minimum(self._training.user_counts[self.users], LONGEST_HISTORY).cumsum()
        users = np.count_nonzero(costs <= max(_TRIED_RATINGS, _TRIED_SHARE * len(self._training)))
        hurdles = [(max(int(part * users), _FEWEST_USERS), lead) for part, lead in _HURDLES]
        best = lists(start)
        for name, values in candidates.items():
            if self._progress.stage.expired():
                break
            tried = [lists(best.parameters._replace(**{name: value})) for value in values]
            for count, lead in (*hurdles, (MOST_USERS, 1.0)):
                self._score([best, *tried], count)
                tried = [each for each in tried if exceeds(each.net, best.net[: len(each.net)], lead)]
            best = max(tried, key=lambda each: each.net.mean(), default=best)
            self._progress.advance(share / len(candidates))
        nothing = CompressedRows.of(np.zeros(len(self.users) + 1), np.zeros(0), np.zeros(0))
        counts = frozen(self._training.item_counts + 0.5, np.float32)
        bestsellers = _Lists(start, (*nothing, *nothing, counts, 0.0, 0.0, *predictor))
        self._score([best, bestsellers], MOST_USERS)
        return Tuned(best.parameters, best.ndcg, bestsellers.ndcg)

    def _score(self, models: list[_Lists], users: int) -> None:
        """Score each model's lists up to so many users."""
        users = min(users, len(self.users))
        barred = frozen([], np.int32), *self._seen

        def listed(model: _Lists, first: int) -> Array:
            return best_items(first, min(first + _USERS_PER_TASK, users), _LENGTH, *barred, *model.arguments)

        tasks = [
            (model, first) for model in models for first in range(len(model.net), users, _USERS_PER_TASK)
        ]
        found = self._progress.stage.pool.map(lambda task: self._gains(task[1], listed(*task)), tasks)
        for (model, _), (ndcg, net) in zip(tasks, found, strict=True):
            model.ndcg, model.net = np.append(model.ndcg, ndcg), np.append(model.net, net)

    def _gains(self, first: int, lists: Doubles) -> tuple[Doubles, Doubles]:
        users, items = np.arange(first, first + len(lists)), lists[:, :, 0].astype(np.int64)
        cells = users[:, None] * len(self._norms) + items
        places = self._cells.searchsorted(cells)
        labels = self._verdicts[places] * ((self._cells[places] == cells) & (items >= 0))
        return (labels > 0) @ _DISCOUNTS / self._ideal[users], labels @ _DISCOUNTS / self._ideal[users]


def exceeds(gains: Doubles, others: Doubles, standard_errors: float) -> bool:
    """Whether the first scores are higher by this many standard errors of the paired difference."""
    differences = gains - others
    return bool(differences.mean() > standard_errors * differences.std() / np.sqrt(len(differences)))


def _rows(ratings: Ratings, users: Array, values: Array | None = None) -> Any:
    """Return a SciPy matrix of these users' ratings, with a small whole number for each or else 1."""
    values = np.ones(len(ratings), np.int8) if values is None else values
    rows = CompressedRows.of(ratings.starts, ratings.item_numbers, values, dtype=np.int8)
    return rows.matrix(len(ratings.items))[users]
