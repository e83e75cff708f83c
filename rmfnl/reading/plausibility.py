"""Warnings about rows that were read without error and may still not be what the caller meant.

A robust loss fits the wrong column without complaint, so nothing later would reveal it.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from rmfnl.reading.columns.choosing import MANY_PAIRS
from rmfnl.reading.columns.names import shape_of
from rmfnl.reading.columns.sample import Profile
from rmfnl.reading.intake import Intake, NumberedRows
from rmfnl.reading.places import shown
from rmfnl.reading.values.times import TIME_RANGES
from rmfnl.solver import Ratings
from rmfnl.solver.kernels.arrays import Array, Doubles

SAMPLE = 100_000
FEWEST_TO_JUDGE = 20
DAMAGED_IDS = {
    r"-?[0-9]+\.0|[0-9](?:[.,][0-9]+)?[eE]\+[0-9]+": "was rewritten as a float; export ids as text",
    "-|NA|#?N/A|n/a|NaN|nan|NULL|null|None|\\\\N": "was kept as an id, but may stand for a missing one",
}
TYPOGRAPHY = str.maketrans("‘’“”–—", "''\"\"--", "\u200b\ufeff")
CHECK_COLUMNS = "check user_column, item_column and rating_column"


def review(rows: NumberedRows, intake: Intake) -> Iterator[str]:
    yield from (*_review_ids("user", rows.user_ids), *_review_ids("item", rows.item_ids))
    values = _sample(rows.values)
    if "columns" in intake.reading or intake.is_submission:  # A matrix has no columns to confuse.
        doubts = list(_review_values(values, is_guessed="rating" in intake.by_position))
        # The start of a sorted file has few users or few items.
        if not doubts and not intake.is_partial:
            doubts = list(_review_columns(rows, values, intake)) or list(_review_order(rows, intake))
        yield from doubts
        blank = 0 if intake.options.missing else intake.skipped - intake.incomplete
        if blank > max(intake.count, FEWEST_TO_JUDGE):
            yield f"Most rows ({intake.skipped:,}) have no rating; check rating_column."
    if intake.items and not (intake.is_changes or intake.is_partial or intake.items.keys() & rows.item_ids):
        yield f"None of the described items, such as {shown(next(iter(intake.items)))}, has a rating."
    cells = len(rows.user_ids) * len(rows.item_ids)
    if _is_sparse(intake) and not intake.options.missing and 0 < intake.skipped < cells - intake.count:
        yield "The sparse matrix stores NaN; if the cells that it does not store are zeros, send it dense."
    yield from _review_codes(values, len(rows.values) / cells, intake)


def review_repeats(ratings: Ratings, intake: Intake) -> Iterator[str]:
    """Ratings get corrected now and then, but choices, amounts and a sparse matrix's entries add up."""
    is_explained = intake.states("duplicates") or any(CHECK_COLUMNS in each for each in intake.warnings)
    repeats = 0 if is_explained else ratings.duplicates
    adds_up = intake.is_log or _is_sparse(intake)
    if later := ratings.later_dropped:
        yield f"In {later:,} repeated pairs the row kept is not the latest; set duplicates to latest."
    elif repeats and intake.row_ids:
        label, rows = Counter(intake.row_ids).most_common(1)[0]
        yield f"The {rows:,} rows labelled {shown(label)}, and any like them, were merged; see label_column."
    elif repeats > (0 if adds_up else max(3, MANY_PAIRS * len(ratings))):
        advice = "duplicates=sum adds them up" + ", unless they are several kinds of event" * (not adds_up)
        yield f"{repeats:,} rows repeat a pair of user and item, and each pair's last was kept; {advice}."


def review_holdout(held: NumberedRows, rows: NumberedRows, intake: Intake) -> Iterator[str]:
    yield from _review_values(_sample(held.values), is_guessed=False)
    for role, ids, known in (("user", held.user_ids, rows.user_ids), ("item", held.item_ids, rows.item_ids)):
        if not (intake.is_changes or intake.is_partial) and set(ids).isdisjoint(known):
            yield f"None of its {role}s, such as {shown(ids[0])}, occurs in the ratings."


def _is_sparse(intake: Intake) -> bool:
    return intake.format == "npz" or intake.reading.get("layout") == "coordinate"


def _sample(values: Doubles) -> Doubles:
    if len(values) > SAMPLE:  # A stride could meet only some columns of a matrix.
        values = values[np.random.default_rng(0).integers(len(values), size=SAMPLE)]
    return values[~np.isnan(values)]


def _distinct_integers(values: Doubles) -> int:
    return len(np.unique(values)) if (values == np.rint(values)).all() else 0


