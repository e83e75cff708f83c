"""Storage in a directory, shared by the processes of one machine."""

import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from rmfnl.worker.errors import StorageFull
from rmfnl.worker.host.scratch import Scratch, disk_errors, locked

_RESERVE_BYTES = 2**18


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync(folder.parent)


class Directory:
    """A `Store` whose writes are drafted in scratch space, synced, and renamed into place."""

    def __init__(self, root: Path, scratch: Scratch) -> None:
        self._root = root
        self._scratch = scratch

    def prepare(self) -> None:
        """Set space aside, since even failing or deleting a job on a full disk takes a small write."""
        with disk_errors(), suppress(StorageFull):
            if not (self._root / "reserve").exists():
                with self.create("reserve") as file:
                    file.write(os.urandom(_RESERVE_BYTES))  # Zeros would be compressed away.

    def read(self, key: str) -> tuple[bytes, str] | None:
        with self.open(key) as file:
            if file is None:
                return None
            content = file.read()
        return content, hashlib.sha256(content).hexdigest()

    def swap(self, key: str, content: bytes, version: str | None) -> bool:
        try:
            return self._swap(key, content, version)
        except StorageFull:
            if version is None:  # The reserve is for finishing with old jobs, not for taking new ones.
                raise
            self.remove("reserve")
            return self._swap(key, content, version)

    def _swap(self, key: str, content: bytes, version: str | None) -> bool:
        path = self._root / key
        with self._draft(path) as draft:
            draft.write_bytes(content)
            _sync(draft)
            with locked(path.parent):
                found = self.read(key)
                if (found[1] if found else None) != version:
                    return False
                draft.replace(path)
        return True

    @contextmanager
    def open(self, key: str) -> Iterator[BinaryIO | None]:
        with disk_errors():
            try:
                file = (self._root / key).open("rb")
            except FileNotFoundError:
                yield None
            else:
                with file:
                    yield file

    @contextmanager
    def create(self, key: str) -> Iterator[BinaryIO]:
        with self._draft(self._root / key) as draft:
            with draft.open("wb") as file:
                yield file
            _sync(draft)
            draft.replace(self._root / key)

    def take(self, key: str, path: Path) -> None:
        with self._draft(self._root / key):
            _sync(path)
            path.replace(self._root / key)

    def copy(self, source: str, key: str) -> bool:
        with self._draft(self._root / key) as draft:
            try:
                os.link(self._root / source, draft)
            except FileNotFoundError:
                return False
            except OSError:  # The file system has no hard links.
                shutil.copyfile(self._root / source, draft)
                _sync(draft)
            draft.replace(self._root / key)
        return True

    @contextmanager
    def _draft(self, destination: Path) -> Iterator[Path]:
        with disk_errors(), self._scratch.directory() as directory:
            _make_folder(destination.parent)
            yield directory / "draft"
            _sync(destination.parent)

    def names(self, folder: str, after: str = "") -> Iterator[str]:
        with disk_errors(), suppress(FileNotFoundError), os.scandir(self._root / folder) as entries:
            return iter(sorted(entry.name for entry in entries if entry.name > after))
        return iter(())

    def remove(self, key: str) -> None:
        path = self._root / key
        with disk_errors(), suppress(FileNotFoundError):
            # Without the lock, a swap that had just compared versions would bring the object back.
            with locked(path.parent):
                path.unlink()
            _sync(path.parent)

    def remove_folder(self, folder: str) -> None:
        shutil.rmtree(self._root / folder, ignore_errors=True)
