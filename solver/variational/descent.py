"""Majorization-minimization of the variational objective, one side at a time."""

import copy
import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from rmfnl.solver.data.bounds import is_graded
from rmfnl.solver.data.units import CAP
from rmfnl.solver.errors import FitError
from rmfnl.solver.kernels.arrays import Doubles, Floats
from rmfnl.solver.objective.losses import Loss
from rmfnl.solver.variational.features import ROUNDS, find_features
from rmfnl.solver.variational.layout import NO_CELLS, Layout
from rmfnl.solver.variational.side import (
    FACTORS,
    FIRST_PRECISION,
    ITEM_BIAS,
    USER_BIAS,
    Move,
    Side,
    belief_width,
)
from rmfnl.solver.variational.tall import by_runs, column_means, gram, orthonormalize, random_vectors

# Variances are phased in over so many iterations. At full size from the start they would prune weak factors.
PHASE_IN = 4
# So many iterations do without features, which have little to predict until the factors have taken shape.
PLAIN_ITERATIONS = 2
FIRST_SIZE = 0.17
START_ROUNDS = 4
# Stars are mostly noise, and the penalty that keeps factors from fitting noise grows with the root of a row's
# number of cells. So their prior starts at this multiple of that root, which saves iterations. Measurements
# may have little noise and many factors, which such a prior would prune.
PRECISION_PER_ROOT = 2.0


