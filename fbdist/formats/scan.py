"""What every reader gives: a volume on disk that is read a box at a time."""

import errno
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import FbdistError, InputError
from fbdist.files.failures import StoreError
from fbdist.files.handles import Reopens
from fbdist.files.location import Location
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid

#: A header that claims more is taken to be damaged. A human brain at 1 µm has 3e15 voxels.
MOST_SIDE, MOST_VOXELS = 2**22, 4 * 10**15
_PASSING = (errno.EIO, errno.ESTALE, errno.EMFILE, errno.ENFILE, errno.EAGAIN, errno.EHOSTUNREACH)


class RawLayout(NamedTuple):
    """What a file without a header cannot say. None stands for what its `.info` file says."""

    shape: Shape | None = None
    dtype: str | None = None
    byte_order: str | None = None
    header_bytes: int = 0


@dataclass(frozen=True)
class ScanChoice:
    """Which volume of a file is meant. The fields are keys of the job's `input`."""

    #: An HDF5 dataset, a MATLAB variable, a Zarr or N5 node, a TIFF series, or a pattern of slice names.
    dataset: str | None = None
    channel: int | None = None
    time: int | None = None
    level: int = 0
    #: The file's axes, slowest first, as letters of "tczyx". Overrides what the file says.
    axes: str | None = None
    #: The fields of a `RawLayout`.
    raw: tuple[Any, ...] | None = None
    allow_complex: bool = False
    #: It is a map of sections: its affine may be sheared, and `axes` may say across which axis they lie.
    of_sections: bool = False


class Scan(Reopens, ABC):
    """Opening reads headers only. Open files belong in a `handle`, as a scan is sent to workers."""

    #: The format's name, for messages.
    format: ClassVar[str]
    #: Whether any box can be read cheaply. Other scans are first copied into the result.
    chunked: bool = False
    #: Whether it is one compressed stream, to be read once from the first slice to the last.
    sequential: bool = False
    #: Whether its slices are separate sections, to be copied one at a time.
    flat: bool = False
    #: The box that is decoded as a whole, whatever part of it is wanted.
    grain: Shape = (1, 1, 1)
    #: How many times the size of the voxels read a read takes, as when colours become grey.
    inflation: int = 1
    #: Why the file gives no voxel size, to finish the sentence "the file ...".
    unplaced: str = "states no voxel size"

    location: Location
    selection: ScanChoice = ScanChoice()
    shape: Shape
    dtype: np.dtype[Any]
    #: Where the voxels lie, if the file says.
    stated: Grid | None = None
    #: Whether the origin of `stated` comes from the file too.
    anchored: bool = False
    #: Which of the file's first, second and third axis is read as x, y and z.
    file_axes: Shape = (0, 1, 2)
    #: How many levels of resolution the file has.
    levels: int = 1
    #: What a user should know about how the file was understood.
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def _read(self, box: Box) -> NDArray[Any]: ...

    def read(self, box: Box) -> NDArray[Any]:
        """The voxels of a box inside the volume, as (z, y, x) in native byte order."""
        with blaming(self.location, self.format):
            return np.ascontiguousarray(self._read(box), self.dtype)

    def fill(self, box: Box, out: NDArray[Any]) -> None:
        """`read` into a contiguous array. A reader that can save the copy does."""
        out[...] = self.read(box)

    def identity(self) -> str:
        """Changes whenever the voxels may have."""
        choice = ", ".join(
            f"{key}={value!r}" for key, value in vars(self.selection).items() if key != "of_sections"
        )
        return f"{self._version()} Selection({choice})"  # stored fingerprints rest on this spelling

    def _version(self) -> str:
        return self.location.identity()

    def _state(self, sides_um: Sequence[float | None], origin_um: Sequence[float] | None = None) -> None:
        """Note the voxel sides (z, y, x) that the file gives. A single slice needs no z."""
        z, y, x = (float(f"{s:.12g}") if s and math.isfinite(s) and s > 0 else None for s in sides_um)
        if y is None or x is None:
            return
        if z is None and self.shape[0] > 1:
            self.unplaced = f"states pixels of {y:g} × {x:g} um but no distance between slices"
            return
        origin = three(map(float, origin_um or (0, 0, 0)))
        self.stated, self.anchored = Grid(self.shape, (z or min(y, x), y, x), origin), origin_um is not None

    def _choose_level(self, levels: int) -> int:
        self.levels = levels
        if self.selection.level >= levels:
            has = f"has levels 0 to {levels - 1}" if levels > 1 else "has only level 0"
            raise InputError(f"{self.location}: {has}, not {self.selection.level}. Change `level`.")
        return self.selection.level


