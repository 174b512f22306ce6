"""What every reader gives: a volume on disk that is read a box at a time."""

import errno
import importlib
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fbdist.errors import FbdistError, InputError
from fbdist.files import identity
from fbdist.files.failures import StoreError
from fbdist.files.handles import Reopens
from fbdist.files.location import Location
from fbdist.geometry.box import Box, Shape, Triple, three
from fbdist.geometry.grid import IDENTITY, Grid

#: A header that claims more is taken to be damaged. A human brain at 1 µm has 3e15 voxels.
MOST_SIDE, MOST_VOXELS = 2**22, 4 * 10**15
_PASSING = (errno.EIO, errno.ESTALE, errno.EMFILE, errno.ENFILE, errno.EAGAIN, errno.EHOSTUNREACH)
_UNSUPPORTED = re.compile(
    r"(?i)not supported|unsupported|not registered|not available|unknown (codec|compress)"
)
#: An image this many times smaller than another in its file is a preview of it.
PREVIEW_RATIO = 16
#: An array this many times smaller than another is a table, and these are previews or a series' dark and flat
#: fields.
_TABLE_RATIO, _ASIDE = 10_000, re.compile(r"(?i)preview|thumbnail|(bak|drk)_[\d*[]")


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
    #: Its values are labels: they stay as stored, whatever colours show them, and may all be zero.
    of_labels: bool = False

    @property
    def pattern(self) -> str | None:
        """`dataset`, if it is a pattern of names."""
        return self.dataset if any(sign in (self.dataset or "") for sign in "*?[") else None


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
    #: The bytes that a read takes besides, however small its box.
    overhead: int = 0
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
    #: The only part that the job reads, if it is known to read no other.
    focus: Box | None = None
    #: What a user should know about how the file was understood.
    warnings: tuple[str, ...] = ()
    #: The files besides `location` that it is made of.
    parts: tuple[Location, ...] = ()
    #: Whether release 0.1.0 gave other voxels for it, so that no result of those is reused.
    corrected: bool = False
    #: The voxel sides (z, y, x) that the file states, signed, even if they make no grid.
    sides_um: tuple[float | None, float | None, float | None] = (None, None, None)
    #: How its axes lie in the world, which a file may say without a voxel size.
    rotation: tuple[Triple, Triple, Triple] = IDENTITY
    #: Why no voxels can be read, if it is a sound header without any. It can still be planned.
    hollow: str | None = None

    @abstractmethod
    def _read(self, box: Box) -> NDArray[Any]: ...

    def read(self, box: Box) -> NDArray[Any]:
        """The voxels of a box inside the volume, as (z, y, x) in native byte order."""
        if self.hollow:
            raise InputError(self.hollow)
        with blaming(self.location, self.format):
            return np.ascontiguousarray(self._read(box), self.dtype)

    def fill(self, box: Box, out: NDArray[Any]) -> None:
        """`read` into a contiguous array. A reader that can save the copy does."""
        out[...] = self.read(box)

    def identity(self) -> str:
        """Changes whenever the voxels may have."""
        choice = ", ".join(
            f"{key}={value!r}" for key, value in vars(self.selection).items() if not key.startswith("of_")
        )
        # Stored fingerprints rest on this spelling.
        return f"{self._version()} Selection({choice})" + " corrected" * self.corrected

    def with_voxels(self, voxel_um: Triple) -> Grid:
        """Its grid, with voxel sides that override the file's."""
        return replace(self.stated or Grid(self.shape, voxel_um, rotation=self.rotation), voxel_um=voxel_um)

    def _version(self) -> str:
        files = [self.location, *(part for part in self.parts if not self.location.holds(part))]
        is_shared = len(files) > 1 and identity.is_by_content()  # Many parts may take as long as a few.
        with identity.taken(identity.By.CONTENT, len(files)) if is_shared else nullcontext():
            return " ".join(file.identity() for file in files)

    @property
    def stated_pixel_um(self) -> tuple[float, float] | None:
        """Along y and x. A file may give these, and no distance between its slices."""
        _, y, x = self.sides_um
        return (abs(y), abs(x)) if y and x else None

    def _warn(self, text: str) -> None:
        self.warnings += (f"{self.location}: {text}",)

    def _state(self, sides_um: Sequence[float | None], origin_um: Sequence[float] | None = None) -> None:
        """Note the voxel sides (z, y, x) that the file gives. A single slice needs no z.

        A side below zero runs against the world's axis.
        """
        self.sides_um = three(float(f"{s:.12g}") if s and math.isfinite(s) else None for s in sides_um)
        signs = [math.copysign(1, side or 1) for side in self.sides_um]
        self._mirror(signs)
        z, y, x = (side and abs(side) for side in self.sides_um)
        if y is None or x is None:
            return
        if z is None and self.shape[0] > 1:
            self.unplaced = f"states pixels of {y:g} × {x:g} um but no distance between slices"
            return
        origin = three(
            float(o) * s if o else float(o) for o, s in zip(origin_um or (0, 0, 0), signs, strict=True)
        )
        self.stated = Grid(self.shape, (z or min(y, x), y, x), origin, self.rotation)
        self.anchored = origin_um is not None

    def _state_level(
        self, sides_um: Sequence[float | None], origin_um: Sequence[float] | None, factors: Sequence[float]
    ) -> None:
        """`_state`, from the finest level's grid. A coarse voxel is centred on the fine ones under it."""
        if any(factor != 1 for factor in factors):
            axes = zip(origin_um or (0, 0, 0), sides_um, factors, strict=True)
            origin_um = [o + float(f"{(d or 0) * f:.12g}") * (1 - 1 / f) / 2 for o, d, f in axes]
        self._state([side and side * f for side, f in zip(sides_um, factors, strict=True)], origin_um)

    def _mirror(self, signs: Sequence[float]) -> None:
        self.rotation = three(three(row) for row in np.diag(np.sign(signs[::-1]) + 0.0).tolist())

    def _state_steps(self, steps: ArrayLike, origin: ArrayLike | None, unit_um: ArrayLike | None) -> None:
        """Note a grid by its steps in the world: columns for x, y and z, of which the last may be NaN.

        Without a unit they are millimetres, as medical tools have it, unless they are a writer's default.
        """
        affine = np.eye(4)
        affine[:3, :3], affine[:3, 3] = steps, 0 if origin is None else origin
        sides = np.linalg.norm(affine[:3, :3], axis=0)
        if unit_um is None and not affine[:3, 3].any() and all(s == 1 for s in sides[sides > 0]):
            self.unplaced = "has the default spacing and no unit, so it states no voxel size"
            return
        affine[:3] *= np.reshape(1000 if unit_um is None else unit_um, (-1, 1)) / 1000
        x, y, z = np.nan_to_num(np.linalg.norm(affine[:3, :3], axis=0))
        if x and y and not z:
            normal = np.cross(affine[:3, 0], affine[:3, 1])
            affine[:3, 2] = normal / np.linalg.norm(normal) * min(x, y)
        if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
            self.unplaced = "has a spacing or unit that is no length, so it states no voxel size"
            return
        grid = Grid.from_affine_mm(self.shape, affine + 0.0)  # which leaves no negative zeros
        if grid.is_sheared:
            raise InputError(f"{self.location}: its axes are sheared. Resample it to a right-angled grid.")
        self._state((grid.voxel_um[0] if z else None, *grid.voxel_um[1:]))
        self.rotation = grid.rotation
        if self.stated:
            self.stated, self.anchored = grid, origin is not None
            if unit_um is None:
                self._warn("states no unit; its header is read as millimetres.")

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
        remedy = "It may be damaged or mislabelled; copy or export it again."
        if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(text):
            remedy = "Save it in another form, such as OME-TIFF or OME-Zarr."
        cause_text = (text or type(error).__name__).rstrip(".")
        raise InputError(f"{location}: cannot be read as {format}: {cause_text:.300}. {remedy}") from error


