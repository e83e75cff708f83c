"""Items' ratings sorted in an ordering, the windows that hold more of them than is usual, and their tests.

A rating is sorted as a key of 32 bits: its item's place in the batch, its bin, and its zone.
"""

from typing import NamedTuple

import numpy as np

from rmfnl.solver.campaigns.orderings import BIN_BITS
from rmfnl.solver.campaigns.statistics import log_chance, surprise
from rmfnl.solver.kernels.arrays import Array, Doubles, Numbers, Offsets
from rmfnl.solver.kernels.compiling import inline, kernel
from rmfnl.solver.kernels.sparse import CompressedRows

_ZONE_BITS = 3
MOST_ITEMS = 1 << (32 - BIN_BITS - _ZONE_BITS)


class Limits(NamedTuple):
    """The part of the search's config that kernels read."""

    fewest_accounts: int
    window_growth: float
    crowding: float
    least_surprise: float
    window_agreement: float
    log_level: float


class Window(NamedTuple):
    """An item's ratings in the bins from `first` to `last`, and the log `chance` of so many hits among them.

    The false-alarm rate is shared out in proportion to `weight`, which grows with the crowding.
    """

    chance: float
    weight: float
    band: int
    item: int
    first: int
    last: int


@kernel
def sort_keys(
    columns: CompressedRows, claimed: Array, first: int, last: int, bins: Numbers, by_user: bool
) -> Array:
    """Return the keys of the open cells of items `first:last` that have a place in an ordering."""
    keys, count = np.empty(columns.starts[last] - columns.starts[first], np.uint32), np.uint64(0)
    for item in range(first, last):
        for cell in range(np.uint64(columns.starts[item]), np.uint64(columns.starts[item + 1])):
            place = bins[np.uint64(columns.columns[cell]) if by_user else cell]
            keys[count] = ((item - first) << BIN_BITS | place) << _ZONE_BITS | columns.values[cell]
            count += np.uint64((not claimed[cell]) & (place >= 0))
    return keys[:count]


@kernel
def judge_windows(
    keys: Array, offset: int, tallies: Offsets, bands: Offsets, edges: Doubles, by_user: bool, limits: Limits
) -> tuple[float, list[Window]]:
    """Return the weight of all crowded windows of a batch, and those whose vote could be significant.

    The batch starts at item `offset`, and `bands` has the first and the last zone of each band.
    """
    weights, found, end = 0.0, [], 0
    while end < len(keys):
        start, number = end, keys[end] >> (BIN_BITS + _ZONE_BITS)
        while end < len(keys) and keys[end] >> (BIN_BITS + _ZONE_BITS) == number:
            end += 1
        own, item = keys[start:end], offset + int(np.int64(number))
        total = tallies[item].sum()
        windows = _crowded(own, total, edges, by_user, limits)
        for _, _, _, weight, _ in windows:
            weights += weight
        for band in range(len(bands) if len(windows) else 0):
            low, high, before = bands[band, 0], bands[band, 1], np.empty(len(own) + 1, np.int32)
            before[0] = hits = 0
            for cell in range(len(own)):
                zone = own[cell] & (1 << _ZONE_BITS) - 1
                hits += (low <= zone) & (zone <= high)
                before[cell + 1] = hits
            all_hits = tallies[item, low : high + 1].sum()
            for first, last, span, weight, _ in windows:
                hits, size = before[last] - before[first], last - first
                # Honest raters pass by during a campaign, so the misses that they would give anyway are
                # forgiven. One imagined miss keeps a handful of ratings from passing as unanimous.
                passing = (total - all_hits - (size - hits)) * span / max(1 - span, span)
                if hits < limits.window_agreement * (max(size - passing, hits) + 1):
                    continue
                # The chance is at least that of starting with so many hits, which is quicker to find.
                if hits * np.log((all_hits - hits + 1) / (total - hits + 1)) > limits.log_level:
                    continue
                chance = log_chance(float(hits), float(size), float(all_hits), float(total))
                if chance <= limits.log_level + np.log(weight / weights):
                    found.append(Window(chance, weight, band, item, _bin(own, first), _bin(own, last - 1)))
    return weights, found


@inline
def _bin(keys: Array, cell: int) -> int:
    return int(keys[np.uint64(cell)] >> _ZONE_BITS & (1 << BIN_BITS) - 1)


@kernel
def _crowded(
    keys: Array, total: int, edges: Doubles, by_user: bool, limits: Limits
) -> list[tuple[int, int, float, float, int]]:
    """List the stretches of an item's keys that hold far more of its raters than the site's traffic explains.

    Each has its first key, its end, its span (the share of all the site's ratings that lie in the same
    bins), its weight, and the last window before it with the same first key. Those by profile start at the
    oddest rater.
    """
    windows = [(0, 0, 0.0, 0.0, 0) for _ in range(0)]
    # For each key: the raters to be expected before its bin, and the latest window that starts at it.
    usual, latest = np.empty(len(keys)), np.empty(len(keys), np.int64)
    for cell in range(len(keys)):
        usual[cell], latest[cell] = total * edges[_bin(keys, cell)], -1
    size = limits.fewest_accounts
    while size <= len(keys):
        first = last = 0
        for start in range(0, 1 if by_user else len(keys) - size + 1, max(2, size // 4)):
            so_far = 0.0 if by_user else usual[np.uint64(start)]
            if usual[np.uint64(start + size - 1)] - so_far > size / limits.crowding:
                continue
            # Within a bin the keys are sorted by their vote, so a window must take all of it or none.
            if _bin(keys, first) != _bin(keys, start):
                first = start
                while first and _bin(keys, first - 1) == _bin(keys, start):
                    first -= 1
            last = max(last, start + size)
            while last < len(keys) and _bin(keys, last) == _bin(keys, last - 1):
                last += 1
            span = edges[_bin(keys, last - 1) + 1] - (0.0 if by_user else edges[_bin(keys, first)])
            twin = latest[first]
            while twin >= 0 and windows[twin][1] != last:
                twin = windows[twin][4]
            if twin >= 0 or last - first < limits.crowding * total * span:
                continue
            strength = surprise(float(last - first), total * span, float(total))
            if strength >= limits.least_surprise:
                # Steep, so that a real crowd gets most of the rate, and capped, so that none gets all of it.
                weight = min(strength, 10 * limits.least_surprise) ** 4
                windows.append((first, last, span, weight, latest[first]))
                latest[first] = len(windows) - 1
        size = max(round(size * limits.window_growth), size + 1)
    return windows
