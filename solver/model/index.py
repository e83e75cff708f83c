"""An exact search for the items with the highest bias + vector · factors, in one single-threaded pass.

Items lie in blocks of similar length and bias. Most blocks of a fitted model cannot hold a winner, by the
Cauchy-Schwarz inequality, and are skipped. The others are scored from factors rounded to one byte, whose
error is bounded in the same way. Only the items that could still win are scored in double precision.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rmfnl.solver.kernels.arrays import Array, Doubles, Floats, Numbers, Offsets, frozen
from rmfnl.solver.kernels.compiling import inline, kernel
from rmfnl.solver.model.selection import best_first, empty_heap, offer

# A block's 16-bit sums fill eight AVX2 registers.
_BLOCK = 128
_LARGEST_CODE, _LARGEST_SUM = 127, 32767
# Far above the relative error of any sum here, so that rounding never rules out a winner.
_SLACK = 1e-9

Found = list[tuple[int, float]]


def lengths_of(rows: Floats) -> Doubles:
    return np.asarray(np.sqrt(np.einsum("ik,ik->i", rows, rows, dtype=np.float64)))


class Index(NamedTuple):
    """An item's row is its `factors` times its entry in `scales`.

    Block b holds the items `members[b]`, padded with -1. Column j of `codes[b]` is member j's row, in steps
    of a 127th of the block's `longest`, and is within `errors[b]` of it.
    """

    factors: Floats
    scales: Doubles
    biases: Doubles
    counts: Offsets
    members: Numbers
    codes: Array
    errors: Doubles
    longest: Doubles
    top_biases: Doubles
    top_counts: Doubles

    @classmethod
    def of(cls, factors: Floats, scales: Doubles, biases: Doubles, counts: Offsets, usual: float) -> Self:
        """The blocks that could score most for a vector of the `usual` length come first."""
        (items, rank), lengths = factors.shape, lengths_of(factors) * scales
        blocks = -(-items // _BLOCK)
        members = np.full((blocks, _BLOCK), -1, np.int32)
        by_length, step = np.lexsort([-counts, -lengths]), _BLOCK * math.isqrt(blocks)
        for start in range(0, items, step):
            strip = by_length[start : start + step]
            members.ravel()[start : start + len(strip)] = strip[np.argsort(-biases[strip], kind="stable")]
        tops = np.array([np.append(each, -np.inf)[members].max(axis=1) for each in (lengths, biases, counts)])
        order = np.argsort(-(usual * tops[0] + tops[1]), kind="stable")
        given = factors, frozen(scales, np.float64), frozen(biases, np.float64), frozen(counts, np.int64)
        codes, errors = np.zeros((blocks, rank, _BLOCK), np.int8), np.zeros(blocks)
        index = cls(*given, members[order], codes, errors, *tops.take(order, axis=1))
        _encode(index.factors, index.scales, index.members, index.longest, codes, errors)
        return index

    def best(self, vector: Doubles, n: int, barred: Numbers) -> Found:
        """Return (item number, score), best first. Of equals, the more rated wins, then the earlier."""
        return _search(vector, n, barred, *self)


@kernel
def _encode(
    factors: Floats, scales: Doubles, members: Numbers, longest: Doubles, codes: Array, errors: Doubles
) -> None:
    for block in range(len(members)):
        step = longest[block] / _LARGEST_CODE
        for place, item in enumerate(members[block]):
            if item >= 0 and step > 0:
                squares, scale = 0.0, scales[item] / step
                for k in range(factors.shape[1]):
                    value = factors[item, k] * scale
                    codes[block, k, place] = code = np.rint(value)
                    squares += (value - code) ** 2
                errors[block] = max(errors[block], step * math.sqrt(squares))


@inline
def _rounded(vector: Doubles) -> tuple[Array, float, float, float]:
    """Return 16-bit weights, their step, the vector's length, and the length of what rounding has lost.

    The weights are so short that no product with a column of codes overflows. Rounding lengthens a vector
    by at most half the root of its size, and at most doubles it.
    """
    largest = 1e-300
    for value in vector:
        largest = max(largest, abs(value))
    squares = lost = 0.0
    for value in vector:
        squares += (value / largest) ** 2
    growth, length = math.sqrt(len(vector)) / 2, largest * math.sqrt(squares)
    room = _LARGEST_SUM / (_LARGEST_CODE + growth)
    step, weights = max(length, largest) / max(room - growth, room / 2), np.empty(len(vector), np.int16)
    for k, value in enumerate(vector):
        weights[k] = np.rint(value / step)
        lost += (value / step - weights[k]) ** 2
    return weights, step, length, step * math.sqrt(lost)


def _product(_: Any, weights: Any, codes: Any, sums: Any, block: Any) -> Any:
    """sums[:] = weights @ codes[block], in portable vector instructions. Return the largest."""
    kinds = weights, codes, sums

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        weights, codes, sums = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(kinds, values, strict=False)
        )
        narrow, wide, lanes = (ir.VectorType(ir.IntType(bits), _BLOCK) for bits in (8, 16, 32))
        rows, first = builder.bitcast(codes.data, narrow.as_pointer()), builder.mul(values[3], weights.nitems)
        total = cgutils.alloca_once_value(builder, wide(None))
        with cgutils.for_range(builder, weights.nitems) as loop:
            row = builder.load(builder.gep(rows, [builder.add(first, loop.index)]), align=1)
            weight = builder.load(builder.gep(weights.data, [loop.index]))
            weight = builder.insert_element(wide(None), weight, lanes.element(0))
            product = builder.mul(
                builder.sext(row, wide), builder.shuffle_vector(weight, weight, lanes(None))
            )
            builder.store(builder.add(builder.load(total), product), total)
        builder.store(found := builder.load(total), builder.bitcast(sums.data, wide.as_pointer()), align=2)
        name, kind = f"llvm.vector.reduce.smax.v{_BLOCK}i16", ir.FunctionType(wide.element, [wide])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [found])

    return types.int16(*kinds, types.intp), generate


_multiply = intrinsic(_product)


@kernel
def _search(
    vector: Doubles,
    n: int,
    barred: Numbers,
    factors: Floats,
    scales: Doubles,
    biases: Doubles,
    counts: Offsets,
    members: Numbers,
    codes: Array,
    errors: Doubles,
    longest: Doubles,
    top_biases: Doubles,
    top_counts: Doubles,
) -> Found:
    is_barred = np.zeros(len(biases) + 1, np.bool_)
    is_barred[-1] = True
    for item in barred:
        is_barred[item] = True
    weights, step, length, lost = _rounded(vector)
    heap, worst, sums = empty_heap(n), -np.inf, np.empty(_BLOCK, np.int16)
    for block, top in enumerate(top_biases):
        reach = length * longest[block]
        slack = _SLACK * (reach + abs(top)) if reach else 0.0
        if (top + reach + slack, top_counts[block]) < heap[0][:2]:
            continue
        unit = step * longest[block] / _LARGEST_CODE
        doubt = length * errors[block] + lost * (longest[block] + errors[block]) + slack
        if top + unit * _multiply(weights, codes, sums, block) + doubt < worst:
            continue
        for place in range(_BLOCK):
            item, most = members[block, place], unit * sums[place] + doubt
            if top + most >= worst and not is_barred[item] and biases[item] + most >= worst:
                worst = offer(heap, _score(item, vector, factors, scales, biases), float(counts[item]), item)
    return [(item, _score(item, vector, factors, scales, biases)) for item in best_first(heap)]


@inline
def _score(item: int, vector: Doubles, factors: Floats, scales: Doubles, biases: Doubles) -> float:
    product = 0.0
    for k in range(len(vector)):
        product += vector[k] * factors[item, k]
    score: float = biases[item] + product * scales[item]
    return score
