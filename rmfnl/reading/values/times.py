"""A column of times, in any unit or spelling, as epoch seconds. A time with no zone is taken as UTC."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rmfnl.reading.options import ReadContext
from rmfnl.reading.places import Place, first, shown
from rmfnl.reading.values.cells import NULL, NUMBERS, Cells, Texts, as_texts, is_numeric, is_text, joined
from rmfnl.reading.values.dates import DAY, Date, parse_date
from rmfnl.reading.values.digits import plain_numbers
from rmfnl.reading.values.growing import Growing
from rmfnl.reading.values.numbers import MISSING, is_missing, is_number
from rmfnl.solver import InputError

Seconds = NDArray[np.float64]

# Seconds since 1970 from 1973 on, finer units of the same, and dates written as YYYYMMDD[hhmmss].
TIME_RANGES = [(1e8 * unit, 4e9 * unit) for unit in (1, 1e3, 1e6, 1e9)]
TIME_RANGES += [(19_700_101, 21_001_231), (1.97e13, 2.11e13)]
CLOCK = r"^(?P<before>.*?\D|)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?(?P<after>.*)$"
# A number above each of these is in the next finer unit: as seconds, the first would be the year 5138.
_FINER_FROM = (1e11, 1e14, 1e17)
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_SPREADSHEET_DAYS = (20_000, 80_000)
_SPREADSHEET_EPOCH = 25_569
_CASTS = (pa.int64(), pa.float64(), pa.timestamp("ns"), pa.timestamp("ns", "UTC"))
_NO_DATE = Date(np.nan, np.nan, np.nan)


def is_date(text: str) -> bool:
    if is_number(text):
        return False
    clock = re.match(CLOCK, text)
    return (parse_date(clock["before"], clock["after"]) if clock else parse_date(text)) is not None


class TimeColumn:
    """Collects the times of an upload. A column that was only `guessed` is given up if it cannot be read."""

    def __init__(self, name: str, options: ReadContext, *, guessed: bool) -> None:
        self._counts_days = "date" in name.casefold()
        self._order = options.date_order
        self._base_order = options.base.get("date_order")
        self.guessed = guessed
        self._seconds = Growing(np.float64)
        self._problem = ""
        # Until some date shows whether days or months come first, months do. These would correct that.
        self.shown_order: str | None = None
        self._corrections: list[tuple[int, NDArray[np.int16]]] = []
        self._ambiguity = ""

    def add(self, cells: Cells, place: Place, start: int) -> None:
        """Take the times of the ratings from number `start` on."""
        if self._problem or not len(cells):
            return
        self._pad(start)
        try:
            seconds = self._parse(cells, place)
        except InputError as error:
            self._give_up(str(error))
        else:
            self._seconds.add(seconds)

    def finish(self, count: int, warnings: list[str]) -> Seconds | None:
        self.shown_order = self.shown_order or self._base_order
        if self._ambiguity and not self.shown_order and not self._problem:
            self._give_up(self._ambiguity)
        if self._problem:
            warnings.append(f"{self._problem} The times were left out; time_column can name another column.")
            return None
        self._pad(count)
        seconds = self._seconds.values
        if self.shown_order == "day_first":
            for start, days in self._corrections:
                seconds[start : start + len(days)] += days * float(DAY)
        return seconds

    def _pad(self, count: int) -> None:
        self._seconds.add(np.full(count - len(self._seconds), np.nan))

    def _give_up(self, problem: str) -> None:
        if not self.guessed:
            raise InputError(problem)
        self._problem = problem
        self._seconds = Growing(np.float64)

    def _parse(self, cells: Cells, place: Place) -> Seconds:
        if isinstance(cells, list):
            cells = _from_json(cells)
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        if is_text(cells.type) or pa.types.is_decimal(cells.type):
            cells = _typed(cells.cast(pa.string()))
        if is_text(cells.type):
            return self._from_text(joined(cells), place)
        if pa.types.is_date(cells.type):
            cells = cells.cast(pa.timestamp("s"))
        if pa.types.is_timestamp(cells.type):
            return _floats(cells.cast(pa.int64())) / _PER_SECOND[cells.type.unit]
        if not is_numeric(cells.type):
            raise InputError(f"{place(0)}: the times are of type {cells.type}, not dates or numbers.")
        return self._from_numbers(_floats(cells), place)

    def _from_numbers(self, numbers: Seconds, place: Place) -> Seconds:
        low, high = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
        if max(-low, high) > 1e19:
            row = first(np.abs(numbers) > 1e19)
            raise InputError(f"{place(row)}: the time {numbers[row]:g} is too large to be one.")
        if self._counts_days and _SPREADSHEET_DAYS[0] <= low and high <= _SPREADSHEET_DAYS[1]:
            return (numbers - _SPREADSHEET_EPOCH) * DAY
        for scale in (1, 1_000_000):
            if 19_000_101 * scale <= low and high < 21_001_232 * scale:
                with suppress(pa.ArrowInvalid):
                    digits = pa.array(numbers, from_pandas=True).cast(pa.int64()).cast(pa.string())
                    return self._parse(pc.strptime(digits, "%Y%m%d" + "%H%M%S" * (scale > 1), "s"), place)
        if max(-low, high) < _FINER_FROM[0]:
            return numbers
        return np.asarray(numbers / 1000.0 ** np.searchsorted(_FINER_FROM, np.abs(numbers), side="right"))

    def _from_text(self, texts: Texts, place: Place) -> Seconds:
        encoded = texts.fill_null("").dictionary_encode()
        rows = encoded.indices.to_numpy()
        readings = self._read_distinct(encoded.dictionary, lambda at: place(first(rows == at)))
        month_first, day_first = (reading[rows] for reading in readings)
        if self.shown_order is None:
            self._look_for_order(month_first, day_first, texts, place)
        seconds, other = (
            (day_first, month_first) if self.shown_order == "day_first" else (month_first, day_first)
        )
        if (reversed_ := np.isnan(seconds) & ~np.isnan(other)).any():
            row = first(reversed_)
            raise InputError(
                f"{place(row)}: the date {shown(texts[row].as_py())} has its day and month in another order "
                "than others; write them all alike."
            )
        return np.asarray(seconds)

    def _look_for_order(self, month_first: Seconds, day_first: Seconds, texts: Texts, place: Place) -> None:
        if (telling := np.isnan(month_first) != np.isnan(day_first)).any():
            self.shown_order = "day_first" if np.isnan(month_first[first(telling)]) else "month_first"
        elif (days := np.nan_to_num((day_first - month_first) / DAY).round().astype(np.int16)).any():
            self._corrections.append((len(self._seconds), days))
            row = first(days != 0)
            self._ambiguity = self._ambiguity or (
                f"{place(row)}: the date {shown(texts[row].as_py())} could have its day or its month first; "
                "set date_order to day_first or month_first."
            )

    def _read_distinct(self, texts: Texts, place: Place) -> tuple[Seconds, Seconds]:
        """Python reads each day once, and Arrow the times of day, of which there are far more."""
        clock = pc.extract_regex(texts, CLOCK)
        part = {field.name: values for field, values in zip(clock.type, clock.flatten(), strict=True)}
        days = pc.binary_join_element_wise(part["before"], part["after"], "\n")
        days = days.fill_null(texts).dictionary_encode()
        around = (text.partition("\n") for text in days.dictionary.to_pylist())
        dates = [parse_date(before, after, self._order) for before, _, after in around]
        month_first, day_first, half = np.array([date or _NO_DATE for date in dates])[days.indices].T
        hour, minute, second = (_floats(_or_zero(part[name])) for name in ("hour", "minute", "second"))
        since_midnight = 3600 * np.where(np.isnan(half), hour, hour % 12 + half) + 60 * minute + second
        since_midnight[(hour > 24) | (minute > 59) | (second >= 61)] = np.nan
        month_first, day_first = month_first + since_midnight, day_first + since_midnight
        for at in np.flatnonzero(np.isnan(month_first) & np.isnan(day_first)).tolist():
            month_first[at] = day_first[at] = self._read_other(texts[at].as_py(), lambda _, at=at: place(at))
        return month_first, day_first

    def _read_other(self, text: str, place: Any) -> float:
        """What is not a date may be a number among dates, or a way of saying that there is none."""
        if is_missing(text.strip()) or text.startswith(("0000-00-00", "NaT")):
            return np.nan
        if not is_number(text):
            raise InputError(f"{place(0)}: the time {shown(text)} is neither a date nor epoch seconds.")
        return float(self._from_numbers(np.array([float(text.replace(",", "."))]), place)[0])


def _from_json(values: list[Any]) -> Cells:
    if set(map(type, values)) <= NUMBERS | {NULL}:
        with suppress(OverflowError):
            return pa.array(np.array(values, np.float64))
    return as_texts(values)


def _typed(texts: Texts) -> Cells:
    """The fast way, for plain numbers and ISO 8601. Arrow is slow to fail, so a few rows are tried first."""
    if (numbers := plain_numbers(texts)) is not None:
        return pa.array(numbers)
    for attempt in range(2):
        if attempt:
            texts = pc.if_else(pc.is_in(texts, pa.array(MISSING)), None, texts)
        for kind in _CASTS:
            with suppress(pa.ArrowInvalid):
                (texts.drop_null() if texts.null_count else texts)[:20].cast(kind)
                return texts.cast(kind)
    return texts


def _or_zero(digits: Texts) -> Texts:
    return pc.if_else(pc.equal(digits, ""), "0", digits).fill_null("0")


def _floats(cells: Cells) -> Seconds:
    return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
