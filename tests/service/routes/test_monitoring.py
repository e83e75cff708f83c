import json
from contextlib import ExitStack

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.harness import Service, eventually, ok, redis_server, refused

pytestmark = pytest.mark.end_to_end


def samples(service):
    families = text_string_to_metric_families(service.client.get("/metrics").text)
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def test_metrics_count_requests_jobs_and_the_cache(service):
    eventually(
        lambda: not any(service.get("/jobs", status=status)["jobs"] for status in ("queued", "running"))
    )
    before = samples(service)
    job = service.fit()
    for _ in range(3):
        service.get(f"/jobs/{job['id']}/predict", user="u1", item="i1")
    service.client.get("/some/text")

    def growth(*key):
        return samples(service)[key] - before.get(key, 0)

    assert growth("rmfnl_requests_total", "GET", "/jobs/{id}/predict", "200") == 3
    assert growth("rmfnl_request_duration_seconds_count", "GET", "/jobs/{id}/predict") == 3
    assert growth("rmfnl_requests_total", "GET", "other", "404") == 1
    assert (growth("rmfnl_cache_misses_total"), growth("rmfnl_cache_hits_total")) == (1, 2)
    eventually(lambda: growth("rmfnl_jobs_finished_total", "succeeded") >= 1)
    assert growth("rmfnl_job_duration_seconds_bucket", "+Inf") >= 1
    assert samples(service)["rmfnl_workers",] == 1


def test_logs_are_json_and_carry_the_job_id(service, job):
    events = [json.loads(line) for line in service.log().splitlines() if job["id"] in line]
    assert {"job": job["id"], "message": "Job accepted"}.items() <= events[0].items()


def test_loaded_models_answer_while_redis_and_storage_are_down(tmp_path, service, job):
    # A link to the shared directory, so that it can be taken away from this process alone.
    link = tmp_path / "link"
    link.symlink_to(service.data_dir)
    ok(service.client.put("/models/outage", json={"job": job["id"]}))
    paths = [f"/jobs/{job['id']}/predict?user=u1&item=i1", "/models/outage/recommend?user=u1"]
    with ExitStack() as redis:
        env = {"RMFNL_REDIS_URL": redis.enter_context(redis_server(tmp_path / "redis"))}
        with Service(tmp_path, role="api", data_dir=link, env=env) as api:
            expected = [ok(api.client.get(path)) for path in paths]
            redis.close()
            response = api.client.get("/ready")
            assert refused(response, 503).startswith("The service cannot use its queue")
            assert "Retry-After" in response.headers
            assert samples(api)["rmfnl_backend_up",] == 0
            link.unlink()
            link.touch()
            eventually(lambda: "Names may be out of date" in api.log())
            assert "storage" in refused(api.client.get("/ready"), 503)
            refused(api.client.post("/jobs", content=b"a,b,1\n"), 503)
            assert [ok(api.client.get(path)) for path in paths] == expected
            assert api.get("/health") == {"status": "ok"}
    ok(service.client.delete("/models/outage"))
