"""Ranked lists: recommendations, similar items and users, audiences and distrusted ratings."""

from collections.abc import Iterable
from dataclasses import fields
from functools import partial
from operator import attrgetter
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response

from rmfnl import exports
from rmfnl.service.backend import backend_of, hidden_of, model_of
from rmfnl.service.routes.common import (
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
from rmfnl.service.routes.ignored import add_warnings
from rmfnl.service.schema.lists import (
    Audience,
    BulkParameters,
    Count,
    ListParameters,
    Neighbours,
    Order,
    RecommendParameters,
    RecommendQuery,
    SimilarParameters,
    Tags,
    UserRatings,
)
from rmfnl.service.schema.openapi import described
from rmfnl.service.schema.shapes import Outliers
from rmfnl.service.serving import bulk
from rmfnl.service.web.bodies import read_json
from rmfnl.service.web.concurrency import compute
from rmfnl.solver import InputError, Model, answers
from rmfnl.solver.model import outliers, people, ranking
from rmfnl.solver.model.bulk import all_lists
from rmfnl.solver.model.inventory import inventory_of
from rmfnl.worker.errors import Conflict

router = APIRouter()

_USUAL_HISTORY = 1000
_REPORT_ROWS = {
    "rating": answers.DistrustedRating,
    "user": answers.DistrustedUser,
    "item": answers.DistrustedItem,
}


@model_route(
    router, "GET", "/recommend", **described(answers.Recommendations, query=RecommendParameters, errors=[413])
)
async def recommend(request: Request) -> Response:
    """The best items for a user, by relevance or by predicted rating. A new user gets the general list."""
    query = read_query(request, RecommendParameters)
    model = _checked(request, await model_of(request), query.n, query.by)
    options = _options(request, query)
    search = partial(
        ranking.recommend,
        model,
        query.user,
        include_seen=query.include_seen,
        explain=query.explain,
        **options,
    )
    found = search() if _is_quick(model, query) else await compute(search)
    return _noting_tags(answer(found), model, query.tag)


def _is_quick(model: Model, query: RecommendParameters) -> bool:
    """Whether a search takes under about half a millisecond, when a thread would cost more than it saves."""
    cost_per_item = 4 if query.by == "relevance" else (model.rank + 3) // 4
    if query.include or query.tag or query.min_ratings:
        cost_per_item += 16
    return query.n <= 200 and not query.explain and len(model.items) * cost_per_item <= 2_500_000


def _checked(request: Request, model: Model, n: int, by: answers.By) -> Model:
    """Return the model, if it can give a list of this length and order."""
    check_batch(request, "n", n)
    if by == "relevance" and model.relevance is None:
        raise Conflict(ranking.NO_RELEVANCE)
    return model


def _options(request: Request, query: ListParameters | RecommendQuery) -> dict[str, Any]:
    """The arguments that every list of items takes."""
    return {
        "n": query.n,
        "by": query.by,
        "include": query.include,
        "exclude": query.exclude,
        "tags": query.tags if isinstance(query, RecommendQuery) else query.tag,
        "hidden": hidden_of(request),
        "min_ratings": query.min_ratings,
    }


@model_route(router, "POST", "/recommend", **described(answers.Recommendations, body=RecommendQuery))
async def recommend_with(request: Request, by: Order = "rating") -> Response:
    """Recommend within long allow and deny lists, or from ratings that the model has not seen.

    `ratings` are folded in on the spot, under the model's own robust loss, and nothing is stored.
    """
    model = await model_of(request)
    query = await read_json(request, backend_of(request).config, RecommendQuery)
    query.by = query.by or by
    _checked(request, model, query.n, query.by)
    for name in ("ratings", "include", "exclude", "tags"):
        check_batch(request, f"The length of {name}", len(getattr(query, name) or ()))
    options = _options(request, query)
    options.update(include_seen=query.include_seen, explain=query.explain)
    return await compute(
        lambda: _noting_tags(
            answer(ranking.recommend(model, query.user, ratings=query.ratings, **options)), model, query.tags
        )
    )


@model_route(router, "GET", "/similar", **described(Neighbours, query=SimilarParameters, errors=[413]))
async def similar(request: Request) -> Response:
    """The items most like an item, or the users most like a user. An unknown one is a 404.

    By rating they are rated alike, or rate alike. By relevance they share their users, or their items.
    """
    query = read_query(request, SimilarParameters)
    if query.item is None and query.user is None:
        raise InputError("The query parameter item is required, or else user.")
    model = _checked(request, await model_of(request), query.n, query.by)
    if query.item is not None:
        known_number(model.items, query.item, "item")
        items = await compute(ranking.similar, model, query.item, **_options(request, query))
        response = _noting_tags(answer(Neighbours(items=items)), model, query.tag)
        return _noting(response, query, "item", ["user"])
    assert query.user is not None
    known_number(model.users, query.user, "user")
    users = await compute(people.similar_users, model, query.user, n=query.n, by=query.by)
    return _noting(
        answer(Neighbours(users=users)), query, "user", ["include", "exclude", "tag", "min_ratings"]
    )


def _noting_tags(response: Response, model: Model, tags: Iterable[str] | None) -> Response:
    """Warn of the tags that no item has."""
    if tags and (warnings := ranking.warnings_about_tags(model, tags)):
        add_warnings(response, warnings)
    return response


def _noting(response: Response, query: SimilarParameters, subject: str, idle: list[str]) -> Response:
    """Warn of the parameters that mean nothing for this kind of subject."""
    if given := [name for name in idle if name in query.model_fields_set]:
        add_warnings(
            response, [f"The query parameter {name!r} was ignored, as {subject} is given." for name in given]
        )
    return response


@model_route(router, "GET", "/audience", **described(Audience, errors=[413]))
async def audience(request: Request, item: Item, n: Count = 10, by: Order = "relevance") -> Response:
    """The users likeliest to want an item, among those who have not rated it. An unknown item is a 404."""
    model = _checked(request, await model_of(request), n, by)
    known_number(model.items, item, "item")
    return answer(Audience(await compute(people.audience, model, item, n=n, by=by)))


@model_route(
    router,
    "GET",
    "/recommendations",
    **described("text/csv", query=BulkParameters, downloads=["jsonl"], errors=[413]),
)
async def get_recommendations(request: Request) -> Response:
    """Every user's list, streamed: user, rank, item, score, prediction and, with an item table, title."""
    query = read_query(request, BulkParameters)
    model = _checked(request, await model_of(request), query.n, query.by)
    blocks = await compute(all_lists, model, include_seen=query.include_seen, **_options(request, query))
    if query.format == "jsonl":
        text = bulk.as_json_lines(model, blocks)
    else:
        text = bulk.as_csv(model, blocks, query.spreadsheet)
    return _noting_tags(await stream(text, f"recommendations.{query.format}"), model, query.tag)


@model_route(router, "GET", "/ratings", **described(UserRatings, errors=[413]))
async def get_ratings(
    request: Request,
    user: User,
    n: Annotated[int | None, Query(ge=1, description="How many, at most; 1,000 by default.")] = None,
) -> Response:
    """A user's ratings, the latest first, with how far the fit trusted each. An unknown user is a 404."""
    check_batch(request, "n", n or 1)
    model = await model_of(request)
    count = int(model.ratings.user_counts[known_number(model.users, user, "user")])
    found = await compute(people.history, model, user, n=n or _USUAL_HISTORY, hidden=hidden_of(request))
    return answer(UserRatings(user, count, found))


@model_route(router, "GET", "/tags", **described(Tags))
async def get_tags(request: Request) -> Response:
    """The tags in the model's item table, by which lists can be filtered."""
    tagged = inventory_of(await model_of(request)).tagged
    tags = (answers.Tag(tag=tag, items=len(items)) for tag, items in tagged.items())
    return await compute(lambda: answer(Tags(list(tags))))


@model_route(router, "GET", "/outliers", **described(Outliers, downloads=["csv"], errors=[413]))
async def get_outliers(
    request: Request,
    n: Count = 100,
    by: Annotated[answers.Grouping, Query(description="List ratings, users or items.")] = "rating",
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
