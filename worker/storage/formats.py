"""The two kinds of stored file: small JSON documents and large files of arrays.

Both start with a line `rmfnl <format> <CRC-32 of the rest of the file>`.
"""

import json
import mmap
import random
import re
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, BinaryIO, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ValidationError

from rmfnl.solver.kernels.threads import Pool
from rmfnl.worker.errors import DamagedFile, Unavailable
from rmfnl.worker.host.system import start_writeback
from rmfnl.worker.storage.store import Store

FORMAT = 3  # What is written. Every earlier one is read: they only lack fields.
Document = TypeVar("Document", bound=BaseModel)
Packed = tuple[dict[str, Any], dict[str, NDArray[Any]]]

_MOST_SWAPS = 100
_LONGEST_PAUSE_SECONDS = 0.1
_ALIGNMENT = 64
_BLOCK_BYTES = 2**21
# A map costs a file descriptor, and kills its process if the file is cut short. Only size justifies one.
_MAP_FROM_BYTES = 2**25


def _checksum(blocks: Iterable[bytes | memoryview]) -> int:
    checksum = 0
    for block in blocks:
        checksum = zlib.crc32(block, checksum)
    return checksum


def _first_line(checksum: int, number: int = FORMAT) -> bytes:
    return b"rmfnl %d %08x\n" % (number, checksum)


def _verify(key: str, first_line: bytes, rest: Iterable[bytes]) -> None:
    match = re.match(rb"rmfnl ([1-9]\d{0,8}) ", first_line)
    number = int(match[1]) if match else FORMAT
    if number > FORMAT:
        raise DamagedFile(f"The stored file {key} is in format {number}, which needs a newer release.")
    if first_line != _first_line(_checksum(rest), number):
        raise DamagedFile(f"The stored file {key} is damaged: its checksum does not match.")


def encode(document: BaseModel) -> bytes:
    body = document.model_dump_json().encode() + b"\n"
    return _first_line(zlib.crc32(body)) + body


def decode(key: str, content: bytes, kind: type[Document]) -> Document:
    first_line, newline, body = content.partition(b"\n")
    _verify(key, first_line + newline, [body])
    try:
        return kind.model_validate_json(body)
    except ValidationError as error:
        raise DamagedFile(f"The stored file {key} does not hold what its name says.") from error


def read(store: Store, key: str, kind: type[Document]) -> Document | None:
    found = store.read(key)
    return None if found is None else decode(key, found[0], kind)


def create(store: Store, key: str, document: BaseModel) -> None:
    """Write a document unless the key is taken."""
    store.swap(key, encode(document), None)


def update(
    store: Store, key: str, kind: type[Document], change: Callable[[Document], bool]
) -> Document | None:
    """Apply `change` atomically, repeating it whenever another writer gets in first.

    `change` edits the document in place, or returns False to leave it alone. The result is
    the document as written, or None if it is absent or was left alone.
    """
    for losses in range(_MOST_SWAPS):
        if (found := store.read(key)) is None:
            return None
        document = decode(key, found[0], kind)
        if not change(document):
            return None
        if store.swap(key, encode(document), found[1]):
            return document
        time.sleep(random.uniform(0, min(0.002 * losses, _LONGEST_PAUSE_SECONDS)))  # Rivals fall out of step.
    raise Unavailable(f"The stored file {key} was changed by others {_MOST_SWAPS} times in a row; try again.")


def _padding(size: int) -> int:
    return -size % _ALIGNMENT


def _blocks(meta: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Iterator[bytes | memoryview]:
    layout = [[name, array.dtype.str, array.shape] for name, array in arrays.items()]
    header = json.dumps({"meta": meta, "arrays": layout}).encode()
    yield header + b" " * _padding(len(_first_line(0)) + len(header) + 1) + b"\n"
    for array in arrays.values():
        data = array.ravel().view(np.uint8).data
        yield from (data[start : start + _BLOCK_BYTES] for start in range(0, len(data), _BLOCK_BYTES))
        yield bytes(_padding(array.nbytes))


def dump_arrays(file: BinaryIO, packed: Packed) -> None:
    """Write a line of JSON and then each array's bytes, aligned for mapping, without copying them.

    The checksum is found meanwhile, and filled in last.
    """
    blocks = list(_blocks(*packed))

    def write() -> None:
        file.write(_first_line(0))
        for block in blocks:
            file.write(block)
            if len(block) == _BLOCK_BYTES:
                start_writeback(file)

    with Pool(2) as pool:
        _, checksum = pool.both(write, lambda: _checksum(blocks))
    file.seek(0)
    file.write(_first_line(checksum))


def load_arrays(file: BinaryIO, key: str, *, may_map: bool = True, is_fresh: bool = False) -> Packed:
    """Return read-only views of a file's arrays. Errors call the file `key`.

    It is verified, unless it `is_fresh`: just written on this machine, and needed only briefly.
    """
    first_line = file.readline(_ALIGNMENT)
    if not is_fresh:
        _verify(key, first_line, iter(lambda: file.read(_BLOCK_BYTES), b""))
    is_mapped = is_fresh or (may_map and file.tell() >= _MAP_FROM_BYTES)
    file.seek(len(first_line))
    header = json.loads(file.readline())
    offset = file.tell()
    file.seek(0)
    content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if is_mapped else file.read()
    arrays = {}
    for name, dtype, shape in header["arrays"]:
        arrays[name] = np.frombuffer(content, dtype, int(np.prod(shape)), offset).reshape(shape)
        offset += arrays[name].nbytes + _padding(arrays[name].nbytes)
    return header["meta"], arrays


def write_arrays(store: Store, key: str, packed: Packed) -> None:
    with store.create(key) as file:
        dump_arrays(file, packed)


def read_arrays(store: Store, key: str) -> Packed:
    with store.open(key) as file:
        if file is None:
            raise DamagedFile(f"The stored file {key} is missing.")
        return load_arrays(file, key)
