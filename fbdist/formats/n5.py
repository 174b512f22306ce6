"""N5: a dataset, or a group with the levels s0, s1 and so on. It lists axes as x, y, z."""

import itertools
import re
from typing import Any, NamedTuple

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.axes import letters_of
from fbdist.formats.scan import ScanChoice, reduction
from fbdist.formats.store import StoreScan
from fbdist.geometry.units import micrometres_per

_MOST_DEPTH = 4


class _Stated(NamedTuple):
    sides: list[float]
    units: list[str]
    origin: list[float] | None


class N5Scan(StoreScan):
    format = "N5"
    #: A group need have no attributes of its own.
    markers = ("attributes.json", "s0/attributes.json")

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        node = location / selection.dataset.strip("/") if selection.dataset else location
        group: dict[str, Any] = {}
        while "dimensions" not in (own := _attributes(node)):
            group |= own
            levels = next(n for n in itertools.count() if not (node / f"s{n}/attributes.json").exists())
            children = (
                [f"s{self._choose_level(levels)}"] if levels else [e.name for e in node.entries() if e.is_dir]
            )
            if len(children) != 1:
                inside = node.url[len(location.url) + 1 :]
                paths = ", ".join(f"{inside}/{child}".lstrip("/") for child in children[:10])
                listed = f"Set `dataset` to one of: {paths}" if children else "Check the path"
                raise InputError(f"{node}: is not an N5 dataset. {listed}.")
            node = node / children[0]
        level = int(node.name[1:]) if re.fullmatch(r"s\d+", node.name) else None
        if level is not None:
            group = _attributes(node.parent.parent) | group | _attributes(node.parent)
        self._attach(node, "n5")
        rank = self._array.ndim
        self._lay_out(
            letters_of((group | own).get("axes") or _cosem_axes(own)) or ("xyz"[:rank] if rank <= 3 else None)
        )
        self._find_a_chunk(node, "/".join("0" * rank), "/".join([r"\d+"] * rank))
        self._place(group, own, _attributes(node.parent / "s0") if level else own, level or 0)

    def _place(self, group: dict[str, Any], own: dict[str, Any], finest: dict[str, Any], level: int) -> None:
        """A level either states its own voxel size, or repeats or inherits the finest one's."""
        rank, stated = len(self.axes.sizes), _stated(group, own)
        factors = _factors(group, own, finest, level)
        #: By how much it is reduced along z, y and x.
        self.factors = list(self.axes.spatial(factors, 1))
        if stated is None or len(stated.sides) != rank:
            return
        first = _stated(group, finest) if finest is not own else None
        if stated.sides != first.sides if first else "transform" in own or "resolution" in own:
            factors = [1] * rank
        per = [micrometres_per(unit) or 0 for unit in stated.units]
        fine = [side * unit for side, unit in zip(stated.sides, per, strict=True)]
        starts = [o * unit for o, unit in zip(stated.origin or [0] * rank, per, strict=True)]
        starts = [o + d * (f - 1) / 2 for o, d, f in zip(starts, fine, factors, strict=True)]
        coarse = [d * f for d, f in zip(fine, factors, strict=True)]
        origin = self.axes.spatial(starts, 0) if stated.origin or any(starts) else None
        self._state(self.axes.spatial(coarse, None), origin)


def holds_n5(location: Location) -> bool:
    """Whether a folder without attributes leads to some."""
    for _ in range(_MOST_DEPTH):
        folders = [entry.name for entry in location.entries() if entry.is_dir]
        if not folders:
            return False
        location = location / folders[0]
        if "dimensions" in _attributes(location):
            return True
    return False


def _stated(group: dict[str, Any], own: dict[str, Any]) -> _Stated | None:
    """By the conventions of COSEM, Neuroglancer and n5-viewer."""
    both = group | own
    if isinstance(cosem := own.get("transform"), dict):
        return _Stated(
            *(cosem.get(key, [])[:: _cosem_step(cosem)] for key in ("scale", "units", "translate"))
        )
    if "resolution" in both and "units" in both:
        return _Stated(both["resolution"], both["units"], both.get("offset"))
    if isinstance(size := both.get("pixelResolution"), dict):
        return _Stated(size["dimensions"], [size["unit"]] * len(size["dimensions"]), None)
    return None


def _cosem_step(transform: dict[str, Any]) -> int:
    """It lists axes against N5's order, unless it says otherwise or its names do."""
    is_fortran = (
        transform["ordering"] == "F" if "ordering" in transform else transform.get("axes", "z")[0] == "x"
    )
    return 1 if is_fortran else -1


def _cosem_axes(own: dict[str, Any]) -> list[str] | None:
    cosem = own.get("transform")
    return cosem.get("axes", [])[:: _cosem_step(cosem)] if isinstance(cosem, dict) else None


def _factors(group: dict[str, Any], own: dict[str, Any], finest: dict[str, Any], level: int) -> list[float]:
    """From the level, from its group's list of all levels, or else from its size."""
    rank, listed = len(own["dimensions"]), group.get("downsamplingFactors") or group.get("scales") or []
    for factors in (own.get("downsamplingFactors"), *listed[level : level + 1]):
        if isinstance(factors, list):
            return [*factors, *[1] * rank][:rank]
    return list(map(reduction, finest.get("dimensions", own["dimensions"]), own["dimensions"]))


def _attributes(node: Location) -> dict[str, Any]:
    file = node / "attributes.json"
    return file.read_json() if file.exists() else {}
