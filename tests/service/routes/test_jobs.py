import json
import time

import pytest

from tests.harness import ENDLESS, SMALL, eventually, ok, planted, refused

pytestmark = pytest.mark.end_to_end


@pytest.fixture
def running(service):
    job = service.submit({"ratings": planted(), "settings": ENDLESS})
    try:
        eventually(lambda: service.get(f"/jobs/{job['id']}")["progress"])
        yield f"/jobs/{job['id']}"
    finally:
        service.client.delete(f"/jobs/{job['id']}")


def events(response):
    """Yield each server-sent event as a dictionary of its fields."""
    event = {}
    for line in response.iter_lines():
        if line:
            event.update([line.split(": ", 1)])
        else:
            if "data" in event:
                yield event | {"data": json.loads(event["data"])}
            event = {}


def test_a_submission_is_accepted_and_succeeds(service):
    body = {"ratings": SMALL, "holdout": [["u0", "i0", 3]], "settings": {"rank": 2}, "name": "nightly"}
    response = service.client.post("/jobs", json=body)
    assert response.status_code == 202
    job = service.wait(response.json()["id"])
    assert service.get(response.headers["Location"]) == job
    assert (job["status"], job["name"], job["settings"]) == ("succeeded", "nightly", {"rank": 2})
    assert (job["data"]["ratings"], job["data"]["users"], job["data"]["items"]) == (len(SMALL), 10, 8)
    assert job["result"]["holdout"]["count"] == 1


def test_the_settings_of_a_result_give_the_same_model_again(service, job):
    again = service.fit(**job["result"]["settings"])
    assert service.get(f"/jobs/{again['id']}/factors") == service.get(f"/jobs/{job['id']}/factors")


def test_jobs_are_listed_newest_first_in_pages(service):
    newest = [service.fit()["id"] for _ in range(3)][::-1]
    first = service.get("/jobs", limit=2, status="succeeded")
    second = service.get("/jobs", limit=1, status="succeeded", cursor=first["next"])
    assert [job["id"] for job in first["jobs"] + second["jobs"]] == newest
    assert not {job["id"] for job in service.get("/jobs", status="canceled")["jobs"]} & set(newest)
    assert "cursor" in refused(service.client.get("/jobs?cursor=../x"), 422)
    assert "status" in refused(service.client.get("/jobs?status=done"), 422)


def test_a_wait_runs_out_while_the_job_runs(service, running):
    start = time.monotonic()
    assert service.get(running, wait=0.3)["status"] == "running"
    assert time.monotonic() - start >= 0.29


def test_a_running_job_has_a_trace_but_no_model(service, running):
    assert service.get(f"{running}/trace")["trace"]
    for route in ("predict?user=a&item=b", "factors", "holdout", "recommend?user=a", "outliers"):
        assert "running" in refused(service.client.get(f"{running}/{route}"), 409)


def test_canceling_stops_a_running_job_and_leaves_an_ended_one(service, running, job):
    assert ok(service.client.post(f"{running}/cancel"))["status"] == "canceled"
    assert ok(service.client.post(f"/jobs/{job['id']}/cancel")) == job


def test_a_deleted_job_is_gone_at_once(service):
    path = f"/jobs/{service.fit()['id']}"
    service.get(f"{path}/predict", user="u1", item="i1")
    assert service.client.delete(path).status_code == 204
    refused(service.client.get(f"{path}/predict?user=u1&item=i1"), 404)
    refused(service.client.get(path), 404)
    refused(service.client.delete(path), 404)


def test_a_trace_can_be_read_from_any_point(service, job):
    path = f"/jobs/{job['id']}/trace"
    trace = service.get(path)["trace"]
    assert trace[-1]["stage"] == "fit"
    assert service.get(path, after=1)["trace"] == trace[1:]
    assert service.get(path, after=10**9)["trace"] == []


def test_events_give_every_point_once_and_then_the_job(service):
    path = f"/jobs/{service.submit({'ratings': planted()})['id']}"
    with service.client.stream("GET", f"{path}/events") as response:
        assert response.headers["content-type"].startswith("text/event-stream")
        *points, last = events(response)
    assert [point["data"] for point in points] == service.get(f"{path}/trace")["trace"]
    assert (last["event"], last["data"]) == ("job", service.get(path))
    with service.client.stream("GET", f"{path}/events", headers={"Last-Event-ID": points[0]["id"]}) as rest:
        assert list(events(rest)) == [*points[1:], last]


@pytest.mark.parametrize(
    ("method", "route", "ending"), [("POST", "/cancel", "job"), ("DELETE", "", "problem")]
)
def test_events_arrive_live_and_end_with_the_job(service, running, method, route, ending):
    with service.client.stream("GET", f"{running}/events") as response:
        stream = events(response)
        assert next(stream)["event"] == "trace"
        ok(service.client.request(method, running + route))
        assert list(stream)[-1]["event"] == ending


@pytest.mark.parametrize("id", ["missing", "0" * 24, "%00", "%2e%2e", "%ff", "x" * 5000])
@pytest.mark.parametrize("route", ["", "/predict?user=a&item=b", "/trace", "/events", "/holdout"])
def test_any_unknown_job_or_name_is_a_404(service, id, route):
    for prefix in ("jobs", "models"):
        assert len(refused(service.client.get(f"/{prefix}/{id}{route}"), 404)) < 300


def test_unknown_routes_and_methods_are_problems_too(service):
    assert "/nowhere" in refused(service.client.get("/nowhere"), 404)
    response = service.client.patch("/jobs")
    refused(response, 405)
    assert response.headers["Allow"] == "GET, POST"
    refused(service.client.post("/openapi.json"), 405)
    assert service.client.head("/health").status_code == service.client.head("/ready").status_code == 200
