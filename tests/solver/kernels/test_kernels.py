"""Each compiled pass against a dense NumPy twin."""

from itertools import islice

import numpy as np
import pytest
import scipy.optimize

from rmfnl.solver import Ratings
from rmfnl.solver.data.units import Units
from rmfnl.solver.kernels.threads import Pool
from rmfnl.solver.objective import cells as cells_module
from rmfnl.solver.objective.cells import Cells
from rmfnl.solver.objective.losses import Loss
from rmfnl.solver.objective.objective import Objective
from rmfnl.solver.objective.problem import Problem
from rmfnl.solver.optimize.alternating import alternate
from rmfnl.solver.optimize.coordinate import coordinate
from rmfnl.solver.optimize.reweighting import refit
from rmfnl.solver.optimize.starts import random_start, spectral_start
from rmfnl.solver.optimize.surrogate import Surrogate

OBJECTIVE = Objective(Loss("lsp", 2.0, smoothing=0.8), 0.7, 0.5, biases=True, bias_regularization=1.5)


class Dense:
    """A problem whose rows run from one cell to several strips, and the same as dense arrays."""

    def __init__(self, rank, shape=(40, 150)):
        random = np.random.default_rng(rank)
        self.seen = random.random(shape) < np.linspace(0, 1, shape[0])[:, None]
        self.seen[:, 0] = True
        self.values = random.standard_t(3, shape).astype(np.float32) * self.seen
        ratings = Ratings.from_columns(*np.nonzero(self.seen), self.values[self.seen])
        self.cells = Cells.of(ratings, Units(), Pool())
        self.problem = Problem(self.cells, OBJECTIVE)
        self.factors = random_start(self.cells, rank, random, size=1)
        self.factors.user_biases[:] = random.normal(size=shape[0])
        self.factors.item_biases[:] = random.normal(size=shape[1])
        self.factors.offset = 0.25
        self.penalties = [0.7 * self.seen.sum(axis) ** 0.5 for axis in (1, 0)]

    def parts(self, factors):
        arrays = factors.users, factors.items, factors.user_biases, factors.item_biases
        return [array.astype(np.float64) for array in arrays]

    def residuals(self, users, items, user_biases, item_biases, offset=0.25):
        return (self.values - offset - user_biases[:, None] - item_biases - users @ items.T) * self.seen

    def value(self, *parts, offset=0.25):
        squares = sum(
            weights @ (side**2).sum(1) for weights, side in zip(self.penalties, parts, strict=False)
        )
        biases = 1.5 * sum(side @ side for side in parts[2:])
        return OBJECTIVE.loss.value(self.residuals(*parts, offset)).sum() + (squares + biases) / 2


@pytest.fixture(params=[3, 32, 41])
def dense(request):
    return Dense(request.param)


def test_layout_products_and_objective(dense):
    cells, parts = dense.cells, dense.parts(dense.factors)
    point = dense.problem.evaluate(dense.factors)
    assert np.array_equal(cells.by_item.values, dense.values.T[dense.seen.T])
    assert np.array_equal(cells.by_item.columns, np.nonzero(dense.seen.T)[1])
    assert point.residuals == pytest.approx(dense.residuals(*parts)[dense.seen], abs=1e-5)
    assert point.value == pytest.approx(dense.value(*parts), rel=1e-6)
    product = cells.by_user.multiply(cells.by_user.values, dense.factors.items, cells.pool)
    assert product == pytest.approx(dense.values @ parts[1], abs=1e-4)
    capped = cells.by_user.multiply(cells.by_user.values, dense.factors.items, cells.pool, cap=0.5)
    assert capped == pytest.approx(dense.values.clip(-0.5, 0.5) @ parts[1], abs=1e-4)
    pattern = cells.by_user.multiply(np.empty(0, np.float32), dense.factors.items, cells.pool)
    assert pattern == pytest.approx(dense.seen @ parts[1], abs=1e-4)
    for axis, sums in zip((1, 0), cells.margins(cells.by_user.values), strict=True):
        assert sums == pytest.approx(dense.values.sum(axis), abs=1e-4)


