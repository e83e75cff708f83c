"""How long the service takes to accept a large CSV, beside pyarrow alone reading it and encoding its ids.

    python -m benchmarks.upload [--rows 10000000] [--runs 3]

The service runs without a worker, so that no fit competes for the cores. Needs curl.
"""

import argparse
import json
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from service.cli.demo import local_service

USERS_PER_RATING = 480_189 / 100_480_507  # Netflix's shape.
ITEMS = 17_770
BATCH = 1_000_000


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


def time_service(url: str, path: Path, rows: int) -> float:
    """From the first byte sent to the 202, by which the ratings are sorted and safely on disk."""
    command = ["curl", "-sS", "--fail-with-body", "--noproxy", "*", "-X", "POST", "-T", path, f"{url}/jobs"]
    began = time.perf_counter()
    reply = subprocess.run(command, stdout=subprocess.PIPE, check=True)
    seconds = time.perf_counter() - began
    data = json.loads(reply.stdout)["data"]
    assert data["ratings"] + data["duplicates"] == rows, data
    return seconds


def peak_memory(pid: int) -> int:
    """The highest resident size that any child of a process has reached, in bytes."""
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    statuses = (Path(f"/proc/{child}/status").read_text() for child in children)
    return 1024 * max(int(status.partition("VmHWM:")[2].split()[0]) for status in statuses)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, local_service(workers=0) as (url, pid):
        path = Path(folder, "ratings.csv")
        write_ratings(path, 1000)
        time_pyarrow(path), time_service(url, path, 1000)
        write_ratings(path, arguments.rows)
        runs = [(time_pyarrow(path), time_service(url, path, arguments.rows)) for _ in range(arguments.runs)]
        peer, ours = map(statistics.median, zip(*runs, strict=True))
        print(f"{arguments.rows:,} rows, {path.stat().st_size / 1e6:,.0f} MB, median of {len(runs)}")
        print(f"pyarrow alone  {peer:6.2f} s")
        print(f"POST to 202    {ours:6.2f} s, {ours / peer:.2f} times as long")
        print(f"API's peak memory {peak_memory(pid) / 1e6:,.0f} MB")


if __name__ == "__main__":
    main()
