"""Ids, which are text however a format has typed them."""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rmfnl.reading.options import ReadLimits, TooLarge
from rmfnl.reading.places import Place, first
from rmfnl.reading.values.cells import NULL, Cells, Texts, described
from rmfnl.reading.values.numbering import LOOKED_UP
from rmfnl.solver import InputError
from rmfnl.solver.kernels.arrays import Array, Numbers

EXACT_INTEGERS = {16: 2**11, 32: 2**24, 64: 2**53}


def as_ids(numbers: Array) -> Texts:
    """Integers as the ids that they stand for."""
    return pa.array(numbers).cast(pa.string())


def check_id_lengths(lengths: Numbers, role: str, place: Place, limits: ReadLimits) -> None:
    if lengths.max(initial=0) > limits.max_id_bytes:
        raise TooLarge(
            f"{place(first(lengths > limits.max_id_bytes))}: the {role} id is longer than "
            f"the limit of {limits.max_id_bytes:,} bytes (max_id_bytes)."
        )


def ids_for_numbering(
    cells: Cells, role: str, place: Place, limits: ReadLimits, *, strict: bool = False
) -> Cells:
    """Like `read_ids`, but integers that are valid ids and that `Numbering` can look up are not spelt out."""
    if isinstance(cells, pa.Array) and pa.types.is_integer(cells.type) and not cells.null_count:
        low, high = int((values := cells.to_numpy()).min(initial=0)), int(values.max(initial=0))
        if low >= 0 and high < LOOKED_UP and len(str(high)) <= limits.max_id_bytes:
            return cells
    return read_ids(cells, role, place, limits, strict=strict)


def read_ids(cells: Cells, role: str, place: Place, limits: ReadLimits, *, strict: bool = False) -> Texts:
    """Unless `strict`, 12.0 is the id 12: pandas stores integers as floats when any is missing."""
    if isinstance(cells, list):
        return _from_json(cells if strict else _with_integers(cells), role, place)
    if pa.types.is_dictionary(cells.type):
        # One long value can fill many rows, so it is measured before it is copied.
        if not pa.types.is_primitive(cells.type.value_type):
            lengths = pc.binary_length(cells.dictionary).take(cells.indices).fill_null(0).to_numpy()
            check_id_lengths(lengths, role, place, limits)
        cells = cells.dictionary_decode()
    if pa.types.is_floating(cells.type):
        cells = _as_integers(cells, role, place)
    elif pa.types.is_decimal(cells.type):
        # Databases export NUMBER with ten places. Only a column of whole numbers loses them.
        with suppress(pa.ArrowInvalid):
            cells = cells.cast(pa.decimal256(76, 0))
    elif pa.types.is_timestamp(cells.type):  # As Python prints one.
        cells = pc.replace_substring_regex(cells.cast(pa.string()), r"\.0+($|[Z+-])|(\.\d{6})000", r"\1\2")
        cells = pc.replace_substring(cells, "Z", "+0000")
        cells = pc.replace_substring_regex(cells, r"([+-]\d\d)(\d\d)$", r"\1:\2")
    elif isinstance(cells.type, pa.UuidType):
        return pa.array([value and str(value) for value in cells.to_pylist()], pa.string())
    try:
        return cells.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(f"The {role}s are of type {cells.type}; store them as text or integers.") from None


def _as_integers(cells: Cells, role: str, place: Place) -> Cells:
    numbers = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    exact = (numbers == np.rint(numbers)) & (np.abs(numbers) < EXACT_INTEGERS[cells.type.bit_width])
    if (inexact := ~exact & ~np.isnan(numbers)).any():
        raise InputError(
            f"{place(first(inexact))}: the {role} {numbers[first(inexact)]} is not an exact integer; "
            "store ids as text or as integers."
        )
    return pa.array(numbers, from_pandas=True).cast(pa.int64())


def _with_integers(values: list[Any]) -> list[Any]:
    if float not in set(map(type, values)):
        return values
    exact = (type(each) is float and each.is_integer() and abs(each) < EXACT_INTEGERS[64] for each in values)
    return [int(value) if is_exact else value for value, is_exact in zip(values, exact, strict=True)]


def _from_json(values: list[Any], role: str, place: Place) -> Texts:
    kinds = set(map(type, values))
    if not kinds <= {str, int, NULL}:
        row = next(row for row, value in enumerate(values) if type(value) not in (str, int, NULL))
        raise InputError(f"{place(row)}: the {role} is {described(values[row])}, not text or an integer.")
    if kinds == {int}:
        with suppress(OverflowError):
            return as_ids(np.array(values, np.int64))
    if int in kinds:
        values = [str(value) if type(value) is int else value for value in values]
    try:
        return pa.array(values, pa.string())
    except UnicodeEncodeError as error:
        where = place(values.index(error.object))
        raise InputError(f"{where}: the {role} holds a lone surrogate, which is no character.") from None
