"""Accepting a job: all of it or none, and once per idempotency key.

The writes are the pending marker, the data, the key, the entry in a name's log if the job has a name, and the
record, in that order. The marker holds a copy of the record, so a repeat of the request can finish the
acceptance. Only a request ever enters a job in a log: done later, it would overtake newer changes.
"""

import hashlib
import logging
from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

from pydantic import BaseModel

from rmfnl.worker.errors import Conflict, Unavailable
from rmfnl.worker.records import Record, now
from rmfnl.worker.state.ledger import KeyClaim, Ledger, data_key
from rmfnl.worker.state.sequencer import Sequencer
from rmfnl.worker.storage import Store, formats

log = logging.getLogger(__name__)

_MOST_CLAIMS = 20
_SWEPT = "Storing the job took so long that it was swept away; submit it again."


def digest(idempotency_key: str) -> str:
    return hashlib.sha256(idempotency_key.encode(errors="surrogatepass")).hexdigest()


class Admission:
    def __init__(self, store: Store, ledger: Ledger, sequencer: Sequencer) -> None:
        self._store = store
        self._ledger = ledger
        self._sequencer = sequencer

    def accept(
        self, record: Record, files: Mapping[str, formats.Packed | Path | BaseModel], fingerprint: str
    ) -> Record:
        """Store the job and return it, or return the job that got its idempotency key first."""
        job = record.job
        try:
            formats.create(self._store, f"pending/{job.id}", record)
            for name, content in files.items():
                if isinstance(content, BaseModel):
                    formats.create(self._store, data_key(job.id, name), content)
                elif isinstance(content, Path):
                    self._store.take(data_key(job.id, name), content)
                else:
                    formats.write_arrays(self._store, data_key(job.id, name), content)
            if record.key_digest is None and record.log_name is None:
                formats.create(self._store, f"jobs/{job.id}", record)
                return record
        except Unavailable:
            with suppress(Unavailable):  # Then the sweep will do it.
                self._ledger.erase(job.id)
            raise
        if record.key_digest is None:
            if entered := self._complete(job.id):
                return entered
            raise Unavailable(_SWEPT)
        try:
            winner = self._claim(record.key_digest, KeyClaim(job=job.id, fingerprint=fingerprint))
        except Conflict:
            self._ledger.erase(job.id)
            raise
        if winner.job.id != job.id:
            self._ledger.erase(job.id)
        return winner

    def _claim(self, key_digest: str, claim: KeyClaim) -> Record:
        key = f"keys/{key_digest}"
        for _ in range(_MOST_CLAIMS):
            found = self._store.read(key)
            holder = formats.decode(key, found[0], KeyClaim) if found else None
            if holder and (record := self._job_of(holder, claim.fingerprint)):
                return record
            if holder == claim:
                raise Unavailable(_SWEPT)
            self._store.swap(key, formats.encode(claim), found[1] if found else None)
        raise Unavailable("Storage keeps refusing to record the Idempotency-Key; submit the job again.")

    def find(self, key_digest: str, fingerprint: str) -> Record | None:
        claim = formats.read(self._store, f"keys/{key_digest}", KeyClaim)
        return self._job_of(claim, fingerprint) if claim else None

    def _job_of(self, claim: KeyClaim, fingerprint: str) -> Record | None:
        # The second look is for a job that was accepted, and lost its marker by ending, after the first.
        found = self._ledger.find(claim.job)
        if claim.fingerprint == fingerprint:
            return found or self._complete(claim.job) or self._ledger.find(claim.job)
        if found or self._ledger.marker(claim.job) or self._ledger.find(claim.job):
            raise Conflict(f"The Idempotency-Key was first used with another request, for job {claim.job}.")
        return None

    def _complete(self, job_id: str) -> Record | None:
        if (record := self._ledger.marker(job_id)) is None:
            return None
        if record.log_name:
            return self._sequencer.enter(record)
        formats.create(self._store, f"jobs/{job_id}", record)
        return record

    def sweep(self, job_id: str, after: timedelta) -> None:
        """Deal with a marker that has no record. It is removed only once its submitter must be dead."""
        record = self._ledger.marker(job_id)
        if record is None or self._sequencer.find_place(record):
            return
        key = f"keys/{record.key_digest}"
        claim = formats.read(self._store, key, KeyClaim) if record.key_digest else None
        if record.automatic or (claim and claim.job == job_id and record.log_name is None):
            formats.create(self._store, f"jobs/{job_id}", record)
        elif now() - record.job.created_at >= after:
            # A repeat of the request may be accepting the job just now. Whoever writes the record wins.
            record.job.status, record.job.error, record.job.finished_at = "failed", _SWEPT, now()
            formats.create(self._store, f"jobs/{job_id}", record)
            if self._ledger.find(job_id) == record:
                self._ledger.erase(job_id)
                log.info("Removed an upload that was never accepted", extra={"job": job_id})
