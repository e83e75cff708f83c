"""Where the data starts among the first rows of delimited text or a sheet, and what names its columns."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from rmfnl.reading.columns import names
from rmfnl.reading.columns.items import is_items_header
from rmfnl.reading.columns.layout import is_label_row, is_matrix
from rmfnl.reading.columns.sample import EVIDENCE, Profile, Sample
from rmfnl.reading.intake import Intake
from rmfnl.reading.values.numbers import MISSING, is_number
from rmfnl.reading.values.times import is_date

# A header is looked for among this many rows.
TOP_ROWS = 200


class Row(NamedTuple):
    line: int
    cells: list[str]  # Trimmed.


class Start(NamedTuple):
    """The header, with its names above their columns, and the position of the first row of data."""

    header: Row | None
    body: int


def find_start(rows: Sequence[Row], intake: Intake) -> Start:
    """Titles and comments may stand above both the header and the data."""
    rows, options = rows[:TOP_ROWS], intake.options
    wide = [at for at, row in enumerate(rows) if _filled(row) >= 2 and not is_comment(row)] or [0]
    if intake.kind == "items":
        above = (at for at in wide[:5] if is_items_header(rows[at].cells))
        return next((Start(rows[at], at + 1) for at in above), Start(None, wide[0]))
    is_stated_matrix = options.layout in ("user_rows", "item_rows") and not intake.is_holdout
    if options.header is not False and not is_stated_matrix and (start := _known_header(rows, intake)):
        return start
    if start := _matrix_start(rows, intake):
        return start
    if options.header is False:
        return Start(None, wide[0])
    if options.header or _is_unfamiliar_header(rows[wide[0]], rows[wide[0] + 1 :]):
        return _start_below(wide[0], rows, intake)
    if not any(map(_has_rating, rows)):
        return Start(None, wide[0])
    body = next((at for at in wide if _is_data(rows[at], rows[at + 1 :])), wide[0])
    if body and _filled(rows[body - 1]) >= 3 and not is_comment(rows[body - 1]):
        return _start_below(body - 1, rows, intake)
    return Start(None, body)


def usual_width(rows: Sequence[Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def sample_of(header: Row | None, body: Sequence[Row], where: str = "", least_width: int = 0) -> Sample:
    """The table of these rows, without the empty columns on its left. Text is numbered from 1."""
    width = max(least_width, len(header.cells) if header else usual_width(body[:TOP_ROWS]))
    left = _margin([header, *body] if header else body)
    sample = Sample.of_rows(header and header.cells, width, [row.cells for row in body], where, left)
    sample.first_id = 1
    return sample


def _margin(rows: Sequence[Row]) -> int:
    if any(row.cells and row.cells[0] for row in rows):
        return 0
    return min((next((at for at, cell in enumerate(row.cells) if cell), 0) for row in rows), default=0)


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _has_rating(row: Row) -> bool:
    """Whether a row could be data, by a number where a rating could stand."""
    cells = [cell for cell in row.cells if cell]
    return not is_comment(row) and any(is_number(cell) or cell in MISSING for cell in cells[2:])


def is_comment(row: Row) -> bool:
    return row.cells[0] == "#" or row.cells[0].startswith("# ")


def _known_header(rows: Sequence[Row], intake: Intake) -> Start | None:
    for at, row in enumerate(rows):
        cells, below = row.cells, rows[at + 1 :]
        if _filled(row) >= 2 and names.is_header(cells, intake.options):
            if not any(map(is_number, cells[2:3])) or (below and not _recurs(row, below)):
                return _start_below(at, rows, intake)
        elif at == 0 and below and _is_stacked(cells):
            levels = [name or f"level_{number}" for number, name in enumerate(cells)]
            return Start(Row(row.line, levels), 1)
        if at and _has_rating(row) and _has_rating(rows[at - 1]):
            break
    return None


def _is_stacked(cells: list[str]) -> bool:
    """pandas calls the values of a stacked matrix 0, whether or not the two ids have names."""
    return cells[2:] == ["0"] and all(re.fullmatch(r"|level_\d", id) or _is_name(id) for id in cells[:2])


def _is_name(cell: str) -> bool:
    return bool(names.role_of(cell)) or names.is_id_name(cell)


def _is_unfamiliar_header(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row of words that never recur is a header: above numbers or dates, or by a known name."""
    cells = row.cells
    if cells[0] == "" and cells[1:4] == ["0", "1", "2"]:
        return True  # pandas, saving a frame with its index and no column names.
    cells = cells if cells[-1] else cells[:-1]
    if len(below) < 3 or usual_width(below) != len(row.cells) or len(cells) < 2 or not all(cells[1:]):
        return False
    words = cells[:-1] if cells[-1] == "0" else cells
    columns = [Profile(["".join(other.cells[at : at + 1]) for other in below]) for at in range(len(words))]
    if any(is_number(word) or is_date(word) or word in MISSING[1:] for word in words):
        return False
    if any(word and word in column.cells for word, column in zip(words, columns, strict=True)):
        return False
    if cells[2:] == ["0"] and len(below) >= EVIDENCE and not re.search(r"\d", cells[0] + cells[1]):
        # A stacked matrix again: the ids below repeat, and no rating is 0.
        is_alone = all(other.cells[2:] != ["0"] for other in below)
        if is_alone and all(2 * column.repeats > len(below) for column in columns):
            return True
    is_typed = any(column.is_dates or 0 < len(column.numbers) == len(column.values) for column in columns)
    return is_typed or sum(map(_is_name, words)) > (len(words) < len(cells))


