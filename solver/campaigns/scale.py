"""The rating scale, and the bands at its ends in which a campaign votes."""

from itertools import count
from math import gcd
from typing import NamedTuple, Self

import numpy as np

from rmfnl.solver.campaigns.report import Direction
from rmfnl.solver.data.bounds import MOST_LEVELS
from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.kernels.arrays import Array, Doubles, frozen
from rmfnl.solver.kernels.compiling import kernel

# Five zones, which on a scale of five stars are the stars. These are their edges, as shares of the scale.
ZONES = 5
_EDGES = (0.05, 0.26, 0.74, 0.95)
_MIDDLE = 2
# This share of the values at each end may be errors, and does not stretch the scale.
_STRAY_SHARE = 0.0005
# The top zone is thin with less than this share of the values. An even spread would give it 0.05.
_THIN_END = 0.02
# Quantiles are taken from about this many values, which leaves dozens beyond the farthest.
_SAMPLE = 1 << 17


class Band(NamedTuple):
    """The zones from `first` to `last`. A rating in the band is a *hit*, and any other a *miss*."""

    direction: Direction
    first: int
    last: int

    @property
    def wide(self) -> bool:
        """Whether it takes in the ratings next to the extreme."""
        return self.first != self.last

    @property
    def side(self) -> "Band":
        """The wide band at the same end."""
        return next(band for band in BANDS if band.wide and band.direction == self.direction)

    def holds(self, zones: Array) -> Array:
        """Return which of the zones are hits."""
        return zones >= self.first if self.direction == "push" else zones <= self.last

    def total(self, tallies: Array) -> Array:
        """Return the hits, from counts with a column for each zone."""
        hits: Array = tallies[..., self.first] + self.wide * tallies[..., self.last]
        return hits


BANDS = Band("push", 4, 4), Band("sink", 0, 0), Band("push", 3, 4), Band("sink", 0, 1)


class Scale(NamedTuple):
    """Ratings run from `low` to `high`. Those outside `fence` are plain errors, such as a wrong unit."""

    low: float
    high: float
    fence: tuple[float, float]
    levels: Doubles

    @classmethod
    def of(cls, ratings: Ratings) -> Self | None:
        """Return the scale that the raters chose from, or None if the values are not opinions.

        Raters use the top of a scale, whereas measurements and counts thin out towards their highest value.
        Raters also have one scale for all items, whereas a table's columns have ranges of their own.
        """
        if ratings.all_equal:
            return None
        ordered = np.sort(sample(ratings, ratings.values))
        low, high = _ends(ordered, _EDGES[0])
        if low == high:
            low, high = _ends(ordered, _STRAY_SHARE)
        fence = low - (high - low), high + (high - low)
        ordered = _between(ordered, *fence)
        low, high = _ends(ordered, _STRAY_SHARE)
        if not 0 < high - low < np.inf:
            return None
        ordered = _between(ordered, low, high)
        levels = ordered[np.append(True, ordered[1:] != ordered[:-1])]
        if len(levels) > MOST_LEVELS:
            levels = np.linspace(low, high, MOST_LEVELS)
            if _ends(ordered, _THIN_END)[1] < low + _EDGES[-1] * (high - low):
                return None
        scale = cls(low, high, fence, levels)
        return None if scale._is_table(ratings) else scale

    def _is_table(self, ratings: Ratings) -> bool:
        """Tell whether a third of the cells are filled, and yet many items stay clear of an end."""
        items = np.count_nonzero(ratings.item_counts)
        if 3 * len(ratings) < items * np.count_nonzero(ratings.user_counts):
            return False
        zones = self.zones(ratings.values)
        low, high = (
            np.bincount(ratings.item_numbers[side], minlength=len(ratings.items)) > 0
            for side in (zones < _MIDDLE, zones > _MIDDLE)
        )
        return bool(np.count_nonzero(low & high) < 0.9 * items)

    def zones(self, values: Doubles) -> Array:
        """Return each rating's zone. One beyond the fence is in no band."""
        edges = self.low + np.array(_EDGES) * (self.high - self.low)
        return _zones(frozen(values, np.float64), tuple(edges), self.fence)

    def histogram(self, values: Doubles) -> Array:
        """Count the ratings that are nearest to each level."""
        borders = self.levels[:-1] + np.diff(self.levels) / 2
        return np.bincount(np.searchsorted(borders, values), minlength=len(self.levels))

    def mean(self, values: Doubles) -> float:
        """Return the mean of the ratings, each held within the scale; of none, the scale's middle."""
        shares = (values.clip(self.low, self.high) - self.low) / (self.high - self.low)
        return self.low + (self.high - self.low) * (float(np.sort(shares).mean()) if len(values) else 0.5)


def sample(ratings: Ratings, values: Doubles) -> Doubles:
    """Return a value of each cell, or of evenly spaced cells, which meet every column of a full table."""
    steps = count(len(values) // _SAMPLE + 1)
    return values[:: next(step for step in steps if gcd(step, len(ratings.items)) == 1)]


@kernel
def _zones(values: Doubles, edges: tuple[float, ...], fence: tuple[float, float]) -> Array:
    zones = np.empty(len(values), np.int8)
    for cell in range(len(values)):
        value = values[cell]
        zone = (value > edges[0]) + (value > edges[1]) + (value > edges[2]) + (value > edges[3])
        zones[cell] = _MIDDLE if (value < fence[0]) | (value > fence[1]) else zone
    return zones


def _ends(ordered: Doubles, share: float) -> tuple[float, float]:
    skipped = int(share * len(ordered))
    return float(ordered[skipped]), float(ordered[-1 - skipped])


def _between(ordered: Doubles, low: float, high: float) -> Doubles:
    return ordered[np.searchsorted(ordered, low) : np.searchsorted(ordered, high, "right")]
