"""A float32 vector type for kernels, and the FIR filters built on it.

Every lane meets the same operations in the same order, so a value does not depend on where in a row it
lies. Arrays must be C-contiguous, and positions are flat element offsets. Nothing checks bounds.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

from fbdist.methods.compiled import step

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
#: LANES fill one register. ROWS are filtered together, which takes 3 × ROWS + 2 registers.
if "+avx512f" in _FEATURES:
    LANES, ROWS = 16, 8
elif platform.machine() in ("arm64", "aarch64"):
    LANES, ROWS = 4, 8
else:
    LANES, ROWS = 8, 4
#: A wide vector spans several registers. Their operations interleave, which hides the latency of a long
#: chain of arithmetic.
WIDE = LANES * ROWS // 2

Vec = Any
Floats = NDArray[np.float32]
Offsets = NDArray[np.int64]

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INDEX, _LANE = ir.IntType(64), ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, count: int, flags: bool = False) -> None:
        self.count, self.flags = count, flags
        super().__init__(name=f"{'bool' if flags else 'float32'}x{count}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        element = ir.IntType(1) if kind.flags else ir.FloatType()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _broadcast(builder: Any, scalar: Any, count: int = LANES) -> Any:
    first = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), scalar, _LANE(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_LANE, count), None))


def _call(builder: Any, name: str, *operands: Any) -> Any:
    lanes = operands[0].type
    kind = ir.FunctionType(lanes, [lanes] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{lanes.count}f32")
    return builder.call(function, operands)


def _address(builder: Any, data: Any, offset: Any, lanes: Any = _FLOATS) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), lanes.as_pointer())


def _lanewise(emit: Callable[..., Any], *kinds: Any, flags: bool = False) -> Any:
    """The signature and code of an operation in which a number stands for a vector of it."""
    count = max((kind.count for kind in kinds if isinstance(kind, _Lanes)), default=LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            value
            if isinstance(kind, _Lanes)
            else _broadcast(builder, context.cast(builder, value, kind, types.float32), count)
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
    return _lanewise(lambda builder, *operands: _call(builder, "fmuladd", *operands), a, b, c)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _lanewise(lambda builder, a: _call(builder, "sqrt", a), a)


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
            kind = ir.VectorType(_LANE, half)
            picks = (ir.Constant(kind, list(range(start, start + half))) for start in (0, half))
            lanes = builder.fadd(*(builder.shuffle_vector(lanes, lanes, pick) for pick in picks))
        return builder.extract_element(lanes, _LANE(0))

    return types.float32(a), generate


def _loader(count: int) -> Any:
    @intrinsic
    def apply(_: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            data = context.make_array(array)(context, builder, values[0]).data
            stored = ir.VectorType(context.get_data_type(array.dtype), count)
            lanes = builder.load(_address(builder, data, values[1], stored), align=1)
            is_whole = isinstance(array.dtype, types.Integer)
            return builder.sitofp(lanes, ir.VectorType(ir.FloatType(), count)) if is_whole else lanes

        return _Lanes(count)(array, types.int64), generate

    return apply


#: `load(array, offset)` gives LANES values of a float32 or signed integer array, and `load_wide` WIDE.
load, load_wide = _loader(LANES), _loader(WIDE)


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a vector to a float32 array, or rounded to an integer array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, lanes = context.make_array(array)(context, builder, values[0]).data, values[2]
        if isinstance(array.dtype, types.Integer):
            whole = builder.fptosi(_call(builder, "rint", lanes), ir.VectorType(_LANE, value.count))
            lanes = builder.trunc(whole, ir.VectorType(ir.IntType(array.dtype.bitwidth), value.count))
        builder.store(lanes, _address(builder, data, values[1], lanes.type), align=1)

    return types.void(array, types.int64, value), generate


def _prefetch(builder: Any, address: Any) -> None:
    pointer = builder.bitcast(address, cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, _LANE, _LANE, _LANE])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [pointer, _LANE(0), _LANE(3), _LANE(1)])


def _sliding_filter(odd: bool) -> Any:
    """The filter that makes one vector in each of ROWS neighbouring rows, loading each input once.

    Two windows of ROWS registers slide apart, a row per tap. The loop is unrolled ROWS times, so that
    a window slides by renaming its registers and nothing is moved.
    """

    @intrinsic
    def apply(
        _: Any, source: Any, rows: Any, centre: Any, x: Any, taps: Any, target: Any, at: Any, pitch: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            source, rows, taps, target = (
                context.make_array(signature.args[n])(context, builder, values[n]) for n in (0, 1, 4, 5)
            )
            centre, x, at, pitch = (values[n] for n in (2, 3, 6, 7))
            column, table = builder.gep(source.data, [x]), builder.gep(rows.data, [centre])

            def row(index: Any) -> Any:
                offset = builder.load(builder.gep(table, [index]))
                # The hardware cannot follow this many rows at once.
                _prefetch(builder, builder.gep(column, [builder.add(offset, _INDEX(32))]))
                return builder.load(_address(builder, column, offset), align=4)

            def tap(index: Any) -> Any:
                return _broadcast(builder, builder.load(builder.gep(taps.data, [index])))

            middle = [row(_INDEX(m)) for m in range(ROWS)]
            low, high = ([cgutils.alloca_once_value(builder, v) for v in middle] for _ in range(2))
            first = [ir.Constant(_FLOATS, None) if odd else builder.fmul(tap(_INDEX(0)), v) for v in middle]
            sums = [cgutils.alloca_once_value(builder, v) for v in first]
            distance = cgutils.alloca_once_value(builder, _INDEX(0))
            loop, end = builder.append_basic_block(), builder.append_basic_block()
            builder.branch(loop)
            builder.position_at_end(loop)
            for turn in range(1, ROWS + 1):
                k = builder.add(builder.load(distance), _INDEX(1))
                builder.store(k, distance)
                more = builder.append_basic_block()
                builder.cbranch(builder.icmp_signed("<", k, taps.nitems), more, end)
                builder.position_at_end(more)
                builder.store(row(builder.neg(k)), low[-turn % ROWS])
                builder.store(row(builder.add(k, _INDEX(ROWS - 1))), high[(turn - 1) % ROWS])
                weight = tap(k)
                for m, total in enumerate(sums):
                    pair = builder.load(high[(m + turn) % ROWS]), builder.load(low[(m - turn) % ROWS])
                    folded = builder.fsub(*pair) if odd else builder.fadd(*pair)
                    builder.store(_call(builder, "fmuladd", weight, folded, builder.load(total)), total)
            builder.branch(loop)
            builder.position_at_end(end)
            for m, total in enumerate(sums):
                offset = builder.add(builder.add(at, x), builder.mul(pitch, _INDEX(m)))
                builder.store(builder.load(total), _address(builder, target.data, offset), align=4)

        whole = types.int64
        return types.void(source, rows, whole, whole, taps, target, whole, whole), generate

    return apply


_slide_even, _slide_odd = _sliding_filter(odd=False), _sliding_filter(odd=True)


@step
def smooth_rows(
    source: Floats, rows: Offsets, centre: int, width: int, taps: Floats, target: Floats, at: int, pitch: int
) -> None:
    """Filter across rows with a symmetric kernel whose centre and right half are `taps`.

    `rows` holds the offset of each source row; repeating one gives nearest-value edges, and a ring
    buffer needs nothing more. Output row m of ROWS is centred on `rows[centre + m]`, and goes to
    `at + m * pitch`. Whole vectors are read and written, up to LANES − 1 values past `width`.
    """
    for x in range(0, width, LANES):
        _slide_even(source, rows, centre, x, taps, target, at, pitch)


@step
def derive_rows(
    source: Floats, rows: Offsets, centre: int, width: int, taps: Floats, target: Floats, at: int, pitch: int
) -> None:
    """As `smooth_rows`, for an antisymmetric kernel."""
    for x in range(0, width, LANES):
        _slide_odd(source, rows, centre, x, taps, target, at, pitch)


@step
def smooth_row(
    source: Floats, rows: Offsets, centre: int, width: int, taps: Floats, target: Floats, at: int
) -> None:
    """One output row of `smooth_rows`, equal bit for bit."""
    for x in range(0, width, LANES):
        total = load(source, rows[centre] + x) * taps[0]
        for k in range(1, len(taps)):
            pair = load(source, rows[centre + k] + x) + load(source, rows[centre - k] + x)
            total = fma(taps[k], pair, total)
        store(target, at + x, total)


@step
def _pair(source: Floats, centre: int, k: int) -> Vec:
    return load(source, centre + k) + load(source, centre - k)


@step
def smooth_along(source: Floats, centre: int, width: int, taps: Floats, target: Floats, at: int) -> None:
    """Filter along a row with a symmetric kernel. The first output is centred on `source[centre]`."""
    x = 0
    while x + 3 * LANES < width:  # four sums at once hide the latency of each
        p, q, r, s = centre + x, centre + x + LANES, centre + x + 2 * LANES, centre + x + 3 * LANES
        w = splat(taps[0])
        a, b, c, d = load(source, p) * w, load(source, q) * w, load(source, r) * w, load(source, s) * w
        for k in range(1, len(taps)):
            w = splat(taps[k])
            a, b = fma(w, _pair(source, p, k), a), fma(w, _pair(source, q, k), b)
            c, d = fma(w, _pair(source, r, k), c), fma(w, _pair(source, s, k), d)
        store(target, at + x, a)
        store(target, at + x + LANES, b)
        store(target, at + x + 2 * LANES, c)
        store(target, at + x + 3 * LANES, d)
        x += 4 * LANES
    while x < width:
        a = load(source, centre + x) * taps[0]
        for k in range(1, len(taps)):
            a = fma(taps[k], _pair(source, centre + x, k), a)
        store(target, at + x, a)
        x += LANES


def padded(width: int) -> int:
    """A row pitch with room for overhanging vectors. An odd count of cache lines avoids set conflicts."""
    return ((width + 15) // 16 + 1 | 1) * 16


def aligned_zeros(size: int) -> Floats:
    """A flat array that starts on a cache line."""
    spare = np.zeros(size + 16, np.float32)
    skip = -spare.ctypes.data % 64 // 4
    return spare[skip : skip + size]
