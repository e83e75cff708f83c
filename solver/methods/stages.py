"""The stages that come before the final fit, and their shares of the trace and the time limit."""

from itertools import count
from math import inf

from rmfnl.solver.objective.stage import Stage
from rmfnl.solver.optimize.run import Run

# The share of the time limit by which each stage must end.
DEADLINES = {"search": 0.45, "relevance": 0.7}


def stage_of(run: Run, name: str) -> Stage:
    """Lend a run to one stage, whose trace shows the lowest value that it has reported so far."""
    steps = count()
    lowest = inf

    def report(value: float) -> None:
        nonlocal lowest
        lowest = min(lowest, value)
        run.record(name, next(steps), lowest)

    return Stage(run.pool, run.settings.seed or 0, report, lambda: run.has_spent(DEADLINES[name]))
