"""HDF5 and NeXus."""

import itertools
import json
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.axes import Axes, letters_of
from fbdist.formats.hdf5_arrays import choose_arrays
from fbdist.formats.hdf5_links import Node, load_filters, sources, text, texts
from fbdist.formats.scan import Scan, ScanChoice, voxel_type
from fbdist.geometry.box import Box
from fbdist.geometry.units import micrometres_per

_SIZE_NAMES = ("voxel_size", "pixel_size", "resolution", "spacing", "element_size")


class Hdf5Scan(Scan):
    format = "HDF5"
    #: Whether the writer's axes are the stored ones in reverse, as MATLAB's are.
    reversed = False
    #: The slope and intercept from stored numbers to values. They broadcast against the array.
    scaling: tuple[Any, Any] | None = None
    #: What the stored numbers are taken as before that, if not as they are.
    unscaled: np.dtype[Any] | None = None

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection, self._each = location, selection, selection
        with Node(location, "/").opened() as root:
            self.nodes = self._choose(root)
        self._gather()
        with self.nodes[0].opened() as data:
            self.axes, stored = self._axes_of(data), data.dtype
            self.shape = self.axes.shape
            if stored.names == ("real", "imag"):
                stored = np.result_type(stored["real"], np.complex64)
            self.dtype = voxel_type(location, stored, selection.allow_complex)
            # What is contiguous in the file is read whole, whichever of our axes that is.
            unit = data.chunks or [1] * (data.ndim - 1) + [data.shape[-1]]
            self.grain = self.axes.spatial([1, *self._ordered(unit)][-len(self.axes.sizes) :], 1)
            if not (data.is_virtual or data.external or data.id.get_storage_size() or selection.of_labels):
                self.hollow = f"{location}: {data.name} was never written. Check that the recording finished."
            self._note_values(data)
            self._place(data)

    def _ordered(self, values: Any) -> Any:
        return values[::-1] if self.reversed else values

    def _choose(self, root: Any) -> list[Node]:
        nodes, warnings = choose_arrays(self.location, self.selection, -1 if self.reversed else 1)
        self.warnings += tuple(warnings)
        return nodes

    def _gather(self) -> None:
        """Note the files and filters of its datasets, and where in a series of them each begins."""
        files, depths, types = [], [], set()
        self.filters: set[int] = set()
        for node in self.nodes:
            linked, filters = sources(node)
            files += [*linked, node.file]
            self.filters |= filters
            with node.opened() as data:
                depths.append(self._ordered(data.shape)[0] if data.ndim == 3 else 1)
                types.add(data.dtype)
        if len(types) > 1:
            raise InputError(
                f"{self.location}: its numbered arrays differ in type. Set `dataset` to one of them."
            )
        self.starts = [0, *itertools.accumulate(depths)]
        self.parts = tuple(file for file in dict.fromkeys(files) if file != self.location)
        load_filters(self.location, self.filters)

    def _letters(self, data: Any) -> str | None:
        if text(data, "IMAGE_SUBCLASS") == "IMAGE_TRUECOLOR" and data.ndim == 3 and not self.selection.axes:
            return "syx" if text(data, "INTERLACE_MODE") == "INTERLACE_PLANE" else "yxs"
        letters = letters_of(_axis_names(data))
        self.corrected |= "axis_names" in data.attrs and letters not in (None, "zyx", "yx")
        return letters

    def _axes_of(self, data: Any) -> Axes:
        shape = self._ordered(data.shape)
        if len(self.nodes) == 1:
            return Axes(self.location, shape, self._letters(data), self._each)
        return Axes(self.location, (self.starts[-1], *shape[-2:]), "zyx", self._each)

    def _note_values(self, data: Any) -> None:
        """By the conventions of netCDF and NeXus."""
        if text(data, "_Unsigned").lower() == "true" and self.dtype.kind == "i":
            self.dtype, self.corrected = np.dtype(f"u{self.dtype.itemsize}"), True
        slope, intercept = 1.0, 0.0
        if "add_offset" in data.attrs or "_NCProperties" in data.file.attrs:  # Elsewhere it may be a zoom.
            slope, intercept = float(text(data, "scale_factor") or 1), float(text(data, "add_offset") or 0)
        if text(data.parent, "NX_class") == "NXdata":
            factor, offset = (
                _field(data, name, default) for name, default in (("scaling_factor", 1), ("offset", 0))
            )
            slope, intercept = slope * factor, (intercept + offset) * factor
        if (slope, intercept) != (1, 0):
            self._warn(f"its values are {slope:g} times the stored ones plus {intercept:g}, as it says.")
            self.unscaled, self.scaling, self.corrected = self.dtype, (slope, intercept), True
            self.dtype, self.inflation = np.result_type(self.dtype, np.float32), 3

    def _place(self, data: Any) -> None:
        ticks = [None, *(_coordinates_um(data, n) for n in range(data.ndim))][-len(self.axes.sizes) :]
        along = self.axes.spatial(ticks, None)
        if not self.reversed and along[1] and along[2]:
            self._state([axis and axis[1] for axis in along], [axis[0] if axis else 0 for axis in along])
            return
        for owner in (data, data.parent, data.file):
            name, sides = _sides_um(owner)
            if (
                len(set(sides)) > 1
                and name != "element_size"
                and not (self._letters(data) or self.selection.axes)
            ):
                order = ", ".join("zyx"[-len(sides) :])
                self._warn(
                    f"names no axes, so its {name} is taken as {order}. If that is wrong, set `voxel_size`."
                )
            if sides:
                named = len(sides) == len(self.axes.sizes) and set(self.axes.letters) <= set("zyx")
                padded = [None, *sides][-3:] if len(sides) > 1 else sides * 3
                self._state(self.axes.spatial(sides, None) if named else padded)
                return

    def _read(self, box: Box) -> NDArray[Any]:
        load_filters(self.location, self.filters)
        index = self.axes.index(box)
        taken = self._taken(self.nodes[0], index) if len(self.nodes) == 1 else self._stacked(index)
        if taken.dtype.names:
            taken = taken["real"] + 1j * taken["imag"]
        if self.scaling:
            slope, intercept = (np.broadcast_to(term, self.axes.sizes)[index] for term in self.scaling)
            taken = np.asarray(taken, self.unscaled) * slope + intercept
        return self.axes.arranged(taken)

    def _taken(self, node: Node, index: tuple[Any, ...]) -> NDArray[Any]:
        with node.opened() as data:
            taken = data[self._ordered(index[-data.ndim :])]
        return taken.T if self.reversed else taken

    def _stacked(self, index: tuple[Any, ...]) -> NDArray[Any]:
        wanted, pieces = index[0] if isinstance(index[0], slice) else slice(index[0], index[0] + 1), []
        for node, (start, stop) in zip(self.nodes, itertools.pairwise(self.starts), strict=True):
            if start < wanted.stop and wanted.start < stop:
                piece = self._taken(
                    node, (slice(max(0, wanted.start - start), wanted.stop - start), *index[1:])
                )
                pieces.append(piece.reshape(-1, *piece.shape[-2:]))
        return np.concatenate(pieces)[slice(None) if wanted is index[0] else 0]


