"""A float32 vector type for kernels.

Every lane meets the same operations in the same order, so a value does not depend on where in a row it
lies. Arrays must be C-contiguous, and positions are flat element offsets. Nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
#: LANES fill one register, or two on ARM. ROWS are filtered together, which takes 3 × ROWS + 2 registers.
LANES, ROWS = (16, 8) if "+avx512f" in _FEATURES else (8, 4)
#: A wide vector spans several registers. Their operations interleave, which hides the latency of a long
#: chain of arithmetic.
WIDE = LANES * ROWS // 2
#: The float32 values in a cache line.
LINE = 16

Vec = Any
Floats = NDArray[np.float32]
Offsets = NDArray[np.int64]

IR_FLOATS = ir.VectorType(ir.FloatType(), LANES)
IR_INDEX, IR_LANE = ir.IntType(64), ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, count: int, flags: bool = False) -> None:
        self.count, self.flags = count, flags
        super().__init__(name=f"{'bool' if flags else 'float32'}x{count}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        element = ir.IntType(1) if kind.flags else ir.FloatType()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def ir_broadcast(builder: Any, scalar: Any, count: int = LANES) -> Any:
    first = builder.insert_element(ir.Constant(IR_FLOATS, ir.Undefined), scalar, IR_LANE(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(IR_LANE, count), None))


def ir_call(builder: Any, name: str, *operands: Any) -> Any:
    lanes = operands[0].type
    kind = ir.FunctionType(lanes, [lanes] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{lanes.count}f32")
    return builder.call(function, operands)


def ir_address(builder: Any, data: Any, offset: Any, lanes: Any = IR_FLOATS) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), lanes.as_pointer())


def ir_prefetch(builder: Any, address: Any, level: int = 1) -> None:
    pointer = builder.bitcast(address, cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, IR_LANE, IR_LANE, IR_LANE])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [pointer, IR_LANE(0), IR_LANE(4 - level), IR_LANE(1)])


def _lanewise(emit: Callable[..., Any], *kinds: Any, flags: bool = False) -> Any:
    """The signature and code of an operation in which a number stands for a vector of it."""
    count = max((kind.count for kind in kinds if isinstance(kind, _Lanes)), default=LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            value
            if isinstance(kind, _Lanes)
            else ir_broadcast(builder, context.cast(builder, value, kind, types.float32), count)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return emit(builder, *operands)

    return _Lanes(count, flags)(*kinds), generate


def _define_operator(symbol: Any, emit: Callable[..., Any], flags: bool = False) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _lanewise(emit, a, b, flags=flags)

    @overload(symbol, jit_options={"forceinline": True})
    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba wants the lambda's exact signature
        return (lambda a, b: apply(a, b)) if isinstance(a, _Lanes) or isinstance(b, _Lanes) else None


_define_operator(operator.add, lambda builder, a, b: builder.fadd(a, b))
_define_operator(operator.sub, lambda builder, a, b: builder.fsub(a, b))
_define_operator(operator.mul, lambda builder, a, b: builder.fmul(a, b))
_define_operator(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define_operator(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), flags=True)
_define_operator(operator.and_, lambda builder, a, b: builder.and_(a, b), flags=True)


@intrinsic
def splat(_: Any, number: Any) -> Any:
    return _lanewise(lambda builder, a: a, number)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a × b + c."""
    return _lanewise(lambda builder, *operands: ir_call(builder, "fmuladd", *operands), a, b, c)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _lanewise(lambda builder, a: ir_call(builder, "sqrt", a), a)


@intrinsic
def where(_: Any, condition: Any, a: Any, b: Any) -> Any:
    return _lanewise(lambda builder, *operands: builder.select(*operands), condition, a, b)


