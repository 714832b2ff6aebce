"""Vectors of eight doubles, and atomic counters, for the numba kernels.

numba vectorizes simple loops, but cannot keep a block of sums in registers. These few
operations are plain LLVM, which maps them to whatever vector width the processor has.
Arrays must be contiguous; an offset counts elements from the start and is not checked.
"""

from __future__ import annotations

import ctypes
import sys
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8
BLOCK = LANES * LANES
#: The columns of a block whose sums fit in the processor's registers. It changes no digit.
HELD = LANES if binding.get_host_cpu_features().get("avx512f") else LANES // 2

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="semilinear_vector")


_vector = _VectorType()
_sums = types.UniTuple(_vector, HELD)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any, to: Any = None) -> Any:
    """Return the address of ``args[0][args[1]]``, as a pointer to ``to`` if given."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    address = builder.gep(data, [args[1]])
    return address if to is None else builder.bitcast(address, to.as_pointer())


def _lanes(numbers: list[int]) -> Any:
    return ir.Constant(ir.VectorType(_INT, len(numbers)), numbers)


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Return ``array[offset : offset + 8]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, _VECTOR), align=8)

    return _vector(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Set ``array[offset : offset + 8]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, _VECTOR), align=8)

    return types.void(array, types.intp, _vector), emit


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to bring the block at ``offset`` into the cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = _address(context, builder, signature, args, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [start.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(LANES):
            builder.call(function, [builder.gep(start, [_INT(64 * line)]), *map(_INT, (0, 3, 1))])

    return types.void(array, types.intp), emit


def _repeat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(first, first, _lanes([0] * LANES))


@intrinsic
def repeat(typing: Any, value: Any) -> Any:
    """Return a number in every lane."""
    return _vector(types.float64), lambda context, builder, _, args: _repeat(builder, args[0])


@intrinsic
def load_one(typing: Any, array: Any, offset: Any) -> Any:
    """Return ``array[offset]`` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _repeat(builder, builder.load(_address(context, builder, signature, args)))

    return _vector(array, types.intp), emit


@intrinsic
def multiply(typing: Any, left: Any, right: Any) -> Any:
    """Return ``left * right``."""
    return _vector(_vector, _vector), lambda context, builder, _, args: builder.fmul(*args)


def _fused(builder: Any, operands: Any) -> Any:
    kind, name = ir.FunctionType(_VECTOR, [_VECTOR] * 3), f"llvm.fmuladd.v{LANES}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


@intrinsic
def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return ``left * right + addend``, fused where the processor can."""
    return _vector(_vector, _vector, _vector), lambda _, builder, __, args: _fused(builder, args)


@intrinsic
def no_sums(typing: Any) -> Any:
    """Return `HELD` vectors of zeros."""
    zeros = [_VECTOR([0.0] * LANES)] * HELD
    return _sums(), lambda context, builder, *_: context.make_tuple(builder, _sums, zeros)


@intrinsic
def add_outer(typing: Any, array: Any, offset: Any, vector: Any, sums: Any) -> Any:
    """Return each of the `HELD` sums plus a vector times the next number from ``offset``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = _address(context, builder, signature, args)
        numbers = (builder.load(builder.gep(start, [_INT(k)])) for k in range(HELD))
        added = [
            _fused(builder, [args[2], _repeat(builder, number), total])
            for number, total in zip(numbers, cgutils.unpack_tuple(builder, args[3]))
        ]
        return context.make_tuple(builder, _sums, added)

    return _sums(array, types.intp, _vector, _sums), emit


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    """Return the sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        for bit in (4, 2, 1):
            partners = _lanes([i ^ bit for i in range(LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, partners))
        return builder.extract_element(total, _INT(0))

    return types.float64(_vector), emit


@intrinsic
def count_bits(typing: Any, word: Any) -> Any:
    """Return how many bits of a 64-bit word are set."""
    return types.int64(types.int64), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """Return the position of the lowest set bit of a 64-bit word that is not zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.int64(types.int64), emit


@intrinsic
def positive_lanes(typing: Any, vector: Any) -> Any:
    """Return a word with a bit set for each lane above zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        above = builder.fcmp_ordered(">", args[0], _VECTOR([0.0] * LANES))
        return builder.zext(builder.bitcast(above, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(_vector), emit


@intrinsic
def transpose(typing: Any, array: Any, offset: Any) -> Any:
    """Transpose the 8 x 8 block at ``offset`` in place."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = _address(context, builder, signature, args, _VECTOR)
        places = [builder.gep(start, [_INT(row)]) for row in range(LANES)]
        rows = [builder.load(place, align=8) for place in places]
        for bit in (1, 2, 4):  # swap this bit of the row number with that of the lane
            low = _lanes([i - bit + LANES if i & bit else i for i in range(LANES)])
            high = _lanes([i + LANES if i & bit else i + bit for i in range(LANES)])
            rows = [
                builder.shuffle_vector(rows[i & ~bit], rows[i | bit], high if i & bit else low)
                for i in range(LANES)
            ]
        for row, place in zip(rows, places):
            builder.store(row, place, align=8)

    return types.void(array, types.intp), emit


@intrinsic
def increment(typing: Any, counters: Any, offset: Any) -> Any:
    """Add one to an int64, and return its old value. Earlier writes become visible."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        return builder.atomic_rmw("add", address, ir.IntType(64)(1), "acq_rel")

    return types.int64(counters, types.intp), emit


@intrinsic
def observe(typing: Any, counters: Any, offset: Any) -> Any:
    """Return an int64, and see all that was written before its last `increment`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, args), "acquire", 8)

    return types.int64(counters, types.intp), emit


if sys.platform == "win32":
    _give_way = ctypes.windll.kernel32.SwitchToThread
else:
    _give_way = ctypes.CDLL(None).sched_yield
binding.add_symbol("semilinear_give_way", ctypes.cast(_give_way, ctypes.c_void_p).value)

#: Let another thread have this core. Called by name, so that kernels can still be cached.
give_way = types.ExternalFunction("semilinear_give_way", types.int32())
