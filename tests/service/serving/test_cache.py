"""The cache's races and outages, staged with a stand-in for storage that can be paused."""

import asyncio
import threading
from types import SimpleNamespace

import pytest

from service.serving.cache import ModelCache
from solver import Ratings, Settings, fit
from tests.harness import SMALL
from worker.errors import NotFound, Unavailable

pytestmark = pytest.mark.anyio


class Storage:
    def __init__(self, model):
        self.model, self.jobs, self.named, self.loads = model, {"a", "b", "c"}, {}, []
        self.changes, self.down = 0, False
        self.may_finish_loading = threading.Event()
        self.may_finish_loading.set()

    def _reach(self):
        if self.down:
            raise Unavailable("Storage is down.")

    def load_model(self, job_id):
        if not self.exists(job_id):
            raise NotFound(job_id)
        self.loads.append(job_id)
        self.may_finish_loading.wait(60)
        return self.model

    def exists(self, job_id):
        self._reach()
        return job_id in self.jobs

    def delete(self, job_id):
        self.jobs.remove(job_id)
        self.changes += 1

    def set_name(self, name, job_id):
        self.named[name] = SimpleNamespace(name=name, job=job_id)
        self.changes += 1

    def get_name(self, name):
        self._reach()
        return self.named[name]

    def names(self):
        return list(self.named.values())

    def revision(self):
        self._reach()
        return self.changes


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def storage():
    return Storage(fit(Ratings.from_columns(*zip(*SMALL, strict=True)), Settings(rank=2)).model)


@pytest.fixture
async def cache(storage):
    cache = ModelCache(storage, 1 << 30)
    watcher = asyncio.create_task(cache.watch())
    yield cache
    watcher.cancel()


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


async def test_the_least_recently_used_model_goes(storage, cache):
    await cache.model("a")
    small = ModelCache(storage, 2 * cache.nbytes)
    storage.loads.clear()
    for job_id in "abacab":
        await small.model(job_id)
    assert storage.loads == ["a", "b", "c", "b"]
    assert (small.nbytes, small.hits, small.misses, small.evictions) == (2 * cache.nbytes, 2, 4, 2)


async def test_a_model_larger_than_the_limit_is_held_alone(storage):
    tiny = ModelCache(storage, 1)
    for job_id in "aabb":
        await tiny.model(job_id)
    assert (storage.loads, len(tiny)) == (["a", "b"], 1)


async def test_callers_share_one_load_even_if_the_first_gives_up(storage, cache):
    storage.may_finish_loading.clear()
    first, *others = (asyncio.create_task(cache.model("a")) for _ in range(5))
    await until(lambda: storage.loads)
    first.cancel()
    storage.may_finish_loading.set()
    assert await asyncio.gather(*others) == [storage.model] * 4
    assert storage.loads == ["a"]


async def test_a_job_deleted_while_it_loads_is_not_kept(storage, cache):
    storage.may_finish_loading.clear()
    loading = asyncio.create_task(cache.model("a"))
    await until(lambda: storage.loads)
    await cache.delete_job("a")
    storage.may_finish_loading.set()
    await loading
    with pytest.raises(NotFound):
        await cache.model("a")


async def test_a_name_in_use_has_its_next_model_loaded_unasked(storage, cache):
    await cache.set_name("shop", "a")
    storage.set_name("shop", "b")
    await until(lambda: storage.loads == ["a", "b"])


async def test_loaded_models_answer_through_an_outage_and_the_watch_resumes(storage, cache, caplog):
    await cache.set_name("shop", "a")
    await cache.model("b")
    storage.down = True
    await until(lambda: "Storage is down" in caplog.text)
    assert await cache.through_name("shop", cache.model) is storage.model
    with pytest.raises(Unavailable):
        await cache.model("c")
    storage.delete("b")
    storage.down = False
    await until(lambda: len(cache) == 1)
