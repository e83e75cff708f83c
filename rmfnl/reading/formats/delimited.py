"""Delimited text: find the delimiter, and take the blocks into a table."""

import io
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

from rmfnl.reading.ahead import ahead
from rmfnl.reading.columns.items import is_items_header
from rmfnl.reading.columns.names import is_header
from rmfnl.reading.columns.sample import JUDGED_ROWS
from rmfnl.reading.formats.headers import TOP_ROWS, Row, find_start, usual_width
from rmfnl.reading.formats.lists import read_rows_of_lists
from rmfnl.reading.formats.splitting import OpenQuote, Splitter
from rmfnl.reading.formats.table import Table
from rmfnl.reading.intake import Intake
from rmfnl.reading.text import Block, Text
from rmfnl.reading.values.cells import Texts
from rmfnl.reading.values.numbers import is_number
from rmfnl.solver import InputError

# When several fit, the one less likely to stand inside a value wins.
PREFERENCE = ("tab", "::", "semicolon", "pipe", "comma", "space")


def read_delimited(text: Text, intake: Intake) -> None:
    name = intake.options.delimiter or _detect_delimiter(text.head, intake)
    intake.reading |= {"format": "delimited", "delimiter": name}
    splitter = Splitter(name)
    if intake.options.layout == "lists":
        read_rows_of_lists((row for block in text.blocks() for row in splitter.rows(block)), "Line", intake)
    elif rows := first_rows(text.head, splitter):
        add_blocks(text.blocks(), splitter, Table(rows, find_start(rows, intake), "Line", intake))


def first_rows(head: bytes, splitter: Splitter) -> list[Row]:
    rows: list[Row] = []
    try:
        rows.extend(islice(splitter.rows(Block(1, _opening_lines(head))), JUDGED_ROWS))
    except OpenQuote:
        if not rows:
            raise
    return rows


def add_blocks(blocks: Iterator[Block], splitter: Splitter, table: Table) -> None:
    def split(block: Block) -> list[Texts] | None:
        # Arrow leaves out blank rows.
        return None if table.counts_rows else splitter.columns(block, table.width, table.wanted)

    blocks = (block.from_line(table.first_line) for block in blocks)
    unfinished = None
    with ahead(blocks) as read, ahead((block, split(block)) for block in read) as pieces:
        for block, columns in pieces:
            if unfinished:
                block = Block(unfinished.line, unfinished.data + block.data)
                columns = split(block)
            if columns:
                table.add_columns(columns, partial(splitter.place, block))
            unfinished = None if columns else _add_rows(block, splitter, table)
    if unfinished:
        raise OpenQuote(unfinished.line)
    table.finish()


def _add_rows(block: Block, splitter: Splitter, table: Table) -> Block | None:
    """Take the block's rows, and return the last if it goes on in the next block."""
    unfinished = None

    def whole_rows() -> Iterator[Row]:
        nonlocal unfinished
        try:
            yield from splitter.rows(block, blanks=table.counts_rows)
        except OpenQuote as error:
            unfinished = block.from_line(error.line)

    table.add_rows(whole_rows())
    return unfinished


def _opening_lines(head: bytes) -> bytes:
    end = head.find(b"\n", 1 << 20)
    return head[:end] if end >= 0 else head


def _detect_delimiter(head: bytes, intake: Intake) -> str:
    filled = (line.removesuffix(b"\n") for line in io.BytesIO(_opening_lines(head)) if line.strip())
    lines = b"\n".join(islice(filled, TOP_ROWS))
    samples: dict[str, list[Row]] = {name: [] for name in PREFERENCE}
    for name, rows in samples.items():
        with suppress(InputError):
            rows.extend(Splitter(name).rows(Block(1, lines), strict=False))
    if intake.options.layout == "lists":
        is_split = {
            name: 2 * sum(len(row.cells) > 1 for row in rows) > len(rows) for name, rows in samples.items()
        }
        return max(PREFERENCE, key=is_split.__getitem__)
    pairs = {name: _agreeing(rows, 2, intake) for name, rows in samples.items()}
    if (known := intake.reading.get("delimiter")) and pairs[known] > len(samples[known]) / 2:
        return str(known)
    known = intake.options.base.get("delimiter")
    if known and samples[known] and usual_width(samples[known]) == intake.options.base_width:
        return str(known)
    for name, rows in samples.items():
        is_even = pairs[name] > len(rows) / 2 and len(rows[0].cells) == usual_width(rows)
        if is_even and _is_known_header(rows[0], intake):
            return name
    scores = {name: _agreeing(rows, 3, intake) for name, rows in samples.items()}
    # A few titles that end in a number must not make a log of choices a table of three columns.
    if max(scores.values()) <= max(pairs.values()) / 2:
        scores = pairs
    best = max(scores.values())
    return next((name for name, score in scores.items() if score > best / 2), "comma")


def _is_known_header(row: Row, intake: Intake) -> bool:
    return is_items_header(row.cells) if intake.kind == "items" else is_header(row.cells, intake.options)


def _agreeing(rows: list[Row], fewest: int, intake: Intake) -> int:
    """How many rows share a width of `fewest` fields or more. Three or more must include a number."""
    widths = Counter(
        len(row.cells)
        for row in rows
        if len(row.cells) >= fewest
        and (fewest < 3 or any(map(is_number, row.cells)) or is_header(row.cells, intake.options))
    )
    return max(widths.values(), default=0)
