"""From a request to an accepted job: spool it, read it in a thread, check it, store it."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from datetime import datetime
from pathlib import Path

from anyio import to_thread
from fastapi import Request
from fastapi.concurrency import contextmanager_in_threadpool, run_in_threadpool
from msgspec import Struct

from rmfnl.reading.options import TooLarge
from rmfnl.reading.upload import Upload
from rmfnl.request.preview import preview_of
from rmfnl.request.settings import JobRequest, JobSettings
from rmfnl.request.uploads import Files, Read, kept_reading, read_files
from rmfnl.request.validation import decode
from rmfnl.service.config import ServiceConfig
from rmfnl.service.submitting.readers import Readers
from rmfnl.service.submitting.spooling import spool
from rmfnl.service.web import bodies
from rmfnl.service.web.concurrency import Places
from rmfnl.solver import InputError, Ratings
from rmfnl.solver.data.changes import Changes, Removal
from rmfnl.solver.methods import planning
from rmfnl.worker.host.scratch import disk_errors
from rmfnl.worker.jobs import Jobs
from rmfnl.worker.records import Job, Preview, Record, now
from rmfnl.worker.settings import solver_settings

_BULKY_FIELDS = ("ratings", "holdout", "items", "remove")
_FIELDS = {*_BULKY_FIELDS, "name", "settings", *JobSettings.model_fields}
_MAX_TEXT_BYTES = 1 << 16


class RemoveField(Struct, forbid_unknown_fields=True):
    """The form field `remove`."""

    users: list[str | int] = []
    items: list[str | int] = []
    pairs: list[tuple[str | int, str | int]] = []


class Submissions:
    def __init__(self, config: ServiceConfig, jobs: Jobs) -> None:
        self.places = Places(config.max_uploads, "uploads at once", "RMFNL_MAX_UPLOADS")
        self._config = config
        self._jobs = jobs
        self.readers = Readers(config)

    async def submit(self, request: Request, key: str | None) -> Job:
        """Whatever can be refused without the body is refused before it is received."""
        began = now()
        asked = JobRequest().add_text(request.query_params.multi_items())
        self._check_rank(asked)
        with self.places.take():
            if key is None:  # A repeat must get its job even when the queue is full.
                await run_in_threadpool(self._jobs.check_room)
            async with contextmanager_in_threadpool(self._jobs.scratch.directory()) as directory:
                chunks = bodies.chunks(request, self._config, "max_body_bytes")
                fields = await spool(chunks, request.headers.get("content-type", ""), directory, _FIELDS)
                limiter = self.readers.queue(fields.values())
                return await to_thread.run_sync(
                    self._accept, directory, fields, asked, key, began, limiter=limiter
                )

    async def preview(self, request: Request, query: Iterable[tuple[str, str]]) -> Preview:
        asked = JobRequest().add_text(query)
        with self.places.take():
            async with contextmanager_in_threadpool(self._jobs.scratch.directory()) as directory:
                chunks = bodies.chunks(request, self._config, "max_body_bytes")
                kind = request.headers.get("content-type", "")
                fields = await spool(chunks, kind, directory, _FIELDS, is_preview=True)
                limiter = self.readers.queue(fields.values())
                return await to_thread.run_sync(self._preview, directory, fields, asked, limiter=limiter)

    @disk_errors()
    def _preview(self, directory: Path, fields: Mapping[str, Path], asked: JobRequest) -> Preview:
        files, remove = self._files(directory, fields, asked)
        source, (upload, _) = self._read(files, asked, is_preview=True)
        return preview_of(upload, self._content(upload, remove, source, asked)[1])

    def _files(
        self, directory: Path, fields: Mapping[str, Path], asked: JobRequest
    ) -> tuple[Files, Path | None]:
        """Return a form's files and its field remove. Its settings are added to `asked`."""
        asked.add_text((name, _text(path)) for name, path in fields.items() if name not in _BULKY_FIELDS)
        self._check_rank(asked)
        if "ratings" not in fields and "base" not in asked.settings:
            raise InputError("The multipart body has no field named ratings.")
        # A browser sends a file input that was left empty as an empty file.
        filled = {name: path for name, path in fields.items() if path.stat().st_size}
        files = Files(directory, fields.get("ratings"), filled.get("holdout"), filled.get("items"))
        return files, filled.get("remove")

    def _content(
        self, upload: Upload, field: Path | None, source: Record | None, asked: JobRequest
    ) -> tuple[Ratings | Changes, list[str]]:
        """Return what is to be fitted, and warnings about its settings."""
        remove = _removal(upload, field, self._config.max_query_bytes)
        if source and "base" in asked.settings:
            return _changes(upload, remove, source), []
        ratings = _whole_ratings(upload, remove)
        return ratings, planning.review(
            solver_settings(asked.settings), ratings, warm_start=source is not None
        )

    @disk_errors()
    def _accept(
        self, directory: Path, fields: Mapping[str, Path], asked: JobRequest, key: str | None, began: datetime
    ) -> Job:
        files, remove = self._files(directory, fields, asked)
        fingerprint = ""
        if key is not None:
            fingerprint = _fingerprint(asked, files, remove)
            if first := self._jobs.find(key, fingerprint):
                return first
            self._jobs.check_room()
        source, (upload, inherited) = self._read(files, asked)
        content, warnings = self._content(upload, remove, source, asked)
        return self._jobs.submit(
            content,
            upload.holdout,
            settings=asked.settings,
            name=asked.name,
            skipped=upload.skipped,
            reading=upload.reading,
            warnings=[*upload.warnings, *warnings],
            inherited=inherited,
            idempotency_key=key,
            fingerprint=fingerprint,
            began=began,
            written=upload.written,
        )

    def _read(
        self, files: Files, asked: JobRequest, *, is_preview: bool = False
    ) -> tuple[Record | None, Read]:
        """Return the base or warm start, and the upload. What a JSON body asks for is added to `asked`."""
        source = self._jobs.source(asked.settings)
        kept = kept_reading(source, asked.settings, files)
        read = read_files(files, asked.settings, kept, self._config, self.readers.read, is_preview=is_preview)
        self._check_rank(asked.add(read.upload.name, read.upload.settings))
        if source is None:  # It may have been named only in the body, which must then be read its way.
            source = self._jobs.source(asked.settings)
            if kept := kept_reading(source, asked.settings, files):
                read = read_files(
                    files, asked.settings, kept, self._config, self.readers.read, is_preview=is_preview
                )
        return source, read

    def _check_rank(self, asked: JobRequest) -> None:
        if asked.settings.get("rank", 0) > (limit := self._config.max_rank):
            raise InputError(f"The setting rank is above the limit of {limit} (RMFNL_MAX_RANK).")


