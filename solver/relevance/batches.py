"""Cutting work into batches of similar cost, and running them under a time limit."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from rmfnl.solver.kernels.arrays import Array
from rmfnl.solver.objective.stage import Stage

# In additions: a task takes about two milliseconds, and a round of them a few tenths of a second.
_TASK_COST = 3e6
_TASKS_PER_ROUND = 200


def cut(costs: Array, size: float) -> list[slice]:
    """Cut a sequence into runs that cost about `size` each."""
    before = np.cumsum(costs, dtype=np.float64) - costs
    firsts = np.flatnonzero(np.diff(np.floor(before / size), prepend=-1)).tolist()
    return [slice(first, last) for first, last in pairwise([*firsts, len(costs)])]


class Progress:
    """Traces the share of the stage's work that is left, given each phase's share."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self._left = 1.0
        stage.report(self._left)

    def advance(self, share: float) -> None:
        """Report more work done. The caller may cancel from within."""
        self._left = max(self._left - float(share), 0.0)
        self.stage.report(round(self._left, 6))

    def map(self, work: Callable[[slice], None], costs: Array, share: float, setup: int = 0) -> int:
        """Work through runs of a sequence in rounds, of which only the first ignores the time limit.

        `setup` is what each run costs before it starts. Return how far into the sequence the work got.
        """
        tasks, done = cut(costs, _TASK_COST + 10 * setup), 0
        for first in range(0, len(tasks), _TASKS_PER_ROUND):
            if first and self.stage.expired():
                break
            some = tasks[first : first + _TASKS_PER_ROUND]
            self.stage.pool.map(work, some)
            self.advance(share * len(some) / len(tasks))
            done = some[-1].stop
        return done
