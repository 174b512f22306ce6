"""From an array with any axes, in any order, to one grey (z, y, x) volume."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.scan import ScanChoice, checked_shape, choose_image
from fbdist.geometry.box import Box, three

T = TypeVar("T")
_LETTERS = {"time": "t", "channel": "c", "channels": "c", "c^": "c", "c'": "c"} | {n: n for n in "tczyx"}


class Axes:
    """Axes are letters: z, y, x, t for time, c for channels, s for red, green and blue, and p for places."""

    #: The axes that are stored backwards. Where s is one, the colours are blue, green and red.
    backwards = ""

    def __init__(
        self, location: Location, shape: Sequence[int], letters: str | None, selection: ScanChoice
    ) -> None:
        self.sizes = tuple(map(int, shape))
        self.letters = _given(location, self.sizes, letters, selection.axes) or _assumed(location, self.sizes)
        lengths = dict(zip(self.letters, self.sizes, strict=True))
        if not {"y", "x"} <= lengths.keys():
            raise InputError(f"{location}: has the axes {self.letters}, so it is no image. Set `axes`.")
        self.shape = checked_shape(location, [lengths.get(axis, 1) for axis in "zyx"])
        colour = "s" if lengths.get("c", 1) == 1 and "s" in lengths else "c"
        self.picks: dict[str, int | slice] = {}
        if "p" in lengths:
            places = {str(n): "a stage position" for n in range(lengths["p"])}
            self.picks["p"] = choose_image(location, places, selection.dataset)
        self.picks["t"] = pick(location, "time", lengths.get("t", 1), selection.time)
        if "s" in lengths:
            self.picks["s"] = slice(0, 3) if lengths["s"] >= 3 else 0
        if colour == "c" or selection.channel is not None:
            self.picks[colour] = pick(location, "channel", lengths.get(colour, 1), selection.channel)

    @property
    def is_colour(self) -> bool:
        return isinstance(self.picks.get("s"), slice)

    def index(self, box: Box) -> tuple[int | slice, ...]:
        """What to take from the array for a box."""
        parts = self.picks | dict(zip("zyx", box.slices, strict=True))
        for letter in self.backwards:
            if letter in self.letters:
                part, last = parts[letter], 3 if letter == "s" else self.sizes[self.letters.index(letter)]
                parts[letter] = (
                    slice(last - part.stop, last - part.start) if isinstance(part, slice) else last - 1 - part
                )
        return tuple(parts.get(letter, 0) for letter in self.letters)

    def arranged(self, taken: NDArray[Any]) -> NDArray[Any]:
        """The grey (z, y, x) voxels of what `index` took."""
        left = [letter for letter in self.letters if letter in "zyx" + "s" * self.is_colour]
        taken = np.flip(taken, tuple(left.index(letter) for letter in self.backwards if letter in left))
        ordered = np.transpose(taken, [left.index(letter) for letter in "szyx" if letter in left])
        volume = grey(*ordered) if self.is_colour else ordered
        return volume if "z" in left else volume[np.newaxis]

    def orient(self, code: int) -> None:
        """Obey the orientation tag of TIFF and Exif, which says at which corner the stored rows begin."""
        self.backwards += {2: "x", 3: "xy", 4: "y", 6: "x", 7: "xy", 8: "y"}.get(code, "")
        if 5 <= code <= 8:
            self.letters = self.letters.translate(str.maketrans("xy", "yx"))
            self.shape = self.spatial(self.sizes, 1)

    def spatial(self, values: Sequence[T], missing: T) -> tuple[T, T, T]:
        """The z, y and x members of a sequence that has one for each of the array's axes."""
        by_letter = dict(zip(self.letters, values, strict=True))
        return three(by_letter.get(axis, missing) for axis in "zyx")


def letters_of(names: Sequence[Any] | None) -> str | None:
    """The letters for a file's own axis names, if they are all understood."""
    texts = [name.decode() if isinstance(name, bytes) else str(name) for name in names or []]
    letters = "".join(_LETTERS.get(text.lower(), "?") for text in texts)
    return letters if letters and "?" not in letters and len(set(letters)) == len(letters) else None


def grey(red: NDArray[Any], green: NDArray[Any], blue: NDArray[Any]) -> NDArray[Any]:
    """ITU-R BT.601 luma in the same type. Three equal colours give exactly their value."""
    out = np.empty(green.shape, green.dtype.newbyteorder("="))
    work = np.result_type(out.dtype, np.float32)
    for start in range(0, out.shape[-2], 64):  # in bands, so that the floats take little memory
        rows = (..., slice(start, start + 64), slice(None))
        g = green[rows].astype(work)
        luma = g + work.type(0.299) * (red[rows] - g) + work.type(0.114) * (blue[rows] - g)
        out[rows] = luma if out.dtype.kind in "fc" else np.rint(luma)
    return out


def _given(
    location: Location, shape: tuple[int, ...], stated: str | None, requested: str | None
) -> str | None:
    if requested is None:
        return stated
    if stated and stated.endswith("s") and len(requested) == len(shape) - 1:
        return requested + "s"
    if len(requested) != len(shape):
        raise InputError(
            f'{location}: has shape {shape}, but `axes` is "{requested}". Give a letter for each.'
        )
    return requested


def _assumed(location: Location, shape: tuple[int, ...]) -> str:
    """Unnamed axes are (z, y, x). More are understood only if they have length one."""
    sizes = list(shape)
    while len(sizes) > 3 and sizes[0] == 1:
        sizes.pop(0)
    if len(shape) < 2 or any(n != 1 for n in sizes[3:]):
        raise InputError(
            f"{location}: has shape {shape}, which is not one volume, and does not name its axes. "
            'Set `axes`, as in "axes: czyx", and `channel` or `time`.'
        )
    return "_" * (len(shape) - len(sizes)) + "zyx"[-len(sizes) :] + "_" * (len(sizes) - 3)


def pick(location: Location, key: str, count: int, wanted: int | None) -> int:
    if (wanted is None and count > 1) or (wanted or 0) >= count:
        things = ("time point" if key == "time" else key) + "s" * (count > 1)
        remedy = f"Set `{key}` to one of 0 to {count - 1}" if count > 1 else f"Remove `{key}`"
        raise InputError(f"{location}: has {count} {things}. {remedy}.")
    return wanted or 0
