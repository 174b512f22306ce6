"""HDF5 and NeXus."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.axes import Axes, letters_of
from fbdist.formats.scan import Scan, ScanChoice, choose_dataset, voxel_type
from fbdist.geometry.box import Box
from fbdist.geometry.units import micrometres_per

_SIZE_NAMES = ("voxel_size", "pixel_size", "resolution", "spacing", "element_size")


class Hdf5Scan(Scan):
    format = "HDF5"
    #: Whether the writer's axes are the stored ones in reverse, as MATLAB's are.
    reversed = False

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        with self._opened() as file:
            self.name = self._choose(file)
            data = file[self.name]
            shape, chunks = self._ordered(data.shape), self._ordered(data.chunks or ())
            self.axes = Axes(location, shape, _letters(data), selection)
            self.shape = self.axes.shape
            stored = data.dtype
            if stored.names == ("real", "imag"):
                stored = np.result_type(stored["real"], np.complex64)
            self.dtype = voxel_type(location, stored, selection.allow_complex)
            self.linked = self._linked_files(file, data)
            # What is contiguous in the file is read whole, whichever of our axes that is.
            row = self._ordered([1] * (len(shape) - 1) + [data.shape[-1]])
            self.grain = self.axes.spatial(chunks or row, 1)
            self._place(data)

    def _ordered(self, values: Any) -> Any:
        return values[::-1] if self.reversed else values

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        """By its path where possible, as only then can links to other files be followed."""
        with ExitStack() as stack:
            if self.location.is_local:
                yield stack.enter_context(h5py.File(self.location.url, "r", locking=False))
            else:
                yield stack.enter_context(h5py.File(stack.enter_context(self.location.open()), "r"))

    def _choose(self, file: Any) -> str:
        wanted, node = self.selection.dataset, file
        if wanted is not None:
            node = file.get(wanted)
        name = (wanted or "").strip("/")
        for _ in range(8):  # NeXus points from the root to the entry, to its data, to the signal.
            if isinstance(node, h5py.Group) and (child := _text(node, "signal") or _text(node, "default")):
                node, name = node.get(child), f"{name}/{child}"
        if isinstance(node, h5py.Dataset):
            return name
        shapes = {}

        def note(path: str, item: Any) -> None:
            is_numeric = isinstance(item, h5py.Dataset) and (item.dtype.kind in "biufc" or item.dtype.names)
            if is_numeric and item.shape and not path.startswith("#"):
                shapes[path] = self._ordered(item.shape)

        file.visititems(note)
        return choose_dataset(self.location, shapes, wanted)

    def _linked_files(self, file: Any, data: Any) -> list[Location]:
        """The other files that hold its voxels. HDF5 would give zeros in place of a missing one."""
        names = {source.file_name for source in data.virtual_sources()} - {"."} if data.is_virtual else set()
        linked = [Location.parse(name, self.location.parent) for name in sorted(names)]
        if linked and not self.location.is_local:
            raise InputError(f"{self.location}: {self.name} is virtual. Copy its files to a local folder.")
        for other in linked:
            if not other.exists():
                raise InputError(
                    f"{self.location}: its voxels are in {other}, which is missing. Copy it too."
                )
        return linked + [Location.parse(data.file.filename)] * (data.file != file)

    def _place(self, data: Any) -> None:
        ticks = [_coordinates_um(data, n) for n in range(data.ndim)]
        along = self.axes.spatial(ticks, None)
        if not self.reversed and along[1] and along[2]:
            if any(axis and axis[1] < 0 for axis in along):
                self.unplaced = "has coordinates that decrease along an axis, which are not used"
                return
            self._state([axis and axis[1] for axis in along], [axis[0] if axis else 0 for axis in along])
            return
        for owner in (data, data.parent, data.file):
            if sides := _sides_um(owner):
                named = len(sides) == data.ndim and set(self.axes.letters) <= set("zyx")
                padded = [None, *sides][-3:] if len(sides) > 1 else sides * 3
                self._state(self.axes.spatial(sides, None) if named else padded)
                return

    def _read(self, box: Box) -> NDArray[Any]:
        with self._opened() as file:
            taken = file[self.name][self._ordered(self.axes.index(box))]
        if taken.dtype.names:
            taken = taken["real"] + 1j * taken["imag"]
        return self.axes.arranged(taken.T if self.reversed else taken)

    def _version(self) -> str:
        return " ".join(file.identity() for file in (self.location, *self.linked))


def _texts(node: Any, name: str) -> list[str]:
    values = np.atleast_1d(node.attrs.get(name, [])).tolist()
    return [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values]


def _text(node: Any, name: str) -> str:
    return "".join(_texts(node, name)[:1])


def _axis_names(data: Any) -> list[str]:
    """By NeXus's `axes`, the labels of the dimensions, or ilastik's tags."""
    if tags := _text(data, "axistags"):
        return [axis["key"] for axis in json.loads(tags)["axes"]]
    for names in (_texts(data.parent, "axes"), _texts(data, "axes"), _texts(data, "DIMENSION_LABELS")):
        if len(names) == 1:
            names = names[0].replace(",", ":").split(":")
            names = list(names[0]) if len(names) == 1 else names
        if len(names) == data.ndim:
            return names
    return []


def _letters(data: Any) -> str | None:
    return letters_of(_axis_names(data))


def _unit_um(node: Any, *names: str) -> float | None:
    return next(filter(None, (micrometres_per(_text(node, n)) for n in (*names, "units", "unit"))), None)


def _coordinates_um(data: Any, axis: int) -> tuple[float, float] | None:
    """The first position and the step, from a NeXus axis or a dimension scale."""
    names = _axis_names(data)
    ticks = data.dims[axis][0] if len(data.dims[axis]) else data.parent.get(names[axis]) if names else None
    if not isinstance(ticks, h5py.Dataset) or ticks.ndim != 1 or len(ticks) < 2:
        return None
    unit, digits = _unit_um(ticks), 6 if ticks.dtype == np.float32 else 11
    if unit is None:
        return None
    step = (float(ticks[-1]) - float(ticks[0])) / (len(ticks) - 1) * unit
    are_edges = len(ticks) == data.shape[axis] + 1
    return float(ticks[0]) * unit + are_edges * step / 2, float(f"{step:.{digits}g}")


def _sides_um(owner: Any) -> list[float] | None:
    """A voxel size counts only with its unit: in its name, beside it, or on it."""
    for name in _SIZE_NAMES:
        member = owner.get(name) if isinstance(owner, h5py.Group) else None
        found = [(owner.attrs.get(f"{name}_{unit}"), micrometres_per(unit)) for unit in ("um", "nm", "mm")]
        found.append((owner.attrs.get(name), _unit_um(owner, f"{name}_unit", f"{name}_units")))
        if isinstance(member, h5py.Dataset) and member.size <= 3:
            found.append((member[()], _unit_um(member)))
        for values, unit in found:
            if unit and np.asarray(values).dtype.kind in "iuf" and 1 <= np.size(values) <= 3:
                # Through text, so that 1.3 in float32 is 1.3.
                return [float(str(value)) * unit for value in np.ravel(values)]
    return None
