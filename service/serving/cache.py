"""Loaded models and the names that point to them, so that a prediction waits on nothing.

All state belongs to the event loop. Threads only read and write storage.
"""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

from anyio import CapacityLimiter, to_thread

from rmfnl.service.web.concurrency import SharedTasks
from rmfnl.solver import Holdout, Model, RmfnlError
from rmfnl.solver.model.inventory import inventory_of
from rmfnl.worker.errors import DamagedFile, NotFound
from rmfnl.worker.jobs import Jobs
from rmfnl.worker.records import Deletion, Job, Name

log = logging.getLogger(__name__)

POLL_SECONDS = 0.25
_OVERHEAD_BYTES = 16_384
_NOTHING: frozenset[str] = frozenset()
_MOST_MOVES = 10

Value = TypeVar("Value")


class Entry(NamedTuple):
    value: Any
    nbytes: int


class Hidden(NamedTuple):
    """A name's hidden items, or why they could not be read."""

    version: str
    items: frozenset[str]
    damage: str | None = None


Loader = Callable[[Jobs, str], Entry]
Key = tuple[str, Loader]


def _load_model(jobs: Jobs, job_id: str) -> Entry:
    model = jobs.load_model(job_id)
    # The first queries build look-up tables and an index of the item factors, too slowly for the event loop.
    model.predict(model.users[0], model.items[0])
    inventory_of(model)
    return Entry(model, _OVERHEAD_BYTES + model.nbytes + model.item_factors.nbytes)


def _load_holdout(jobs: Jobs, job_id: str) -> Entry:
    holdout = jobs.load_holdout(job_id) or Holdout.from_columns([], [])
    return Entry(holdout, _OVERHEAD_BYTES + sum(part.nbytes for part in vars(holdout).values()))


