"""From ratings to a model of what people choose."""

from typing import Any, NamedTuple

from solver.data.ratings import Ratings
from solver.objective.stage import Stage
from solver.objective.trial import Trial
from solver.relevance.relevance import Relevance
from solver.settings import Settings


class Earlier(NamedTuple):
    """A warm start's relevance model, the settings that it used and the ratings that it was given."""

    relevance: Relevance
    settings: Settings
    ratings: Ratings


class Fitted(NamedTuple):
    """The model, the settings that were used, and its NDCG@10 beside bestsellers' on held-out ratings."""

    relevance: Relevance | None
    settings: dict[str, Any]
    ndcg: float | None
    popular_ndcg: float | None
    warnings: list[str]


def fit_relevance(
    ratings: Ratings,
    settings: Settings,
    stage: Stage,
    *,
    trial: Trial | None,
    earlier: Earlier | None,
) -> Fitted:
    """Fit the model, and choose on the trial's split whatever neither the settings nor `earlier` fix."""
    return Fitted(None, {}, None, None, [])


def memory_needed(ratings: Ratings, settings: Settings) -> int:
    """Return an upper estimate of the fit's peak, in bytes beyond the ratings' and the rating model's."""
    return 0
