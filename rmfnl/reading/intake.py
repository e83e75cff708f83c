"""Where every format delivers its rows, to be checked, counted and numbered."""

from collections.abc import Callable
from functools import partial
from operator import call
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rmfnl.reading.columns.sample import JUDGED_ROWS, Profile, Sample
from rmfnl.reading.options import ReadContext, ReadLimits
from rmfnl.reading.places import Place, among, first
from rmfnl.reading.values.cells import Cells, Texts, picked
from rmfnl.reading.values.growing import Growing
from rmfnl.reading.values.ids import check_id_lengths, ids_for_numbering
from rmfnl.reading.values.numbering import Numbering
from rmfnl.reading.values.numbers import MISSING
from rmfnl.reading.values.times import TimeColumn
from rmfnl.solver import InputError
from rmfnl.solver.data.changes import Removal
from rmfnl.solver.data.checks import HEAVIEST
from rmfnl.solver.data.items import Description
from rmfnl.solver.data.table import Table
from rmfnl.solver.kernels.arrays import Array, Doubles, Numbers
from rmfnl.solver.kernels.threads import Pool, available_threads

LARGEST_RATING = float(np.finfo(np.float32).max)
# Rows given to the intake at a time by the formats that could give them all at once,
BATCH_ROWS = 1 << 18
# and by those whose rows each pass through Python.
PYTHON_ROWS = 20_000
# More than this is read by compiled code, which a smaller upload would only wait for.
LARGE_BYTES = 4 << 20
# A preview reads text in blocks of this size, which holds the lines that the columns are chosen from.
PREVIEW_BYTES = 5 << 18

NO_IDS = (*MISSING, "nan", "null")
NO_LISTS = "The setting layout=lists is for delimited text, xlsx, JSON rows and {user: [items]}."

Kind = Literal["ratings", "holdout", "items"]


