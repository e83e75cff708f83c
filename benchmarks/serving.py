"""Throughput and latency of queries beside a bare FastAPI route: python -m benchmarks.serving. Needs wrk.

The bare routes take the same parameters and return constant bytes. Both servers are one process, and
take turns under the same background load. `rating` and `relevance` are a top 10 in that order. For a large
catalogue: --items 200000 --ratings 10000000 --loads none bulk. With --beside, an earlier release fits the
model and serves it too, and the two must give the same top 10 by rating.
"""

import argparse
import io
import statistics
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import httpx
import pyarrow as pa
import pyarrow.csv
from fastapi import FastAPI, Response

from benchmarks.catalogues import RATINGS_PER_USER, skewed
from benchmarks.upload import Earlier
from tests.harness import ENDLESS, Service, eventually, free_port, ok, redis_server

RANK = 32
QUERIES = {
    "predict": "predict?user=%d&item=%d",
    "rating": "recommend?user=%d&n=10",
    "relevance": "recommend?user=%d&n=10&by=relevance",
}
LOADS = ("none", "bulk", "fit", "upload")
SCRIPT = """
local requests, turn = {}, 0
function init(args)
  for k = 1, 5000 do
    requests[k] = wrk.format("GET", args[1]:format(math.random(0, args[2] - 1), math.random(0, args[3] - 1)))
  end
end
function request() turn = turn % #requests + 1; return requests[turn] end
function done(summary, latency)
  local e = summary.errors
  print(summary.requests / summary.duration * 1e6, latency:percentile(50) / 1e3, latency:percentile(99) / 1e3,
        e.connect + e.read + e.write + e.status + e.timeout)
end
"""

bare = FastAPI()


@bare.get("/jobs/{id}/predict")
async def _predict(id: str, user: str, item: str, strict: bool = False) -> Response:
    return Response(b"{}", media_type="application/json")


@bare.get("/jobs/{id}/recommend")
async def _recommend(
    id: str, user: str, n: int = 10, min_ratings: int = 0, include_seen: bool = False
) -> Response:
    return Response(b"{}", media_type="application/json")


class Figures(NamedTuple):
    per_second: float
    p50: float
    p99: float


@contextmanager
def bare_server() -> Iterator[str]:
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    command = [sys.executable, "-m", "uvicorn", "benchmarks.serving:bare", "--port", str(port)]

    def answers() -> object:
        with suppress(httpx.TransportError):
            return httpx.get(url, trust_env=False)

    with subprocess.Popen([*command, "--no-access-log", "--log-level", "error"]) as process:
        try:
            eventually(answers)
            yield url
        finally:
            process.terminate()


def ratings_file(count: int, items: int) -> bytes:
    file = io.BytesIO()
    pyarrow.csv.write_csv(pa.table(skewed(count, items), names=["user", "item", "rating"]), file)
    return file.getvalue()


@contextmanager
def fitting(service: Service, ratings: bytes) -> Iterator[None]:
    path = f"/jobs/{service.submit(ratings, **ENDLESS)['id']}"
    eventually(lambda: service.get(path)["progress"])
    yield
    assert service.get(path)["status"] == "running", "The fit ended before the measurement did."
    ok(service.client.delete(path))


def upload(service: Service, ratings: bytes) -> None:
    job = ok(service.client.post("/jobs", content=io.BytesIO(ratings)))
    ok(service.client.delete(f"/jobs/{job['id']}"))


def download_lists(service: Service, job_id: str, done: threading.Event) -> None:
    with service.client.stream("GET", f"/jobs/{job_id}/recommendations") as response:
        for _ in response.raise_for_status().iter_raw():
            if done.is_set():
                return


@contextmanager
def repeating(action: Callable[[threading.Event], None]) -> Iterator[None]:
    done = threading.Event()

    def repeat() -> None:
        while not done.is_set():
            action(done)

    with ThreadPoolExecutor(1) as pool:
        repeats = pool.submit(repeat)
        try:
            yield
        finally:
            done.set()
    repeats.result()


