"""Both kinds of storage keep the same promises, and no damage to a file goes unnoticed."""

import mmap

import numpy as np
import pytest
from pydantic import BaseModel

from rmfnl.worker.errors import DamagedFile, StartupError, Unavailable
from rmfnl.worker.host.scratch import Scratch
from rmfnl.worker.storage import formats
from rmfnl.worker.storage.bucket import Bucket
from tests.worker.steps import at_once

ARRAYS = {
    "odd": np.arange(3, dtype=np.uint8),
    "empty": np.empty((5, 0), np.float32),
    "strided": np.arange(12.0).reshape(3, 4).T,
    "column": np.arange(12).reshape(3, 4)[:, 1],
}


class Counter(BaseModel):
    value: int = 0


def increment(counter):
    counter.value += 1
    return True


def test_a_swap_needs_the_current_version(jobs):
    store = jobs.store
    assert store.read("a/b") is None
    assert store.swap("a/b", b"one", None)
    assert not store.swap("a/b", b"two", None)
    _, first = store.read("a/b")
    assert store.swap("a/b", b"two", first)
    assert not store.swap("a/b", b"three", first)
    content, second = store.read("a/b")
    assert content == b"two"
    store.remove("a/b")
    assert not store.swap("a/b", b"back from the dead", second)
    assert store.read("a/b") is None


def test_concurrent_updates_are_all_kept(jobs):
    formats.create(jobs.store, "counter", Counter())
    at_once(*[lambda: [formats.update(jobs.store, "counter", Counter, increment) for _ in range(5)]] * 4)
    assert formats.read(jobs.store, "counter", Counter).value == 20


def test_names_are_sorted_and_keep_to_their_folder(jobs):
    for key in ("a/2", "a/1", "a/3", "ab/0"):
        jobs.store.swap(key, b"", None)
    assert list(jobs.store.names("a")) == ["1", "2", "3"]
    assert list(jobs.store.names("a", after="1")) == ["2", "3"]
    jobs.store.remove_folder("a")
    assert [list(jobs.store.names(folder)) for folder in ("a", "ab")] == [[], ["0"]]


def test_an_interrupted_write_leaves_nothing(jobs):
    def blocks():
        yield b"half"
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), jobs.store.create("a/b") as file:
        file.writelines(blocks())
    assert list(jobs.store.names("a")) == []
    assert list(jobs.scratch.root.iterdir()) == []


def test_arrays_come_back_equal_aligned_and_read_only(jobs):
    formats.write_arrays(jobs.store, "arrays", ({"text": "é\n"}, ARRAYS))
    meta, arrays = formats.read_arrays(jobs.store, "arrays")
    assert meta == {"text": "é\n"}
    for name, expected in ARRAYS.items():
        np.testing.assert_array_equal(arrays[name], expected, strict=True)
        assert arrays[name].flags.aligned
        assert not arrays[name].flags.writeable


def test_a_finished_file_in_scratch_space_becomes_an_object(jobs):
    with jobs.scratch.directory() as directory:
        with (directory / "finished").open("wb") as file:
            formats.dump_arrays(file, ({"text": "é"}, ARRAYS))
        jobs.store.take("a/b", directory / "finished")
    np.testing.assert_equal(formats.read_arrays(jobs.store, "a/b"), ({"text": "é"}, ARRAYS))


def test_a_large_file_is_mapped_and_outlives_its_removal(jobs):
    large = np.arange(2**22 + 1)
    formats.write_arrays(jobs.store, "arrays", ({}, {"large": large}))
    found = formats.read_arrays(jobs.store, "arrays")[1]["large"]
    jobs.store.remove("arrays")
    assert isinstance(found.base.base.obj, mmap.mmap)
    np.testing.assert_array_equal(found, large)


def test_every_flipped_byte_and_every_truncation_is_detected(local_jobs, tmp_path):
    store = local_jobs.store
    formats.write_arrays(store, "arrays", ({}, ARRAYS))
    formats.create(store, "document", Counter())
    readers = {"arrays": formats.read_arrays, "document": lambda *at: formats.read(*at, Counter)}
    for key, reader in readers.items():
        whole = (tmp_path / key).read_bytes()
        for place in range(len(whole)):
            for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :]):
                (tmp_path / key).write_bytes(damaged)
                with pytest.raises(DamagedFile, match=key):
                    reader(store, key)


def test_storage_from_a_newer_release_is_refused_at_the_start(local_jobs, tmp_path):
    (tmp_path / "catalog").write_bytes(b"rmfnl %d whatever comes next\n" % (formats.FORMAT + 1))
    with pytest.raises(DamagedFile, match=f"format {formats.FORMAT + 1}, which needs a newer release"):
        local_jobs.prepare()


def test_a_sweep_spares_the_directories_in_use(tmp_path):
    scratch = Scratch(tmp_path)
    (tmp_path / "left by the dead").mkdir()
    (tmp_path / "left by the dead" / "upload").touch()
    with scratch.directory() as live:
        scratch.sweep()
        assert list(tmp_path.iterdir()) == [live]


@pytest.mark.parametrize("jobs", ["bucket"], indirect=True)
@pytest.mark.parametrize("header", ["IfMatch", "IfNoneMatch"])
def test_a_server_that_ignores_a_condition_is_refused(jobs, header):
    def drop(params, **_):
        params.pop(header, None)

    bucket = Bucket(jobs.config.s3_url, jobs.config.s3_endpoint, jobs.scratch)
    bucket._client.meta.events.register("provide-client-params.s3.PutObject", drop)
    with pytest.raises(StartupError, match="ignores"):
        bucket.prepare()


@pytest.mark.parametrize("jobs", ["bucket"], indirect=True)
def test_a_missing_bucket_is_not_mistaken_for_a_missing_job(jobs):
    with pytest.raises(Unavailable, match="NoSuchBucket"):
        Bucket("s3://absent", jobs.config.s3_endpoint, jobs.scratch).read("jobs/1")