def _field(data: Any, name: str, default: float) -> float:
    """A single number beside the dataset, which NeXus names after it, or formerly did not."""
    found = (data.parent.get(key) for key in (f"{data.name}_{name}", name))
    return next((float(f[()].item()) for f in found if isinstance(f, h5py.Dataset) and f.size == 1), default)


def _axis_names(data: Any) -> list[str]:
    """By NeXus's `axes`, the labels of the dimensions, or ilastik's tags."""
    if tags := text(data, "axistags"):
        return [axis["key"] for axis in json.loads(tags)["axes"]]
    own = (texts(data, key) for key in ("axes", "axis_names", "DIMENSION_LABELS"))
    for names in (texts(data.parent, "axes"), *own):
        if len(names) == 1:
            names = names[0].replace(",", ":").split(":")
            names = list(names[0]) if len(names) == 1 else names
        if len(names) == data.ndim:
            return names
    return []


def _unit_um(node: Any, *names: str) -> float | None:
    return next(filter(None, (micrometres_per(text(node, n)) for n in (*names, "units", "unit"))), None)


def _coordinates_um(data: Any, axis: int) -> tuple[float, float] | None:
    """The first position and the step, from a NeXus axis or a dimension scale."""
    names = _axis_names(data)
    ticks = data.dims[axis][0] if len(data.dims[axis]) else data.parent.get(names[axis]) if names else None
    if isinstance(ticks, h5py.Dataset) and ticks.shape == () and (unit := _unit_um(ticks, "UNIT")):
        return 0.0, float(ticks[()]) * unit  # Huygens' scales hold the step alone.
    if not isinstance(ticks, h5py.Dataset) or ticks.ndim != 1 or len(ticks) < 2:
        return None
    unit, digits = _unit_um(ticks), 6 if ticks.dtype == np.float32 else 11
    if unit is None:
        return None
    step = (float(ticks[-1]) - float(ticks[0])) / (len(ticks) - 1) * unit
    are_edges = len(ticks) == data.shape[axis] + 1
    return float(ticks[0]) * unit + are_edges * step / 2, float(f"{step:.{digits}g}")


def _sides_um(owner: Any) -> tuple[str, list[float]]:
    """With their name. A voxel size counts only with its unit: in its name, beside it, or on it."""
    for name in _SIZE_NAMES:
        member = owner.get(name) if isinstance(owner, h5py.Group) else None
        found = [(owner.attrs.get(f"{name}_{unit}"), micrometres_per(unit)) for unit in ("um", "nm", "mm")]
        found.append((owner.attrs.get(name), _unit_um(owner, f"{name}_unit", f"{name}_units")))
        if isinstance(member, h5py.Dataset) and member.size <= 3:
            found.append((member[()], _unit_um(member)))
        for values, unit in found:
            if unit and np.asarray(values).dtype.kind in "iuf" and 1 <= np.size(values) <= 3:
                # Through text, so that 1.3 in float32 is 1.3.
                return name, [float(str(value)) * unit for value in np.ravel(values)]
    return "", []
