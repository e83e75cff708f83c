"""Whether the inner loops are vectorised, and how near they come to one x86-64 core's limits."""

import argparse
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np

from benchmarks.datasets import read, split
from rmfnl.solver import Ratings, Settings, fit
from rmfnl.solver.data.units import robust_units
from rmfnl.solver.kernels import alternating, dual, variational
from rmfnl.solver.kernels.arrays import LANES, factor_matrix
from rmfnl.solver.kernels.simd import address, load, splat, total
from rmfnl.solver.kernels.threads import Pool
from rmfnl.solver.methods.variational import begin, relative_loss
from rmfnl.solver.objective.cells import Cells
from rmfnl.solver.objective.problem import Problem
from rmfnl.solver.optimize.alternating import alternate
from rmfnl.solver.optimize.coordinate import Ascent
from rmfnl.solver.optimize.starts import continued_start
from rmfnl.solver.optimize.surrogate import Surrogate
from rmfnl.solver.variational.descent import Descent
from rmfnl.solver.variational.features import ROUNDS
from rmfnl.solver.variational.layout import Layout
from rmfnl.solver.variational.scales import Scales

RANK = 32


@numba.njit
def multiply_adds(count: int, x: float) -> float:
    """Ten independent chains, which is enough to hide the instruction's latency."""
    a, b, c, d, e = splat(1), splat(2), splat(3), splat(4), splat(5)
    f, g, h, i, j = splat(6), splat(7), splat(8), splat(9), splat(10)
    for _ in range(count):
        a, b, c, d, e = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x
        f, g, h, i, j = f * x + x, g * x + x, h * x + x, i * x + x, j * x + x
    return total(a + b + c + d + e + f + g + h + i + j)


@numba.njit
def read_rows(matrix: np.ndarray, rows: np.ndarray) -> float:
    """Read rows of 32 floats, and do as little else as possible."""
    a = b = c = d = splat(0)
    for row in rows:
        start, first = address(matrix), row * RANK
        a, b = a + load(start, first), b + load(start, first + 8)
        c, d = c + load(start, first + 16), d + load(start, first + 24)
    return total(a + b + c + d)


def quickest(actions: dict[str, Callable[[], object]]) -> dict[str, float]:
    """The least time of each over 40 turns: a limit is about the machine, not its other tenants."""
    times = dict.fromkeys(actions, np.inf)
    for name, action in [*actions.items()] * 40:
        began = time.perf_counter()
        action()
        times[name] = min(times[name], time.perf_counter() - began)
    return times


def vector_share(kernel: Any) -> str:
    """Compile again, since numba cannot show cached code."""
    options = {name: kernel.targetoptions[name] for name in ("fastmath", "error_model")}
    fresh = numba.njit(kernel.signatures[0], **options)(kernel.py_func)
    found = re.findall(r"vfn?m(?:add|sub)\d+(ps|ss)\s(.*)", fresh.inspect_asm(fresh.signatures[0]))
    wide = sum(kind == "ps" and "mm" in operands and "xmm" not in operands for kind, operands in found)
    return f"{wide} of its {len(found)} float32 multiply-add instructions are eight lanes wide or more"


def variational_iterates(ratings: Ratings) -> Iterator[float]:
    """Thirty factors and the two biases make rows as wide as the other kernels'."""
    random = np.random.default_rng(0)
    layout = Layout(ratings, Scales.of(ratings, "common", centred=True), Pool())
    descent = Descent(layout, RANK - 2, biases=True)
    loss = relative_loss(Settings(loss="lsp", relative_smoothing=3, relative_theta=8))
    list(begin(descent, loss, RANK - 2, random, ROUNDS))
    return descent.iterate(loss)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    ratings = split(read(parser.parse_args().data, "ml-1m")).ratings()
    model = fit(ratings, Settings(rank=RANK, count_exponent=0.6, relevance=False)).model
    beliefs = variational_iterates(ratings)
    cells = Cells.of(ratings, robust_units(ratings.values, centred=True), Pool())
    problem, factors = (
        Problem(cells, model.objective),
        continued_start(cells, RANK, ratings, model, biases=True),
    )
    point = problem.evaluate(factors.copy())
    surrogate, duals = (
        Surrogate(problem, point, *cells.margins(point.slopes)),
        np.zeros(len(cells), np.float32),
    )
    ascent = Ascent(surrogate, duals)
    iterates, users = alternate(problem, factors), factor_matrix(cells.shape[0], RANK)
    times = quickest(
        {
            "arithmetic": lambda: multiply_adds(10**6, 0.5),
            "rows": lambda: (
                read_rows(factors.items, cells.by_user.columns),
                read_rows(users, cells.by_item.columns),
            ),
            "variational": lambda: next(beliefs),
            "alternation": lambda: next(iterates),
            "sweep": ascent.sweep,
        }
    )
    peak, visit = 2 * 10 * LANES * 1e6 / times["arithmetic"], times["rows"] / 2
    print(f"Peak {peak / 1e9:.0f} GFLOP/s; reading rows {4 * RANK * len(cells) / visit / 1e9:.0f} GB/s.")
    # Multiply-adds of whole rows, and visits to a partner's row, for each rating.
    for name, products, visits in (("variational", 20, 14), ("alternation", 10, 6), ("sweep", 4, 2)):
        taken = times[name]
        print(
            f"{name}: {1e9 * taken / len(cells):.1f} ns a rating,",
            f"{2 * RANK * products * len(cells) / taken / peak:.0%} of peak arithmetic,",
            f"{visits * visit / taken:.0%} of the rate of only reading the rows",
        )
    for kernel in (variational.refit_beliefs, alternating.refit_rows, dual.sweep_duals):
        print(f"{kernel.__name__}: {vector_share(kernel)}")


if __name__ == "__main__":
    main()
