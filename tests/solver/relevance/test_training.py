import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from rmfnl.solver import Ratings, Settings, fit
from rmfnl.solver.kernels.threads import Pool
from rmfnl.solver.model.ranking import recommend
from rmfnl.solver.objective.predictor import Predictor
from rmfnl.solver.objective.stage import Stage
from rmfnl.solver.objective.trial import Split, Trial
from rmfnl.solver.packing import pack, unpack_model
from rmfnl.solver.relevance import batches, tuning
from rmfnl.solver.relevance.training import Earlier, fit_relevance, is_complete, memory_needed
from tests.solver.relevance.cases import (
    GENRES,
    PER_GENRE,
    choices_of,
    dense_links,
    genre_columns,
    genre_ratings,
    same_arrays,
)


@pytest.fixture(scope="module")
def result():
    return fit(genre_ratings(), threads=1)


@pytest.fixture
def small_tasks(monkeypatch):
    """Many tasks and rounds, as a large fit has."""
    monkeypatch.setattr(batches, "_TASK_COST", 2e4)
    monkeypatch.setattr(batches, "_TASKS_PER_ROUND", 4)


def top_items(model, users=range(50), n=5):
    return np.array(
        [[int(row.item) for row in recommend(model, user, n=n, by="relevance").items] for user in users]
    )


