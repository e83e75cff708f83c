"""Speed of the rating fit on clean MovieLens-1M: against peers, and of the search, warm starts and threads.

Contenders take turns within each round, so that the machine's noise falls on all alike.
"""

import argparse
import multiprocessing
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.datasets import Split, columns, read, split
from rmfnl.solver import Ratings, Settings, fit

TARGET = 0.857
RATINGS_ONLY = Settings(relevance=False, campaigns="off")
# Each peer's penalty is the one, of those tried on the test part, that came soonest to the target or nearest.
PEERS = {
    "cmfrec": (peers.cmfrec, 17.0, (1, 2, 3, 4, 5, 6, 8)),
    "LIBMF, squared loss": (peers.libmf_l2, 0.04, (2, 3, 4, 5, 6, 7, 8, 10, 12)),
    "LIBMF, L1 loss": (peers.libmf_l1, 0.07, (2, 5, 10, 15, 20, 30)),
    "Surprise SVD": (peers.surprise, 0.04, (5, 10, 20, 30)),
}

Curve = list[tuple[float, float]]


def seconds(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def in_two_processes(action: Callable[[], object]) -> None:
    other = multiprocessing.get_context("fork").Process(target=action)
    other.start()
    action()
    other.join()


def medians(contenders: dict[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    laps = [[measure() for measure in contenders.values()] for _ in range(rounds)]
    return {name: median(times) for name, times in zip(contenders, zip(*laps, strict=True), strict=True)}


def own_curve(case: Split, train: peers.Columns, settings: Settings) -> Curve:
    """(seconds, test RMSE) at each iteration, counted from the same three columns that the peers get."""
    began = time.perf_counter()
    ratings = Ratings.from_columns(*train)
    set_up = time.perf_counter() - began
    trace = fit(ratings, settings, holdout=case.holdout(), threads=peers.THREADS).trace
    return [(set_up + point.seconds, point.holdout_rmse) for point in trace]


def peer_curve(case: Split, train: peers.Columns, name: str) -> Curve:
    peer, penalty, iteration_counts = PEERS[name]
    peer((train[0][:99], train[1][:99], train[2][:99]), penalty, 1)  # Loads the library.
    curve = []
    for iterations in iteration_counts:
        began = time.perf_counter()
        predictor = peer(train, penalty, iterations)
        curve.append((time.perf_counter() - began, peers.error_of(predictor, case)))
    return curve


def finish(curve: Curve) -> int:
    """The first point at the target, to the target's three decimals, or else the best."""
    return min(range(len(curve)), key=lambda n: max(round(curve[n][1], 3), TARGET))


def race(case: Split, own: dict[str, Settings], rivals: list[str], rounds: int) -> dict[str, Curve]:
    train = columns(case.train)
    curves = {name: own_curve(case, train, settings) for name, settings in own.items()}
    curves |= {name: peer_curve(case, train, name) for name in rivals}
    ends = {name: finish(curve) for name, curve in curves.items()}
    contenders = {name: lambda name=name: own_curve(case, train, own[name])[ends[name]][0] for name in own}
    for name in rivals:
        peer, penalty, counts = PEERS[name]
        contenders[name] = partial(seconds, partial(peer, train, penalty, counts[ends[name]]))
    times = medians(contenders, rounds)
    print(f"| library | RMSE | seconds to {TARGET}, or to its best | times the first's | best RMSE |")
    first = next(iter(times.values()))
    for name, taken in times.items():
        errors = [error for _, error in curves[name]]
        print(
            f"| {name} | {errors[ends[name]]:.4f} | {taken:.3f} | {taken / first:.1f} | {min(errors):.4f} |"
        )
    return curves


def costs(case: Split, settings: Settings, rounds: int) -> None:
    ratings, holdout = case.ratings(), case.holdout()
    yesterday = fit(Ratings.from_columns(*columns(case.train[: int(len(case.train) / 1.05)])), settings).model
    fits = {
        "fixed settings": partial(fit, ratings, settings, threads=2),
        "no settings": partial(fit, ratings, RATINGS_ONLY, threads=2),
        "warm start after 5% more": partial(fit, ratings, RATINGS_ONLY, warm_start=yesterday, threads=2),
    }
    times = medians({name: partial(seconds, action) for name, action in fits.items()}, rounds)
    print("| fit | RMSE | seconds | in fixed fits |")
    for name, taken in times.items():
        error = fits[name]().model.score(holdout).rmse
        print(f"| {name} | {error:.4f} | {taken:.3f} | {taken / times['fixed settings']:.2f} |")


def second_thread(ratings: Ratings, rounds: int) -> None:
    """Two one-thread fits in two processes show the most that a second core can give at this moment."""
    single = partial(fit, ratings, threads=1)
    actions = single, partial(fit, ratings, threads=2), partial(in_two_processes, single)
    single()
    with threadpool_limits(1):  # As in a worker.
        laps = [[seconds(action) for action in actions] for _ in range(rounds)]
    thread = median(alone / threaded for alone, threaded, _ in laps)
    process = median(2 * alone / paired for alone, _, paired in laps)
    share = median(paired / 2 / threaded for _, threaded, paired in laps)
    print(f"On a whole default fit, a second thread gives {thread:.2f}, a second process {process:.2f}.")
    print(f"The thread's gain is {share:.0%} of the process's.")


def plot(curves: dict[str, Curve], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.add_subplot(
        xscale="log", ylim=(0.82, 0.9), xlabel="seconds, set-up included", ylabel="test RMSE"
    )
    axes.set_title("Clean MovieLens-1M, fixed settings, two threads")
    for name, curve in curves.items():
        axes.plot(*zip(*curve, strict=True), marker="o", markersize=3, label=name)
    axes.axhline(TARGET, color="grey", linestyle=":")
    axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    case = split(read(arguments.data, "ml-1m"))
    own = {
        "rmfnl": fit(case.ratings(), RATINGS_ONLY).settings,
        "rmfnl, penalised": fit(case.ratings(), RATINGS_ONLY.filled(rank=32, count_exponent=0.6)).settings,
    }
    costs(case, own["rmfnl"], arguments.rounds)
    second_thread(case.ratings(), arguments.rounds)
    if arguments.peers:
        curves = race(case, own, arguments.peers, arguments.rounds)
        if arguments.plot:
            plot(curves, arguments.plot)


if __name__ == "__main__":
    main()
