"""Movable names for models."""

from fastapi import APIRouter, Request
from pydantic import BaseModel

from service.backend import backend_of
from service.schema.openapi import described
from service.schema.shapes import Target
from service.submitting.settings import MAX_NAME_LENGTH
from service.web.bodies import read_json
from solver import InputError
from worker.records import Name

router = APIRouter(tags=["Names"])


class Names(BaseModel):
    """In alphabetical order."""

    models: list[Name]


@router.get("/models", **described(Names))
def list_names(request: Request) -> Names:
    """Every name, and the job that it points to."""
    return Names(models=backend_of(request).jobs.names())


@router.get("/models/{name}", **described(Name))
def get_name(request: Request, name: str) -> Name:
    """The job that a name points to, and the one before."""
    return backend_of(request).jobs.get_name(name)


@router.put("/models/{name}", **described(Name, body=Target, errors=[507]))
async def set_name(request: Request, name: str) -> Name:
    """Point a name at a succeeded job, failing no query on the way. To undo that, point it at `previous`."""
    # Clients drop a path segment of dots, so such a name could never be used.
    if len(name) > MAX_NAME_LENGTH or not name.isprintable() or name in (".", ".."):
        raise InputError(
            f"A model's name must be at most {MAX_NAME_LENGTH} printable characters, not . or .."
        )
    backend = backend_of(request)
    target = await read_json(request, backend.config, Target)
    return await backend.cache.set_name(name, target.job)


@router.delete("/models/{name}", status_code=204)
async def delete_name(request: Request, name: str) -> None:
    """Remove a name. Its job stays."""
    await backend_of(request).cache.delete_name(name)
