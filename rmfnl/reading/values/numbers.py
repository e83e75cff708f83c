"""Ratings and weights: typed, or written with missing values, decimal commas and thousands marks."""

import math
import re
import unicodedata
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rmfnl.reading.options import ReadOptions
from rmfnl.reading.places import Place, among, first, shown
from rmfnl.reading.values.cells import (
    NULL,
    NUMBERS,
    Cells,
    Texts,
    as_texts,
    described,
    is_numeric,
    is_text,
    joined,
)
from rmfnl.reading.values.digits import plain_numbers
from rmfnl.solver import InputError
from rmfnl.solver.kernels.arrays import Doubles

MISSING = ("", "NA", "N/A", "#N/A", "<NA>", "NaN", "NULL", "None", "\\N")
_MISSING_FOLDED = frozenset(text.casefold() for text in MISSING)
NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
THREE_DECIMALS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
GROUPED = {
    "point": re.compile(r"[+-]?[1-9][0-9]{0,2}([, '][0-9]{3})+(\.[0-9]*)?"),
    "comma": re.compile(r"[+-]?[1-9][0-9]{0,2}([. '][0-9]{3})+(,[0-9]*)?"),
}
LONGEST_NUMBER = 400


def is_number(text: str) -> bool:
    return len(text) <= LONGEST_NUMBER and NUMBER.fullmatch(text) is not None


def is_missing(text: str) -> bool:
    return len(text) < 8 and text.casefold() in _MISSING_FOLDED


