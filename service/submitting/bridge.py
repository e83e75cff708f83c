"""Stands in for the reader until it takes item tables and empty uploads."""

import inspect
from dataclasses import dataclass, field
from typing import Any

from service.reading import upload

Upload: Any = upload.Upload
read_upload: Any = upload.read_upload


def is_packed(head: bytes) -> bool:
    streams = (magic for magic, _ in upload.STREAM_FORMATS.values())  # type: ignore[attr-defined]
    return head.startswith((b"PK", b"PAR1")) or any(magic.match(head) for magic in streams)


if "allow_empty" not in inspect.signature(read_upload).parameters:

    @dataclass(frozen=True)
    class _Upload(upload.Upload):
        items: Any = field(default_factory=dict)
        remove: Any = None
        is_log: bool = False

    def _read(path: Any, *arguments: Any, items: Any, allow_empty: bool, **options: Any) -> Any:
        if allow_empty and not (path and path.stat().st_size):
            return _Upload(None, None, {}, None, 0, None, [])  # type: ignore[arg-type]
        return _Upload(**vars(upload.read_upload(path, *arguments, **options)))

    Upload, read_upload = _Upload, _read
