"""Reading a table's columns into the intake, a batch of rows at a time. Every tabular format ends here."""

import re
from collections.abc import Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rmfnl.reading.columns import names
from rmfnl.reading.columns.choosing import choose_columns
from rmfnl.reading.columns.items import ItemReader
from rmfnl.reading.columns.layout import Matrix, find_matrix, is_matrix
from rmfnl.reading.columns.sample import Sample
from rmfnl.reading.intake import NO_LISTS, Intake
from rmfnl.reading.places import Place, among, listed, shown
from rmfnl.reading.values.cells import Cells, is_text, joined, picked
from rmfnl.reading.values.ids import as_ids, ids_for_numbering, read_ids
from rmfnl.reading.values.numbers import NumberParser
from rmfnl.reading.values.times import TimeColumn
from rmfnl.solver import InputError
from rmfnl.solver.data.ids import Ids
from rmfnl.solver.data.table import Table
from rmfnl.solver.kernels.arrays import Array, Doubles


def start_table(sample: Sample, intake: Intake) -> None:
    """Leave out the ignored columns, which a holdout or an update need not have."""
    intake.sample = intake.sample or sample
    intake.source = intake.source or (sample.first_cells() if intake.options.is_preview else None)
    if (unknown := sample.ignore(intake.options.ignore_columns)) and not intake.is_holdout:
        problem = f"{sample.where} has {sample}, and not {listed(unknown)} of ignore_columns."
        if not intake.is_changes:
            raise InputError(problem)
        intake.warnings.append(problem)
    if not sample.positions:
        raise InputError(f"{sample.where} is empty, where a user and an item are expected.")


def open_table(sample: Sample, intake: Intake) -> "TableReader":
    """Each reader's `add` takes a batch of the `wanted` columns, and its rows' positions in the table."""
    start_table(sample, intake)
    if intake.options.layout == "lists":
        raise InputError(NO_LISTS)
    if intake.kind == "items":
        return ItemReader(sample, intake)
    key = tuple(sample.names) if sample.names else sample.width
    if key not in intake.choices:
        choose = find_matrix if is_matrix(sample, intake) else choose_columns
        intake.choices[key] = choose(sample, intake)
    # A part with no rows says too little to choose for the others.
    chosen = intake.choices[key] if sample[sample.width - 1].cells else intake.choices.pop(key)
    return (MatrixReader if isinstance(chosen, Matrix) else LongReader)(chosen, sample, intake)


def _parser(role: str, intake: Intake) -> NumberParser:
    return NumberParser(intake.options, role, points_may_group=intake.reading.get("delimiter") == "semicolon")


def _finish(parser: NumberParser, intake: Intake) -> None:
    parser.finish()
    if intake.format in ("delimited", "xlsx"):
        intake.reading["decimal"] = parser.decimal or "point"


class LongReader:
    """A table with a row for each rating."""

    def __init__(self, columns: dict[str, int], sample: Sample, intake: Intake) -> None:
        self.columns = columns
        self.wanted = list(columns.values())
        self._intake = intake
        self._parsers = {role: _parser(role, intake) for role in ("weight", "rating")}
        is_log = "rating" not in columns and not intake.is_holdout
        if intake.count and is_log != intake.is_log:
            raise InputError(f"{sample.where}: some rows have a rating and some have none; give all or none.")
        intake.is_log = is_log
        if "time" in columns and intake.times is None:
            stated = intake.options.time_column is not None or (intake.is_submission and not sample.names)
            intake.times = TimeColumn(sample.name(columns["time"]), intake.options, guessed=not stated)

    def add(self, columns: Sequence[Cells], place: Place, rows: Sequence[int]) -> None:
        intake, cells = self._intake, dict(zip(self.columns, columns, strict=True))
        users, items = (
            ids_for_numbering(cells.pop(role), role, place, intake.limits, strict=intake.is_submission)
            for role in ("user", "item")
        )
        if "rating" in cells:
            values = self._numbers(cells.pop("rating"), "rating", place)
        else:
            values = np.full(len(users), np.nan if intake.is_holdout else 1.0)
        start = intake.count
        if (kept := intake.add(users, items, values, place, cells.pop("time", None))) is not None:
            cells, place = {role: picked(column, kept) for role, column in cells.items()}, among(place, kept)
        if "weight" in cells and intake.count > start:
            intake.add_weights(self._numbers(cells["weight"], "weight", place), place)

    def finish(self) -> None:
        for parser in self._parsers.values():
            _finish(parser, self._intake)

    def _numbers(self, cells: Cells, role: str, place: Place) -> Doubles:
        if self._intake.is_submission:
            optional = self._intake.is_holdout or role == "weight"
            return self._parsers[role].parse_strictly(cells, place, optional=optional)
        return self._parsers[role].parse(cells, place)


