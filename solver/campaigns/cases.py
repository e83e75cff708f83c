"""From the groups that the tests found to campaigns that a moderator can judge."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from rmfnl.solver.campaigns.orderings import is_date
from rmfnl.solver.campaigns.profiles import Profiles
from rmfnl.solver.campaigns.report import DIRECTIONS, Summary
from rmfnl.solver.campaigns.scale import Band
from rmfnl.solver.campaigns.verdicts import is_harmful
from rmfnl.solver.campaigns.votes import VoteGroup, Votes
from rmfnl.solver.kernels.arrays import Array


class Case(NamedTuple):
    """One campaign. `hits` (sorted) are on its targets.

    `cells` adds the `generated` members' other ratings. It is `harmful` if an attacker would gain much by it.
    """

    band: Band
    reasons: list[str]
    members: Array
    targets: Array
    generated: Array
    hits: Array
    cells: Array
    harmful: bool


def build_cases(votes: Votes, groups: Sequence[VoteGroup], profiles: Profiles, trusted: Array) -> list[Case]:
    """Join the groups that share accounts, leave out the `trusted` users, and put the largest case first."""
    cases = []
    for joined in _join(votes, groups):
        hits = np.concatenate([group.cells for group in joined])
        hits = np.sort(hits[~trusted[votes.users[hits]]])
        if len(hits):
            members, targets = np.unique(votes.users[hits]), np.unique(votes.pattern.items_of(hits))
            band, generated = joined[0].band, profiles.generated(hits)
            harmful = is_harmful(votes, band, hits, profiles, len(generated) > 0)
            cells = np.append(hits, votes.by_users(generated))
            reasons = [group.reason for group in joined[:3]]
            cases.append(Case(band, reasons, members, targets, generated, hits, cells, harmful))
    return sorted(cases, key=lambda case: -len(case.hits))


def _join(votes: Votes, groups: Sequence[VoteGroup]) -> list[list[VoteGroup]]:
    """Join the groups of one direction that share a third of the smaller one's accounts."""
    joined: list[list[VoteGroup]] = []
    for direction in DIRECTIONS:
        # Each user's place in `joined`.
        places = np.full(len(votes.ratings.users), -1)
        for group in (each for each in groups if each.band.direction == direction):
            members = np.unique(votes.users[group.cells])
            known = places[members][places[members] >= 0]
            place = int(np.bincount(known).argmax()) if len(known) else -1
            smaller = min(len(members), int(np.count_nonzero(places == place)))
            if place < 0 or np.count_nonzero(known == place) < smaller / 3:
                place = len(joined)
                joined.append([])
            joined[place].append(group)
            places[members[places[members] < 0]] = place
    return joined


def summarize(votes: Votes, case: Case, discounting: bool) -> Summary:
    """Return a case's dates and evidence. The sentences hold no ids."""
    times = (
        np.empty(0)
        if votes.ratings.times is None
        else votes.ratings.times[votes.pattern.originals(case.hits)]
    )
    times = times[is_date(times)]
    start, end = (float(times.min()), float(times.max())) if len(times) else (None, None)
    evidence = [_votes_sentence(votes, case), *case.reasons]
    if start is not None and end is not None:
        evidence.append(f"These ratings were given between {_moment(start)} and {_moment(end)} UTC.")
    own_hits = np.unique(votes.users[case.hits], return_counts=True)[1]
    if bare := int(np.count_nonzero(own_hits == votes.ratings.user_counts[case.members])):
        evidence.append(f"{bare:,} of the accounts rated nothing else.")
    if len(case.generated):
        evidence.append(
            "Far more of them than chance allows chose their other items as if at random, so all the "
            f"ratings of {counted(len(case.generated), 'account')} are held against them."
        )
    if not case.harmful:
        evidence.append(
            "These ratings are only reported, and still count. An attacker would gain little by them, "
            "because the items are bestsellers or their other raters lean the same way."
        )
    return Summary(
        direction=case.band.direction,
        evidence=evidence,
        start=start,
        end=end,
        ratings=len(case.cells),
        discounted=discounting and case.harmful,
    )


def _votes_sentence(votes: Votes, case: Case) -> str:
    own, others = votes.values_of(case.hits), votes.values_of(votes.of_items(case.targets))
    return (
        f"{counted(len(case.members), 'account')} gave {counted(len(case.targets), 'item')} "
        f"{counted(len(case.hits), 'rating')} with a mean of {votes.scale.mean(own):.3g}. "
        f"Everyone else gave {len(others):,}, with a mean of {votes.scale.mean(others):.3g}."
    )


def counted(count: int, noun: str) -> str:
    """Return, for example, '1 item' or '1,200 items'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _moment(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M")
