"""The 2D structure tensor of an image, streamed through cache-sized strips.

A strip is a range of columns, as tall as the image. Its rows pass through a ring that holds just the
window's height, so the three tensor components never exist for the whole image.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, Shape, ceil_div
from fbdist.methods.field import DIRECTION_UNIT, FRACTION_UNIT
from fbdist.methods.simd import ROWS, aligned_zeros, padded
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.methods.tensor.strips import Span, StripBuffers, sweep

#: A strip's greatest width in pixels. It changes speed, never a value.
STRIP = 512


def orient_plane(
    volume: NDArray[Any],
    scale: Scale,
    normalisation: Normalisation,
    gamma: float,
    keep: Box,
    stride: Shape,
    stored: bool,
) -> NDArray[Any]:
    """As `volume.orient`, for an array that is one plane thick."""
    scale, image = in_plane(scale), volume[0]
    _, rows, columns = shape = Box.of(keep.shape).coarsened(stride).shape
    out = np.zeros((5, *shape), np.int16 if stored else np.float32)
    units = (float(DIRECTION_UNIT), float(FRACTION_UNIT)) if stored else (1.0, 1.0)
    width = _strip_outputs(stride)
    pitches, sizes = _layout(min(width, columns), scale, stride)
    buffers = StripBuffers._make([*pitches, *map(aligned_zeros, sizes)])
    y = _span(1, scale, len(image), keep.start[1], rows, stride[1])
    tables = _row_tables(y, len(image), buffers)
    for first in range(0, columns, width):
        start, count = keep.start[2] + first * stride[2], min(width, columns - first)
        x = _span(2, scale, image.shape[1], start, count, stride[2])
        sweep(
            image,
            normalisation.offset,
            normalisation.gain,
            y,
            x,
            *tables,
            buffers,
            1 / gamma,
            units,
            out,
            first,
        )
    return out


def plane_working_bytes(shape: Shape, scale: Scale, stride: Shape) -> int:
    return 4 * sum(_layout(min(_strip_outputs(stride), shape[2]), in_plane(scale), stride)[1])


def in_plane(scale: Scale) -> Scale:
    """The same scale, on which the distance between sections has no bearing."""
    blur = scale.blur and (0.0, *scale.blur[1:])
    return replace(scale, voxel=(max(scale.voxel[1:]), *scale.voxel[1:]), blur=blur)


def _strip_outputs(stride: Shape) -> int:
    return ceil_div(STRIP, stride[2])


def _layout(outputs: int, scale: Scale, stride: Shape) -> tuple[list[int], list[int]]:
    """The pitches and the array sizes of `StripBuffers`, in its order."""
    far = scale.window_radius[1]
    pitch, ring_pitch = padded(outputs * stride[2] + 2 * scale.halo[2]), padded(outputs)
    ring_rows = 2 * far + ROWS * (stride[1] + 1)
    pixel_rows = 2 * (scale.halo[1] - far) + ROWS
    sizes = [pixel_rows * pitch, 2 * ROWS * pitch, 4 * pitch, 3 * ring_rows * ring_pitch]
    return [pitch, ring_pitch, ring_rows], [*sizes, 3 * ROWS * ring_pitch]


def _span(axis: int, scale: Scale, length: int, first: int, outputs: int, stride: int) -> Span:
    smooth, derive, window = scale.taps(axis)
    far = len(window) - 1
    start, stop = max(0, first - far), min(length, first + (outputs - 1) * stride + 1 + far)
    return Span(smooth, derive, window, start, stop - start, first, outputs, stride)


def _row_tables(y: Span, length: int, b: StripBuffers) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Where each row of pixels and of products lies in its ring. Rows past an edge repeat the last."""
    near, far, stop = len(y.derive) - 1, len(y.window) - 1, y.first_product + y.products
    pixels = np.arange(y.first_product - near, stop + near + ROWS, dtype=np.int64).clip(0, length - 1)
    last = y.first_output + y.outputs * y.stride + far + ROWS
    products = np.arange(y.first_output - far, last, dtype=np.int64).clip(y.first_product, stop - 1)
    return (
        pixels % (len(b.pixels) // b.pitch) * b.pitch,
        (products - y.first_product) % b.ring_rows * b.ring_pitch,
    )
