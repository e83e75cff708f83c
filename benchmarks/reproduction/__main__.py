"""Repeat the papers' experiments: python -m benchmarks.reproduction DATA [EXPERIMENT ...]"""

import argparse
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.reproduction import relaxed, rmfnl, schatten

EXPERIMENTS = {**rmfnl.EXPERIMENTS, **relaxed.EXPERIMENTS, **schatten.EXPERIMENTS}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reproduction", description=__doc__)
    parser.add_argument("data", type=Path, help="the data directory that docs/benchmarks.md describes")
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}; all by default")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.experiments) - set(EXPERIMENTS):
        parser.error(f"there is no experiment named {min(unknown)}")
    for name in options.experiments or EXPERIMENTS:
        began = time.process_time()
        with threadpool_limits(1):
            table = EXPERIMENTS[name].table(options.data, options.seeds)
        print(f"## {name} ({time.process_time() - began:.0f} CPU seconds)\n\n{table}\n", flush=True)


if __name__ == "__main__":
    main()
