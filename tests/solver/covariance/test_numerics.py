"""The covariance model's numerics, against dense textbook formulas."""

import numpy as np
import pytest
from scipy import fft, integrate, stats

from rmfnl.solver.covariance import forest
from rmfnl.solver.covariance.columns import PowerTransform, Standardiser
from rmfnl.solver.covariance.conditioning import Normal
from rmfnl.solver.covariance.em import Rows, ridge_step
from rmfnl.solver.covariance.layout import Block, column_groups, row_order, stretches
from rmfnl.solver.covariance.learning import Effort, learn
from rmfnl.solver.covariance.spectrum import Gaps, Process, Spectrum
from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.objective.stage import Stage


def random_covariance(random, width):
    root = random.standard_normal((width, width + 2))
    return root @ root.T / width


def conditional(mean, covariance, row, known, wanted):
    gain = covariance[np.ix_(wanted, known)] @ np.linalg.inv(covariance[np.ix_(known, known)])
    spread = covariance[np.ix_(wanted, wanted)] - gain @ covariance[np.ix_(known, wanted)]
    return mean[wanted] + gain @ (row - mean)[known], spread


def test_conditioning_matches_the_schur_complement():
    random = np.random.default_rng(0)
    mean, covariance = random.standard_normal(11), random_covariance(random, 11)
    values, weights = random.standard_normal((12, 11)), random.random(12)
    known = random.random((12, 11)) < np.linspace(0, 1, 12)[:, None]  # From an empty row to a full one.
    found, scatter = Normal.of(mean, covariance).given(values, known, weights), np.zeros((11, 11))
    for i, row in enumerate(values):
        seen, gaps = np.flatnonzero(known[i]), np.flatnonzero(~known[i])
        for j in range(11):
            centre, spread = conditional(mean, covariance, row, seen[seen != j], [j])
            assert (found.means[i, j], found.variances[i, j]) == pytest.approx((centre[0], spread[0, 0]))
        block, centred = covariance[np.ix_(seen, seen)], (row - mean)[seen]
        assert found.distances[i] == pytest.approx(centred @ np.linalg.inv(block) @ centred)
        assert found.log_determinants[i] == pytest.approx(np.linalg.slogdet(block)[1], abs=1e-9)
        scatter[np.ix_(gaps, gaps)] += weights[i] * conditional(mean, covariance, row, seen, gaps)[1]
    np.testing.assert_allclose(found.scatter, scatter, atol=1e-9)


def test_em_finds_the_covariance_when_gaps_depend_on_other_cells():
    random = np.random.default_rng(1)
    covariance = np.array([[1, 0.8, 0.3], [0.8, 1, 0.5], [0.3, 0.5, 1]])
    values = random.multivariate_normal(np.zeros(3), covariance, 8000)
    known = np.ones(values.shape, bool)
    known[:, 1] = values[:, 0] < 0.3
    normal = Normal.of(np.zeros(3), np.eye(3))
    for _ in range(60):
        normal, found, _ = ridge_step(Rows(values, known, np.ones(8000)), normal)
    assert values[known[:, 1], 1].mean() < -0.4
    np.testing.assert_allclose(normal.mean, 0, atol=0.04)
    np.testing.assert_allclose(found, covariance, atol=0.06)


def test_a_split_predicts_as_a_mixture_with_student_weights():
    random = np.random.default_rng(2)
    parts = [(random.standard_normal(4) / 3, random_covariance(random, 4) + np.eye(4)) for _ in range(2)]
    split = forest.Split([Normal.of(*part) for part in parts], np.log(2), [None, None])
    row, seen = random.standard_normal(4), [0, 1, 3]
    shares = [stats.multivariate_t(m[seen], c[np.ix_(seen, seen)], df=10).pdf(row[seen]) for m, c in parts]
    shares = np.multiply(shares, (2, 1)) / np.dot(shares, (2, 1))
    centres, spreads = (
        np.ravel(each) for each in zip(*(conditional(*p, row, seen, [2]) for p in parts), strict=True)
    )
    means, variances = forest.predict([split], row[None], np.array([[True, True, False, True]]))
    assert means[0, 2] == pytest.approx(shares @ centres)
    assert variances[0, 2] == pytest.approx(shares @ (spreads + centres**2) - (shares @ centres) ** 2)


def test_the_power_transform_straightens_only_skewed_positive_columns():
    normal = np.random.default_rng(3).standard_normal((2000, 3))
    values = np.column_stack([np.exp(normal[:, 0]), normal[:, 1], np.exp(normal[:, 2]) - 2])
    transform = PowerTransform.of(values)
    assert transform.columns.tolist() == [0]
    assert transform.powers[0] < 0.1
    points = Standardiser.of(values).apply(np.linspace(-3, 40, 50)[:, None].repeat(3, 1))
    curved, slopes = transform.apply(points)
    np.testing.assert_allclose(transform.invert(curved, 0 * curved)[0], points, atol=1e-9)
    np.testing.assert_allclose((transform.apply(points + 1e-7)[0] - curved) / 1e-7, slopes, rtol=1e-4)

    def weighted(z):
        return transform.invert(np.full((1, 3), 0.3 * z), np.zeros((1, 3)))[0][0, 0] * stats.norm.pdf(z)

    mean = transform.invert(np.zeros((1, 3)), np.full((1, 3), 0.09))[0][0, 0]
    assert mean == pytest.approx(integrate.quad(weighted, -6, 6)[0], rel=0.02)


