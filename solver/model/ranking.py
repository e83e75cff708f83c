"""Top-N recommendations and similar items."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from solver.data.ids import Id
from solver.errors import InputError
from solver.kernels.arrays import Numbers, frozen
from solver.model.catalogue import catalogue_of
from solver.model.foldin import Taste, fold_in, trained_taste, updated_ratings
from solver.model.model import Model
from solver.model.selection import checked_length

_NO_ITEMS = frozen([], np.int32)


@dataclass(slots=True)
class Recommendation:
    """`prediction` is clipped, so neighbours in a list may show the same one."""

    item: str
    prediction: float


@dataclass(slots=True)
class Recommendations:
    """`personalized` is false for the general list, given when nothing is known of the user's taste."""

    items: list[Recommendation]
    known_user: bool
    personalized: bool
    unknown_items: list[str]


@dataclass(slots=True)
class Neighbour:
    """`similarity` is the cosine between two items' factors."""

    item: str
    similarity: float


def recommend(
    model: Model,
    user: Id | None = None,
    *,
    n: int = 10,
    ratings: Iterable[tuple[Id, float]] | None = None,
    include: Iterable[Id] | None = None,
    exclude: Iterable[Id] | None = None,
    min_ratings: int = 0,
    include_seen: bool = False,
) -> Recommendations:
    """Return the n eligible items with the highest unclipped prediction, or all if there are fewer.

    An item is eligible if it is in `include` (when that is given), is not in `exclude`, has at least
    `min_ratings` ratings and, unless `include_seen`, was not rated by the user. Of equals, the more often
    rated comes first, and then the earlier in `model.items`.

    `ratings` are (item, rating) pairs that describe a new user or update a known one's, for this call only.
    Items in them or in `include` that the model does not know are listed in `unknown_items`.
    """
    n = checked_length(n, len(model.items))
    row = -1 if user is None else model.users.number(user)
    unknown: list[str] = []
    taste, seen = _taste_and_seen(model, row, ratings, unknown)
    barred = _NO_ITEMS if include_seen else seen
    if include is not None or exclude is not None:
        barred = frozen(np.concatenate([barred, _filtered_out(model, include, exclude, unknown)]), np.int32)
    bias, factors = taste or _general_taste(model)
    found = catalogue_of(model).best(factors, n, min_ratings, barred)
    ids, base, (low, high) = model.items, model.offset + bias, model.clip or (-np.inf, np.inf)
    items = [Recommendation(ids[number], min(max(base + score, low), high)) for number, score in found]
    return Recommendations(items, row >= 0, taste is not None, list(dict.fromkeys(unknown)))


def similar(model: Model, item: Id, *, n: int = 10, min_ratings: int = 0) -> list[Neighbour]:
    """Return the n other items whose factors point most nearly the way this item's do."""
    n = checked_length(n, len(model.items))
    number = model.items.number(item)
    if number < 0:
        raise InputError(f"The model does not know item {str(item)!r}.")
    found = catalogue_of(model).nearest(number, n, min_ratings)
    return [Neighbour(model.items[other], min(max(cosine, -1.0), 1.0)) for other, cosine in found]


def _taste_and_seen(
    model: Model, row: int, ratings: Iterable[tuple[Id, float]] | None, unknown: list[str]
) -> tuple[Taste | None, Numbers]:
    """Return the user's taste, if anything tells it, and what they rated. Unknown items join `unknown`."""
    given = {}
    for place, (item, rating) in enumerate(ratings or ()):
        if not np.isfinite(rating):
            raise InputError(f"The rating in row {place + 1} is {rating}, but must be a finite number.")
        if (number := model.items.number(item)) >= 0:
            given[number] = rating
        else:
            unknown.append(str(item))
    trained = trained_taste(model, row) if row >= 0 else None
    if given:
        items, values = updated_ratings(model, row, given)
        return fold_in(model, items, values, trained), items
    if trained:
        starts = model.ratings.starts
        return trained, model.ratings.item_numbers[starts[row] : starts[row + 1]]
    return None, _NO_ITEMS


def _filtered_out(
    model: Model, include: Iterable[Id] | None, exclude: Iterable[Id] | None, unknown: list[str]
) -> Numbers:
    """Return the items that the allow and deny lists rule out. Unknown allowed items join `unknown`."""
    # The spare last place takes the -1 of unknown ids.
    barred = np.full(len(model.items) + 1, include is not None)
    if include is not None:
        allowed = list(include)
        numbers = model.items.numbers(allowed)
        barred[numbers] = False
        unknown += (str(allowed[place]) for place in np.flatnonzero(numbers < 0))
    if exclude is not None:
        barred[model.items.numbers(exclude)] = True
    return np.flatnonzero(barred[:-1]).astype(np.int32)


def _general_taste(model: Model) -> Taste:
    """Rank by item bias, as `predict` does for a stranger, or where there are none as the average user."""
    return Taste(0.0, np.zeros(model.rank) if model.objective.biases else catalogue_of(model).average_user)
