"""Requests that stay open until a job ends or a change is live. Those for one thing share a poll."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from functools import partial

from starlette.concurrency import run_in_threadpool

from rmfnl.service.serving.cache import ModelCache
from rmfnl.service.web import refusals
from rmfnl.service.web.concurrency import Places, SharedTasks
from rmfnl.solver import RmfnlError
from rmfnl.solver.methods.stages import DEADLINES
from rmfnl.worker.jobs import Jobs
from rmfnl.worker.records import Job, Name, now

_KEEP_ALIVE_SECONDS = 15


async def _pause(seconds: float) -> None:
    await asyncio.sleep(min(max(seconds, 0.01), 0.25))


def _seconds_between_polls(job: Job) -> float:
    """A poll takes a millisecond from a fit on the same machine, so they are rare until the end is near."""
    age = (now() - (job.started_at or job.created_at)).total_seconds()
    return age / (5 if job.progress and job.progress.stage in DEADLINES else 100)


class Waiting:
    def __init__(self, jobs: Jobs, cache: ModelCache, limit: int) -> None:
        self.places = Places(limit, "waiting connections", "RMFNL_MAX_WAITING")
        self.closing = False  # Set at shutdown, so that every wait answers at once.
        self._jobs = jobs
        self._cache = cache
        self._polls: SharedTasks[str, Job] = SharedTasks()
        self._name_polls: SharedTasks[str, Name] = SharedTasks()

    async def _next(self, job: Job) -> Job:
        return await self._polls.join(job.id, partial(self._poll, job))

    async def _poll(self, job: Job) -> Job:
        await _pause(_seconds_between_polls(job))
        return await self.current(job.id)

    async def current(self, job_id: str) -> Job:
        job = await run_in_threadpool(self._jobs.get, job_id)
        await self._cache.follow(job)
        return job

    async def until_finished(self, job: Job, seconds: float, hung_up: Callable[[], Awaitable[bool]]) -> Job:
        with self.places.take(), suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not (job.finished or self.closing or await hung_up()):
                    job = await self._next(job)
        return job

    async def until_applied(
        self, name: str, sequence: int, seconds: float, hung_up: Callable[[], Awaitable[bool]]
    ) -> Name:
        """If the answer says that the sequence is applied, this process serves it."""
        entry, since = await run_in_threadpool(self._jobs.get_name, name), time.monotonic()
        if seconds and entry.applied < sequence:
            with self.places.take(), suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    while not (entry.applied >= sequence or self.closing or await hung_up()):
                        poll = partial(self._poll_name, name, time.monotonic() - since)
                        entry = await self._name_polls.join(name, poll)
        if entry.applied >= sequence:
            await self._cache.catch_up(name, entry.job)
        return entry

    async def _poll_name(self, name: str, waited: float) -> Name:
        # No fit is over in less than 50 ms, and under live ratings somebody always waits.
        await _pause(max(waited / 100, 0.05))
        return await run_in_threadpool(self._jobs.get_name, name)

    async def events(self, job: Job, sent: int) -> AsyncIterator[bytes]:
        """Server-sent events: the trace points after the first `sent`, then the final job."""
        spoke = time.monotonic()
        before = None
        try:
            while not self.closing:
                if before and job.attempt > max(before.attempt, 1):
                    sent = 0  # A new attempt has a new trace.
                if job != before:
                    for point in await run_in_threadpool(self._jobs.trace, job.id, sent):
                        sent += 1
                        yield f"event: trace\nid: {sent}\ndata: {point.model_dump_json()}\n\n".encode()
                if job.finished:
                    yield f"event: job\ndata: {job.model_dump_json()}\n\n".encode()
                    return
                if time.monotonic() - spoke > _KEEP_ALIVE_SECONDS:
                    spoke = time.monotonic()
                    yield b": still here\n\n"
                before, job = job, await self._next(job)
        except RmfnlError as error:
            yield b"event: problem\ndata: %s\n\n" % refusals.document(refusals.status_of(error), str(error))
