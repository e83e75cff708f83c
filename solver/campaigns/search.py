"""From ratings to the campaigns in them."""

from typing import NamedTuple

from solver.campaigns.report import Report
from solver.data.ratings import Ratings
from solver.kernels.arrays import Array
from solver.objective.stage import Stage
from solver.settings import Settings


class Findings(NamedTuple):
    """`discounted` is a mask over the ratings' cells, or None if it would be empty."""

    report: Report | None
    discounted: Array | None
    warnings: list[str]


def find_campaigns(ratings: Ratings, settings: Settings, stage: Stage) -> Findings:
    """Search the ratings. `settings.campaigns` is discount or report."""
    return Findings(None, None, [])


def memory_needed(ratings: Ratings) -> int:
    """Return an upper estimate of the search's peak, in bytes beyond the ratings' own."""
    return 0
