"""What the numbers of a TIFF page mean, by its photometric tag and ImageJ's calibration."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.formats.axes import grey
from fbdist.formats.numbers import decimal
from fbdist.formats.scan import ScanChoice

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _INKS, _YCBCR = 0, 1, 2, 3, 5, 6
_LIGHTNESS_FIRST, _JPEG, _COLOUR_FILTER = (8, 9, 10), (6, 7, 34892, 33007), 32803
_JPEG_2000 = (33003, 33004, 33005, 34712)
#: The colours of a lookup table that only shows intensities change by less, from one entry to the next.
_SMOOTH = 8


class Meaning(NamedTuple):
    #: The value of each stored number.
    table: NDArray[Any] | None = None
    #: What a pixel's samples are: "colours", "inks", "channels", or "first" if that is the brightness.
    samples: str = "colours"
    warning: str | None = None


def meaning_of(page: Any, selection: ScanChoice) -> Meaning:
    kind, tiff = int(page.photometric), page.parent
    if page.samplesperpixel > 1:
        if kind == _INKS and page.samplesperpixel >= 4 and page.dtype.kind == "u":
            return Meaning(samples="inks")
        if kind in _LIGHTNESS_FIRST or (kind == _YCBCR and page.compression not in _JPEG + _JPEG_2000):
            return Meaning(samples="first")
        if kind in (_WHITE_IS_ZERO, _BLACK_IS_ZERO) and not (
            page.samplesperpixel == 2 and any(page.extrasamples)
        ):
            return Meaning(samples="channels" if 262 in page.tags else "colours")
        return Meaning()
    if kind == _COLOUR_FILTER:
        return Meaning(warning="is a camera's raw colour mosaic, whose pattern will look like texture.")
    if tiff.is_imagej and "cf" in tiff.imagej_metadata:
        return _calibrated(page, tiff.imagej_metadata, selection.of_labels)
    if selection.of_labels or selection.of_sections:  # Colours only show labels and angles.
        return Meaning()
    # These store measured values, and use both tags only to say how they are shown.
    is_measured = tiff.is_imagej or tiff.is_ome or tiff.is_lsm
    if kind == _PALETTE and page.colormap is not None:
        return _palette(page, is_measured)
    is_array_of_truth = page.dtype.kind == "b" and tiff.is_shaped
    if kind != _WHITE_IS_ZERO or 262 not in page.tags or is_measured or is_array_of_truth:
        return Meaning()
    if page.dtype.kind not in "bu" or page.bitspersample > 16:
        return Meaning(
            warning="says that zero is white. Its values are read as stored, so bright shows as low."
        )
    table = np.arange(2**page.bitspersample, dtype="u1" if page.bitspersample <= 8 else "u2")[::-1]
    return Meaning(table, warning="says that zero is white, so its values are inverted.")


def _palette(page: Any, is_measured: bool) -> Meaning:
    colours = page.colormap.astype(np.int32)
    colours = colours >> 8 if colours.max() > 255 else colours  # some writers fill only the low byte
    used = np.flatnonzero(colours.any(0))
    steps = np.diff(colours[:, : used[-1] + 1 if len(used) else 0])
    if (steps >= 0).all() or (is_measured and np.abs(steps).max(0).mean() < _SMOOTH):
        return Meaning()
    table = grey(*colours[:, np.newaxis].astype(np.uint8))[0]
    return Meaning(table, warning="has a palette, and is read as the grey of its colours.")


def _calibrated(page: Any, metadata: dict[str, Any], of_labels: bool) -> Meaning:
    """ImageJ's functions 0 to 3 are polynomials.

    It keeps signed 16-bit values as unsigned ones plus 32768.
    """
    terms = [decimal(metadata[f"c{n}"]) for n in range(5) if f"c{n}" in metadata]
    is_signed = terms == [-32768, 1]
    if terms == [0, 1] or (of_labels and not is_signed) or page.dtype.kind != "u" or page.bitspersample > 16:
        return Meaning()
    if metadata["cf"] not in range(4) or not terms:
        return Meaning(
            warning="has an ImageJ calibration that is no polynomial. Its values are read as stored."
        )
    table = np.polynomial.polynomial.polyval(np.arange(2.0**page.bitspersample), terms)
    return Meaning(table.astype(np.int16 if is_signed else np.float32))


def colours_of_inks(inks: NDArray[Any], axis: int) -> NDArray[Any]:
    """Red, green and blue in place of cyan, magenta and yellow, along an axis that ends with black."""
    white = np.iinfo(inks.dtype).max
    light = np.moveaxis(white - inks, axis, 0)
    for colour in light[:3]:
        colour[...] = (colour.astype(np.uint32) * light[3] + white // 2) // white
    return np.moveaxis(light, 0, axis)