@intrinsic
def anywhere(_: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(condition.count)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(condition), generate


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum of the lanes, by halves."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = values[0]
        while half := lanes.type.count // 2:
            kind = ir.VectorType(IR_LANE, half)
            picks = (ir.Constant(kind, list(range(start, start + half))) for start in (0, half))
            lanes = builder.fadd(*(builder.shuffle_vector(lanes, lanes, pick) for pick in picks))
        return builder.extract_element(lanes, IR_LANE(0))

    return types.float32(a), generate


def _loader(count: int) -> Any:
    @intrinsic
    def apply(_: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            data = context.make_array(array)(context, builder, values[0]).data
            stored = ir.VectorType(context.get_data_type(array.dtype), count)
            lanes = builder.load(ir_address(builder, data, values[1], stored), align=1)
            if not isinstance(array.dtype, types.Integer):
                return lanes
            to_float = builder.sitofp if array.dtype.signed else builder.uitofp
            return to_float(lanes, ir.VectorType(ir.FloatType(), count))

        return _Lanes(count)(array, types.int64), generate

    return apply


#: `load(array, offset)` gives LANES values of a float32 or integer array, `load_two` twice as
#: many and `load_wide` WIDE.
load, load_two, load_wide = _loader(LANES), _loader(2 * LANES), _loader(WIDE)


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a vector to a float32 array, or rounded to an integer array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, lanes = context.make_array(array)(context, builder, values[0]).data, values[2]
        if isinstance(array.dtype, types.Integer):
            whole = builder.fptosi(ir_call(builder, "rint", lanes), ir.VectorType(IR_LANE, value.count))
            lanes = builder.trunc(whole, ir.VectorType(ir.IntType(array.dtype.bitwidth), value.count))
        builder.store(lanes, ir_address(builder, data, values[1], lanes.type), align=1)

    return types.void(array, types.int64, value), generate


@intrinsic
def transpose(_: Any, source: Any, at: Any, pitch: Any, target: Any, to: Any, target_pitch: Any) -> Any:
    """Copy a square of LANES float32 vectors that lie `pitch` apart, so that its rows become columns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def places(n: int) -> list[Any]:
            data = context.make_array(signature.args[n])(context, builder, values[n]).data
            steps = (builder.mul(values[n + 2], IR_INDEX(m)) for m in range(LANES))
            return [ir_address(builder, data, builder.add(values[n + 1], step)) for step in steps]

        def mixed(a: Any, b: Any, picks: list[int]) -> Any:
            return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(IR_LANE, LANES), picks))

        rows, side = [builder.load(place, align=4) for place in places(0)], LANES
        while side := side // 2:  # swap the two off-diagonal quarters of ever smaller squares
            upper = [LANES + i - side if i & side else i for i in range(LANES)]
            lower = [LANES + i if i & side else i + side for i in range(LANES)]
            rows = [
                mixed(rows[m & ~side], rows[m | side], lower if m & side else upper) for m in range(LANES)
            ]
        for row, place in zip(rows, places(3), strict=True):
            builder.store(row, place, align=4)

    whole = types.int64
    return types.void(source, whole, whole, target, whole, whole), generate


def _prefetcher(level: int) -> Any:
    @intrinsic
    def apply(_: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            data = context.make_array(array)(context, builder, values[0]).data
            ir_prefetch(builder, builder.gep(data, [values[1]]), level)

        return types.void(array, types.int64), generate

    return apply


#: `prefetch(array, offset)` asks for an element to be brought into the first level of cache, and
#: `prefetch_far` into the second. One outside the array does no harm.
prefetch, prefetch_far = _prefetcher(1), _prefetcher(2)


def padded(width: int) -> int:
    """A row pitch with room for overhanging vectors. An odd count of cache lines avoids set conflicts."""
    return ((width + LINE - 1) // LINE + 1 | 1) * LINE


def aligned_zeros(size: int) -> Floats:
    """A flat array that starts on a cache line."""
    spare = np.zeros(size + LINE, np.float32)
    skip = -spare.ctypes.data % 64 // 4
    return spare[skip : skip + size]