def dense_covariance(spectrum, length):
    cosines, band = fft.dct(np.eye(length), axis=0, norm="ortho"), np.arange(length) >= length // 4
    roots = [spectrum.basis * np.sqrt(powers) for powers in spectrum.powers]
    blocks = [root @ spectrum.correlations[int(b)] @ root.T for root, b in zip(roots, band, strict=True)]
    return sum(np.kron(np.outer(wave, wave), block) for wave, block in zip(cosines, blocks, strict=True))


def test_the_series_solver_and_its_draws_match_the_dense_normal():
    random = np.random.default_rng(4)
    basis = np.linalg.qr(random.standard_normal((3, 3)))[0]
    correlations = np.array([np.corrcoef(random.standard_normal((3, 8))) for _ in range(2)])
    powers = random.uniform(0.5, 2, (12, 3)) / np.arange(1, 13)[:, None] ** 2
    spectrum = Spectrum(basis, powers, np.array([0, 0.25, 1]), correlations)
    process, covariance = Process(spectrum, 12), dense_covariance(spectrum, 12)
    table, known = random.standard_normal((12, 3)), random.random((12, 3)) < 0.7
    known[4:7] = False
    seen, gaps = np.flatnonzero(known), np.flatnonzero(~known)
    expected, _ = conditional(np.zeros(36), covariance, table.ravel(), seen, gaps)
    np.testing.assert_allclose(Gaps(process, known).solve(table, 1e-16)[~known], expected, atol=1e-6)
    draws = np.array([process.draw(random).ravel() for _ in range(3000)])
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.12 * covariance.max())


def test_the_spectrum_keeps_a_sharp_peak_and_smooths_noise():
    noise = np.random.default_rng(5).standard_normal((960, 4))
    powers = Spectrum.of([noise + np.cos(2 * np.pi * (np.arange(960) + 0.5) / 24)[:, None]]).powers
    assert powers[80].max() > 2 * np.median(powers[60:100].max(axis=1))
    assert np.std(np.log(powers[200:])) < 0.25


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (["10", "9", "13", "8", "11"], ["8", "9", "10", "11", None, "13"]),
        (
            ["2024-03-01", "2024-01-01", "2024-02-01", "2024-05-01"],
            ["2024-01-01", "2024-02-01", "2024-03-01", None, "2024-05-01"],
        ),
        (["0.1", "0.37", "1.9", "0.8", "7"], ["0.1", "0.37", "0.8", "1.9", "7"]),
        (["b", "a"], None),
    ],
)
def test_ids_give_the_order_and_its_skipped_steps(ids, expected):
    ratings = Ratings.from_columns(ids, [0] * len(ids), range(len(ids)))
    order = row_order(ratings)
    assert expected == (None if order is None else [ratings.users[n] if n >= 0 else None for n in order])


def test_a_block_gathers_rows_and_leaves_out_weightless_cells():
    ratings = Ratings.from_columns([0, 0, 1, 1], [0, 1, 0, 1], [1, 2, 3, 4], weights=[2, 0, 1, 1])
    block = Block.of(ratings, np.array([1, -1, 0]))
    np.testing.assert_array_equal(block.values, [[3, 4], [np.nan, np.nan], [1, np.nan]])
    assert block.weights.tolist() == [1, 0, 2]


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("rows", [1, 3072, 3073, 20_001])
def test_blocks_keep_every_row_once(rows, ordered):
    kept = [np.arange(rows)[block][part] for block, part in stretches(rows, 100, ordered=ordered)]
    np.testing.assert_array_equal(np.concatenate(kept), np.arange(rows))


def test_wide_tables_are_grouped_by_correlation():
    random = np.random.default_rng(6)
    values = random.standard_normal((200, 2))[:, np.arange(160) % 2] + random.standard_normal((200, 160))
    assert sorted(
        set(group % 2) == {0} or set(group % 2) == {1} for group in column_groups(values, np.arange(160))
    ) == [True, True]


@pytest.mark.parametrize(("bend", "depths"), [(0, {0, 1}), (3, {0, 1, 2, 3, 4, 5})])
def test_a_sparing_fit_grows_deep_trees_only_where_one_split_helps(monkeypatch, bend, depths):
    random, grow, asked = np.random.default_rng(0), forest.grow, set()
    monkeypatch.setattr(forest, "grow", lambda *given: asked.add(given[3]) or grow(*given))
    causes = random.standard_normal((1500, 1))
    rows = causes + bend * np.abs(causes) * [1, -1, 0, 0, 1, -1] + 0.3 * random.standard_normal((1500, 6))
    rows[:, 2] += bend * np.cos(2 * causes[:, 0])
    group, _ = learn(rows, np.ones(1500), np.arange(6), Effort(2, 2, 1e-3, 20, sparing=True), Stage())
    assert asked == depths
    assert bool(group.trees) == bool(bend)