class Descent:
    """A fit in progress.

    A half-step's first pass gives the objective before it for nothing. So each value that is yielded is that
    of the beliefs before the users' last half-step, and the present ones are a little better.
    """

    def __init__(self, layout: Layout, rank: int, *, biases: bool) -> None:
        self.layout = layout
        self.biases = biases
        width = belief_width(rank)
        self.users = Side(layout.users, USER_BIAS, width, layout.pool)
        self.items = Side(layout.items, ITEM_BIAS, width, layout.pool)
        self.rank = width - FACTORS
        # Lines with scales of their own leave no room for the other side's biases.
        for side, other, unless in ((self.users, self.items, "item"), (self.items, self.users, "user")):
            if biases and layout.scales.kind != unless:
                side.free[side.bias] = 1
                side.prior_precisions[side.bias] /= 2
                other.means[:, side.bias] = 1

    def begin(self, loss: Loss, random: np.random.Generator, rounds: int = ROUNDS) -> Iterator[float]:
        """Start from a rough guess at the items, and yield the objective of the first iterations."""
        users, items = sides = self.users, self.items
        items.means[:, FACTORS:] = self._first_items(random)[:, : self.rank]
        if is_graded(self.layout.ratings.values):
            root = math.sqrt(min(side.axis.masses.mean() for side in sides))
            for side in sides:
                side.prior_precisions[FACTORS:] = max(FIRST_PRECISION, PRECISION_PER_ROOT * root)
        else:
            users.precisions[:] = 1.5
        users.refit(items, loss, Move(1 / PHASE_IN, stretch=1.0), learn_spread=False)
        items.refit(users, loss, Move(1 / PHASE_IN, stretch=1.0), learn_spread=False)
        for number in range(2, PHASE_IN + 1):
            move, is_last = Move(number / PHASE_IN), number == PHASE_IN
            yield self._refit_users(loss, move, learn_spread=is_last)
            items.refit(users, loss, move, learn_spread=is_last)
            if number == PLAIN_ITERATIONS:
                self.add_features(random, rounds)
                self.layout.pool.map(lambda side: side.refit_prior(learn_spread=False), sides)

    def add_features(self, random: np.random.Generator, rounds: int = ROUNDS) -> None:
        """Let the priors depend on who rated what. They must then be refitted."""
        self.users.features, self.items.features = find_features(self.layout, random, rounds)

    def _first_items(self, random: np.random.Generator) -> Floats:
        """Return random vectors, leant towards the leading singular vectors of the capped ratings.

        From a purely random start, a factor can be pruned before it has found anything to explain.
        """
        sides, pool = (self.users.axis.rows, self.items.axis.rows), self.layout.pool
        damping = [1 / np.sqrt(rows.counts + rows.counts.mean(), dtype=np.float32)[:, None] for rows in sides]
        vectors = random_vectors(len(sides[1]), len(self.items.free), random)
        for number, rows in enumerate(sides * START_ROUNDS):
            if number:
                orthonormalize(vectors, damping[1 - number % 2], 1.0, pool)
            vectors = rows.multiply(rows.values, vectors, pool, CAP)
        vectors *= damping[1]
        first: Floats = vectors * np.float32(FIRST_SIZE / (vectors.std() + 1e-30))
        return first

    def iterate(self, loss: Loss, trust: Floats = NO_CELLS) -> Iterator[float]:
        """Yield the objective in each iteration, for ever, with the loss's slope at each cell in `trust`."""
        while True:
            yield self._refit_users(loss, Move(), trust)
            self.items.refit(self.users, loss, Move())

    def _refit_users(
        self, loss: Loss, move: Move, trust: Floats = NO_CELLS, *, learn_spread: bool = True
    ) -> float:
        """Return exp(−ELBO per rating) before the move: positive, and in proportion to a typical error."""
        energy = self.users.divergence() + self.items.divergence()
        energy += self.users.refit(
            self.items, loss, move._replace(scored=True), trust, learn_spread=learn_spread
        )
        return math.exp(min(energy / self.users.counts.sum(dtype=float), 700.0))

    @property
    def noise(self) -> float:
        """The deviation of the loss's core for a typical user and item."""
        users, items = (side.precisions.mean(dtype=np.float64) for side in (self.users, self.items))
        return 1 / math.sqrt(users * items)

    def strengths(self, *, aligned: bool = False) -> Doubles:
        """Return the size of each factor's part in a prediction, in noise deviations, now or if aligned."""
        users, items = (self._covariance(side) for side in (self.users, self.items))
        squares = self._alignment(users, items)[1] if aligned else np.diag(users) * np.diag(items)
        strengths: Doubles = np.sqrt(squares.clip(0)) / self.noise
        return strengths

    def align(self, rank: int) -> None:
        """Turn the factors so that they are uncorrelated and strongest first, and keep so many.

        Independent beliefs suit uncorrelated factors best, and the iterations find them only slowly.
        """
        sides, active = (self.users, self.items), slice(FACTORS, FACTORS + self.rank)
        turns, squares = self._alignment(*map(self._covariance, sides))
        kept = np.argsort(-squares, kind="stable")[:rank]
        self.rank = len(kept)

        def turn_side(number: int) -> None:
            side = sides[number]
            turn = np.zeros((len(side.free), len(side.free)), np.float32)
            turn[:FACTORS, :FACTORS] = np.eye(FACTORS)
            turn[active, FACTORS : FACTORS + self.rank] = turns[number][:, kept]

            def work(run: slice) -> None:
                side.means[run], side.variances[run] = side.means[run] @ turn, side.variances[run] @ turn**2

            by_runs(work, len(side.moments), self.layout.pool)
            side.free[FACTORS + self.rank :] = 0
            side.refit_prior()

        self.layout.pool.map(turn_side, (0, 1))

    def _covariance(self, side: Side) -> Doubles:
        """That of the active factors' means. Their centre only repeats what the other side's biases say."""
        factors, pool = side.means[:, FACTORS : FACTORS + self.rank], self.layout.pool
        return gram(factors, pool, column_means(factors, pool) if self.biases else 0.0) / len(factors)

    def _alignment(self, users: Doubles, items: Doubles) -> tuple[list[Doubles], Doubles]:
        """From the two covariances, return each side's turn and each turned factor's mean square."""
        roots = self._root(self.users, users), self._root(self.items, items)
        left, strengths, right = np.linalg.svd(roots[0].T @ roots[1])
        turns = [roots[1] @ right.T / np.sqrt(strengths), roots[0] @ left / np.sqrt(strengths)]
        return turns, (users @ turns[0] * turns[0]).sum(axis=0) * (items @ turns[1] * turns[1]).sum(axis=0)

    def _root(self, side: Side, covariance: Doubles) -> Doubles:
        """A matrix R such that RRᵀ is the factors' expected covariance."""
        variances = column_means(side.variances[:, FACTORS : FACTORS + self.rank], self.layout.pool)
        moments = covariance + np.diag(variances)
        if not np.isfinite(moments).all():
            raise FitError("The factors overflowed; give the ratings in another unit.")
        strengths, vectors = np.linalg.eigh(moments)
        root: Doubles = vectors * np.sqrt(strengths.clip(1e-7 * strengths[-1]))
        return root

    def copy(self) -> Self:
        """Return a descent that goes on from here without disturbing this one."""
        twin = copy.copy(self)
        twin.users = self.users.copy()
        twin.items = self.items.copy()
        return twin
