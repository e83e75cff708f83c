"""Ranked lists: recommendations, similar items and distrusted ratings."""

from dataclasses import fields
from functools import partial
from operator import attrgetter
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel

from service.backend import backend_of, model_of
from service.routes.common import (
    Item,
    Spreadsheet,
    User,
    answer,
    check_batch,
    known_number,
    model_route,
    read_query,
    stream,
)
from service.schema.openapi import described
from service.schema.shapes import Neighbours, Outliers, RecommendQuery
from service.serving import exports
from service.web.bodies import read_json
from service.web.concurrency import compute
from solver import Model
from solver.model import outliers, ranking

router = APIRouter()

Count = Annotated[int, Query(ge=1, description="How many, at most.")]
MinRatings = Annotated[int, Query(ge=0, description="Leave out items with fewer ratings.")]

_REPORT_ROWS = {
    "rating": outliers.DistrustedRating,
    "user": outliers.DistrustedUser,
    "item": outliers.DistrustedItem,
}


class RecommendParameters(BaseModel):
    user: User
    n: Count = 10
    min_ratings: MinRatings = 0
    include_seen: Annotated[bool, Query(description="Keep the items that the user has rated.")] = False


@model_route(
    router, "GET", "/recommend", **described(ranking.Recommendations, query=RecommendParameters, errors=[413])
)
async def recommend(request: Request) -> Response:
    """The items with the highest predictions, ranked before clipping. A stranger gets the general list."""
    query = read_query(request, RecommendParameters)
    check_batch(request, "n", query.n)
    model = await model_of(request)
    search = partial(ranking.recommend, model, **vars(query))
    return answer(search() if _is_quick(model, query.n) else await compute(search))


def _is_quick(model: Model, n: int) -> bool:
    """Whether a search takes under about half a millisecond, when a thread would cost more than it saves."""
    return n <= 200 and len(model.items) * (model.rank + 8) <= 2_500_000


@model_route(router, "POST", "/recommend", **described(ranking.Recommendations, body=RecommendQuery))
async def recommend_with(request: Request) -> Response:
    """Recommend within allow and deny lists, or from ratings that the model has not seen.

    `ratings` are folded in on the spot, under the model's own robust loss, and nothing is stored.
    """
    model = await model_of(request)
    query = await read_json(request, backend_of(request).config, RecommendQuery)
    check_batch(request, "n", query.n)
    for name in ("ratings", "include", "exclude"):
        check_batch(request, f"The length of {name}", len(getattr(query, name) or ()))
    return await compute(_recommend_with, model, query)


def _recommend_with(model: Model, query: RecommendQuery) -> Response:
    found = ranking.recommend(
        model,
        query.user,
        n=query.n,
        ratings=query.ratings,
        include=query.include,
        exclude=query.exclude,
        min_ratings=query.min_ratings,
        include_seen=query.include_seen,
    )
    return answer(found)


@model_route(router, "GET", "/similar", **described(Neighbours, errors=[413]))
async def similar(
    request: Request,
    item: Item,
    n: Count = 10,
    min_ratings: MinRatings = 0,
) -> Response:
    """The items whose factors have the highest cosine with this item's. An unknown item is a 404."""
    check_batch(request, "n", n)
    model = await model_of(request)
    known_number(model.items, item, "item")
    return answer(Neighbours(await compute(ranking.similar, model, item, n=n, min_ratings=min_ratings)))


@model_route(router, "GET", "/outliers", **described(Outliers, downloads=["csv"], errors=[413]))
async def get_outliers(
    request: Request,
    n: Count = 100,
    by: Annotated[outliers.Grouping, Query(description="List ratings, users or items.")] = "rating",
    format: Annotated[Literal["json", "csv"], Query(description="The form of the answer.")] = "json",
    spreadsheet: Spreadsheet = False,
) -> Response:
    """The ratings that the fit trusted least, or the users or items among which they gather."""
    check_batch(request, "n", n)
    found = await compute(outliers.outliers, await model_of(request), n=n, by=by)
    if format == "json":
        return answer(Outliers(found))
    header = [field.name for field in fields(_REPORT_ROWS[by])]
    rows = (map(attrgetter(*header), found[span]) for span in exports.spans(len(found)))
    return await stream(exports.csv_table(header, rows, spreadsheet), "outliers.csv")
