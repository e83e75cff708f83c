"""Top-N recommendations and similar items."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rmfnl.solver.answers import By, Recommendation, Recommendations, SimilarItem
from rmfnl.solver.data.ids import Id, Ids
from rmfnl.solver.errors import InputError
from rmfnl.solver.kernels.arrays import Numbers, frozen
from rmfnl.solver.model.eligibility import NO_ITEMS
from rmfnl.solver.model.foldin import Taste, fold_in, trained_taste, updated_ratings
from rmfnl.solver.model.inventory import Inventory, inventory_of
from rmfnl.solver.model.model import Model
from rmfnl.solver.model.selection import checked_length, highest
from rmfnl.solver.relevance.recommender import Recommender

# An item's number, its score and its unclipped prediction.
Row = tuple[int, float, float]

# A warning quotes at most this many tags, and this much of each.
_MOST_TAGS, _LONGEST_TAG = 10, 50

NO_RELEVANCE = (
    "This model has no lists by relevance: it was fitted with relevance=false, by another method or by an "
    "earlier release. Fit its ratings again with relevance=true, or ask with by=rating."
)


class NoRelevance(InputError):
    """The model has no part that knows what people choose."""


def recommend(
    model: Model,
    user: Id | None = None,
    *,
    n: int = 10,
    by: By = "rating",
    ratings: Iterable[tuple[Id, float]] | None = None,
    include: Iterable[Id] | None = None,
    exclude: Iterable[Id] | None = None,
    tags: Iterable[str] | None = None,
    hidden: frozenset[str] = frozenset(),
    min_ratings: int = 0,
    include_seen: bool = False,
    explain: bool = False,
) -> Recommendations:
    """Return the n eligible items with the highest score, or all if there are fewer.

    By rating the score is the unclipped prediction, and of equals the more often rated comes first. By
    relevance it is the chance of being chosen times that of being liked. Other ties go to the earlier item.

    An item is eligible if it is in `include` and has one of `tags` (when those are given), is in neither
    `exclude` nor `hidden`, has at least `min_ratings` ratings and, unless `include_seen`, was not rated by
    the user. A hidden item is not given as a reason either.

    `ratings` are (item, rating) pairs that describe a new user or update a known one's, for this call only.
    Items in them or in `include` that the model does not know are listed in `unknown_items`.
    """
    n = checked_length(n, len(model.items))
    inventory = inventory_of(model)
    recommender = recommender_for(inventory, by)
    if explain and recommender is None:
        raise InputError("Only a list by relevance has reasons; add by=relevance, or leave out explain.")
    row = -1 if user is None else model.users.number(user)
    unknown: list[str] = []
    given = _numbered(model.items, ratings, unknown) if ratings is not None else {}
    barred = inventory.eligibility.barred(include, exclude, tags, hidden, min_ratings, unknown)
    if recommender and row >= 0 and not given:
        found = recommender.for_members(row, row + 1, n, barred, include_seen)[0].tolist()
    else:
        found = search(model, recommender, row, given, n, barred, include_seen)
    items = _recommendations(model, inventory, found)
    if explain and recommender:
        items = _explained(model, recommender, row, given, items, inventory.eligibility.hidden(hidden))
    personalized = bool(given) or (row >= 0 and bool(model.ratings.user_counts[row]))
    return Recommendations(
        items=items,
        known_user=row >= 0,
        personalized=personalized,
        unknown_items=list(dict.fromkeys(unknown)),
    )


def similar(
    model: Model,
    item: Id,
    *,
    n: int = 10,
    by: By = "rating",
    include: Iterable[Id] | None = None,
    exclude: Iterable[Id] | None = None,
    tags: Iterable[str] | None = None,
    hidden: frozenset[str] = frozenset(),
    min_ratings: int = 0,
) -> list[SimilarItem]:
    """Return the n other eligible items that are rated most alike or, by relevance, chosen most alike.

    By relevance, only items that share a user with this one are listed.
    """
    n = checked_length(n, len(model.items))
    inventory = inventory_of(model)
    recommender = recommender_for(inventory, by)
    number = number_of(model.items, item, "item")
    barred = inventory.eligibility.barred(include, exclude, tags, hidden, min_ratings)
    barred = frozen(np.append(barred, number), np.int32)
    if recommender:
        cosines = recommender.item_cosines(number)
        cosines[barred] = 0
        found = highest(cosines, n, above=0)
    else:
        found = inventory.nearest(number, n, barred)
    return [
        SimilarItem(
            item=model.items[other], similarity=min(max(cosine, -1.0), 1.0), title=inventory.titles[other]
        )
        for other, cosine in found
    ]


def warnings_about_tags(model: Model, tags: Iterable[str]) -> list[str]:
    """Return a sentence that names the tags that no item has, in ASCII so that a header can carry it."""
    known = inventory_of(model).tagged
    unknown = [tag for tag in dict.fromkeys(tags) if tag not in known]
    if not unknown:
        return []
    names = ", ".join(ascii(tag[:_LONGEST_TAG]) for tag in unknown[:_MOST_TAGS])
    more = f" or {len(unknown) - _MOST_TAGS:,} others" if len(unknown) > _MOST_TAGS else ""
    hint = "/tags lists those that the model knows" if known else "the model has no tags"
    return [f"No item has the tag {names}{more}; {hint}."]


def recommender_for(inventory: Inventory, by: By) -> Recommender | None:
    """Return what answers by relevance, or None for by rating."""
    if by == "rating":
        return None
    if by != "relevance":
        raise InputError(f"by must be rating or relevance, not {by!r}.")
    if inventory.recommender is None:
        raise NoRelevance(NO_RELEVANCE)
    return inventory.recommender


def number_of(ids: Ids, id: Id, side: str) -> int:
    """Return the number of a user or item that must be known."""
    if (number := ids.number(id)) < 0:
        raise InputError(f"The model does not know {side} {str(id)!r}.")
    return number


def search(
    model: Model,
    recommender: Recommender | None,
    row: int,
    given: dict[int, float],
    n: int,
    barred: Numbers,
    include_seen: bool,
) -> list[Row]:
    """Return the list of user `row` (-1 for an unknown one), with the `given` ratings laid over their own."""
    (bias, factors), seen = _taste_and_seen(model, row, given)
    if not include_seen:
        barred = frozen(np.concatenate([barred, seen]), np.int32) if len(barred) else seen
    if recommender:
        history = recommender.history(row, given)
        found: list[Row] = recommender.for_visitor(history, bias, factors, n, barred)[0].tolist()
        return found
    base = model.offset + bias
    best = inventory_of(model).by_rating.best(factors, n, barred)
    return [(item, base + score, base + score) for item, score in best]


def _numbered(items: Ids, ratings: Iterable[tuple[Id, float]], unknown: list[str]) -> dict[int, float]:
    """Return the ratings by item number. Unknown items join `unknown`."""
    given = {}
    for place, (item, rating) in enumerate(ratings):
        if not np.isfinite(rating):
            raise InputError(f"The rating in row {place + 1} is {rating}, but must be a finite number.")
        if (number := items.number(item)) >= 0:
            given[number] = rating
        else:
            unknown.append(str(item))
    return given


def _taste_and_seen(model: Model, row: int, given: dict[int, float]) -> tuple[Taste, Numbers]:
    trained = trained_taste(model, row) if row >= 0 else None
    if given:
        items, values = updated_ratings(model, row, given)
        return fold_in(model, items, values, trained), items
    if trained:
        starts = model.ratings.starts
        return trained, model.ratings.item_numbers[starts[row] : starts[row + 1]]
    return _general_taste(model), NO_ITEMS


def _general_taste(model: Model) -> Taste:
    """Rank by item bias, as `predict` does for an unknown user. Without biases, use the average user."""
    return Taste(0.0, np.zeros(model.rank) if model.objective.biases else inventory_of(model).average_user)


def _recommendations(model: Model, inventory: Inventory, found: list[Row]) -> list[Recommendation]:
    ids, titles = inventory.ids, inventory.titles
    rows = np.array([row for row in found if row[0] >= 0]).reshape(-1, 3)
    items = rows[:, 0].astype(np.intp)
    columns = items.tolist(), rows[:, 1].tolist(), model.bounds.apply(rows[:, 2], items).tolist()
    return [
        Recommendation(item=ids[item], prediction=prediction, score=score, title=titles[item])
        for item, score, prediction in zip(*columns, strict=True)
    ]


def _explained(
    model: Model,
    recommender: Recommender,
    row: int,
    given: dict[int, float],
    listed: list[Recommendation],
    hidden: Numbers,
) -> list[Recommendation]:
    items, weights = recommender.history(row, given)
    shown = ~np.isin(items, hidden)
    numbers = [model.items.number(each.item) for each in listed]
    reasons = recommender.reasons((items[shown], weights[shown]), updated_ratings(model, row, given), numbers)
    return [
        replace(each, because=[model.items[reason] for reason in found])
        for each, found in zip(listed, reasons, strict=True)
    ]
