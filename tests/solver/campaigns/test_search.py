from dataclasses import replace

import numpy as np
import pytest

from benchmarks import datasets
from benchmarks.campaigns import simulation
from benchmarks.campaigns.cost import large_site, peak_bytes
from benchmarks.campaigns.simulation import DAY, Plan, attack, ratings_of
from rmfnl.solver.campaigns.config import SearchConfig
from rmfnl.solver.campaigns.search import memory_needed
from tests.solver.campaigns.sites import search, site

PLANS = {
    **{name: Plan(disguises=(name,)) for name in simulation.DISGUISES},
    "mixed": Plan(),
    "sink": Plan(sink=True),
    "large": Plan(size=0.1),
    "four stars": Plan(stars=(4,), size=0.04),
    "four or five stars in a burst": Plan(stars=(4, 5), disguises=("hired",), days=3, size=0.04),
    "over months": Plan(days=120),
    "one target in a burst": Plan(targets=1, days=3, disguises=("hired",)),
    "one target, no history": Plan(targets=1, disguises=("none",)),
    "one target, random history": Plan(targets=1, disguises=("random",), size=0.03),
    "one target, average history": Plan(targets=1, disguises=("average",), stars=(4, 5), days=120, size=0.03),
}


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", PLANS)
def test_a_campaign_is_named_with_its_targets(name, seed):
    planted = attack(site(seed=seed), PLANS[name], seed)
    found = search(planted.table)
    right = len(found.named & set(planted.accounts))
    assert right >= 0.85 * len(planted.accounts)
    assert right >= 0.9 * len(found.named)
    assert found.targets >= set(planted.targets)
    assert len(found.targets) <= len(planted.targets) + 2
    (summary,) = found.findings.report.summaries
    assert summary["discounted"]
    assert summary["direction"] == ("sink" if PLANS[name].sink else "push")


@pytest.mark.parametrize("damage", datasets.DAMAGES)
def test_noise_is_no_campaign(damage):
    for seed in range(2):
        findings = search(datasets.split(site(seed=seed), damage, seed).train).findings
        assert (findings.report.summaries, findings.discounted, findings.warnings) == ([], None, [])


def test_accounts_that_rated_one_target_only_are_found_by_their_time():
    planted = attack(site(), Plan(disguises=("hired",), days=3, size=0.04))
    late = planted.table[-1].copy()
    extra = np.setdiff1d(
        np.arange(800), [*planted.accounts, *site()[np.isin(site()[:, 1], planted.targets), 0]]
    )
    rows = np.c_[extra[:10], planted.targets, np.tile(late[2:], (10, 1))]
    assert search(np.r_[planted.table, rows]).named >= {*planted.accounts, *extra[:10]}


def test_hired_accounts_lose_only_their_ratings_of_the_targets():
    planted = attack(site(), Plan(disguises=("hired",)))
    assert {item for _, item in search(planted.table).discounted} == set(planted.targets)


def test_made_up_accounts_lose_their_other_ratings_too():
    planted = attack(site(), Plan(disguises=("random",)))
    fakes = np.isin(planted.table[:, 0], planted.accounts)
    theirs = {(user, item) for user, item in planted.table[fakes, :2].astype(int).tolist()}
    discounted = search(planted.table).discounted
    assert discounted <= theirs
    assert len(discounted) > 0.9 * len(theirs)


def test_two_campaigns_are_told_apart():
    first = attack(site(), Plan(disguises=("copied",), days=3))
    second = attack(first.table, Plan(disguises=("none",), days=3, sink=True, size=0.04), 1)
    found = search(second.table)
    report = found.findings.report
    assert [summary["direction"] for summary in report.summaries] == ["sink", "push"]
    for number, planted in enumerate((second, first)):
        members = report.members[report.members[:, 0] == number, 1]
        assert {int(found.ratings.users[user]) for user in members} == set(planted.accounts)
        assert 2 * DAY < report.summaries[number]["end"] - report.summaries[number]["start"] <= 3 * DAY


@pytest.mark.parametrize("name", ["mixed", "one target in a burst", "one target, random history"])
def test_the_numbering_of_accounts_and_the_order_of_rows_do_not_matter(name):
    table = attack(site(), PLANS[name]).table[::-1]
    table = table[np.unique(table[:, :2], axis=0, return_index=True)[1]]  # Of repeated pairs, the last.
    random = np.random.default_rng(0)
    aliases = random.permutation(int(table[:, 0].max()) + 1)
    shuffled = random.permutation(np.c_[aliases[table[:, 0].astype(int)], table[:, 1:]])
    expected = {(aliases[user], item) for user, item in search(table).discounted}
    assert search(shuffled).discounted == expected != set()


def test_threads_and_batches_change_nothing():
    table = attack(site(), PLANS["one target in a burst"]).table
    whole = search(table)
    alone, together = (
        search(table, threads=count, config=SearchConfig(batch_ratings=3000)) for count in (1, 3)
    )
    assert alone.discounted == together.discounted == whole.discounted != set()
    assert alone.findings.report.summaries == together.findings.report.summaries


