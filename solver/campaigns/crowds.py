"""Crowds on one item: raters who come at one time, or have the same odd profile, and vote as one.

The crowds are listed without a look at how they voted, so each can be put to an exact test against the
item's other raters, and the false-alarm rate shared out among them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from solver.campaigns import standards
from solver.campaigns.orders import BIN_BITS, Order
from solver.campaigns.scale import BANDS, Band
from solver.campaigns.votes import Group, Votes
from solver.campaigns.wording import odds
from solver.kernels.arrays import Array

_ZONE_BITS = 3
_GROWTH = 1.2
# A crowd is at least this many times the raters that its stretch of the order would usually hold.
_CROWDING = 2.5
_LEAST_SURPRISE = 5
# The share of hits in a crowd, leaving out the misses that passers-by would have given anyway.
_AGREEMENT = 0.85
_MISS_COST = 1.0
# Beside a campaign the hits stop. Beside a lucky stretch of an honest crowd they go on.
_MOST_BESIDE = 0.4


class Crowd(NamedTuple):
    """A group, and how tightly its order gathers it: the log likelihood ratio against an even spread."""

    density: float
    group: Group


class _Window(NamedTuple):
    """The ratings `first:last` of a line-up, which are all of one item."""

    item: int
    first: int
    last: int


class _Windows(NamedTuple):
    """Many windows, and the log of the false-alarm rate's share that each may use."""

    items: Array
    first: Array
    last: Array
    log_share: Array


