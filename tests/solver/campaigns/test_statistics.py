"""The bounds and the kernels against independent, plain calculations."""

import numpy as np
import pytest
from scipy import special, stats

from benchmarks.campaigns.simulation import Plan, attack, ratings_of
from rmfnl.solver import Ratings
from rmfnl.solver.campaigns import lockstep, pattern, scale, seeds, statistics, windows
from rmfnl.solver.campaigns.blocks import Block
from rmfnl.solver.campaigns.scale import BANDS, Scale
from rmfnl.solver.kernels.threads import Pool
from tests.solver.campaigns.sites import site, votes_of


def test_the_bound_on_a_split_is_above_the_exact_chance_and_close_in_the_tail():
    random = np.random.default_rng(0)
    total = random.integers(20, 3000, 2000)
    size, all_hits = random.integers(1, total), random.integers(1, total)
    hits = random.integers(np.maximum(size + all_hits - total, 0), np.minimum(size, all_hits) + 1)
    exact = stats.hypergeom.sf(hits - 1, total, all_hits, size)
    shown = exact > 1e-200
    gaps = np.vectorize(statistics.log_chance)(*np.array([hits, size, all_hits, total], float))[
        shown
    ] - np.log(exact[shown])
    assert gaps.min() > -1e-6
    assert gaps[exact[shown] < 1e-4].max() < 0.1


def test_surprise_never_overstates_a_binomial_tail():
    random = np.random.default_rng(0)
    trials, rate = random.integers(1, 100, 2000), random.uniform(0.01, 0.99, 2000)
    count = random.integers(0, trials + 1)
    exact = -stats.binom.logsf(count - 1, trials, rate)
    gaps = exact - np.vectorize(statistics.surprise)(1.0 * count, rate * trials, 1.0 * trials)
    assert gaps.min() > -1e-9
    assert gaps.max() < 4


def test_a_few_values_in_the_wrong_unit_neither_stretch_the_scale_nor_count_as_hits():
    values = np.r_[np.tile([1.0, 2, 3, 4, 5], 200), [50] * 20]
    scale = Scale.of(Ratings.from_columns(range(1020), range(1020), values))
    assert (scale.low, scale.high) == (1, 5)
    assert scale.zones(np.array([1.0, 2, 3, 4, 5, 50])).tolist() == [0, 1, 2, 3, 4, 2]


@pytest.fixture(scope="module")
def votes():
    ratings = ratings_of(site(200, 80, 6000))
    return votes_of(ratings)


def grid_of(votes):
    ratings = votes.ratings
    grid = np.full((len(ratings.users), len(ratings.items)), -1)
    grid[ratings.user_numbers(), ratings.item_numbers] = ratings.values - 1
    return grid


def test_tallies_count_open_cells_only(votes):
    own, grid, users = votes.copy(), grid_of(votes), np.arange(0, 200, 3)
    own.claim(own.by_users(np.array([3, 4])))
    grid[3:5] = -1
    counts = grid[..., None] == np.arange(5)
    assert np.array_equal(own.tallies, counts.sum(axis=0))
    assert np.array_equal(own.tallies_of(users), counts[users].sum(axis=0))
    assert not votes.claimed.any()


def test_the_pattern_is_the_transpose_however_its_work_is_cut(monkeypatch):
    monkeypatch.setattr(pattern, "_LEAST_TASK", 100)
    monkeypatch.setattr(pattern, "_PIECE", 77)
    ratings = ratings_of(site(200, 80, 6000))
    ratings = ratings.select((ratings.user_numbers() % 7 > 0) & (ratings.item_numbers % 9 > 0))
    with Pool(2) as pool:
        found, cells = pattern.Pattern(ratings, pool), np.arange(len(ratings))
        order = np.argsort(ratings.item_numbers, kind="stable")
        assert np.array_equal(found.users, ratings.user_numbers()[order])
        assert np.array_equal(found.originals(cells), order)
        assert np.array_equal(found.cells_of(order), cells)
        rated = np.zeros((len(ratings.users), len(ratings.items)))
        rated[ratings.user_numbers(), ratings.item_numbers] = 1
        table = np.random.default_rng(0).integers(9, size=(len(rated), 19))
        assert np.array_equal(found.sum_by_item(table), rated.T @ table)
        assert np.array_equal(found.sum_by_user(table[: rated.shape[1]]), rated @ table[: rated.shape[1]])


