"""What a large CSV costs: the time to accept it and to preview it, and queries' latency meanwhile.

    python -m benchmarks.upload [--rows 10000000] [--runs 3] [--beside CHECKOUT [--millions 1 10]]

The service runs without a worker, so that no fit competes for the cores. Needs curl and Linux.
With --beside, an earlier release takes turns at accepting the CSV, or with --millions at jobs on generated
Parquet files. Those fit for one iteration, and the table has the time that they take outside the fit.
"""

import argparse
import http.client
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks import scaling
from rmfnl import Client
from tests.harness import Service, ok, planted

USERS_PER_RATING = 480_189 / 100_480_507  # Netflix's shape.
ITEMS = 17_770
BATCH = 1_000_000
QUERIES_PER_SECOND = 100
IDLE_SECONDS = 5
BRIEF_FIT = "?loss=l2&rank=8&regularization=10&bias_regularization=10&max_iterations=1"
RATINGS_ONLY = "&relevance=false&campaigns=off"


class Earlier(Service):
    """The service of another checkout, started as every release can be."""

    command = (sys.executable, "-P", "-m", "service")


def write_ratings(path: Path, rows: int) -> None:
    """Stars in no order, with skewed popularity, and a timestamp as in MovieLens."""
    random = np.random.default_rng(0)
    schema = pa.schema([(name, pa.int64()) for name in ("user", "item", "rating", "timestamp")])
    with pyarrow.csv.CSVWriter(path, schema) as writer:
        for start in range(0, rows, BATCH):
            count = min(BATCH, rows - start)
            columns = [
                rows * USERS_PER_RATING * random.random(count) ** 1.5,
                ITEMS * random.random(count) ** 2,
                random.integers(1, 6, count),
                random.integers(10**9, 2 * 10**9, count),
            ]
            writer.write(pa.table([column.astype(np.int64) for column in columns], schema=schema))


def time_pyarrow(path: Path) -> float:
    """Read the three columns on all cores, with ids as text, and number the ids."""
    types = {"user": pa.string(), "item": pa.string(), "rating": pa.float64()}
    began = time.perf_counter()
    table = pyarrow.csv.read_csv(
        path, convert_options=pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types))
    )
    for name in ("user", "item"):
        table[name].dictionary_encode()
    return time.perf_counter() - began


