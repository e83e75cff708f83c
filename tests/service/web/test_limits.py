"""Each limit, set low. There is no worker, so what is submitted stays in the queue."""

import gzip
import json
import resource
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import psutil
import pytest

from tests.harness import PATIENCE, SMALL, Service, eventually, ok, planted, refused

pytestmark = pytest.mark.end_to_end

LIMITS = {
    "RMFNL_MAX_BODY_BYTES": "200kB",
    "RMFNL_MAX_QUERY_BYTES": 1000,
    "RMFNL_MAX_DECOMPRESSED_BYTES": 500_000,
    "RMFNL_MAX_RATINGS": 1000,
    "RMFNL_MAX_ID_BYTES": 20,
    "RMFNL_MAX_NESTING": 5,
    "RMFNL_MAX_RANK": 10,
    "RMFNL_MAX_BATCH": 5,
    "RMFNL_MAX_QUEUE_DEPTH": 2,
    "RMFNL_MAX_WAITING": 2,
    "RMFNL_MAX_UPLOADS": 2,
    "RMFNL_ALLOWED_HOSTS": "api,other",
}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory, service):
    directory = tmp_path_factory.mktemp("limits")
    job = service.run({"ratings": SMALL, "holdout": SMALL})
    service.copy_job(job["id"], directory / "data")
    return directory, f"/jobs/{job['id']}"


@pytest.fixture(scope="module")
def api(fitted):
    with Service(fitted[0], role="api", env=LIMITS) as service:
        yield service


@contextmanager
def queued(api, **headers):
    path = f"/jobs/{ok(api.client.post('/jobs', json={'ratings': SMALL}, headers=headers))['id']}"
    try:
        yield path
    finally:
        api.client.delete(path)


@contextmanager
def connection(api, sent):
    with socket.create_connection(("127.0.0.1", api.port), PATIENCE) as opened:
        opened.sendall(sent)
        yield opened


def upload_head(length):
    return b"POST /jobs HTTP/1.1\r\nHost: api\r\nContent-Length: %d\r\n\r\n" % length


def gauge(api, name):
    lines = api.client.get("/metrics").text.splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith(f"rmfnl_{name} "))


