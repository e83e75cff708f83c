"""Fitting the links between items: all of them, or those that new ratings have outdated."""

from collections.abc import Sequence

import numpy as np

from rmfnl.solver.data.sorting import starts_among
from rmfnl.solver.kernels.arrays import Array, Floats, Numbers, Offsets
from rmfnl.solver.kernels.compiling import kernel
from rmfnl.solver.kernels.sparse import CompressedRows, starts_of
from rmfnl.solver.relevance.batches import Progress
from rmfnl.solver.relevance.highest import trimmed
from rmfnl.solver.relevance.neighbours import Neighbours
from rmfnl.solver.relevance.pattern import Pattern
from rmfnl.solver.relevance.regression import regress

# An item leads to at most this many others, which bounds the cost of a list.
MOST_LINKS = 128
# A warm start refits an item once its column has moved by this share of its squared length.
MOST_DRIFT = 0.02
# An item that has moved by this share, as a new one has, also has its nearest neighbours refitted.
_LARGE_DRIFT = 0.5
_REFITTED_NEIGHBOURS = 8


class LinkFit:
    """Finds the neighbours, which no tuned setting changes, and then regresses on them once.

    It fits every chosen item or, given each item's drift, the outdated. The most chosen go first.
    `targets` are the items to fit, and in the end those that were. `complete` tells whether there was time
    for all, and `exact` whether their neighbours were sought among all the items.
    """

    def __init__(
        self, pattern: Pattern, most: int, progress: Progress, share: float, drifts: Floats | None = None
    ) -> None:
        self._progress = progress
        self._neighbours = neighbours = Neighbours(pattern, most)
        self.norms = pattern.norms
        wanted = self.norms > 0
        if drifts is None:
            self.complete = neighbours.find(pattern, progress, share)
        else:
            self.complete = neighbours.find(pattern, progress, 0.2 * share, drifts > _LARGE_DRIFT)
            wanted &= (drifts > MOST_DRIFT) | self._neighbours_of(neighbours.found, _REFITTED_NEIGHBOURS)
            self.complete &= neighbours.find(pattern, progress, 0.2 * share, wanted)
            sources = self._neighbours_of(wanted, most)
            self.complete &= neighbours.find(pattern, progress, 0.6 * share, sources)
        self.exact = neighbours.exact
        self.targets = pattern.order[(wanted & neighbours.found)[pattern.order]]

    def links(
        self, penalties: Sequence[float], share: float, sources: Array, most: int = MOST_LINKS
    ) -> list[CompressedRows]:
        """For each penalty, return the `most` strongest links from each source in a mask to the targets."""
        weights, reached = regress(self._neighbours, self.targets, penalties, self._progress, share)
        self.complete &= reached == len(self.targets)
        self.targets = self.targets[:reached]
        starts, numbers, _ = self._neighbours.rows
        del self._neighbours, _

        def by_source(values: Floats) -> CompressedRows:
            link_starts = starts_of(_count_sources(numbers, values, sources))
            links = np.empty(link_starts[-1], np.int32), np.empty(link_starts[-1], np.float32)
            _transpose(starts, numbers, values, sources, link_starts[:-1].copy(), *links)
            return trimmed(link_starts, *links, most)

        return self._progress.stage.pool.map(by_source, weights)

    def _neighbours_of(self, items: Array, most: int) -> Array:
        """Mark the nearest neighbours of the items in a mask."""
        starts, numbers, cosines = self._neighbours.rows
        cosines = cosines * np.repeat(items, np.diff(starts))
        marks = np.zeros(len(items), bool)
        marks[trimmed(starts, numbers.copy(), cosines, most).columns] = True
        return marks


def with_earlier(
    links: CompressedRows, earlier: CompressedRows, numbers: Numbers, kept: Array
) -> CompressedRows:
    """Add the earlier links to targets in `kept`, renumbered by `numbers`, where -1 is an item now gone."""
    stay = np.repeat(numbers >= 0, np.diff(earlier.starts))
    stay &= ((numbers >= 0) & kept[numbers])[earlier.columns]
    counts = np.zeros(len(kept), np.int64)
    # Ids are numbered in one order in every model, so the sources still rise.
    counts[numbers[numbers >= 0]] = np.diff(starts_among(stay, earlier.starts))[numbers >= 0]
    carried = CompressedRows.of(starts_of(counts), numbers[earlier.columns[stay]], earlier.values[stay])
    both = links.matrix(len(kept)) + carried.matrix(len(kept))
    del carried, stay
    return trimmed(both.indptr, both.indices.astype(np.int32), both.data.copy(), MOST_LINKS)


@kernel
def _count_sources(numbers: Numbers, weights: Floats, sources: Array) -> Offsets:
    counts = np.zeros(len(sources), np.int64)
    for cell in range(len(numbers)):
        counts[np.uint32(numbers[cell])] += (weights[cell] > 0) & sources[np.uint32(numbers[cell])]
    return counts


@kernel
def _transpose(
    starts: Offsets,
    numbers: Numbers,
    weights: Floats,
    sources: Array,
    free: Offsets,
    targets: Numbers,
    values: Floats,
) -> None:
    """Write each weight above zero, and its target, in the next free cell of its source."""
    for target in range(len(sources)):
        for cell in range(np.uint64(starts[target]), np.uint64(starts[target + 1])):
            source = np.uint32(numbers[cell])
            if weights[cell] > 0 and sources[source]:
                targets[np.uint64(free[source])], values[np.uint64(free[source])] = target, weights[cell]
                free[source] += 1
