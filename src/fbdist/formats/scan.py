"""What every reader gives: a volume on disk that is read a box at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import FbdistError, InputError
from fbdist.files.handles import Reopens
from fbdist.files.location import Location
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid


class Scan(Reopens, ABC):
    """Opening reads headers only. Open files belong in a `handle`, as a scan is sent to workers."""

    #: The format's name, for messages.
    format: ClassVar[str]
    #: Whether any box can be read cheaply. Other scans are first copied into the result.
    chunked: bool = False
    #: Why the file gives no voxel size, to finish the sentence "the file ...".
    unplaced: str = "states no voxel size"

    location: Location
    shape: Shape
    dtype: np.dtype[Any]
    #: Where the voxels lie, if the file says.
    stated: Grid | None = None
    #: What a user should know about how the file was understood.
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def _read(self, box: Box) -> NDArray[Any]: ...

    def read(self, box: Box) -> NDArray[Any]:
        """The voxels of a box inside the volume, as (z, y, x) in native byte order."""
        with blaming(self.location, self.format):
            return np.ascontiguousarray(self._read(box), self.dtype)

    def identity(self) -> str:
        """Changes whenever the voxels may have."""
        return self.location.identity()


@contextmanager
def blaming(location: Location, format: str) -> Iterator[None]:
    """Report whatever a format's library raises as a fault of the file."""
    try:
        yield
    except (FbdistError, MemoryError):
        raise
    except PermissionError:
        raise InputError(f"{location}: permission to read it is denied. Change its permissions.") from None
    except Exception as error:
        cause = str(error).split(" [")[0].strip() or type(error).__name__
        raise InputError(
            f"{location}: cannot be read as {format}: {cause:.300}. "
            "It may be truncated or mislabelled; copy or export it again."
        ) from error


def voxel_type(location: Location, dtype: Any) -> np.dtype[Any]:
    """The native form of an integer or float type."""
    dtype = np.dtype(dtype).newbyteorder("=")
    if dtype.kind not in "biuf":
        raise InputError(f"{location}: holds {dtype} values. Save it with an integer or float type.")
    return np.dtype(np.uint8) if dtype.kind == "b" else dtype


def volume_shape(location: Location, shape: tuple[int, ...]) -> Shape:
    """(z, y, x) from a 2D or 3D shape, which leading axes of length one may precede."""
    if len(shape) < 2 or 0 in shape or any(n != 1 for n in shape[:-3]):
        raise InputError(
            f"{location}: has shape {shape}, which is not one volume. Save one (z, y, x) volume."
        )
    z, y, x = (1, *map(int, shape))[-3:]
    return z, y, x


def truncated(location: Location, size: int, needed: int) -> InputError:
    return InputError(
        f"{location}: is truncated: it has {size:,} bytes of at least {needed:,}. Copy it again."
    )
