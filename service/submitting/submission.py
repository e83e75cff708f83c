"""From a request to an accepted job: spool it, read it in a thread, check it, store it."""

import asyncio
import ctypes
import hashlib
import json
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import pyarrow
from anyio import CapacityLimiter, to_thread
from fastapi import Request
from fastapi.concurrency import contextmanager_in_threadpool, run_in_threadpool

from service.config import ServiceConfig
from service.reading.options import ReadOptions, TooLarge
from service.reading.upload import read_upload
from service.submitting.settings import JobRequest, JobSettings
from service.submitting.spooling import spool
from service.web import bodies
from service.web.concurrency import Places
from solver import InputError
from solver.methods import planning
from worker.jobs import Jobs, solver_settings
from worker.records import Job
from worker.scratch import disk_errors

FILE_FIELDS = ("ratings", "holdout")
_FIELDS = {*FILE_FIELDS, "name", "settings", *JobSettings.model_fields}
_MAX_TEXT_BYTES = 1 << 16
_LARGE_BYTES = 4 << 20


class Submissions:
    def __init__(self, config: ServiceConfig, jobs: Jobs) -> None:
        self.places = Places(config.max_uploads, "uploads at once", "RMFNL_MAX_UPLOADS")
        self._config = config
        self._jobs = jobs
        # Parsing takes memory, so few run at once. Small uploads do not queue behind large ones.
        self._small_reads, self._large_reads = CapacityLimiter(4), CapacityLimiter(config.max_large_reads)

    async def submit(self, request: Request, key: str | None) -> Job:
        """Whatever can be refused without the body is refused before it is received."""
        asked = JobRequest().add_text(request.query_params.multi_items())
        self._check_rank(asked)
        with self.places.take():
            if key is None:  # A repeat must get its job even when the queue is full.
                await run_in_threadpool(self._jobs.check_room)
            async with contextmanager_in_threadpool(self._jobs.scratch.directory()) as directory:
                chunks = bodies.chunks(request, self._config, "max_body_bytes")
                fields = await spool(chunks, request.headers.get("content-type", ""), directory, _FIELDS)
                size = sum(path.stat().st_size for path in fields.values())
                return await self._in_thread(partial(self._accept, fields, asked, key), size)

    async def _in_thread(self, accept: Callable[[], Job], size: int) -> Job:
        if size <= _LARGE_BYTES:
            return await to_thread.run_sync(accept, limiter=self._small_reads)
        try:
            return await to_thread.run_sync(accept, limiter=self._large_reads)
        finally:
            # A moment later, because a refusal holds what was read until it has been answered.
            loop = asyncio.get_running_loop()
            loop.call_later(1, loop.run_in_executor, None, _return_memory)

    @disk_errors()
    def _accept(self, fields: Mapping[str, Path], asked: JobRequest, key: str | None) -> Job:
        asked.add_text((name, _text(path)) for name, path in fields.items() if name not in FILE_FIELDS)
        self._check_rank(asked)
        # A browser sends a file input that was left empty as an empty file.
        holdout = fields["holdout"] if "holdout" in fields and fields["holdout"].stat().st_size else None
        fingerprint = ""
        if key is not None:
            fingerprint = _fingerprint(asked, fields["ratings"], holdout)
            if first := self._jobs.find(key, fingerprint):
                return first
            self._jobs.check_room()
        options = ReadOptions(**{k: v for k, v in asked.settings.items() if k in ReadOptions.model_fields})
        scratch = fields["ratings"].parent
        upload = read_upload(fields["ratings"], options, self._config, holdout=holdout, scratch=scratch)
        self._check_rank(asked.add(upload.name, upload.settings))
        warm_start = "warm_start" in asked.settings
        doubts = planning.review(solver_settings(asked.settings), upload.ratings, warm_start=warm_start)
        return self._jobs.submit(
            upload.ratings,
            upload.holdout,
            settings=asked.settings,
            name=asked.name,
            skipped=upload.skipped,
            reading=upload.reading,
            warnings=[*upload.warnings, *doubts],
            idempotency_key=key,
            fingerprint=fingerprint,
        )

    def _check_rank(self, asked: JobRequest) -> None:
        if asked.settings.get("rank", 0) > (limit := self._config.max_rank):
            raise InputError(f"The setting rank is above the limit of {limit} (RMFNL_MAX_RANK).")


def _return_memory() -> None:
    """Arrow's allocator and glibc's would each keep the peak of the largest upload for good."""
    pyarrow.default_memory_pool().release_unused()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def _text(path: Path) -> str:
    if path.stat().st_size > _MAX_TEXT_BYTES:
        raise TooLarge(f"The multipart field {path.name} is larger than {_MAX_TEXT_BYTES:,} bytes.")
    try:
        return path.read_bytes().decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"The multipart field {path.name} is not valid UTF-8.") from None


def _fingerprint(asked: JobRequest, *files: Path | None) -> str:
    """Of the fields and not the body, since clients draw a new multipart boundary for every try."""
    parts = [asked.name, asked.settings, *(path and _digest(path) for path in files)]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
