"""Every user's list as CSV or JSON lines. msgspec writes both: the csv module would take most of the time."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from msgspec import UNSET, Raw, Struct, UnsetType
from msgspec.json import Encoder

from service.serving import exports
from solver import Model
from solver.model.bulk import Lists
from solver.model.catalogue import catalogue_of

_ENCODER = Encoder()
_NEEDS_QUOTES = re.compile(r'[",\r\n]')
# No UTF-8 text holds this byte, so it can mark where a row begins.
_NEW_ROW = b"\xff"


class _Row(Struct, gc=False):
    user: str
    rank: int
    item: str
    score: float
    prediction: float
    title: str | UnsetType | None = UNSET


def as_json_lines(model: Model, blocks: Iterable[Lists]) -> Iterator[bytes]:
    catalogue, users = catalogue_of(model), model.users[:]
    for block in blocks:
        rows, ranks, numbers, scores, predictions = (column.tolist() for column in block)
        columns = [
            [users[row] for row in rows],
            ranks,
            [catalogue.ids[n] for n in numbers],
            scores,
            predictions,
        ]
        if model.ratings.item_table:
            columns.append([catalogue.titles[number] for number in numbers])
        yield _ENCODER.encode_lines(map(_Row, *columns))


def as_csv(model: Model, blocks: Iterable[Lists], spreadsheet: bool) -> Iterator[bytes]:
    """A flat JSON list of ready-made cells and numbers is CSV but for its line ends."""
    catalogue = catalogue_of(model)
    header = _Row.__struct_fields__[: None if model.ratings.item_table else -1]
    yield from exports.csv_table(header, [], spreadsheet)
    items, titles = _Cells(catalogue.ids, spreadsheet), _Cells(catalogue.titles, spreadsheet)
    for block in blocks:
        if not len(block.ranks):
            continue
        firsts = block.ranks == 1
        users = [
            Raw(_NEW_ROW + _cell(model.users[row], spreadsheet))
            for row in block.user_numbers[firsts].tolist()
        ]
        numbers = block.item_numbers.tolist()
        cells: list[Any] = [None] * (len(header) * len(numbers))
        cells[0 :: len(header)] = map(users.__getitem__, (np.cumsum(firsts) - 1).tolist())
        cells[1 :: len(header)] = block.ranks.tolist()
        cells[2 :: len(header)] = map(items.__getitem__, numbers)
        cells[3 :: len(header)] = block.scores.tolist()
        cells[4 :: len(header)] = block.predictions.tolist()
        if model.ratings.item_table:
            cells[5 :: len(header)] = map(titles.__getitem__, numbers)
        yield _ENCODER.encode(cells)[2:-1].replace(b"," + _NEW_ROW, b"\r\n") + b"\r\n"


class _Cells(dict[int, Raw]):
    """Items' ids or titles as CSV cells, each made when it is first listed."""

    def __init__(self, texts: tuple[str | None, ...], spreadsheet: bool) -> None:
        self._texts = texts
        self._spreadsheet = spreadsheet

    def __missing__(self, number: int) -> Raw:
        self[number] = Raw(_cell(self._texts[number] or "", self._spreadsheet))
        return self[number]


def _cell(text: str, spreadsheet: bool) -> bytes:
    text = exports.as_text(text, spreadsheet)
    return ('"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text).encode()