class _Lineup:
    """The open cells that have a place in an order, sorted by item and then by bin."""

    def __init__(self, votes: Votes, order: Order) -> None:
        listed = (order.bins >= 0) & votes.open
        keys = votes.items[listed].astype(np.int64) << BIN_BITS | order.bins[listed]
        keys = keys << _ZONE_BITS | votes.zones[listed]
        keys.sort()
        self.order = order
        self.zones = (keys & (1 << _ZONE_BITS) - 1).astype(np.int8)
        self.keys = keys >> _ZONE_BITS
        self.starts = np.searchsorted(self.keys, np.arange(len(votes.tallies) + 1) << BIN_BITS)
        self.totals = votes.tallies.sum(axis=1)

    def bins(self, places: Array | slice) -> Array:
        return self.keys[places] & (1 << BIN_BITS) - 1

    def span(self, first: Array, last: Array) -> Array:
        """Return the share of all ratings that lie in the same stretch of the order as `first:last`."""
        edges = self.order.edges
        span: Array = edges[self.bins(last - 1) + 1] - (0 if self.order.trait else edges[self.bins(first)])
        return span

    def duration(self, first: Array, last: Array) -> Array:
        """Return the share of the bins that `first:last` stretch over."""
        return (self.bins(last - 1) + 1 - self.bins(first)) / (1 << BIN_BITS)

    def crowded_windows(self) -> _Windows:
        """List the crowds. The stronger the crowding, the more of the false-alarm rate one is given."""
        first, last = (np.concatenate(each) for each in zip(*self._grid(), strict=True))
        # Within a bin the cells are sorted by their vote, so a window must take all of it or none.
        first = np.searchsorted(self.keys, self.keys[first])
        last = np.searchsorted(self.keys, self.keys[last - 1], "right")
        first, last = np.divmod(np.unique(first * (len(self.keys) + 1) + last), len(self.keys) + 1)
        items, sizes = self.keys[first] >> BIN_BITS, last - first
        expected = self.totals[items] * self.span(first, last)
        strength = standards.surprise(sizes, expected, self.totals[items])
        kept = (sizes >= _CROWDING * expected) & (strength >= _LEAST_SURPRISE)
        weights = np.square(np.minimum(strength[kept], 10 * _LEAST_SURPRISE))
        return _Windows(items[kept], first[kept], last[kept], np.log(weights / weights.sum()))

    def _grid(self) -> Iterator[tuple[Array, Array]]:
        """Yield the windows of each size that may be crowded."""
        lengths = np.diff(self.starts)
        # Each cell's place, counted in the item's raters to be expected so far. Items are kept far apart.
        usual = np.repeat(self.totals, lengths) * self.order.edges[self.bins(slice(None))]
        apart = (
            None
            if self.order.trait
            else usual + np.repeat(2 * np.cumsum(self.totals + lengths.max()), lengths)
        )
        size = standards.FEWEST_ACCOUNTS
        yield np.empty(0, np.intp), np.empty(0, np.intp)
        while size <= lengths.max():
            if apart is None:
                first = self.starts[:-1][lengths >= size]
                first = first[usual[first + size - 1] <= size / _CROWDING]
            else:
                step = max(2, size // 4)
                widths = apart[size - 1 :: step] - apart[: len(apart) - size + 1 : step]
                first = step * np.flatnonzero(widths <= size / _CROWDING)
            yield first, first + size
            size = round(size * _GROWTH)


def find_crowds(votes: Votes, order: Order) -> list[Crowd]:
    """Return the crowds in one order that vote as a campaign does. Those of different bands may overlap."""
    lineup = _Lineup(votes, order)
    windows = lineup.crowded_windows()
    return [crowd for band in BANDS for crowd in _in_band(votes, lineup, windows, band)]


def _in_band(votes: Votes, lineup: _Lineup, windows: _Windows, band: Band) -> Iterator[Crowd]:
    before = np.append(0, np.cumsum(band.holds(lineup.zones)))
    hits, sizes = before[windows.last] - before[windows.first], windows.last - windows.first
    likely = np.flatnonzero(hits >= standards.least_contrast(band) * sizes)
    items = windows.items[likely]
    chances = standards.log_chance(
        hits[likely], sizes[likely], band.count(votes.tallies[items]), lineup.totals[items]
    )
    significant = np.flatnonzero(chances <= standards.LOG_LEVEL + windows.log_share[likely])
    tried = np.zeros(len(lineup.keys), bool)
    for each in significant[np.argsort(chances[significant], kind="stable")]:
        window = _Window(*(int(column[likely[each]]) for column in windows[:3]))
        if tried[window.first : window.last].any():
            continue
        tried[window.first : window.last] = True
        window, density = _sharpened(lineup, before, window, int(band.count(votes.tallies[window.item])))
        tried[window.first : window.last] = True
        if _stands_out(votes, lineup, before, band, window) and (
            group := _as_group(votes, lineup, band, window, float(chances[each]))
        ):
            yield Crowd(density, group)


def _sharpened(lineup: _Lineup, before: Array, window: _Window, all_hits: int) -> tuple[_Window, float]:
    """Move a window's edges, by at most its own size, to where the hits are densest. Returns how dense."""
    item, first, last = window
    low, high = max(lineup.starts[item], 2 * first - last), min(lineup.starts[item + 1], 2 * last - first)
    keys = np.unique(lineup.keys[low:high])
    firsts, lasts = np.searchsorted(lineup.keys, keys), np.searchsorted(lineup.keys, keys, "right")

    def density(first: Array, last: Array) -> Array:
        hits = before[last] - before[first]
        # A campaign keeps to the clock, and is not stirred by the site's busy hours.
        span = lineup.span(first, last) if lineup.order.trait else lineup.duration(first, last)
        crowding = standards.surprise(hits, all_hits * span, all_hits)
        return crowding - _MISS_COST * (last - first - hits)

    lasts = lasts[lasts > first]
    last = int(lasts[density(np.array(first), lasts).argmax()])
    firsts = np.array([first]) if lineup.order.trait else firsts[firsts < last]
    densities = density(firsts, np.array(last))
    return _Window(item, int(firsts[densities.argmax()]), last), float(densities.max())


def _stands_out(votes: Votes, lineup: _Lineup, before: Array, band: Band, window: _Window) -> bool:
    """Whether a window is unanimous, has sharp edges, and is not the item's opening."""
    item, first, last = window
    start, end = lineup.starts[item : item + 2]
    if not lineup.order.trait and first - start < 3:
        return False
    hits = before[last] - before[first]
    misses = last - first - hits
    span = float(lineup.span(np.array(first), np.array(last)))
    other_misses = lineup.totals[item] - band.count(votes.tallies[item]) - misses
    passing = other_misses * span / max(1 - span, span)
    places = lineup.order.edges[lineup.bins(slice(start, end))]
    low, high = start + np.searchsorted(
        places, [places[first - start] - span, places[last - 1 - start] + span]
    )
    beside = before[max(high, last)] - before[low] - hits
    return bool(hits >= _AGREEMENT * (hits + misses - passing) and beside <= _MOST_BESIDE * hits)


def _as_group(votes: Votes, lineup: _Lineup, band: Band, window: _Window, log_chance: float) -> Group | None:
    """Return the window's hits if they are far enough from the item's other ratings."""
    item, first, last = window
    cells, trait = votes.of_items(np.array([item])), lineup.order.trait
    low, high = lineup.bins(np.array([first, last - 1]))
    inside = (lineup.order.bins[cells] >= low) & (lineup.order.bins[cells] <= high)
    hits, size, others = votes.hits(band, cells[inside]), last - first, cells[~inside]
    if not standards.plausible_size(len(hits), votes.accounts) or not len(others):
        return None
    other_hits = len(votes.hits(band, others))
    leaning = votes.habits(band, apart_from=cells).leaning(votes.users[hits])
    if len(hits) / size - other_hits / len(others) - leaning < standards.least_contrast(band):
        return None
    if band.wide and not trait and not standards.same_rating(votes.ratings.values[hits]):
        return None
    who = f"the {size:,} raters who {trait}" if trait else f"{size:,} ratings in one burst"
    reason = (
        f"On one item, {len(hits):,} of {who} went this way, against {other_hits:,} of the other "
        f"{len(others):,}. The chance of such a split is {odds(log_chance)}."
    )
    return Group(band, hits, reason)