def extra(location: Location, module: str, name: str) -> ModuleType:
    """A library that only one kind of file needs. `name` is that of the extra which installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{location}: needs the package {module.partition('.')[0]}. Install it with: pip install "
            f'"fbdist[{name}]"'
        ) from None


def reduction(fine: int, coarse: int) -> float:
    """By how much a level is reduced. Its size was rounded, so a whole factor is preferred."""
    ratio = fine / coarse
    wholes = (2 ** max(0, round(math.log2(ratio))), max(1, round(ratio)))
    fitting = [whole for whole in wholes if abs(fine / whole - coarse) < 1]
    return ratio if ratio.is_integer() or not fitting else fitting[0]


def choose_image(location: Location, images: dict[str, str], wanted: str | None) -> int:
    """The number of the only image, or of the one that is named or numbered.

    `images` describes each by name.
    """
    names = list(images)
    if wanted in names:
        return names.index(wanted)
    if (wanted is None and len(names) == 1) or (wanted and wanted.isdecimal() and int(wanted) < len(names)):
        return int(wanted or 0)
    if not names:
        raise InputError(f"{location}: holds no image. Check the path.")
    listed = ", ".join(f"{name} ({images[name]})" for name in names[:10]) + ", ..." * (len(names) > 10)
    problem = f"holds {len(names)} images" if wanted is None else f'holds no image "{wanted}"'
    raise InputError(f"{location}: {problem}. Set `dataset` to one of: {listed}.")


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
    """The named array, or else the only one that has the most dimensions (up to three) and is no preview."""
    if wanted is not None and wanted.strip("/") in shapes:
        return wanted.strip("/")
    ranks = {name: min(3, sum(n > 1 for n in shape)) for name, shape in shapes.items()}
    images = [name for name, rank in ranks.items() if rank > 1]
    if not images:
        raise InputError(f"{location}: holds no image or volume of numbers. Check the path.")
    images = [name for name in images if not _ASIDE.search(name)] or images
    sizes = {name: math.prod(shapes[name]) for name in images}
    images = [name for name in images if sizes[name] * _TABLE_RATIO > max(sizes.values())]
    best = [name for name in images if ranks[name] == max(map(ranks.__getitem__, images))]
    best += [name for name in images if name not in best and sizes[name] > sizes[best[0]]]
    if wanted is None and len(best) == 1:
        return best[0]
    listed = ", ".join(f"{name} {shapes[name]}" for name in best[:10])
    problem = "holds several arrays" if wanted is None else f'holds no array "{wanted}"'
    raise InputError(f"{location}: {problem}. Set `dataset` to one of: {listed}.")