def test_seeds_are_the_pairs_that_a_dense_count_finds():
    votes, band = votes_of(ratings_of(attack(site(), Plan(size=0.05)).table)), BANDS[2]
    order = np.argsort(votes.shares[band], kind="stable")
    hits = band.holds(grid_of(votes))[:, order]
    hits = 1.0 * (hits & (hits.cumsum(axis=1) <= votes.config.hits_per_user))
    both, sizes, counts = hits.T @ hits, hits.sum(axis=1), hits.sum(axis=0)
    np.fill_diagonal(both, 0)
    mean = sizes @ (sizes - 1) / sizes.sum() ** 2 * np.outer(counts, counts) + 1e-300
    excess = (special.kl_div(both, mean) - np.log(len(order))).clip(0) * (both > np.maximum(2 * mean, 2))
    ranks = np.argsort(-excess.sum(axis=1).round(6), kind="stable")[: np.count_nonzero(excess.any(axis=1))]
    assert len(ranks) >= 10
    assert np.array_equal(seeds.seed_pairs(votes, band), np.c_[order[ranks], order[excess.argmax(1)[ranks]]])


def test_each_crowded_window_takes_whole_bins_and_is_weighed_once():
    random = np.random.default_rng(0)
    bins = np.sort(np.r_[random.integers(200, size=150), random.integers(50, 56, 60), [120] * 30])
    limits, expected = windows.Limits(5, 1.2, 2.5, 5.0, 0.85, -7.0), set()
    size = 5
    while size <= len(bins):
        for start in range(0, len(bins) - size + 1, max(2, size // 4)):
            low, high = bins[start], bins[start + size - 1]
            if (high - low) / 200 * len(bins) <= size / 2.5:
                expected.add((np.count_nonzero((bins >= low) & (bins <= high)), low, high))
        size = max(round(1.2 * size), size + 1)
    counts, lows, highs = np.array(list(expected)).T
    means = (highs + 1 - lows) / 200 * len(bins)
    strengths = special.rel_entr(counts, means) + special.rel_entr(len(bins) - counts, len(bins) - means)
    weights = np.minimum(strengths, 50)[(counts >= 2.5 * means) & (strengths >= 5)] ** 4
    keys, tallies = (bins << 3).astype(np.uint32), np.array([[len(bins), 0, 0, 0, 0]])
    found = windows.judge_windows(keys, 0, tallies, np.array([[4, 4]]), np.arange(201) / 200, False, limits)
    assert found == (pytest.approx(weights.sum()), [])


def test_a_sample_meets_every_column_of_a_full_table():
    rows, columns = np.divmod(np.arange(150_000), 10)
    ratings = Ratings.from_columns(rows, columns, columns)
    sampled = scale.sample(ratings, ratings.values)
    assert len(sampled) < len(ratings)
    assert len(set(sampled)) == 10


def test_a_block_must_be_unlikely_among_all_that_the_search_could_have_picked():
    """Among 800 users, some five will give five stars to some two items. Twenty on ten items will not."""
    for accounts, targets, is_found in ((5, 2, False), (20, 10, True)):
        planted = attack(site(), Plan(size=accounts / 800, targets=targets, coverage=1, disguises=("hired",)))
        ratings = ratings_of(planted.table)
        votes = votes_of(ratings)
        members, items = (
            ratings.users.numbers(planted.accounts),
            np.sort(ratings.items.numbers(planted.targets)),
        )
        cells = votes.of_items(items)
        block = Block(members, items, cells[np.isin(votes.users[cells], members)], 1.0)
        assert (lockstep._beyond_chance(votes, BANDS[0], block) is not None) == is_found
