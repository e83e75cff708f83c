"""The first rows of a table, and what they show about each column."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import islice, zip_longest
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rmfnl.reading.columns.names import is_id_name, plain, reported
from rmfnl.reading.places import listed, shown
from rmfnl.reading.values.cells import Cells
from rmfnl.reading.values.numbers import is_missing, is_number
from rmfnl.reading.values.times import TIME_RANGES, is_date
from rmfnl.solver import InputError
from rmfnl.solver.kernels.arrays import Doubles

JUDGED_ROWS = 5000
# Fewer rows, or fewer repeats, than this can look like anything.
EVIDENCE = 8
LONGEST_CELL = 200
Header = Sequence[str] | None
Rows = Sequence[Sequence[Any]]
Column = Callable[[int], Cells | Iterable[Any]]
_NESTED = frozenset({list, tuple, dict})
_GROUPED = re.compile(r"[−+-]?[0-9][0-9.,' \xa0]*")


class Profile:
    """One column of a sample, as text."""

    def __init__(self, cells: Sequence[str]) -> None:
        self.cells = cells

    @cached_property
    def values(self) -> list[str]:
        """The distinct values, without blanks and their usual stand-ins."""
        return [cell for cell in dict.fromkeys(self.cells) if not is_missing(cell) and cell.strip("-–—?.*")]

    @cached_property
    def filled(self) -> int:
        return sum(map(set(self.values).__contains__, self.cells))

    @property
    def has_blanks(self) -> bool:
        return self.filled < len(self.cells)

    @property
    def repeats(self) -> int:
        """The number of rows whose value an earlier row has."""
        return self.filled - len(self.values)

    @cached_property
    def floats(self) -> list[float]:
        return [float(cell.replace(",", ".")) if is_number(cell) else np.nan for cell in self.cells]

    @cached_property
    def numbers(self) -> Doubles:
        """The distinct numbers."""
        found = np.array(Profile(self.values).floats)
        return np.asarray(np.clip(found[~np.isnan(found)], -1e100, 1e100))

    @cached_property
    def top(self) -> float:
        return float(np.abs(self.numbers).max(initial=0))

    @cached_property
    def is_numeric(self) -> bool:
        """Whether most cells are numbers. The few others are then errors, to be named by their line."""
        numeric = {value for value in self.values if is_number(value) or _GROUPED.fullmatch(value)}
        return 2 * sum(map(numeric.__contains__, self.cells)) >= self.filled > 0 and not self.is_dates

    @property
    def is_text(self) -> bool:
        return bool(self.values) and not self.is_numeric

    @property
    def is_words(self) -> bool:
        """Like `is_text`, but quick to say no, and not for a stray word or a code for a gap."""
        some = self.values[:20]
        return 2 * sum(map(is_number, some)) < len(some) and self.is_text and self.filled > 2

    @cached_property
    def has_fractions(self) -> bool:
        return self.is_numeric and bool((self.numbers != np.rint(self.numbers)).any())

    @property
    def is_scale(self) -> bool:
        """Whether it has a few small numbers, as stars do."""
        return len(self.values) <= 21 and self.is_numeric and self.top <= 10

    @cached_property
    def counts_rows(self) -> bool:
        """Whether it could be a saved row number, even of rows that were then filtered or shuffled."""
        is_whole = len(self.numbers) == len(self.cells) and not self.has_fractions
        return is_whole and (len(self.cells) >= EVIDENCE or self.is_consecutive)

    @property
    def is_consecutive(self) -> bool:
        is_whole = len(self.numbers) == len(self.cells) > 1
        return is_whole and self.numbers[0] in (0, 1) and bool((np.diff(self.numbers) == 1).all())

    @property
    def is_rising(self) -> bool:
        return len(self.cells) >= EVIDENCE and bool((np.diff(self.numbers) > 0).all())

    @cached_property
    def is_dates(self) -> bool:
        some = self.values[:10]
        return 2 * sum(map(is_date, some)) > len(some)

    @cached_property
    def tells_time(self) -> bool:
        if self.is_dates or not self.is_numeric or not len(self.numbers):
            return self.is_dates
        inside = [(start <= self.numbers) & (self.numbers <= end) for start, end in TIME_RANGES]
        return bool(np.any(inside, axis=0).mean() >= 0.9)

    def repeated_pairs(self, other: Self) -> float:
        """The share of rows that repeat an earlier row's values in these two columns."""
        return 1 - len(set(zip(self.cells, other.cells, strict=False))) / len(self.cells) if self.cells else 0

    def follows(self, other: Self, evidence: int = EVIDENCE) -> bool:
        """Whether the other column fixes this one, as an item fixes its average. Only repeats show it."""
        pairs = {pair for pair in zip(other.cells, self.cells, strict=False) if pair[0]}
        return other.repeats >= evidence and len(pairs) - len(other.values) <= 0.02 * other.repeats