class ModelCache:
    """Past the limit the least recently used go, but never the newest: any one model can be served."""

    def __init__(self, jobs: Jobs, limit: int) -> None:
        self.nbytes = self.hits = self.misses = self.evictions = 0
        self._jobs = jobs
        self._limit = limit
        self._entries: OrderedDict[Key, Entry] = OrderedDict()
        self._loads: SharedTasks[Key, Entry] = SharedTasks()
        self._names: dict[str, str] = {}
        self._stand_ins: dict[str, str] = {}  # For each name, the job that answers while its new one loads.
        self._switches: SharedTasks[str, None] = SharedTasks()
        self._hidden: dict[str, Hidden] = {}
        # Held from touching the stored names until ours match, so an old reading never undoes a new move.
        self._naming = asyncio.Lock()
        # Slow loads must not hold up the look-ups that keep the cache current.
        self._loading_threads, self._lookup_threads = CapacityLimiter(8), CapacityLimiter(16)

    def __len__(self) -> int:
        return len(self._entries)

    async def model(self, job_id: str) -> Model:
        model: Model = (await self._get((job_id, _load_model))).value
        return model

    async def holdout(self, job_id: str) -> Holdout:
        """Empty if the job has none."""
        holdout: Holdout = (await self._get((job_id, _load_holdout))).value
        return holdout

    async def _get(self, key: Key) -> Entry:
        if entry := self._entries.get(key):
            self.hits += 1
            self._entries.move_to_end(key)
            return entry
        self.misses += 1
        return await self._loads.join(key, partial(self._load, key))

    async def _load(self, key: Key) -> Entry:
        job_id, loader = key
        entry = await to_thread.run_sync(loader, self._jobs, job_id, limiter=self._loading_threads)
        if self._loads.running.get(key) is asyncio.current_task():  # Else the job was deleted meanwhile.
            self._entries[key] = entry
            self.nbytes += entry.nbytes
            while self.nbytes > self._limit and len(self._entries) > 1:
                self.nbytes -= self._entries.popitem(last=False)[1].nbytes
                self.evictions += 1
        return entry

    def _forget(self, job_id: str) -> None:
        for key in ((job_id, _load_model), (job_id, _load_holdout)):
            self._loads.running.pop(key, None)
            if entry := self._entries.pop(key, None):
                self.nbytes -= entry.nbytes

    async def through_name(self, name: str, read: Callable[[str], Awaitable[Value]]) -> Value:
        """Read from the job that a name points to, even if it moves on and that job is deleted meanwhile."""
        job_id = self._serving(name) or await self._learn(name)
        for _ in range(_MOST_MOVES):
            try:
                return await read(job_id)
            except NotFound:
                tried, job_id = job_id, await self._stored(self._jobs.live_job, name)
                if job_id == tried:
                    raise
        return await read(job_id)

    def _serving(self, name: str) -> str | None:
        old = self._stand_ins.get(name)
        return old if old and (old, _load_model) in self._entries else self._names.get(name)

    async def _learn(self, name: str) -> str:
        """A name that is newer than the last poll. Its hidden items must be known before it answers."""
        job_id = await self._stored(self._jobs.live_job, name)
        await self.refresh_names()
        return job_id

    def hidden(self, name: str | None) -> frozenset[str]:
        if name is None or (hidden := self._hidden.get(name)) is None:
            return _NOTHING
        if hidden.damage:  # No list is better than one with a withdrawn item.
            raise DamagedFile(hidden.damage)
        return hidden.items

    async def _stored(self, call: Callable[..., Value], *arguments: object) -> Value:
        return await to_thread.run_sync(call, *arguments, limiter=self._lookup_threads)

    async def set_name(
        self, name: str, job_id: str, warnings: Sequence[str] = (), keep_changes: bool = False
    ) -> Name:
        # Loading first keeps the name off a damaged model, and lets the old one answer until this one can.
        await self.model(job_id)
        async with self._naming:
            entry = await self._stored(self._jobs.set_name, name, job_id, warnings, keep_changes)
            self._names[name] = job_id
            self._stand_ins.pop(name, None)
        return entry

    async def follow(self, job: Job) -> None:
        """Serve a job that has been promoted before anyone is told so."""
        if job.promotion and job.promotion.promoted:
            await self.catch_up(job.promotion.name, job.id)

    async def catch_up(self, name: str, job_id: str) -> None:
        """Return once the name answers from this job, which it has pointed to, or from a later one."""
        with suppress(RmfnlError):  # A query of the name will meet the error.
            if self._names.get(name) != job_id:
                await self.refresh_names()
        wanted = self._names.get(name)
        for _ in range(2):  # The switch that is under way may be to an earlier job.
            if self._stand_ins.get(name, wanted) != wanted:
                await self._switches.join(name, partial(self._switch, name))

    def _start_switches(self) -> None:
        for name in self._stand_ins:
            self._switches.start(name, partial(self._switch, name))

    async def _switch(self, name: str) -> None:
        """Load the job that a name points to, and drop the model that answered meanwhile."""
        if (old := self._stand_ins.get(name)) is None:
            return
        job_id = self._names[name]
        with suppress(RmfnlError):
            await self.model(job_id)
        if self._stand_ins.get(name) == old:
            if self._names[name] == job_id:
                del self._stand_ins[name]
            elif (job_id, _load_model) in self._entries:  # The name has moved again.
                self._stand_ins[name] = job_id
        for unused in {old, job_id} - {*self._names.values(), *self._stand_ins.values()}:
            self._forget(unused)

    async def delete_name(self, name: str) -> None:
        async with self._naming:
            await self._stored(self._jobs.delete_name, name)
            self._names.pop(name, None)
            self._stand_ins.pop(name, None)

    async def delete_job(self, job_id: str) -> None:
        await self._stored(self._jobs.delete, job_id)
        self._forget(job_id)

    async def delete_jobs(self, delete: Callable[[], Deletion]) -> Deletion:
        deletion = await self._stored(delete)
        for job_id in deletion.deleted:
            self._forget(job_id)
        return deletion

    async def watch(self) -> None:
        """Follow what other processes change, for ever. While storage is down, keep what we have."""
        seen, failing = None, False
        while True:
            try:
                if (revision := await self._stored(self._jobs.revision)) != seen:
                    await self.refresh_names()
                    await self._drop_deleted()
                self._start_switches()
                seen, failing = revision, False
            except Exception as error:
                if not failing:
                    unexpected = not isinstance(error, RmfnlError)
                    log.warning("Names may be out of date: %s", error, exc_info=unexpected)
                failing = True
            await asyncio.sleep(POLL_SECONDS)

    async def refresh_names(self) -> None:
        async with self._naming:
            targets = await self._stored(self._jobs.targets)
            self._hidden = {
                name: await self._current_hidden(name, target.hidden_version)
                for name, target in targets.items()
                if target.hidden_version
            }
            before = {name: self._serving(name) for name in targets}
            self._names = {name: target.job for name, target in targets.items()}
            self._stand_ins = {
                name: old
                for name, old in before.items()
                if old and old != self._names[name] and (old, _load_model) in self._entries
            }
            self._start_switches()

    async def _current_hidden(self, name: str, version: str) -> Hidden:
        known = self._hidden.get(name)
        if known and known.version == version and not known.damage:
            return known
        try:
            return Hidden(version, frozenset(await self._stored(self._jobs.hidden, name)))
        except NotFound:  # The name has just been removed.
            return Hidden(version, _NOTHING)
        except DamagedFile as error:
            log.error("%s", error, extra={"model": name})
            return Hidden(version, _NOTHING, str(error))

    async def _drop_deleted(self) -> None:
        async def check(job_id: str) -> None:
            if not await self._stored(self._jobs.exists, job_id):
                self._forget(job_id)

        held = dict.fromkeys(job_id for job_id, _ in (*self._loads.running, *reversed(self._entries)))
        await asyncio.gather(*map(check, held))
