"""The steps of a write that matter only in a power cut or a race, and that no other test would miss."""

import os
import threading

import numpy as np
import pytest

from rmfnl.worker.config import Config
from rmfnl.worker.host.scratch import Scratch, locked
from rmfnl.worker.jobs import Jobs
from rmfnl.worker.storage import formats
from rmfnl.worker.storage.directory import Directory
from tests.harness import redis_server
from tests.worker.steps import before_write, submit


@pytest.fixture
def store(tmp_path):
    return Directory(tmp_path, Scratch(tmp_path / "scratch"))


def by_swap(store):
    store.swap("jobs/one", b"content", None)


def by_create(store):
    with store.create("jobs/one") as file:
        file.write(b"content")


def by_take(store):
    with store._scratch.directory() as directory:
        (directory / "finished").write_bytes(b"content")
        store.take("jobs/one", directory / "finished")


@pytest.mark.parametrize("write", [by_swap, by_create, by_take])
def test_a_file_is_synced_before_it_appears_and_its_folder_afterwards(store, tmp_path, monkeypatch, write):
    path, synced = tmp_path / "jobs" / "one", []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append((os.fstat(descriptor), path.exists())))
    write(store)
    moments = {status.st_ino: had_appeared for status, had_appeared in synced}
    assert moments == {
        tmp_path.stat().st_ino: False,
        path.stat().st_ino: False,
        path.parent.stat().st_ino: True,
    }


def test_a_removal_waits_for_a_swap_that_is_under_way(store, tmp_path):
    by_swap(store)
    removal = threading.Thread(target=store.remove, args=["jobs/one"])
    with locked(tmp_path / "jobs"):
        removal.start()
        removal.join(0.2)
        assert store.read("jobs/one")
    removal.join()
    assert store.read("jobs/one") is None


@pytest.mark.parametrize("may_map", [False, True])
def test_only_a_mapped_file_changes_when_it_is_overwritten_in_place(tmp_path, monkeypatch, may_map):
    monkeypatch.setattr(formats, "_MAP_FROM_BYTES", 0)
    with (tmp_path / "model").open("w+b", buffering=0) as file:
        formats.dump_arrays(file, ({}, {"values": np.zeros(8)}))
        file.seek(0)
        _, arrays = formats.load_arrays(file, "model", may_map=may_map)
        file.seek(0)
        formats.dump_arrays(file, ({}, {"values": np.ones(8)}))
    assert arrays["values"].any() == may_map


def test_the_loser_of_a_race_for_an_idempotency_key_leaves_the_winner_its_key(tmp_path):
    with redis_server(tmp_path / "redis") as url:
        jobs, winners = Jobs(Config(data_dir=tmp_path, redis_url=url)), []
        jobs.prepare()

        def submit_with_key():
            return submit(jobs, idempotency_key="once", fingerprint="same").id

        with before_write(jobs.store, 0, lambda: winners.append(submit_with_key())):
            assert [submit_with_key()] == winners
        assert [submit_with_key()] == winners
        jobs.broker.queue.connection.close()
