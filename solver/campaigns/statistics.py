"""Upper bounds on tail probabilities, as logarithms."""

import math

from rmfnl.solver.kernels.compiling import kernel


@kernel
def log_choose(n: float, k: float) -> float:
    """Return the logarithm of the binomial coefficient."""
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


@kernel
def log_chance(hits: float, size: float, all_hits: float, total: float) -> float:
    """Bound the log chance that a random `size` of `total` ratings hold `hits` or more of `all_hits`.

    The hypergeometric tail's terms fall ever faster, so a geometric series from the first two is above it.
    """
    x, m, k, n = hits, size, all_hits, total
    first = log_choose(k, x) + log_choose(n - k, m - x) - log_choose(n, m)
    ratio = (k - x) * (m - x) / ((x + 1) * (n - k - m + x + 1))
    return min(first - math.log1p(-ratio), 0.0) if ratio < 1 else 0.0


@kernel
def surprise(count: float, expected: float, trials: float) -> float:
    """Return −log of Chernoff's bound on the chance of `count` or more successes in independent trials."""
    mean, rest = min(max(expected, 1e-9), trials * (1 - 1e-9)), trials - count
    if count <= mean:
        return 0.0
    return count * math.log(count / mean) + (rest * math.log(rest / (trials - mean)) if rest else 0.0)


def odds(log_chance: float) -> str:
    """Return a chance in words, as a power of ten that is above it."""
    return f"below 1 in 10^{min(int(-log_chance / math.log(10)), 99)}"
