"""Submitting, following, canceling and deleting jobs."""

from typing import Annotated

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from service.backend import backend_of
from service.schema.openapi import described
from worker.records import Job, Page, Status

router = APIRouter(tags=["Jobs"])

MAX_WAIT_SECONDS = 3600


@router.post("/jobs", status_code=202, **described(Job, status=202, errors=[408, 409, 413, 429, 507]))
async def submit_job(
    request: Request,
    response: Response,
    key: Annotated[
        str | None,
        Header(
            alias="Idempotency-Key",
            max_length=1024,
            description="A repeat returns the first job. The same key with another request is a 409.",
        ),
    ] = None,
) -> Job:
    """Fit a model. The job is stored before this answers, and ends as succeeded, failed or canceled.

    Send JSON, a file as the raw body, or a multipart form. The format is told from the content.
    Settings may stand in the JSON, the form or the query string.
    """
    job = await backend_of(request).submissions.submit(request, key or None)
    response.headers["Location"] = f"/jobs/{job.id}"
    return job


@router.get("/jobs", **described(Page))
def list_jobs(
    request: Request,
    status: Annotated[Status | None, Query(description="Only jobs in this state.")] = None,
    limit: Annotated[int, Query(ge=1, le=1000, description="Jobs in a page.")] = 50,
    cursor: Annotated[str | None, Query(description="The last page's `next`.")] = None,
) -> Page:
    """Jobs, newest first."""
    return backend_of(request).jobs.list(status=status, limit=limit, cursor=cursor)


@router.get("/jobs/{id}", **described(Job, errors=[429]))
async def get_job(
    request: Request,
    id: str,
    wait: Annotated[
        float,
        Query(
            ge=0, le=MAX_WAIT_SECONDS, description="Hold the answer until the job ends, at most this long."
        ),
    ] = 0,
) -> Job:
    """The job, with its progress while it runs and its result once it has succeeded."""
    backend = backend_of(request)
    job = await run_in_threadpool(backend.jobs.get, id)
    if wait and not job.finished:
        return await backend.waiting.until_finished(job, wait, request.is_disconnected)
    return job


@router.post("/jobs/{id}/cancel", **described(Job))
def cancel_job(request: Request, id: str) -> Job:
    """Stop a queued or running job. One that has ended stays as it is."""
    return backend_of(request).jobs.cancel(id)


@router.delete("/jobs/{id}", status_code=204)
async def delete_job(request: Request, id: str) -> None:
    """Delete a job with its ratings and model, stopping it if it runs. A 409 while a name points to it."""
    await backend_of(request).cache.delete_job(id)