class MatrixReader:
    """A table with a row for each user or item. An empty cell is no rating, and is not counted as skipped."""

    def __init__(self, matrix: Matrix, sample: Sample, intake: Intake) -> None:
        self.wanted = matrix.values if matrix.left is None else [matrix.left, *matrix.values]
        self.has_ids = matrix.has_ids
        self._matrix = matrix
        self._first_id = sample.first_id + len(intake.row_ids)  # An archive's parts are numbered on.
        self._intake = intake
        self._parser = _parser("rating", intake)
        self._column_ids = pa.array(matrix.ids, pa.string())
        corner = None if matrix.left is None else sample.name(matrix.left)
        unread = filter(None, map(sample.name, sorted({*range(sample.width)} - {*self.wanted})))
        table = Table(Ids(()), Ids(matrix.ids), matrix.rows, corner, bool(sample.names), left_out=(*unread,))
        intake.table = intake.table or table

    def add(self, columns: Sequence[Cells], place: Place, rows: Sequence[int]) -> None:
        matrix = self._matrix
        if matrix.left is not None:
            row_ids = joined(read_ids(columns[0], matrix.rows, place, self._intake.limits))
            columns = columns[1:]
            if not matrix.has_ids:
                self._intake.row_words += [(label or "")[:256] for label in row_ids.to_pylist()]
        if not matrix.has_ids:
            row_ids = as_ids(np.asarray(rows) + self._first_id)

        def place_of(cell: int) -> str:
            column, row = divmod(cell, len(row_ids))
            return f"{place(row)}, column {shown(matrix.ids[column])}"

        cells, values = self._filled(columns, place_of)
        rated = ~np.isnan(values)
        has_total = bool(re.fullmatch(names.TOTAL, names.plain(last := row_ids[-1].as_py() or "")))
        self._intake.add_row_ids(row_ids[: len(row_ids) - has_total], matrix.rows, place)
        if has_total:
            rated &= cells % len(row_ids) < len(row_ids) - 1
            self._intake.warn(place(len(row_ids) - 1), f"the row {shown(last)} was left out as a total")
        cells, values = cells[rated], values[rated]
        ids = row_ids.take(cells % len(row_ids)), self._column_ids.take(cells // len(row_ids))
        users, items = ids if matrix.rows == "user" else ids[::-1]
        self._intake.add(users, items, values, among(place_of, cells))

    def finish(self) -> None:
        _finish(self._parser, self._intake)

    def _filled(self, columns: Sequence[Cells], place: Place) -> tuple[Array, Doubles]:
        """The cells that are not empty, counted down each column in turn, and their numbers."""
        if all(isinstance(column, list) for column in columns):
            values = self._parser.parse(list(chain.from_iterable(columns)), place)
        elif all(is_text(column.type) for column in columns):
            texts = pa.concat_arrays([joined(column).cast(pa.string()) for column in columns])
            cells = np.flatnonzero(pc.binary_length(texts).fill_null(0).to_numpy())
            return cells, self._parser.parse(texts.take(cells), among(place, cells))
        else:
            height = len(columns[0])
            places = (among(place, range(at * height, (at + 1) * height)) for at in range(len(columns)))
            values = np.concatenate(list(map(self._parser.parse, columns, places)))
        return np.arange(len(values)), values


TableReader = LongReader | MatrixReader | ItemReader
