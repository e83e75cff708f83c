"""Vectors of float32 as numba types, and raw pointers to load them from.

LLVM's own vectoriser does badly on loops as short as one row of factors: its run-time checks and
remainders cost several times the arithmetic. A `Vector` has 8 lanes and a `Block` 32, and LLVM cuts either
into the processor's registers: a block is two with AVX-512, four with AVX2 and eight with NEON.
Pointers stand in for arrays so that no inner loop counts references.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from rmfnl.solver.kernels.arrays import BLOCK, CACHE_LINE, LANES

# Names for type annotations. Vectors and pointers exist only inside compiled code.
Vector = Any
Block = Any
Pointer = Any

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_FLOATS, _INTS = ir.VectorType(_FLOAT, LANES), ir.VectorType(_INT, LANES)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, lanes: int) -> None:
        super().__init__(f"float32x{lanes}")
        self.lanes = lanes


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector_type: Any) -> None:
        super().__init__(manager, vector_type, ir.VectorType(_FLOAT, vector_type.lanes))


register_model(_VectorType)(_VectorModel)
_VECTOR, _BLOCK = _VectorType(LANES), _VectorType(BLOCK)


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


def _assemble(builder: Any, lanes: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(_FLOAT, len(lanes)), ir.Undefined)
    for place, value in enumerate(lanes):
        vector = builder.insert_element(vector, value, _INT(place))
    return vector


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _spread(context: Any, builder: Any, kinds: tuple[Any, ...], values: Any) -> list[Any]:
    """Return the values as vectors or as blocks: a number fills every lane."""
    shared = _BLOCK if _BLOCK in kinds else _VECTOR
    return [
        value
        if kind == shared
        else _assemble(builder, [context.cast(builder, value, kind, types.float32)] * shared.lanes)
        for kind, value in zip(kinds, values, strict=True)
    ]


def _typed(result: Any, kinds: tuple[Any, ...], emit: Callable[..., Any], spread: bool = False) -> Any:
    """Return an intrinsic's signature and code. With `spread`, a number argument fills every lane."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        value = emit(builder, *(_spread(context, builder, kinds, values) if spread else values))
        return context.get_dummy_value() if result == types.void else value

    return result(*kinds), generate


def _lanewise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """Make an intrinsic of two operands, each a vector or a number."""
    return intrinsic(lambda _, left, right: _typed(_VECTOR, (left, right), emit, spread=True))


def _define_operator(symbols: tuple[Any, ...], instruction: str) -> None:
    """Let a vector or a block take these operators, with its like or a number on the other side.

    They are lowered in place, because an `overload` is compiled as a function for each pair of types.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _spread(context, builder, signature.args, values)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    def result(left: Any, right: Any) -> Any:
        return next((kind for kind in (_VECTOR, _BLOCK) if kind in (left, right)), None)

    for symbol in symbols:
        type_callable(symbol)(lambda _: result)
        for kind in (_VECTOR, _BLOCK):
            for operands in ((kind, kind), (kind, types.Number), (types.Number, kind)):
                lower_builtin(symbol, *operands)(generate)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")

minimum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a))
maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))


def _address(_: Any, array: Any) -> Any:
    """A pointer to an array's first element. The array must outlive it: take it from an argument."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), generate


def _scratch(_: Any, count: Any) -> Any:
    """A pointer to a constant number of floats on the stack, which start on a cache line."""

    def emit(builder: Any, _: Any) -> Any:
        room = cgutils.alloca_once(builder, _FLOAT, count.literal_value)
        room.align = CACHE_LINE
        return room

    return _typed(types.CPointer(types.float32), (count,), emit)


def _at(_: Any, pointer: Any, offset: Any) -> Any:
    """A pointer so many elements further on."""
    return _typed(pointer, (pointer, types.int64), lambda builder, start, count: builder.gep(start, [count]))


def _lanes_at(builder: Any, pointer: Any, offset: Any, lanes: Any = _FLOATS) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), lanes.as_pointer())


def _load(_: Any, pointer: Any, offset: Any) -> Any:
    """pointer[offset : offset + 8]."""
    return _typed(_VECTOR, (pointer, types.int64), lambda b, *place: b.load(_lanes_at(b, *place), align=4))