class NumberParser:
    """Parses one column, batch by batch. A file has one decimal mark, so what it has seen so far counts."""

    def __init__(self, options: ReadOptions, role: str = "rating", *, points_may_group: bool = False) -> None:
        self.decimal: str | None = options.decimal
        self._role = role
        self._codes = {code.casefold() for code in options.missing or () if isinstance(code, str)}
        self._stated = options.decimal is not None
        self._points_may_group = points_may_group
        self._settled = self._stated
        self._doubt = ""

    def parse(self, cells: Cells, place: Place) -> Doubles:
        """The numbers, with NaN for those that are missing. A decimal mark concerns only those in text."""
        if isinstance(cells, list):
            return self._parse_json(cells, place)
        cells = joined(cells)
        if pa.types.is_dictionary(cells.type):
            return self._parse_dictionary(cells, place)
        if is_text(cells.type):
            return self._parse_text(cells.cast(pa.string()), place)
        if pa.types.is_decimal(cells.type):
            cells = cells.cast(pa.string())  # The direct cast does not round correctly.
        elif not is_numeric(cells.type):
            raise InputError(f"The {self._role}s are {cells.type}, not numbers; check {self._role}_column.")
        return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))

    def parse_strictly(self, values: list[Any], place: Place, *, optional: bool) -> Doubles:
        """In a submission, a number is a JSON number."""
        numbers = self._json_numbers(values, NUMBERS | {NULL} if optional else NUMBERS, place)
        for row in np.flatnonzero(np.isnan(numbers)).tolist():
            if values[row] is not None:
                raise InputError(f"{place(row)}: the {self._role} is NaN, not a number.")
        return numbers

    def finish(self) -> None:
        """Refuse a column in which every mark could as well group thousands."""
        if self._doubt and not self._settled:
            raise InputError(self._doubt)

    def _parse_json(self, values: list[Any], place: Place) -> Doubles:
        if str not in set(map(type, values)):
            return self._json_numbers(values, NUMBERS | {NULL}, place)
        numbers = self._parse_json([None if type(value) is str else value for value in values], place)
        rows = [row for row, value in enumerate(values) if type(value) is str]
        numbers[rows] = self._parse_text(as_texts([values[row] for row in rows]), among(place, rows))
        return numbers

    def _json_numbers(self, values: list[Any], allowed: set[type], place: Place) -> Doubles:
        if not set(map(type, values)) <= allowed:
            row = next(row for row, value in enumerate(values) if type(value) not in allowed)
            raise InputError(f"{place(row)}: the {self._role} is {described(values[row])}, not a number.")
        try:
            return np.array(values, np.float64)
        except OverflowError:
            return np.array([value and float(str(value)) for value in values], np.float64)

    def _parse_dictionary(self, cells: Cells, place: Place) -> Doubles:
        """Each distinct value is parsed once, which also keeps a long one from being copied to every row."""
        numbers = cells.indices.cast(pa.int64()).fill_null(len(cells.dictionary)).to_numpy()
        used, positions = np.unique(numbers, return_inverse=True)
        distinct = cells.dictionary.take(pa.array(used, mask=used == len(cells.dictionary)))
        return self.parse(distinct, lambda row: place(first(positions == row)))[positions]

    def _parse_text(self, texts: Texts, place: Place) -> Doubles:
        if self.decimal != "comma" and (self._settled or not self._points_may_group):
            values = _cast(texts)
            if values is not None:
                if not self._settled and _has_point(texts):
                    self.decimal, self._settled = "point", True
                return values
        return self._parse_distinct(texts, place)

    def _parse_distinct(self, texts: Texts, place: Place) -> Doubles:
        encoded = texts.fill_null("").dictionary_encode()
        numbers = encoded.indices.to_numpy()
        values = np.empty(len(encoded.dictionary))
        for number, text in enumerate(encoded.dictionary.to_pylist()):
            try:
                values[number] = self._parse_one(text)
            except ValueError as error:
                where = place(first(numbers == number))
                raise InputError(f"{where}: the {self._role} {shown(text)} {error}.") from None
            if self.decimal and not self._settled and not self._doubt:
                self._doubt = (
                    f"{place(first(numbers == number))}: the {self.decimal} in the {self._role} "
                    f"{shown(text)} could mark decimals or thousands; set decimal to 'point' or 'comma'."
                )
        return np.asarray(values[numbers])

    def _parse_one(self, text: str) -> float:
        text = unicodedata.normalize("NFKC", text).strip().replace("−", "-")
        if is_missing(text) or text.casefold() in self._codes:
            return math.nan
        if self._stated and self.decimal and GROUPED[self.decimal].fullmatch(text):
            text = re.sub("[, ']" if self.decimal == "point" else "[. ']", "", text)
        if not is_number(text):
            if any(pattern.fullmatch(text) for pattern in GROUPED.values()):
                raise ValueError("has thousands marks; set decimal to the file's mark, 'point' or 'comma'")
            advice = ", or list it in missing if it means not rated" * (self._role == "rating")
            raise ValueError(f"is not a number; correct it{advice}")
        if mark := "comma" if "," in text else "point" if "." in text else None:
            self._note(mark, text)
        return float(text.replace(",", "."))

    def _note(self, mark: str, text: str) -> None:
        if self.decimal not in (None, mark):
            raise ValueError(
                f"has a {mark} where the file's decimal mark is a {self.decimal}; use one throughout, "
                "or set decimal if the other groups thousands"
            )
        self.decimal = mark
        may_group = (mark == "comma" or self._points_may_group) and THREE_DECIMALS.fullmatch(text)
        self._settled = self._settled or not may_group


def _cast(texts: Texts) -> Doubles | None:
    """The fast way, for plain numbers and the usual spellings of a missing one."""
    if (numbers := plain_numbers(texts)) is not None:
        return numbers
    for attempt in range(2):
        if attempt:
            texts = pc.if_else(pc.is_in(texts, pa.array(MISSING)), None, texts)
        try:
            texts[:50].cast(pa.float64())  # Arrow is slow to fail on many rows.
            return np.asarray(texts.cast(pa.float64()).to_numpy(zero_copy_only=False))
        except pa.ArrowInvalid:
            pass
    return None


def _has_point(texts: Texts) -> bool:
    characters = texts.buffers()[2]
    return characters is not None and b"." in characters.to_pybytes()