def python_rows(width: int) -> int:
    """The rows of a batch that passes through Python: fewer of a wide table."""
    return max(1, min(PYTHON_ROWS, BATCH_ROWS // max(width, 1)))


class PreviewFull(InputError):
    """A preview has enough rows, and more are coming. Every format lets an `InputError` pass."""


class NumberedRows(NamedTuple):
    """The arguments of `Ratings.from_numbers`."""

    user_ids: list[str]
    item_ids: list[str]
    user_numbers: Numbers
    item_numbers: Numbers
    values: Doubles


class Intake:
    """The state of reading one table: the ratings, the holdout, whose rows need no rating, or the items."""

    def __init__(self, options: ReadContext, limits: ReadLimits, scratch: Path | None, kind: Kind) -> None:
        self.options, self.limits, self.scratch, self.kind = options, limits, scratch, kind
        self.is_holdout = kind == "holdout"
        self.packed_bytes = 0
        self.packed_bytes_read: Callable[[], int] = lambda: 0
        self.count = self.skipped = 0
        self.incomplete = 0  # Those of the skipped rows that lack an id.
        self.is_log = self.is_changes = self.is_partial = False
        self.reading: dict[str, Any] = {}
        self.warnings: list[str] = []
        self.times: TimeColumn | None = None

        # How the columns were chosen. Tables with the same names, such as an archive's parts, share it.
        self.choices: dict[object, Any] = {}
        self.sample: Sample | None = None
        self.source: dict[str, Any] | None = None  # The first cells, for a preview.
        self.profiles: dict[str, Profile] = {}
        self.by_position: set[str] = set()

        # A matrix's columns, its rows' ids, and their labels where those are only words.
        self.table: Table | None = None
        self.row_ids: list[str] = []
        self.row_words: list[str] = []
        self.odd_columns: list[int] = []  # Those that seem to hold no ratings.

        # What a JSON submission holds beside its ratings.
        self.is_submission = False
        self.settings: dict[str, Any] = {}
        self.name: str | None = None
        self.holdout: Intake | None = None
        self.items: dict[str, Description] = {}
        self.remove: Removal | None = None

        self.numberings = {"user": Numbering(), "item": Numbering()}
        kinds = {"user": np.int32, "item": np.int32, "rating": np.float64, "weight": np.float64}
        self._columns = {role: Growing(kind) for role, kind in kinds.items()}

    @property
    def format(self) -> str:
        return str(self.reading.get("format", ""))

    def warn(self, where: str, doubt: str) -> None:
        self.warnings.append(f"{where}: {doubt}.")

    def states(self, setting: str) -> bool:
        return setting in self.options.model_fields_set

    def start_holdout(self) -> "Intake":
        self.holdout = Intake(self.options, self.limits, self.scratch, "holdout")
        self.holdout.is_submission = self.is_submission
        # Two columns and no numbers say little about their delimiter, so the ratings' own is tried first.
        self.holdout.reading["delimiter"] = self.reading.get("delimiter")
        return self.holdout

    def start_items(self) -> "Intake":
        """The settings that describe the ratings' file say nothing about this one, but for its encoding."""
        items = Intake(ReadContext(encoding=self.options.encoding), self.limits, self.scratch, "items")
        items.items = self.items
        return items

    def add(
        self, users: Cells, items: Cells, values: Doubles, place: Place, times: Cells = None
    ) -> Array | None:
        """Take a batch of rows, in which NaN stands for a missing rating. Return those kept, if not all.

        Ids are text, or come from `ids_for_numbering`.
        """
        done = self.count + self.skipped
        if self.options.is_preview and done >= (1 if self.packed_bytes > PREVIEW_BYTES else JUDGED_ROWS):
            self.is_partial = True
            raise PreviewFull
        self.limits.check_count(done + len(values))
        values = self._checked(values, place)
        skip = np.isnan(values) & (not self.is_holdout)
        if self.options.incomplete == "skip":
            texts = (ids.cast(pa.string()).fill_null("") for ids in (users, items))
            lacks_id = np.any([pc.is_in(ids, pa.array(NO_IDS)) for ids in texts], 0)
            self.incomplete += int(lacks_id.sum())
            skip |= lacks_id
        if not skip.any():
            self._keep(users, items, values, times, place)
            return None
        self.skipped += int(skip.sum())
        kept = np.flatnonzero(~skip)
        times = None if times is None else picked(times, kept)
        self._keep(users.take(kept), items.take(kept), values[kept], times, among(place, kept))
        return kept

    def add_cells(self, rows: Array, columns: Array, values: Doubles, place: Place) -> None:
        """Take cells of a matrix whose indices are its ids."""
        if self.kind == "items":
            raise InputError("There is a matrix, where a table of item, title and tags is expected.")
        if self.options.layout == "lists":
            raise InputError(NO_LISTS)
        if ignored := [int(name) for name in map(str, self.options.ignore_columns or ()) if name.isdecimal()]:
            kept = np.flatnonzero(~np.isin(columns, ignored))
            rows, columns, values, place = rows[kept], columns[kept], values[kept], among(place, kept)
        sides = (columns, rows) if self.options.layout == "item_rows" else (rows, columns)
        users, items = (ids_for_numbering(pa.array(side), "id", place, self.limits) for side in sides)
        self.add(users, items, values, place)

    def add_row_ids(self, ids: Texts, role: str, place: Place) -> None:
        """Take the ids of a matrix's rows, so that those with no values are not lost."""
        check_id_lengths(pc.binary_length(ids).fill_null(0).to_numpy(), role, place, self.limits)
        self.row_ids += filter(None, ids.to_pylist())
        self.limits.check_ids(len(self.row_ids), role)

    def add_weights(self, weights: Doubles, place: Place) -> None:
        """Take the weights of the rows that were just kept. A blank one is ordinary."""
        weights = np.where(np.isnan(weights), 1, weights)
        if (bad := (weights < 0) | (weights > HEAVIEST)).any():
            row = first(bad)
            raise InputError(f"{place(row)}: the weight {weights[row]:g} is not between 0 and {HEAVIEST:,}.")
        self._columns["weight"].add(weights)

    def require_rows(self) -> None:
        cause = "at least one row of user, item and rating is needed"
        if self.skipped:
            fault = "lack a user or an item" if self.incomplete else "have a blank, NA or a value of missing"
            cause = f"{self.incomplete or self.skipped:,} rows {fault}"
        if not self.count:
            is_empty = not (self.format or self.is_submission)
            raise InputError(f"There are no ratings: {'the upload is empty' if is_empty else cause}.")

    def rows(self) -> NumberedRows:
        """Hand over everything taken, once."""
        users, items, values = (self._columns.pop(role).values for role in ("user", "item", "rating"))
        user_ids, item_ids = (numbering.ids() for numbering in self.numberings.values())
        return NumberedRows(user_ids, item_ids, users, items, values)

    def weights(self) -> Doubles | None:
        weights = self._columns.pop("weight").values
        if self.options.weight_column is not None and not len(weights):
            raise InputError("weight_column is set, but a matrix has no column of weights.")
        return weights if len(weights) else None

    def _checked(self, values: Doubles, place: Place) -> Doubles:
        """The values, with NaN for those that stand for a gap."""
        if self.row_ids and (infinite := np.isinf(values)).any():
            if not any("is infinite" in warning for warning in self.warnings):
                self.warnings.append(f"{place(first(infinite))} is infinite; such cells were read as empty.")
            values = np.where(infinite, np.nan, values)
        if (too_large := (values > LARGEST_RATING) | (values < -LARGEST_RATING)).any():
            row = first(too_large)
            raise InputError(f"{place(row)}: the rating {values[row]} is infinite or too large; correct it.")
        for code in () if self.is_log else self.options.missing or ():
            if not isinstance(code, str):
                # A file may hold -99.9 in single precision.
                values = np.where((values == code) | (values == float(np.float32(code))), np.nan, values)
        return values

    def _keep(self, users: Cells, items: Cells, values: Doubles, times: Cells, place: Place) -> None:
        if not len(values):
            return
        sides = {"user": users, "item": items}
        for role, ids in sides.items():
            if pa.types.is_integer(ids.type):
                continue
            if (lengths := pc.binary_length(ids).fill_null(0).to_numpy()).min() == 0:
                where = place(first(lengths == 0))
                raise InputError(f"{where}: the {role} is missing; fill it in, or set incomplete=skip.")
            check_id_lengths(lengths, role, place, self.limits)
        is_large = self.packed_bytes > LARGE_BYTES

        def number(role: str) -> None:
            self._columns[role].add(self.numberings[role].numbers(sides[role], is_large=is_large))
            self.limits.check_ids(self.numberings[role].count, role)

        steps = [
            partial(number, "user"),
            partial(number, "item"),
            partial(self._columns["rating"].add, values),
        ]
        if times is not None and self.times:
            steps.insert(1, partial(self.times.add, times, place, self.count))
        with Pool(available_threads() if is_large else 1) as pool:
            pool.map(call, steps)
        self.count += len(values)