def write_equal_rows(path: Path, rows: int) -> None:
    """A small Parquet file that holds many rows."""
    same = pa.repeat(pa.scalar(1, pa.int8()), BATCH)
    batch = pa.table({"user": same, "item": same, "rating": same})
    with pyarrow.parquet.ParquetWriter(path, batch.schema) as writer:
        for _ in range(max(rows // BATCH, 1)):
            writer.write(batch)


def post(service: Service, path: Path, query: str = "") -> tuple[float, dict]:
    """From the first byte sent to the answer. By a 202, the ratings are sorted and safely on disk."""
    command = ["curl", "-sS", "--noproxy", "*", "-X", "POST", "-T", path, f"{service.url}/jobs{query}"]
    began = time.perf_counter()
    reply = subprocess.run(command, stdout=subprocess.PIPE, check=True)
    return time.perf_counter() - began, json.loads(reply.stdout)


def latencies(service: Service, job: str, until: Future) -> list[float]:
    """Seconds from when each query was due, so that a stall counts for all the queries that it delays."""
    connection = http.client.HTTPConnection("127.0.0.1", service.port)
    found: list[float] = []
    began = time.perf_counter()
    while not until.done():
        due = began + len(found) / QUERIES_PER_SECOND
        time.sleep(max(due - time.perf_counter(), 0))
        route = "predict?item=i1&" if len(found) % 2 else "recommend?"
        connection.request("GET", f"/jobs/{job}/{route}user=u{len(found) % 200}")
        reply = connection.getresponse()
        reply.read()
        assert reply.status == 200
        found.append(time.perf_counter() - due)
    connection.close()
    return found


def peak_megabytes(service: Service) -> float:
    status = Path(f"/proc/{service.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def measure(service: Service, job: str, path: Path, rows: int, runs: int) -> None:
    peer, ours, idle, busy = [], [], [], []
    with ThreadPoolExecutor(1) as pool:
        for _ in range(runs):
            peer.append(time_pyarrow(path))
            seconds, accepted = post(service, path)
            assert accepted["data"]["ratings"] + accepted["data"]["duplicates"] == rows, accepted
            ok(service.client.delete(f"/jobs/{accepted['id']}"))
            ours.append(seconds)
            idle += latencies(service, job, pool.submit(time.sleep, IDLE_SECONDS))
            busy += latencies(service, job, upload := pool.submit(post, service, path))
            ok(service.client.delete(f"/jobs/{upload.result()[1]['id']}"))
    print(f"{rows:,} rows, {path.stat().st_size / 1e6:,.0f} MB, {runs} runs\n")
    print("| Measure | With the upload | Beside | Ratio |\n|---|---|---|---|")
    mine, theirs = statistics.median(ours), statistics.median(peer)
    print(f"| POST to 202, median | {mine:.2f} s | pyarrow alone, {theirs:.2f} s | {mine / theirs:.2f} |")
    for percent in (50, 99):
        during, before = (1000 * np.percentile(each, percent) for each in (busy, idle))
        print(f"| Queries' p{percent} | {during:.1f} ms | idle, {before:.1f} ms | {during / before:.2f} |")


def time_preview(service: Service, path: Path) -> float:
    with Client(service.url) as client:
        return statistics.median(timeit.repeat(lambda: client.preview(path), number=1, repeat=7))


def accept(service: Service, path: Path) -> list[float]:
    seconds, job = post(service, path)
    assert "id" in job, job
    ok(service.client.delete(f"/jobs/{job['id']}"))
    return [seconds]


def outside_the_fit(service: Service, path: Path) -> list[float]:
    """Seconds until the 202, from there until the caller sees success but for the fit's own, and both."""
    began = time.perf_counter()
    accepted, job = post(service, path, BRIEF_FIT + RATINGS_ONLY * (type(service) is Service))
    job = service.wait(job["id"])
    outside = time.perf_counter() - began - job["result"]["fit_seconds"]
    ok(service.client.delete(f"/jobs/{job['id']}"))
    return [accepted, outside - accepted, outside]


def compare(folder: Path, checkout: Path, rows: int, millions: list[int], runs: int) -> None:
    path, role = folder / "upload", "serve" if millions else "api"
    lap = outside_the_fit if millions else accept
    parts = ["POST to 202", "Loading and publishing", "Both"] if millions else ["POST to 202"]
    env = {"PYTHONPATH": checkout.resolve()}
    with Service(folder / "now", role=role) as now, Earlier(folder, role=role, env=env) as earlier:
        scaling.write_ratings(path, 1)
        lap(now, path), lap(earlier, path)
        print("| Upload | Part | Now, s | Earlier, s | Ratio |\n|---|---|--:|--:|--:|")
        for size in millions or [rows]:
            (scaling.write_ratings if millions else write_ratings)(path, size)
            os.sync()  # Else the disk would be busy with this file during the first turn.
            laps = [[lap(service, path) for service in (now, earlier)] for _ in range(runs)]
            name = f"Parquet, {size}M" if millions else f"CSV, {rows:,} rows"
            for part, ours, theirs in zip(parts, *np.median(laps, axis=0), strict=True):
                print(f"| {name} | {part} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--beside", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--millions", type=int, nargs="+", default=[], choices=scaling.SHAPES)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, path = Path(name), Path(name, "upload")
        if arguments.beside:
            compare(folder, arguments.beside, arguments.rows, arguments.millions, arguments.runs)
            return
        with Service(folder / "fitting") as fitting:
            job = fitting.fit(planted())["id"]
            fitting.copy_job(job, folder / "data")
        with Service(folder, role="api") as service:
            write_ratings(path, 100_000)
            time_pyarrow(path), post(service, path), service.get(f"/jobs/{job}/recommend", user="u0")
            write_ratings(path, 20_000)
            small = time_preview(service, path)
            write_ratings(path, arguments.rows)
            resting = peak_megabytes(service)
            measure(service, job, path, arguments.rows, arguments.runs)
            peak = peak_megabytes(service)
            print(f"| API's peak memory | {peak:,.0f} MB | idle, {resting:,.0f} MB | {peak / resting:.2f} |")
            large = time_preview(service, path)
            print(f"| Preview | {large:.2f} s | 20,000 rows, {small:.2f} s | {large / small:.2f} |")
            write_equal_rows(path, equal := 20 * arguments.rows)
            seconds, answer = post(service, path)
            print(f"\nParquet of {equal:,} equal rows in {path.stat().st_size / 1e6:.1f} MB: {seconds:.2f} s")
            print(f"{answer.get('detail', 'Accepted.')} The API's peak: {peak_megabytes(service):,.0f} MB")


if __name__ == "__main__":
    main()