def _recurs(row: Row, later: Sequence[Row]) -> bool:
    ids = {(at, cell) for below in later if _has_rating(below) for at, cell in enumerate(below.cells[:2])}
    return any(cell and (at, cell) in ids for at, cell in enumerate(row.cells[:2]))


def _is_data(row: Row, later: Sequence[Row]) -> bool:
    """A row with a broken rating must not pass for a title or a header: its ids give it away."""
    return _has_rating(row) or any(map(is_number, row.cells[:1])) or _recurs(row, later)


def _start_below(at: int, rows: Sequence[Row], intake: Intake) -> Start:
    """The start below a header, whose names are moved to stand over their columns."""
    (line, cells), body = rows[at], rows[at + 1 :]
    width = usual_width(body) if body else len(cells)
    if cells[0] == "#" and len(cells) == width + 1:
        cells = cells[1:]  # numpy.savetxt
    # R's write.table leaves out the name of its row labels. After a comma, the extra field could be decimals.
    elif len(cells) == width - 1 and body[0].cells[-1] and intake.reading.get("delimiter") != "comma":
        is_numbered = all(row.cells[0] == str(number) for number, row in enumerate(body, 1))
        cells = ["", *cells] if is_numbered else cells
    return Start(Row(line, cells), at + 1)


def _matrix_start(rows: Sequence[Row], intake: Intake) -> Start | None:
    """The start of a matrix, below its columns' labels if it has any, or None if the rows are no matrix."""
    top = next((at for at, row in enumerate(rows) if not _is_title(row, rows[at + 1 : at + 2])), 0)
    for start in (_labelled(top, rows, intake), Start(None, top)):
        if start is None or (intake.options.header and not start.header):
            continue
        sample = sample_of(start.header, rows[start.body :])
        sample.ignore(intake.options.ignore_columns)
        if sample.positions and is_matrix(sample, intake):
            return start
    return None


def _is_title(row: Row, following: Sequence[Row]) -> bool:
    """Also the line that Excel or pandas puts above a pivot table's labels, which has no number either."""
    words = {cell for cell in row.cells if cell}
    if is_comment(row) or not following:
        return bool(following)
    if any(is_number(word) or word in MISSING for word in words):
        return False
    return len(words) <= 2 and len(words) < len({cell for cell in following[0].cells if cell}) - 1


def _labelled(top: int, rows: Sequence[Row], intake: Intake) -> Start | None:
    (line, cells), body = rows[top], rows[top + 1 :]
    if intake.options.header is False or not body:
        return None
    width = usual_width(body)
    if len(cells) == width - 1 and cells[0] and any(row.cells[-1] for row in body):
        cells = ["", *cells]  # R leaves out the corner.
    left = _margin([rows[top], *body])
    if len(body) > 1 and _filled(body[0]) == 1 and names.role_of(corner := body[0].cells[_margin(body[:1])]):
        # With two levels of labels, pandas names the rows on a line of their own.
        cells, body = [*cells[:left], corner, *cells[left + 1 :]], body[1:]
    if not intake.options.header and not names.has_asked_name(cells, intake.options):
        below = sample_of(Row(line, cells), body)
        below.ignore(intake.options.ignore_columns)
        row = [cells[at] for at in below.positions]
        while row and not row[-1]:
            row.pop()
        if len(row) < 2 or not is_label_row(row, below):
            return None
    return Start(Row(line, cells), len(rows) - len(body))
