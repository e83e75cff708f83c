"""From ratings to a model of what people choose."""

from typing import Any, NamedTuple

import numpy as np

from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.kernels.arrays import Floats
from rmfnl.solver.objective.stage import Stage
from rmfnl.solver.objective.trial import Trial
from rmfnl.solver.relevance.batches import Progress
from rmfnl.solver.relevance.histories import Histories
from rmfnl.solver.relevance.liking import Scale
from rmfnl.solver.relevance.links import LinkFit, with_earlier
from rmfnl.solver.relevance.neighbours import most_neighbours
from rmfnl.solver.relevance.pattern import Pattern, sketch
from rmfnl.solver.relevance.relevance import Relevance, prior_of
from rmfnl.solver.relevance.tuning import CANDIDATES, USUAL_RECENCY, Hyperparameters, Tuned, Tuner, exceeds
from rmfnl.solver.settings import Settings

NEIGHBOURS = 128
_PREFIX = "relevance_"
# Shares of the stage's work: the links of the trial's ratings, and scoring lists by them.
_TRIAL_SHARE, _TUNING_SHARE = 0.35, 0.15
_BYTES_PER_RATING = 48
# In tuning a neighbour has a number, three weights, and a link for each weight.
_BYTES_PER_NEIGHBOUR = 40
_BYTES_PER_ID = 150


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
    progress = Progress(stage)
    scale = Scale.of(ratings)
    fixed = (_own(earlier.settings) if earlier else {}) | _own(settings)
    most = fixed.pop("neighbors", NEIGHBOURS)
    parameters = Hyperparameters(recency=0.0 if ratings.times is None else USUAL_RECENCY)._replace(**fixed)
    candidates = {name: values for name, values in _candidates(ratings).items() if name not in fixed}
    tuner = None
    if trial and not _rated_everything(ratings) and not stage.expired():
        tuner = Tuner(trial.split, scale, progress)
        penalties = [parameters.regularization, *sorted(candidates.get("regularization", ()))]
        if not (len(tuner.users) and tuner.fit_links(penalties, most, _TRIAL_SHARE)):
            tuner = None
    linked = parameters.regularization, most
    if (
        earlier
        and (earlier.settings.relevance_regularization, earlier.settings.relevance_neighbors) != linked
    ):
        earlier = None
    share = 1 - _TRIAL_SHARE - _TUNING_SHARE if tuner else 1.0
    draft = _Draft(ratings, earlier, most, progress, 0.7 * share)
    # Nothing before this needs the rating model, which may still be on its way.
    tuned = None
    if trial and tuner:
        start = parameters._replace(recency=0.0) if "recency" in candidates else parameters
        tuned = tuner.tune(trial.predictor, start, candidates, _TUNING_SHARE)
        parameters, tuner = tuned.parameters, None
    relevance, complete = draft.finish(scale, parameters, 0.3 * share)
    used = {_PREFIX + name: value for name, value in (*parameters._asdict().items(), ("neighbors", most))}
    progress.advance(1.0)
    warnings = _warnings(ratings, tuned, complete)
    if tuned is None:
        return Fitted(relevance, used, None, None, warnings)
    return Fitted(relevance, used, float(tuned.gains.mean()), float(tuned.popular_gains.mean()), warnings)


def is_complete(settings: Settings) -> bool:
    """Whether the settings leave nothing of this model to tune."""
    return _own(settings).keys() >= set(Hyperparameters._fields)


def memory_needed(ratings: Ratings, settings: Settings) -> int:
    """Return an upper estimate of the fit's peak, in bytes beyond the ratings' and the rating model's."""
    neighbours = most_neighbours(len(ratings), len(ratings.items), settings.relevance_neighbors or NEIGHBOURS)
    ids = len(ratings.items) + len(ratings.users)
    return _BYTES_PER_RATING * len(ratings) + _BYTES_PER_NEIGHBOUR * neighbours + _BYTES_PER_ID * ids


