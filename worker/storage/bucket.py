"""Storage in an S3-compatible bucket, shared by any number of machines."""

import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError, SSLError

from rmfnl.worker.errors import StartupError, StorageFull, Unavailable
from rmfnl.worker.host.scratch import Scratch, disk_errors

_ABSENT = ("NoSuchKey", "404")
_UNMET = "PreconditionFailed"
_CONTENDED = ("ConditionalRequestConflict", "OperationAborted", "409")  # These mean "try again".
_SWAP_PAUSES = (0, 0, 0.05, 0.1, 0.2, 0.4, 0.8)
_FULL = ("QuotaExceeded", "XMinioStorageFull", "XMinioAdminBucketQuotaExceeded")


class _Refused(Unavailable):
    """The server's conditional writes do not work."""


def _condition(version: str | None, bare: bool) -> dict[str, str]:
    if version is None:
        return {"IfNoneMatch": "*"}
    return {"IfMatch": version.strip('"') if bare else version}


def _writer_of(head: dict[str, Any]) -> str | None:
    """Servers and proxies differ in the case that they give to a header's name."""
    return {name.lower(): str(value) for name, value in head.get("Metadata", {}).items()}.get("writer")


def _code(error: Any) -> str:
    return str(error.response.get("Error", {}).get("Code"))


@contextmanager
def _bucket_errors(*expected: str) -> Iterator[None]:
    """Swallow the expected error codes, and turn any other failure into one of our errors."""
    try:
        yield
    except ClientError as error:
        if _code(error) in _FULL:
            raise StorageFull("The bucket is full: delete jobs or add space, then submit again.") from error
        if _code(error) not in expected:
            raise Unavailable(f"The bucket refused a request ({_code(error)}).") from error
    except BotoCoreError as error:
        # Callers see this, and the other errors' own messages only add the bucket's address.
        cause = f"SSLError: {error.kwargs['error']}" if isinstance(error, SSLError) else type(error).__name__
        raise Unavailable(f"The bucket cannot be reached ({cause}).") from error


class Bucket:
    """A `Store` on conditional writes. Credentials and region come from the usual AWS_* settings."""

    def __init__(self, url: str, endpoint: str | None, scratch: Scratch) -> None:
        self._bucket, _, prefix = url.removeprefix("s3://").partition("/")
        self._prefix = f"{prefix.strip('/')}/".lstrip("/")
        self._scratch = scratch
        self._conditions_work = False
        self._wants_bare_etags = False
        options = Config(
            connect_timeout=2,
            read_timeout=5,
            retries={"mode": "standard", "total_max_attempts": 3},
            max_pool_connections=50,
            # Many compatible servers reject the newer checksum headers, and our files carry their own.
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        with _bucket_errors():
            self._client = boto3.client("s3", endpoint_url=endpoint, config=options)

    def _at(self, key: str) -> dict[str, str]:
        return {"Bucket": self._bucket, "Key": self._prefix + key}

    def prepare(self) -> None:
        """Refuse a server on which two writers would both believe they had won, or on which none can."""
        if self._conditions_work:
            return
        key = f"probes/{secrets.token_hex(8)}"
        try:
            self._probe(key)
        except _Refused as error:
            raise StartupError(str(error)) from error
        finally:
            with suppress(Unavailable):
                self.remove(key)
        self._conditions_work = True

    def _probe(self, key: str) -> None:
        self.swap(key, b"first", None)
        first = self.read(key)
        if first is None or not self.swap(key, b"second", first[1]):
            raise StartupError("The bucket's server does not show an object as it was just written.")
        if self.swap(key, b"third", first[1]) or self.swap(key, b"fourth", None):
            raise StartupError("The bucket's server ignores If-Match or If-None-Match on writes.")

    def read(self, key: str) -> tuple[bytes, str] | None:
        with _bucket_errors(*_ABSENT):
            reply = self._client.get_object(**self._at(key))
            return reply["Body"].read(), reply["ETag"]
        return None

    def swap(self, key: str, content: bytes, version: str | None) -> bool:
        """A refusal alone does not mean that another writer won, so look at what is there."""
        writer = secrets.token_hex(8)
        for pause in _SWAP_PAUSES:
            time.sleep(pause)
            bare = self._wants_bare_etags
            if (refusal := self._put(key, content, writer, _condition(version, bare))) is None:
                return True
            found = self._head(key)
            if _writer_of(found) == writer:  # Its reply was lost, and boto3 sent it again.
                return True
            if found.get("ETag") != version:
                return False
            if version and refusal == _UNMET:  # Ceph compares the header's text, quotes and all.
                self._wants_bare_etags = not bare
        if refusal == _UNMET:
            raise _Refused("The bucket's server refuses a conditional write although its condition holds.")
        raise Unavailable(f"The bucket keeps refusing a write ({refusal}).")

    def _put(self, key: str, content: bytes, writer: str, condition: dict[str, str]) -> str | None:
        """Return the code with which the write was refused, if it was."""
        with _bucket_errors():
            try:
                self._client.put_object(
                    **self._at(key), Body=content, Metadata={"writer": writer}, **condition
                )
            except ClientError as error:
                if _code(error) in (_UNMET, *_CONTENDED, *_ABSENT):
                    return _code(error)
                raise
        return None

    def _head(self, key: str) -> dict[str, Any]:
        with _bucket_errors(*_ABSENT):
            return dict(self._client.head_object(**self._at(key)))
        return {}

    @contextmanager
    def open(self, key: str) -> Iterator[BinaryIO | None]:
        # A map outlives its file's name, so the copy takes up space exactly as long as it is in use.
        with self._local_file() as file:
            yield file if self._download(key, file) else None

    def _download(self, key: str, file: BinaryIO) -> bool:
        with _bucket_errors(*_ABSENT):
            shutil.copyfileobj(self._client.get_object(**self._at(key))["Body"], file, 2**20)
            file.seek(0)
            return True
        return False

    @contextmanager
    def create(self, key: str) -> Iterator[BinaryIO]:
        with self._local_file() as file:
            yield file
            file.seek(0)
            with _bucket_errors():
                self._client.upload_fileobj(file, **self._at(key))

    def take(self, key: str, path: Path) -> None:
        with disk_errors(), path.open("rb") as file, _bucket_errors():
            self._client.upload_fileobj(file, **self._at(key))

    def copy(self, source: str, key: str) -> bool:
        with _bucket_errors(*_ABSENT):
            self._client.copy(self._at(source), **self._at(key))
            return True
        return False

    @contextmanager
    def _local_file(self) -> Iterator[BinaryIO]:
        with disk_errors(), self._scratch.directory() as directory, (directory / "copy").open("w+b") as file:
            yield file

    def names(self, folder: str, after: str = "") -> Iterator[str]:
        prefix = f"{self._prefix}{folder}/"
        listing = self._client.get_paginator("list_objects_v2")
        with _bucket_errors():
            for page in listing.paginate(Bucket=self._bucket, Prefix=prefix, StartAfter=prefix + after):
                yield from (entry["Key"].removeprefix(prefix) for entry in page.get("Contents", ()))

    def remove(self, key: str) -> None:
        with _bucket_errors(*_ABSENT):
            self._client.delete_object(**self._at(key))

    def remove_folder(self, folder: str) -> None:
        for name in list(self.names(folder)):
            self.remove(f"{folder}/{name}")
