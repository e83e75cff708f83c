import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from urllib.parse import quote

import pytest

from tests.harness import Service, eventually, ok, refused

pytestmark = pytest.mark.end_to_end


@pytest.fixture(scope="module")
def replicas(tmp_path_factory, service):
    """Two APIs on one storage, through which alone they learn of each other's changes."""
    with Service(tmp_path_factory.mktemp("replica"), role="api", data_dir=service.data_dir) as second:
        yield service, second


def constant(service, value):
    """The id of a job whose every prediction is `value`."""
    return service.fit([["a", "x", value], ["b", "x", value]])["id"]


def point(service, name, job_id):
    return ok(service.client.put(f"/models/{name}", json={"job": job_id}))


def predicted(service, path):
    """The prediction, or the status of a refusal."""
    response = service.client.get(f"{path}/predict?user=a&item=x")
    return round(response.json()["prediction"]) if response.is_success else response.status_code


def test_a_name_moves_at_once_and_the_move_can_be_undone(service):
    two, four = constant(service, 2), constant(service, 4)
    point(service, "shop", two)
    assert predicted(service, "/models/shop") == 2
    moved = point(service, "shop", four)
    assert predicted(service, "/models/shop") == 4
    assert moved == service.get("/models/shop")
    assert moved in service.get("/models")["models"]
    assert "shop" in refused(service.client.delete(f"/jobs/{four}"), 409)
    point(service, "shop", moved["previous"])
    assert predicted(service, "/models/shop") == 2
    assert service.client.delete("/models/shop").status_code == 204
    assert (predicted(service, "/models/shop"), predicted(service, f"/jobs/{two}")) == (404, 2)


def test_a_name_is_any_printable_text(service, job):
    name = "<b>é ?#%..'"
    assert point(service, quote(name), job["id"])["name"] == name
    assert service.get(f"/models/{quote(name)}/trace") == service.get(f"/jobs/{job['id']}/trace")
    ok(service.client.delete(f"/models/{quote(name)}"))
    for bad in ("a%0Ab", "%2E%2E", "x" * 201):
        refused(service.client.put(f"/models/{bad}", json={"job": job["id"]}), 422)


def test_a_name_needs_a_job(service):
    refused(service.client.put("/models/none", json={"job": "missing"}), 404)
    assert "job" in refused(service.client.put("/models/none", json={}), 422)
    refused(service.client.delete("/models/none"), 404)


def test_a_damaged_model_is_named_and_gets_no_name(service):
    job_id = constant(service, 3)
    (file,) = (path for path in service.data_dir.rglob("*model*") if job_id in str(path) and path.is_file())
    file.write_bytes(file.read_bytes()[:-1])
    assert job_id in refused(service.client.put("/models/damaged", json={"job": job_id}), 503)
    assert (predicted(service, f"/jobs/{job_id}"), predicted(service, "/models/damaged")) == (503, 404)
    ok(service.client.delete(f"/jobs/{job_id}"))


def test_another_process_follows_names_and_deletions(replicas):
    first, second = replicas
    two, four = constant(first, 2), constant(first, 4)
    point(first, "shared", two)
    assert predicted(second, "/models/shared") == 2
    point(first, "shared", four)
    eventually(lambda: predicted(second, "/models/shared") == 4)
    ok(first.client.delete(f"/jobs/{two}"))
    eventually(lambda: predicted(second, f"/jobs/{two}") == 404)
    ok(first.client.delete("/models/shared"))
    eventually(lambda: predicted(second, "/models/shared") == 404)


def test_moving_a_name_and_deleting_its_old_job_fails_no_request(replicas):
    first, _ = replicas
    jobs = [constant(first, value) for value in range(8)]
    point(first, "busy", jobs[0])
    done = threading.Event()

    def hammer(service):
        seen = set()
        while not done.is_set():
            seen.add(predicted(service, "/models/busy"))
            service.get("/models/busy/holdout")
            service.get("/models/busy/trace")
        return seen

    with ThreadPoolExecutor(4) as pool:
        callers = [pool.submit(hammer, service) for service in replicas * 2]
        try:
            for old, new in pairwise(jobs):
                point(first, "busy", new)
                ok(first.client.delete(f"/jobs/{old}"))
            eventually(lambda: all(predicted(service, "/models/busy") == 7 for service in replicas))
        finally:
            done.set()
    assert set().union(*(caller.result() for caller in callers)) <= set(range(8))