class Wrk(NamedTuple):
    script: Path
    seconds: int
    rounds: int
    connections: int
    queries: list[str]
    users: int
    items: int

    def once(self, url: str, path: str) -> Figures:
        command = ["wrk", "-t1", f"-c{self.connections}", f"-d{self.seconds}s", "-s", str(self.script), url]
        output = subprocess.check_output([*command, "--", path, str(self.users), str(self.items)], text=True)
        *figures, errors = map(float, output.splitlines()[-1].split())
        assert not errors, output
        return Figures(*figures)

    def compare(self, urls: list[str], path: str) -> list[Figures]:
        """The medians for each server, which take turns so that drift in the machine meets both."""
        rounds = [[self.once(url, path) for url in urls] for _ in range(self.rounds)]
        return [
            Figures(*map(statistics.median, zip(*runs, strict=True))) for runs in zip(*rounds, strict=True)
        ]


def report(wrk: Wrk, urls: list[str], job_id: str, name: str, load: AbstractContextManager[None]) -> None:
    with load:
        for query in wrk.queries:
            ours, peer = wrk.compare(urls, f"/jobs/{job_id}/{QUERIES[query]}")
            cells = [f"{side.per_second:,.0f} | {side.p50:.1f} | {side.p99:.1f}" for side in (ours, peer)]
            ratio = ours.per_second / peer.per_second
            print(f"| {query} | {name} | {ratio:.2f} | {' | '.join(cells)} |", flush=True)


def report_beside(wrk: Wrk, peer: str, directory: Path, checkout: Path, ratings: bytes) -> None:
    with Earlier(directory / "earlier", env={"PYTHONPATH": checkout.resolve()}) as earlier:
        job_id = earlier.run(ratings, rank=RANK)["id"]
        earlier.copy_job(job_id, directory / "data")
        with Service(directory, role="api") as api:
            for user in range(0, wrk.users, max(wrk.users // 500, 1)):
                ours, theirs = (
                    [row["item"] for row in service.get(f"/jobs/{job_id}/recommend", user=user)["items"]]
                    for service in (api, earlier)
                )
                assert ours == theirs, (user, ours, theirs)
            for name, service in (("none", api), ("none, earlier release", earlier)):
                report(wrk._replace(queries=["rating"]), [service.url, peer], job_id, name, nullcontext())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=1, help="of each turn")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--connections", type=int, default=16)
    parser.add_argument("--loads", nargs="+", choices=LOADS, default=LOADS)
    parser.add_argument("--queries", nargs="+", choices=QUERIES, default=list(QUERIES))
    parser.add_argument("--items", type=int, default=10_000)
    parser.add_argument("--ratings", type=int, default=1_000_000)
    parser.add_argument("--beside", type=Path, help="a checkout of an earlier release")
    given = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as directory,
        redis_server(directory) as redis_url,
        bare_server() as peer,
    ):
        turns = given.seconds, given.rounds, given.connections, given.queries
        wrk = Wrk(Path(directory, "queries.lua"), *turns, given.ratings // RATINGS_PER_USER, given.items)
        wrk.script.write_text(SCRIPT)
        env, ratings = {"RMFNL_REDIS_URL": redis_url}, ratings_file(given.ratings, given.items)
        print("| Query | Load | Ratio | Requests/s | p50, ms | p99, ms | Bare: requests/s | p50 | p99 |")
        print("|---" * 9 + "|")
        if given.beside:
            report_beside(wrk, peer, Path(directory), given.beside, ratings)
            return
        with Service(directory, role="api", env=env) as api, Service(directory, env=env) as workers:
            job = api.run(ratings, rank=RANK, campaigns="off")
            assert (job["data"]["items"], job["result"]["settings"]["rank"]) == (given.items, RANK)
            urls = [api.url, peer]
            if "none" in given.loads:
                report(wrk, urls, job["id"], "none", nullcontext())
            if "bulk" in given.loads:
                report(wrk, urls, job["id"], "bulk lists", repeating(partial(download_lists, api, job["id"])))
            if "fit" in given.loads:
                report(wrk, urls, job["id"], "a fit", fitting(api, ratings))
            workers.stop()  # So that the uploads are not fitted as well.
            if "upload" in given.loads:
                large = ratings_file(10_000_000, 10_000)
                report(wrk, urls, job["id"], "10M-row uploads", repeating(lambda _: upload(api, large)))


if __name__ == "__main__":
    main()
