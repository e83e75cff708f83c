"""The JSON that the queries take and give. These are msgspec's, which is many times as fast as pydantic."""

from typing import Annotated

from msgspec import Meta, Struct

from solver.model.outliers import DistrustedItem, DistrustedRating, DistrustedUser
from solver.model.ranking import Neighbour

Id = str | int


class PredictQuery(Struct, forbid_unknown_fields=True):
    """Each pair is a user and an item. With `strict`, an unknown id is a 404."""

    pairs: list[tuple[Id, Id]]
    strict: bool = False


class RecommendQuery(Struct, forbid_unknown_fields=True):
    """`ratings` are [item, rating] pairs of a new user, or changes to a known one's, for this call only."""

    user: Id | None = None
    ratings: list[tuple[Id, float]] | None = None
    include: Annotated[list[Id] | None, Meta(description="Choose among these items only.")] = None
    exclude: Annotated[list[Id] | None, Meta(description="Leave these items out.")] = None
    n: Annotated[int, Meta(ge=1)] = 10
    min_ratings: Annotated[int, Meta(ge=0, description="Leave out items with fewer ratings.")] = 0
    include_seen: Annotated[bool, Meta(description="Keep the items that the user has rated.")] = False


class Target(Struct, forbid_unknown_fields=True):
    """The id of a succeeded job."""

    job: str


class Prediction(Struct, gc=False):
    """An unknown user or item contributes neither a bias nor factors."""

    user: str
    item: str
    prediction: float
    known_user: bool
    known_item: bool


class Predictions(Struct):
    """In the order of the pairs."""

    predictions: list[Prediction]


class HoldoutPrediction(Prediction, gc=False):
    """`rating` is the one submitted, if any."""

    rating: float | None


class HoldoutPage(Struct):
    """In the order of submission. `next` is the cursor of the next page, or null on the last."""

    predictions: list[HoldoutPrediction]
    next: str | None


class Side(Struct):
    """One id, one bias and one row of factors for each user, or for each item."""

    ids: list[str]
    biases: list[float]
    factors: list[list[float]]


class Factors(Struct):
    """A prediction is offset + both biases + the dot product of the factors, held within `clip`."""

    offset: float
    clip: tuple[float, float] | None
    users: Side
    items: Side


class Neighbours(Struct):
    """Most similar first."""

    items: list[Neighbour]


class Outliers(Struct):
    """Least trusted first."""

    outliers: list[DistrustedRating] | list[DistrustedUser] | list[DistrustedItem]


ALL = (PredictQuery, RecommendQuery, Target, Predictions, HoldoutPage, Factors, Neighbours)