def _review_values(values: Doubles, *, is_guessed: bool) -> Iterator[str]:
    if distinct := _distinct_integers(values):
        low, middle, high = np.quantile(values, [0.05, 0.5, 0.95], method="nearest")
        are_times = any(start <= low and high <= end for start, end in TIME_RANGES)
        # Scores out of 100 stay below this. Counts are spread over powers of ten, and ids evenly.
        are_ids = low >= 0 and 100 < middle > high / 6 and distinct > max(8, min(100, len(values) // 10))
        if kind := "timestamps" if are_times else "ids" if is_guessed and are_ids else None:
            yield f"The ratings look like {kind} (a typical one is {middle:.0f}); {CHECK_COLUMNS}."


def _review_order(rows: NumberedRows, intake: Intake) -> Iterator[str]:
    """Nothing but the ids can show that a table without names has its items first."""
    users, items, columns = rows.user_ids, rows.item_ids, intake.reading.get("columns", {})
    if not {"user", "item"} <= intake.by_position or shape_of(users) == "user" or shape_of(items) == "item":
        return
    has_few_users = len(items) >= max(2 * len(users), FEWEST_TO_JUDGE) and not intake.is_changes
    if shape_of(users) or shape_of(items) or has_few_users:
        yield (
            f"Position gave {len(users):,} users such as {shown(users[0])} and {len(items):,} items; if "
            f"it is the other way round, set user_column={columns['item']} and item_column={columns['user']}."
        )


def _review_columns(rows: NumberedRows, values: Doubles, intake: Intake) -> Iterator[str]:
    sides = (("user", rows.user_ids), ("item", rows.item_ids))
    for role, ids in () if intake.is_changes or len(values) < FEWEST_TO_JUDGE else sides:
        if len(ids) == len(rows.values):
            yield f"No {role} has more than one rating, as if that column numbered the rows; {CHECK_COLUMNS}."
        elif len(ids) <= 11 and Profile(ids).is_scale and _distinct_integers(values) > 11:
            yield f"The {role}s look like ratings and the ratings like ids; {CHECK_COLUMNS}."


def _review_codes(ratings: Doubles, density: float, intake: Intake) -> Iterator[str]:
    """Look for values that lie outside the scale, as codes for "not rated" do."""
    values, counts = np.unique(ratings, return_counts=True)
    zeros, is_full = np.mean(ratings == 0), density >= 1 and not intake.is_submission
    if is_full and (0.6 < zeros < 1 or values.tolist() == [0, 1]):
        yield f"The zeros of this full table ({zeros:.0%}) count as values; if they are gaps, set missing=0."
    elif len(values) > 3:  # Likes and dislikes have no scale to lie outside of.
        # Zeros are ordinary among measurements, and in a table that leaves its gaps empty.
        is_measured = (intake.row_ids or density > 0.5) and np.abs(values).max() > 10 and len(values) > 12
        usual = (0, -1) if not is_measured and (is_full or not intake.row_ids) else (-1,)
        codes = [0] * _is_code(values, counts, usual) + [-1] * _is_code(values[::-1], counts[::-1], ())
        # A scale around zero whose gaps were filled with it.
        if 0 in usual and values[0] < 0 < values[-1] and zeros * len(ratings) > 10 * np.sort(counts)[-2]:
            codes.append(int(counts.argmax()))
        for at in codes:
            scale = "{:g} to {:g}".format(*np.delete(values, codes)[[0, -1]])
            share = f"{counts[at] / len(ratings):.0%} of the ratings are {values[at]:g}"
            yield f"{share}, unlike the others ({scale}); if it means not rated, set missing={values[at]:g}."


def _is_code(values: Doubles, counts: Array, usual: tuple[int, ...]) -> bool:
    """Whether the first of the sorted values is far from the rest, or is a usual code and out of step."""
    gaps = np.abs(np.diff(values))
    # Counts of plays also peak at their lowest value, but fall away from it gradually.
    is_spike = counts[0] > max(3 * counts[1], counts.sum() / 10) and counts[1] <= 2 * counts[2]
    is_usual = values[0] in usual and (is_spike or gaps[0] > 1.5 * gaps[1:].max())
    return bool((is_usual or gaps[0] > gaps[1:].sum()) and counts[0] >= max(3, counts.sum() / 100))


def _review_ids(role: str, ids: Sequence[str]) -> Iterator[str]:
    """Ids are never altered, since a later query must find them as they were sent."""
    lines = "\n".join(["", *ids, ""])
    if lines.count("\n") > len(ids) + 1:
        broken = next(text for text in ids if "\n" in text)
        yield f"The {role} {shown(broken)} holds a line break; a stray quote may have joined two rows."
        return
    if lines.encode(errors="replace").replace(b"\n", b"").isdigit():
        return
    for pattern, problem in DAMAGED_IDS.items():
        if match := re.search(f"\n({pattern})\n", lines):
            yield f"The {role} {shown(match[1])} {problem}."
    is_mixed = not lines.isascii() or lines.lower() != lines != lines.upper()
    seen: dict[str, str] = {}
    for text in ids if is_mixed or " " in lines or ".\n" in lines else ():
        folded = text if text.isascii() else unicodedata.normalize("NFKC", text).translate(TYPOGRAPHY)
        if (twin := seen.setdefault(" ".join(folded.split()).casefold().removesuffix("."), text)) != text:
            yield f"The {role}s {shown(twin)} and {shown(text)} look alike, but count as two."
            return
        if not unicodedata.is_normalized("NFC", text):
            yield f"The {role} {shown(text)} is not in Unicode's NFC, so typing it may give another id."
            return
