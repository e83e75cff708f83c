"""A default job's time and the worker's peak memory as ratings grow, through a real service (Linux only)."""

import argparse
import tempfile
import time
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from statistics import median

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from tests.harness import Service, ok, planted

# Millions of ratings: users and items, after MovieLens-1M, MovieLens-10M and Netflix.
SHAPES = {1: (6_040, 3_706), 10: (69_878, 10_677), 100: (480_189, 17_770)}
# The search for campaigns adds nothing to the trace, so its time counts under `search`.
STAGES = ("search", "relevance", "start", "fit")
USERS_AT_ONCE = 3000
SPARSE = (50_000, 300_000)


def write_ratings(path: Path, millions: int) -> None:
    """Stars from 24 fading factors and noise, with log-normal activity and popularity."""
    random, (users, items) = np.random.default_rng(0), SHAPES[millions]
    activity, popularity = random.lognormal(0, 1, users), random.lognormal(0, 1.6, items).cumsum()
    fading = np.arange(1, 25) ** -0.25
    left, right = (
        (0.55 * fading * random.normal(size=(size, 24))).astype(np.float32) for size in (users, items)
    )
    schema = pa.schema({"user": pa.int32(), "item": pa.int32(), "rating": pa.int8()})
    with pq.ParquetWriter(path, schema) as writer:
        for some in np.array_split(np.arange(users), users // USERS_AT_ONCE):
            wanted = round(millions * 1e6 * activity[some].sum() / activity.sum())
            drawn = np.repeat(some, random.multinomial(2 * wanted, activity[some] / activity[some].sum()))
            cells = np.sort(
                drawn * items + popularity.searchsorted(popularity[-1] * random.random(len(drawn)))
            )
            user, item = np.divmod(random.permutation(cells[np.diff(cells, prepend=-1) > 0])[:wanted], items)
            stars = 3.5 + np.einsum("tk,tk->t", left[user], right[item]) + random.normal(0, 0.7, len(user))
            writer.write_table(pa.table([user, item, stars.round().clip(1, 5)], schema=schema))


def write_sparse_ratings(path: Path, users: int, items: int) -> None:
    """A million stars from biases and noise, in which every user and every item has some."""
    random = np.random.default_rng(0)
    user, item = (random.permutation(np.arange(10**6) % size) for size in (users, items))
    means = random.normal(3, 0.5, users)[user] + random.normal(0, 0.5, items)[item]
    pq.write_table(
        pa.table({"user": user, "item": item, "rating": random.normal(means, 0.7).round().clip(1, 5)}), path
    )


def cost_of_ids(service: Service, path: Path) -> None:
    """Print the rise in the peak for each further user or item, with the number of ratings held fixed."""
    for name, shapes in (("user", [(n, 5000) for n in SPARSE]), ("item", [(5000, n) for n in SPARSE])):
        peaks = []
        for shape in shapes:
            write_sparse_ratings(path, *shape)
            peaks.append(run(service, path)["peak"])
        print(f"Each {name} takes {(peaks[1] - peaks[0]) / (SPARSE[1] - SPARSE[0]):.0f} bytes.", flush=True)


def peak_bytes(service: Service) -> int:
    """The most that any worker process or its child has had resident, mapped files included."""
    peaks = [0]
    for process in psutil.Process(service.process.pid).children(recursive=True):
        with suppress(psutil.Error, OSError, IndexError):
            if "worker" in process.cmdline():
                peaks.append(
                    1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
                )
    return max(peaks)


def run(service: Service, path: Path) -> dict[str, float]:
    began, peak = time.perf_counter(), 0
    with path.open("rb") as body:
        job = ok(service.client.post("/jobs", content=body))
    accepted = time.perf_counter() - began
    while job["status"] in ("queued", "running"):
        job, peak = service.get(f"/jobs/{job['id']}", wait=0.1), max(peak, peak_bytes(service))
    if job["status"] != "succeeded":
        raise SystemExit(job["error"])
    whole = time.perf_counter() - began
    trace = service.get(f"/jobs/{job['id']}/trace")["trace"]
    stages = dict.fromkeys(STAGES, 0.0)
    for before, point in pairwise([{"seconds": 0.0}, *trace]):
        stages[point["stage"]] += point["seconds"] - before["seconds"]
    ok(service.client.delete(f"/jobs/{job['id']}"))
    return stages | {"ratings": job["data"]["ratings"], "upload": accepted, "whole": whole, "peak": peak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, nargs="*", default=[1, 10], choices=SHAPES)
    arguments = parser.parse_args()
    parts = ("upload", *STAGES, "whole")
    with tempfile.TemporaryDirectory() as folder, Service(folder) as service:
        service.fit(planted())
        base, path = peak_bytes(service), Path(folder, "ratings.parquet")
        print(f"An idle worker holds {base / 1e6:.0f} MB.")
        cost_of_ids(service, path)
        print("| ratings |", " | ".join(f"{part}, s" for part in parts), "| peak, MB | bytes a rating |")
        for millions in arguments.millions:
            write_ratings(path, millions)
            runs = [run(service, path) for _ in range(3 if millions < 100 else 1)]
            ratings, peak = runs[0]["ratings"], max(each["peak"] for each in runs)
            times = " | ".join(f"{median(each[part] for each in runs):.2f}" for part in parts)
            print(f"| {ratings:,} | {times} | {peak / 1e6:.0f} | {(peak - base) / ratings:.0f} |", flush=True)


if __name__ == "__main__":
    main()
