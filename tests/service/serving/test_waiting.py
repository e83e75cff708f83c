"""How often a job is polled for a request that waits for it."""

from datetime import timedelta

import pytest

from rmfnl.service.serving import waiting
from rmfnl.worker.records import Job, Progress, now


@pytest.mark.parametrize(
    ("stage", "seconds"), [("search", 0.4), ("relevance", 0.4), ("fit", 0.02), (None, 0.02)]
)
def test_polls_are_rare_until_the_last_stage_and_ignore_the_time_in_the_queue(stage, seconds, monkeypatch):
    moment = now()
    monkeypatch.setattr(waiting, "now", lambda: moment)
    job = Job.model_construct(
        created_at=moment - timedelta(hours=1),
        started_at=moment - timedelta(seconds=2),
        progress=stage and Progress(stage=stage, iteration=1, objective=1.0),
    )
    assert waiting._seconds_between_polls(job) == pytest.approx(seconds)
