"""Uploads that are read in a process of their own, under a low memory cap. There is no worker."""

import gzip
import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import numpy as np
import psutil
import pytest

from rmfnl.reading.options import ReadOptions
from rmfnl.request.uploads import Files, read_here
from rmfnl.service.config import ServiceConfig
from rmfnl.service.submitting.isolation import NICENESS
from rmfnl.service.submitting.memory import machine_memory
from rmfnl.service.submitting.readers import Readers
from rmfnl.solver import packing
from rmfnl.worker.storage import formats
from tests.harness import SMALL, Service, eventually, refused

pytestmark = pytest.mark.end_to_end

CAP = 200 << 20


def repeated(megabytes):
    """A small file of one row, over and over."""
    return gzip.compress(b"a,b,1\n" * (1_000_000 // 6), 1) * megabytes


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    env = {"RMFNL_MAX_READ_MEMORY_BYTES": CAP, "RMFNL_MAX_COMPRESSION_RATIO": 10_000}
    with Service(tmp_path_factory.mktemp("readers"), role="api", env=env) as service:
        yield service


def descendants(api, depth):
    """The API's children serve, theirs guard, and theirs read."""
    processes = [psutil.Process(api.process.pid)]
    with suppress(psutil.NoSuchProcess):
        for _ in range(depth):
            processes = [child for process in processes for child in process.children()]
        return processes
    return []


@contextmanager
def held_reading(api):
    """Yield a reader that was stopped in its work, and the future of its upload's answer."""
    eventually(lambda: not descendants(api, 2))
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(api.client.post, "/jobs", content=repeated(400))
        (reader,) = eventually(lambda: descendants(api, 3), interval=0.001)
        reader.suspend()
        try:
            yield reader, answer
        finally:
            with suppress(psutil.NoSuchProcess):
                reader.kill()


def still_reads(api):
    job = api.submit(gzip.compress(json.dumps({"ratings": SMALL}).encode()))
    return job["data"]["ratings"] == len(SMALL)


def test_an_upload_past_the_cap_costs_only_itself(api):
    assert still_reads(api)
    before = psutil.Process(api.process.pid).memory_info().rss
    detail = refused(api.client.post("/jobs", content=repeated(400)), 413)
    assert "RMFNL_MAX_READ_MEMORY_BYTES" in detail
    assert f"{CAP:,}" in detail
    assert psutil.Process(api.process.pid).memory_info().rss < before + CAP / 2
    eventually(lambda: not descendants(api, 2))
    assert not any((api.data_dir / "scratch").iterdir())
    assert still_reads(api)


def test_a_refusal_from_the_other_process_keeps_its_words_and_status(api):
    assert "great" in refused(
        api.client.post("/jobs", content=gzip.compress(b"a,b,1\nc,d,2\ne,f,great\n")), 422
    )
    assert "max_id_bytes" in refused(
        api.client.post("/jobs", content=gzip.compress(b"x" * 2000 + b",b,1")), 413
    )


@pytest.mark.parametrize(("how", "status"), [(signal.SIGKILL, 413), (signal.SIGSEGV, 422)])
def test_a_slow_reader_gives_way_and_its_death_is_explained(api, how, status):
    with held_reading(api) as (reader, answer):
        assert still_reads(api)
        eventually(lambda: reader.nice() == min(os.nice(0) + NICENESS, 19))
        reader.send_signal(how)
        with suppress(psutil.NoSuchProcess):
            reader.resume()
        assert how.name in refused(answer.result(), status)
    assert still_reads(api)


def test_a_server_that_died_is_replaced(api):
    assert still_reads(api)
    (server,) = descendants(api, 1)
    server.kill()
    eventually(lambda: server.status() == psutil.STATUS_ZOMBIE and server.num_threads() == 1)
    assert still_reads(api)


def test_the_server_ends_with_a_killed_api(tmp_path):
    with Service(tmp_path, role="api") as api:
        assert still_reads(api)
        (server,) = descendants(api, 1)
        api.process.kill()

        def has_ended():
            with suppress(psutil.NoSuchProcess):
                return server.status() == psutil.STATUS_ZOMBIE
            return True

        eventually(has_ended, timeout=30)


def test_the_other_process_reads_what_this_one_would(tmp_path):
    submission = {
        "ratings": [["é\u2028", "😀", 1.5, 1.6e9], ["é\u2028", "😀", 2, 1.5e9], [7, "b", 3, 1.7e9]],
        "holdout": [[7, "😀", 2], ["new", "b"]],
        "items": [{"item": "c", "title": "Ça", "tags": ["x", "y"]}],
        "remove": {"users": ["u"], "pairs": [["v", "w"]]},
        "settings": {"base": "shop", "clip": [1, 5]},
        "name": "nightly",
    }
    (tmp_path / "ratings").write_bytes(gzip.compress(json.dumps(submission).encode()))
    config = ServiceConfig(data_dir=tmp_path)
    arguments = Files(tmp_path, tmp_path / "ratings", None, None), ReadOptions(), config, True
    with closing(Readers(config)) as readers:
        there, here = readers.read(*arguments), read_here(*arguments)
    assert there.ratings.later_dropped == here.ratings.later_dropped == 1
    for name, value in vars(here).items():
        if name in ("ratings", "holdout"):
            np.testing.assert_equal(packing.pack(getattr(there, name)), packing.pack(value))
            with there.written[getattr(there, name)].open("rb") as file:
                np.testing.assert_equal(formats.load_arrays(file, name), packing.pack(value))
        elif name != "written":
            assert getattr(there, name) == value


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/", {"memory.max": "4096\n"}, 4096),
        ("0::/a/b", {"a/memory.max": "8192\n", "a/b/memory.max": "max\n"}, 8192),
        ("4:memory:/a", {"memory/a/memory.limit_in_bytes": "1024\n"}, 1024),
        ("0::/", {"memory.max": "max\n"}, psutil.virtual_memory().total),
    ],
)
def test_a_container_has_only_the_memory_of_its_control_group(tmp_path, groups, files, limit):
    texts = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine_memory(tmp_path) == limit
