"""The rating fit with no settings beside myFM, a Bayesian factorization that also reads the pattern."""

import argparse
import time
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks import peers
from benchmarks.accuracy import constant_error, own_error
from benchmarks.datasets import DAMAGES, columns, read, split
from benchmarks.speed import seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--sets", nargs="+", default=["filmtrust", "ml-100k", "ml-1m"])
    parser.add_argument("--damage", default="clean", choices=DAMAGES)
    parser.add_argument("--sweeps", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("| data | constant | rmfnl | myFM | rmfnl, s | myFM, s | times sooner |")
    for name in arguments.sets:
        case = split(read(arguments.data, name), arguments.damage, arguments.seed)
        error = own_error(case)
        own = median(seconds(partial(own_error, case)) for _ in range(5))
        began = time.perf_counter()
        predictor = peers.myfm(columns(case.train), arguments.sweeps)
        theirs = time.perf_counter() - began
        print(
            f"| {name} | {constant_error(case):.4f} | {error:.4f} | {peers.error_of(predictor, case):.4f} |",
            f"{own:.2f} | {theirs:.0f} | {theirs / own:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
