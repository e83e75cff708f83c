"""Seconds from `rmfnl serve` to its first answers, with no compiled kernels and then with them.

python -m benchmarks.first_start
"""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

from tests.harness import Service, planted

STEPS = ("/health answers", "A job is accepted", "The first prediction", "The first list")


def slowest_health(service, done):
    """A compiler on the event loop would show here."""
    slowest = 0.0
    while not done.wait(0.05):
        began = time.perf_counter()
        service.get("/health")
        slowest = max(slowest, time.perf_counter() - began)
    return slowest


def steps(service, body):
    """Yield after each of `STEPS`."""
    service.get("/health")
    yield
    job_id = service.submit(body)["id"]
    yield
    service.wait(job_id)
    service.get(f"/jobs/{job_id}/predict", user="u1", item="i1")
    yield
    service.get(f"/jobs/{job_id}/recommend", user="u1", by="relevance")
    yield


def start(directory):
    body = "".join(f"{user},{item},{round(rating)}\n" for user, item, rating in planted()).encode()
    caches = {"NUMBA_CACHE_DIR": directory / "kernels", "XDG_CACHE_HOME": directory / "home"}
    service = Service(directory, env=caches)
    done = Event()
    began = time.perf_counter()
    with service, ThreadPoolExecutor() as pool:
        health = pool.submit(slowest_health, service, done)
        try:
            seconds = [time.perf_counter() - began for _ in steps(service, body)]
        finally:
            done.set()
        figures = [*seconds, health.result()]
        for settings in ({"init": "spectral"}, {"init": "greedy"}, {"ordered": True}):
            service.fit(**settings)  # So that the next start finds the other kernels too.
    return figures


def main():
    with tempfile.TemporaryDirectory() as directory:
        first, later = (start(Path(directory)) for _ in range(2))
    print("| Seconds from the command | First start | Later start |\n|---|---|---|")
    for name, *figures in zip((*STEPS, "The slowest /health meanwhile"), first, later, strict=True):
        print(f"| {name} | {figures[0]:.2f} | {figures[1]:.2f} |")


if __name__ == "__main__":
    main()