def test_a_dual_sweep(dense):
    point = dense.problem.evaluate(dense.factors)
    curvatures = dense.cells.margins(point.slopes)
    duals = 0.3 * point.slopes * np.sign(point.residuals)
    users, items, *biases = dense.parts(dense.factors)
    # With the biases as one more factor, whose partner is 1.
    own = [np.c_[side, bias] for side, bias in zip((users, items), biases, strict=True)]
    partners = [np.c_[side, np.ones(len(side))] for side in (items, users)]
    penalties = [
        np.c_[np.outer(row, np.ones(users.shape[1])), np.full(len(row), 1.5)] for row in dense.penalties
    ]
    steps = [1 / (penalty + more[:, None]) for penalty, more in zip(penalties, curvatures, strict=True)]
    x = np.zeros(dense.seen.shape)
    x[dense.seen] = duals

    def change(side, row):
        return steps[side][row] * (
            (x.T if side else x)[row] @ partners[side] - penalties[side][row] * own[side][row]
        )

    for (i, j), r, w in zip(np.argwhere(dense.seen), point.residuals, point.slopes, strict=True):
        error = r - change(0, i) @ partners[0][j] - change(1, j) @ partners[1][i]
        bend = steps[0][i] @ partners[0][j] ** 2 + steps[1][j] @ partners[1][i] ** 2 + 0.8 / w
        x[i, j] = np.clip(x[i, j] + (error - 0.8 * x[i, j] / w) / bend, -w, w)

    new = coordinate(Surrogate(dense.problem, point, *curvatures), duals, iterations=1)
    assert duals == pytest.approx(x[dense.seen], abs=1e-4)
    assert np.c_[new.items, new.item_biases] == pytest.approx(own[1] + change(1, slice(None)), abs=1e-4)


@pytest.mark.parametrize("task_cells", [25_000, 40], ids=["one task", "many tasks"])
def test_the_surrogate_and_its_dual(dense, task_cells, monkeypatch):
    monkeypatch.setattr(cells_module, "TASK_CELLS", task_cells)
    dense = Dense(dense.factors.rank)
    random, point = np.random.default_rng(0), dense.problem.evaluate(dense.factors)
    curvatures = dense.cells.margins(point.slopes)
    surrogate = Surrogate(dense.problem, point, *curvatures)
    new, duals = random_start(dense.cells, dense.factors.rank, random), point.slopes / 2
    old, r, w = dense.parts(dense.factors), point.residuals, point.slopes
    x = np.zeros(dense.seen.shape)
    x[dense.seen] = duals
    kappas, ridges = (
        [*(k[:, None] for k in curvatures), *curvatures],
        [p[:, None] for p in dense.penalties] + [1.5] * 2,
    )

    def errors_and_rest(changes):
        du, dv, db, dc = changes
        terms = zip(old, changes, ridges, kappas, strict=True)
        rest = sum((ridge * (z * d + d * d / 2) + kappa * d * d / 2).sum() for z, d, ridge, kappa in terms)
        return r - (du @ old[1].T + old[0] @ dv.T + db[:, None] + dc)[
            dense.seen
        ], rest - w @ OBJECTIVE.loss.size(r)

    found = surrogate.bounds(surrogate.change_to(new), duals)
    errors, rest = errors_and_rest([b - a for a, b in zip(old, dense.parts(new), strict=True)])
    assert found.primal == pytest.approx(w @ OBJECTIVE.loss.size(errors) + rest, rel=1e-5)
    terms = zip((x @ old[1], x.T @ old[0], x.sum(1), x.sum(0)), old, ridges, kappas, strict=True)
    errors, rest = errors_and_rest([(pull - ridge * z) / (ridge + kappa) for pull, z, ridge, kappa in terms])
    assert found.dual == pytest.approx(duals @ (errors - 0.4 * duals / w) + rest, rel=1e-5)


@pytest.mark.parametrize("constraint", [{}, {"nonnegative": True}, {"sparsity": 0.1}], ids=str)
def test_a_round_of_exact_least_squares(dense, constraint):
    objective = Objective(OBJECTIVE.loss, 0.7, 0.5, **constraint)
    problem, factors, rank = Problem(dense.cells, objective), dense.factors, dense.factors.rank
    before = [side[:, :rank] for side in dense.parts(factors)[:2]]
    refit(problem, factors, objective.loss, ridge=0.5)
    users, items = (side[:, :rank] for side in dense.parts(factors)[:2])
    for values, seen, old, new, other, penalties, lasso in (
        (dense.values, dense.seen, before[0], users, before[1], problem.user_penalties, 0),
        (dense.values.T, dense.seen.T, before[1], items, users, problem.item_penalties, objective.sparsity),
    ):
        # The bound's optimality condition: a proximal gradient step leaves each row where it is.
        weights = objective.loss.weight(values - old @ other.T) * seen
        moved = new + (weights * (values - new @ other.T)) @ other - (penalties[:, None] + 0.5) * new
        moved -= moved.clip(-np.inf if objective.nonnegative else -lasso, lasso)
        assert moved == pytest.approx(new, abs=2e-3)
        assert np.count_nonzero(new) > 20
    assert not factors.users[:, rank:].any()


