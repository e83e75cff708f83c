"""What jobs cost beside the same jobs on an earlier checkout, through two real services that take turns."""

import argparse
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.datasets import read, split
from benchmarks.scaling import write_ratings
from tests.harness import Service, ok, planted

RATINGS_ONLY = {"relevance": False, "campaigns": "off"}


def run(service: Service, path: Path, settings: dict) -> dict:
    """Return a job's result, with the seconds from its POST to its end as `job_seconds`."""
    began = time.perf_counter()
    job = ok(service.client.post("/jobs", params=settings, content=path.read_bytes()))
    while job["status"] in ("queued", "running"):
        job = service.get(f"/jobs/{job['id']}", wait=30)
    taken = time.perf_counter() - began
    if job["status"] != "succeeded":
        raise SystemExit(job["error"])
    ok(service.client.delete(f"/jobs/{job['id']}"))
    return job["result"] | {"job_seconds": taken}


def compare(now: Service, earlier: Service, path: Path, rounds: int) -> None:
    chosen = run(earlier, path, {})["settings"]
    complete = {name: value for name, value in chosen.items() if value is not None}
    cases = {
        "a whole default job": ({}, {}, "job_seconds"),
        "the rating fit with no settings": (RATINGS_ONLY, {}, "fit_seconds"),
        "the rating fit with the earlier one's settings": (complete | RATINGS_ONLY, complete, "fit_seconds"),
    }
    for name, (own, theirs, field) in cases.items():
        laps = [(run(now, path, own)[field], run(earlier, path, theirs)[field]) for _ in range(rounds)]
        times = [median(column) for column in zip(*laps, strict=True)]
        print(f"| {path.stem} | {name} | {times[0]:.2f} | {times[1]:.2f} | {times[0] / times[1]:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("checkout", type=Path, help="a checkout of the earlier release")
    parser.add_argument("--millions", type=int, nargs="*", default=[1, 10], help="generated sets to add")
    arguments = parser.parse_args()
    elsewhere = {"PYTHONPATH": arguments.checkout.resolve(), "PYTHONSAFEPATH": 1}
    with (
        tempfile.TemporaryDirectory() as folder,
        Service(Path(folder, "now")) as now,
        Service(Path(folder, "earlier"), env=elsewhere) as earlier,
    ):
        for service in (now, earlier):
            service.fit(planted())
        print("| ratings | what | now, s | earlier, s | ratio |")
        path = Path(folder, "ml-1m.csv")
        np.savetxt(path, split(read(arguments.data, "ml-1m")).train, "%d", ",")
        compare(now, earlier, path, rounds=5)
        for millions in arguments.millions:
            path = Path(folder, f"{millions}M.parquet")
            write_ratings(path, millions)
            compare(now, earlier, path, rounds=3 if millions < 10 else 1)


if __name__ == "__main__":
    main()
