"""The compiled passes of the 2D structure tensor. `plane.py` lays out their buffers and calls them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.methods import fir, simd
from fbdist.methods.simd import LANES, ROWS, Floats, Offsets, fma, load, store
from fbdist.methods.tensor.eigen import solve_in_plane
from fbdist.methods.tensor.passes import emit, extend


class Span(NamedTuple):
    """One axis of a strip: its filters, its outputs, and the products that their windows cover."""

    smooth: Floats
    derive: Floats
    window: Floats
    first_product: int
    products: int
    first_output: int
    outputs: int
    stride: int


class StripBuffers(NamedTuple):
    pitch: int  # of pixel, gradient and product rows
    ring_pitch: int
    ring_rows: int
    pixels: Floats  # [y in a ring][x]
    along_y: Floats  # [smoothed, derived][ROWS rows][x]
    products: Floats  # [xx, yy, xy, spare][x]
    ring: Floats  # [3][y in a ring][x], averaged along x
    lines: Floats  # [3][ROWS rows][x]


@step
def _convert(line: NDArray[Any], offset: float, gain: float, x: Span, row: Floats) -> None:
    """Bring a row of the image into the pixel ring as float32, padded along x."""
    near = len(x.derive) - 1
    source = line[max(0, x.first_product - near) : x.first_product + x.products + near]
    lead = max(0, near - x.first_product)
    target = row[lead:]
    for i in range(len(source)):
        target[i] = (np.float64(source[i]) - offset) * gain
    extend(row, 0, lead, len(source), x.products + 2 * near)


@step
def _gather_row(x: Span, b: StripBuffers, row: int, slot: int) -> None:
    """Finish the gradient of one row, and add its three products to the ring, averaged along x."""
    near, far, g = len(x.derive) - 1, len(x.window) - 1, b.along_y
    lead, span = far - (x.first_output - x.first_product), (x.outputs - 1) * x.stride + 1
    for i in range(0, x.products, LANES):
        p = row * b.pitch + near + i
        q = p + ROWS * b.pitch
        gx, gy = simd.splat(0.0), load(g, q) * x.smooth[0]
        for k in range(1, near + 1):
            gx = fma(x.derive[k], load(g, p + k) - load(g, p - k), gx)
            gy = fma(x.smooth[k], load(g, q + k) + load(g, q - k), gy)
        store(b.products, lead + i, gx * gx)
        store(b.products, lead + i + b.pitch, gy * gy)
        store(b.products, lead + i + 2 * b.pitch, gx * gy)
    for component in range(3):
        start, at = component * b.pitch, (component * b.ring_rows + slot) * b.ring_pitch
        extend(b.products, start, lead, x.products, span + 2 * far)
        target, target_at = (b.ring, at) if x.stride == 1 else (b.products, 3 * b.pitch)
        fir.smooth_along(b.products, start + far, span, x.window, target, target_at)
        if x.stride > 1:
            for i in range(x.outputs):
                b.ring[at + i] = b.products[target_at + i * x.stride]


@step
def _average_rows(first: int, y: Span, x: Span, product_at: Offsets, b: StripBuffers) -> None:
    """Average along y, for up to ROWS outputs from output `first` on."""
    centre, pitch = first * y.stride + len(y.window) - 1, b.ring_pitch
    for component in range(3):
        ring, at = b.ring[component * b.ring_rows * pitch :], component * ROWS * pitch
        if y.stride == 1:
            fir.smooth_rows(ring, product_at, centre, x.outputs, y.window, b.lines, at, pitch)
        else:
            for m in range(min(ROWS, y.outputs - first)):
                row = centre + m * y.stride
                fir.smooth_row(ring, product_at, row, x.outputs, y.window, b.lines, at + m * pitch)


@step
def _solve_row(b: StripBuffers, row: int, width: int, per_gamma: float) -> None:
    """From a row of `lines` to x, y, FA and confidence in the four rows of `products`."""
    apart = ROWS * b.ring_pitch
    for i in range(0, width, LANES):
        at = row * b.ring_pitch + i
        xx, yy, xy = load(b.lines, at), load(b.lines, at + apart), load(b.lines, at + 2 * apart)
        x, y, fa, confidence = solve_in_plane(xx, yy, xy, per_gamma)
        store(b.products, i, x)
        store(b.products, i + b.pitch, y)
        store(b.products, i + 2 * b.pitch, fa)
        store(b.products, i + 3 * b.pitch, confidence)


@kernel
def sweep(
    image: NDArray[Any],
    offset: float,
    gain: float,
    y: Span,
    x: Span,
    pixel_at: Offsets,
    product_at: Offsets,
    b: StripBuffers,
    per_gamma: float,
    units: tuple[float, float],
    out: NDArray[Any],
    column: int,
) -> None:
    """Solve one strip into `out`, from `column` on. `units` are those of directions and of fractions."""
    near, width = len(y.derive) - 1, x.products + 2 * (len(x.derive) - 1)
    pixel_rows, spare = len(b.pixels) // b.pitch, np.empty(LANES, out.dtype)
    converted, gathered = max(0, y.first_product - near), 0
    for first in range(0, y.outputs, ROWS):
        stop = min(first + ROWS, y.outputs)
        needed = y.first_output + (stop - 1) * y.stride + len(y.window) - y.first_product
        while gathered < min(needed, y.products):
            while converted < min(y.first_product + gathered + ROWS + near, len(image)):
                _convert(image[converted], offset, gain, x, b.pixels[converted % pixel_rows * b.pitch :])
                converted += 1
            centre, derived = gathered + near, ROWS * b.pitch
            fir.smooth_rows(b.pixels, pixel_at, centre, width, y.smooth, b.along_y, 0, b.pitch)
            fir.derive_rows(b.pixels, pixel_at, centre, width, y.derive, b.along_y, derived, b.pitch)
            for row in range(min(ROWS, y.products - gathered)):
                _gather_row(x, b, row, (gathered + row) % b.ring_rows)
            gathered += ROWS
        _average_rows(first, y, x, product_at, b)
        for j in range(first, stop):
            _solve_row(b, j - first, x.outputs, per_gamma)
            for n in range(4):  # channel 2 is the direction's z, which stays zero
                emit(b.products, n * b.pitch, x.outputs, units[n // 2], out[n + n // 2, 0, j][column:], spare)
