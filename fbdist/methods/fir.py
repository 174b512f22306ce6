"""Symmetric and antisymmetric FIR filters on vectors, across the rows of an array and along them."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fbdist.compiled import step
from fbdist.methods.simd import (
    IR_FLOATS,
    IR_INDEX,
    LANES,
    ROWS,
    WIDE,
    Floats,
    Offsets,
    Vec,
    fma,
    ir_address,
    ir_broadcast,
    ir_call,
    ir_prefetch,
    load,
    load_wide,
    splat,
    store,
)


def _sliding_filter(odd: bool) -> Any:
    """The filter that makes one vector in each of ROWS neighbouring rows, loading each input once.

    Two windows of ROWS registers slide apart, a row per tap. The loop is unrolled ROWS times, so that
    a window slides by renaming its registers and nothing is moved. AVX2's 16 registers leave room for
    four sums, and each waits for its last multiply-add, so there the nearest cache makes it no faster.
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
                ir_prefetch(builder, builder.gep(column, [builder.add(offset, IR_INDEX(32))]))
                return builder.load(ir_address(builder, column, offset), align=4)

            def tap(index: Any) -> Any:
                return ir_broadcast(builder, builder.load(builder.gep(taps.data, [index])))

            middle = [row(IR_INDEX(m)) for m in range(ROWS)]
            low, high = ([cgutils.alloca_once_value(builder, v) for v in middle] for _ in range(2))
            first = [
                ir.Constant(IR_FLOATS, None) if odd else builder.fmul(tap(IR_INDEX(0)), v) for v in middle
            ]
            sums = [cgutils.alloca_once_value(builder, v) for v in first]
            distance = cgutils.alloca_once_value(builder, IR_INDEX(0))
            loop, end = builder.append_basic_block(), builder.append_basic_block()
            builder.branch(loop)
            builder.position_at_end(loop)
            for turn in range(1, ROWS + 1):
                k = builder.add(builder.load(distance), IR_INDEX(1))
                builder.store(k, distance)
                more = builder.append_basic_block()
                builder.cbranch(builder.icmp_signed("<", k, taps.nitems), more, end)
                builder.position_at_end(more)
                builder.store(row(builder.neg(k)), low[-turn % ROWS])
                builder.store(row(builder.add(k, IR_INDEX(ROWS - 1))), high[(turn - 1) % ROWS])
                weight = tap(k)
                for m, total in enumerate(sums):
                    pair = builder.load(high[(m + turn) % ROWS]), builder.load(low[(m - turn) % ROWS])
                    folded = builder.fsub(*pair) if odd else builder.fadd(*pair)
                    builder.store(ir_call(builder, "fmuladd", weight, folded, builder.load(total)), total)
            builder.branch(loop)
            builder.position_at_end(end)
            for m, total in enumerate(sums):
                offset = builder.add(builder.add(at, x), builder.mul(pitch, IR_INDEX(m)))
                builder.store(builder.load(total), ir_address(builder, target.data, offset), align=4)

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
    x = 0
    while x + WIDE - LANES < width:
        wide = load_wide(source, rows[centre] + x) * taps[0]
        for k in range(1, len(taps)):
            above, below = rows[np.uint64(centre + k)] + x, rows[np.uint64(centre - k)] + x
            wide = fma(taps[k], load_wide(source, above) + load_wide(source, below), wide)
        store(target, at + x, wide)
        x += WIDE
    while x < width:
        total = load(source, rows[centre] + x) * taps[0]
        for k in range(1, len(taps)):
            pair = load(source, rows[centre + k] + x) + load(source, rows[centre - k] + x)
            total = fma(taps[k], pair, total)
        store(target, at + x, total)
        x += LANES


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
