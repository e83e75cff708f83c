"""From ratings to the campaigns in them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from rmfnl.solver.campaigns.cases import Case, build_cases, counted, summarize
from rmfnl.solver.campaigns.config import SearchConfig
from rmfnl.solver.campaigns.lockstep import find_lockstep
from rmfnl.solver.campaigns.orderings import Ordering, by_profile, by_time
from rmfnl.solver.campaigns.profiles import Profiles
from rmfnl.solver.campaigns.report import DIRECTIONS, Direction, Report
from rmfnl.solver.campaigns.scale import BANDS, Scale
from rmfnl.solver.campaigns.scan import find_crowds
from rmfnl.solver.campaigns.seeds import seed_pairs
from rmfnl.solver.campaigns.stragglers import with_stragglers
from rmfnl.solver.campaigns.suspicion import suspicion
from rmfnl.solver.campaigns.verdicts import is_campaign
from rmfnl.solver.campaigns.votes import VoteGroup, Votes
from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.kernels.arrays import Array
from rmfnl.solver.kernels.threads import Pool, available_threads
from rmfnl.solver.objective.stage import Stage
from rmfnl.solver.settings import Settings

DEFAULTS = SearchConfig()


class Findings(NamedTuple):
    """`discounted` is a mask over the ratings' cells, or None if it would be empty."""

    report: Report | None
    discounted: Array | None
    warnings: list[str]


def find_campaigns(
    ratings: Ratings, settings: Settings, stage: Stage, config: SearchConfig = DEFAULTS
) -> Findings:
    """Search the ratings. `settings.campaigns` is discount or report. The seed plays no part."""
    weighed = None if ratings.weights is None or ratings.weights.all() else ratings.weights > 0
    searched = ratings if weighed is None else ratings.select(weighed)
    if (scale := Scale.of(searched)) is None:
        return Findings(Report.empty(np.zeros(len(ratings.users))), None, [])
    votes = Votes(searched, scale, config, stage.pool)
    trusted = np.zeros(len(ratings.users), bool)
    numbers = ratings.users.numbers(settings.trusted_users or ())
    trusted[numbers[numbers >= 0]] = True
    scores = np.where(trusted, 0, suspicion(votes) / 2)
    cases = _search(votes, trusted, stage.pool) if votes.accounts >= config.smallest_site else []
    if not cases:
        return Findings(Report.empty(scores), None, [])
    # From here on, the open cells are those that no case holds.
    votes.claimed[:] = False
    votes.claimed[np.concatenate([case.cells for case in cases])] = True
    report = _report(votes, cases, scores, settings.campaigns == "discount")
    left_out = [case.cells for case, each in zip(cases, report.summaries, strict=True) if each["discounted"]]
    if not left_out:
        return Findings(report, None, [_warning(report, settings)])
    cells, discounted = votes.pattern.originals(np.concatenate(left_out)), np.zeros(len(ratings), bool)
    discounted[cells if weighed is None else np.flatnonzero(weighed)[cells]] = True
    report = replace(report, discounted=np.flatnonzero(discounted))
    return Findings(report, discounted, [_warning(report, settings)])


def memory_needed(ratings: Ratings) -> int:
    """Return an upper estimate of the search's peak, in bytes beyond the ratings' own."""
    per_rating = 14 + 4 * (ratings.times is not None)
    if ratings.weights is not None and not ratings.weights.all():
        per_rating += 17 + 8 * (ratings.times is not None)  # A copy without the ratings that have no weight.
    batches = 20 * min(len(ratings), available_threads() * DEFAULTS.batch_ratings) + 4_000_000
    return per_rating * len(ratings) + 500 * len(ratings.users) + 600 * len(ratings.items) + batches


def _search(votes: Votes, trusted: Array, pool: Pool) -> list[Case]:
    """Lockstep comes first, because several items tell members from passers-by better than one does."""
    longest_first = sorted(BANDS, key=lambda band: -band.total(votes.tallies).sum())
    seeds = dict(zip(longest_first, pool.map(partial(seed_pairs, votes), longest_first), strict=True))

    def towards(direction: Direction) -> list[tuple[list[VoteGroup], Array]]:
        own = votes.copy()
        return [find_lockstep(own, band, seeds[band]) for band in BANDS if band.direction == direction]

    def orderings_by_profile() -> tuple[Profiles, list[Ordering]]:
        profiles = Profiles(votes)
        return profiles, by_profile(votes, profiles)

    tasks: list[Callable[[], Any]] = [partial(towards, direction) for direction in DIRECTIONS]
    tasks += [orderings_by_profile, partial(by_time, votes)]
    *found, (profiles, orderings), time = pool.map(lambda task: task(), tasks)
    blocks, in_blocks = zip(*chain.from_iterable(found), strict=True)
    camps = bool(np.any(in_blocks, axis=0).sum() > votes.config.camp_share * votes.accounts)
    groups: list[VoteGroup] = []

    def consider(group: VoteGroup) -> None:
        fresh = group._replace(cells=group.cells[~votes.claimed[group.cells]])
        if len(fresh.cells) > len(group.cells) / 2 and is_campaign(votes, fresh, profiles, time, camps):
            votes.claim(fresh.cells)
            groups.append(fresh)

    for block in chain.from_iterable(blocks):
        consider(block)
    orderings = ([time] if time else []) + orderings
    for crowd in find_crowds(votes, orderings, pool):
        consider(crowd)
    groups = [with_stragglers(votes, group, orderings) for group in groups]
    return build_cases(votes, groups, profiles, trusted)


def _report(votes: Votes, cases: Sequence[Case], scores: Array, discounting: bool) -> Report:
    members = _numbered([case.members for case in cases])
    scores[members[:, 1]] = 0.75 + scores[members[:, 1]] / 2
    histograms, means = [], []
    for case in cases:
        by_target = np.split(case.hits, np.searchsorted(case.hits, votes.columns.starts[case.targets[1:]]))
        for item, cells in zip(case.targets[:, None], by_target, strict=True):
            own, others = votes.values_of(cells), votes.values_of(votes.of_items(item))
            histograms.append([votes.scale.histogram(own), votes.scale.histogram(others)])
            means.append([votes.scale.mean(np.append(own, others)), votes.scale.mean(others)])
    return replace(
        Report.empty(scores),
        summaries=[summarize(votes, case, discounting) for case in cases],
        levels=votes.scale.levels,
        members=members,
        targets=_numbered([case.targets for case in cases]),
        histograms=np.array(histograms, np.int64),
        means=np.array(means),
    )


def _numbered(lists: Sequence[Array]) -> Array:
    """Return rows of a list's position and one of its entries."""
    positions = np.repeat(np.arange(len(lists)), [len(each) for each in lists])
    return np.column_stack([positions, np.concatenate(lists)]).astype(np.int32)


def _warning(report: Report, settings: Settings) -> str:
    accounts, items = (len(np.unique(rows[:, 1])) for rows in (report.members, report.targets))
    kept = sum(each["ratings"] for each in report.summaries if not each["discounted"])
    reason = "campaigns=report" if settings.campaigns == "report" else "an attacker would gain little by them"
    fates = {
        f"{len(report.discounted):,} of their ratings were left out of the fit": len(report.discounted),
        f"{kept:,} of their ratings still count, because {reason}": kept,
    }
    return (
        f"Found {counted(len(report.summaries), 'campaign')} by {counted(accounts, 'account')} on "
        f"{counted(items, 'item')}; {', and '.join(fate for fate, count in fates.items() if count)}. "
        "The model's /campaigns has the evidence."
    )
