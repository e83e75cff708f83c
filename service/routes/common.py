"""What the routes share: being served under both a job and a name, and the forms of an answer."""

from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from typing import Annotated, Any, TypeVar
from urllib.parse import parse_qsl

from fastapi import APIRouter, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import StreamingResponse
from msgspec.json import encode
from pydantic import BaseModel, ValidationError

from service.backend import backend_of
from service.reading.options import TooLarge
from service.schema.openapi import DOWNLOADS
from service.web.concurrency import compute
from solver import Ids
from worker.errors import NotFound

Endpoint = TypeVar("Endpoint", bound=Callable[..., Any])
Parameters = TypeVar("Parameters", bound=BaseModel)

JSON = "application/json"
_SEND_BYTES = 1 << 16

User = Annotated[str, Query(description="The user's id.", examples=["ann"])]
Item = Annotated[str, Query(description="The item's id.", examples=["dune"])]
Spreadsheet = Annotated[
    bool, Query(description="Write CSV for Excel: a byte-order mark, and an apostrophe before ids like 007.")
]


def model_route(router: APIRouter, method: str, path: str, **options: Any) -> Callable[[Endpoint], Endpoint]:
    """Serve an endpoint under /jobs/{id} and /models/{name}. It finds its job with `read_job`."""

    def register(endpoint: Endpoint) -> Endpoint:
        for prefix, suffix, tag in (("/jobs/{id}", "", "Queries"), ("/models/{name}", "_by_name", "By name")):
            name = endpoint.__name__ + suffix
            router.add_api_route(prefix + path, endpoint, methods=[method], name=name, tags=[tag], **options)
        return endpoint

    return register


def read_query(request: Request, shape: type[Parameters]) -> Parameters:
    """For the busiest routes: FastAPI's handling of four parameters takes longer than a prediction."""
    given = dict(parse_qsl(request.scope["query_string"].decode("latin-1"), keep_blank_values=True))
    try:
        return shape.model_validate(given)
    except ValidationError as error:
        errors = [each | {"loc": ("query", *each["loc"])} for each in error.errors()]
        raise RequestValidationError(errors) from None


def check_batch(request: Request, subject: str, count: int) -> None:
    if count > (limit := backend_of(request).config.max_batch):
        raise TooLarge(f"{subject} is {count:,}, above the limit of {limit:,} (RMFNL_MAX_BATCH).")


def known_number(ids: Ids, id: str, side: str, place: str = "") -> int:
    if (number := ids.number(id)) < 0:
        raise NotFound(f"The model does not know {side} {id[:100]!r}{place}.")
    return number


def answer(content: object) -> Response:
    return Response(encode(content), media_type=JSON)


async def stream(pieces: Iterable[bytes], filename: str | None = None) -> Response:
    """Make the pieces in a thread, as fast as the caller takes them. With a file name, it is a download."""
    media_type, headers = JSON, {"X-Content-Type-Options": "nosniff"}
    if filename:
        media_type = DOWNLOADS[filename.rpartition(".")[2]]
        headers["Content-Disposition"] = f'attachment; filename="{filename}"'
    remaining = iter(pieces)
    first = await compute(_gather, remaining)
    if len(first) < _SEND_BYTES:
        return Response(first, headers=headers, media_type=media_type)

    async def blocks(block: bytes) -> AsyncIterator[bytes]:
        while block:
            yield block
            block = await compute(_gather, remaining)

    return StreamingResponse(blocks(first), headers=headers, media_type=media_type)


def _gather(pieces: Iterator[bytes]) -> bytes:
    """Join pieces until they are worth sending; less than that means there are no more."""
    block = b""
    for piece in pieces:
        block += piece
        if len(block) >= _SEND_BYTES:
            break
    return block
