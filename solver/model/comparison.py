"""Whether one model is fit to replace another.

No rating is new to both, and a model looks good on any that it has seen. So both are examined on ratings
that both have seen: a user's ratings are split, each model meets the user as a stranger with one part, and
is scored on the other. What leaks through the items favours whichever fits its ratings more closely, so
ratings that were really held out have the first word: they acquit a candidate, or show that it memorises.
Where the settings are what differs, both are fitted again to the same ratings and scored on the same others.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from solver.data import drift
from solver.data.changes import find_cells
from solver.data.ratings import Ratings
from solver.kernels.arrays import Doubles
from solver.model.model import Model
from solver.model.quality import Quality
from solver.model.ranking import recommend
from solver.objective.trial import FEWEST_RATINGS, Split
from solver.settings import Settings
from solver.settings.rating import RatingSettings

_FEWEST_RATINGS = 5
_MOST_RATINGS = 200
# Users are examined in rounds until the verdict is clear, which for a small update is after the first.
_ROUND = 12
_MOST_ROUNDS = 16
_ERROR_TOLERANCE = 0.05  # Of the ratings' mean absolute deviation.
_OVERFIT = 0.1  # By how much a held-out error may exceed that of biases alone.
_NDCG_TOLERANCE = 0.25  # Of the live model's NDCG.
_DISCOUNTS = 1 / np.log2(np.arange(2, 12))
# What a warm fit needs less of than a cold one, so that the two cannot be compared under it.
_BUDGETS = {"max_iterations", "time_limit", "restarts"}

Refit = Callable[[Ratings, Settings], Model]


class Contender(NamedTuple):
    """A model, and how its settings did on held-out ratings, if that was ever measured."""

    model: Model
    quality: Quality | None = None


class _Question(NamedTuple):
    given: list[tuple[str, float]]
    withheld: dict[str, float]
    others: list[str]  # What else the user has rated, which a list may offer without being wrong.


def objections(live: Contender, candidate: Contender, refit: Refit | None = None) -> list[str]:
    """Return why a fit of a whole export should not replace the live model, or nothing if it may.

    With `refit`, the candidate's settings are also tried against the live model's, which takes two fits.
    """
    old, new = live.model.ratings, candidate.model.ratings
    with np.errstate(all="ignore"):
        return drift.objections(old, new) or _regressions(live, candidate, refit)


def objections_to_update(
    live: Contender, candidate: Contender, arrived: Ratings | None, refit: Refit | None = None
) -> list[str]:
    """The same for changes to the live model itself. What they remove was asked for, and is no loss."""
    old, new = live.model.ratings, candidate.model.ratings
    with np.errstate(all="ignore"):
        broken = drift.misfits(old, arrived) + drift.revaluations(old, new) if arrived else []
        return broken or _regressions(live, candidate, refit)


def _regressions(live: Contender, candidate: Contender, refit: Refit | None) -> list[str]:
    return _worse_predictions(live, candidate, refit) + _worse_lists(live, candidate)


def _worse_predictions(live: Contender, candidate: Contender, refit: Refit | None) -> list[str]:
    if live.model.ratings.all_equal:
        return []
    values = live.model.ratings.values[:: 1 + len(live.model.ratings) // 10_000]
    tolerance = _ERROR_TOLERANCE * float(np.abs(values - np.median(values)).mean())
    if refit and len(candidate.model.ratings) >= FEWEST_RATINGS:
        theirs, own = _rematch(live.model, candidate.model, refit)
        if (own - theirs).mean() - tolerance > 2 * _standard_error(own - theirs):
            return [
                f"Its predictions are worse: a mean error of {own.mean():.3g} with its settings against "
                f"{theirs.mean():.3g} with the live model's, on ratings that neither fit saw."
            ]
        if (theirs - own).mean() > tolerance:  # The live model may be one that memorises.
            return []
    if held_out := candidate.quality:
        # Each model held out other ratings, so errors count relative to a baseline's on the same ones.
        before = _relative_error(live.quality) if live.quality else 1.0
        after = _relative_error(held_out)
        if after <= before:
            return []
        if after > max(before, 1) + _OVERFIT + 2 / np.sqrt(held_out.count):
            return [
                f"Its predictions are worse than user and item biases alone: an RMSE of {held_out.rmse:.3g} "
                f"against {held_out.baselines.biases_rmse:.3g}, on ratings that it did not see."
            ]
    if (means := _examine(live.model, candidate.model, _error, lambda _: tolerance)) is None:
        return []
    return [
        f"Its predictions are worse: a mean error of {means[1]:.3g} against the live model's "
        f"{means[0]:.3g}, on the same users' ratings."
    ]


def _rematch(live: Model, candidate: Model, refit: Refit) -> list[Doubles]:
    """Fit most of the candidate's ratings with each model's settings, and return the errors on the rest."""
    split = Split.of(candidate.ratings, 0)
    pairs = split.random.user_numbers(), split.random.item_numbers
    errors = []
    for model in (live, candidate):
        own = model.settings.model_dump(include=RatingSettings.model_fields.keys() - _BUDGETS)
        settings = Settings(**own, time_limit=model.settings.time_limit, campaigns="off", relevance=False)
        errors.append(np.abs(refit(split.training, settings).predict_numbers(*pairs) - split.random.values))
    return errors


def _standard_error(values: Doubles) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))


def _relative_error(quality: Quality) -> float:
    return quality.rmse / quality.baselines.biases_rmse if quality.baselines.biases_rmse else 1.0


def _worse_lists(live: Contender, candidate: Contender) -> list[str]:
    if live.model.relevance is None:
        return []
    if candidate.model.relevance is None:
        return ["It has no lists by relevance, which the live model has."]
    if (after := _relative_ndcg(candidate.quality)) and after >= (_relative_ndcg(live.quality) or 1.0):
        return []
    means = _examine(live.model, candidate.model, _ranking_loss, lambda loss: 0.01 - _NDCG_TOLERANCE * loss)
    if means is None:
        return []
    return [
        f"Its lists are worse: an NDCG@10 of {-means[1]:.3f} against the live model's {-means[0]:.3f}, "
        "for the same users."
    ]


def _relative_ndcg(quality: Quality | None) -> float | None:
    if quality is None or quality.ndcg is None or not quality.baselines.popular_ndcg:
        return None
    return quality.ndcg / quality.baselines.popular_ndcg


def _examine(
    live: Model,
    candidate: Model,
    loss: Callable[[Model, _Question], float],
    tolerance: Callable[[float], float],
) -> tuple[float, float] | None:
    """Return both mean losses if the candidate's is higher by more than the tolerance and than chance.

    `tolerance` is given the live model's mean loss.
    """
    questions = _questions(live.ratings, candidate.ratings)
    losses: list[tuple[float, float]] = []
    verdict = None
    for rounds in range(1, _MOST_ROUNDS + 1):
        losses += [(loss(live, each), loss(candidate, each)) for each in islice(questions, _ROUND)]
        if len(losses) < _FEWEST_RATINGS:
            return None
        before, after = np.transpose(losses)
        excess = (after - before).mean() - tolerance(float(before.mean()))
        standard_error = _standard_error(after - before)
        verdict = (float(before.mean()), float(after.mean())) if excess > 2 * standard_error else None
        # Stopping early to refuse takes more evidence, since each look is another chance to be unlucky.
        if excess <= -2 * standard_error or (rounds > 2 and excess > 4 * standard_error):
            break
    return verdict


def _questions(old: Ratings, new: Ratings) -> Iterator[_Question]:
    """For random users, the ratings that both sets have, with a fifth withheld."""
    random = np.random.default_rng(0)
    eligible = np.flatnonzero(new.user_counts >= _FEWEST_RATINGS)
    tried = random.choice(eligible, min(len(eligible), 20 * _ROUND * _MOST_ROUNDS), replace=False)
    for user in tried.tolist():
        cells = new.starts[user] + random.permutation(new.user_counts[user])[: 10 * _MOST_RATINGS]
        items = [new.items[number] for number in new.item_numbers[cells].tolist()]
        row = np.full(len(items), old.users.number(new.users[user]))
        shared = np.flatnonzero(find_cells(old, row, old.items.numbers(items)) >= 0)[:_MOST_RATINGS]
        if len(shared) >= _FEWEST_RATINGS:
            rated = [(items[place], float(new.values[cells[place]])) for place in shared.tolist()]
            others = [items[place] for place in np.delete(np.arange(len(items)), shared).tolist()]
            yield _Question(rated[len(rated) // 5 :], dict(rated[: len(rated) // 5]), others)


def _error(model: Model, question: _Question) -> float:
    given, withheld, _ = question
    listed = recommend(model, ratings=given, include=withheld, n=len(withheld)).items
    return float(np.mean([abs(each.prediction - withheld[each.item]) for each in listed]))


def _ranking_loss(model: Model, question: _Question) -> float:
    """Minus the NDCG@10, for the withheld items that the user liked no less than the typical one of them."""
    given, withheld, others = question
    typical = np.median(list(withheld.values()))
    liked = {item for item, rating in withheld.items() if rating >= typical}
    listed = recommend(model, ratings=given, by="relevance", exclude=others, n=len(_DISCOUNTS)).items
    gain = sum(discount for discount, each in zip(_DISCOUNTS, listed, strict=False) if each.item in liked)
    return -float(gain / _DISCOUNTS[: len(liked)].sum())
