"""Each part of the choice model against a dense NumPy or SciPy twin."""

import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.sparse import csr_array

from rmfnl.solver import Ids, Ratings
from rmfnl.solver.kernels.sparse import CompressedRows
from rmfnl.solver.kernels.threads import Pool
from rmfnl.solver.objective.stage import Stage
from rmfnl.solver.relevance import batches
from rmfnl.solver.relevance.batches import Progress
from rmfnl.solver.relevance.highest import trimmed
from rmfnl.solver.relevance.histories import LONGEST_HISTORY, Histories, fingerprints
from rmfnl.solver.relevance.liking import Scale
from rmfnl.solver.relevance.links import MOST_LINKS, LinkFit
from rmfnl.solver.relevance.neighbours import SPARE, Neighbours
from rmfnl.solver.relevance.pattern import SKETCH_WIDTH, Pattern, corner_of, sketch
from rmfnl.solver.relevance.regression import DROPOUT, TOLERANCE


def random_pattern(users, items, density, seed=0):
    random = np.random.default_rng(seed)
    tastes = random.random((users, 3)) ** 3 @ random.random((3, items)) ** 3
    chosen = random.random((users, items)) < density * tastes / tastes.mean()
    return (chosen * random.uniform(0.5, 1.5, chosen.shape)).astype(np.float32)


def rows_of(roots):
    """Roots that are all 1 are left out, as those of ratings with no weights are."""
    rows = CompressedRows.from_matrix(csr_array(roots))
    return CompressedRows.of(rows.starts, rows.columns, [] if roots.dtype == bool else rows.values)


def with_shares(roots):
    lengths = np.count_nonzero(roots, axis=1)
    shares = np.maximum(lengths, 1) ** -0.5
    return roots * np.sqrt(shares / np.average(shares, weights=lengths))[:, None]


def cosines_of(roots):
    pattern = with_shares(roots)
    directions = pattern / np.maximum(np.linalg.norm(pattern, axis=0), 1e-9)
    return directions.T @ directions * (1 - np.eye(roots.shape[1]))


def neighbours_of(roots, most, wanted=None, stage=None):
    pattern = Pattern.of(rows_of(roots), roots.shape[1], Pool())
    neighbours = Neighbours(pattern, most)
    neighbours.find(pattern, Progress(stage or Stage()), 1, wanted)
    return neighbours


def listed(neighbours):
    return neighbours.rows.matrix(len(neighbours.norms)).toarray()


def assert_nearest(neighbours, cosines, widths):
    found, best = listed(neighbours), -np.sort(-cosines) * (np.arange(len(cosines)) < widths)
    assert np.allclose(found, cosines * (found > 0), atol=1e-5)
    assert np.allclose(-np.sort(-found), best, atol=1e-5)
    assert np.all(cosines * (found == 0) <= neighbours.bounds[:, None] + 1e-5)


def links_of(roots, most, penalties):
    items = roots.shape[1]
    fit = LinkFit(Pattern.of(rows_of(roots), items, Pool()), most, Progress(Stage()), 0.5)
    return [links.matrix(items).toarray() for links in fit.links(penalties, 0.5, np.ones(items, bool))]


def long_tailed(seed=0):
    """With items in bits, others in the triangle, and others beyond it that have many or few users."""
    random = np.random.default_rng(seed)
    return random.random((400, 900)) < random.permutation((20 / np.arange(20, 920)) ** 1.4) * random.random(
        (400, 1)
    )


@pytest.mark.parametrize(
    ("items", "density", "most"), [(60, 0.3, 7), (60, 0.3, 100), (400, 0.005, 5), (1, 1, 3)]
)
def test_neighbours_are_the_nearest_by_cosine(items, density, most):
    roots = random_pattern(150, items, density)
    assert_nearest(neighbours_of(roots, most), cosines_of(roots), most)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("wanted", [None, np.arange(900) % 3 == 0], ids=["all", "some"])
def test_every_layout_of_the_pattern_gives_the_nearest(weighted, wanted, monkeypatch):
    monkeypatch.setattr("rmfnl.solver.relevance.pattern._CELLS_PER_TASK", 1000 - 16 * 900)
    monkeypatch.setattr(batches, "_TASK_COST", 1e4)
    roots = long_tailed()
    if weighted:
        roots = roots * np.random.default_rng(0).uniform(0.5, 1.5, roots.shape)
    dense = 8 * Pattern.of(rows_of(roots), 900, Pool()).bits.shape[1]
    assert (dense > 0) != weighted
    assert dense < corner_of(np.count_nonzero(roots)) < 300
    cosines = cosines_of(roots) * (1 if wanted is None else wanted[:, None])
    assert_nearest(neighbours_of(roots, 20, wanted), cosines, 20)


def test_items_that_were_reached_in_time_get_their_nearest_among_themselves(monkeypatch):
    monkeypatch.setattr(batches, "_TASK_COST", 4e4)
    monkeypatch.setattr(batches, "_TASKS_PER_ROUND", 1)
    roots = long_tailed()
    found = neighbours_of(roots, 5, stage=Stage(expired=lambda: True))
    assert not found.exact
    assert 10 < found.found.sum() < corner_of(roots.sum())
    assert_nearest(found, cosines_of(roots) * np.outer(found.found, found.found), 5)


def test_in_a_large_catalogue_an_item_with_few_users_has_few_neighbours(monkeypatch):
    roots = random_pattern(150, 200, 0.2)
    monkeypatch.setattr("rmfnl.solver.relevance.neighbours.SPARE_IN_ALL", 0)
    widths = np.minimum(np.count_nonzero(roots, axis=0) + SPARE, 100)
    assert 30 < widths.mean() < 90
    assert_nearest(neighbours_of(roots, 100), cosines_of(roots), widths[:, None])


