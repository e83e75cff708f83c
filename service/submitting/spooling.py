"""Writing a submission to disk as it arrives, whether it is a raw body or a multipart form."""

import asyncio
import mmap
from collections.abc import AsyncIterator, Collection
from pathlib import Path

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.concurrency import run_in_threadpool

from rmfnl.reading.heads import HEAD_BYTES, is_enough
from rmfnl.request.settings import LISTS
from rmfnl.service.web.traffic import giving_way
from rmfnl.solver import InputError
from rmfnl.worker.host.scratch import disk_errors

# Large enough that handing each to a thread costs nothing, small enough to hold two for every upload.
_BATCH_BYTES = 2 << 20


class _Body:
    """A raw body is a form whose one field is `ratings`."""

    def __init__(self, directory: Path) -> None:
        self.fields = {"ratings": directory / "ratings"}

    def write(self, batch: memoryview) -> None:
        with self.fields["ratings"].open("ab") as file:
            file.write(batch)

    def holds_preview(self) -> bool:
        with self.fields["ratings"].open("rb") as file:
            return is_enough(file.read(HEAD_BYTES))

    def finish(self) -> None:
        pass


class _Form:
    """Starlette's parser would put the files where no sweep finds them, and hold other fields in memory."""

    def __init__(self, directory: Path, boundary: bytes, known: Collection[str]) -> None:
        self.fields: dict[str, Path] = {}
        self._directory, self._known = directory, known
        self._header = self._name = b""
        self._complete = False
        self._parser = MultipartParser(
            boundary,
            {
                "on_header_field": self._add_to_header,
                "on_header_value": self._add_to_header,
                "on_header_end": self._end_header,
                "on_headers_finished": self._begin_field,
                "on_part_data": self._add_to_field,
                "on_end": self._end,
            },
        )

    def write(self, batch: memoryview) -> None:
        self._parser.write(bytes(batch))

    def finish(self) -> None:
        if not self._complete:
            raise InputError("The multipart body ends before its closing boundary.")

    def _add_to_header(self, data: bytes, start: int, end: int) -> None:
        self._header += data[start:end]

    def _end_header(self) -> None:
        if self._header.lower().startswith(b"content-disposition"):
            self._name = parse_options_header(self._header)[1].get(b"name", b"")
        self._header = b""

    def _begin_field(self) -> None:
        name, self._name = self._name.decode(errors="replace"), b""
        if name not in self._known:
            raise InputError(
                f"The multipart field {name[:100]!r} is not ratings, holdout, items, remove, name, settings "
                "or a setting."
            )
        if name in self.fields and name not in LISTS:
            raise InputError(f"The multipart field {name} is given twice.")
        self._current = self._directory / name
        self._current.touch()
        if name in self.fields:
            self._add_to_field(b",", 0, 1)
        self.fields[name] = self._current

    def _add_to_field(self, data: bytes, start: int, end: int) -> None:
        with self._current.open("ab") as file:
            file.write(memoryview(data)[start:end])

    def _end(self) -> None:
        self._complete = True


async def spool(
    chunks: AsyncIterator[bytes],
    content_type: str,
    directory: Path,
    known: Collection[str],
    *,
    is_preview: bool = False,
) -> dict[str, Path]:
    """Return a file in `directory` for each field. A form may have only the `known` ones.

    A preview does not wait for the rest of a raw body of text. A form's settings may follow its file.
    """
    writing = asyncio.ensure_future(asyncio.sleep(0))  # One batch is written while the next arrives.
    try:
        sink = _sink(content_type, directory, known)
        async for batch in _batches(giving_way(chunks)):
            await asyncio.shield(writing)
            writing = asyncio.ensure_future(run_in_threadpool(_write, sink, batch))
            if is_preview and isinstance(sink, _Body):
                await asyncio.shield(writing)
                if await run_in_threadpool(sink.holds_preview):
                    break
        await asyncio.shield(writing)
    except FormParserError as error:
        raise InputError(f"The multipart body is malformed: {str(error)[:200].rstrip('.')}.") from None
    finally:  # The caller removes the directory next.
        await asyncio.gather(writing, return_exceptions=True)
    sink.finish()
    return sink.fields


async def _batches(chunks: AsyncIterator[bytes]) -> AsyncIterator[memoryview]:
    """Each is valid until the one after the next is asked for. The last may be empty.

    Two buffers take turns. Chunks that are kept and then freed together go back to the system, and
    the event loop would spend most of an upload on page faults.
    """
    # A small body touches only its own pages.
    (buffer, other), size = (memoryview(mmap.mmap(-1, _BATCH_BYTES)) for _ in range(2)), 0
    async for chunk in chunks:
        rest = memoryview(chunk)
        while rest:
            taken = min(len(rest), _BATCH_BYTES - size)
            buffer[size : size + taken] = rest[:taken]
            rest, size = rest[taken:], size + taken
            if size == _BATCH_BYTES:
                yield buffer
                buffer, other, size = other, buffer, 0
    yield buffer[:size]


def _sink(content_type: str, directory: Path, known: Collection[str]) -> _Body | _Form:
    if not content_type.lower().startswith("multipart/form-data"):
        return _Body(directory)
    boundary = parse_options_header(content_type)[1].get(b"boundary")
    if not boundary:
        raise InputError("The header Content-Type says multipart/form-data but gives no boundary.")
    return _Form(directory, boundary, known)


@disk_errors()
def _write(sink: _Body | _Form, batch: memoryview) -> None:
    sink.write(batch)
