"""A default job beside the same job on an earlier release, through two real services that take turns.

    python -m benchmarks.releases DATA CHECKOUT [--millions 1 10 100] [--seeds 3]

LIBMF fits the same ratings in the same run. Needs curl and Linux.
"""

import argparse
import csv
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks import peers
from benchmarks.datasets import Split, columns, read, split
from benchmarks.ranking import LENGTH, Case
from benchmarks.scaling import peak_bytes, write_ratings
from benchmarks.upload import Earlier, post
from tests.harness import Service, ok, planted

REAL_SETS = ("filmtrust", "ml-100k", "movietweetings", "ml-1m", "jester")
LIBMF_EPOCHS = 20


def finish(service: Service, path: Path) -> tuple[dict, float, int]:
    """Return a job, the seconds from its POST to its end, and the worker's peak memory."""
    began, peak = time.perf_counter(), 0
    _, job = post(service, path)
    while job["status"] in ("queued", "running"):
        job, peak = service.get(f"/jobs/{job['id']}", wait=0.5), max(peak, peak_bytes(service))
    if job["status"] != "succeeded":
        raise SystemExit(job["error"])
    return job, time.perf_counter() - began, peak


def cost(service: Service, path: Path) -> tuple[float, float]:
    job, seconds, peak = finish(service, path)
    ok(service.client.delete(f"/jobs/{job['id']}"))
    os.sync()  # Else the disk would be busy during the other's turn.
    return seconds, peak / 1e6


def compare_costs(services: list[Service], path: Path, train: peers.Columns, rounds: int) -> None:
    os.sync()
    laps = np.array([[cost(service, path) for service in services] for _ in range(rounds)])
    began = time.perf_counter()
    peers.libmf_l2(train, 0.04, LIBMF_EPOCHS)
    libmf = time.perf_counter() - began
    (now, earlier), peaks = np.median(laps[..., 0], axis=0), laps[..., 1].max(axis=0)
    ratio = np.median(laps[:, 0, 0] / laps[:, 1, 0])
    times = " | ".join(f"{each:.2f}" for each in (now, earlier, ratio, libmf))
    print(f"| {path.stem} | {times} | {peaks[0]:.0f} | {peaks[1]:.0f} |", flush=True)


def scores(service: Service, path: Path, case: Split) -> tuple[float, float]:
    """Return the test RMSE, and the NDCG@10 of the lists by relevance."""
    job, lists = finish(service, path)[0]["id"], Case(case)
    predictions = []
    for pairs in np.array_split(case.test[:, :2].astype(int), len(case.test) // 5000 + 1):
        found = ok(service.client.post(f"/jobs/{job}/predict", json={"pairs": pairs.tolist()}))
        predictions += [each["prediction"] for each in found["predictions"]]
    query = {"format": "csv", "by": "relevance", "n": LENGTH}
    rows = list(csv.DictReader(service.client.get(f"/jobs/{job}/recommendations", params=query).iter_lines()))
    ok(service.client.delete(f"/jobs/{job}"))
    users, items = (
        ids.numbers(row[name] for row in rows)
        for name, ids in (("user", lists.ratings.users), ("item", lists.ratings.items))
    )
    # A list that is short is filled with one of the user's own items, which is never a hit.
    listed = np.repeat(lists.ratings.item_numbers[lists.ratings.starts[:-1], None], LENGTH, axis=1)
    listed[users, [int(row["rank"]) - 1 for row in rows]] = items
    return case.rmse(np.array(predictions)), lists.measure(listed).ndcg


def compare_answers(services: list[Service], path: Path, table: np.ndarray, seeds: int) -> None:
    laps = []
    for seed in range(seeds):
        case = split(table, seed=seed)
        np.savetxt(path, case.train, ("%d", "%d", "%g"), ",")
        laps.append([scores(service, path, case) for service in services])
    now, earlier = np.mean(laps, axis=0)
    cells = (f"{ours:.4f} | {ours / theirs - 1:+.2%}" for ours, theirs in zip(now, earlier, strict=True))
    print(f"| {path.stem} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("checkout", type=Path, help="a checkout of the earlier release")
    parser.add_argument("--millions", type=int, nargs="*", default=[1, 10], help="generated sets to add")
    parser.add_argument("--seeds", type=int, default=3, help="splits of each public set to score")
    arguments = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        Service(Path(folder, "now")) as now,
        Earlier(Path(folder, "earlier"), env={"PYTHONPATH": arguments.checkout.resolve()}) as earlier,
    ):
        services, path = [now, earlier], Path(folder, "ml-1m.csv")
        np.savetxt(path, train := split(read(arguments.data, "ml-1m")).train, "%d", ",")
        for service in services:  # Whatever is compiled in the background has been by the end of these.
            service.fit(planted()), cost(service, path), cost(service, path)
        print("| Ratings | Now, s | Earlier, s | Ratio | LIBMF, s | Peak now, MB | Earlier, MB |")
        compare_costs(services, path, columns(train), rounds=11)
        for millions in arguments.millions:
            write_ratings(path := Path(folder, f"{millions}M.parquet"), millions)
            cells = tuple(column.to_numpy() for column in pq.read_table(path).columns)
            compare_costs(services, path, cells, rounds={1: 11, 10: 5, 100: 1}[millions])
        print("| Ratings | RMSE | Change | NDCG@10 | Change |")
        for name in REAL_SETS if arguments.seeds else ():
            compare_answers(
                services, Path(folder, f"{name}.csv"), read(arguments.data, name), arguments.seeds
            )


if __name__ == "__main__":
    main()