class Sample:
    """A table's columns, of which `read` gives the first cells. `names` is empty if there is no header.

    Columns before `margin` are empty. If the table is a matrix, its rows' labels would be in column `labels`,
    which `is_index` if pandas says so. Rows without labels are numbered from `first_id`.
    """

    def __init__(self, names: Header, width: int, read: Column, where: str, margin: int = 0) -> None:
        self.names, self.width, self.where = list(map(reported, names or ())), width, where
        self.positions, self.labels = list(range(margin, width)), margin
        self.first_id, self.is_index = 0, False
        self._read = read
        self._profiles: dict[int, Profile] = {}

    @classmethod
    def of_rows(cls, names: Header, width: int, rows: Rows, where: str, margin: int = 0) -> Self:
        return cls(names, width, lambda at: (row[at] if at < len(row) else "" for row in rows), where, margin)

    def __getitem__(self, at: int) -> Profile:
        if at not in self._profiles:
            self._profiles[at] = Profile(_as_cells(self._read(at)))
        return self._profiles[at]

    def find(self, asked: str | int) -> list[int]:
        """The columns that a setting could mean: by their exact name, their loose name or their number."""
        asked, names = str(asked), list(enumerate(self.names))
        matches = [at for at, name in names if name == asked]
        matches = matches or [at for at, name in names if plain(name) == plain(asked) != ""]
        return matches or ([int(asked) - 1] if asked.isdecimal() and 1 <= int(asked) <= self.width else [])

    def find_one(self, setting: str, asked: str | int, *, or_none: bool = False) -> int | None:
        matches = self.find(asked)
        if or_none and not matches and str(asked).casefold() == "none":
            return None
        if len(matches) != 1:
            raise InputError(f"{self.where} has {self}; {setting} {shown(str(asked))} must single one out.")
        return matches[0]

    def ignore(self, asked: Sequence[str | int] | None) -> list[str]:
        """Leave columns out. Return those that are not there."""
        found = {str(each): self.find(each) for each in asked or ()}
        ignored = {at for matches in found.values() for at in matches}
        self.positions = [at for at in self.positions if at not in ignored]
        if self.labels in ignored:
            self.labels, self.is_index = next(iter(self.positions), 0), False
        return [each for each, matches in found.items() if not matches]

    def first_cells(self, rows: int = 8, columns: int = 100) -> dict[str, Any]:
        cells = (map(reported, self[at].cells[:rows]) for at in range(self.width)[:columns])
        first = list(map(list, zip_longest(*cells, fillvalue="")))
        return {"names": self.names[:columns] or None, "cells": first, "width": self.width}

    def __str__(self) -> str:
        return f"the columns {listed(self.names)}" if self.names else f"{self.width} columns without names"

    def name(self, at: int) -> str:
        return self.names[at] if self.names else ""

    def is_named(self, at: int, pattern: str) -> bool:
        return re.fullmatch(pattern, plain(self.name(at))) is not None

    def is_id(self, at: int) -> bool:
        return is_id_name(self.name(at))

    def shown(self, at: int) -> str:
        return shown(self.names[at]) if self.names and self.names[at] else f"column {at + 1}"

    def listed(self, positions: list[int]) -> str:
        return ", ".join(map(self.shown, positions[:12])) + (", …" if len(positions) > 12 else "")


def _as_cells(cells: Any) -> list[str]:
    if isinstance(cells, pa.DictionaryArray):  # One long value can fill every row.
        used = pc.unique(numbers := cells.indices[:JUDGED_ROWS]).drop_null()
        texts = dict(zip(used.to_pylist(), _as_cells(cells.dictionary.take(used)), strict=True))
        return [texts.get(number, "") for number in numbers.to_pylist()]
    if isinstance(cells, pa.Array):  # Python has no nanoseconds.
        cells = (cells.cast(pa.string()) if pa.types.is_temporal(cells.type) else cells).to_pylist()
    return [
        "" if cell is None else "a list" if type(cell) in _NESTED else str(cell)[:LONGEST_CELL]
        for cell in islice(cells, JUDGED_ROWS)
    ]