@pytest.mark.parametrize("roots", [long_tailed(), random_pattern(400, 50, 0.2)], ids=["plain", "weighted"])
def test_sketches_are_the_columns_times_signs_from_the_users_ids(roots):
    users = Ids(map(str, range(len(roots))))
    signs = 2.0 * (fingerprints(users)[:, None] >> np.arange(SKETCH_WIDTH) & 1) - 1
    found = sketch(rows_of(roots), users, roots.shape[1], Pool())
    assert np.allclose(found, with_shares(roots).T @ signs, atol=1e-3)


@pytest.mark.parametrize(("tolerance", "error"), [(1e-5, 1e-4), (TOLERANCE, 0.03)])
def test_with_every_item_a_neighbour_the_links_are_nonnegative_ridge_regression(
    tolerance, error, monkeypatch
):
    monkeypatch.setattr("rmfnl.solver.relevance.regression.TOLERANCE", tolerance)
    roots, penalties = random_pattern(200, 30, 0.3), [50.0, 2.0]
    pattern = with_shares(roots)
    for penalty, links in zip(penalties, links_of(roots, 30, penalties), strict=True):
        ridge = np.diag(np.sqrt(penalty + DROPOUT * (pattern**2).sum(axis=0)))
        for item in range(30):
            design = np.delete(np.vstack([pattern, ridge]), item, axis=1)
            exact = nnls(design, np.append(pattern[:, item], np.zeros(30)))[0]
            assert links[:, item] == pytest.approx(np.insert(exact, item, 0), abs=error)


def test_guessing_the_unlisted_cosines_keeps_the_links_near_the_exact_ones():
    roots = random_pattern(600, 150, 0.25)
    pattern, (links,) = with_shares(roots), links_of(roots, 20, [10.0])
    errors = []
    for item, cosines in enumerate(listed(neighbours_of(roots, 20))):
        near = np.flatnonzero(cosines)
        if not len(near):
            continue  # Nobody chose it, and SciPy's nnls corrupts memory when given no columns.
        ridge = np.diag(np.sqrt(10 + DROPOUT * (pattern[:, near] ** 2).sum(axis=0)))
        design = np.vstack([pattern[:, near], ridge])
        exact = nnls(design, np.append(pattern[:, item], np.zeros(len(near))))[0]
        errors.append(links[near, item].sum() / exact.sum() - 1)
    assert np.median(np.abs(errors)) < 0.15


@pytest.mark.parametrize("most", [1, 7, MOST_LINKS])
@pytest.mark.parametrize("levels", [2, 20, 10**6])
def test_rows_keep_their_highest_values_above_zero_and_the_earlier_of_equals(most, levels):
    random = np.random.default_rng(0)
    rows = [
        random.integers(levels, size=size).astype(np.float32) ** 3 / 7 for size in (0, 1, 7, 8, 130, 1000)
    ]
    starts, columns = np.cumsum([0, *map(len, rows)]), np.concatenate([np.arange(len(row)) for row in rows])
    kept = trimmed(starts, columns.astype(np.int32), np.concatenate(rows), most)
    for number, row in enumerate(rows):
        best = np.sort(np.argsort(-row, kind="stable")[: min(most, np.count_nonzero(row))])
        assert [part.tolist() for part in kept.row(number)] == [best.tolist(), row[best].tolist()]


def test_ages_count_later_ratings_and_a_rating_with_no_time_is_the_oldest():
    times = [30, 10, 30, np.nan, 20, np.nan, np.nan]
    ratings = Ratings.from_columns([0, 0, 0, 0, 0, 1, 1], [0, 1, 2, 3, 4, 0, 1], np.ones(7), times=times)
    weights = Histories(ratings, Pool(), np.array([1, 0])).weighted(Scale.of(ratings), 1, 0).values
    assert 1 / weights - 1 == pytest.approx([0, 0, 0, 3, 0, 4, 2])


@pytest.mark.parametrize("timed", [False, True])
def test_a_huge_history_is_cut_to_its_latest_or_to_a_sample_of_those_with_weight(timed):
    items = np.arange(20 * LONGEST_HISTORY)
    times = np.where(items % 3, items, np.nan) if timed else None
    ratings = Ratings.from_columns(0 * items, items, items % 5, times=times, weights=items % 2)
    kept = Histories(ratings, Pool()).rows.columns
    assert len(kept) == (kept % 2).sum() == LONGEST_HISTORY
    if timed:
        assert kept.tolist() == items[(items % 2) * (items % 3) > 0][-LONGEST_HISTORY:].tolist()
    else:
        assert kept.mean() == pytest.approx(items.mean(), rel=0.15)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-30, 0), (1e30, 0), (20, -1e9)])
def test_four_stars_are_liked_and_two_disliked_in_any_unit_and_despite_spikes(unit, origin):
    random = np.random.default_rng(0)
    stars = random.choice(5, 5000, p=[0.06, 0.11, 0.27, 0.34, 0.22]) + 1.0
    stars[:100] *= 1000
    scale = Scale.of(Ratings.from_columns(range(5000), [0] * 5000, origin + unit * stars))
    assert scale.labels(origin + unit * np.arange(1.0, 6)).tolist() == [-1, -1, 0, 1, 1]


@pytest.mark.parametrize("lows", [0, 1, 500])
def test_the_highest_rating_is_liked_however_common_it_is(lows):
    values = np.arange(1000.0) >= lows
    scale = Scale.of(Ratings.from_columns(range(1000), [0] * 1000, values))
    assert np.array_equal(scale.labels(values) == 1, values)
