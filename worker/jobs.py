"""All that the API asks of storage and the queue. Every method blocks, and is safe in any thread."""

import builtins
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel, ByteSize

from rmfnl.solver import Holdout, InputError, Model, Ratings, RmfnlError, packing
from rmfnl.solver.data.changes import Changes
from rmfnl.solver.methods import planning
from rmfnl.worker.config import Config
from rmfnl.worker.errors import Conflict, DamagedFile, FitTooLarge, NotFound, QueueFull, Unavailable
from rmfnl.worker.host.scratch import Scratch
from rmfnl.worker.records import Data, Job, Name, Page, Record, Status, TracePoint, is_job_id, new_job_id, now
from rmfnl.worker.settings import forgetting, kept_by_update, kept_by_warm_start
from rmfnl.worker.settings import solver_settings as solver_settings
from rmfnl.worker.state.admission import Admission, digest
from rmfnl.worker.state.broker import Broker, Statistics, connect
from rmfnl.worker.state.catalog import Catalog, Contents
from rmfnl.worker.state.changes import StoredChanges
from rmfnl.worker.state.ledger import Ledger, data_key, output_key
from rmfnl.worker.state.review import review_update
from rmfnl.worker.state.sequencer import Sequencer
from rmfnl.worker.state.upgrade import adopt_turns
from rmfnl.worker.storage import formats, open_store

log = logging.getLogger(__name__)
Value = TypeVar("Value")

_READS_AT_ONCE = 16
_CLOCK_SKEW = timedelta(minutes=1)


class Trace(BaseModel):
    points: list[TracePoint]


class Target(NamedTuple):
    """What a name serves. `hidden_version` changes whenever its hidden items do."""

    job: str
    hidden_version: str | None


def _as_served(job: Job) -> Job:
    """A caller who is told that a job has ended must find the name moved."""
    if job.awaits_promotion:
        return job.model_copy(update={"status": "running", "finished_at": None, "result": None})
    return job


def _described(ratings: Ratings | None, skipped: int, reading: dict[str, Any] | None) -> Data:
    if ratings is None:
        return Data(ratings=0, users=0, items=0, duplicates=0, skipped=skipped, reading=reading)
    return Data(
        ratings=len(ratings),
        users=len(ratings.users),
        items=len(ratings.items),
        duplicates=ratings.duplicates,
        skipped=skipped,
        reading=reading,
    )


