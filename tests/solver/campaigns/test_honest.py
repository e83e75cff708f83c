"""Honest people who look organised keep their say, and rows of measurements are no raters."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.campaigns import simulation
from benchmarks.campaigns.simulation import Plan, attack, ratings_of
from rmfnl.solver import Ratings
from rmfnl.solver.campaigns.profiles import Profiles
from rmfnl.solver.campaigns.scale import Scale
from tests.solver.campaigns.sites import search, site, votes_of


@pytest.mark.parametrize("crowd", simulation.HONEST_CROWDS)
def test_honest_crowds_keep_their_say(crowd):
    for seed in range(3):
        found = search(crowd(site(), seed))
        assert found.findings.discounted is None
        assert found.named == set() or crowd in (simulation.new_members, simulation.sign_up_screen)


@pytest.mark.parametrize(
    ("count", "options"),
    [(6, {}), (20, {}), (6, {"thumbs": True}), (6, {"thumbs": True, "contrary": 0.1})],
)
def test_a_site_that_is_split_into_camps_has_no_campaign(count, options):
    for seed in range(3):
        assert search(simulation.camps(count, seed, **options)).named == set()


def test_a_burst_gives_a_campaign_away_among_camps():
    table = simulation.camps(8, thumbs=True)
    table[:, 3] = np.random.default_rng(0).uniform(1.7e9, 1.73e9, len(table))
    fakes = np.arange(1000, 1040)
    rows = [[fake, item, 5, 1.72e9 + fake] for fake in fakes for item in range(200, 206)]
    rows += [
        [user, item, 2, 1.7e9 + 4e4 * user] for item in range(200, 206) for user in range(item % 20, 800, 20)
    ]
    rows += [[fake, fake % 120, 1, 1.71e9] for fake in fakes]
    assert search(np.r_[table, rows]).named == set(fakes)


def test_a_push_of_bestsellers_is_only_reported_while_a_campaign_beside_it_is_discounted():
    planted = attack(simulation.sign_up_screen(site()), Plan(disguises=("copied",), sink=True))
    found = search(planted.table)
    taps, sinking = found.findings.report.summaries
    assert (taps["discounted"], sinking["discounted"]) == (False, True)
    assert "only reported" in taps["evidence"][-1]
    assert {user for user, _ in found.discounted} <= set(planted.accounts)
    assert found.findings.warnings[0].count("of their ratings") == 2
    assert f"{taps['ratings']} of their ratings still count" in found.findings.warnings[0]


@pytest.mark.parametrize(("accounts", "stars", "discounted"), [(50, 5, False), (150, 5, True), (50, 1, True)])
def test_bestsellers_are_defended_against_a_takeover_and_against_sinking(accounts, stars, discounted):
    targets = np.argsort(-np.bincount(site()[:, 1].astype(int)))[20:25]
    rows = [[1000 + account, item, stars, np.nan] for account in range(accounts) for item in targets]
    (summary,) = search(np.r_[site(), rows]).findings.report.summaries
    assert summary["discounted"] == discounted


@pytest.mark.parametrize(("length", "is_generated"), [(3, False), (10, False), (60, True)])
def test_a_history_is_called_random_only_beside_real_ones_as_short(length, is_generated):
    """Nobody on this site has fewer than 20 ratings."""
    random, honest = np.random.default_rng(0), site()
    honest = honest[np.bincount(honest[:, 0].astype(int))[honest[:, 0].astype(int)] >= 20]
    rows = [[1000 + n, item, 5, np.nan] for n in range(40) for item in [0, *random.choice(600, length)]]
    ratings = ratings_of(np.r_[honest, rows])
    votes = votes_of(ratings)
    hits = votes.of_items(np.array([0]))[-40:]
    assert (len(Profiles(votes).generated(hits)) > 30) == is_generated


def measurements(kind):
    random = np.random.default_rng(0)
    grid = random.normal(size=(400, 3)) @ random.normal(size=(3, 30)) + random.normal(size=(400, 30))
    grid = {
        "one unit": grid,
        "own units": grid * random.lognormal(0, 2, 30),
        "counts": random.poisson(np.exp(grid / 2)),
        "grey levels": (4 * grid + np.linspace(-20, 30, 30)).round().clip(0, 16),
    }[kind].astype(float)
    grid[:30, :5] = np.quantile(grid, 0.999)  # Some rows that are stuck at the top together.
    rows, columns = np.nonzero(random.random(grid.shape) < 0.75)
    return Ratings.from_columns(rows, columns, grid[rows, columns])


@pytest.mark.parametrize("kind", ["one unit", "own units", "counts", "grey levels"])
def test_a_table_of_measurements_is_not_searched(kind):
    report = search(measurements(kind)).findings.report
    assert (report.summaries, report.scores.tolist()) == ([], [0] * 400)


def test_opinions_on_a_slider_are_searched_even_if_most_cells_are_filled():
    ratings = measurements("one unit")
    assert Scale.of(replace(ratings, values=ratings.values.clip(-3, 3))) is not None