@pytest.mark.parametrize(
    ("body", "status", "named"),
    [
        (b"a,b,1\n" * 40_000, 413, "max_body_bytes"),
        (gzip.compress(b"\n" * 600_000), 413, "max_decompressed_bytes"),
        (json.dumps({"ratings": planted()}), 413, "max_ratings"),
        (b"x" * 21 + b",b,1\n", 413, "max_id_bytes"),
        (b'{"ratings": [[[[[[1]]]]]]}', 422, "max_nesting"),
        (json.dumps({"ratings": SMALL, "settings": {"rank": 11}}), 422, "max_rank"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_submission_past_a_limit_is_told_which(api, body, status, named):
    assert named in refused(api.client.post("/jobs", content=body), status).lower()
    assert api.get("/jobs", status="queued")["jobs"] == []


def test_a_declared_length_is_refused_unread_and_an_undeclared_one_on_the_way(api):
    with connection(api, upload_head(10**15)) as opened:
        assert opened.recv(12, socket.MSG_WAITALL) == b"HTTP/1.1 413"
    refused(api.client.post("/jobs", content=(b"a,b,1\n" * 1000 for _ in range(40))), 413)
    refused(api.client.post("/jobs", files={"ratings": b"a,b,1\n", "name": b"x" * 70_000}), 413)


def test_queries_are_bounded(api, fitted):
    post, path = api.client.post, fitted[1]
    ok(post(f"{path}/predict", json={"pairs": [[1, 1]] * 5}))
    for response in (
        post(f"{path}/predict", json={"pairs": [[1, 1]] * 6}),
        post(f"{path}/recommend", json={"n": 1, "exclude": [1] * 6}),
        *(
            api.client.get(f"{path}/{route}?user=a&item=i1&n=6")
            for route in ("recommend", "similar", "outliers")
        ),
    ):
        assert "RMFNL_MAX_BATCH" in refused(response, 413)
    assert "RMFNL_MAX_QUERY_BYTES" in refused(post(f"{path}/predict", content=b" " * 1001), 413)
    assert api.get(f"{path}/holdout")["next"] == "5"


def test_a_full_queue_refuses_new_jobs_but_answers_a_repeat(api):
    key = {"Idempotency-Key": "once"}
    with queued(api), queued(api, **key) as path:
        response = api.client.post("/jobs", json={"ratings": SMALL})
        assert "RMFNL_MAX_QUEUE_DEPTH" in refused(response, 429)
        assert int(response.headers["Retry-After"]) > 0
        assert api.client.post("/jobs", json={"ratings": SMALL}, headers=key).headers["Location"] == path


def test_waiting_connections_are_bounded_and_freed_when_callers_hang_up(api, fitted):
    with queued(api) as path:
        with ExitStack() as stack:
            for route in ("?wait=3600", "/events"):
                stack.enter_context(
                    connection(api, f"GET {path}{route} HTTP/1.1\r\nHost: api\r\n\r\n".encode())
                )
            eventually(lambda: gauge(api, "waiting") == 2)
            for route in ("?wait=1", "/events"):
                assert "RMFNL_MAX_WAITING" in refused(api.client.get(path + route), 429)
            assert api.get(fitted[1], wait=1)["status"] == "succeeded"
        eventually(lambda: gauge(api, "waiting") == 0)


def test_uploads_are_bounded_and_an_abandoned_one_leaves_nothing(api):
    with connection(api, upload_head(100) + b"a,b,1\n"), connection(api, upload_head(100)):
        eventually(lambda: gauge(api, "uploads") == 2)
        assert "RMFNL_MAX_UPLOADS" in refused(api.client.post("/jobs", content=b"a,b,1\n"), 429)
    eventually(lambda: gauge(api, "uploads") == 0)
    assert list((api.data_dir / "scratch").iterdir()) == []
    assert api.get("/jobs", status="queued")["jobs"] == []
    assert "Traceback" not in api.log()


@pytest.mark.parametrize("before", [b"", b"Transfer-Encoding: chunked\r\n\r\n0\r\n"], ids=["head", "trailer"])
def test_a_header_that_never_ends_is_cut_off(api, before):
    def is_cut_off():
        try:
            opened.sendall(b"x" * 20_000)
        except OSError:
            return True

    with connection(api, b"GET /health HTTP/1.1\r\n%sPadding: " % before) as opened:
        eventually(is_cut_off, timeout=30)


def test_what_is_not_http_gets_a_problem_document(api):
    with connection(api, b"hello\r\n\r\n") as opened, opened.makefile("rb") as reply:
        assert json.loads(reply.read().partition(b"\r\n\r\n")[2])["status"] == 400


def test_silent_callers_are_dropped_and_so_is_a_fit_too_large(tmp_path):
    env = {"RMFNL_MAX_SILENCE_SECONDS": 2, "RMFNL_MAX_FIT_MEMORY": 1000, "RMFNL_ALLOWED_HOSTS": "api"}
    with Service(tmp_path, role="api", env=env) as api:
        assert "RMFNL_MAX_FIT_MEMORY" in refused(api.client.post("/jobs", json={"ratings": SMALL}), 413)
        with connection(api, b"") as mute, connection(api, b"GET /") as slow:
            with connection(api, upload_head(100)) as stalled:
                assert stalled.recv(12, socket.MSG_WAITALL) == b"HTTP/1.1 408"
                stalled.sendall(b"a late word")
                eventually(lambda: stalled.recv(1000) == b"")
            assert mute.recv(1) == slow.recv(1) == b""


def test_stopping_answers_those_who_wait(tmp_path):
    with Service(tmp_path, role="api") as api, ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(api.get, f"/jobs/{api.submit({'ratings': SMALL})['id']}", wait=3600)
        eventually(lambda: gauge(api, "waiting") == 1)
        api.stop()
        assert waiting.result()["status"] == "queued"


@pytest.mark.skipif(sys.platform != "linux", reason="Capping another process needs prlimit.")
def test_default_limits_refuse_bombs_under_a_cap_on_memory_and_processor_time(fitted, tmp_path):
    directory, path = fitted
    bombs = [
        ("/jobs", gzip.compress(b"a,b,1\n" * (1 << 20)) * 2000),
        ("/jobs", gzip.compress(b"x" * (1 << 23)) * 2000),
        ("/jobs", b'{"ratings":' + b"[" * (32 << 20)),
        ("/jobs", b'{"ratings": [["' + b"x" * (32 << 20) + b'", 1, 1]]}'),
        (f"{path}/predict", b'{"pairs": [' + b"[1,1]," * 5_000_000 + b"[1,1]]}"),
        (f"{path}/predict", b'{"pairs": [' + b'["ab","ab"],' * 2_700_000 + b"[1,1]]}"),
        (f"{path}/recommend", b'{"exclude": [' + b'"ab",' * 6_500_000 + b"1]}"),
    ]
    with Service(tmp_path, role="api", data_dir=directory / "data") as api:
        process = psutil.Process(api.process.pid)
        seconds = int(sum(process.cpu_times()[:2])) + 60
        process.rlimit(resource.RLIMIT_CPU, (seconds, seconds))
        process.rlimit(resource.RLIMIT_DATA, (process.memory_info().data + (2 << 30),) * 2)
        for route, body in bombs:
            response = api.client.post(route, content=body)
            assert response.status_code in (413, 422)
            assert "memory" not in response.json()["detail"]
        assert api.get(f"{path}/predict", user="u1", item="i1")["known_user"]