@contextmanager
def blaming(location: Location, format: str) -> Iterator[None]:
    """Report what a format's library raises as a fault of the file, unless it is one of the store."""
    try:
        yield
    except (FbdistError, MemoryError):
        raise
    except PermissionError:
        raise InputError(f"{location}: permission to read it is denied. Change its permissions.") from None
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None:  # Libraries wrap what the file object raised.
            if isinstance(cause, StoreError):
                raise cause from None
            if isinstance(cause, ConnectionError | TimeoutError) or getattr(cause, "errno", 0) in _PASSING:
                raise StoreError(f"{location}: reading failed: {cause}.") from error
            cause = cause.__cause__ or cause.__context__
        text = f"it lacks {error}" if isinstance(error, KeyError) else str(error).split(" [")[0].strip()
        raise InputError(
            f"{location}: cannot be read as {format}: {text or type(error).__name__:.300}. "
            "It may be truncated or mislabelled; copy or export it again."
        ) from error


def voxel_type(location: Location, dtype: Any, allow_complex: bool = False) -> np.dtype[Any]:
    """The native form of an integer or float type."""
    dtype = np.dtype(dtype).newbyteorder("=")
    if dtype.kind not in "biuf" + "c" * allow_complex:
        raise InputError(f"{location}: holds {dtype} values. Save it with an integer or float type.")
    return np.dtype(np.uint8) if dtype.kind == "b" else dtype


def checked_shape(location: Location, shape: Sequence[int]) -> Shape:
    z, y, x = map(int, shape)
    if min(z, y, x) < 1:
        raise InputError(f"{location}: has shape {z} × {y} × {x}, which holds nothing. Export it again.")
    if max(z, y, x) > MOST_SIDE or z * y * x > MOST_VOXELS:
        raise InputError(
            f"{location}: claims {z:,} × {y:,} × {x:,} voxels, over the limit of {MOST_SIDE:,} a side and "
            f"{MOST_VOXELS:.0e} in all. Its header may be damaged; export it again."
        )
    return z, y, x


def truncated(location: Location, size: int, needed: int) -> InputError:
    return InputError(
        f"{location}: is truncated: it has {size:,} bytes of at least {needed:,}. Copy it again."
    )


def choose_dataset(location: Location, shapes: dict[str, tuple[int, ...]], wanted: str | None) -> str:
    """The named array, or else the only one that has the most dimensions (up to three)."""
    ranks = {name: min(3, sum(n > 1 for n in shape)) for name, shape in shapes.items()}
    best = [name for name, rank in ranks.items() if rank == max([2, *ranks.values()])]
    if wanted is not None and wanted.strip("/") in shapes:
        return wanted.strip("/")
    if wanted is None and len(best) == 1:
        return best[0]
    if not best:
        raise InputError(f"{location}: holds no image or volume of numbers. Check the path.")
    listed = ", ".join(f"{name} {shapes[name]}" for name in best[:10])
    problem = "holds several arrays" if wanted is None else f'holds no array "{wanted}"'
    raise InputError(f"{location}: {problem}. Set `dataset` to one of: {listed}.")
