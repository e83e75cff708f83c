"""Learning a group's model from a sample of rows: the normal, then the trees, then the spectrum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmfnl.solver.covariance import forest
from rmfnl.solver.covariance.columns import Cells, PowerTransform, Standardiser, plausible_ranges
from rmfnl.solver.covariance.conditioning import Normal
from rmfnl.solver.covariance.em import RobustFit, better_of, ridge_step
from rmfnl.solver.covariance.group import Group, Series, row_levels
from rmfnl.solver.covariance.series import Window, is_autocorrelated, learning_step, padded, without_runs
from rmfnl.solver.covariance.spectrum import Process, Spectrum
from rmfnl.solver.kernels.arrays import Array, Doubles
from rmfnl.solver.objective.stage import Stage

# EM runs with and without the power transform for this many steps, and then goes on with the better.
_RIVAL_STEPS = 12
# Revising the outliers makes single steps uneven, so the gain is averaged over this many.
_PATIENCE = 4
# Each tree leaves out one of this many folds of the rows, on which it is then tested.
_FOLDS = 4
# The test takes up to this many rows of a fold, and hides each of their cells in one of several copies.
_TESTED_ROWS, _COPIES = 200, 5
# All trees together have at most this many entries in their precision matrices, and this depth.
TREE_ENTRIES, _DEEPEST = 2**21, 5
# In weighing the trees, standardised errors are capped here, or a column of rare events would decide alone.
_WORST_ERROR = 3.0
# Steps of stochastic EM, before and after the held-out cells are given back.
_SERIES_STEPS = 9, 2
# This share of a series is held out, in pieces of this many rows, and tested with this many draws.
_HELD_OUT_SHARE, _PIECE, _TESTED_DRAWS = 0.1, 24, 6
# Calibration makes 90% of errors lie within 1.645 deviations, as a normal's do.
_COVERAGE, _COVERED = 0.9, 1.645
# A column's own errors count against this many of the others'.
_CALIBRATION_PRIOR = 30


class Effort(NamedTuple):
    """How much work to spend. EM stops when a step gains less than `tolerance`.

    If `sparing`, trees are grown in full only where their first split alone predicts better than none.
    """

    trees: int
    draws: int
    tolerance: float
    max_iterations: int
    sparing: bool = False


class Test(NamedTuple):
    """Held-out cells: their columns, their standardised errors, and the deviations that were claimed."""

    columns: Array
    errors: Doubles
    deviations: Doubles

    @classmethod
    def of(cls, cells: Cells, hidden: Array, means: Doubles, deviations: Doubles) -> "Test":
        """Compare predictions with the hidden cells."""
        return cls(np.nonzero(hidden)[1], (cells.standard - means)[hidden], deviations[hidden])

    @classmethod
    def joined(cls, tests: Sequence["Test"]) -> "Test":
        """Put several tests together."""
        return cls(*map(np.concatenate, zip(*tests, strict=True)))

    def calibration(self, width: int) -> Doubles:
        """Return each column's factor on its deviations."""
        ratios = np.abs(self.errors) / np.maximum(self.deviations, 1e-12) / _COVERED

        def shrunk(some: Doubles, prior: float) -> float:
            own = np.log(np.quantile(some, _COVERAGE).clip(0.5, 10)) if len(some) else 0.0
            return float((len(some) * own + _CALIBRATION_PRIOR * prior) / (len(some) + _CALIBRATION_PRIOR))

        pooled = shrunk(ratios, 0.0)
        return np.exp([shrunk(ratios[self.columns == column], pooled) for column in range(width)])


def fit_normal(
    rows: Doubles, weights: Doubles, units: Standardiser, effort: Effort, stage: Stage
) -> RobustFit:
    """Run EM to convergence, and report each step's objective."""
    curved = PowerTransform.of(rows)
    transforms = [PowerTransform.identity(), curved][: 2 if len(curved.columns) else 1]
    fits = [RobustFit(Cells.of(rows, units, each), weights, each) for each in transforms]
    lowest = [np.inf] * _PATIENCE
    for step in range(1, effort.max_iterations + 1):
        value = min(stage.pool.map(RobustFit.step, fits))
        stage.report(value)
        if step == _RIVAL_STEPS:
            fits = [better_of(fits)]
        lowest.append(min(lowest[-1], value))
        gain = (lowest[-1 - _PATIENCE] - lowest[-1]) / _PATIENCE
        if stage.expired() or (step > _RIVAL_STEPS and gain <= effort.tolerance * value):
            break
    return better_of(fits)


def learn(
    rows: Doubles, weights: Doubles, columns: Array, effort: Effort, stage: Stage
) -> tuple[Group, RobustFit]:
    """Learn the model of some columns of these rows, as if the rows had no order."""
    used = ~np.isnan(rows[:, columns]).all(axis=1)
    rows, weights = rows[used][:, columns], weights[used] / weights[used].mean()
    units = Standardiser.of(rows)
    fit = fit_normal(rows, weights, units, effort, stage)
    trusted = fit.rows.known | (fit.cells.observed & ~fit.rows.known.any(axis=0))
    ranges = plausible_ranges(np.where(trusted, rows, np.nan))
    group = Group(
        columns, units, fit.transform, units.apply(ranges), fit.normal, fit.outliers, (), 1.0, ranges
    )
    trees = 0 if stage.expired() else effort.trees
    if effort.sparing and not (shallow := _with_trees(group, fit, trees, 1, stage)).trees:
        return shallow, fit
    return _with_trees(group, fit, trees, _DEEPEST, stage), fit


