"""Splitting blocks of text into fields.

Python's csv module defines how a block is read, and knows the line of every row. Faster ways are tried first,
and give up on any block where they could differ from it.
"""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from rmfnl.reading.formats.headers import Row
from rmfnl.reading.formats.unquoted import split_unquoted
from rmfnl.reading.intake import LARGE_BYTES
from rmfnl.reading.options import DELIMITERS
from rmfnl.reading.text import Block
from rmfnl.solver import InputError

# Both parsers take one character, so this one stands in for "::".
STAND_IN = "\x01"
SPACES = " \t\xa0"


class OpenQuote(InputError):
    """A block ends inside a quoted value, which the next block may close."""

    def __init__(self, line: int) -> None:
        super().__init__(f"Line {line} opens a quote that is never closed; close it or remove it.")
        self.line = line


class Splitter:
    """Splits blocks at one delimiter."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._mark = STAND_IN if name == "::" else DELIMITERS[name]
        mark = f"\\x{ord(self._mark):02x}"
        field = f'(?:"(?:[^"]|"")*"|[^"{mark}\\n]*|[^" {mark}\\n][^{mark}\\n]*)'
        self._empty_rows = f"(?m)^(?:[ \\t{mark}]*\\n)+"
        self._well_quoted = f"\\A(?:{field}[{mark}\\n])*\\z"
        self._well_quoted_so_far = f'\\A(?:{field}[{mark}\\n])*(?:"(?:[^"]|"")*)?\\z'
        self._has_escapes = False

    def rows(self, block: Block, *, strict: bool = True, blanks: bool = False) -> Iterator[Row]:
        """The rows that are not empty. With `blanks`, also those that have only delimiters."""
        lines = io.StringIO(self._prepared(block.data).decode(errors="ignore"))
        reader = csv.reader(lines, delimiter=self._mark, skipinitialspace=True, strict=strict)
        line = block.line
        try:
            for fields in reader:
                cells = [field.strip(SPACES) for field in fields]
                if self._mark == STAND_IN:
                    cells = [cell.replace(STAND_IN, "::") for cell in cells]
                if any(cells) or (blanks and len(cells) > 1):
                    yield Row(line, cells)
                line = block.line + reader.line_num
        except csv.Error as error:
            raise _explain(error, line) from None

    def place(self, block: Block, row: int) -> str:
        return f"Line {next(islice(self.rows(block), row, None)).line}"

    def columns(self, block: Block, width: int, wanted: list[int]) -> list[Any] | None:
        """The wanted columns of a block whose rows all have `width` fields, or None to leave it to `rows`."""
        data = self._prepared(block.data)
        if b'"' in data and not self._is_plainly_quoted(data):
            return None
        # Arrow would drop a byte-order mark, which past the start of the file belongs to a value.
        if data.startswith(b"\xef\xbb\xbf"):
            return None
        columns = self._columns(data, width, wanted)
        if columns is None and b'"' not in data:
            # Most often the cause is a row of bare delimiters, which is no reason to be slow.
            filled = pc.replace_substring_regex(pa.scalar(data, pa.large_binary()), self._empty_rows, "\n")
            return self._columns(filled.as_py(), width, wanted)
        return columns

    def _columns(self, data: bytes, width: int, wanted: list[int]) -> list[Any] | None:
        is_quoted, columns = b'"' in data, None
        if len(data) > LARGE_BYTES and not is_quoted:
            columns = split_unquoted(data, self._mark, width, wanted)
        if not (columns := columns or self._by_arrow(data, width, wanted)):
            return None
        if any(space.encode()[-1:] in data for space in SPACES if space != self._mark or is_quoted):
            columns = [pc.utf8_trim(column, SPACES) for column in columns]
        # Blank fields may belong to an empty row, which `rows` leaves out.
        if pc.min(pc.binary_length(columns[0])).as_py() != 0:
            return columns
        return columns if pc.min(pc.max_element_wise(*map(pc.binary_length, columns))).as_py() else None

    def _by_arrow(self, data: bytes, width: int, wanted: list[int]) -> list[Any] | None:
        names = [str(at) for at in range(width)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=names),
                pyarrow.csv.ParseOptions(delimiter=self._mark, newlines_in_values=b'"' in data),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    include_columns=[names[at] for at in wanted],
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return list(table.columns)

    def _prepared(self, data: bytes) -> bytes:
        if self._name == "::":
            data = data.replace(b"::", STAND_IN.encode())
        elif self._name == "space":
            data = _single_spaced(data)
        if b"\\" not in data or not (self._has_escapes or b'\\"' in data):
            return data
        # MySQL and Spark write \" for a quote inside quotes. Elsewhere that ends a value with a backslash.
        unescaped = re.sub(rb'\\(["\\\n])', lambda match: match[1].replace(b'"', b'""'), data)
        self._has_escapes = self._has_escapes or self._quoting_score(unescaped) > self._quoting_score(data)
        return unescaped if self._has_escapes else data

    def _quoting_score(self, data: bytes) -> int:
        """2 if the quotes are in order, 1 if the last is still open, and otherwise 0."""
        lines = data if data.endswith(b"\n") else data + b"\n"
        return _matches(lines, self._well_quoted) + _matches(lines, self._well_quoted_so_far)

    def _is_plainly_quoted(self, data: bytes) -> bool:
        """Arrow accepts quotes in any position, so their order is checked first."""
        if self._mark == STAND_IN:
            return False  # Inside quotes it would have to be turned back.
        return _matches(data, self._well_quoted)


def _matches(data: bytes, pattern: str) -> bool:
    return bool(pc.match_substring_regex(pa.scalar(data, pa.large_binary()), pattern).as_py())


def _single_spaced(data: bytes) -> bytes:
    """Reduce each run of blanks between fields to one space, and drop those at the ends of a line."""
    if b'"' in data:
        data = re.sub(rb'("[^"\n]*")|[ \t]+', lambda match: match[1] or b" ", data)
    else:
        codes = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
        blank = codes == ord(" ")
        blank[1:] &= blank[:-1].copy()
        data = codes[~blank].tobytes()
    return data.replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ")


def _explain(error: csv.Error, line: int) -> InputError:
    if "end of data" in str(error):
        return OpenQuote(line)
    if "field limit" in str(error):
        return InputError(
            f"Line {line} has a value of over {csv.field_size_limit():,} characters; "
            "shorten it, or close the quote that it opens."
        )
    return InputError(f'Line {line} has a stray quote; close it, or write "" for a quote inside quotes.')
