"""How soon new ratings are live, and what a chain of updates costs: python -m benchmarks.updates DATA."""

import argparse
import io
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.datasets import Split, read, split
from tests.harness import Service, ok

BATCH = 100
TARGET = 1 / 3
NAME = "shop"


class Timed(NamedTuple):
    """Seconds from the start of the upload to the first list under the name."""

    seconds: float
    job: dict[str, Any]


def as_csv(rows: np.ndarray) -> bytes:
    text = io.BytesIO()
    np.savetxt(text, rows, "%d,%d,%g", header="user,item,rating", comments="")
    return text.getvalue()


def until_live(service: Service, rows: np.ndarray, **settings: str) -> Timed:
    body = as_csv(rows)
    start = time.perf_counter()
    job = service.run(body, **settings)
    service.get(f"/models/{settings['promote']}/recommend", user=int(rows[0, 0]), by="relevance")
    seconds = time.perf_counter() - start
    if not job["promotion"]["promoted"]:
        raise SystemExit(f"A sound job was refused: {job['promotion']['reasons']}")
    return Timed(seconds, job)


def report(label: str, runs: list[Timed], colds: list[Timed]) -> float:
    median = statistics.median(run.seconds for run in runs)
    ratio = median / statistics.median(run.seconds for run in colds)
    fit = statistics.median(run.job["result"]["fit_seconds"] for run in runs)
    slowest = max(run.seconds for run in runs)
    print(f"| {label} | {median:.3f} | {slowest:.3f} | {fit:.3f} | {len(runs)} | {ratio:.2f} |")
    return ratio


def compare_times(service: Service, table: np.ndarray, repeats: int) -> float:
    """Each cold job takes a new name, so that it does not pay for a comparison as the updates do."""
    table = np.random.default_rng(0).permutation(table)
    batches, base = np.split(table[: 3 * repeats * BATCH], 3 * repeats), table[3 * repeats * BATCH :]
    colds, updates = [], []
    for number in range(repeats):
        colds.append(until_live(service, base, promote=f"{NAME}-{number}"))
        for batch in batches[3 * number : 3 * number + 3]:
            updates.append(until_live(service, batch, base=f"{NAME}-0", promote=f"{NAME}-0"))
    if updates[-1].job["data"]["ratings"] != len(table):
        raise SystemExit("The updates lost ratings.")
    print("| Until live | Median, s | Slowest, s | Median fit, s | Runs | Ratio |\n|---|---|---|---|---|---|")
    report("Cold default job", colds, colds)
    return report(f"{BATCH} new ratings", updates, colds)


def rmse(service: Service, job: dict[str, Any], case: Split) -> float:
    pairs = case.test[:, :2].astype(int).tolist()
    answer = ok(service.client.post(f"/jobs/{job['id']}/predict", json={"pairs": pairs}))
    return case.rmse(np.array([each["prediction"] for each in answer["predictions"]]))


def compare_errors(service: Service, case: Split) -> None:
    """Grow a model from two fifths of the ratings by twentieths, beside cold fits of the same ratings."""
    parts = np.array_split(np.random.default_rng(0).permutation(case.train), 20)
    first = until_live(service, np.vstack(parts[:8]), promote=NAME).job
    print(f"Never updated: RMSE {rmse(service, first, case):.4f}\n")
    print("| Share of the ratings | Retuned | RMSE of the chain | RMSE of a cold fit |\n|---|---|---|---|")
    for count in range(9, 21):
        job = until_live(service, parts[count - 1], base=NAME, promote=NAME).job
        if count in (12, 13, 19, 20):  # Just before and after each retuning.
            cold = service.run(as_csv(np.vstack(parts[:count])))
            errors = f"{rmse(service, job, case):.4f} | {rmse(service, cold, case):.4f}"
            print(f"| {count / 20:.0%} | {'yes' if job['changes']['retuned'] else 'no'} | {errors} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a directory that holds ml-100k and ml-1m")
    parser.add_argument("--quick", action="store_true", help="time MovieLens-100K once, with no target")
    options = parser.parse_args()
    name, repeats = ("ml-100k", 1) if options.quick else ("ml-1m", 3)
    with tempfile.TemporaryDirectory() as directory, Service(directory) as service:
        service.fit(promote="warm-up")
        ratio = compare_times(service, read(options.data, name), repeats)
        print(f"\nOn {name}, an update takes {ratio:.2f} of the time of a cold job.\n")
        if not options.quick:
            compare_errors(service, split(read(options.data, "ml-100k")))
    if ratio > TARGET and not options.quick:
        raise SystemExit(f"That is above the target of {TARGET:.2f}.")


if __name__ == "__main__":
    main()
