"""From values to colours. Images are uint8 (row, column) or (row, column, 3)."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Pixels = NDArray[np.uint8]


def _ramp(*stops: tuple[int, int, int]) -> Pixels:
    places = np.linspace(0, 255, len(stops))
    return np.stack([np.interp(np.arange(256), places, part) for part in np.transpose(stops)], 1).astype("u1")


GREY = _ramp((0, 0, 0), (255, 255, 255))
#: Neither end is black or white, so that no value looks like no data.
EVEN = _ramp((68, 20, 110), (56, 90, 150), (33, 145, 140), (94, 200, 98), (250, 230, 40))
SIGNED = _ramp((30, 70, 220), (240, 240, 240), (215, 40, 40))
#: Once around the colour wheel.
HUES = _ramp(
    (255, 0, 0), (255, 255, 0), (0, 255, 0), (0, 255, 255), (40, 60, 255), (255, 0, 255), (255, 0, 0)
)


def display_range(samples: Iterable[NDArray[Any]]) -> tuple[float, float]:
    """Limits that leave out the extreme values, and zero and NaN, which stand for no data."""
    values = np.concatenate([s.ravel()[:: 1 + s.size // 30011] for s in samples]).astype(np.float64)
    values = np.sort(values[np.isfinite(values) & (values != 0)])
    if not values.size:
        return 0.0, 1.0
    low, high = values[len(values) // 500], values[-1 - len(values) // 1000]
    if low == high:
        low, high = min(0, values[0]), max(0, values[-1])
    return float(low), float(high)


def scaled(values: NDArray[Any], low: float, high: float) -> Pixels:
    with np.errstate(invalid="ignore", over="ignore"):
        fraction = np.nan_to_num((values.astype(np.float64) - low) / (high - low))
    return (255 * fraction.clip(0, 1)).astype(np.uint8)


def hue_of(degrees: NDArray[Any]) -> Pixels:
    """For the angle of an axis, which comes round every 180°."""
    return HUES[(np.nan_to_num(degrees) % 180 * (255 / 180)).astype(np.uint8)]


def direction_colour(xyz: NDArray[Any], flat: bool) -> Pixels:
    """For vectors (3, ...) of any length: red, green and blue for x, y and z, or in a section a hue."""
    x, y, z = size = np.abs(np.nan_to_num(xyz.astype(np.float32)))
    if flat:
        return hue_of(np.degrees(np.arctan2(-xyz[1].astype(np.float32), xyz[0]))) * (x + y > 0)[..., None]
    size *= 255 / np.maximum(np.sqrt(x * x + y * y + z * z), 1e-20)
    return np.moveaxis(size, 0, -1).astype(np.uint8, order="C")


def label_colour(labels: NDArray[Any]) -> Pixels:
    """Neighbouring numbers get distant hues, and zero is black."""
    return HUES[labels.astype(np.int64) * 97 % 255] * (labels != 0)[..., None]


def distinct_colours(numbers: Any) -> Pixels:
    """For regions and bundles, which must stand out on black, white and each other."""
    hues = HUES[(np.asarray(numbers, np.int64) * 97 + 25) % 255].astype(np.float32)
    return (40 + 0.78 * hues).astype(np.uint8)


def over(colour: Pixels, scan: Pixels | None) -> Pixels:
    """Colour where there is any, and elsewhere the scan, dimmed."""
    if scan is None:
        return colour
    blank = (colour[..., 0] | colour[..., 1] | colour[..., 2]) == 0
    return colour + ((scan >> 1) * blank)[..., None]