def in_own_genre(lists):
    return np.mean(lists // PER_GENRE == (np.arange(len(lists)) % GENRES)[:, None])


def earlier_fit(ratings):
    fitted = choices_of(ratings)
    return Earlier(fitted.relevance, Settings(**fitted.settings), ratings)


def test_lists_hold_what_the_user_would_choose_and_like(result):
    lists = top_items(result.model)
    assert in_own_genre(lists) > 0.95
    assert np.mean(lists % 2 == 0) > 0.95
    assert result.quality.ndcg > 2 * result.quality.baselines.popular_ndcg > 0


def test_the_settings_give_the_same_model_without_tuning(result):
    assert is_complete(result.settings)
    assert not is_complete(Settings())
    assert same_arrays(fit(genre_ratings(), result.settings).model.relevance, result.model.relevance)


def test_a_given_setting_is_not_tuned():
    assert fit(genre_ratings(), Settings(relevance_steepness=0)).settings.relevance_steepness == 0


def test_the_stored_form_gives_the_same_lists(result):
    assert np.array_equal(top_items(unpack_model(*pack(result.model))), top_items(result.model))


def test_the_unit_of_the_ratings_does_not_matter(result):
    user, item, stars = genre_columns()
    other = fit(Ratings.from_columns(user, item, 1e6 * stars - 3e7)).model
    assert np.mean(top_items(other) == top_items(result.model)) > 0.95


def test_a_log_of_choices_gets_lists_and_a_warning():
    user, item, stars = genre_columns()
    result = fit(Ratings.from_columns(user, item, np.ones_like(stars)))
    assert in_own_genre(top_items(result.model)) > 0.95
    assert sum("predictions mean nothing" in warning for warning in result.warnings) == 1


def test_with_times_the_lists_follow_a_change_of_taste():
    user, item, stars = genre_columns(each=24)
    before = np.arange(len(user)) % 24 < 14
    former_genres = np.random.default_rng(1).integers(GENRES, size=300)
    item = np.where(before, former_genres[user] * PER_GENRE + item % PER_GENRE, item)
    timed = fit(Ratings.from_columns(user, item, stars, times=np.arange(len(user))))
    assert timed.settings.relevance_recency > 0
    assert in_own_genre(top_items(timed.model)) > 0.8
    assert in_own_genre(top_items(fit(Ratings.from_columns(user, item, stars)).model)) < 0.6


def test_lists_that_lose_to_bestsellers_are_warned_of():
    random = np.random.default_rng(0)
    items = (300 * random.random(6000) ** 4).astype(int)
    ratings = Ratings.from_columns(np.arange(6000) % 500, items, random.integers(1, 6, 6000))
    users, counts = len(ratings.users), ratings.item_counts
    factors = np.zeros((users, 1)), np.zeros((len(counts), 1))
    hates_bestsellers = Predictor.of(3, (np.zeros(users), -counts), factors)
    trial = Trial(Split.of(ratings, 0), hates_bestsellers)
    fitted = fit_relevance(ratings, Settings(), Stage(), trial=trial, earlier=None)
    assert fitted.ndcg < fitted.popular_ndcg
    assert ["bestsellers" in warning for warning in fitted.warnings] == [True]


def test_ratings_of_no_weight_are_as_good_as_absent():
    ratings = genre_ratings()
    counted = np.random.default_rng(0).random(len(ratings)) < 0.7
    weighted = choices_of(replace(ratings, weights=counted)).relevance
    assert same_arrays(weighted, choices_of(ratings.select(counted)).relevance)


def test_heavier_ratings_make_stronger_links():
    columns = [0, 0, 1, 1], ["a", "b", "a", "c"], [1, 1, 1, 1]
    found = dense_links(choices_of(Ratings.from_columns(*columns, weights=[4, 4, 1, 1])).relevance)
    assert found[0, 1] > 3 * found[0, 2] > 0


def test_a_user_who_rates_everything_hardly_moves_the_links():
    user, item, stars = genre_columns()
    everything = np.arange(20_000)
    columns = (
        np.append(user, 0 * everything + 999),
        np.append(item, everything),
        np.append(stars, everything % 5),
    )
    crawled = choices_of(Ratings.from_columns(*columns), relevance_neighbors=32).relevance
    plain = dense_links(choices_of(genre_ratings(), relevance_neighbors=32).relevance)
    among_the_rest = crawled.links.matrix(20_000)[:200, :200].toarray()
    assert np.abs(among_the_rest - plain).sum() < 0.1 * plain.sum()


@pytest.mark.usefixtures("small_tasks")
def test_threads_do_not_change_the_model_and_the_trace_falls_to_zero():
    trace = []
    with Pool(3) as pool:
        threaded = choices_of(genre_ratings(), stage=Stage(pool, report=trace.append))
    assert same_arrays(threaded.relevance, choices_of(genre_ratings()).relevance)
    assert trace == sorted(trace, reverse=True)
    assert (trace[0], trace[-1], len(trace) > 10) == (1, 0, True)


@pytest.mark.usefixtures("small_tasks")
def test_a_fit_that_runs_out_of_time_says_so_and_a_warm_start_finishes_it():
    ratings = genre_ratings()
    hurried = choices_of(ratings, stage=Stage(expired=lambda: True))
    assert ["time limit" in warning for warning in hurried.warnings] == [True]
    reached = dense_links(hurried.relevance).any(axis=0)
    assert 0 < reached.sum() < 10
    assert ratings.item_counts[reached].min() > np.median(ratings.item_counts)
    finished = choices_of(ratings, Earlier(hurried.relevance, Settings(**hurried.settings), ratings))
    assert dense_links(finished.relevance).any(axis=0).all()


def test_links_among_only_the_items_reached_in_time_are_all_refitted_by_a_warm_start(monkeypatch):
    monkeypatch.setattr(batches, "_TASK_COST", 2e4)
    monkeypatch.setattr(batches, "_TASKS_PER_ROUND", 1)
    ratings = genre_ratings()
    hurried = choices_of(ratings, stage=Stage(expired=lambda: True))
    assert dense_links(hurried.relevance).any()
    assert not hurried.relevance.sketches.any()
    finished = choices_of(ratings, Earlier(hurried.relevance, Settings(**hurried.settings), ratings))
    assert np.array_equal(dense_links(finished.relevance), dense_links(choices_of(ratings).relevance))


@pytest.mark.parametrize(("users", "items", "count"), [(500, 30_000, 15_000), (300, 1000, 100_000)])
def test_the_estimate_is_above_the_stages_peak_and_near_it(users, items, count):
    random = np.random.default_rng(0)
    columns = random.integers(users, size=count), random.integers(items, size=count), random.random(count)
    ratings = Ratings.from_columns(*columns, times=random.random(count), weights=1 + random.random(count))
    biases = np.zeros(len(ratings.users)), np.zeros(len(ratings.items))
    trial = Trial(Split.of(ratings, 0), Predictor.of(0, biases, tuple(side[:, None] for side in biases)))
    fit_relevance(ratings, Settings(), Stage(), trial=trial, earlier=None)  # Compiling would count as well.
    tracemalloc.start()
    try:
        fit_relevance(ratings, Settings(), Stage(), trial=trial, earlier=None)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < memory_needed(ratings, Settings()) < 2.5 * peak


def test_raising_from_the_callback_cancels_the_stage():
    def cancel(point):
        if point.stage == "relevance" and point.iteration == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(genre_ratings(), on_progress=cancel)


def test_a_warm_start_on_the_same_ratings_keeps_the_model_and_inherits_its_settings():
    ratings = genre_ratings()
    cold = choices_of(ratings, relevance_regularization=7, relevance_steepness=3)
    warm = choices_of(ratings, Earlier(cold.relevance, Settings(**cold.settings), ratings))
    assert warm.settings == cold.settings
    assert np.array_equal(dense_links(warm.relevance), dense_links(cold.relevance))


def test_a_warm_start_refits_what_changed_and_matches_by_id():
    user, item, stars = genre_columns(users=1500)
    earlier = earlier_fit(Ratings.from_columns(user, item + 1, stars))
    # One item goes, a user is erased, and a new item that sorts first is chosen by a genre's users.
    stays, fans = (item != 100) & (user != 3), np.arange(0, 300, GENRES)
    columns = (
        np.append(user[stays], fans),
        np.append(item[stays] + 1, 0 * fans),
        np.append(stars[stays], 0 * fans + 5),
    )
    ratings = Ratings.from_columns(*columns)
    warm, cold = (
        dense_links(choices_of(ratings, earlier).relevance),
        dense_links(choices_of(ratings).relevance),
    )
    assert np.array_equal(warm[:, 0], cold[:, 0])
    assert warm[0].argmax() == cold[0].argmax()
    assert np.abs(warm - cold).sum() < 0.05 * cold.sum()
    assert np.mean((warm == cold).all(axis=0)) < 0.5


def test_a_warm_start_notices_other_users_behind_the_same_counts():
    user, item, stars = genre_columns()
    ratings = Ratings.from_columns(np.random.default_rng(0).permutation(user), item, stars)
    warm = choices_of(ratings, earlier_fit(genre_ratings()))
    assert np.array_equal(dense_links(warm.relevance), dense_links(choices_of(ratings).relevance))


def test_a_warm_start_with_another_penalty_refits_everything():
    ratings = genre_ratings()
    warm = choices_of(ratings, earlier_fit(ratings), relevance_regularization=1)
    assert same_arrays(warm.relevance, choices_of(ratings, relevance_regularization=1).relevance)


@pytest.mark.parametrize(("users", "items"), [(1, 1), (1, 150), (150, 1), (150, 150)])
def test_ratings_with_nothing_in_common_still_give_full_lists(users, items):
    cells = np.arange(max(users, items))
    model = fit(Ratings.from_columns(cells % users, cells % items, cells % 5, times=cells)).model
    assert len(recommend(model, 0, by="relevance", include_seen=True, explain=True).items) == min(items, 10)


def test_a_job_whose_lists_are_mostly_empty_says_so_and_reports_no_quality_for_them(result):
    random = np.random.default_rng(0)
    users, items = np.nonzero((np.arange(100) < 60)[:, None] | (random.random((100, 8)) < 0.7))
    full = fit(Ratings.from_columns(users, items, random.integers(1, 6, len(users))))
    assert (full.quality.ndcg, full.quality.baselines.popular_ndcg) == (None, None)
    assert [sum("lists are empty" in text for text in each.warnings) for each in (full, result)] == [1, 0]


def test_a_setting_moves_only_for_a_gain_beyond_its_standard_error_and_a_loser_is_dropped_early(monkeypatch):
    """Two other values gain as much on average: one for every user, the other by a few users' luck."""
    steady, lucky = np.full(2000, 0.01), np.resize([0.51, -0.49], 2000)  # 0.9 standard errors.
    scored = {}

    def score(tuner, models, users):
        for model in models:
            _, _, popularity, steepness, emphasis = model.parameters
            gains = steady * (popularity == 0.1) + lucky * (emphasis == 0.3) - steady * (steepness == 2.5)
            model.ndcg = model.net = gains[: max(users, len(model.net))]
            scored[steepness, emphasis] = len(model.net)

    monkeypatch.setattr(tuning.Tuner, "_score", score)
    settings = fit(genre_ratings(users=5000), threads=1).settings
    assert (settings.relevance_popularity, settings.relevance_emphasis) == (0.1, 0.1)
    assert (scored[2.5, 0.1], scored[1.5, 0.3]) == (500, 2000)
