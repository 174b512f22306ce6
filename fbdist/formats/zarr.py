"""OME-Zarr and plain Zarr arrays, versions 2 and 3, in a folder or a zip file."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.handles import handle
from fbdist.files.location import Location
from fbdist.files.overlap import waiting
from fbdist.formats.archive import InArchive
from fbdist.formats.axes import letters_of
from fbdist.formats.scan import PREVIEW_RATIO, ScanChoice, choose_image
from fbdist.formats.store import StoreScan
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.geometry.units import micrometres_per


class ZarrScan(StoreScan):
    format = "Zarr"
    markers = ("zarr.json", ".zarray", ".zgroup", ".zattrs")

    def __init__(self, location: Location, selection: ScanChoice, root: Location | None = None) -> None:
        self.location, self.selection, node = location, selection, root or location
        node = node / selection.dataset.strip("/") if selection.dataset else node
        is_array, attributes = _metadata(node)
        while not is_array and "multiscales" not in attributes:
            node = self._only_child(node, attributes)
            is_array, attributes = _metadata(node)
        if not is_array:
            multiscale, *others = attributes["multiscales"]
            if others:
                self._warn(f"describes {len(others) + 1} images, of which the first is read.")
            datasets = multiscale["datasets"]
            self._open_level(node, attributes, datasets[self._choose_level(len(datasets))])
        elif above := next(_images_above(node), None):
            self._open_level(*above)
        else:
            self._open(node)
            names = attributes.get("_ARRAY_DIMENSIONS") or attributes.get("axis_names")
            self._lay_out(letters := letters_of(names or self.meta.get("dimension_names")))
            self._check_chunks()
            if letters and "axis_names" in attributes:
                self.corrected = letters != "zyx"[-len(letters) :]
                self._place_plain(attributes)

    def _place_plain(self, attributes: dict[str, Any]) -> None:
        """As funlib writes it: `voxel_size`, `units` and `offset`, for the named spatial axes."""
        letters = [letter for letter in self.axes.letters if letter in "zyx"]
        lists: list[Any] = [attributes.get(key) for key in ("voxel_size", "units")] + [
            attributes.get("offset", [0] * len(letters))
        ]
        if all(isinstance(each, list) and len(each) == len(letters) for each in lists):
            sides, origin = {}, {}
            for letter, side, unit, offset in zip(letters, lists[0], lists[1], lists[2], strict=True):
                um = micrometres_per(str(unit)) or 0
                sides[letter], origin[letter] = side * um, offset * um
            self._state(
                [sides.get(a) for a in "zyx"],
                [origin.get(a, 0) for a in "zyx"] if any(origin.values()) else None,
            )

    def _open_level(self, image: Location, attributes: dict[str, Any], dataset: dict[str, Any]) -> None:
        multiscale = attributes["multiscales"][0]
        self._open(image / dataset["path"].removeprefix("./"))
        rank, cosem = len(self.meta["shape"]), dataset.get("transform", {})
        # Before version 0.4, axes were bare names or always tczyx. Since 0.6 they are in a coordinate system.
        listed = (
            multiscale.get("axes") or _system(multiscale, dataset) or cosem.get("axes") or "tczyx"[-rank:]
        )
        axes = [{"name": a} if isinstance(a, str) else a for a in listed]
        names = [a["type"] if a.get("type") in ("time", "channel") else a["name"] for a in axes]
        if len(names) != rank:
            raise InputError(
                f"{image}: its metadata names {len(names)} axes, and its array has {rank}. Mend it."
            )
        self._lay_out(letters_of(names) or _by_type(axes))
        self._place(axes, [dataset, multiscale])
        is_finest = dataset is multiscale["datasets"][0]
        if "fbdist" not in attributes:  # Our own maps leave out the chunks that are empty.
            self._check_chunks()
            self._place_as_nifti(image, multiscale["datasets"][0], dataset)
        elif self.stated and is_finest:
            self.stated = Grid.from_json(attributes["fbdist"]["grid"])

    def _only_child(self, group: Location, attributes: dict[str, Any]) -> Location:
        children = [entry.name for entry in group.entries() if entry.is_dir]
        if "bioformats2raw.layout" in attributes and "plate" not in attributes:
            shapes = dict(_series(group))
            first, *others = map(math.prod, shapes.values())
            if all(PREVIEW_RATIO * size <= first for size in others):
                return group / "0"
            choose_image(
                self.location, {name: " × ".join(map(str, shape)) for name, shape in shapes.items()}, None
            )
        if len(children) != 1:
            inside = group.url[len(self.location.url) + 1 :]
            paths = ", ".join(f"{inside}/{child}".lstrip("/") for child in children[:10])
            listed = f"Set `dataset` to one of: {paths}" if children else "Check the path"
            raise InputError(f"{group}: is not a Zarr image or array. {listed}.")
        return group / children[0]

    def _open(self, array: Location) -> None:
        self.meta = _array_metadata(array)
        self._attach(array, "zarr3" if self.meta["zarr_format"] == 3 else "zarr")
        self.by_tensorstore = False
        if not isinstance(array, InArchive):
            with suppress(ValueError):
                self.by_tensorstore = self._array is not None

    @handle
    def _other_array(self) -> Any:
        from fbdist.formats.zarr_python import open_array

        with waiting():
            return open_array(self.array_location, self.meta["zarr_format"])

    def _layout(self) -> tuple[Any, Any, Any]:
        if self.by_tensorstore:
            return super()._layout()
        return self._other_array.shape, self._other_array.dtype, self._other_array.chunks

    def _read(self, box: Box) -> NDArray[Any]:
        if self.by_tensorstore:
            return super()._read(box)
        with waiting():
            taken = self._other_array[self.axes.index(box)]
        return self.axes.arranged(taken)

    def _check_chunks(self) -> None:
        encoding = self.meta.get("chunk_key_encoding", {"name": "v2"})
        encoding = {"name": encoding} if isinstance(encoding, str) else encoding
        default = self.meta.get("dimension_separator") or ("." if encoding["name"] == "v2" else "/")
        mark = encoding.get("configuration", {}).get("separator", default)
        first = mark.join(["c"] * (encoding["name"] != "v2") + ["0"] * len(self.meta["shape"]))
        self._find_a_chunk(self.array_location, first, first.replace(".", r"\.").replace("0", r"\d+"))

    def _place(self, axes: list[dict[str, Any]], owners: list[dict[str, Any]]) -> None:
        sides, origin, is_moved = np.ones(len(axes)), np.zeros(len(axes)), False
        for owner in owners:
            for change in _changes(owner.get("coordinateTransformations", [])):
                if change.keys() & {"scale", "translation"} or change.get("type") == "identity":
                    scale, is_moved = change.get("scale", 1), is_moved or "translation" in change
                    sides, origin = sides * scale, origin * scale + change.get("translation", 0)
                elif owner is owners[0] or change.get("type") == "scale":
                    self.unplaced = (
                        f"has a {change.get('type')} transformation in a form that fbdist does not read"
                    )
                    return
                else:
                    self._warn(f"its {change.get('type')} transformation is not applied.")
        units = [micrometres_per(axis.get("unit") or axis.get("units") or "") or 0 for axis in axes]
        self.unplaced = "gives its axes no unit of length, so it states no voxel size"
        origin_um = self.axes.spatial((origin * units).tolist(), 0.0) if is_moved else None
        self._state(self.axes.spatial((sides * units).tolist(), None), origin_um)
        self._mirror(self.axes.spatial([side or 1 for side in sides], 1))

    def _place_as_nifti(self, image: Location, finest: dict[str, Any], dataset: dict[str, Any]) -> None:
        """NIfTI-Zarr keeps a NIfTI header in an array, and its affine has the last word."""
        if not any((image / "nifti" / marker).exists() for marker in ("zarr.json", ".zarray")):
            return
        from fbdist.formats.nifti import parse_header
        from fbdist.formats.zarr_python import open_array

        header = parse_header(np.asarray(open_array(image / "nifti", None)[...]).tobytes().ljust(348, b"\0"))
        if header["sform_code"] or header["qform_code"]:
            affine, (fine, corner), (coarse, start) = (
                header.get_best_affine(),
                *map(self._scale_of, (finest, dataset)),
            )
            origin = affine[:3, 3] + affine[:3, :3] @ ((start - corner) / fine)
            unit = micrometres_per(header.get_xyzt_units()[0]) or 1000
            self._state_steps(affine[:3, :3] * coarse / fine, origin, unit)

    def _scale_of(self, dataset: dict[str, Any]) -> tuple[NDArray[Any], ...]:
        """A level's own scale and translation, as x, y, z."""
        given = {k: v for change in _changes(dataset["coordinateTransformations"]) for k, v in change.items()}
        pairs = (("scale", 1.0), ("translation", 0.0))
        return tuple(
            np.array(self.axes.spatial(given.get(k, [d] * len(self.axes.sizes)), d)[::-1]) for k, d in pairs
        )


