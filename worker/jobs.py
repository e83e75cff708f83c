"""All that the API asks of storage and the queue. Every method blocks, and is safe in any thread."""

import builtins
import logging
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from typing import Any

from pydantic import BaseModel, ByteSize

from solver import Holdout, InputError, Model, Ratings, RmfnlError, Settings, packing
from solver.methods import planning
from worker.admission import Admission, digest
from worker.broker import Broker, Statistics, connect
from worker.catalog import Catalog
from worker.config import Config
from worker.errors import Conflict, DamagedFile, FitTooLarge, NotFound, QueueFull, Unavailable
from worker.ledger import Ledger, data_key, output_key
from worker.records import Data, Job, Name, Page, Record, Status, TracePoint, is_job_id, new_job_id, now
from worker.scratch import Scratch
from worker.storage import formats, open_store

log = logging.getLogger(__name__)

_READS_AT_ONCE = 16


class Trace(BaseModel):
    points: list[TracePoint]


def solver_settings(given: Mapping[str, Any]) -> Settings:
    """Leave out the settings that concern reading the upload or finding a warm start."""
    return Settings(**{name: value for name, value in given.items() if name in Settings.model_fields})


class Jobs:
    """Only `statistics` needs Redis: without it, submissions are kept and the rest works from storage."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.broker = Broker(connect(config))
        self.scratch = Scratch(config.data_dir / "scratch")
        self.store = open_store(config, self.scratch)
        self.ledger = Ledger(self.store, self.broker, config.max_attempts)
        self.admission = Admission(self.store, self.ledger)
        self.catalog = Catalog(self.store, self.ledger)

    def prepare(self) -> None:
        """Call once when a process starts: check that storage is usable, and sweep dead uploads."""
        self.scratch.sweep()
        self.store.prepare()
        self.catalog.prepare()

    def submit(
        self,
        ratings: Ratings,
        holdout: Holdout | None = None,
        *,
        settings: Mapping[str, Any],
        name: str | None = None,
        skipped: int = 0,
        reading: dict[str, Any] | None = None,
        warnings: Sequence[str] = (),
        idempotency_key: str | None = None,
        fingerprint: str = "",
    ) -> Job:
        """Accept a job durably. `settings` are the caller's, already validated, as JSON values."""
        if idempotency_key is not None and (first := self.find(idempotency_key, fingerprint)):
            return first
        self.check_room()
        self._check_memory(settings, ratings)
        data = Data(
            ratings=len(ratings.values),
            users=len(ratings.users),
            items=len(ratings.items),
            duplicates=ratings.duplicates,
            skipped=skipped,
            reading=reading,
        )
        created_at = now()
        job = Job(
            id=new_job_id(created_at),
            name=name,
            created_at=created_at,
            data=data,
            settings=dict(settings),
            warnings=list(warnings),
        )
        record = Record(
            job=job,
            has_holdout=holdout is not None,
            warm_start=self._warm_start(settings.get("warm_start")),
            key_digest=None if idempotency_key is None else digest(idempotency_key),
        )
        files = {"ratings": packing.pack(ratings)}
        if holdout is not None:
            files["holdout"] = packing.pack(holdout)
        accepted = self.admission.accept(record, files, fingerprint)
        if accepted.id == job.id:
            log.info("Job accepted", extra={"job": job.id, "ratings": data.ratings})
            with suppress(Unavailable):  # A worker will find it in storage.
                self.broker.enqueue(job.id)
        return accepted

    def find(self, idempotency_key: str, fingerprint: str) -> Job | None:
        """The job that this key made, or `Conflict` if it was made by a different request."""
        return self.admission.find(digest(idempotency_key), fingerprint)

    def check_room(self) -> None:
        """Raise `QueueFull` if a submission would be refused; cheap enough to ask before an upload."""
        limit = self.config.max_queue_depth
        if len(self.ledger.pending_ids()) >= limit:
            raise QueueFull(f"The queue is at its limit of {limit} unfinished jobs (RMFNL_MAX_QUEUE_DEPTH).")

    def _check_memory(self, settings: Mapping[str, Any], ratings: Ratings) -> None:
        needed = ByteSize(planning.estimate_memory(solver_settings(settings), ratings))
        if needed > self.config.max_fit_memory:
            raise FitTooLarge(
                f"The fit needs about {needed.human_readable()} of memory, above the limit of "
                f"{self.config.max_fit_memory.human_readable()} (RMFNL_MAX_FIT_MEMORY): lower the rank."
            )

    def _warm_start(self, source: str | None) -> str | None:
        """A job's id, or a model's name so that a nightly refit need not look the id up."""
        if source is None:
            return None
        named = None if self.ledger.find(source) else self.catalog.read().names.get(source)
        try:
            return self.ledger.get_succeeded(named.job if named else source).job.id
        except (NotFound, Conflict) as error:
            raise InputError(f"settings.warm_start: {error}") from error

    def get(self, job_id: str) -> Job:
        return self._with_progress(self.ledger.get(job_id).job)

    def _with_progress(self, job: Job) -> Job:
        if job.status == "running":
            job.progress = self.ledger.live_progress(job)
        return job

    def list(self, *, status: Status | None = None, limit: int = 50, cursor: str | None = None) -> Page:
        if cursor and not is_job_id(cursor):
            raise InputError("The cursor is not the `next` of an earlier page.")
        ids = self.ledger.pending_ids() if status in ("queued", "running") else self.ledger.ids(cursor or "")
        jobs = self._read_many(job_id for job_id in ids if job_id > (cursor or ""))
        found = list(islice((job for job in jobs if status in (None, job.status)), limit + 1))
        page = [self._with_progress(job) for job in found[:limit]]
        return Page(jobs=page, next=page[-1].id if len(found) > limit else None)

    def _read_many(self, job_ids: Iterator[str]) -> Iterator[Job]:
        """Side by side from a bucket, where each read is a round trip."""
        with ThreadPoolExecutor(_READS_AT_ONCE) as pool:
            each = pool.map if self.config.s3_url else map
            while batch := list(islice(job_ids, _READS_AT_ONCE)):
                yield from filter(None, each(self._read_unless_damaged, batch))

    def _read_unless_damaged(self, job_id: str) -> Job | None:
        try:
            record = self.ledger.find(job_id)
        except DamagedFile as error:
            log.error("%s", error, extra={"job": job_id})
            return None
        return record.job if record else None

    def cancel(self, job_id: str) -> Job:
        """The job is canceled when this returns, unless it had ended. Its worker notices within a second."""
        self.ledger.cancel(self.ledger.get(job_id).job.id)
        job = self.ledger.get(job_id).job
        self.ledger.settle(job)
        return job

    def delete(self, job_id: str) -> None:
        """Delete a job in any state, stopping it if it runs. `Conflict` if a name points to it."""
        self.catalog.delete_job(job_id)

    def trace(self, job_id: str, after: int = 0) -> builtins.list[TracePoint]:
        """The latest attempt's trace without its first `after` points."""
        job = self.ledger.get(job_id).job
        if job.status == "succeeded":
            stored = formats.read(self.store, output_key(job, "trace"), Trace)
            if stored is None:
                self.ledger.get(job_id)
                raise DamagedFile(f"The stored file {output_key(job, 'trace')} is missing.")
            return stored.points[after:]
        with suppress(Unavailable):
            return self.broker.trace(job, after)
        return []

    def load_model(self, job_id: str) -> Model:
        """`Conflict` if the job has not succeeded. A large model is mapped, not copied."""
        job = self.ledger.get_succeeded(job_id).job
        return packing.unpack_model(*self._arrays(job_id, output_key(job, "model")))

    def load_holdout(self, job_id: str) -> Holdout | None:
        """The holdout of a succeeded job, or None if it was submitted without one."""
        if not self.ledger.get_succeeded(job_id).has_holdout:
            return None
        return packing.unpack_holdout(*self._arrays(job_id, data_key(job_id, "holdout")))

    def _arrays(self, job_id: str, key: str) -> formats.Packed:
        try:
            return formats.read_arrays(self.store, key)
        except DamagedFile as error:
            self.ledger.get(job_id)  # Deleted a moment ago is not damaged.
            log.error("%s", error, extra={"job": job_id})
            raise

    def exists(self, job_id: str) -> bool:
        return is_job_id(job_id) and self.store.read(f"jobs/{job_id}") is not None

    def revision(self) -> int:
        """Changes whenever a name is set or removed or a job is deleted: one read validates a whole cache."""
        return self.catalog.read().revision

    def names(self) -> builtins.list[Name]:
        return sorted(self.catalog.read().names.values(), key=lambda entry: entry.name)

    def get_name(self, name: str) -> Name:
        return self.catalog.read().named(name)

    def set_name(self, name: str, job_id: str) -> Name:
        return self.catalog.set_name(name, job_id)

    def delete_name(self, name: str) -> None:
        self.catalog.delete_name(name)

    def readiness(self) -> dict[str, str | None]:
        """For "queue" and "storage", what is wrong with it, or None."""
        problems: dict[str, str | None] = {}
        for part, check in (("queue", self.broker.ping), ("storage", self.catalog.prepare)):
            try:
                check()
                problems[part] = None
            except RmfnlError as error:
                problems[part] = str(error)
        return problems

    def statistics(self) -> Statistics:
        return self.broker.statistics(self.ledger.pending_ids())