def _load_block(_: Any, pointer: Any, offset: Any) -> Any:
    """pointer[offset : offset + 32]."""
    lanes = ir.VectorType(_FLOAT, BLOCK)
    return _typed(
        _BLOCK,
        (pointer, types.int64),
        lambda b, start, skip: b.load(_lanes_at(b, start, skip, lanes), align=4),
    )


def _store(_: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    """Write a vector or a block from pointer[offset] on."""
    kinds = (pointer, types.int64, vector)
    return _typed(
        types.void, kinds, lambda b, start, count, v: b.store(v, _lanes_at(b, start, count, v.type), align=4)
    )


def _accumulate(_: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    """pointer[offset : offset + 8] += vector, where the pointer is to float64."""
    doubles = ir.VectorType(ir.DoubleType(), LANES)

    def emit(builder: Any, start: Any, skip: Any, lanes: Any) -> Any:
        place = _lanes_at(builder, start, skip, doubles)
        return builder.store(
            builder.fadd(builder.load(place, align=8), builder.fpext(lanes, doubles)), place, align=8
        )

    return _typed(types.void, (pointer, types.int64, _VECTOR), emit)


def _gather(_: Any, pointer: Any, indices: Any) -> Any:
    """pointer[indices[:8]]."""

    def emit(builder: Any, table: Any, places: Any) -> Any:
        found = [builder.load(builder.gep(places, [_INT(lane)])) for lane in range(LANES)]
        return _assemble(builder, [builder.load(builder.gep(table, [place])) for place in found])

    return _typed(_VECTOR, (pointer, indices), emit)


def _prefetch(_: Any, pointer: Any) -> Any:
    """Start fetching the cache line at this address."""

    def emit(builder: Any, start: Any) -> Any:
        start = builder.bitcast(start, ir.IntType(8).as_pointer())
        return _call(builder, "llvm.prefetch.p0", ir.VoidType(), start, _INT(0), _INT(3), _INT(1))

    return _typed(types.void, (pointer,), emit)


def _splat(_: Any, number: Any) -> Any:
    """The number in every lane."""
    return _typed(_VECTOR, (number,), lambda _, vector: vector, spread=True)


def _lane(_: Any, vector: Any, place: Any) -> Any:
    """One lane's number."""
    return _typed(types.float32, (_VECTOR, types.int32), lambda builder, v, i: builder.extract_element(v, i))


def _first_lanes(builder: Any, count: Any) -> Any:
    """Return the mask of the first `count` lanes."""
    limit = builder.insert_element(ir.Constant(_INTS, None), builder.trunc(count, _INT), _INT(0))
    places = ir.Constant(_INTS, list(range(LANES)))
    return builder.icmp_signed("<", places, _shuffle(builder, limit, limit, [0] * LANES))


def _load_first(_: Any, pointer: Any, offset: Any, count: Any) -> Any:
    """pointer[offset : offset + count] and zeros in the other lanes, whose memory is not read."""

    def emit(builder: Any, start: Any, skip: Any, size: Any) -> Any:
        place, mask = _lanes_at(builder, start, skip), _first_lanes(builder, size)
        name = f"llvm.masked.load.v{LANES}f32.p0"
        return _call(builder, name, _FLOATS, place, _INT(4), mask, ir.Constant(_FLOATS, None))

    return _typed(_VECTOR, (pointer, types.int64, types.int64), emit)


def _store_first(_: Any, pointer: Any, offset: Any, vector: Any, count: Any) -> Any:
    """pointer[offset : offset + count] = vector[:count]."""

    def emit(builder: Any, start: Any, skip: Any, lanes: Any, size: Any) -> Any:
        place, mask = _lanes_at(builder, start, skip), _first_lanes(builder, size)
        return _call(builder, f"llvm.masked.store.v{LANES}f32.p0", ir.VoidType(), lanes, place, _INT(4), mask)

    return _typed(types.void, (pointer, types.int64, _VECTOR, types.int64), emit)


def _keep(_: Any, vector: Any, count: Any) -> Any:
    """The first `count` lanes, and zeros in the rest."""

    def emit(builder: Any, lanes: Any, limit: Any) -> Any:
        inside = builder.fcmp_ordered("<", ir.Constant(_FLOATS, list(map(float, range(LANES)))), limit)
        return builder.select(inside, lanes, ir.Constant(_FLOATS, None))

    return _typed(_VECTOR, (vector, count), emit, spread=True)


def _absolute(_: Any, vector: Any) -> Any:
    """|vector|."""
    return _typed(_VECTOR, (vector,), lambda builder, v: _call(builder, f"llvm.fabs.v{LANES}f32", _FLOATS, v))


def _square_root(_: Any, vector: Any) -> Any:
    """√vector."""
    return _typed(_VECTOR, (vector,), lambda builder, v: _call(builder, f"llvm.sqrt.v{LANES}f32", _FLOATS, v))


def _exp2_rounded(_: Any, vector: Any) -> Any:
    """2ⁿ, where n is the whole number nearest to each lane. It must lie between −126 and 127."""

    def emit(builder: Any, lanes: Any) -> Any:
        biased = builder.fptosi(builder.fadd(lanes, ir.Constant(_FLOATS, [127.5] * LANES)), _INTS)
        return builder.bitcast(builder.shl(biased, ir.Constant(_INTS, [23] * LANES)), _FLOATS)

    return _typed(_VECTOR, (vector,), emit)


def _power_of_two(_: Any, vector: Any) -> Any:
    """The largest power of two that is not above each positive lane."""

    def emit(builder: Any, lanes: Any) -> Any:
        exponent_bits = ir.Constant(_INTS, [0xFF << 23] * LANES)
        return builder.bitcast(builder.and_(builder.bitcast(lanes, _INTS), exponent_bits), _FLOATS)

    return _typed(_VECTOR, (vector,), emit)


def _exponent(_: Any, vector: Any) -> Any:
    """⌊log₂⌋ of each positive lane."""

    def emit(builder: Any, lanes: Any) -> Any:
        biased = builder.lshr(builder.bitcast(lanes, _INTS), ir.Constant(_INTS, [23] * LANES))
        return builder.sitofp(builder.sub(biased, ir.Constant(_INTS, [127] * LANES)), _FLOATS)

    return _typed(_VECTOR, (vector,), emit)


def _halved(builder: Any, lanes: Any) -> Any:
    half = lanes.type.count // 2
    low, high = (_shuffle(builder, lanes, lanes, list(range(first, first + half))) for first in (0, half))
    return builder.fadd(low, high, flags=["contract", "reassoc"])


def _fold(_: Any, block: Any) -> Any:
    """A vector whose lanes have the same sum as the block's."""
    return _typed(_VECTOR, (block,), lambda builder, lanes: _halved(builder, _halved(builder, lanes)))


def _total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(builder: Any, lanes: Any) -> Any:
        while lanes.type.count > 1:
            lanes = _halved(builder, lanes)
        return builder.extract_element(lanes, _INT(0))

    return _typed(types.float32, (vector,), emit)


def _totals(_: Any, vectors: Any) -> Any:
    """The sums of a tuple of eight vectors, one in each lane: a transpose that adds as it goes."""
    folds = (
        ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
        ([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
        ([0, 1, 2, 3, 12, 13, 14, 15], [4, 5, 6, 7, 8, 9, 10, 11]),
    )

    def emit(builder: Any, group: Any) -> Any:
        level = cgutils.unpack_tuple(builder, group)
        for low, high in folds:
            pairs = zip(level[::2], level[1::2], strict=True)
            level = [
                builder.fadd(_shuffle(builder, *two, low), _shuffle(builder, *two, high)) for two in pairs
            ]
        return level[0]

    return _typed(_VECTOR, (vectors,), emit)


# As decorators these would hide from mypy that numba supplies the first argument.
address, at, load, store, gather, prefetch = map(
    intrinsic, (_address, _at, _load, _store, _gather, _prefetch)
)
load_first, store_first, accumulate = map(intrinsic, (_load_first, _store_first, _accumulate))
load_block, fold = map(intrinsic, (_load_block, _fold))
splat, lane, keep, total, totals = map(intrinsic, (_splat, _lane, _keep, _total, _totals))
absolute, square_root = map(intrinsic, (_absolute, _square_root))
power_of_two, exponent, exp2_rounded = map(intrinsic, (_power_of_two, _exponent, _exp2_rounded))
scratch = intrinsic(prefer_literal=True)(_scratch)