def _changes(upload: Upload, remove: Removal | None, base: Record) -> Changes:
    if upload.ratings is not None and upload.is_log and not base.all_equal:
        raise InputError(
            "The base has ratings, but the changes have none; name their column with rating_column."
        )
    return Changes(upload.ratings, remove or Removal(), upload.items)


def _whole_ratings(upload: Upload, remove: Removal | None) -> Ratings:
    if remove is not None:
        raise InputError("The field remove needs the setting base, which says what to remove from.")
    if upload.ratings is None:
        raise InputError("There are no ratings.")
    return upload.ratings.with_items(upload.items) if upload.items else upload.ratings


def _removal(upload: Upload, field: Path | None, limit: int) -> Removal | None:
    if field is None:
        return Removal(*upload.remove) if upload.remove else None
    if upload.remove:
        raise InputError("There is a remove both in the JSON submission and as a form field; give one.")
    given = decode(_text(field, limit), RemoveField, "The field remove")
    removal = Removal(given.users, given.items, given.pairs)
    return removal if any(removal) else None


def _text(path: Path, limit: int = _MAX_TEXT_BYTES) -> str:
    if path.stat().st_size > limit:
        raise TooLarge(f"The multipart field {path.name} is larger than {limit:,} bytes.")
    try:
        return path.read_bytes().decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"The multipart field {path.name} is not valid UTF-8.") from None


def _fingerprint(asked: JobRequest, files: Files, remove: Path | None) -> str:
    """Of the fields and not the body, since clients draw a new multipart boundary for every try."""
    paths = [files.ratings, files.holdout]
    if files.items or remove:  # Only then, so that the keys which format 1 stored still match.
        paths += [files.items, remove]
    parts = [asked.name, asked.settings, *(path and _digest(path) for path in paths)]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
