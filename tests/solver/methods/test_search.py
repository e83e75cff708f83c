"""The search's rules, one at a time."""

import numpy as np
import pytest

from benchmarks.datasets import columns, planted, split
from rmfnl.solver import Ratings, Settings, fit
from rmfnl.solver.methods.tuning import search
from rmfnl.solver.methods.tuning.judging import HeldOutCost, inlier_size
from rmfnl.solver.methods.tuning.shapes import SHAPES
from rmfnl.solver.objective.stage import Stage
from rmfnl.solver.objective.trial import Split
from tests.solver.ratings import stars

RANDOM = np.random.default_rng(0)
TRUTH = RANDOM.normal(size=20_000)
NOISE = RANDOM.normal(size=(2, 20_000))


def judge(values):
    held = Ratings.from_columns(np.arange(len(values)), np.zeros(len(values), int), values)
    return HeldOutCost(held, TRUTH + 0.3 * NOISE[1], np.ones(len(values)))


def test_the_judge_prefers_what_was_learnt_to_what_was_misled():
    damaged = np.where(np.arange(len(TRUTH)) % 4, TRUTH + 0.5 * NOISE[0], -2.5 * np.sign(TRUTH))
    misled = np.polyval(np.polyfit(TRUTH + 0.3 * NOISE[1], damaged, 1), TRUTH + 0.3 * NOISE[1])
    assert np.mean((misled - damaged) ** 2) < np.mean((TRUTH - damaged) ** 2)
    assert judge(damaged).cost(TRUTH) < judge(damaged).cost(misled)


def test_a_hopeless_rating_has_no_say():
    values = TRUTH + 0.5 * NOISE[0]
    values[0] = 1e9
    chasing = np.append(1e8, TRUTH[1:])
    assert judge(values).cost(chasing) == judge(values).cost(TRUTH)


@pytest.mark.parametrize(("share", "tail"), [(0, 56), (0, 2.25), (0.02, 12), (0.2, 3.3)])
def test_the_honest_size_is_that_of_the_honest_errors(share, tail):
    errors = np.where(np.arange(len(TRUTH)) < share * len(TRUTH), 24, 2 * NOISE[0])
    assert inlier_size(errors, np.ones(len(errors)), tail) == pytest.approx(2, rel=0.03)


def test_the_loss_hardens_with_the_damage():
    settings = Settings(relevance=False, campaigns="off")
    fits = (fit(split(stars(), damage).ratings(), settings) for damage in ("clean", "flipped"))
    clean, flipped = (each.settings.relative_smoothing for each in fits)
    assert flipped < 1.9 < 2.3 < clean


def test_a_split_shares_no_cell_and_holds_out_the_latest_for_lists():
    users, items, values = columns(stars())
    ratings = Ratings.from_columns(users, items, values, times=items)
    parts = Split.of(ratings, seed=0)
    training, random, latest = (
        set(zip(part.user_numbers().tolist(), part.item_numbers.tolist(), strict=True))
        for part in (parts.training, parts.random, parts.latest)
    )
    assert len(training) + len(random | latest) == len(training | random | latest) == len(ratings)
    assert 0.09 < len(random) / len(ratings) <= 0.1
    first_late = dict(sorted(latest, reverse=True))
    assert first_late
    assert all(item < first_late.get(user, np.inf) for user, item in training)


def test_factors_that_a_trial_on_scarce_cells_lost_are_left_to_the_final_fit():
    case = planted(1000, seed=1, rank=9, noise=0.3)
    model = fit(case.ratings(), Settings(model="variational", relevance=False, campaigns="off")).model
    assert model.score(case.holdout()).rmse < 0.5  # With a factor missing, it is above 1.


def test_measurements_of_a_high_rank_are_not_pruned_by_the_prior_that_suits_stars():
    case = planted(4000, rank=10)
    model = fit(case.ratings(), Settings(model="variational", relevance=False, campaigns="off")).model
    assert model.score(case.holdout()).rmse < 0.15


@pytest.mark.parametrize(
    ("ample", "levels", "costs", "chosen"),
    [
        (0, 5, [0.99], 1),
        (0, 5, [0.999, 0.998, 0.994, 0.99], 4),
        (10**9, 5, [1.0, 0.994, 0.99, 0.999], 4),
        (0, 97, [0.998, 1.01, 0.99, 0.98], 0),
    ],
    ids=["a clear gain", "a slight gain", "few ratings", "measurements"],
)
def test_only_ample_stars_may_stop_at_a_gentle_shape_that_clearly_wins(
    ample, levels, costs, chosen, monkeypatch
):
    """Heavy damage gives costs that are flat at first, and fall towards the harshest shape."""
    costs = iter(costs)
    monkeypatch.setattr(HeldOutCost, "cost", lambda *_: next(costs))
    monkeypatch.setattr(search, "AMPLE", ample)
    cells = np.arange(10_000)
    ratings = Ratings.from_columns(*np.divmod(cells, 100), cells**2 % levels + 1)
    choice = search.search(
        ratings, Settings(loss="lsp", biases=True, rank=30), [Split.of(ratings, 0)], Stage()
    )
    assert np.abs(SHAPES[:, 0] - choice.shape[0]).argmin() == chosen
    assert not list(costs)