def _own(settings: Settings) -> dict[str, Any]:
    given = settings.given().items()
    return {name.removeprefix(_PREFIX): value for name, value in given if name.startswith(_PREFIX)}


def _candidates(ratings: Ratings) -> dict[str, tuple[float, ...]]:
    """Leave out the settings that cannot change these ratings' lists."""
    idle = {"recency"} if ratings.times is None else set()
    idle |= {"steepness", "emphasis"} if ratings.all_equal else set()
    return {name: values for name, values in CANDIDATES.items() if name not in idle}


def _rated_everything(ratings: Ratings) -> bool:
    """Whether most users have no item left to list. A trial could then list only what it held out."""
    complete = np.count_nonzero(ratings.user_counts == len(ratings.items))
    return bool(2 * complete > np.count_nonzero(ratings.user_counts))


class _Draft:
    """The part of the model that no tuned setting changes."""

    def __init__(
        self, ratings: Ratings, earlier: Earlier | None, most: int, progress: Progress, share: float
    ) -> None:
        pool = progress.stage.pool
        self._histories = Histories(ratings, pool)
        self._present = sketch(self._histories.rows, ratings.users, len(ratings.items), pool)
        pattern = Pattern.of(self._histories.rows, len(ratings.items), pool)
        self._sketches, drifts = np.zeros_like(self._present), None
        self._earlier = earlier
        if earlier:
            self._numbers = numbers = ratings.items.numbers(earlier.ratings.items)
            self._sketches[numbers[numbers >= 0]] = earlier.relevance.sketches[numbers >= 0]
            drifts = _drifts(self._sketches, self._present, pattern.norms)
        self._fit = LinkFit(pattern, most, progress, share, drifts)

    def finish(self, scale: Scale, parameters: Hyperparameters, share: float) -> tuple[Relevance, bool]:
        """Return the model, and whether the time limit let it be finished."""
        fit, sketches, chosen = self._fit, self._sketches, self._fit.norms > 0
        (links,) = fit.links([parameters.regularization], share, chosen)
        if fit.exact:
            sketches[fit.targets] = self._present[fit.targets]
        sketches[~chosen] = 0
        if self._earlier:
            kept = chosen.copy()
            kept[fit.targets] = False
            numbers = np.where(chosen[self._numbers], self._numbers, -1)
            links = with_earlier(links, self._earlier.relevance.links, numbers, kept)
        weighted = self._histories.weighted(scale, parameters.recency, parameters.emphasis)
        prior = prior_of(fit.norms, parameters.popularity)
        liking = scale, parameters.steepness, parameters.emphasis
        return Relevance(weighted, links, prior, sketches, *liking), fit.complete


def _drifts(before: Floats, now: Floats, norms: Floats) -> Floats:
    """How far each item's column has moved since its links were fitted, as a share of its squared length."""
    drifts: Floats = np.mean((now - before) ** 2, axis=1) / np.maximum(norms**2, np.float32(1e-20))
    return drifts


def _warnings(ratings: Ratings, tuned: Tuned | None, complete: bool) -> list[str]:
    warnings = []
    if ratings.all_equal:
        warnings.append(
            "All the ratings are equal, so this is taken as a log of choices: ask for lists with "
            "by=relevance. Its predictions mean nothing."
        )
    if _rated_everything(ratings):
        warnings.append(
            "Most users have a value for every item, so their lists are empty unless you ask with "
            "include_seen=true. The quality of lists was not measured."
        )
    if not complete:
        warnings.append(
            "The time limit cut the relevance model short, so its lists lean on bestsellers; "
            "raise time_limit."
        )
    if tuned and exceeds(tuned.popular_gains, tuned.gains, 2.0):
        warnings.append(
            f"Lists by relevance did worse than a list of bestsellers on held-out ratings (NDCG@10 "
            f"{tuned.gains.mean():.3f} against {tuned.popular_gains.mean():.3f}); check that the user and "
            "item columns are the right ones."
        )
    return warnings