@pytest.mark.parametrize("rescale", [lambda stars: 25 * stars - 25, lambda stars: (stars - 3) / 1e6])
def test_the_units_of_the_scale_do_not_matter(rescale):
    table = attack(site(), Plan()).table
    rescaled = np.c_[table[:, :2], rescale(table[:, 2]), table[:, 3]]
    assert search(rescaled).discounted == search(table).discounted != set()


def test_missing_and_absurd_times_hide_no_burst():
    planted = attack(site(), PLANS["one target in a burst"])
    planted.table[:5000:3, 3] = np.nan
    planted.table[1:60:3, 3] = 0
    assert search(planted.table).named >= set(planted.accounts)


def test_trusted_users_are_neither_named_nor_discounted_nor_suspect():
    planted = attack(site(), Plan())
    trusted = planted.accounts[:3].tolist()
    found = search(planted.table, trusted_users=[*trusted, "nobody"])
    assert found.named == set(planted.accounts[3:])
    assert not {user for user, _ in found.discounted} & set(trusted)
    assert not found.findings.report.scores[found.ratings.users.numbers(trusted)].any()
    assert search(planted.table, trusted_users=planted.accounts.tolist()).findings.discounted is None


def test_ratings_without_weight_are_not_searched():
    planted = attack(site(), Plan(disguises=("none",)))
    ratings = ratings_of(planted.table)
    fake = np.isin(ratings.user_numbers(), ratings.users.numbers(planted.accounts.tolist()))
    assert search(replace(ratings, weights=1.0 - fake)).named == set()
    weights = np.where(fake, 1, np.arange(len(ratings)) % 7 > 0)
    assert np.array_equal(search(replace(ratings, weights=weights)).findings.discounted, fake)


def test_a_circle_that_only_praises_is_most_suspect_without_being_accused():
    random = np.random.default_rng(0)
    # Each of 100 accounts praises 6 of 150 items that hardly anyone else has rated.
    circle = np.c_[np.arange(1000, 1100).repeat(6), random.integers(1000, 1150, 600), [[5, np.nan]] * 600]
    found = search(np.r_[site(), circle])
    first = np.argsort(-found.findings.report.scores)[:100]
    assert found.named == set()
    assert sum(int(found.ratings.users[user]) >= 1000 for user in first) >= 95


@pytest.mark.parametrize("seed", range(30))
def test_any_small_table_is_searched_without_a_fault(seed):
    random = np.random.default_rng(seed)
    users, items, size = (
        random.choice([1, 150, 400]),
        random.choice([1, 2, 30]),
        random.choice([1, 300, 3000]),
    )
    values = random.choice([[1, 1, 1], [0, 1, 1], [1, 3, 5], [-1e30, 0, 1e30]][seed % 4], size)
    times = random.choice([[np.nan] * 3, [0, 0, 1e9], [1e9, 1.1e9, np.nan]][seed % 3], size)
    found = search(np.c_[random.integers(users, size=size), random.integers(items, size=size), values, times])
    scores = found.findings.report.scores
    assert found.named == set()
    assert len(scores) == len(found.ratings.users)
    assert ((scores >= 0) & (scores <= 0.5)).all()


def test_the_memory_estimate_covers_the_peak_with_giant_users_and_items():
    ratings = large_site(600_000)
    assert len(search(ratings).named) >= 120
    peak = peak_bytes(lambda: search(ratings, threads=2))
    assert peak < memory_needed(ratings) < 2 * peak


@pytest.mark.parametrize(("users", "items"), [(30_000, 50), (500, 30_000)])
def test_the_memory_estimate_covers_very_many_users_or_items(users, items):
    random, size = np.random.default_rng(0), 140_000
    pairs = random.integers([users, items], size=(size, 2))
    ratings = ratings_of(np.c_[pairs, random.integers(1, 6, size), 1e8 * random.random(size)])
    search(ratings)
    assert peak_bytes(lambda: search(ratings, threads=2)) < memory_needed(ratings)


def test_a_burst_is_found_among_more_items_than_one_batch_can_number():
    planted = attack(site(), PLANS["one target in a burst"])
    planted.table[:, 1] += 10_000
    rare = np.c_[np.arange(9000) % 800, np.arange(9000), np.full(9000, 3), np.full(9000, np.nan)]
    assert search(np.r_[planted.table, rare]).targets == {planted.targets[0] + 10_000}


def test_top_ratings_for_bestsellers_do_not_excuse_a_campaign():
    planted = attack(site(), Plan(disguises=("popular",), size=0.04))
    table = planted.table.copy()
    cover = np.isin(table[:, 0], planted.accounts) & ~np.isin(table[:, 1], planted.targets)
    table[cover & (np.random.default_rng(0).random(len(table)) < 0.75), 2] = 5
    assert len(search(table).named & set(planted.accounts)) >= 0.85 * len(planted.accounts)
