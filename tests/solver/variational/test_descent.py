"""The kernel and the objective against plain NumPy, and the raw iterates' descent."""

from itertools import islice

import numpy as np
import pytest

from benchmarks.datasets import columns
from rmfnl.solver import Ratings, Settings
from rmfnl.solver.kernels.threads import Pool
from rmfnl.solver.methods.variational import relative_loss
from rmfnl.solver.objective import cells as tiling
from rmfnl.solver.variational import side as constants
from rmfnl.solver.variational.descent import Descent
from rmfnl.solver.variational.layout import Layout
from rmfnl.solver.variational.scales import Scales
from rmfnl.solver.variational.side import EVIDENCE, Move
from tests.solver.ratings import stars

LSP = relative_loss(Settings(loss="lsp", relative_smoothing=1.8, relative_theta=3.0))


def started(loss=LSP, *, rank=30, weighted=False, biases=True):
    random = np.random.default_rng(0)
    table = stars(users=60, items=150, count=4000)
    weights = random.choice([0, 0.3, 1, 2], len(table)) if weighted else None
    ratings = Ratings.from_columns(*columns(table), weights=weights)
    layout = Layout(ratings, Scales.of(ratings, "common", centred=biases), Pool())
    descent = Descent(layout, rank, biases=biases)
    list(descent.begin(loss, random))
    return descent


def cells(descent):
    """Each cell's user, item, value, weight, precision and expected squared error."""
    axis, users, items = descent.layout.users, descent.users, descent.items
    i, j = np.repeat(np.arange(len(axis.rows)), axis.rows.counts), axis.rows.columns
    (u, s), (v, z) = (
        moments.astype(float).transpose(1, 0, 2) for moments in (users.moments[i], items.moments[j])
    )
    squares = (axis.rows.values - (u * v).sum(1)) ** 2 + ((u**2 + s) * (v**2 + z) - u**2 * v**2).sum(1)
    weights = EVIDENCE * (axis.weights if len(axis.weights) else np.ones(len(i)))
    return i, j, axis.rows.values, weights, users.precisions[i] * items.precisions[j], squares


@pytest.mark.parametrize(("rank", "weighted"), [(30, False), (62, True)])
def test_tiles_change_no_belief_and_no_product(rank, weighted, monkeypatch):
    start = started(rank=rank, weighted=weighted)

    def outcome():
        descent, trust = start.copy(), np.zeros(len(start.layout.ratings), np.float32)
        users, rows = descent.users, descent.layout.users.rows
        cost = users.refit(descent.items, LSP, Move(scored=True), trust)
        product = rows.multiply(rows.values, np.ascontiguousarray(descent.items.means), Pool())
        return cost, (users.moments, users.precisions, trust, product)

    cost, plain = outcome()
    for name, size in (("CACHED_BYTES", 0), ("TILE_BYTES", 7 * 256), ("TILE_CELLS", 1), ("TILED_ROWS", 3)):
        monkeypatch.setattr(tiling, name, size)
    monkeypatch.setattr(tiling, "CELLS_PER_COLUMN", 0)
    rows = start.layout.users.rows
    assert rows.tiling(256)[0] == 7
    assert rows.counts.max() > 64, "some rows must span several strips"
    tiled_cost, tiled = outcome()
    np.testing.assert_equal(tiled, plain)
    assert tiled_cost == pytest.approx(cost, rel=1e-12)


@pytest.mark.parametrize(("rank", "weighted"), [(30, False), (62, True)])
def test_a_half_step_solves_each_rows_normal_equations(rank, weighted):
    descent = started(rank=rank, weighted=weighted)
    users, items = descent.users, descent.items
    i, j, values, weights, precisions, squares = cells(descent)
    slopes = weights * precisions * LSP.weight(np.sqrt(precisions * squares))
    prior, alpha, free = users.features.matrix @ users.coefficients, users.prior_precisions, users.free > 0
    levels = users.precisions.copy()
    users.refit(items, LSP, Move(stretch=1.0, directions=40), learn_spread=False)
    for row in range(0, 60, 7):
        v, z, w = items.means[j[i == row]].astype(float), items.variances[j[i == row]], slopes[i == row]
        hessian = ((v.T * w) @ v + np.diag(w @ z + alpha))[np.ix_(free, free)]
        # The item's bias is held at 1 on the user's side.
        pull = ((values[i == row] - v[:, constants.ITEM_BIAS]) * w) @ v + alpha * prior[row]
        assert users.means[row, free] == pytest.approx(np.linalg.solve(hessian, pull[free]), abs=2e-4)
        assert users.variances[row, free] == pytest.approx(1 / np.diag(hessian), rel=1e-4)
    assert users.errors * levels / users.precisions == pytest.approx(
        np.bincount(i, slopes * cells(descent)[-1]), rel=1e-3
    )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("aligned", [False, True])
def test_the_traced_value_is_the_free_energy_per_rating(weighted, aligned):
    descent = started(weighted=weighted)
    descent.users.refit(descent.items, LSP, Move())
    if aligned:
        descent.align(12)
    value = next(descent.copy().iterate(LSP))
    *_, weights, precisions, squares = cells(descent)
    energy = weights @ (LSP.value(np.sqrt(precisions * squares)) - np.log(precisions) / 2)
    for side, drawn in zip((descent.users, descent.items), constants.NOISE_RATINGS, strict=True):
        free = side.free > 0
        gaps = (side.means - side.features.matrix @ side.coefficients)[:, free]
        ratios = side.variances[:, free] * side.prior_precisions[free]
        energy += (side.prior_precisions[free] * gaps**2 + ratios - np.log(ratios) - 1).sum() / 2
        energy += constants.RIDGE * (side.coefficients[1:] ** 2 @ side.prior_precisions).sum() / 2
        levels = side.precisions / side.precisions.mean()
        energy += drawn * (levels - np.log(levels) - 1).sum() / 2
    assert np.log(value) == pytest.approx(energy / weights.sum(), abs=2e-5)


@pytest.mark.parametrize("name", ["lsp", "geman", "laplace", "mcp", "scad", "l1", "l2"])
@pytest.mark.parametrize("biases", [True, False])
def test_no_raw_iterate_rises(name, biases):
    loss = relative_loss(Settings(loss=name, relative_smoothing=1.5, relative_theta=9.0, delta=0.05))
    values = np.array(list(islice(started(loss, weighted=biases, biases=biases).iterate(loss), 25)))
    assert (np.diff(values) < 0).all()


def test_aligning_keeps_the_predictions_and_orders_the_factors():
    descent = started()
    before = descent.users.means @ descent.items.means.T
    foreseen = descent.strengths(aligned=True)
    descent.align(descent.rank)
    assert descent.strengths() == pytest.approx(np.sort(foreseen)[::-1], rel=1e-3, abs=1e-6)
    assert descent.users.means @ descent.items.means.T == pytest.approx(before, abs=1e-3)
    assert (np.diff(descent.strengths()) < 1e-6).all()
