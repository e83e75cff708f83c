"""The losses of `solver.objective.losses`, on eight residuals at a time."""

import math

from rmfnl.solver.kernels.arrays import Floats
from rmfnl.solver.kernels.compiling import inline
from rmfnl.solver.kernels.simd import (
    Vector,
    absolute,
    exp2_rounded,
    exponent,
    maximum,
    minimum,
    power_of_two,
    splat,
)

# The kind, θ, δ, the smoothing ε and the gain.
Parameters = tuple[float, float, float, float, float]

# A loss's kind is its place here. The last two are linear in h(r), and need no case of their own.
KINDS = ("lsp", "geman", "laplace", "mcp", "scad", "l1", "l2")
LSP, GEMAN, LAPLACE, MCP, SCAD = range(5)
# With no smoothing a weight is unbounded, so a residual counts as at least this large.
NEAR_ZERO = 1e-6


@inline
def unpack(packed: Floats) -> Parameters:
    """Move `Loss.packed` into registers."""
    return packed[0], packed[1], packed[2], packed[3], packed[4]


@inline
def smoothed_size(r: Vector, epsilon: float) -> Vector:
    """h(r): r²/2ε where |r| is below ε, and |r| − ε/2 elsewhere."""
    if epsilon == 0:
        return absolute(r)
    core = minimum(absolute(r), epsilon)
    return core * core * (0.5 / epsilon) + (absolute(r) - core)


@inline
def log_of_sum(x: Vector, y: float) -> Vector:
    """log(x + y) to float32 precision: x + y = 2ᵉ(1 + f), and log(1 + f) = 2 atanh(f / (2 + f))."""
    bound = (x + y) * math.sqrt(2)
    shrink = 1 / power_of_two(bound)
    f = x * shrink + (y * shrink - 1)
    s = f / (f + 2)
    z = s * s
    return s * (2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7 + z * (2 / 9))))) + exponent(bound) * math.log(2)


@inline
def _expm1(x: Vector) -> Vector:
    """exp(x) − 1 for x ≤ 0 to float32 precision: x = n log 2 + f, and exp(f) − 1 by its Taylor series."""
    x = maximum(x, -30)
    scale = exp2_rounded(x * (1 / math.log(2)))
    f = x - exponent(scale) * math.log(2)
    series = f + f * f * (1 / 2 + f * (1 / 6 + f * (1 / 24 + f * (1 / 120 + f * (1 / 720 + f * (1 / 5040))))))
    return scale * series + (scale - 1)


@inline
def value(r: Vector, loss: Parameters) -> Vector:
    """The loss of each residual, gain · φ(h(r))."""
    kind, theta, delta, epsilon, gain = loss
    a = smoothed_size(r, epsilon)
    if kind == LSP:
        a = theta * log_of_sum(a * (1 / theta), 1)
    elif kind == GEMAN:
        a = theta * (a / (theta + a))
    elif kind == LAPLACE:
        a = -theta * _expm1(a * (-1 / theta))
    elif kind == MCP:
        capped = minimum(a, theta)
        a = capped - capped * capped * (0.5 / theta) + delta * a
    elif kind == SCAD:
        excess = maximum(minimum(a, theta) - 1, 0)
        a = minimum(a, theta) - excess * excess * (0.5 / (theta - 1)) + delta * a
    return gain * a


@inline
def slope(r: Vector, loss: Parameters) -> Vector:
    """The loss's derivative with respect to h(r), gain · φ'(h(r))."""
    kind, theta, delta, epsilon, gain = loss
    a = smoothed_size(r, epsilon)
    if kind == LSP:
        return gain * (theta / (theta + a))
    if kind == GEMAN:
        ratio = theta / (theta + a)
        return gain * ratio * ratio
    if kind == LAPLACE:
        return gain * (1 + _expm1(a * (-1 / theta)))
    if kind == MCP:
        return gain * (maximum(1 - a * (1 / theta), 0) + delta)
    if kind == SCAD:
        return gain * (minimum(maximum((theta - a) * (1 / (theta - 1)), 0), 1) + delta)
    return splat(gain)


@inline
def weight(r: Vector, loss: Parameters) -> Vector:
    """Each residual's weight in reweighted least squares, slope / max(|r|, ε)."""
    _, _, _, epsilon, _ = loss
    return slope(r, loss) / maximum(absolute(r), epsilon if epsilon > 0 else NEAR_ZERO)
