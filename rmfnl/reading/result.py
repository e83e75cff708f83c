"""What reading an upload gives."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from rmfnl.solver import Holdout, InputError, Ratings
from rmfnl.solver.data.changes import Removal
from rmfnl.solver.data.items import Description


class Start(NamedTuple):
    """The first rows, for a preview. `source` has a table's `names`, and its first `cells` as text."""

    rows: list[list[Any]]
    source: dict[str, Any] | None
    is_partial: bool


class Unreadable(InputError):
    """The ratings were refused. `source` is as in a preview, so that the caller can still pick columns."""

    def __init__(self, message: str, source: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.source = source


@dataclass(frozen=True)
class Upload:
    """What was submitted. `settings` and `name` come from a JSON submission, and are not yet validated.

    Only an upload of changes can lack `ratings`. `is_log` says that it had no rating column, so that every
    value is 1. `items` is not yet joined to the ratings. If another process read the upload, `written` has
    the files in which it handed over the ratings and the holdout, in the stored format.
    """

    ratings: Ratings | None
    holdout: Holdout | None
    settings: dict[str, Any]
    name: str | None
    skipped: int
    reading: dict[str, Any] | None
    warnings: list[str]
    items: dict[str, Description] = field(default_factory=dict)
    remove: Removal | None = None
    is_log: bool = False
    start: Start | None = None
    written: dict[Ratings | Holdout, Path] = field(default_factory=dict)
