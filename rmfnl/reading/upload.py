"""The reader's entry point: read a submission's files, and put what they hold together."""

import io
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from rmfnl.reading import plausibility
from rmfnl.reading.advice import advise, doubt_ids
from rmfnl.reading.formats.detection import is_packed as is_packed
from rmfnl.reading.formats.detection import read_file
from rmfnl.reading.formats.parquet import read_parquet
from rmfnl.reading.formats.unquoted import split_unquoted
from rmfnl.reading.intake import Intake, NumberedRows, PreviewFull
from rmfnl.reading.labels import with_table
from rmfnl.reading.options import ReadContext, ReadLimits, ReadOptions, TooLarge
from rmfnl.reading.places import within
from rmfnl.reading.result import Start, Unreadable
from rmfnl.reading.result import Upload as Upload
from rmfnl.reading.values.digits import FEWEST_ROWS, plain_numbers
from rmfnl.reading.values.numbering import CompiledNumbering
from rmfnl.solver import Holdout, InputError, Ratings
from rmfnl.solver.data.ids import Ids

SHOWN_ROWS = 20


def read_upload(
    path: Path | None,
    options: ReadOptions | None = None,
    limits: ReadLimits | None = None,
    *,
    holdout: Path | None = None,
    items: Path | None = None,
    scratch: Path | None = None,
    allow_empty: bool = False,
) -> Upload:
    """Read a JSON submission or a ratings file, and the files of a holdout and of items if there are any.

    `allow_empty` says that the upload holds changes to another job. Temporary files go in `scratch`, unnamed.
    Whatever the files hold, the only error is `InputError`.
    """
    context = ReadContext(**options.model_dump(exclude_unset=True) if options else {})

    def start(**settings: Any) -> Intake:
        intake = Intake(context.model_copy(update=settings), limits or ReadLimits(), scratch, "ratings")
        intake.is_changes = allow_empty
        return intake

    def attempt(**settings: Any) -> Intake | None:
        with suppress(InputError):
            _read_ratings(path, trial := start(**settings, is_preview=True))
            return trial
        return None

    intake = start()
    try:
        try:
            _read_ratings(path, intake)
            refusal = doubt_ids(intake, attempt)
        except TooLarge:
            raise
        except InputError as error:
            refusal = advise(str(error), intake, attempt)
        if refusal:
            raise Unreadable(refusal, intake.source)
        if holdout is not None:
            _read_holdout(holdout, intake)
        if items is not None:
            _read_items(items, intake)
        return _assemble(intake)
    except MemoryError:
        raise TooLarge("The upload does not fit in this machine's memory.") from None


def warm_up() -> None:
    """Load the kernels for a large upload, and whatever Arrow and `re` set up on first use."""
    CompiledNumbering().numbers(pa.array(["ann"]))
    plain_numbers(pa.repeat("1", FEWEST_ROWS))
    split_unquoted(b"ann,1\n", ",", 2, [0])
    pyarrow.parquet.write_table(pa.table({"user": [1], "item": [1], "rating": [1]}), file := io.BytesIO())
    read_parquet(file, intake := Intake(ReadContext(), ReadLimits(), None, "ratings"))
    _assemble(intake)


def _read_ratings(path: Path | None, intake: Intake) -> None:
    with suppress(PreviewFull):
        if path is not None:
            read_file(path, intake)
        if intake.skipped or not intake.is_changes:
            intake.require_rows()


def _read_holdout(path: Path, intake: Intake) -> None:
    if intake.holdout is not None:
        raise InputError("There is a holdout both in the JSON submission and as a file; give one.")
    holdout = intake.start_holdout()
    holdout.is_submission = False
    with within("the holdout file"), suppress(PreviewFull):
        read_file(path, holdout)
        holdout.require_rows()


def _read_items(path: Path, intake: Intake) -> None:
    if intake.items:
        raise InputError("There are items both in the JSON submission and as a file; give one.")
    items = intake.start_items()
    with within("the items file"):
        read_file(path, items)
        if not items.items:
            raise InputError("There are no rows of item, title and tags.")
    intake.warnings += [f"Items: {warning}" for warning in items.warnings]


def _assemble(intake: Intake) -> Upload:
    ratings = holdout = None
    warnings, options = intake.warnings, intake.options
    rows = intake.rows()
    extras: dict[str, Any] = {"times": None, "weights": intake.weights() if intake.count else None}
    if intake.count:
        warnings += plausibility.review(rows, intake)
        if intake.times:
            intake.times.guessed |= intake.is_partial  # A later date may yet show the order of day and month.
            extras["times"] = intake.times.finish(intake.count, warnings)
            intake.reading |= {"date_order": intake.times.shown_order} if intake.times.shown_order else {}
        repeats = "last" if intake.is_partial and options.duplicates == "latest" else options.duplicates
        ratings = Ratings.from_numbers(
            *rows, duplicates=repeats, is_log=intake.is_log, in_place=not options.is_preview, **extras
        )
        warnings += plausibility.review_repeats(ratings, intake)
    if intake.table and intake.row_ids:
        ratings = with_table(ratings, intake.table, intake)
    if intake.holdout is not None and intake.holdout.count:
        held = intake.holdout.rows()
        found = (*intake.holdout.warnings, *plausibility.review_holdout(held, rows, intake))
        warnings += [f"Holdout: {warning}" for warning in found]
        holdout = Holdout.from_numbers(*held)
    reading = {"format": None} | intake.reading if intake.format else None  # The format goes first.
    start = _start(rows, intake, **extras) if options.is_preview else None
    report = intake.settings, intake.name, intake.skipped, reading, list(dict.fromkeys(warnings))
    return Upload(ratings, holdout, *report, intake.items, intake.remove, intake.is_log, start)


def _start(rows: NumberedRows, intake: Intake, times: Any, weights: Any) -> Start:
    columns = [rows.values, times, weights][: 3 if weights is not None else 1 + (times is not None)]
    shown: Any = range(len(rows.values))
    if intake.table:  # A matrix's cells were taken column by column.
        ids, numbers = (rows[0], rows[2]) if intake.table.rows_are == "user" else (rows[1], rows[3])
        shown = Ids(dict.fromkeys(intake.row_ids)).numbers(ids)[numbers].argsort(kind="stable")
    first = [
        [rows.user_ids[rows.user_numbers[at]], rows.item_ids[rows.item_numbers[at]]]
        + [None if column is None or np.isnan(column[at]) else float(column[at]) for column in columns]
        for at in shown[:SHOWN_ROWS]
    ]
    return Start(first, intake.source, intake.is_partial)