def open_zip(location: Location, selection: ScanChoice) -> ZarrScan:
    root = InArchive.root(location)
    if not any(entry.name.endswith(ZarrScan.markers) for entry in root.walk()):
        raise InputError(f"{location}: is a zip file that holds no Zarr. Unpack it, and give what it holds.")
    while len(held := root.entries()) == 1 and held[0].is_dir:
        root = root / held[0].name
    return ZarrScan(location, selection, root)


def _changes(listed: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for change in listed:
        yield from _changes(change["transformations"]) if change.get("type") == "sequence" else [change]


def _system(multiscale: dict[str, Any], dataset: dict[str, Any]) -> list[dict[str, Any]] | None:
    """The axes of the coordinate system that a level maps to."""
    systems = multiscale.get("coordinateSystems", [])
    output = (dataset.get("coordinateTransformations") or [{}])[-1].get("output")
    name = output.get("name") if isinstance(output, dict) else output
    return next((system["axes"] for system in sorted(systems, key=lambda s: s.get("name") != name)), None)


def _images_above(array: Location) -> Iterator[tuple[Location, dict[str, Any], dict[str, Any]]]:
    """The image of which the array is a level: its place, its attributes, and its entry for the level."""
    for image in (array.parent, array.parent.parent):
        with suppress(InputError, OSError):  # What lies above may be closed to us.
            attributes = _metadata(image)[1]
            for dataset in attributes.get("multiscales", [{}])[0].get("datasets", []):
                if image / dataset["path"] == array:
                    yield image, attributes, dataset


def _series(group: Location) -> Iterator[tuple[str, list[int]]]:
    """The numbered images of bioformats2raw, with their shapes."""
    number = 0
    while multiscales := _metadata(group / str(number))[1].get("multiscales"):
        yield (
            str(number),
            _array_metadata(group / str(number) / multiscales[0]["datasets"][0]["path"])["shape"],
        )
        number += 1


def _by_type(axes: list[dict[str, Any]]) -> str | None:
    """Spatial axes with names of their own are in the order z, y, x."""
    space = list("zyx"[-sum(axis.get("type") == "space" for axis in axes) :])
    kinds = [space.pop(0) if a.get("type") == "space" and space else a.get("type", "channel") for a in axes]
    return letters_of(kinds)


def _array_metadata(array: Location) -> dict[str, Any]:
    for name in ("zarr.json", ".zarray"):
        if (array / name).exists():
            return (array / name).read_json()
    raise InputError(f"{array}: has no zarr.json or .zarray. Copy the store again, with its hidden files.")


def _metadata(location: Location) -> tuple[bool, dict[str, Any]]:
    """Whether the node is an array, and its attributes."""
    if (location / "zarr.json").exists():
        node = (location / "zarr.json").read_json()
        attributes = node.get("attributes", {})
        return node["node_type"] == "array", attributes | attributes.get("ome", {})
    attributes = (location / ".zattrs").read_json() if (location / ".zattrs").exists() else {}
    return (location / ".zarray").exists(), attributes