def _with_trees(group: Group, fit: RobustFit, count: int, deepest: int, stage: Stage) -> Group:
    """Grow the trees, and let the rows that each left out decide their weight and the calibration."""
    width = len(group.columns)
    folds = np.random.default_rng(0).permutation(len(fit.rows.known)) % _FOLDS
    depth = min((TREE_ENTRIES // (2 * max(count, 1) * width**2)).bit_length() - 1, deepest)

    def work(fold: int) -> tuple[list[forest.Split], Test, Test]:
        rows, normal, random = fit.rows.take(folds != fold), fit.normal, np.random.default_rng([1, fold])
        for _ in range(3):
            normal, covariance, _given = ridge_step(rows, normal)
        grown = [forest.grow(rows, normal, covariance, depth, random) for _ in range(fold, count, _FOLDS)]
        trees = [tree for tree in grown if tree]
        return trees, *_tested(
            group._replace(trees=trees), normal, fit, np.flatnonzero(folds == fold), random
        )

    results = stage.pool.map(work, range(min(count or _FOLDS, _FOLDS)))
    plain, mixed = (Test.joined([result[n] for result in results]) for n in (1, 2))  # type: ignore[misc]
    errors = plain.errors.clip(-_WORST_ERROR, _WORST_ERROR)
    gains = errors - mixed.errors.clip(-_WORST_ERROR, _WORST_ERROR)
    # The test saw a quarter of the trees, and the whole forest is less noisy than they are.
    share = float(np.clip(1.5 * (errors @ gains) / (gains @ gains + 1e-300), 0, 1))
    share = share if share > 0.2 else 0.0
    blend = Test(
        plain.columns, *((1 - share) * a + share * b for a, b in zip(plain[1:], mixed[1:], strict=True))
    )
    trees = [tree for result in results for tree in result[0]] if share else []
    return group._replace(trees=trees, tree_share=share, calibration=blend.calibration(width))


def _tested(
    group: Group, normal: Normal, fit: RobustFit, rows: Array, random: np.random.Generator
) -> tuple[Test, Test]:
    """Test the normal on rows that it never saw, without and with the group's trees."""
    rows = random.permutation(rows)[:_TESTED_ROWS]
    turns = random.integers(_COPIES, size=(len(rows), len(group.columns)))
    copies = np.tile(rows, _COPIES)
    cells, known = fit.cells.take(copies), fit.rows.known[copies]
    hidden = known & np.concatenate([turns == turn for turn in range(_COPIES)])
    known &= ~hidden
    alone = normal.given(cells.values, known)
    # The deviations to calibrate take their noise levels from a normal that did see the rows.
    levels = row_levels(cells, known, group.normal.given(cells.values, known))
    plain, mixed = (
        Test.of(cells, hidden, *group.standardised(given, levels))
        for given in (alone, group.refined(cells, known, alone, alone))
    )
    return plain, mixed


def learn_series(
    group: Group, stretches: Sequence[Doubles], effort: Effort, stage: Stage, *, if_better: bool
) -> Series | None:
    """Learn from stretches of consecutive rows. With `if_better`, give up unless held-out cells gain."""
    random = np.random.default_rng(2)
    whole = [group.cells(padded(rows)) for rows in stretches]
    windows, hidden = [], []
    for number, cells in enumerate(whole):
        known, alone, _ = group.outliers.screen(cells, group.normal)
        known = without_runs(cells, known, alone.means)
        hidden.append(known & _like_gaps(~cells.observed, random))
        seen = cells._replace(observed=cells.observed & ~hidden[-1])
        windows.append(Window(seen, known & ~hidden[-1], alone.means, group.normal.mean, number + 1))
    if if_better and not is_autocorrelated(windows):
        return None
    spectrum = Spectrum.white(group.normal)
    for step in range(_SERIES_STEPS[0]):
        spectrum = learning_step(windows, spectrum, group.outliers, stage.pool)
        if step and stage.expired():
            break
    process = Process(spectrum, len(hidden[0]))
    givens = stage.pool.map(lambda window: window.predict(process, min(effort.draws, _TESTED_DRAWS)), windows)
    apart: list[Test] = []
    together: list[Test] = []
    for window, cells, held, given in zip(windows, whole, hidden, givens, strict=True):
        alone = group.normal.given(cells.values, window.known)
        given = given._replace(variances=np.minimum(given.variances, alone.variances))
        for tests, each in ((apart, alone), (together, given)):
            tests.append(
                Test.of(cells, held, *group.standardised(each, row_levels(cells, window.known, each)))
            )
        window.cells, window.known = cells, window.known | held
    test = Test.joined(together)
    if if_better and not _is_better(test, Test.joined(apart)):
        return None
    for _ in range(_SERIES_STEPS[1]):
        spectrum = learning_step(windows, spectrum, group.outliers, stage.pool)
    return Series(spectrum, test.calibration(len(group.columns)), effort.draws)


def _like_gaps(gaps: Array, random: np.random.Generator) -> Array:
    """Mark cells to hold out: some at random, and some in the shapes of the gaps half a series away."""
    pieces = random.random(len(gaps) // _PIECE + 1) * gaps.mean() < _HELD_OUT_SHARE
    copied = np.roll(gaps, len(gaps) // 2, axis=0) & np.repeat(pieces, _PIECE)[: len(gaps), None]
    marked: Array = copied | (random.random(gaps.shape) < max(_HELD_OUT_SHARE - copied.mean(), 0.01))
    return marked


def _is_better(test: Test, other: Test) -> bool:
    """Tell whether the errors are smaller by more than one standard error."""
    gains = np.abs(other.errors) - np.abs(test.errors)
    return bool(len(gains) and gains.mean() > gains.std() / np.sqrt(len(gains)))