class Jobs:
    """Only `statistics` needs Redis: without it, submissions are kept and the rest works from storage."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.broker = Broker(connect(config), config.lease_seconds)
        self.scratch = Scratch(config.data_dir / "scratch")
        self.store = open_store(config, self.scratch)
        self.ledger = Ledger(self.store, self.broker, config.max_attempts)
        self.catalog = Catalog(self.store, self.ledger)
        self.sequencer = Sequencer(config, self.ledger, self.catalog)
        self.admission = Admission(self.store, self.ledger, self.sequencer)

    def prepare(self) -> None:
        """Call once when a process starts: check that storage is usable, and sweep dead uploads."""
        self.scratch.sweep()
        self.store.prepare()
        self.catalog.prepare()
        adopt_turns(self.store, self.ledger, self.catalog, self.sequencer)

    def submit(
        self,
        ratings: Ratings | Changes,
        holdout: Holdout | None = None,
        *,
        settings: Mapping[str, Any],
        name: str | None = None,
        skipped: int = 0,
        reading: dict[str, Any] | None = None,
        warnings: Sequence[str] = (),
        inherited: Mapping[str, Any] | None = None,
        idempotency_key: str | None = None,
        fingerprint: str = "",
        began: datetime | None = None,
        written: Mapping[Ratings | Holdout, Path] | None = None,
    ) -> Job:
        """Accept a job durably. With a base, what is submitted are changes.

        `settings` are the caller's, already validated, as JSON values. `inherited` are the reading settings
        that the upload took from the job's warm start. `began` is when the upload started. `written` has
        the files in scratch space that already hold some of this in the stored format.
        """
        if idempotency_key is not None and (first := self.find(idempotency_key, fingerprint)):
            return first
        self.check_room()
        changes = ratings if isinstance(ratings, Changes) else Changes(ratings)
        created_at = now()
        job = Job(
            id=new_job_id(created_at),
            name=name,
            created_at=created_at,
            data=_described(changes.ratings, skipped, reading),
            settings=forgetting(settings, changes.remove.users),
            warnings=list(warnings),
        )
        record = Record(
            job=job,
            has_holdout=holdout is not None,
            inherited=dict(inherited or {}),
            as_of=self._export_time(settings, began or created_at),
            key_digest=None if idempotency_key is None else digest(idempotency_key),
        )
        self._link(record, changes)
        arrays = {"ratings": changes.ratings, "holdout": holdout}
        files: dict[str, Any] = {
            name: (written or {}).get(part) or packing.pack(part)
            for name, part in arrays.items()
            if part is not None
        }
        if record.is_update:
            files["changes"] = StoredChanges.of(changes)
        accepted = self.admission.accept(record, files, fingerprint)
        if accepted.job.id == job.id:
            log.info("Job accepted", extra={"job": job.id, "ratings": job.data.ratings})
            if record.log_name is None:
                self.ledger.deliver([job.id])
        return self._accepted(accepted)

    def _accepted(self, record: Record) -> Job:
        if record.log_name and not record.has_ended:
            self._advance(record.log_name)
        return _as_served(record.job)

    def _advance(self, name: str) -> None:
        with suppress(Unavailable, DamagedFile):  # What was stored is safe, and a worker will come to it.
            self.sequencer.advance(name)

    def _export_time(self, settings: Mapping[str, Any], began: datetime) -> datetime | None:
        """For a whole fit that goes to a name: the time from which the name's changes are applied to it."""
        given, name = settings.get("as_of"), settings.get("promote")
        if name is None or "base" in settings:
            if given:
                raise InputError("The setting as_of is for a whole export, and needs promote and no base.")
            return None
        contents, as_of = (
            self.catalog.read(),
            datetime.fromisoformat(given).astimezone(UTC) if given else began,
        )
        if as_of > now() + _CLOCK_SKEW:
            raise InputError(f"The setting as_of is {given}, which is in the future; check its time zone.")
        kept = self.config.keep_changes_seconds
        if name in contents.names and (began - as_of).total_seconds() > kept:
            raise InputError(
                f"The setting as_of is {given}, and a name's changes are kept for only {kept:,.0f} seconds "
                "(RMFNL_KEEP_CHANGES_SECONDS); take a new export."
            )
        contents.cursor(name).check_kept(as_of := min(as_of, began))
        return as_of

    def _link(self, record: Record, changes: Changes) -> None:
        """Note what the job builds on, and refuse it if that is missing or the fit would be too large."""
        given = record.job.settings
        source = self.source(given)
        if source and record.is_update:
            record.base = source.job.id if given["base"] == source.job.id else None
            if record.has_named_base and record.log_name != given["base"]:
                record.after = self.catalog.log(given["base"]).head().accepted
            settings = solver_settings(kept_by_update(source, given) | given)
            return self.check_memory(review_update(settings, source.job.data, changes))
        if changes.ratings is None:
            raise InputError("There are no ratings.")
        if source:
            record.warm_start = source.job.id
            record.inherited |= kept_by_warm_start(source, given)
        settings = solver_settings(record.inherited | given)
        return self.check_memory(planning.estimate_memory(settings, changes.ratings))

    def source(self, settings: Mapping[str, Any]) -> Record | None:
        """The job that `base` or `warm_start` means just now: either may be a job's id or a model's name."""
        setting = "base" if "base" in settings else "warm_start"
        if (given := settings.get(setting)) is None:
            return None
        try:
            return self.catalog.succeeded(given) if self.exists(given) else self.live(given)
        except (NotFound, Conflict) as error:
            missing = f"There is no job or model named {given[:100]!r}."
            raise InputError(
                f"settings.{setting}: {missing if isinstance(error, NotFound) else error}"
            ) from error

    def live(self, name: str) -> Record:
        """The record of the job that a name points to."""
        # A second look, for a name that moved and whose old job was deleted between the two reads.
        return self.ledger.find(self.live_job(name)) or self.ledger.get(self.live_job(name))

    def find(self, idempotency_key: str, fingerprint: str) -> Job | None:
        """The job that this key made, or `Conflict` if it was made by a different request."""
        record = self.admission.find(digest(idempotency_key), fingerprint)
        return self._accepted(record) if record else None

    def check_room(self) -> None:
        """Raise `QueueFull` if a submission would be refused; cheap enough to ask before an upload."""
        limit = self.config.max_queue_depth
        if len(self.ledger.pending_ids()) >= limit:
            raise QueueFull(f"The queue is at its limit of {limit} unfinished jobs (RMFNL_MAX_QUEUE_DEPTH).")

    def check_memory(self, needed: int) -> None:
        if needed > self.config.max_fit_memory:
            raise FitTooLarge(
                f"The fit needs about {ByteSize(needed).human_readable()} of memory, above the limit of "
                f"{self.config.max_fit_memory.human_readable()} (RMFNL_MAX_FIT_MEMORY): lower the rank."
            )

    def get(self, job_id: str) -> Job:
        return self._with_progress(_as_served(self.ledger.get(job_id).job))

    def _with_progress(self, job: Job) -> Job:
        if job.status == "running":
            job.progress = self.ledger.live_progress(job)
        return job

    def list(self, *, status: Status | None = None, limit: int = 50, cursor: str | None = None) -> Page:
        if cursor and not is_job_id(cursor):
            raise InputError("The cursor is not the `next` of an earlier page.")
        ids = self.ledger.pending_ids() if status in ("queued", "running") else self.ledger.ids(cursor or "")
        later = (job_id for job_id in ids if job_id > (cursor or ""))
        jobs = filter(None, self._read_many(self._read_unless_damaged, later))
        found = list(islice((job for job in jobs if status in (None, job.status)), limit + 1))
        page = [self._with_progress(job) for job in found[:limit]]
        return Page(jobs=page, next=page[-1].id if len(found) > limit else None)

    def _read_many(self, read: Callable[[str], Value], keys: Iterator[str]) -> Iterator[Value]:
        """Side by side from a bucket, where each read is a round trip."""
        with ThreadPoolExecutor(_READS_AT_ONCE) as pool:
            each = pool.map if self.config.s3_url else map
            while batch := list(islice(keys, _READS_AT_ONCE)):
                yield from each(read, batch)

    def _read_unless_damaged(self, job_id: str) -> Job | None:
        try:
            record = self.ledger.find(job_id)
        except DamagedFile as error:
            log.error("%s", error, extra={"job": job_id})
            return None
        return _as_served(record.job) if record else None

    def cancel(self, job_id: str) -> Job:
        """The job is canceled when this returns, unless it had ended. Its worker notices within a second."""
        if (record := self.ledger.get(job_id)).job.awaits_promotion:
            self.sequencer.resolve(record)
        self.ledger.cancel(job_id)
        self.sequencer.settle(self.ledger.get(job_id))
        return self.get(job_id)

    def delete(self, job_id: str) -> None:
        """Delete a job in any state, stopping it if it runs. `Conflict` if a name points to it."""
        record = None
        with suppress(DamagedFile):
            record = self.ledger.find(job_id)
        self.catalog.delete_job(job_id)
        if record and record.log_name:
            self._advance(record.log_name)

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
        job = self.catalog.succeeded(job_id).job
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
        """Changes with every name, hidden item and deleted job: one read validates a whole cache."""
        return self.catalog.read().revision

    def names(self) -> builtins.list[Name]:
        contents = self.catalog.read()
        return list(self._read_many(partial(self._described_name, contents), iter(sorted(contents.names))))

    def get_name(self, name: str) -> Name:
        return self._described_name(self.catalog.read(), name)

    def _described_name(self, contents: Contents, name: str) -> Name:
        pointer, cursor = contents.named(name), contents.cursor(name)
        try:
            accepted, error = max(self.catalog.log(name).head().accepted, cursor.decided), cursor.error
        except DamagedFile as damage:
            accepted, error = cursor.decided, str(damage)
        return Name(**dict(pointer), accepted=accepted, applied=cursor.applied, error=error)

    def live_job(self, name: str) -> str:
        return self.catalog.read().named(name).job

    def set_name(
        self, name: str, job_id: str, warnings: Sequence[str] = (), keep_changes: bool = False
    ) -> Name:
        contents = self.catalog.set_name(name, job_id, warnings, keep_changes=keep_changes)
        self._advance(name)
        return self._described_name(contents, name)

    def targets(self) -> dict[str, Target]:
        contents = self.catalog.read()
        return {name: Target(entry.job, contents.hidden.get(name)) for name, entry in contents.names.items()}

    def hidden(self, name: str) -> builtins.list[str]:
        return self.catalog.hidden(name)[0]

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
