"""The few operations that everything stored is built on."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import BinaryIO, Protocol


class Store(Protocol):
    """Objects under keys such as `jobs/<id>`. A write is whole and durable, or it has not happened.

    Failures are raised as `Unavailable` or `StorageFull`.
    """

    def prepare(self) -> None:
        """Get ready for writing. Called when a process starts, and now and then after that."""

    def read(self, key: str) -> tuple[bytes, str] | None:
        """A small object and its version."""

    def swap(self, key: str, content: bytes, version: str | None) -> bool:
        """Write a small object only if it is still at `version`; None means only if it is absent."""

    def open(self, key: str) -> AbstractContextManager[BinaryIO | None]:
        """A large object as a local file that can be mapped, or None if it is absent."""

    def create(self, key: str) -> AbstractContextManager[BinaryIO]:
        """A file that becomes the object if the block ends without an error."""

    def take(self, key: str, path: Path) -> None:
        """Make a finished file in scratch space the object. The file may be gone afterwards."""

    def copy(self, source: str, key: str) -> bool:
        """Give an object that never changes a second key. False if it is absent."""

    def names(self, folder: str, after: str = "") -> Iterator[str]:
        """The names in a folder that sort after `after`, ascending."""

    def remove(self, key: str) -> None:
        """Remove an object if it is there."""

    def remove_folder(self, folder: str) -> None:
        """Remove a folder and all that it holds."""