def test_an_alternating_step(dense):
    def half_step(own, biases, other, residuals, seen, penalties, squares):
        for row in range(len(own)):
            partners, r = np.c_[other, np.ones(len(other))][seen[row]], residuals[row, seen[row]]
            weights, ridge = OBJECTIVE.loss.weight(r), np.r_[np.full(own.shape[1], penalties[row]), 1.5]
            hessian = partners.T * weights @ partners + np.diag(ridge)
            downhill = partners.T @ (weights * r) - ridge * np.r_[own[row], biases[row]]
            scaling = 1 / (weights.sum() * np.r_[squares, 1] + ridge)
            # Two steps of conjugate gradients find the least value on this plane.
            plane = np.c_[scaling * downhill, scaling * (hessian @ (scaling * downhill))]
            step = plane @ np.linalg.solve(plane.T @ hessian @ plane, plane.T @ downhill)
            own[row] += step[:-1]
            biases[row] += step[-1]

    parts = users, items, user_biases, item_biases = dense.parts(dense.factors)
    squares = np.average(items**2, 0, dense.penalties[1])
    half_step(users, user_biases, items, dense.residuals(*parts), dense.seen, dense.penalties[0], squares)
    squares = np.average(users**2, 0, dense.penalties[0])
    half_step(items, item_biases, users, dense.residuals(*parts).T, dense.seen.T, dense.penalties[1], squares)
    iterate = next(alternate(dense.problem, dense.factors))
    found, offset = dense.parts(iterate.factors), iterate.factors.offset
    assert dense.residuals(*found, offset) == pytest.approx(dense.residuals(*parts), abs=1e-3)
    assert iterate.value == pytest.approx(dense.value(*found, offset=offset), rel=1e-5)
    assert iterate.value < dense.value(*parts), "balancing the factors must lower the penalty"


def test_tiling_changes_only_the_rounding(monkeypatch):
    def third_iterate():
        dense = Dense(32)
        iterate = [*islice(alternate(dense.problem, dense.factors), 3)][-1]
        return iterate.value, dense.cells.residuals(iterate.factors)

    plain = third_iterate()
    for name, size in (("CACHED_BYTES", 0), ("TILE_BYTES", 13 * 128), ("TILE_CELLS", 1), ("TILED_ROWS", 3)):
        monkeypatch.setattr(cells_module, name, size)
    cells = Dense(32).cells
    assert cells.by_user.tiling(128)[0] == cells.by_user.breadth, "three rows cannot repay reading all tiles"
    monkeypatch.setattr(cells_module, "CELLS_PER_COLUMN", 0)
    assert cells.by_user.tiling(128)[0] == cells.by_item.tiling(128)[0] == 13
    tiled = third_iterate()
    assert tiled[0] == pytest.approx(plain[0], rel=1e-6)
    assert tiled[1] == pytest.approx(plain[1], abs=1e-3)


def test_a_general_optimizer_cannot_improve_where_alternation_ends():
    dense = Dense(2, shape=(7, 6))
    end = [*islice(alternate(dense.problem, dense.factors), 300)][-1]
    users, items, *biases = dense.parts(end.factors)

    def value(flat):
        left, right, *rest, offset = np.split(flat, np.cumsum([14, 12, 7, 6]))
        return dense.value(left.reshape(7, 2), right.reshape(6, 2), *rest, offset=offset[0])

    start = np.concatenate([users[:, :2].ravel(), items[:, :2].ravel(), *biases, [end.factors.offset]])
    assert scipy.optimize.minimize(value, start).fun == pytest.approx(end.value, rel=1e-5)


def test_one_huge_outlier_does_not_claim_the_spectral_start():
    random = np.random.default_rng(0)
    truth = random.normal(size=(60, 2)) @ random.normal(size=(2, 50))
    values = np.r_[1e6, truth.ravel()[1:]]
    cells = Cells.of(Ratings.from_columns(*np.divmod(np.arange(3000), 50), values), Units(), Pool())
    start = spectral_start(cells, 2, random)
    assert np.linalg.norm(start.users @ start.items.T - truth) < 0.4 * np.linalg.norm(truth)
